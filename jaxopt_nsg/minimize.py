"""The front door: check the input, pick a solver, run it."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_nsg.core import checks
from jaxopt_nsg.core.batching import MODES, run_batchable
from jaxopt_nsg.core.black_box import BlackBox
from jaxopt_nsg.core.box import Box, read_box
from jaxopt_nsg.core.constraint_set import Constraint, read_constraints, trace_constraints
from jaxopt_nsg.core.history import History
from jaxopt_nsg.core.host import original_errors
from jaxopt_nsg.core.model import suggesting_black_box, trace_model
from jaxopt_nsg.core.objective import Limits, Objective
from jaxopt_nsg.core.pytree import pytree, static
from jaxopt_nsg.core.result import Result
from jaxopt_nsg.core.run import Run, State
from jaxopt_nsg.core.solver import Solver
from jaxopt_nsg.core.tracing import freeze, thaw
from jaxopt_nsg.core.variables import Layout, read_start
from jaxopt_nsg.solvers.choice import choose_solver

DEFAULT_TOL = {np.dtype("float64"): 1e-6, np.dtype("float32"): 1e-3}


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    solver: Solver | None = None,
    *,
    args: Any = (),
    bounds: Any = None,
    constraints: Any = (),
    key: Any = None,
    tol: Any = None,
    max_steps: Any = None,
    max_evals: Any = None,
    target: Any = None,
    has_aux: bool = False,
    has_key: bool = False,
    history: bool | History = False,
    state: State | None = None,
    batching: str = "auto",
) -> Result:
    """Minimise `fun` from `x0`. It works under `jax.jit`, and `jax.vmap` is the fast way to run many seeds.

    Args:
        fun: `fun(x, *args)` gives a real scalar.
        x0: the start, a pytree of arrays. A plain list of numbers is one vector. The solve uses its dtype.
        solver: such as `jn.nsg()`. Left unset, it is chosen from the problem's size and constraints.
        args: further arguments of `fun`. They are traced, so new data does not recompile.
        bounds: `(lower, upper)`, each a scalar, an array or a pytree like `x0`; `jn.Bounds`; SciPy's
            `Bounds`; or a list of `(low, high)` tuples. `fun` is never called outside them.
        constraints: one or several `LinearConstraint` or `NonlinearConstraint`, ours or SciPy's.
        key: a JAX key or an integer seed. None is seed 0.
        tol: on the projected gradient's largest entry; 1e-6 in float64 and 1e-3 in float32.
        max_steps: a cap on `nit`. With neither budget set, the solver's default applies.
        max_evals: a hard cap on the cost, `nfev + njev`.
        target: stop at a feasible point with `fun <= target`.
        has_aux: `fun` returns `(value, aux)`.
        has_key: `fun` is noisy, and is called as `fun(x, key, *args)` with a fresh key each time.
        history: True keeps the best value against cost; a `jn.History` keeps more.
        state: an earlier `result.state` of the same call, to continue from. The budgets include its past.
        batching: how `jax.vmap` runs seeds: "sequential", "vectorized", or "auto" to choose.
    """
    x, layout = read_start(x0)
    if solver is not None:
        checks.instance("solver", solver, Solver, "jn.nsg()")
    if state is not None and not isinstance(state, State):
        raise TypeError(f"state must be the .state of an earlier result, got a {type(state).__name__}.")
    call = Call(
        fun=freeze(checks.function("fun", fun)),
        x0=x,
        solver=freeze(solver),
        args=freeze(args if isinstance(args, tuple) else (args,)),
        box=read_box(bounds, layout),
        constraints=freeze(read_constraints(constraints)),
        key=_read_key(key),
        tol=DEFAULT_TOL[layout.dtype] if tol is None else checks.real("tol", tol, 0),
        max_steps=None if max_steps is None else checks.count("max_steps", max_steps),
        max_evals=None if max_evals is None else checks.count("max_evals", max_evals, least=1),
        target=None if target is None else checks.real("target", target),
        history=_read_history(history),
        layout=layout,
        has_aux=checks.flag("has_aux", has_aux),
        has_key=checks.flag("has_key", has_key),
        batching=checks.one_of("batching", batching, MODES),
    )
    with original_errors():
        return _solve(call, state)


@pytree
class Call:
    """The checked arguments of `minimize`, in a form that passes through `jax.jit`."""

    fun: Any
    x0: Array
    solver: Any
    args: tuple[Any, ...]
    box: Box | None
    constraints: tuple[Constraint, ...]
    key: Any
    tol: Any
    max_steps: Any
    max_evals: Any
    target: Any
    history: History | None
    layout: Layout = static()
    has_aux: bool = static()
    has_key: bool = static()
    batching: str = static()

    def prepare(self, state: State | None) -> Run:
        """Trace the user's functions, and set the solver to work on them."""
        as_real = lambda value: None if value is None else jnp.asarray(value, self.layout.dtype)
        as_budget = lambda value: jnp.asarray(checks.LARGEST_COUNT if value is None else value, jnp.int32)
        model = trace_model(
            thaw(self.fun), self.layout, thaw(self.args), has_aux=self.has_aux, has_key=self.has_key
        )
        limits = Limits(
            as_real(self.tol), as_budget(self.max_steps), as_budget(self.max_evals), as_real(self.target)
        )
        with suggesting_black_box("constraints: a function"):
            constraints = trace_constraints(tuple(map(_sized, thaw(self.constraints))), self.layout)
        objective = Objective(model, limits, self.box, constraints)
        if self.batching == "vectorized" and any(function.calls_host for function in objective.functions):
            raise ValueError("batching: 'vectorized' would call a black box for seeds that have finished.")

        solver = choose_solver(objective) if self.solver is None else self.solver
        is_real = lambda leaf: jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
        solver = thaw(jax.tree.map(lambda leaf: as_real(leaf) if is_real(leaf) else leaf, solver))
        solver.check(objective)
        if self.max_steps is None and self.max_evals is None:
            steps = solver.default_steps(objective) + (0 if state is None else state.solver.nit)
            objective = replace(objective, limits=replace(limits, max_steps=as_budget(steps)))
        return Run(solver, objective, self.history)


@jax.jit
def _solve(call: Call, state: State | None) -> Result:
    run = call.prepare(state)
    if state is not None:
        _check_state_fits(state, jax.eval_shape(run.open, call.x0, call.key))

    def solve() -> Result:
        opened = run.open(call.x0, call.key) if state is None else run.reopen(state)
        return run.close(run.advance(opened))

    return run_batchable(solve, run.objective.model.traced, call.batching)


def _sized(constraint: Any) -> Constraint:
    """A black box gives as many values as the constraint has sides."""
    if not isinstance(getattr(constraint, "fun", None), BlackBox):
        return constraint
    shape = np.broadcast_shapes(*(jnp.asarray(side).shape for side in (constraint.lower, constraint.upper)))
    return replace(constraint, fun=constraint.fun.expecting(shape))


def _check_state_fits(state: State, expected: State) -> None:
    describe = lambda tree: (jax.tree.structure(tree), [(a.shape, a.dtype) for a in jax.tree.leaves(tree)])
    if describe(state) != describe(expected):
        raise ValueError(
            "state comes from a different call. The solver, x0's shape and dtype, the constraints, has_aux, "
            "has_key and history must be those of the run that made it."
        )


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
