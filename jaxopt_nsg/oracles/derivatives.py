"""The slopes of the objective and of all constraints at a point: exact, or by five-point differences."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.pytree import pytree, select
from jaxopt_nsg.core.ledger import Ledger, Point
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.oracles.base import Oracle
from jaxopt_nsg.oracles.exact import Autodiff
from jaxopt_nsg.oracles.intervals import POWER, Intervals, Slopes
from jaxopt_nsg.oracles.probing import batch_size
from jaxopt_nsg.oracles.rows import NOISY_WIDTH


@pytree
class Derivatives:
    gradient: Array
    jacobian: Any = None
    """Of the constraints."""
    errors: Any = None
    """Of the gradient; None if it is exact."""


def visit_rows(
    objective: Objective, oracle: Oracle, x: Array, ledger: Ledger
) -> tuple[Point, Callable[[Ledger], tuple[Array, Ledger]], Ledger]:
    """Evaluate `x`. The function that comes with the point completes the exact slopes of all its rows."""
    key, drawn = objective.noise_keys(ledger)
    if (
        isinstance(oracle, Autodiff)
        and objective.constraints is not None
        and objective.constraints.reads_outputs
    ):
        rows_and_point = lambda x: (lambda point: (point.rows, point))(objective.point_at(x, key))
        rows, pullback, point = jax.vjp(rows_and_point, objective.clip(x), has_aux=True)
        differentiate = lambda ledger: (_jacobian(pullback, rows, x), ledger.charge(gradients=1))
        return point, differentiate, drawn.charge(values=1).record(point)
    site, ledger = oracle.visit(objective, x, ledger)

    def complete(ledger: Ledger) -> tuple[Array, Ledger]:
        estimate, _, ledger = oracle.estimate(objective, site, oracle.init(objective, x), ledger)
        if objective.constraints is None:
            return estimate.gradient[None], ledger
        rows, pullback = jax.vjp(lambda x: objective.rows_at(x, key), site.point.x)
        return jnp.concatenate([estimate.gradient[None], _jacobian(pullback, rows, x)]), ledger

    return site.point, complete, ledger


def _jacobian(pullback: Callable[..., Any], values: Array, x: Array) -> Array:
    rows = jnp.arange(values.size, dtype=jnp.int32)
    row_slope = lambda row: pullback((rows == row).astype(x.dtype))[0]
    batches = rows.reshape(-1, batch_size(values.size, max(values.size, x.size)))
    return jax.lax.map(jax.vmap(row_slope), batches).reshape(values.size, x.size)


def measure(
    objective: Objective, intervals: Intervals, point: Point, ledger: Ledger, *, rows: bool = True
) -> tuple[Slopes, Intervals, Ledger]:
    """One round of differences, of every row or of the value alone. They hold once the intervals are settled.

    Under noise they are wide, and find no interval of their own.
    """
    wide = objective.lengths(point.x) * (NOISY_WIDTH / objective.model.resolution**POWER)
    tried = replace(intervals, lengths=jnp.where(ledger.noisy, wide, intervals.lengths))
    found, following, spent = tried.measure(*objective.smooth_part(point), ledger, rows=rows)
    # What ruled out other intervals here does not hold at the next point.
    following = select(following.are_settled, Intervals.open(following.lengths, following.sizes), following)
    return found, select(ledger.noisy, intervals, following), spent
