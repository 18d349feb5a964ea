"""An exact search: slopes bracket a local minimiser, and golden sections close in on it."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base import checks
from jaxopt_nsg.base.pytree import pytree, select, static
from jaxopt_nsg.base.recipe import maker, part
from jaxopt_nsg.line_searches.base import Line, LineSearch
from jaxopt_nsg.line_searches.classical import Bracket

SECTION = (3 - 5**0.5) / 2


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
