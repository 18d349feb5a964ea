"""BFGS on the reduced gradient of a basis."""

from dataclasses import dataclass, replace

import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.numerics import dot, max_abs
from jaxopt_nsg.base.pytree import pytree, select
from jaxopt_nsg.directions.base import Move
from jaxopt_nsg.directions.feasible.base import DirectionState, PolytopeDirection
from jaxopt_nsg.directions.quasi_newton import bfgs_update
from jaxopt_nsg.sets.polytope.dense.basis import (
    Basis,
    ReducedDirection,
    feasible_direction,
)
from jaxopt_nsg.sets.polytope.dense.set import DenseSet

GROWTH = 4.0
"""Where the function shows no curvature, each step tries to go this many times as far as the last."""


@pytree
class Curvature:
    scale: Array
    """The inverse curvature along the last step."""
    is_known: Array


@dataclass(frozen=True)
class ReducedBFGS(PolytopeDirection):
    """BFGS on the free members. What it has learnt survives a change of basis."""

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
