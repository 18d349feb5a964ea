"""Backtracking that lets the value rise for a while, which long spectral steps need."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base import checks
from jaxopt_nsg.base.pytree import pytree, static
from jaxopt_nsg.base.recipe import maker, part
from jaxopt_nsg.line_searches.base import Line, LineSearch, parabola_minimum


@pytree
class NonmonotoneState:
    step: Array
    reference: Array
    """The value that a step has to improve on."""
    past: Array
    """What the next reference is computed from."""


@pytree
class Nonmonotone(LineSearch[NonmonotoneState]):
    """Armijo's test against a reference value, backing off by safeguarded quadratic interpolation."""

    decrease: Any
    max_trials: int = static()

    def needs_slope(self, state: NonmonotoneState, line: Line, value: Array) -> Array:
        return line.decreases(state.step, value, self.decrease, state.reference)

    def update(
        self, state: NonmonotoneState, line: Line, value: Array, slope: Array
    ) -> tuple[Array, NonmonotoneState]:
        share = jnp.clip(parabola_minimum(line.value, line.slope, state.step, value), 0.1, 0.9)
        return self.needs_slope(state, line, value), replace(state, step=share * state.step)


@part
class GrippoLamparielloLucidi(Nonmonotone):
    memory: int = static()

    def init(self, zero: Array) -> NonmonotoneState:
        return NonmonotoneState(zero, zero, jnp.full(self.memory, -jnp.inf, zero.dtype))

    def start(self, state: NonmonotoneState, line: Line) -> NonmonotoneState:
        recent = jnp.concatenate([line.value[None], state.past[:-1]])
        return NonmonotoneState(line.first, jnp.max(recent), recent)


@part
class ZhangHager(Nonmonotone):
    weight: Any

    def init(self, zero: Array) -> NonmonotoneState:
        return NonmonotoneState(zero, zero, zero)

    def start(self, state: NonmonotoneState, line: Line) -> NonmonotoneState:
        earlier = self.weight * state.past
        mean = (earlier * state.reference + line.value) / (earlier + 1)
        return NonmonotoneState(line.first, jnp.maximum(mean, line.value), earlier + 1)


@maker("line_searches")
def nonmonotone(*, memory: int = 10, decrease: float = 1e-4, max_trials: int = 20) -> LineSearch:
    """The search of Grippo, Lampariello and Lucidi.

    It accepts t when `f(x + t d) <= max(last values) + decrease * t * g·d`.

    Args:
        memory: how many values the maximum covers. With 1 the search is monotone.
        decrease: the share of the predicted decrease to insist on.
        max_trials: the search fails after this many.

    Returns:
        A line search, for a solver's `line_search=`.

    Example:
        >>> search = jn.line_searches.nonmonotone(decrease=0.01)
        >>> result = jn.minimize(jnp.cosh, 2.0, jn.nsg(line_search=search))
        >>> print(result.success, result.fun.round(3))
        True 1.0
    """
    memory, decrease = checks.size("memory", memory, most=4000), checks.real("decrease", decrease, 0, 1)
    return GrippoLamparielloLucidi(decrease, checks.size("max_trials", max_trials), memory)


@maker("line_searches")
def zhang_hager(*, weight: float = 0.85, decrease: float = 1e-4, max_trials: int = 20) -> LineSearch:
    """Zhang and Hager's search: like `nonmonotone`, against a weighted mean of all past values.

    Args:
        weight: each value counts this much less per step of age. With 0 the search is monotone.
        decrease: the share of the predicted decrease to insist on.
        max_trials: the search fails after this many.

    Returns:
        A line search, for a solver's `line_search=`.

    Example:
        >>> search = jn.line_searches.zhang_hager(weight=0.5)
        >>> result = jn.minimize(jnp.cosh, 2.0, jn.nsg(line_search=search))
        >>> print(result.success, result.fun.round(3))
        True 1.0
    """
    weight, decrease = checks.real("weight", weight, 0, 1), checks.real("decrease", decrease, 0, 1)
    return ZhangHager(decrease, checks.size("max_trials", max_trials), weight)
