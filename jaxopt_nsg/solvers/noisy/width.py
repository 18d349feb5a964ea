"""How wide to probe: as wide as the function stays a parabola, since width is what beats noise.

The constants were tuned on one half of the `noise` benchmark.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.numerics import dot, max_abs, nonzero
from jaxopt_nsg.base.pytree import pytree, select
from jaxopt_nsg.core.ledger import Ledger
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.solvers.noisy.differences import Levels, Line, probes

FIRST_WIDTH = 0.1
WIDEST = 0.14
"""As shares of a variable's scale and of its box. Probes at twice the width then span most of that."""
SEARCH_FACTOR, SEARCH_LINES = 2.5, 24
"""Calibration changes the width by this factor, and takes at most this many lines."""
BLIND_LINES = 13
"""If this many lines show only noise, no width will show more, so the first is kept."""
FITS = 2
"""It ends once this many lines in a row look like parabolas."""
GROSS, CLEAR = 0.8, 8.0
"""A line does not if its squared misfit is this share of the parabola, or if that is below this many σ."""
NOISE_SHARE, SIGNAL_SHARE = 4.0, 0.3
"""The square of the cubic term may be this many σ², of which 2.5 are its own noise, and this much signal."""
BIAS = 30.0
"""How much of the cubic term may be common to all directions. Theory balances it with the noise at 18."""
FAILURE = 1.4
"""The excess of a line with a failed probe. More would let random failures narrow the probes for good."""
FLATTENING = 1.3
"""The even part grows fourfold at twice the width on a parabola, and may fall this far short of that."""
VISIBLE = 3.0
"""A curvature below this many σ may be only noise, and so may the cubic term."""
AMPLE = 1e4
"""A curvature of this many σ is wide enough, even for a quadratic."""
TRIAL_LINES = 8
"""After the search for a width, this many lines refine it and average the curvature."""


def widest(objective: Objective, x: Array) -> Array:
    """For each variable. It is infinite without two bounds, and for a variable that they fix."""
    span = objective.bounds.upper - objective.bounds.lower
    return jnp.where(span > 0, WIDEST * span, jnp.inf).astype(x.dtype)


def first_width(objective: Objective, x: Array) -> Array:
    is_free = objective.bounds.lower < objective.bounds.upper
    return jnp.where(is_free, jnp.minimum(FIRST_WIDTH * objective.lengths(x), widest(objective, x)), 0)


@pytree
class Calibration:
    """A search for a width at which probes see more than noise, and little beyond a parabola.

    Its first line has no width, so that all its values show the noise.
    """

    lines: Array
    fits: Array
    has_narrowed: Array
    growth: Array
    has_varied: Array
    """Whether the values of the first line differed."""
    unit: Array
    """Values are divided by it, so that their squares stay within float32's range."""

    @classmethod
    def open(cls, x: Array) -> "Calibration":
        zero, no, one = jnp.int32(0), jnp.asarray(False), jnp.ones((), x.dtype)
        return cls(zero, zero, no, one, no, one)

    @property
    def is_done(self) -> Array:
        return (self.fits >= FITS) | (self.lines >= SEARCH_LINES)

    def least_variance(self, objective: Objective, ledger: Ledger) -> Any:
        """Discrete values may tie many times in a row."""
        return (ledger.quantum / self.unit / 4) ** 2 if objective.merit is None else 0

    def after(
        self, line: Line, levels: Levels, filled: Array, least: Any
    ) -> tuple["Calibration", Levels, Array]:
        """Also the factor for the width, which has `filled` this share of the widest."""
        levels = levels.after_repeat(line, 1 / 6, least)
        misfit, size = line.cubic**2 + (line.quartic / 2) ** 2, line.near.odd**2 + line.near.even**2
        is_wide = ~jnp.isfinite(misfit) | (misfit > GROSS * size + CLEAR**2 / 2 * levels.variance)
        is_blind = jnp.maximum(jnp.abs(line.far.odd), jnp.abs(line.far.even)) <= CLEAR * levels.sigma
        is_blind &= ~is_wide & ~self.has_narrowed & (filled < 0.5)
        returns = is_blind & (self.lines >= BLIND_LINES)
        wider = jnp.where(is_blind, SEARCH_FACTOR, jnp.ones_like(filled))
        factor = jnp.where(is_wide, 1 / SEARCH_FACTOR, wider)
        factor = jnp.where(returns, 1 / self.growth, factor)
        seen = select(self.fits > 0, levels.after_pair(line.near, 0.5), Levels.of(levels.variance, line.near))
        following = replace(
            self,
            lines=self.lines + 1,
            fits=jnp.where(is_wide | is_blind, 0, self.fits + 1),
            has_narrowed=self.has_narrowed | is_wide | returns,
            growth=self.growth * factor,
        )
        searched = following, select(jnp.isfinite(line.near.curvature), seen, levels), factor
        return select(self.lines == 0, self._after_repeats(line.values), searched)

    def _after_repeats(self, values: Array) -> tuple["Calibration", Levels, Array]:
        is_finite = jnp.isfinite(values)
        unit = nonzero(max_abs(jnp.where(is_finite, values, 0)))
        count = jnp.sum(is_finite, dtype=values.dtype)
        changes = jnp.where(is_finite, values - jnp.min(values), 0) / unit
        squares = dot(changes, changes) - jnp.sum(changes) ** 2 / nonzero(count)
        following = replace(self, lines=self.lines + 1, has_varied=jnp.any(changes > 0), unit=unit)
        return following, Levels.of_noise(squares / jnp.maximum(count - 1, 1)), jnp.ones_like(unit)


def allowance(levels: Levels) -> Array:
    return NOISE_SHARE * levels.variance + SIGNAL_SHARE * levels.signal


def excess(line: Line, levels: Levels) -> Array:
    """How many times too large the misfit of this line is, as a square."""
    ratio = jnp.where(jnp.isfinite(line.cubic), line.cubic**2 / nonzero(allowance(levels)), FAILURE)
    ratio = jnp.where(levels.curvature < VISIBLE * levels.sigma, jnp.minimum(ratio, 0.5), ratio)
    ample = AMPLE * levels.sigma + 4 * jnp.sqrt(levels.odd_square)
    return jnp.maximum(ratio, (levels.curvature / nonzero(ample)) ** 3)


def factor_for(excess: Array, rate: Any) -> Array:
    """The width settles where the excess, which grows as its sixth power, is 1 on average."""
    return jnp.exp(-rate / 6 * jnp.minimum(excess - 1, 3))


@pytree
class VectorMean:
    """A running mean of the vectors `size * u`, for unit vectors u."""

    mean: Array
    chance: Array
    """The square of its length if their signs were random."""

    @classmethod
    def empty(cls, x: Array) -> "VectorMean":
        return cls(jnp.zeros_like(x), jnp.zeros((), x.dtype))

    @property
    def square(self) -> Array:
        return dot(self.mean, self.mean)

    def add(self, size: Array, u: Array, weight: Array) -> "VectorMean":
        keep = 1 - weight
        return VectorMean(keep * self.mean + weight * size * u, keep**2 * self.chance + (weight * size) ** 2)

    def times(self, factor: Array) -> "VectorMean":
        return VectorMean(factor * self.mean, factor**2 * self.chance)


@pytree
class Bias:
    """What many lines have in common, which shows long before any one of them stands out from the noise."""

    cubic: VectorMean
    even: Array
    quartic: Array

    @classmethod
    def unknown(cls, x: Array) -> "Bias":
        return cls(VectorMean.empty(x), *jnp.zeros(2, x.dtype))

    def after(self, line: Line, u: Array, levels: Levels, weight: Array) -> "Bias":
        bounded = lambda value, most: jnp.where(jnp.isfinite(value), jnp.clip(value, -most, most), 0)
        blend = lambda old, new: old + weight / 2 * (bounded(new, 6 * levels.curvature) - old)
        cubic = self.cubic.add(bounded(line.cubic, 3 * jnp.sqrt(allowance(levels))), u, weight)
        return Bias(cubic, blend(self.even, line.near.even), blend(self.quartic, line.quartic))

    def widened(self, factor: Array, is_settled: Array) -> "Bias":
        # Widening does not scale these means up, since their magnified noise would look like a bias.
        less = jnp.minimum(factor, 1)
        cubic = self.cubic.times(jnp.where(is_settled, factor, less) ** 3)
        return Bias(cubic, less**2 * self.even, less**4 * self.quartic)

    def excess(self, levels: Levels, pairs: Array, weight: Array) -> Array:
        """Averaging `pairs` pairs shrinks their noise, but not the cubic term that they share.

        Probes that are wider than the valley show instead in an even part that has stopped growing.
        """
        shared = (self.cubic.square - self.cubic.chance) * pairs / nonzero(BIAS * levels.odd_square)
        shortfall = jnp.maximum(-jnp.sign(self.even) * self.quartic - levels.sigma * jnp.sqrt(weight), 0)
        even = jnp.maximum(jnp.abs(self.even), levels.curvature / 4)
        return jnp.maximum(shared, (shortfall / nonzero(FLATTENING * even)) ** 3)


@pytree
class Trial:
    """One probe width and one gain for a whole run, from lines through its start."""

    widths: Array
    calibration: Calibration
    levels: Levels
    lines: Array
    """Since the calibration."""

    @classmethod
    def open(cls, objective: Objective, x: Array, given: Any) -> "Trial":
        zero = jnp.zeros((), x.dtype)
        widths = first_width(objective, x) if given is None else jnp.full_like(x, given)
        return cls(widths, Calibration.open(x), Levels.of_noise(zero), jnp.int32(0))

    @property
    def is_done(self) -> Array:
        return self.lines >= TRIAL_LINES

    @property
    def newton_gain(self) -> Array:
        """What turns a one-pair estimate of the gradient into a Newton step along that pair."""
        widest = max_abs(self.widths)
        return widest / self.calibration.unit * (widest / nonzero(self.levels.curvature))

    def advanced(
        self, objective: Objective, x: Array, ledger: Ledger, may_widen: bool
    ) -> tuple["Trial", Ledger]:
        key, ledger = ledger.draw()
        # The moves differ in size, since equal ones could alias with a periodic function.
        shares = jax.random.uniform(key, x.shape, x.dtype, -0.2, 0.2)
        d = jnp.where(shares < 0, -1 - shares, 1 - shares) * self.widths * (self.calibration.lines > 0)
        lower, upper = objective.bounds
        centre = jnp.clip(x, lower + 2 * self.widths, upper - 2 * self.widths)
        points, ledger = objective.probe_retrying(probes(centre, d), ledger)
        line, filled = Line.of(points, self.calibration.unit), max_abs(self.widths / widest(objective, x))
        least = self.calibration.least_variance(objective, ledger)
        searching = self.calibration.after(line, self.levels, filled, least)
        levels = self.levels.after_repeat(line, 1 / 8, least)
        levels = levels.after_pair(line.near, 1 / (self.lines + 3).astype(x.dtype))
        too_wide = jnp.maximum(excess(line, levels), filled**6)
        factor = factor_for(too_wide, rate=1) if may_widen else jnp.ones_like(too_wide)
        refining = self.calibration, levels.widened(factor), factor
        calibration, levels, factor = select(self.calibration.is_done, refining, searching)
        widths = self.widths * factor if may_widen else self.widths
        return Trial(widths, calibration, levels, self.lines + self.calibration.is_done), ledger
