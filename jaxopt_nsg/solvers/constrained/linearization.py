"""The slopes and sizes of the objective and of each constraint at one point."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.pytree import select
from jaxopt_nsg.core.ledger import Ledger, Point
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.scaling import generic_direction
from jaxopt_nsg.oracles.base import Oracle
from jaxopt_nsg.oracles.exact import Autodiff
from jaxopt_nsg.oracles.intervals import ORDER, POWER, Intervals, Slopes
from jaxopt_nsg.oracles.probing import batch_size
from jaxopt_nsg.oracles.rows import NOISY_WIDTH


@dataclass(frozen=True)
class Linearization:
    """Row 0 is the objective, and the others are the constraints. Derivatives are by `x / units`."""

    point: Point
    units: Array
    slopes: Array
    errors: Any
    """How far rounding may have moved each slope; None if they are exact."""
    curvatures: Array
    """The size of each row's second derivative along one generic direction."""
    is_finite: Array
    is_linear: Array
    """Whether the objective's slopes explain most of its change up to the neighbour."""


def neighbour(objective: Objective, x: Array, noisy: Array) -> Array:
    """The point whose values show how the rows bend."""
    step = _reach(objective, noisy) * objective.lengths(x) * generic_direction(x)
    return objective.nearest(objective.stepped_inward(x, step))


def linearization_cost(objective: Objective, oracle: Oracle | None, measures: Array) -> Any:
    differences = ORDER * objective.size
    return (
        differences if oracle is None else jnp.where(measures, differences, 1 + oracle.cost(objective, None))
    )


def measure(
    objective: Objective, intervals: Intervals, point: Point, ledger: Ledger
) -> tuple[Slopes, Intervals, Ledger]:
    """One round of differences of every row. Under noise they are wide, and find no interval of their own."""
    wide = objective.lengths(point.x) * (NOISY_WIDTH / objective.model.resolution**POWER)
    tried = replace(intervals, lengths=jnp.where(ledger.noisy, wide, intervals.lengths))
    found, following, spent = tried.measure(*objective.smooth_part(point), ledger, rows=True)
    return found, select(ledger.noisy, intervals, following), spent


def linearize(
    objective: Objective, point: Point, nearby: Point, slopes: Array, errors: Any, noisy: Array
) -> Linearization:
    """Linearize at `point`, given its evaluated `neighbour` and its slopes in the user's units."""
    x, units = point.x, objective.lengths(point.x)
    below, above = objective.room(x)
    slopes = jnp.where((below + above > 0)[None, :], slopes, 0)
    is_finite = jnp.all(jnp.isfinite(slopes))
    slopes = jnp.where(jnp.isfinite(slopes), slopes, 0)
    change = objective.smooth_part(nearby)[1].rows - objective.smooth_part(point)[1].rows
    unexplained = jnp.abs(change - slopes @ (nearby.x - x))
    curvatures = 2 * unexplained / _reach(objective, noisy) ** 2
    errors = None if errors is None else errors * units[None, :]
    is_linear = unexplained[0] <= jnp.abs(slopes[0] @ (nearby.x - x)) / 4
    return Linearization(
        point,
        units,
        slopes * units[None, :],
        errors,
        jnp.where(jnp.isfinite(curvatures), curvatures, 0),
        is_finite,
        is_linear,
    )


def _reach(objective: Objective, noisy: Array) -> Array:
    return jnp.where(noisy, NOISY_WIDTH, objective.model.resolution**0.25).astype(objective.dtype)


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


def exact_jacobian(objective: Objective, oracle: Oracle, x: Array, ledger: Ledger) -> tuple[Array, Ledger]:
    _, differentiate, ledger = visit_rows(objective, oracle, x, ledger)
    return differentiate(ledger)
