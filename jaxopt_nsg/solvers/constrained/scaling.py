"""Checking the scale of a constrained solve, by differences of all its rows."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.numerics import max_abs
from jaxopt_nsg.base.pytree import pytree, select
from jaxopt_nsg.core import scaling
from jaxopt_nsg.core.ledger import Point
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.oracles.intervals import Intervals, Slopes
from jaxopt_nsg.solvers.constrained.kkt import KKT

FEW_VARIABLES = 50
"""Up to this many, lengths that no box vouches for are measured at the start."""
OVERSIZED = 100.0
"""Lengths are in doubt if f would change over them by this many times what it has so far."""
CANCELLED = 1e-2
"""They are also in doubt unless each variable's slope has fallen to this share of its terms or its start."""


@pytree
class Scale:
    lengths: Array
    origin: Array
    first_value: Array
    first_slopes: Array
    intervals: Intervals
    measures: Array
    """The next linearization takes differences, whatever the oracle."""
    is_checked: Array
    """They have been taken since the last subproblem."""

    @classmethod
    def open(cls, objective: Objective, x: Array, rows: int) -> "Scale":
        lengths = objective.lengths(x)
        measures = ~jnp.all(_is_boxed(objective, lengths)) & (objective.size <= FEW_VARIABLES)
        intervals = Intervals.open(lengths, jnp.zeros(rows, x.dtype))
        unknown = jnp.asarray(jnp.inf, x.dtype)
        return cls(lengths, x, unknown, jnp.zeros_like(x), intervals, measures, jnp.asarray(False))

    def at(self, objective: Objective, x: Array) -> Array:
        """The lengths, which keep up with the distance that each variable has come."""
        grown = jnp.maximum(self.lengths, jnp.abs(x - self.origin))
        return scaling.within(grown, self.lengths, objective.box)

    def revised(
        self, objective: Objective, point: Point, found: Slopes, noisy: Array
    ) -> tuple["Scale", Array]:
        """After differences whose intervals were right. Also tell whether the lengths were wrong."""
        assert objective.constraints is not None
        lengths, eps = objective.lengths(point.x), objective.model.resolution
        change = jnp.where(jnp.isinf(self.first_value), 0, jnp.abs(self.first_value - point.fun))
        # The test of stationarity has to stay above the rounding of x and of f.
        finest = max_abs(found.curvature[0] * point.x * eps ** (1 / 3)) ** 2
        least = jnp.maximum(change, jnp.maximum(finest * eps ** (1 / 3), eps**0.5 * jnp.abs(point.fun)))
        least = jnp.concatenate([least[None], objective.constraints.violations(point.constraints)])
        root, hidden = jnp.abs(found.curvature), found.hidden[0]
        measured = scaling.scale_from_rows(lengths, found.slopes, root, hidden, least, objective.box)
        # A start without a slope says nothing of how much f has to change.
        is_sloped = jnp.any(jnp.abs(found.slopes[0]) > 2 * found.errors[0])
        # Nor does a linear f, so there a box has the better claim.
        trusts_box = jnp.all(found.curvature[0] == 0) & jnp.all(_is_boxed(objective, lengths))
        is_informed = (change > 0) | (is_sloped & ~trusts_box)
        changes = scaling.is_wrong(lengths, measured) & is_informed & ~noisy & ~self.is_checked
        lengths = jnp.where(changes, measured, self.lengths)
        origin = jnp.where(changes, point.x, self.origin)
        yes = jnp.asarray(True)
        return replace(self, lengths=lengths, origin=origin, measures=~yes, is_checked=yes), changes

    def having_seen(self, kkt: KKT) -> "Scale":
        linear = kkt.linear
        first = replace(self, first_value=linear.point.fun, first_slopes=linear.slopes[0] / linear.units)
        return select(jnp.isinf(self.first_value), first, self)

    def in_doubt(self, x: Array) -> "Scale":
        """Ask for differences. Ones much wider than the way come could see a smooth trend and no more."""
        travel, lengths = jnp.abs(x - self.origin), self.intervals.lengths
        lengths = jnp.where(travel > 0, jnp.minimum(lengths, scaling.WRONG * travel), lengths)
        return replace(self, measures=jnp.asarray(True), intervals=replace(self.intervals, lengths=lengths))

    def is_doubtful(self, kkt: KKT, multipliers: Array, at_start: Array) -> Array:
        """Whether a linearization at the start, or one that would end the run, hints at wrong lengths."""
        linear = kkt.linear
        is_large = kkt.sizes[0] > OVERSIZED * jnp.abs(self.first_value - linear.point.fun)
        terms = jnp.abs(kkt.gradient) + jnp.abs(multipliers) @ jnp.abs(kkt.jacobian)
        terms += jnp.abs(self.first_slopes) * linear.units / kkt.sizes[0]
        lags = (kkt.residual(multipliers) > CANCELLED * terms) & ~_is_boxed(kkt.objective, self.lengths)
        return ~self.is_checked & jnp.where(at_start, ~linear.is_linear, is_large | jnp.any(lags))


def _is_boxed(objective: Objective, lengths: Array) -> Array:
    if objective.box is None:
        return jnp.zeros(lengths.shape, bool)
    return objective.box.upper - objective.box.lower <= lengths
