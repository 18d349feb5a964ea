"""Directions that keep linear constraints: each computes a `FeasibleStep` in a polytope."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.numerics import dot, max_abs
from jaxopt_nsg.base.pytree import pytree, select, when
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.directions.base import Direction, Move
from jaxopt_nsg.directions.quasi_newton import LBFGS, bfgs_update
from jaxopt_nsg.directions.spectral import Spectral
from jaxopt_nsg.inputs.bounds import Box
from jaxopt_nsg.sets.polytope.base import FeasibleSet, FeasibleStep
from jaxopt_nsg.sets.polytope.dense.basis import Basis, ReducedDirection, feasible_direction
from jaxopt_nsg.sets.polytope.dense.scaled_rows import longest_step, nearness
from jaxopt_nsg.sets.polytope.dense.set import DenseSet
from jaxopt_nsg.sets.polytope.sparse.numpy_side import FaceData, HostPolytope
from jaxopt_nsg.sets.polytope.sparse.set import SparseSet

GROWTH = 4.0
"""Where the function shows no curvature, each step tries to go this many times as far as the last."""
ACROSS, ALONG = Spectral("abbmin"), LBFGS(8)
LEAVING = 0.3
"""The face is left once the projected step off it is this share of the whole."""


@pytree
class DirectionState:
    feasible_step: FeasibleStep
    memory: Any


@dataclass(frozen=True)
class FeasibleDirection(Direction):
    """A direction bound to one polytope. Its first state comes from `open`, which needs the set's state.

    It scales the variables itself, by the `span` of each fresh move.
    """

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

    def trial(self, state: DirectionState, x: Array, step: Array) -> Array:
        """`x + step`, mended of the rounding that would take it off its constraints."""
        moved = self.feasible_set.step_in_box(x, step + state.feasible_step.repair)
        return jnp.where(jnp.any(step != 0), moved, x)


class FrankWolfe(FeasibleDirection):
    """Towards the lowest vertex of the linearised objective."""

    def compute(self, state: DirectionState, move: Move) -> tuple[DirectionState, float]:
        # Open sides are closed far enough away for an unbounded run to diverge quickly.
        (lower, upper), far = self.feasible_set.objective.bounds, 10 * move.span
        box = Box(jnp.maximum(lower, move.x - far), jnp.minimum(upper, move.x + far))
        step = self.feasible_set.to_vertex(self.set_state_for(state, move), move.x, move.gradient, box)
        return DirectionState(step, None), 1.0


@pytree
class Curvature:
    scale: Array
    """The inverse curvature along the last step."""
    is_known: Array


@dataclass(frozen=True)
class ReducedBFGS(FeasibleDirection):
    """BFGS on the reduced gradient of a basis. What it has learnt survives a change of basis."""

    feasible_set: DenseSet

    def empty_memory(self, x: Array) -> Curvature:
        return Curvature(jnp.ones((), x.dtype), jnp.asarray(False))

    def compute(self, state: DirectionState, move: Move) -> tuple[DirectionState, Array]:
        set_state = self.set_state_for(state, move)
        polytope, basis = set_state.polytope, set_state.basis
        units = polytope.units
        step = jnp.where(move.fresh, 0, move.s / units)
        room = polytope.room(move.x / units, step)
        basis = select(move.fresh, basis.relocated(polytope, room), basis)
        curvature = select(move.fresh, self.empty_memory(step), state.memory)
        basis, curvature, is_flat = _learn(basis, curvature, move, step, move.y * units)
        reduced = feasible_direction(polytope, basis, room, move.gradient * units, curvature.scale)

        direction, span = reduced.direction, move.span / units
        stretch = jnp.where(is_flat, jnp.maximum(1, GROWTH * max_abs(step) / max_abs(direction)), 1)
        stretch = jnp.where(move.fresh, move.first_step / max_abs(direction / span), stretch)
        stretch = jnp.where(jnp.isfinite(stretch) & (stretch > 0), stretch, 1)
        basis = replace(reduced.basis, metric=stretch * reduced.basis.metric)
        reduced = ReducedDirection(basis, reduced.slopes, stretch * direction, stretch * reduced.rates)
        feasible_step = self.feasible_set.feasible_step(polytope, reduced, move.x, room)
        first = jnp.minimum(1, 10 * jnp.maximum(max_abs(span), max_abs(step)) / max_abs(reduced.direction))
        return DirectionState(feasible_step, replace(curvature, scale=stretch * curvature.scale)), first


def _learn(
    basis: Basis, curvature: Curvature, move: Move, step: Array, change: Array
) -> tuple[Basis, Curvature, Array]:
    """The BFGS update, and whether it had to be skipped for want of positive curvature."""
    s, y = (jnp.where(basis.held, 0, vector) for vector in (basis.normals @ step, change @ basis.edges))
    plain = basis.plain_metric()
    sy, yy = dot(s, y), dot(y, plain @ y)
    rounding = 8 * jnp.finfo(sy.dtype).eps * dot(jnp.abs(move.s), jnp.abs(move.gradient))
    learns = ~move.fresh & move.reliable & (sy > rounding) & (yy > 0) & jnp.isfinite(yy + 1 / sy + 1 / yy)
    scale = jnp.where(learns, sy / yy, curvature.scale)
    metric = jnp.where(curvature.is_known, basis.metric, scale * plain)
    metric = bfgs_update(metric, s, y, metric @ y, jnp.where(learns, 1 / sy, 0))
    return replace(basis, metric=metric), Curvature(scale, curvature.is_known | learns), ~learns


@pytree
class Memory:
    free: Array
    across: Any
    along: Any


@dataclass(frozen=True)
class ProjectedLBFGS(FeasibleDirection):
    """For large problems: a projected spectral step to find the face, and L-BFGS while on it.

    It works in the lifted variables (x, A x), where every inequality is a bound.
    """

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
        zeros = feasible_set.lifted_zeros
        like = FaceData(Box(zeros, zeros), zeros, zeros, zeros, zeros, x)
        face = feasible_set.on_host(HostPolytope.face, units, (x, s, gradient, y, multipliers), like)
        room, step = face.room, face.step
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
        shapes = (zeros, zeros, multipliers, zeros, jnp.zeros(2, x.dtype))
        found = feasible_set.on_host(HostPolytope.project_steps, units, (wish, newton, room), shapes)
        projected, newton, more, pull, residuals = found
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
