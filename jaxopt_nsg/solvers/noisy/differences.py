"""What probes on a line through the iterate show, in units of the probe d."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_nsg.base.numerics import nonzero
from jaxopt_nsg.base.pytree import pytree
from jaxopt_nsg.core.ledger import Point

LINE = np.array([0, 0, 1, -1, 2, -2])
"""The multiples of d at which a line is evaluated."""
OUTLIER = 4.0
"""A reading counts as at most this many times the usual, so that one wild value cannot undo a run."""


class Pair(NamedTuple):
    """The parabola f(x + t d) = f(x) + t odd + t² even through two opposite probes."""

    odd: Array
    even: Array

    @classmethod
    def of(cls, values: Array, centre: Array) -> "Pair":
        """If one probe has failed and the other is lower, the straight line leads away from the failure."""
        lowest = jnp.min(values)
        values = jnp.where(jnp.isinf(values) & (lowest < centre), 2 * centre - lowest, values)
        return cls((values[0] - values[1]) / 2, (values[0] + values[1]) / 2 - centre)

    @property
    def curvature(self) -> Array:
        """The second difference, or the slope if that is larger, so that no step goes beyond the probes."""
        return jnp.hypot(2 * self.even, self.odd)


class Line(NamedTuple):
    centre: Point
    values: Array
    value: Array
    """At the centre: the mean of two, or the one that is finite."""
    near: Pair
    far: Pair

    @classmethod
    def of(cls, points: Point, unit: Array) -> "Line":
        """From the `points` at `probes`, whose values it divides by `unit`."""
        values = points.value / unit
        centre = jax.tree.map(lambda rows: jnp.where(jnp.isfinite(values[0]), rows[0], rows[1]), points)
        value = jnp.where(jnp.isfinite(values[0] + values[1]), jnp.mean(values[:2]), jnp.min(values[:2]))
        return cls(centre, values, value, Pair.of(values[2:4], value), Pair.of(values[4:], value))

    @property
    def cubic(self) -> Array:
        """Six times the bias of `near.odd`. Its noise has a variance of 2.5 σ²."""
        return self.far.odd - 2 * self.near.odd

    @property
    def quartic(self) -> Array:
        return self.far.even - 4 * self.near.even


def probes(z: Array, d: Array, multiples: np.ndarray = LINE) -> Array:
    return z[None, :] + jnp.asarray(multiples, z.dtype)[:, None] * d[None, :]


@pytree
class Levels:
    """Running means of what the probes show."""

    variance: Array
    """σ², of one value."""
    recent: Array
    """The same, from the last two repeats or so."""
    curvature: Array
    bend: Array
    """The size of the second difference."""
    odd_square: Array

    @classmethod
    def of(cls, variance: Array, pair: Pair) -> "Levels":
        return cls(variance, variance, pair.curvature, pair.curvature, pair.odd**2)

    @classmethod
    def of_noise(cls, variance: Array) -> "Levels":
        return cls.of(variance, Pair(0 * variance, 0 * variance))

    @property
    def sigma(self) -> Array:
        return jnp.sqrt(self.variance)

    @property
    def signal(self) -> Array:
        """The mean square of the odd part, less its noise."""
        return jnp.maximum(self.odd_square - self.variance / 2, 0)

    def clipped(self, odd: Array) -> Array:
        most = OUTLIER * jnp.sqrt(self.odd_square + self.variance / 2)
        return jnp.clip(odd, -most, most)

    def after_repeat(self, line: Line, weight: Any, least: Any) -> "Levels":
        sample = (line.values[0] - line.values[1]) ** 2 / 2
        bounded = jnp.where(self.variance > 0, jnp.minimum(sample, OUTLIER**2 * self.variance), sample)
        blend = lambda old, weight: old + weight * jnp.where(jnp.isfinite(sample), bounded - old, 0)
        # Noise in proportion to the value falls faster than a long mean can follow.
        recent = blend(self.recent, 0.5)
        variance = jnp.minimum(blend(self.variance, weight), OUTLIER**2 * recent)
        return replace(self, variance=jnp.maximum(variance, least), recent=recent)

    def after_pair(self, pair: Pair, weight: Any) -> "Levels":
        most = jnp.where(self.curvature > 0, OUTLIER * self.curvature, jnp.inf)
        blend = lambda old, new: old + weight * jnp.where(jnp.isfinite(pair.curvature), new - old, 0)
        curvature = blend(self.curvature, jnp.minimum(pair.curvature, most))
        bend = blend(self.bend, jnp.minimum(jnp.abs(2 * pair.even), most))
        odd_square = blend(self.odd_square, self.clipped(pair.odd) ** 2)
        return Levels(self.variance, self.recent, curvature, bend, odd_square)

    def widened(self, factor: Array) -> "Levels":
        growth = factor**2
        odd_square = self.odd_square + (growth - 1) * self.signal
        return Levels(self.variance, self.recent, growth * self.curvature, growth * self.bend, odd_square)

    def trust(self, n: int) -> Array:
        """The weight of one second difference against the mean, when a whole shape must be learnt."""
        return 1 / (1 + 3 * n**1.5 * (self.sigma / nonzero(self.curvature)) ** 2)
