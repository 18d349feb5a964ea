"""Steepest descent: -g, with a first trial that follows from the last step."""

import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.numerics import dot
from jaxopt_nsg.base.pytree import pytree
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.directions.base import Direction, Move


@pytree
class Steepest(Direction[Array]):
    """Its state is the multiple of -g that it last suggested."""

    takes_scaled_moves = True

    def init(self, objective: Objective, x: Array) -> Array:
        return jnp.ones((), x.dtype)

    def turn(self, state: Array, move: Move) -> tuple[Array, float, Array]:
        # Doubling lets a search that only backtracks recover from a short step. Stopping at the step that
        # would have been exact last time keeps it from hopping to and fro across a valley.
        longer, exact = 2 * move.step * state, dot(move.s, move.s) / dot(move.s, move.y)
        scale = jnp.where(move.reliable & (exact > 0), jnp.minimum(longer, exact), longer)
        scale = move.safeguarded(scale, move.slopes())
        return move.project(-scale * move.gradient), 1.0, scale
