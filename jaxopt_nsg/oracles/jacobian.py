"""Jacobians of constraints and of a fit's residuals: exact, estimated, or by five-point differences."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.backend.forward_mode import BATCH
from jaxopt_nsg.base.numerics import max_abs, nonzero, row_norms
from jaxopt_nsg.base.pytree import pytree, select
from jaxopt_nsg.core.ledger import Ledger, Point
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.inputs.constraint_set import trace_constraints
from jaxopt_nsg.inputs.constraints import OutputConstraint
from jaxopt_nsg.oracles.base import Oracle, Site
from jaxopt_nsg.oracles.exact import Autodiff, UserGradient, linearize, of_unit_vectors
from jaxopt_nsg.oracles.finite_difference import finite_difference, probe_axes
from jaxopt_nsg.oracles.intervals import FASTEST, ORDER, POWER, Intervals, differences
from jaxopt_nsg.oracles.probing import batch_size, finest_width
from jaxopt_nsg.oracles.spsa import in_every_direction

ROUNDINGS = 16
"""The error of an exact column, in roundings of its norm."""
ACCURATE = 0.4
"""An interval is right if its column's error is at most the precision to this power."""
FAINT = 1e-3
"""Roughness below this share of the residuals' size is noise. More shows an interval that is too wide."""


@pytree
class Derivatives:
    gradient: Array
    jacobian: Any = None
    """Of the constraints."""
    errors: Any = None
    """Of the gradient; None if it is exact."""


@pytree
class Differences:
    """An oracle that estimates, until five-point differences replace it. Under noise they always do."""

    oracle_state: Any
    intervals: Intervals
    are_precise: Array

    @classmethod
    def open(cls, objective: Objective, oracle: Oracle, x: Array, intervals: Intervals) -> Any:
        """None for an exact oracle. A Jacobian has to be accurate, so the first probes are narrow."""
        narrow = replace(objective, first_step=jnp.zeros((), x.dtype))
        return None if oracle.exact else cls(oracle.init(narrow, x), intervals, jnp.asarray(False))

    def cost(self, objective: Objective, oracle: Oracle, ledger: Ledger) -> Array:
        own = oracle.cost(objective, self.oracle_state)
        return jnp.where(self.are_precise | ledger.noisy, ORDER * objective.size, own)

    def refined(self, is_due: Any = True) -> "Differences":
        return replace(self, are_precise=self.are_precise | is_due)

    def take(self, estimate: Any, measure: Any, ledger: Ledger) -> tuple[Any, "Differences", Ledger]:
        """`estimate(oracle_state)` or `measure(intervals)`. The slopes hold once the intervals settle."""

        def by_oracle() -> tuple[Any, Differences, Ledger]:
            slopes, oracle_state, spent = estimate(self.oracle_state)
            is_undefined = ~jnp.all(jnp.isfinite(jax.tree.leaves(slopes)[0]))
            intervals = replace(self.intervals, rounds=is_undefined.astype(jnp.int32))
            return slopes, Differences(oracle_state, intervals, is_undefined), spent

        def precisely() -> tuple[Any, Differences, Ledger]:
            slopes, intervals, spent = measure(self.intervals)
            return slopes, replace(self.refined(), intervals=intervals), spent

        return jax.lax.cond(self.are_precise | ledger.noisy, precisely, by_oracle)


def visit_rows(
    objective: Objective, oracle: Oracle, x: Array, ledger: Ledger
) -> tuple[Point, Callable[[Ledger], tuple[Array, Ledger]], Ledger]:
    """Evaluate `x`. The function that comes with the point completes the exact slopes of all its rows."""
    if isinstance(oracle, Autodiff) and objective.rows.reads_outputs:
        point, pullback, ledger = linearize(objective, lambda point: point.rows, x, ledger)
        return point, lambda ledger: (_jacobian(pullback, point.rows, x), ledger.charge(gradients=1)), ledger
    key, _ = objective.noise_keys(ledger)
    site, ledger = oracle.visit(objective, x, ledger)

    def complete(ledger: Ledger) -> tuple[Array, Ledger]:
        estimate, _, ledger = oracle.estimate(objective, site, oracle.init(objective, x), ledger)
        if objective.constraints is None:
            return estimate.gradient[None], ledger
        rows, pullback = jax.vjp(lambda x: objective.rows_at(x, key), site.point.x)
        jacobian = _jacobian(lambda u: pullback(u)[0], rows, x)
        return jnp.concatenate([estimate.gradient[None], jacobian]), ledger

    return site.point, complete, ledger


def _jacobian(pullback: Callable[[Array], Array], values: Array, x: Array) -> Array:
    return of_unit_vectors(pullback, values.size, x.dtype, batch_size(values.size, max(values.size, x.size)))


def oracle_for_rows(oracle: Oracle | None, objective: Objective) -> Oracle:
    if oracle is None:
        return Autodiff() if objective.is_differentiable else finite_difference(1)
    return in_every_direction(oracle)


def estimate_rows(
    objective: Objective, oracle: Oracle, point: Point, state: Any, ledger: Ledger
) -> tuple[Array, Any, Ledger]:
    """The oracle's slopes of every row, from one set of probes.

    The probes do not depend on which row is read, so `vmap` over the rows evaluates them only once.
    """

    def of_row(row: Array) -> tuple[Array, Any, Ledger]:
        read = lambda fun, values: (fun[None] if values is None else jnp.append(fun, values))[row]
        site = Site(replace(point, value=point.rows[row]))
        estimate, following, spent = oracle.estimate(replace(objective, merit=read), site, state, ledger)
        return estimate.gradient, following, replace(spent, best=None)  # type: ignore[arg-type]

    slopes, states, spent = jax.vmap(of_row, out_axes=(0, 0, None))(jnp.arange(point.rows.size))
    return slopes, jax.tree.map(lambda leaf: leaf[0], states), replace(spent, best=ledger.best)


@pytree
class Jacobian:
    """Of a fit's residuals."""

    columns: Array
    """One row for each variable. The residuals are not weighted."""
    error: Array
    """Of a column, as a share of its norm."""
    constraints: Any = None
    """Their values, if their slopes follow those of the residuals in `columns`."""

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
    repeatable noise too, such as an ODE solver's.
    """
    objective, point = _with_residuals_as_rows(objective, point)
    eps, width = objective.model.resolution, intervals.width(objective, point.x, ledger)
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
    # Rounding may pass for smoothness, but cannot exceed all that is not linear.
    unseen = jnp.clip(max_abs(jnp.where(first > 0, (second + rough) / nonzero(8 * first), 0)), 0, eps**0.75)
    jacobian = Jacobian(table.slopes[1:].T, jnp.maximum(2 * worst, jnp.maximum(unseen, ROUNDINGS * eps)))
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
