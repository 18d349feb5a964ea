"""Measuring the rounding of f, where it is the small difference of large terms.

From the next floating-point number outwards, the first few pairs of opposite probes whose values differ show
it. The smaller change of a pair counts, so that a step at the very point does not pass for noise.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.pytree import pytree, select
from jaxopt_nsg.core.scaling import generic_direction

PAIRS, MOST_PROBES, GROWTH = 4, 48, 8.0
"""The pairs that count, all probes, and the factor of the distance. 8²⁰ spans float64."""


@pytree
class Walk:
    ulps: Array
    count: Array
    """The first probe makes no move, which shows random noise."""
    distance: Array
    pairs: Array
    has_grown: Array
    """Whether values nearby were equal. They then come in steps, and the least change is one step."""
    base: tuple[Array, Array]
    """The change at the probe without a move, and its foreseen part. A prox may move x even so."""
    first: Array
    """What the first probe of this pair has shown."""
    noise: Array
    finest: Array
    """The least change of any probe, other than 0."""

    @classmethod
    def open(cls, magnitudes: Array, is_held: Array) -> "Walk":
        ulps = jnp.where(is_held, 0, jnp.finfo(magnitudes.dtype).eps * magnitudes)
        zero, count = jnp.zeros((), ulps.dtype), jnp.int32(0)
        return cls(ulps, count, zero + 2, count, jnp.asarray(False), (zero, zero), zero, zero, zero + jnp.inf)

    @property
    def move(self) -> Array:
        distance = jnp.where(self.count % 2 == 1, self.distance, -self.distance * (self.count > 0))
        # Steps are sought by bisection, which needs one line.
        index = jnp.where(self.has_grown, 1, (self.count + 1) // 2)
        return distance * self.ulps * generic_direction(self.ulps, index)

    @property
    def is_over(self) -> Array:
        return (self.pairs >= PAIRS) | (self.count > MOST_PROBES) | jnp.all(self.ulps == 0)

    def beyond(self, rounding: Array) -> Array:
        """The noise. Values that come in steps have at most one step, or none if that is f's `rounding`."""
        step = jnp.where(self.finest <= 2 * rounding, 0, jnp.minimum(self.noise, self.finest))
        return jnp.where(self.has_grown, step, self.noise)

    def after(self, change: Array, foreseen: Array) -> "Walk":
        """`foreseen` is the part of the change that the slopes explain."""
        base, before = select(self.count == 0, (change, foreseen), self.base)
        error = jnp.minimum(jnp.abs(change - base), jnp.abs(change - base - foreseen + before))
        error = jnp.where(jnp.isfinite(error), error, 0)
        ends_pair, least = (self.count % 2 == 0) & (self.count > 0), jnp.minimum(self.first, error)
        counts = ends_pair & ((least > 0) | (self.pairs > 0))
        is_finer = (self.pairs == 0) | ((least > 0) & (least < self.noise))
        replaces = counts & jnp.where(self.has_grown, is_finer, least > self.noise)
        # Towards the distance at which values begin to differ, a step keeps its size and a slope does not.
        power = jnp.where(least > 0, -1, 1) * 0.5 ** (self.pairs + 1).astype(least.dtype)
        factor = GROWTH ** jnp.where(counts, power * self.has_grown, 1)
        return replace(
            self,
            count=self.count + 1,
            distance=jnp.where(ends_pair, factor * self.distance, self.distance),
            pairs=self.pairs + counts,
            has_grown=self.has_grown | (ends_pair & ~counts),
            base=(base, before),
            first=error,
            noise=jnp.where(replaces, least, self.noise),
            finest=jnp.fmin(self.finest, jnp.where(change == base, jnp.inf, jnp.abs(change - base))),
        )
