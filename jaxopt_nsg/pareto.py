"""The front door for several objectives."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp

from jaxopt_nsg.backend.tracing import standard_promotion
from jaxopt_nsg.base import checks
from jaxopt_nsg.base.pytree import select
from jaxopt_nsg.core.solver import Solver
from jaxopt_nsg.core.status import Status, first_status
from jaxopt_nsg.inputs.residuals import Fit
from jaxopt_nsg.inputs.variables import Layout, read_start
from jaxopt_nsg.minimize import solve_call
from jaxopt_nsg.runtime.result import Result
from jaxopt_nsg.solvers.local.default import DefaultDescent
from jaxopt_nsg.solvers.pareto.solver import ParetoSearch
from jaxopt_nsg.solvers.population.base import Population, read_solver

MOST_POINTS = 1000
FRONT = Fit(None, 1.0, "linear", absolute_sigma=False, covariance=False, is_front=True)
REFUSED = {
    "target": "a front has no single value",
    "history": "a front has no single value. A callback sees each front",
    "regularizer": "add the term to the objective that it belongs to",
}


def pareto(
    fun: Callable[..., Any],
    x0: Any,
    solver: Solver | Population | None = None,
    *,
    points: int = 100,
    **options: Any,
) -> Result:
    """Find feasible points that no other beats in every objective, evenly spread over the front.

    Args:
        fun: `fun(x, *args)` gives 2 to 10 objectives, as a vector or a tuple. All are minimised.
        x0: one start. The others fill the box, or lie around it where there is none.
        solver: the local solver that converges on the front, with any oracle, such as `jn.nsg()`. Left unset,
            it is chosen from the problem.
        points: how many to return, at most 1,000.
        options: those of `minimize`, other than `target`, `history` and `regularizer`. One step is a
            generation of up to 100 values, or one local solve.

    Returns:
        A `Result` whose `x`, `fun`, `fun_stderr`, `aux`, `maxcv`, `optimality`, `valid` and `stationary` have
        a leading axis of `points`, in the order of the first objective. Where fewer were found, the last rows
        are not `valid`, and their `fun` is infinite. It is `CONVERGED` if every valid point is
        Pareto-stationary. Under noise, `fun` is the mean of fresh values.

    Example:
        >>> front = jn.pareto(lambda x: (x**2, (x - 1) ** 2), 3.0, bounds=(-5, 5), points=5)
        >>> print(front.fun.shape, jnp.all(abs(front.x - 0.5) < 0.51))  # The front is 0 <= x <= 1.
        (5, 2) True
    """
    for name, reason in REFUSED.items():
        if options.get(name) is not None and options[name] is not False:
            raise TypeError(f"{name} has no meaning in pareto: {reason}.")
    points, layout = checks.size("points", points, most=MOST_POINTS), read_start(x0)[1]
    local = DefaultDescent(order=1) if solver is None else read_solver("solver", solver)
    if options.get("callback") is not None:
        callback = checks.function("callback", options["callback"])
        options["callback"] = lambda so_far: callback(_as_front(so_far, layout, points))
    result = solve_call("pareto", fun, x0, ParetoSearch(local, points), options, FRONT)
    return _as_front(result, layout, points)


@functools.partial(jax.jit, static_argnums=(1, 2))
@standard_promotion()
def _as_front(result: Result, layout: Layout, count: int) -> Result:
    search = result.state.solver
    front = search.front(count)
    if result.valid is not None:
        # Under noise the solve has left a front with fresh values there, unless it could not pay for any.
        front = replace(front, stderr=jnp.where(result.state.ledger.noisy, jnp.inf, front.stderr))
        front = select(jnp.any(result.valid.valid), result.valid, front)
    order = jnp.argsort(jnp.where(front.valid, front.members.objectives[0], jnp.inf), stable=True)
    front = jax.tree.map(lambda leaf: leaf[order], front)
    members, valid = front.members, front.valid
    points, stationary = members.points, valid & members.is_stationary
    ended = result.status
    has_ended = (ended == Status.MAX_STEPS) | (ended == Status.MAX_EVALS) | (ended == Status.STALLED)
    status = first_status(
        (has_ended & valid[0] & jnp.all(stationary == valid), Status.CONVERGED),
        (has_ended & ~valid[0] & (search.polishes > 0), Status.INFEASIBLE),
        otherwise=ended,
    )
    return replace(
        result,
        x=jax.vmap(layout.unflatten)(points.x),
        fun=jnp.where(valid[:, None], points.aux.residuals, jnp.inf),
        fun_stderr=jnp.where(valid[:, None], front.stderr, 0),
        success=status == Status.CONVERGED,
        status=status,
        maxcv=jnp.zeros_like(points.fun) if points.maxcv is None else points.maxcv,
        optimality=jnp.where(valid, members.optimality, jnp.inf),
        aux=points.aux.aux,
        residuals=None,
        valid=valid,
        stationary=stationary,
    )
