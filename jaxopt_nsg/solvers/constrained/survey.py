"""The slopes and sizes of the objective and of each constraint at one point."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_nsg.core.ledger import Ledger, Point
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.oracles.finite_difference import differences
from jaxopt_nsg.oracles.oracle import Oracle, Site
from jaxopt_nsg.oracles.probing import batch_size, finest_width, room
from jaxopt_nsg.oracles.verified import ORDER

WIDEST_UNIT = 100.0
"""A box counts as at most this many times `max(1, |x|)` wide, since 1e20 often stands for no bound."""
NOISY_WIDTH = 0.05
"""How far probes reach under noise, in units."""


@dataclass(frozen=True)
class Survey:
    """Row 0 is the objective, and the others are the constraints. Derivatives are by `x / units`."""

    point: Point
    units: Array
    slopes: Array
    errors: Any
    """How far rounding may have moved each slope; None if they are exact."""
    bends: Array
    """The size of each row's second derivative along one generic direction."""
    is_finite: Array


def units_at(objective: Objective, x: Array) -> Array:
    """Each variable's natural length, which is never 0."""
    span = jnp.minimum(objective.span(x), WIDEST_UNIT * jnp.maximum(1, jnp.abs(x)))
    return jnp.where(span > 0, span, 1)


def generic_direction(x: Array, index: Any = 1) -> Array:
    """Entries of size 1/2 to 1, in no pattern that a problem's symmetry could share."""
    irrationals = np.sqrt(np.arange(x.size) * 7.0 + np.pi) % 1
    centred = (jnp.asarray(irrationals, x.dtype) * jnp.asarray(index, x.dtype)) % 1 - 0.5
    return centred + jnp.where(centred < 0, -0.5, 0.5).astype(x.dtype)


def stepped_inward(objective: Objective, x: Array, step: Array) -> Array:
    """`x + step`, with the entries that would leave the box reversed."""
    return objective.clip(jnp.where(objective.clip(x + step) == x + step, x + step, x - step))


def neighbour(objective: Objective, x: Array, noisy: Array) -> Array:
    """The point whose values show how the rows bend."""
    return stepped_inward(
        objective, x, _reach(objective, noisy) * units_at(objective, x) * generic_direction(x)
    )


def rows_of(point: Point) -> Array:
    return jnp.concatenate([point.fun[None], point.constraints])


def survey_cost(objective: Objective, oracle: Oracle | None) -> Any:
    return ORDER * objective.size if oracle is None else 1 + oracle.cost(objective, None)


def survey(
    objective: Objective, oracle: Oracle | None, point: Point, nearby: Point, ledger: Ledger
) -> tuple[Survey, Ledger]:
    """Survey `point`, given its evaluated `neighbour`. With no exact `oracle`, nothing is differentiated."""
    x, errors = point.x, None
    if oracle is None:
        slopes, errors, ledger = _estimated_slopes(objective, point, ledger)
    else:
        slopes, ledger = _exact_slopes(objective, oracle, x, ledger)
    below, above = room(objective, x)
    slopes = jnp.where((below + above > 0)[None, :], slopes, 0)
    is_finite = jnp.all(jnp.isfinite(slopes))
    slopes = jnp.where(jnp.isfinite(slopes), slopes, 0)

    rows = rows_of(point)
    unexplained = jnp.abs(rows_of(nearby) - rows - slopes @ (nearby.x - x))
    bends = 2 * unexplained / _reach(objective, ledger.noisy) ** 2
    units = units_at(objective, x)
    errors = None if errors is None else errors * units[None, :]
    bends = jnp.where(jnp.isfinite(bends), bends, 0)
    return Survey(point, units, slopes * units[None, :], errors, bends, is_finite), ledger


def _reach(objective: Objective, noisy: Array) -> Array:
    return jnp.where(noisy, NOISY_WIDTH, objective.model.resolution**0.25).astype(objective.dtype)


def _exact_slopes(objective: Objective, oracle: Oracle, x: Array, ledger: Ledger) -> tuple[Array, Ledger]:
    assert objective.constraints is not None
    site, ledger = oracle.visit(objective, x, ledger)
    estimate, _, ledger = oracle.estimate(objective, site, oracle.init(objective, x), ledger)
    values, pullback = jax.vjp(objective.constraints.values, x)
    rows = jnp.arange(values.size, dtype=jnp.int32)
    row_slope = lambda row: pullback((rows == row).astype(x.dtype))[0]
    batches = rows.reshape(-1, batch_size(values.size, max(values.size, x.size)))
    jacobian = jax.lax.map(jax.vmap(row_slope), batches).reshape(values.size, x.size)
    return jnp.concatenate([estimate.gradient[None], jacobian]), ledger


def _estimated_slopes(objective: Objective, point: Point, ledger: Ledger) -> tuple[Array, Array, Ledger]:
    x, rows = point.x, rows_of(point)
    width = jnp.where(
        ledger.noisy, NOISY_WIDTH * units_at(objective, x), finest_width(objective, x, 1 / ORDER)
    )

    def row_slope(row: Array) -> tuple[Array, Array, Ledger]:
        one_row = replace(objective, merit=lambda fun, values: jnp.concatenate([fun[None], values])[row])
        estimate, _, spent = differences(one_row, Site(replace(point, value=rows[row])), ledger, ORDER, width)
        return estimate.gradient, estimate.error, spent

    # The probes do not depend on the row, so all the rows share one evaluation of each.
    return jax.vmap(row_slope, out_axes=(0, 0, None))(jnp.arange(rows.size, dtype=jnp.int32))
