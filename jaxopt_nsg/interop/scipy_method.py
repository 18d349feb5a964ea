"""A solver as a `method` of `scipy.optimize.minimize`."""

import functools
import inspect
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy

from jaxopt_nsg.core.fallback import SECOND, FallbackState
from jaxopt_nsg.core.solver import Solver
from jaxopt_nsg.core.status import Status
from jaxopt_nsg.inputs.black_box import black_box
from jaxopt_nsg.inputs.bounds import read_bounds
from jaxopt_nsg.inputs.constraint_set import ConstraintSet, read_constraints, trace_constraints
from jaxopt_nsg.inputs.constraints import Bounds, LinearConstraint, NonlinearConstraint
from jaxopt_nsg.inputs.function import Staging, fill_slots
from jaxopt_nsg.inputs.variables import read_start
from jaxopt_nsg.minimize import minimize
from jaxopt_nsg.published.nsg import NSG
from jaxopt_nsg.runtime.result import Result
from jaxopt_nsg.solvers.constrained.methods import augmented_lagrangian
from jaxopt_nsg.solvers.local.descent import Descent
from jaxopt_nsg.solvers.local.stochastic_approximation import Approximation
from jaxopt_nsg.solvers.noisy.switch import QUIET, SwitchState, UnlessNoisy
from jaxopt_nsg.solvers.population.base import read_solver
from jaxopt_nsg.supervisor.supervised import SupervisedState

OPTIONS = {
    "tol": "tol",
    "gtol": "tol",
    "maxiter": "max_steps",
    "maxfev": "max_evals",
    "maxfun": "max_evals",
    "seed": "key",
    **{name: name for name in ("max_steps", "max_evals", "key", "target", "progress")},
}
"""Each option and the argument of `minimize` that it sets. A later one wins, as `gtol` does in SciPy."""
FOR_BOUNDS_ONLY = (Descent, UnlessNoisy, NSG, Approximation)


def scipy_method(solver: Solver | None = None) -> Callable[..., Any]:
    """For `scipy.optimize.minimize(f, x0, method=jn.scipy_method(solver))`. The solve is in float64.

    The functions are called as black boxes. Given constraints, a solver that honours only bounds runs inside
    `jn.augmented_lagrangian`. The options are `maxiter`, `maxfev` or `maxfun`, `gtol`, `seed`, `target`,
    `progress` and `disp`.

    Args:
        solver: any solver. Left unset, it is chosen from the problem.

    Returns:
        A function, for the `method=` of `scipy.optimize.minimize`.

    Example:
        >>> from scipy import optimize
        >>> f = lambda x: np.sum((x - 1) ** 2)
        >>> result = optimize.minimize(f, np.zeros(2), method=jn.scipy_method(jn.nsg()))
        >>> print(result.x.round(3))
        [1. 1.]
    """
    if solver is not None:
        solver = read_solver("solver", solver)
    return functools.partial(_minimize, solver)


def _minimize(
    solver: Solver | None,
    fun: Callable[..., Any],
    x0: Any,
    *,
    args: tuple[Any, ...] = (),
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Any = None,
    disp: Any = False,
    **options: Any,
) -> Any:
    if unknown := sorted(options.keys() - OPTIONS.keys()):
        message = f"Unknown solver options: {', '.join(unknown)}"
        warnings.warn(message, scipy.optimize.OptimizeWarning, stacklevel=3)
    if hess is not None or hessp is not None:
        warnings.warn("This method does not use Hessian information.", RuntimeWarning, stacklevel=3)
    settings = {ours: options[name] for name, ours in OPTIONS.items() if options.get(name) is not None}
    is_one = isinstance(constraints, dict) or hasattr(constraints, "lb")
    constraints = [constraints] if is_one else [] if constraints is None else list(constraints)
    if constraints and solver is not None and isinstance(solver.bare, FOR_BOUNDS_ONLY):
        solver = augmented_lagrangian(solver)

    with jax.enable_x64(True):
        x0, bounds = np.asarray(x0, float), _read_bounds(bounds)
        box = read_bounds(bounds, x0)
        start = x0 if box is None else np.clip(x0, *box)
        rows = [_with_black_boxes(each, start) for each in constraints]
        result = minimize(
            _as_function(fun, jac, args, start, is_vector=False),
            x0,
            solver,
            bounds=bounds,
            constraints=rows,
            callback=None if callback is None else _adapt_callback(callback),
            **settings,
        )
        traced_rows = _traced(rows, x0)
    if callable(jac) and result.njev == 0 and result.nit > 0:
        cause = "the solver has its own oracle or uses no gradients, or a constraint has no jac"
        warnings.warn(f"jac was not used: {cause}.", RuntimeWarning, stacklevel=3)
    if disp:
        print(result)
    answer = _as_scipy_result(result)
    if result.multipliers is not None and traced_rows is not None:
        answer.update(_multipliers(np.array(result.multipliers), traced_rows))
    if (gradient := _known_gradient(result.state.solver, answer.x)) is not None:
        answer.jac = gradient
    elif answer.nfev + answer.njev < settings.get("max_evals", np.inf) and callable(jac) and answer.njev:
        answer.jac, answer.njev = np.array(jac(answer.x.copy(), *args), float), answer.njev + 1
    return answer


def _traced(rows: list[Any], x0: np.ndarray) -> ConstraintSet | None:
    """For their counts and sides. No function is called."""
    layout = read_start(x0)[1]
    staging = Staging(layout, (), has_key=False, boxes=[])
    slotted = tuple(staging.with_slots("", row, layout) for row in read_constraints(rows))
    return trace_constraints(fill_slots(slotted, tuple(staging.functions)), layout)


def _multipliers(ours: np.ndarray, rows: ConstraintSet) -> dict[str, Any]:
    """As `v` of trust-constr, and as `multipliers` of SLSQP: equalities first, and each side a row c ≥ 0."""
    v, lowers, uppers = (
        np.split(np.asarray(a), np.cumsum(rows.counts)[:-1]) for a in (ours, rows.lower, rows.upper)
    )
    equalities, inequalities, late = [], [np.zeros(0)], [np.zeros(0)]
    for own, lower, upper in zip(v, lowers, uppers, strict=True):
        below, above = (own[np.isfinite(side) & (lower != upper)] for side in (lower, upper))
        equalities.append(-own[lower == upper])
        # SciPy moves the inequalities of a constraint that has both kinds to the end.
        (late if np.any(lower == upper) else inequalities).append(np.maximum(np.append(-below, above), 0))
    return {"v": v, "multipliers": np.concatenate([*equalities, *inequalities, *late])}


def _known_gradient(state: Any, x: np.ndarray) -> np.ndarray | None:
    """The objective's gradient at `x`, if the solver has paid for it."""
    if isinstance(state, FallbackState):
        return _known_gradient(state.second if state.stage == SECOND else state.first, x)
    if isinstance(state, SwitchState) and state.stage == QUIET:
        return _known_gradient(state.quiet, x)
    if isinstance(state, SupervisedState) and state.status == Status.CONVERGED:
        return np.array(state.exam.gradient)
    return None


def _as_function(fun: Any, jac: Any, args: Any, x: np.ndarray, *, is_vector: bool) -> Any:
    """Black boxes are the leaves of what this gives, so that new functions need no compilation."""
    values: Any = black_box(lambda x: fun(x, *args))
    values = values.sized_at(x) if is_vector else values
    if not callable(jac):
        return values
    dense = lambda matrix: matrix.toarray() if hasattr(matrix, "toarray") else matrix
    shape = values.outputs.shapes[0] if is_vector else ()
    jacobian = black_box(lambda x: dense(jac(x, *args)), returns=np.zeros((*shape, x.size)))
    return jax.tree_util.Partial(_with_jacobian, values, jacobian)


@jax.custom_vjp
def _with_jacobian(values: Any, jacobian: Any, x: Any) -> Any:
    return values(x)


# The backward pass runs only at points that the solver keeps, so `jac` is called `njev` times.
_with_jacobian.defvjp(
    lambda values, jacobian, x: (values(x), (jacobian, x)),
    lambda kept, weights: (None, None, weights.reshape(-1) @ kept[0](kept[1]).reshape(-1, kept[1].size)),
)


def _read_bounds(bounds: Any) -> Any:
    """To SciPy, any sequence is one (low, high) pair per variable, and an array of one number is a side."""
    if bounds is None or isinstance(bounds, Bounds) or hasattr(bounds, "lb"):
        return bounds
    try:
        pairs = [(np.asarray(low).item(), np.asarray(high).item()) for low, high in bounds]
    except (TypeError, ValueError):
        raise ValueError(f"bounds must be Bounds or a sequence of (low, high), got {bounds!r}.") from None
    return Bounds(*pairs[0]) if len(pairs) == 1 else pairs or None


def _with_black_boxes(constraint: Any, x: np.ndarray) -> Any:
    """The same constraint, for `minimize` to check and read."""
    wrapped = lambda fun, jac, args: _as_function(fun, jac, args, x, is_vector=True) if callable(fun) else fun
    if isinstance(constraint, dict):
        fun = wrapped(constraint.get("fun"), constraint.get("jac"), constraint.get("args", ()))
        return {"type": constraint.get("type"), "fun": fun}
    if np.any(getattr(constraint, "keep_feasible", False)):
        raise ValueError(
            "constraints: keep_feasible cannot be honoured. Only bounds hold at every evaluation."
        )
    if hasattr(constraint, "lb") and hasattr(constraint, "fun"):
        return NonlinearConstraint(wrapped(constraint.fun, constraint.jac, ()), constraint.lb, constraint.ub)
    if hasattr(constraint, "lb") and hasattr(constraint, "A"):
        return LinearConstraint(constraint.A, constraint.lb, constraint.ub)
    return constraint


def _adapt_callback(callback: Callable[..., Any]) -> Callable[[Result], None]:
    """SciPy tells its two kinds of callback apart by the name of the parameter."""
    try:
        wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # Some built-in functions have no signature.
        wants_result = False

    def report(result: Result) -> None:
        if wants_result:
            callback(intermediate_result=_as_scipy_result(result))
        else:
            callback(np.array(result.x))

    return report


def _as_scipy_result(result: Result) -> Any:
    names = ("fun", "success", "status", "nit", "nfev", "njev", "maxcv", "optimality")
    fields = {name: np.asarray(getattr(result, name)).item() for name in names}
    return scipy.optimize.OptimizeResult(x=np.array(result.x), message=result.message, **fields)
