"""Nonlinear conjugate gradients: -g, plus beta times the last direction."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.numerics import dot
from jaxopt_nsg.base.pytree import pytree
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.directions.base import Direction, Move

FORMULAS = ("safeguarded", "fletcher_reeves", "polak_ribiere", "hestenes_stiefel")
OVERLAP = 0.2
"""Successive gradients should be orthogonal. Powell restarts once g·g₀ exceeds this share of g·g."""


@pytree
class ConjugateState:
    direction: Array
    """Before scaling, so in the units of the gradient."""
    gg: Array
    scale: Array


@pytree
class Conjugate(Direction[ConjugateState]):
    formula: Any
    """An index of `FORMULAS`. As a leaf, it lets all of them share one compilation."""
    takes_scaled_moves = True

    def init(self, objective: Objective, x: Array) -> ConjugateState:
        one = jnp.ones((), x.dtype)
        return ConjugateState(jnp.zeros_like(x), one, one)

    def turn(self, state: ConjugateState, move: Move) -> tuple[Array, float, ConjugateState]:
        downhill = move.without_blocked(-move.gradient)
        gg, gy, dy = dot(downhill, downhill), -dot(downhill, move.y), dot(state.direction, move.y)
        guarded = jnp.where((dy > 0) & (jnp.abs(gg - gy) <= OVERLAP * gg), gy / dy, 0)
        beta = jax.lax.select_n(self.formula, guarded, gg / state.gg, gy / state.gg, gy / dy)
        direction = move.without_blocked(downhill + beta * state.direction)
        descent = dot(downhill, direction)
        is_sound = (descent > 0) & jnp.isfinite(descent) & move.reliable
        direction = jnp.where(move.fresh | ~is_sound, downhill, direction)

        # The exact step, if the curvature along the direction is what it was along the last step.
        curvature = dot(move.s, move.y) / dot(move.s, move.s)
        scale = -dot(move.gradient, direction) / dot(direction, direction) / curvature
        scale = jnp.where(move.reliable & (scale > 0), scale, 2 * move.step * state.scale)
        scale = move.safeguarded(scale, direction)
        return scale * direction, 1.0, ConjugateState(direction, gg, scale)
