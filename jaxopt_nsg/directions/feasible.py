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
from jaxopt_nsg.directions.quasi_newton import LBFGS, QuasiNewtonState, bfgs_update
from jaxopt_nsg.directions.spectral import Spectral
from jaxopt_nsg.inputs.bounds import Box
from jaxopt_nsg.sets.basis import Basis, ReducedDirection, feasible_direction
from jaxopt_nsg.sets.dense import DenseSet
from jaxopt_nsg.sets.feasible import FeasibleSet, FeasibleStep
from jaxopt_nsg.sets.sparse import FaceData, HostPolytope, SparseSet

GROWTH = 4.0
"""Where the function shows no curvature, each step tries to go this many times as far as the last."""
ACROSS, ALONG = Spectral("abbmin"), LBFGS(8)


@pytree
class DirectionState:
    feasible_step: FeasibleStep
    memory: Any


@dataclass(frozen=True)
class FeasibleDirection(Direction):
    """A direction bound to one polytope. `init` gives its memory, and `open` its whole first state.

    It scales the variables itself, by the `span` of each fresh move.
    """

    feasible_set: FeasibleSet

    @abstractmethod
    def compute(self, state: DirectionState, move: Move) -> tuple[DirectionState, Any]:
        """The state with the next step, and the multiple of its direction to try first."""

    def open(self, x: Array, set_state: Any) -> DirectionState:
        return DirectionState(self.feasible_set.no_step(set_state), self.init(self.feasible_set.objective, x))

    def init(self, objective: Objective, x: Array) -> Any:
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


class ReducedBFGS(FeasibleDirection):
    """BFGS on the reduced gradient of a basis. What it has learnt survives a change of basis."""

    feasible_set: DenseSet

    def init(self, objective: Objective, x: Array) -> QuasiNewtonState:
        return QuasiNewtonState(jnp.ones((), x.dtype), jnp.int32(0), model=None)

    def compute(self, state: DirectionState, move: Move) -> tuple[DirectionState, Array]:
        set_state = self.set_state_for(state, move)
        polytope, basis = set_state.polytope, set_state.basis
        units = polytope.units
        step = jnp.where(move.fresh, 0, move.s / units)
        room = polytope.room(move.x / units, step)
        basis = select(move.fresh, basis.relocated(polytope, room), basis)
        curvature = select(move.fresh, self.init(self.feasible_set.objective, step), state.memory)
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
    basis: Basis, curvature: QuasiNewtonState, move: Move, step: Array, change: Array
) -> tuple[Basis, QuasiNewtonState, Array]:
    """The BFGS update, and whether it had to be skipped for want of positive curvature."""
    s, y = (jnp.where(basis.held, 0, vector) for vector in (basis.normals @ step, change @ basis.edges))
    plain = basis.plain_metric()
    sy, yy = dot(s, y), dot(y, plain @ y)
    rounding = 8 * jnp.finfo(sy.dtype).eps * dot(jnp.abs(move.s), jnp.abs(move.gradient))
    learns = ~move.fresh & move.reliable & (sy > rounding) & (yy > 0) & jnp.isfinite(yy + 1 / sy + 1 / yy)
    scale = jnp.where(learns, sy / yy, curvature.scale)
    metric = jnp.where(curvature.updates > 0, basis.metric, scale * plain)
    metric = bfgs_update(metric, s, y, metric @ y, jnp.where(learns, 1 / sy, 0))
    return replace(basis, metric=metric), QuasiNewtonState(scale, curvature.updates + learns, None), ~learns


class ProjectedLBFGS(FeasibleDirection):
    """For large problems: a projected spectral step to find the face, and L-BFGS while on it.

    It works in the lifted variables (x, A x), where every inequality is a bound.
    """

    feasible_set: SparseSet

    def init(self, objective: Objective, x: Array) -> tuple[Array, Any, Any]:
        """The variables that the face moves, and the states of the two directions."""
        zeros = jnp.zeros(x.size + self.feasible_set.sides.lower.size, x.dtype)
        return zeros != 0, ACROSS.init(objective, zeros), ALONG.init(objective, zeros)

    def compute(self, state: DirectionState, move: Move) -> tuple[DirectionState, float]:
        on_host, units = self.feasible_set.on_host, self.set_state_for(state, move)
        was_free, across, along = state.memory
        x, gradient, span = move.x / units, move.gradient * units, move.span / units
        s, y = (jnp.where(move.fresh, 0, vector) for vector in (move.s / units, move.y * units))
        multipliers = jnp.where(move.fresh, 0, state.feasible_step.multipliers)
        zeros = jnp.zeros(was_free.size, x.dtype)
        no_face = FaceData(x, Box(zeros, zeros), zeros != 0, zeros, zeros, zeros, zeros, jnp.zeros_like(x))
        face = on_host(HostPolytope.face, units, (x, s, gradient, y, multipliers), no_face)

        # A step that reached this face did not lie in it, so the projection of y lost some of s·y.
        squared_step = jnp.maximum(dot(face.step, face.step), jnp.finfo(s.dtype).tiny)
        lost = (dot(s, y) - dot(face.step, face.face_change)) / squared_step
        span = jnp.pad(span, (0, multipliers.size), constant_values=jnp.max(span))
        lifted = replace(move, s=face.step, room=face.room, project=lambda step: step, span=span)
        off_face = replace(lifted, gradient=face.slopes, y=face.face_change + lost * face.step)
        spectral, _, across = ACROSS.turn(across, off_face)

        is_new = move.fresh | jnp.any(face.free != was_free)
        on_face = replace(lifted, gradient=face.face_slopes, y=face.face_change, room=None, fresh=is_new)
        newton, _, along = ALONG.turn(along, on_face)
        inputs = spectral, across.scale, jnp.where(along.updates > 0, newton, 0), face, multipliers
        feasible_step = on_host(HostPolytope.next_step, units, inputs, self.feasible_set.no_step(units))
        return DirectionState(feasible_step, (face.free, across, along)), 1.0
