"""The slopes of the objective and of all constraints: exact, estimated, or by five-point differences."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.pytree import pytree, select
from jaxopt_nsg.core.ledger import Ledger, Point
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.oracles.base import Oracle, Site
from jaxopt_nsg.oracles.exact import Autodiff, linearize, of_unit_vectors
from jaxopt_nsg.oracles.finite_difference import finite_difference
from jaxopt_nsg.oracles.intervals import ORDER, POWER, Intervals, Slopes
from jaxopt_nsg.oracles.probing import batch_size
from jaxopt_nsg.oracles.spsa import in_every_direction

NOISY_WIDTH = 0.05
"""How far probes reach under noise, in lengths."""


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


def measure(
    objective: Objective,
    intervals: Intervals,
    point: Point,
    ledger: Ledger,
    *,
    rows: bool = True,
    noise: Any = 0,
) -> tuple[Slopes, Intervals, Ledger]:
    """One round of differences, of every row or of the value alone. They hold once the intervals are settled.

    Under noise they are wide, and find no interval of their own.
    """
    wide = objective.lengths(point.x) * (NOISY_WIDTH / objective.model.resolution**POWER)
    tried = replace(intervals, lengths=jnp.where(ledger.noisy, wide, intervals.lengths))
    found, following, spent = tried.measure(*objective.smooth_part(point), ledger, rows=rows, noise=noise)
    # What ruled out other intervals here does not hold at the next point.
    following = select(following.are_settled, Intervals.open(following.lengths, following.sizes), following)
    return found, select(ledger.noisy, intervals, following), spent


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
