"""What the feasible directions share: each computes a `FeasibleStep` in a polytope."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.pytree import pytree, when
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.directions.base import FeasibleDirection, Move
from jaxopt_nsg.sets.polytope.base import FeasibleSet, FeasibleStep


@pytree
class DirectionState:
    feasible_step: FeasibleStep
    memory: Any


@dataclass(frozen=True)
class PolytopeDirection(FeasibleDirection):
    """A direction bound to one polytope. Its first state comes from `open`, which needs the set's state."""

    feasible_set: FeasibleSet

    @abstractmethod
    def compute(self, state: DirectionState, move: Move) -> tuple[DirectionState, Any]:
        """The state with the next step, and the multiple of its direction to try first."""

    def empty_memory(self, x: Array) -> Any:
        return None

    def open(self, x: Array, set_state: Any) -> DirectionState:
        zeros, inf = jnp.zeros_like(x), jnp.asarray(jnp.inf, x.dtype)
        multipliers = jnp.zeros_like(self.feasible_set.sides.lower)
        feasible_step = FeasibleStep(zeros, inf, zeros, inf, multipliers, set_state)
        return DirectionState(feasible_step, self.empty_memory(x))

    def init(self, objective: Objective, x: Array) -> None:
        return None

    def turn(self, state: DirectionState, move: Move) -> tuple[Array, Any, DirectionState]:
        state, first = self.compute(state, move)
        return jnp.where(state.feasible_step.longest > 0, state.feasible_step.direction, 0), first, state

    def set_state_for(self, state: DirectionState, move: Move) -> Any:
        """A fresh move may come with another scale."""
        rescaled = lambda set_state: self.feasible_set.rescaled(set_state, move.span)
        return when(move.fresh, rescaled, state.feasible_step.set_state)

    def longest(self, state: DirectionState) -> Array:
        return state.feasible_step.longest

    def trial(self, state: DirectionState, x: Array, step: Array) -> Array:
        moved = self.feasible_set.step_in_box(x, step + state.feasible_step.repair)
        return jnp.where(jnp.any(step != 0), moved, x)

    def optimality(self, state: DirectionState) -> Array:
        return state.feasible_step.optimality


class FrankWolfe(PolytopeDirection):
    """Frank and Wolfe's direction."""

    def compute(self, state: DirectionState, move: Move) -> tuple[DirectionState, float]:
        step = self.feasible_set.to_vertex(self.set_state_for(state, move), move.x, move.gradient, move.span)
        return DirectionState(step, None), 1.0
