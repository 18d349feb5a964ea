"""The front door: check the input, pick a solver, run it."""

from collections.abc import Callable, Collection
from types import SimpleNamespace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_nsg.backend.devices import as_if_on_one_device, named_axes
from jaxopt_nsg.backend.host_callback import original_errors
from jaxopt_nsg.backend.solve_primitive import MODES, run_batchable
from jaxopt_nsg.backend.tracing import Static, freeze, is_eager, standard_promotion, uses_x64
from jaxopt_nsg.base import checks
from jaxopt_nsg.core.objective import Limits
from jaxopt_nsg.core.solver import Solver
from jaxopt_nsg.identity.fingerprint import foreign_code
from jaxopt_nsg.inputs.black_box import BlackBox, begin_logs
from jaxopt_nsg.inputs.bounds import Box, read_box, read_scale
from jaxopt_nsg.inputs.constraint_set import read_constraints
from jaxopt_nsg.inputs.function import Staging
from jaxopt_nsg.inputs.grid import read_grid
from jaxopt_nsg.inputs.problem import Problem
from jaxopt_nsg.inputs.residuals import Fit
from jaxopt_nsg.inputs.terms import read_regularizer
from jaxopt_nsg.inputs.variables import read_start
from jaxopt_nsg.runtime.call import UNSET, Call
from jaxopt_nsg.runtime.callbacks import Reports, ReportsHandle, advance_reporting
from jaxopt_nsg.runtime.covariance import as_fit
from jaxopt_nsg.runtime.eager import solve_eagerly
from jaxopt_nsg.runtime.history import History
from jaxopt_nsg.runtime.implicit import differentiable
from jaxopt_nsg.runtime.migration import migrate
from jaxopt_nsg.runtime.recognition import recognise, unless_foreign
from jaxopt_nsg.runtime.result import Result
from jaxopt_nsg.runtime.resume import FORMAT, StoredState, named_arrays
from jaxopt_nsg.runtime.run import State
from jaxopt_nsg.solvers.defaults import choose_solver
from jaxopt_nsg.solvers.population.base import Population, read_solver

DEFAULT_TOL: dict[np.dtype, Any] = {np.dtype("float64"): 1e-6, np.dtype("float32"): 1e-3}
SCIPY_NAMES = {
    "f_scale": " Use loss_scale.",
    "x_scale": " Use scale.",
    "max_nfev": " Use max_evals.",
    "jac": " Give the solver oracle=jn.user_gradient(jac).",
}


def minimize(
    fun: Callable[..., Any] | Problem,
    x0: Any = None,
    solver: Solver | Population | None = None,
    *,
    args: Any = (),
    bounds: Any = None,
    constraints: Any = (),
    regularizer: Any = None,
    integrality: Any = None,
    grid: Any = None,
    relax: bool = True,
    scale: Any = None,
    key: Any = None,
    tol: Any = None,
    max_steps: Any = None,
    max_evals: Any = None,
    target: Any = None,
    has_aux: bool = False,
    has_key: bool = False,
    history: bool | History = False,
    state: Any = None,
    callback: Callable[[Result], Any] | None = None,
    callback_every: int = 1,
    progress: bool = False,
    batching: str = "auto",
) -> Result:
    """Minimise `fun` from `x0`. It works under `jax.jit`, and `jax.vmap` is the fast way to run many seeds.

    The result can be differentiated with respect to the problem's data. Outside `jit`, an exception that ends
    a solve, such as Ctrl-C's `KeyboardInterrupt`, carries the result so far as `error.result`.

    Args:
        fun: `fun(x, *args)` gives a real scalar. A `jn.Problem` brings its own start, `args`, bounds,
            constraints and grid, and any that the call gives replace them: `jn.minimize(problem, solver)`.
        x0: the start, a pytree of arrays. A plain list of numbers is one vector. The solve uses its dtype.
            A complex entry counts as two real variables.
        solver: such as `jn.nsg()`. Left unset, it is chosen from the problem's size and constraints.
        args: further arguments of `fun`. New data of the same shapes does not recompile.
        bounds: `(lower, upper)`, each a scalar, an array or a pytree like `x0`; `jn.Bounds`; SciPy's
            `Bounds`; or a list of `(low, high)` tuples. `fun` is never called outside them.
        constraints: one or several `LinearConstraint`, `NonlinearConstraint`, `OutputConstraint` or
            `ConvexSet`, or SciPy's classes and dicts.
        regularizer: a non-smooth term from `jn.regularizers`, or a pytree of them like `x0`. It is added to
            `fun`, in the result too.
        integrality: which variables are whole numbers: True or False for all, or for each, as in SciPy.
        grid: for each variable a spacing, whose multiples are allowed; a rising list of allowed values; or 0
            if it is continuous. With no solver named, discrete variables get a global search.
        relax: whether a JAX function may be called between the points of the grid. A black box never is.
        scale: each variable's typical size, a scalar or like `x0`. Left unset, it is found from the box, the
            start and what the run sees. Under noise little can be seen, so there it matters most.
        key: a JAX key or an integer seed. None is seed 0.
        tol: a success has `optimality <= tol`, and passes a test without units that tightens with it.
            Left unset it is 1e-6 in float64 and 1e-3 in float32, and the second test alone may do.
        max_steps: a cap on `nit`. With neither budget set, the solver's default applies.
        max_evals: a hard cap on the cost, `nfev + njev`.
        target: stop at a feasible point with `fun <= target`.
        has_aux: `fun` returns `(value, aux)`.
        has_key: `fun` is noisy, and is called as `fun(x, key, *args)` with a fresh key each time.
        history: True keeps the best value against cost; a `jn.History` keeps more.
        state: an earlier `result.state` of the same problem, to continue from. The budgets include its past.
        callback: is given the result so far, and stops the run by returning True or raising `StopIteration`.
        callback_every: the number of steps between its calls. With 1, a solver whose steps are whole inner
            solves also calls it after each gradient's worth of calls to a black box.
        progress: show a progress bar.
        batching: how `jax.vmap` runs seeds: "sequential" on one core, "vectorized", or "auto", which on a
            CPU shares them out among the cores.

    Returns:
        A `Result`, with the point `x`, its value `fun`, `success`, the `status` and the counts.

    Example:
        >>> result = jn.minimize(lambda x: jnp.sum((x - 1) ** 2), jnp.zeros(2))
        >>> print(result.success, result.x.round(3))
        True [1. 1.]
    """
    arguments = locals()
    return solve_call("minimize", fun, x0, solver, {name: arguments[name] for name in OPTIONS})


OPTIONS: dict[str, Any] = minimize.__kwdefaults__ or {}
"""With their defaults. Every front door takes these, so the signature of `minimize` is their one list."""


def read_options(caller: str, options: dict[str, Any], refused: Collection[str] = ()) -> dict[str, Any]:
    """All of `OPTIONS`, with the values given or else their defaults."""
    if unknown := sorted(name for name in options if name not in OPTIONS or name in refused):
        raise TypeError(f"{caller} has no argument {unknown[0]!r}.{SCIPY_NAMES.get(unknown[0], '')}")
    return OPTIONS | options


def solve_call(
    caller: str, fun: Any, x0: Any, solver: Any, options: dict[str, Any], fit: Fit | None = None
) -> Result:
    """What every front door does. With a `fit`, the function returns a vector."""
    options = read_options(caller, options)
    boxes: list[BlackBox] = []
    call = read_call(fun, x0, solver, boxes=boxes, fit=fit, **options)
    state = _read_state(options["state"])
    reports = _read_reports(options["callback"], options["callback_every"], options["progress"])
    if reports is not None and call.batching == "vectorized":
        raise ValueError("batching: 'vectorized' cannot report seed by seed. Drop callback and progress.")
    with original_errors(), standard_promotion():
        if isinstance(state, StoredState) and state.format < FORMAT:
            state = migrate(call, state)
        if is_eager():
            return solve_eagerly(call, state, reports, boxes)
        begin_logs(boxes, 0)
        handle = None if reports is None else reports.behind_handle()
        if any(named_axes(staged.program.jaxpr) for staged in (call.fun, *call.functions)):
            return _solve(call, state, handle)
        return as_if_on_one_device(_solve, call, state, handle)


@jax.jit
def _solve(call: Call, state: Any, reports: ReportsHandle | None) -> Result:
    run = call.prepare(0 if state is None else named_arrays(state).get("solver.nit", 0))
    if state is not None:
        state, is_own = recognise(call, state)
        run = run.with_budget(jnp.where(is_own, run.objective.limits.max_evals, 0))

    def finish(opened: State) -> Result:
        if reports is None:
            return run.close(run.advance(opened))
        return run.conclude(advance_reporting(run, opened, reports), closing=True)

    def solve() -> Result:
        if state is None:
            return finish(run.open(call.x0, call.key))
        return unless_foreign(finish(run.reopen(state)), state, is_own)

    batchable = lambda: run_batchable(solve, call.batching)
    return as_fit(differentiable(batchable, run.objective, run.solver, call.x0), run.objective)


def read_call(
    fun: Callable[..., Any] | Problem,
    x0: Any,
    solver: Solver | Population | None = None,
    *,
    boxes: list[BlackBox] | None = None,
    fit: Fit | None = None,
    **options: Any,
) -> Call:
    """Check the `OPTIONS` that state the problem. Black boxes get handles if `boxes` can hold them."""
    given = SimpleNamespace(**OPTIONS | options)
    if isinstance(fun, Problem):
        if isinstance(x0, Solver | Population) and solver is None:
            x0, solver = None, x0
        _fill_in(given, fun)
        x0 = fun.x0 if _is_unset(x0) else x0
        fun = fun.fun
    if x0 is None:
        raise TypeError("x0 is needed, unless fun is a jn.Problem.")
    x, layout = read_start(x0)
    box = read_box(given.bounds, layout)
    if (grid := read_grid(given.integrality, given.grid, given.relax, box, layout)) is not None:
        box = grid.box
    if solver is not None:
        solver = read_solver("solver", solver)
        _check_box_suits(solver, box)
    inside = lambda: x if box is None else np.clip(x, *box) if grid is None else grid.nearest(jnp.asarray(x))
    start = lambda: jax.tree.map(np.asarray, layout.unflatten(inside()))
    args = given.args if isinstance(given.args, tuple) else (given.args,)
    has_aux, has_key = checks.flag("has_aux", given.has_aux), checks.flag("has_key", given.has_key)
    if fit is not None and isinstance(fun, BlackBox) and is_eager() and not (has_aux or has_key):
        fun = fun.sized_at(start(), *args)
    constraints = read_constraints(given.constraints, start if is_eager() else None)
    staging = Staging(layout, args, has_key, boxes)
    staged = staging.objective("fun" if fit is None else fit.name, checks.function("fun", fun), has_aux)
    rows = [staging.with_slots(f"constraints[{i}].", part, layout) for i, part in enumerate(constraints)]
    placed = read_regularizer(given.regularizer, layout)
    terms = [(staging.with_slots("regularizer: ", term, block.layout), block) for term, block in placed]
    limits = Limits(
        tol=DEFAULT_TOL[layout.dtype] if given.tol is None else checks.real("tol", given.tol, 0),
        max_steps=UNSET if given.max_steps is None else checks.count("max_steps", given.max_steps),
        max_evals=UNSET if given.max_evals is None else checks.count("max_evals", given.max_evals, least=1),
        target=None if given.target is None else checks.real("target", given.target),
        requires_tol=np.bool_(given.tol is not None),
    )
    slotted = freeze(staging.with_slots("", solver, layout))
    return Call(
        fun=staged,
        solver=slotted,
        constraints=freeze(tuple(rows)),
        regularizers=freeze(terms),
        functions=tuple(staging.functions),
        x0=x,
        box=box,
        grid=grid,
        scale=read_scale(given.scale, layout),
        key=_read_key(given.key),
        limits=limits,
        history=_read_history(given.history),
        fit=fit,
        layout=layout,
        has_aux=has_aux,
        has_key=has_key,
        batching=checks.one_of("batching", given.batching, MODES),
        choose_solver=choose_solver,
        code=foreign_code(slotted),
        **staging.identify_boxes(staged),
    )


def _is_unset(value: Any) -> bool:
    return value is None or (isinstance(value, tuple) and not value)


def _fill_in(given: SimpleNamespace, problem: Problem) -> None:
    for name in ("args", "bounds", "constraints", "grid"):
        if _is_unset(getattr(given, name)):
            setattr(given, name, getattr(problem, name))
    given.has_key = given.has_key or problem.has_key


def _check_box_suits(solver: Solver, box: Box | None) -> None:
    """Only here are the bounds still numbers, so a solver cannot make this check itself."""
    if box is None or checks.is_traced(box):
        return
    is_open = ~(np.isfinite(box.lower) & np.isfinite(box.upper))
    if is_open.any() and solver.needs_finite_box:
        raise ValueError(
            f"bounds: this solver searches a whole box, but variable {int(np.argmax(is_open))} is unbounded. "
            "Give finite bounds, or use jn.hopping(), which needs none."
        )


def _read_state(state: Any) -> Any:
    if state is not None and not isinstance(state, State | StoredState):
        raise TypeError(f"state must be the .state of an earlier result, got a {type(state).__name__}.")
    is_double = lambda leaf: getattr(leaf, "dtype", None) == np.dtype("float64")
    if not uses_x64() and any(map(is_double, jax.tree.leaves(state))):
        raise ValueError(
            'state is in float64. Call jax.config.update("jax_enable_x64", True) to continue it.'
        )
    return state


def _read_reports(callback: Any, every: Any, progress: Any) -> Reports | None:
    every, progress = checks.size("callback_every", every), checks.flag("progress", progress)
    if callback is None and not progress:
        return None
    callback = None if callback is None else checks.function("callback", callback)
    return Reports(Static(callback), every, progress)


def _read_key(key: Any) -> Any:
    """The two words of a threefry key. Seeds and other kinds of key are turned into them."""
    if key is None or (isinstance(key, int | np.integer) and not isinstance(key, bool)):
        return np.array(divmod(int(key or 0) % 2**64, 2**32), np.uint32)
    if isinstance(key, jax.Array | np.ndarray):
        if key.shape == () and jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
            data = jax.random.key_data(key)
            return data if data.shape == (2,) else jax.random.bits(key, (2,), jnp.uint32)
        if key.shape == () and jnp.issubdtype(key.dtype, jnp.integer):
            return jax.random.key_data(jax.random.key(key, impl="threefry2x32"))
        if key.shape == (2,) and key.dtype == jnp.uint32:
            return key
    raise TypeError(f"key must be one JAX key or an integer seed, got {key!r}. For many keys, use jax.vmap.")


def _read_history(history: Any) -> History | None:
    if isinstance(history, History):
        return history
    if isinstance(history, str | tuple | list):
        return History(fields=history)
    return History() if checks.flag("history", history) else None
