"""The classical searches. They differ only in which steps they call too long and too short."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base import checks
from jaxopt_nsg.base.pytree import pytree, static
from jaxopt_nsg.base.recipe import maker, part
from jaxopt_nsg.line_searches.base import Line, LineSearch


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
    """Infinity switches a condition off, so all these searches share one compilation."""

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
    decrease, curvature = checks.fraction("decrease", decrease), checks.fraction("curvature", curvature)
    if not checks.is_traced((decrease, curvature)) and curvature <= decrease:
        raise ValueError(f"curvature must exceed decrease, got {curvature:g} and {decrease:g}.")
    return Bracketing(decrease, most_descent=curvature, max_trials=checks.size("max_trials", max_trials))
