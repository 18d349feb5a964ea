"""The direction for large problems: a projected spectral step to find the face, and L-BFGS while on it."""

from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.numerics import dot, max_abs
from jaxopt_nsg.base.pytree import pytree
from jaxopt_nsg.directions.base import Move
from jaxopt_nsg.directions.feasible.base import DirectionState, PolytopeDirection
from jaxopt_nsg.directions.quasi_newton import LBFGS
from jaxopt_nsg.directions.spectral import Spectral
from jaxopt_nsg.inputs.bounds import Box
from jaxopt_nsg.sets.polytope.base import FeasibleStep
from jaxopt_nsg.sets.polytope.dense.scaled_rows import longest_step, nearness
from jaxopt_nsg.sets.polytope.sparse.set import SparseSet

ACROSS, ALONG = Spectral("abbmin"), LBFGS(8)
LEAVING = 0.3
"""The face is left once the projected step off it is this share of the whole."""


@pytree
class Memory:
    free: Array
    across: Any
    along: Any


@dataclass(frozen=True)
class ProjectedLBFGS(PolytopeDirection):
    """It works in the lifted variables (x, A x), where every inequality is a bound."""

    feasible_set: SparseSet

    def empty_memory(self, x: Array) -> Memory:
        zeros, objective = self.feasible_set.lifted_zeros, self.feasible_set.objective
        return Memory(zeros != 0, ACROSS.init(objective, zeros), ALONG.init(objective, zeros))

    def compute(self, state: DirectionState, move: Move) -> tuple[DirectionState, float]:
        feasible_set, memory, n = self.feasible_set, state.memory, move.x.size
        units = self.set_state_for(state, move)
        x, gradient = move.x / units, move.gradient * units
        s, y = (jnp.where(move.fresh, 0, vector) for vector in (move.s / units, move.y * units))
        multipliers = jnp.where(move.fresh, 0, state.feasible_step.multipliers)
        face = feasible_set.face(units, x, s, gradient, y, multipliers)
        room, step = Box(face.lower, face.upper), face.step
        free = (room.lower < 0) & (room.upper > 0)

        # A step that reached this face did not lie in it, so the projection of y lost some of s·y.
        squared_step = jnp.maximum(dot(step, step), jnp.finfo(s.dtype).tiny)
        lost = (dot(s, y) - dot(step, face.face_change)) / squared_step
        reach = move.span / units
        lifted = replace(
            move,
            gradient=face.slopes,
            s=step,
            y=face.face_change + lost * step,
            room=room,
            project=lambda step: step,
            span=jnp.pad(reach, (0, step.size - n), constant_values=jnp.max(reach)),
        )
        wish, _, across = ACROSS.turn(memory.across, lifted)

        is_new = move.fresh | jnp.any(free != memory.free)
        on_face = replace(lifted, gradient=face.face_slopes, y=face.face_change, room=None, fresh=is_new)
        newton, _, along = ALONG.turn(memory.along, on_face)
        projected, newton, more, pull, residuals = feasible_set.project_steps(units, wish, newton, room)
        stays = (along.updates > 0) & (max_abs(jnp.where(free, 0, projected)) <= LEAVING * max_abs(projected))
        stays &= (dot(newton, face.slopes) < 0) & (longest_step(room, newton) >= 1)
        direction = jnp.where(stays, newton, projected)
        # Going beyond the direction's own length multiplies its error, which has to stay a rounding of x.
        residual = jnp.where(stays, residuals[1], residuals[0])
        trusted = nearness(s.dtype) * jnp.maximum(1, max_abs(x)) / residual
        feasible_step = FeasibleStep(
            direction=direction[:n] * units,
            longest=jnp.minimum(longest_step(room, direction), jnp.maximum(1, trusted)),
            repair=face.repair * units,
            optimality=feasible_set.optimality(units, face.slopes + pull / across.scale, room),
            multipliers=multipliers + more / across.scale,
            set_state=units,
        )
        return DirectionState(feasible_step, Memory(free, across, along)), 1.0
