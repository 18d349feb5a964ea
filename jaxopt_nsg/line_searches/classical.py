"""The classical searches, which each narrow a bracket around an acceptable step."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base import checks
from jaxopt_nsg.base.pytree import pytree, select, static
from jaxopt_nsg.base.recipe import maker, part
from jaxopt_nsg.line_searches.base import Line, LineSearch, parabola_minimum

SECTION = (3 - 5**0.5) / 2


@pytree
class Bracket:
    step: Array
    low: Array
    """The longest step that was too short, or 0."""
    high: Array
    """The shortest step that was too long, or infinity."""

    @classmethod
    def open(cls, step: Array) -> "Bracket":
        return cls(step, jnp.zeros_like(step), jnp.full_like(step, jnp.inf))

    def narrow(self, too_long: Array, line: Line, shrink: Any = 0.5) -> "Bracket":
        """Make `step` one of the ends. The next step is twice as long, or lies between them if both exist."""
        low, high = jnp.where(too_long, self.low, self.step), jnp.where(too_long, self.step, self.high)
        doubled = jnp.minimum(2 * low, line.longest)
        following = jnp.where(jnp.isinf(high), doubled, low + shrink * (high - low))
        return Bracket(following, low, high)


@part
class Bracketing(LineSearch[Bracket]):
    """Four searches differ only in which steps are too long or too short. Infinity switches a test off."""

    decrease: Any
    """Too long: the value falls by less than this share of what the slope predicts."""
    most_decrease: Any = math.inf
    """Too short: it falls by more than this share."""
    most_descent: Any = math.inf
    """Too short: the function still falls more steeply than this share of the first slope."""
    shrink: Any = 0.5
    max_trials: int = static(default=60)

    def start(self, state: Bracket, line: Line) -> Bracket:
        return Bracket.open(line.first)

    def needs_slope(self, state: Bracket, line: Line, value: Array) -> Array:
        falls_too_far = value < line.value + self.most_decrease * state.step * line.slope - line.slack
        is_longest = state.step >= line.longest
        return line.decreases(state.step, value, self.decrease) & (~falls_too_far | is_longest)

    def update(self, state: Bracket, line: Line, value: Array, slope: Array) -> tuple[Array, Bracket]:
        too_long = ~line.decreases(state.step, value, self.decrease)
        is_steep = (slope < self.most_descent * line.slope) & (state.step < line.longest)
        too_short = ~self.needs_slope(state, line, value) | is_steep
        return ~too_long & ~too_short, state.narrow(too_long, line, self.shrink)


@maker("line_searches")
def backtracking(*, shrink: float = 0.5, max_trials: int = 60) -> LineSearch:
    """Shortens the step until the value is no higher than before. That does not ensure convergence.

    Args:
        shrink: what a rejected step is multiplied by.
        max_trials: the search fails after this many.

    Returns:
        A line search, for a solver's `line_search=`.

    Example:
        >>> search = jn.line_searches.backtracking(shrink=0.3)
        >>> result = jn.minimize(jnp.cosh, 2.0, jn.steepest_descent(line_search=search))
        >>> print(result.success, result.fun.round(3))
        True 1.0
    """
    shrink = checks.fraction("shrink", shrink)
    return Bracketing(0.0, shrink=shrink, max_trials=checks.size("max_trials", max_trials))


@maker("line_searches")
def armijo(*, decrease: float = 1e-4, shrink: float = 0.5, max_trials: int = 60) -> LineSearch:
    """Shortens the step t until `f(x + t d) <= f(x) + decrease * t * g·d`.

    Args:
        decrease: the share of the predicted decrease to insist on.
        shrink: what a rejected step is multiplied by.
        max_trials: the search fails after this many.

    Returns:
        A line search, for a solver's `line_search=`.

    Example:
        >>> search = jn.line_searches.armijo(decrease=0.1)
        >>> result = jn.minimize(jnp.cosh, 2.0, jn.steepest_descent(line_search=search))
        >>> print(result.success, result.fun.round(3))
        True 1.0
    """
    decrease, shrink = checks.fraction("decrease", decrease), checks.fraction("shrink", shrink)
    return Bracketing(decrease, shrink=shrink, max_trials=checks.size("max_trials", max_trials))


@maker("line_searches")
def goldstein(*, decrease: float = 0.25, max_trials: int = 60) -> LineSearch:
    """Accepts t when the value falls by between `decrease` and `1 - decrease` times `t * |g·d|`.

    It can lengthen a step, and yet needs no gradient at the steps that it rejects.

    Args:
        decrease: below 1/2. Larger is closer to an exact search.
        max_trials: the search fails after this many.

    Returns:
        A line search, for a solver's `line_search=`.

    Example:
        >>> search = jn.line_searches.goldstein(decrease=0.3)
        >>> result = jn.minimize(jnp.cosh, 2.0, jn.steepest_descent(line_search=search))
        >>> print(result.success, result.fun.round(3))
        True 1.0
    """
    decrease = checks.real("decrease", decrease, 0, 0.5, strict=True)
    return Bracketing(decrease, most_decrease=1 - decrease, max_trials=checks.size("max_trials", max_trials))


@maker("line_searches")
def weak_wolfe(*, decrease: float = 1e-4, curvature: float = 0.9, max_trials: int = 60) -> LineSearch:
    """Accepts t when Armijo's condition holds and `slope at t >= curvature * slope at 0`.

    Unlike the strong conditions, these can be met at a kink.

    Args:
        decrease: the share of the predicted decrease to insist on.
        curvature: smaller asks for longer steps. It must exceed `decrease`.
        max_trials: the search fails after this many.

    Returns:
        A line search, for a solver's `line_search=`.

    Example:
        >>> search = jn.line_searches.weak_wolfe(curvature=0.5)
        >>> result = jn.minimize(jnp.cosh, 2.0, jn.steepest_descent(line_search=search))
        >>> print(result.success, result.fun.round(3))
        True 1.0
    """
    decrease, curvature = _read_wolfe(decrease, curvature)
    return Bracketing(decrease, most_descent=curvature, max_trials=checks.size("max_trials", max_trials))


def _read_wolfe(decrease: float, curvature: float) -> tuple[Any, Any]:
    decrease, curvature = checks.fraction("decrease", decrease), checks.fraction("curvature", curvature)
    if not checks.is_traced((decrease, curvature)) and curvature <= decrease:
        raise ValueError(f"curvature must exceed decrease, got {curvature:g} and {decrease:g}.")
    return decrease, curvature


@pytree
class WolfeState:
    """An acceptable step lies between `near`, the lowest so far, and `far`, which may be on either side."""

    step: Array
    near: Array
    near_value: Array
    near_slope: Array
    far: Array
    far_value: Array


@part
class StrongWolfe(LineSearch[WolfeState]):
    decrease: Any
    curvature: Any
    max_trials: int = static()

    def start(self, state: WolfeState, line: Line) -> WolfeState:
        inf = jnp.full_like(line.first, jnp.inf)
        return WolfeState(line.first, jnp.zeros_like(inf), line.value, line.slope, inf, inf)

    def needs_slope(self, state: WolfeState, line: Line, value: Array) -> Array:
        return line.decreases(state.step, value, self.decrease) & (value <= state.near_value + line.slack)

    def update(self, state: WolfeState, line: Line, value: Array, slope: Array) -> tuple[Array, WolfeState]:
        step, is_lower = state.step, self.needs_slope(state, line, value)
        is_level = jnp.abs(slope) <= -self.curvature * line.slope
        accepted = is_lower & (is_level | ((step >= line.longest) & (slope < 0)))

        overshot = is_lower & ((slope > 0) == (state.far > state.near))
        trial, near_end, far_end = (step, value), (state.near, state.near_value), (state.far, state.far_value)
        far, far_value = select(is_lower, select(overshot, near_end, far_end), trial)
        near, near_value = select(is_lower, trial, near_end)
        near_slope = jnp.where(is_lower, slope, state.near_slope)

        # Where the slope would reach zero, if it kept changing as it has since t = 0.
        growth = jnp.where(slope > line.slope, line.slope / (line.slope - slope), jnp.inf)
        longer = jnp.minimum(step * jnp.clip(growth, 2, 10), line.longest)
        share = jnp.clip(parabola_minimum(near_value, near_slope, far - near, far_value), 0.1, 0.9)
        following = jnp.where(jnp.isinf(far), longer, near + share * (far - near))
        return accepted, WolfeState(following, near, near_value, near_slope, far, far_value)


@maker("line_searches")
def strong_wolfe(*, decrease: float = 1e-4, curvature: float = 0.9, max_trials: int = 20) -> LineSearch:
    """Accepts t when Armijo's condition holds and `|slope at t| <= curvature * |slope at 0|`.

    Args:
        decrease: the share of the predicted decrease to insist on.
        curvature: smaller is closer to an exact search. It must exceed `decrease`.
        max_trials: the search fails after this many.

    Returns:
        A line search, for a solver's `line_search=`.

    Example:
        >>> search = jn.line_searches.strong_wolfe(curvature=0.1)
        >>> result = jn.minimize(jnp.cosh, 2.0, jn.conjugate_gradient(line_search=search))
        >>> print(result.success, result.fun.round(3))
        True 1.0
    """
    return StrongWolfe(*_read_wolfe(decrease, curvature), checks.size("max_trials", max_trials))


@pytree
class GoldenState(Bracket):
    best: Array
    """The lowest step of the bracket. It starts as the low end."""
    best_value: Array

    @property
    def has_both_ends(self) -> Array:
        return (self.low > 0) & jnp.isfinite(self.high)


@part
class GoldenSection(LineSearch):
    """Slopes bracket a local minimiser, and golden sections close in on it."""

    tolerance: Any
    decrease: Any
    max_trials: int = static()

    def start(self, state: GoldenState, line: Line) -> GoldenState:
        bracket = Bracket.open(line.first)
        return GoldenState(**vars(bracket), best=bracket.low, best_value=line.value)

    def needs_slope(self, state: GoldenState, line: Line, value: Array) -> Array:
        is_last = self._is_narrow(state.low, state.high) & jnp.isfinite(value)
        return jnp.where(state.has_both_ends, is_last, self._is_lower(state, line, value))

    def update(self, state: GoldenState, line: Line, value: Array, slope: Array) -> tuple[Array, GoldenState]:
        has_slope = self.needs_slope(state, line, value)
        descends = has_slope & (slope < 0)
        accepted = jnp.where(state.has_both_ends, has_slope, descends & (state.step >= line.longest))

        is_best = jnp.where(state.has_both_ends, value < state.best_value, descends)
        best, beaten = jnp.where(is_best, state.step, state.best), jnp.where(is_best, state.best, state.step)
        low, high = jnp.where(beaten < best, beaten, state.low), jnp.where(beaten > best, beaten, state.high)
        bracket = select(state.has_both_ends, Bracket(state.step, low, high), state.narrow(~descends, line))

        low, high = bracket.low, bracket.high
        cut = best + SECTION * jnp.where(high - best > best - low, high - best, low - best)
        # The last trial goes back to the best step, since only there is the gradient worth its cost.
        inside = jnp.where(self._is_narrow(low, high), best, cut)
        step = jnp.where((low > 0) & jnp.isfinite(high), inside, bracket.step)
        return accepted, GoldenState(step, low, high, best, jnp.where(is_best, value, state.best_value))

    def _is_lower(self, state: GoldenState, line: Line, value: Array) -> Array:
        return line.decreases(state.step, value, self.decrease) & (value <= state.best_value + line.slack)

    def _is_narrow(self, low: Array, high: Array) -> Array:
        return high - low <= jnp.maximum(self.tolerance, 8 * jnp.finfo(high.dtype).eps) * high


@maker("line_searches")
def golden_section(*, tolerance: float = 1e-8, decrease: float = 1e-4, max_trials: int = 100) -> LineSearch:
    """Finds a local minimiser along the line, at about 40 values a search.

    It halves or doubles the step until the function falls at one end of an interval and has turned by the
    other. Golden sections then narrow that interval, by values alone.

    Args:
        tolerance: the interval's final width, as a share of the step. Rounding of the values may hide a
            smooth minimiser at a share of about the square root of the machine's precision.
        decrease: the interval's low end meets Armijo's condition with this share.
        max_trials: the search fails after this many.

    Returns:
        A line search, for a solver's `line_search=`.

    Example:
        >>> search = jn.line_searches.golden_section(tolerance=1e-6)
        >>> result = jn.minimize(jnp.cosh, 2.0, jn.steepest_descent(line_search=search))
        >>> print(result.success, result.fun.round(3))
        True 1.0
    """
    tolerance, decrease = checks.fraction("tolerance", tolerance), checks.fraction("decrease", decrease)
    return GoldenSection(tolerance, decrease, checks.size("max_trials", max_trials))
