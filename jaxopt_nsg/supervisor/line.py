"""Measuring the slope and the curvature along one direction, with a probe of the right size.

A probe is too short if rounding hides its curvature, and too long if f is not quadratic over it. Probes of a
finite size, unlike second derivatives, also see that a sharp bend ends, and find the edge of a plateau.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.numerics import nonzero
from jaxopt_nsg.base.pytree import pytree, select

WINDOW = 4.0
"""A probe whose curvature is within this factor of the least that can be resolved is never shortened."""
STRIDE = 32.0
"""The most by which a probe grows at once, and how much an undefined one shrinks."""
FARTHEST = 1e20
"""A direction is flat if it shows nothing over this many times its first probe."""
MOST_TRIES = 64
CLOSED = 1e-6
"""Bisection ends at this relative width, so it finds a well beside a plateau a million times wider."""


class Sample(NamedTuple):
    """What the probes for one move u show. All but `u` and `y` are changes of f."""

    u: Array
    slope: Array
    """gᵀu."""
    curvature: Array
    """uᵀH u."""
    y: Any
    """H u, if there are gradients."""
    error: Array
    """Of the slope."""
    roughness: Array
    """What a quadratic does not explain, beyond rounding."""
    change: Array
    """At the lowest probe."""
    lowest: Array
    """The move to that probe."""
    aim: Array
    """The least curvature that is clear of rounding."""
    is_defined: Array
    is_resolved: Array
    is_smooth: Array
    has_slope: Array
    """Whether the values themselves show the slope."""
    is_full: Array
    """Whether a longer probe is impossible or useless."""
    oscillates: Any = False
    """Whether the values bend on both sides, and fall again further out, as those of no step or well do."""
    is_masked: Any = False
    """Whether only the rounding that so long a move adds keeps what they show from being resolved."""


class Outcome(NamedTuple):
    is_over: Array
    is_curved: Array
    descends: Array
    """A probe was clearly lower, and the curvature gives no step."""
    is_blocked: Array
    """Between a probe that shows nothing and one that is undefined or rough, there is no other."""


@pytree
class Line:
    direction: Array
    size: Array
    """The multiple of it to probe next."""
    short: Array
    """The largest multiple that was too short, or 0."""
    long: Array
    """The least that was too long, or infinity."""
    roughness: Array
    """At `long`."""
    tries: Array
    is_reversed: Array
    was_blocked: Array

    @classmethod
    def along(cls, direction: Array) -> "Line":
        one, no = jnp.ones((), direction.dtype), jnp.asarray(False)
        return cls(direction, one, 0 * one, one * jnp.inf, one * jnp.inf, jnp.int32(0), no, no)

    def noise_in(self, sample: Sample, size: Array) -> Array:
        """Roughness that stays when the probe shrinks is noise, such as an ODE solver's. Or else 0."""
        stays = (16 * size <= self.long) & (sample.roughness > self.roughness / 4)
        return jnp.where(stays & sample.oscillates, sample.roughness / 2, 0)

    def after(self, sample: Sample, size: Array, allowed: Array, may_reverse: Any) -> tuple["Line", Outcome]:
        """Judge the probe of this `size`. `allowed` is the gain that counts as none."""
        curvature, slope, aim, rough = sample.curvature, jnp.abs(sample.slope), sample.aim, ~sample.is_smooth
        is_lower = sample.change < -4 * allowed
        seen = jnp.maximum(curvature, sample.roughness)
        overshoots = seen > 8 * slope
        may_shrink = seen > jnp.where(sample.is_resolved, WINDOW, 1) * aim
        is_long = rough & may_shrink & (~is_lower | (overshoots & ~sample.is_resolved))
        eps = jnp.finfo(aim.dtype).eps
        ideal = aim * eps ** (-1 / 3)
        if sample.y is None:
            # The rounding of values far above f would hide the slope.
            is_huge = eps * curvature > allowed / (1000 * eps)
        else:
            # Far beyond the minimum, third derivatives spoil the rest of H u, though f stays quadratic.
            is_huge = curvature > ideal * (ideal / aim)
        is_huge &= (curvature > STRIDE * slope) & (slope > 0)
        is_long |= ~sample.is_defined | is_huge
        # A small gain counts only if the probe has passed the minimum, since the curvature may fade beyond.
        stops_early = (curvature < slope) & (slope * (slope / curvature) < 32 * allowed)
        retreats = sample.is_masked & (self.short == 0) & ~is_long
        is_short = (
            ~is_long & ~retreats & (~sample.is_resolved | stops_early | (rough & (curvature < slope / 4)))
        )
        short, long = jnp.where(is_short, size, self.short), jnp.where(is_long, size, self.long)

        at_minimum = jnp.where(is_long & overshoots, slope * (slope / seen), 0)
        wanted = jnp.sqrt(3 * jnp.maximum(aim, at_minimum) / jnp.abs(seen))
        wanted = jnp.where(is_huge & ~rough, jnp.maximum(wanted, jnp.sqrt(ideal / curvature)), wanted)
        factor = jnp.where(is_long, jnp.clip(wanted, CLOSED, 0.5), jnp.clip(wanted, 4, STRIDE))
        factor = jnp.where(is_short & (curvature <= 0), STRIDE, factor)
        factor = jnp.where(sample.is_defined & ~retreats, factor, 1 / STRIDE)
        is_bracketed = (short > 0) & jnp.isfinite(long)
        following = jnp.where(is_bracketed, jnp.sqrt(short) * jnp.sqrt(long), size * factor)

        is_closed = (long <= short * (1 + CLOSED)) | (self.tries >= MOST_TRIES)
        ends = is_closed | (is_short & (sample.is_full | (size > FARTHEST)))
        # Where the bounds allow no longer probe, values that show a part of the aim have to do.
        is_faint = sample.y is None and sample.is_full & (curvature > aim / WINDOW) & (slope < curvature)
        is_curved = (
            sample.is_defined & (sample.is_resolved | is_faint) & (ends | ~(is_long | is_short | retreats))
        )
        is_linear = slope * jnp.finfo(slope.dtype).eps > aim
        descends = ~is_curved & ~is_long & is_lower & (ends | (curvature < -aim) | is_linear)
        reverses = ends & ~is_curved & ~descends & ~self.is_reversed & may_reverse
        is_blocked = jnp.where(self.is_reversed, self.was_blocked, is_closed)
        reverse = replace(Line.along(-self.direction), is_reversed=reverses, was_blocked=is_closed)
        onward = replace(self, size=nonzero(following), short=short, long=long, tries=self.tries + 1)
        roughness = jnp.where(is_long & sample.is_defined, sample.roughness, self.roughness)
        onward = replace(onward, roughness=roughness)
        is_over = is_curved | descends | (ends & ~reverses)
        return select(reverses, reverse, onward), Outcome(is_over, is_curved, descends, is_blocked)
