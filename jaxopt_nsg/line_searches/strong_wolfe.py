"""A strong Wolfe search that brackets and interpolates."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base import checks
from jaxopt_nsg.base.pytree import pytree, static
from jaxopt_nsg.base.recipe import maker, part
from jaxopt_nsg.line_searches.base import Line, LineSearch, parabola_minimum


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
        far = jnp.where(is_lower, jnp.where(overshot, state.near, state.far), step)
        far_value = jnp.where(is_lower, jnp.where(overshot, state.near_value, state.far_value), value)
        near = jnp.where(is_lower, step, state.near)
        near_value = jnp.where(is_lower, value, state.near_value)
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
    decrease, curvature = checks.fraction("decrease", decrease), checks.fraction("curvature", curvature)
    if not checks.is_traced((decrease, curvature)) and curvature <= decrease:
        raise ValueError(f"curvature must exceed decrease, got {curvature:g} and {decrease:g}.")
    return StrongWolfe(decrease, curvature, checks.size("max_trials", max_trials))
