"""The slopes and sizes of the objective and of each constraint at one point."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.core.ledger import Ledger, Point
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.scaling import generic_direction
from jaxopt_nsg.oracles.base import Oracle
from jaxopt_nsg.oracles.derivatives import visit_rows
from jaxopt_nsg.oracles.intervals import ORDER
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


def exact_jacobian(objective: Objective, oracle: Oracle, x: Array, ledger: Ledger) -> tuple[Array, Ledger]:
    _, differentiate, ledger = visit_rows(objective, oracle, x, ledger)
    return differentiate(ledger)
