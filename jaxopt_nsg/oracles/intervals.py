"""Five-point differences that find their own interval in each variable, however wrong the first guess is.

As in the method of Gill, Murray, Saunders and Wright, the table of differences judges its own interval. It
is too narrow if the second difference drowns in rounding, and too wide if the higher ones rival the lower.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.numerics import nonzero, reciprocal
from jaxopt_nsg.base.pytree import pytree, select
from jaxopt_nsg.core.ledger import Ledger, Point
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.oracles.finite_difference import Table, probe_axes
from jaxopt_nsg.oracles.probing import finest_width

ORDER = 4
POWER = 1 / 5
"""The interval is a length times the rounding error to this power."""
NOISY_WIDTH = 0.05
"""How far probes reach under noise, in lengths."""
NOISE, RESOLVED, AMPLE, LINEAR = -1 / 3, -0.42, -0.55, -0.8
"""Differences in multiples of the rounding of f, as powers of the precision.

A second difference must be resolved, and an interval that grows aims at an ample one. A function that has
changed this linearly needs none.
"""
ROUGH = 1 / 10
"""The higher differences may be the precision to this power, as a share of the lower ones."""
LARGEST = 1 / 4
"""A difference may be the size of the function over the precision to this power."""
ONE_SIDED_LOSS = 6.0
"""One-sided differences have about this many times the rounding and the truncation error of central ones."""
FASTEST = 1e3
"""The most that an interval grows in one round."""
FARTHEST = 1e17
"""A variable that has shown nothing over this many times its first interval has no effect."""
MOST_ROUNDS = 20


class Slopes(NamedTuple):
    """One row for each function, and one column for each variable."""

    slopes: Array
    errors: Array
    curvature: Array
    """√|Hᵢᵢ| with its sign, and 0 where it cannot be seen."""
    hidden: Array
    """The root of the most that rounding and roughness may have hidden."""


@pytree
class Intervals:
    lengths: Array
    low: Array
    """The greatest lengths that were too small, or 0."""
    high: Array
    """The least that were too large, or infinity."""
    first: Array
    sizes: Array
    """The largest magnitude that each function has had."""
    rounds: Array
    """Since the intervals were last right."""

    @classmethod
    def open(cls, lengths: Array, sizes: Array) -> "Intervals":
        low, high = jnp.zeros_like(lengths), jnp.full_like(lengths, jnp.inf)
        return cls(lengths, low, high, lengths, sizes, jnp.int32(0))

    @property
    def are_settled(self) -> Array:
        return self.rounds == 0

    def having_seen(self, values: Array) -> "Intervals":
        seen = jnp.where(jnp.isfinite(values), jnp.abs(values), 0)
        return replace(self, sizes=jnp.maximum(self.sizes, seen))

    def width(self, objective: Objective, x: Array, ledger: Ledger) -> Array:
        """Under random noise it is wide, and stays so."""
        wide = objective.lengths(x) * (NOISY_WIDTH / objective.model.resolution**POWER)
        return finest_width(objective, x, POWER, jnp.where(ledger.noisy, wide, self.lengths))

    def seeing_steps(self, changes: Array, eps: float) -> "Intervals":
        """A function that falls in steps just beyond where it is flat shows the rounding of its terms."""
        least = jnp.min(jnp.where(changes == 0, jnp.inf, jnp.abs(changes)), axis=-1)
        is_stepped = jnp.any(changes == 0, axis=-1) & jnp.any(changes < 0, axis=-1)
        is_closed = (self.high <= 100 * self.low)[None, :]
        terms = jnp.max(jnp.where(is_stepped & is_closed, least / eps, 0), axis=1)
        afresh = Intervals.open(self.lengths, jnp.maximum(self.sizes, terms))
        reopened = replace(afresh, first=self.first, rounds=jnp.int32(1))
        return select(jnp.any(terms > 10 * self.sizes), reopened, self)

    def moved(
        self,
        tried: Array,
        is_wide: Array,
        is_narrow: Array,
        is_undefined: Array,
        growth: Array,
        shrink: Array,
    ) -> "Intervals":
        """Move each length until it is right, by bisecting the logarithm once it is bracketed."""
        is_open = self.high > 8 * self.low
        # A bracket that has closed ends on its smooth side.
        retreats = is_wide & ~is_open & ~is_undefined & (tried > 1.01 * self.low)
        is_wide &= is_open | is_undefined
        is_narrow &= is_open & ~is_wide
        low = jnp.where(is_narrow, tried, jnp.where(is_open | ~is_wide, self.low, 0))
        high = jnp.where(is_wide, tried, self.high)
        # Each round that fails to find the other side takes a longer stride.
        stride = jnp.where(is_wide, shrink ** (1 + self.rounds.astype(shrink.dtype) / 2), growth)
        moved = jnp.where((low > 0) & jnp.isfinite(high), jnp.sqrt(low) * jnp.sqrt(high), tried * stride)
        gives_up = is_narrow & jnp.isinf(high) & (tried / FARTHEST > self.first)
        moved = jnp.where(retreats, self.low, moved)
        moves = (is_wide | is_narrow | retreats) & (self.rounds < MOST_ROUNDS)
        return replace(
            self,
            lengths=jnp.where(moves, jnp.where(gives_up, self.first, moved), self.lengths),
            low=jnp.where(gives_up, self.first, low),
            high=jnp.where(gives_up, self.first, high),
            rounds=jnp.where(jnp.any(moves), self.rounds + 1, 0),
        )


def differences(table: Table, eps: float) -> tuple[Array, Array, Array, Array]:
    """The first and second differences at the middle probe, the size of the higher ones, and the rounding."""
    p, q, r, s = jnp.moveaxis(table.changes, -1, 0)
    zero = jnp.zeros_like(p)
    central, one_sided = (s, q, zero, p, r), (zero, p, q, r, s)
    pairs = zip(central, one_sided, strict=True)
    a, b, c, d, e = (jnp.where(table.is_central[None, :], *pair) for pair in pairs)
    rough = jnp.abs(e - 2 * d + 2 * b - a) / 2 + jnp.abs(a - 4 * b + 6 * c - 4 * d + e)
    rounding = eps * (jnp.abs(table.values)[:, None] + jnp.maximum(jnp.abs(a), jnp.abs(e)))
    return (d - b) / 2, b - 2 * c + d, jnp.where(jnp.isfinite(rough), rough, jnp.nan), rounding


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

    `noise` is the rounding of f, where that has been measured.
    """
    objective, point = objective.smooth_part(point)
    width = intervals.width(objective, point.x, ledger)
    central = 0.49 * jnp.minimum(*objective.room(point.x))
    is_squeezed = (central < width) & (ONE_SIDED_LOSS * central > width)
    width = jnp.where(is_squeezed, central, width)
    table, spent = probe_axes(objective, point, ledger, ORDER, width, rows=rows)
    eps = objective.model.resolution
    first, second, rough, rounding = differences(table, eps)
    is_objective = (jnp.arange(len(first)) == 0)[:, None]
    rounding += jnp.where(is_objective, noise, 0)
    terms = jnp.nan_to_num(jnp.abs(table.slopes * point.x[None, :]), posinf=0)
    if rows:
        # A constraint that is met has a value near 0, and the rounding of its terms.
        rounding += jnp.where(is_objective, 0, eps * jnp.sum(terms, axis=1, keepdims=True))
    signal, is_flat = jnp.maximum(jnp.abs(first), jnp.abs(second)), jnp.all(table.changes == 0, axis=-1)
    tolerable = jnp.minimum(eps**ROUGH * signal, jnp.abs(second) / 2 + eps**0.5 * signal)
    is_smooth = rough <= tolerable + 16 * rounding
    is_faint = (jnp.abs(second) <= eps**RESOLVED * rounding) & (signal <= eps**LINEAR * rounding)
    # At a least value of 0, only its terms and its rounding show how large f is.
    size = jnp.where(is_objective[:, 0], jnp.sum(terms * is_smooth, axis=1) + noise / eps, 0)
    known = intervals.having_seen(jnp.abs(table.values) + size).seeing_steps(table.changes, eps)
    sizes = known.sizes
    # A small value may be the difference of large terms, whose rounding then looks like roughness.
    is_noise = ~is_smooth & (rough > jnp.abs(second) / 2) & (rough <= eps ** (1 + NOISE) * sizes[:, None])
    is_faint |= is_noise
    # Changes that dwarf the function bring their own rounding, which would hide all of the above.
    has_size = is_objective & (sizes[:, None] > 0)
    excess = jnp.where(has_size, signal * eps**LARGEST / nonzero(sizes)[:, None], 0)
    # Most constraints leave most variables out.
    is_faint &= ~is_flat | is_objective

    to_curvature = jnp.sqrt(eps**AMPLE * rounding / jnp.abs(second))
    wanted = jnp.minimum(to_curvature, 4 * eps**LINEAR * rounding / signal)
    growth = jnp.max(jnp.where(is_faint, jnp.where(signal > 0, wanted, FASTEST), 0), axis=0)
    growth = jnp.clip(growth, 4, FASTEST)
    to_smooth = jnp.nan_to_num(eps**ROUGH * signal / (3 * rough))
    shrink = jnp.where(is_smooth, 1 / jnp.maximum(excess, 1), to_smooth)
    following = known.moved(
        width / eps**POWER,
        is_wide=~jnp.all((is_smooth | is_noise) & (excess <= 1), axis=0)
        & (width > finest_width(objective, point.x, POWER, 0)),
        is_narrow=jnp.any(is_faint, axis=0) & ~table.fills_box & ~is_squeezed,
        is_undefined=~jnp.all(jnp.isfinite(rough), axis=0),
        growth=growth,
        shrink=jnp.clip(jnp.min(shrink, axis=0), eps**ROUGH / 3, 0.3),
    )

    # What ruled out other intervals here does not hold at the next point.
    following = select(following.are_settled, Intervals.open(following.lengths, following.sizes), following)

    over_h = reciprocal(jnp.abs(table.h))[None, :]
    blur = jnp.where(is_smooth, 0, 2 * rough) + 8 * rounding
    is_seen = jnp.abs(second) > blur
    higher = jnp.where(is_noise, 0, jnp.maximum(rough - 8 * rounding, 0))
    # At an inflection it is the third difference that limits how far the slope lasts.
    third = jnp.where(is_smooth, jnp.sqrt(jnp.abs(first)) * jnp.sqrt(higher), 0)
    least_second = jnp.where(is_seen, jnp.abs(second), second - blur / 2)
    bend = jnp.where(is_seen, jnp.sign(second), 1) * jnp.sqrt(jnp.maximum(least_second, third))
    # The fifth difference is taken to continue the fall from the second to the higher ones.
    fifth = higher * jnp.minimum(higher / nonzero(jnp.abs(second)), 1) ** 2
    truncation = fifth * jnp.where(table.is_central, 1, ONE_SIDED_LOSS)[None, :] / 30 * over_h
    errors = jnp.where(is_flat, 0, table.error(rounding / 4) + truncation)
    hidden = jnp.where(is_flat, 0, jnp.sqrt(blur)) * over_h
    return (
        Slopes(table.slopes, errors, bend * over_h, hidden),
        select(ledger.noisy, intervals, following),
        spent,
    )
