"""The Jacobian of a fit's residuals, from any oracle."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.numerics import max_abs, nonzero, row_norms
from jaxopt_nsg.base.pytree import pytree, select
from jaxopt_nsg.core.ledger import Ledger, Point
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.inputs.constraint_set import trace_constraints
from jaxopt_nsg.inputs.constraints import OutputConstraint
from jaxopt_nsg.oracles.base import Oracle
from jaxopt_nsg.oracles.derivatives import NOISY_WIDTH, estimate_rows
from jaxopt_nsg.oracles.exact import Autodiff, UserGradient, linearize, of_unit_vectors
from jaxopt_nsg.oracles.finite_difference import probe_axes
from jaxopt_nsg.oracles.intervals import FASTEST, ORDER, POWER, Intervals, differences
from jaxopt_nsg.oracles.probing import finest_width

BATCH = 32
"""Automatic differentiation takes this many columns or rows at once."""
ROUNDINGS = 16
"""The error of an exact column, in roundings of its norm."""
ACCURATE = 0.4
"""An interval is right if its column's error is at most the precision to this power."""
FAINT = 1e-3
"""Roughness below this share of the residuals' size is noise. More shows an interval that is too wide."""


@pytree
class Jacobian:
    columns: Array
    """One row for each variable. The residuals are not weighted."""
    error: Array
    """Of a column, as a share of its norm."""

    @classmethod
    def unknown(cls, objective: Objective) -> "Jacobian":
        assert objective.model.residuals is not None
        columns = jnp.full((objective.size, objective.model.residuals.size), jnp.nan, objective.dtype)
        return cls(columns, jnp.zeros((), objective.dtype))


def visit_exactly(
    objective: Objective, oracle: Oracle, x: Array, ledger: Ledger
) -> tuple[Point, Callable[[], Jacobian], Ledger]:
    """Evaluate `x`. The function that comes with the point gives J, and its caller charges 1 for that."""
    model, error = objective.model, jnp.asarray(ROUNDINGS * objective.model.resolution, x.dtype)
    assert model.residuals is not None
    if isinstance(oracle, UserGradient):
        key, _ = objective.noise_keys(ledger)
        point, ledger = objective.evaluate(x, ledger)
        return point, lambda: Jacobian(oracle.columns(model, point.x, key), error), ledger
    forward, m = model.traced.has_forward_mode, model.residuals.size
    point, times, ledger = linearize(objective, lambda point: point.aux.residuals, x, ledger, forward)
    rows = lambda: of_unit_vectors(times, x.size if forward else m, x.dtype, BATCH)
    return point, lambda: Jacobian(rows() if forward else rows().T, error), ledger


def gives_jacobians(oracle: Oracle) -> bool:
    """An exact oracle of the user's own making knows only the gradient of the sum."""
    return not oracle.exact or isinstance(oracle, Autodiff | UserGradient)


def estimate_jacobian(
    objective: Objective, oracle: Oracle, point: Point, state: Any, ledger: Ledger
) -> tuple[Jacobian, Any, Ledger]:
    objective, point = _with_residuals_as_rows(objective, point)
    slopes, state, ledger = estimate_rows(objective, oracle, point, state, ledger)
    return Jacobian(slopes[1:].T, jnp.asarray(objective.model.resolution**0.5, slopes.dtype)), state, ledger


def measure_jacobian(
    objective: Objective, point: Point, intervals: Intervals, ledger: Ledger
) -> tuple[Jacobian, Intervals, Ledger]:
    """One round of five-point differences, at a cost of 4n. The result holds once the intervals are settled.

    All residuals judge a variable's interval together, by the norms of their differences. That finds
    repeatable noise too, such as an ODE solver's. Under random noise the intervals are wide, and stay so.
    """
    objective, point = _with_residuals_as_rows(objective, point)
    eps = objective.model.resolution
    width = finest_width(objective, point.x, POWER, intervals.lengths)
    width = jnp.where(ledger.noisy, NOISY_WIDTH * objective.lengths(point.x), width)
    table, spent = probe_axes(objective, point, ledger, ORDER, width, rows=True)
    first, second, rough = (row_norms(part[1:].T) for part in differences(table, eps)[:3])
    known = intervals.having_seen(row_norms(point.constraints[None]))

    is_smooth, share = rough <= second / 4, rough / nonzero(first)
    # The error of a smooth function's slope comes from its fifth difference.
    error = jnp.where(is_smooth, share**2, share / 8)
    is_right = (error <= eps**ACCURATE) & (first > 0)
    is_noise = ~is_smooth & (rough <= FAINT * known.sizes[0]) & (rough > 0)
    is_flat = jnp.all(table.changes[1:] == 0, axis=(0, 2))
    following = known.moved(
        width / eps**POWER,
        is_wide=~is_right & ~is_noise & ~is_flat & (width > finest_width(objective, point.x, POWER, 0)),
        is_narrow=~is_right & (is_noise | is_flat) & ~table.fills_box,
        is_undefined=~jnp.isfinite(rough),
        growth=jnp.where(is_flat, FASTEST, jnp.clip(2 * error / eps**ACCURATE, 4, 30)),
        shrink=jnp.full_like(width, 0.1),
    )
    # A column that is all error must not make the others look dependent.
    worst = max_abs(jnp.where(error <= eps**POWER, error, 0))
    jacobian = Jacobian(table.slopes[1:].T, jnp.maximum(2 * worst, eps**0.75))
    return jacobian, select(ledger.noisy, intervals, following), spent


def first_intervals(objective: Objective, x: Array) -> Intervals:
    """A variable that is far below its length is probed on its own scale: many models are singular at 0."""
    lengths = objective.lengths(x)
    own = jnp.where(x == 0, lengths, jnp.clip(jnp.abs(x), FAINT * lengths, lengths))
    return Intervals.open(own, jnp.zeros(1, x.dtype))


def _with_residuals_as_rows(objective: Objective, point: Point) -> tuple[Objective, Point]:
    """Oracles probe f and the constraints together. So the residuals stand in as rows with no sides."""
    model = objective.model
    residuals = OutputConstraint(lambda outputs: outputs.residuals)
    rows = trace_constraints((residuals,), model.layout, model.traced.outputs[1], reads_fit=True)
    objective = replace(objective, constraints=rows, merit=None, proximal=None)
    return objective, objective.assemble(point.x, point.fun, point.aux, point.aux.residuals)
