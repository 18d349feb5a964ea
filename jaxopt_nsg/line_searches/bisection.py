"""The SPRGB paper's search: values at the quarter points of an interval decide which part of it to keep."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base import checks
from jaxopt_nsg.base.pytree import pytree, static
from jaxopt_nsg.base.recipe import maker, part
from jaxopt_nsg.line_searches.base import Line, LineSearch

FAR_END, LEFT, MIDDLE, RIGHT, CHOSEN = range(5)


@pytree
class BisectionState:
    step: Array
    stage: Array
    """Which point `step` is."""
    low: Array
    high: Array
    left_value: Array
    middle_value: Array
    best: Array
    best_value: Array


@part
class Bisection(LineSearch[BisectionState]):
    tolerance: Any
    relative: Any
    max_trials: int = static()

    def start(self, state: BisectionState, line: Line) -> BisectionState:
        zero = jnp.zeros_like(line.first)
        far = jnp.where(jnp.isfinite(line.longest), line.longest, line.first)
        return BisectionState(far, jnp.int32(FAR_END), zero, far, zero, zero, zero, line.value + line.slack)

    def needs_slope(self, state: BisectionState, line: Line, value: Array) -> Array:
        return (state.stage == CHOSEN) & jnp.isfinite(value)

    def update(
        self, state: BisectionState, line: Line, value: Array, slope: Array
    ) -> tuple[Array, BisectionState]:
        stage, width = state.stage, state.high - state.low
        is_best = value <= state.best_value
        best, best_value = jnp.where(is_best, state.step, state.best), jnp.minimum(value, state.best_value)
        widens = (stage == FAR_END) & is_best & (state.step < line.longest)

        # The lowest of the three values stays inside. If all are infinite, the near part is kept.
        left, middle = state.left_value, state.middle_value
        keeps_low = (left <= middle) & (left <= value)
        keeps_high = ~keeps_low & (value < middle)
        low = jnp.where((stage == RIGHT) & ~keeps_low, state.low + width / 4, state.low)
        high = jnp.where((stage == RIGHT) & ~keeps_high, state.high - width / 4, state.high)
        high = jnp.where(widens, 2 * high, high)

        rounding = 8 * jnp.finfo(high.dtype).eps
        is_narrow = high - low < jnp.maximum(self.tolerance, jnp.maximum(self.relative, rounding) * high)
        ends = ((stage == RIGHT) | (stage == FAR_END)) & is_narrow & ~widens
        # A search that found nothing lower starts over, nearer to 0, where the function is known to fall.
        starts_over = ends & (best == 0)
        low, high = jnp.where(starts_over, 0, low), jnp.where(starts_over, high / 4, high)

        following = jnp.where((stage == RIGHT) | (stage == CHOSEN), LEFT, stage + 1)
        following = jnp.where(widens, FAR_END, jnp.where(ends & ~starts_over, CHOSEN, following))
        step = jnp.where(widens, high, low + (high - low) * following.astype(high.dtype) / 4)
        step = jnp.where(stage == CHOSEN, 0, jnp.where(following == CHOSEN, best, step))
        left, middle = jnp.where(stage == LEFT, value, left), jnp.where(stage == MIDDLE, value, middle)
        narrowed = BisectionState(
            step, following.astype(jnp.int32), low, high, left, middle, best, best_value
        )
        return self.needs_slope(state, line, value), narrowed


@maker("line_searches")
def bisection(*, tolerance: float = 1e-4, relative: float = 0.0, max_trials: int = 500) -> LineSearch:
    """Narrows the interval of feasible steps by its three quarter points, and takes the lowest step seen.

    It needs values only. Where no constraint limits the step, the interval doubles until the value rises.

    Args:
        tolerance: the search ends once the interval is narrower than this.
        relative: it also ends once the interval is narrower than this share of its far end.
        max_trials: the search fails after this many.

    Returns:
        A line search, for a solver's `line_search=`.

    Example:
        >>> search = jn.line_searches.bisection(tolerance=1e-6)
        >>> result = jn.minimize(jnp.cosh, 2.0, jn.steepest_descent(line_search=search))
        >>> print(result.success, result.fun.round(3))
        True 1.0
    """
    tolerance, relative = checks.real("tolerance", tolerance, 0), checks.real("relative", relative, 0, 1)
    return Bisection(tolerance, relative, checks.size("max_trials", max_trials))
