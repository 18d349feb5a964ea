"""The direction for large problems: a projected spectral step to find the face, and L-BFGS while on it."""

from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.core.box import Box
from jaxopt_nsg.core.pytree import pytree
from jaxopt_nsg.core.vectors import dot, max_abs
from jaxopt_nsg.directions.direction import Move
from jaxopt_nsg.directions.quasi_newton import LBFGS
from jaxopt_nsg.directions.spectral import Spectral
from jaxopt_nsg.linear.polytope import longest_step, nearness
from jaxopt_nsg.linear.region import Course
from jaxopt_nsg.linear.sparse import SparseRegion, beyond_rounding
from jaxopt_nsg.solvers.linearly_constrained.courses import Log, Navigator

ACROSS, ALONG = Spectral("abbmin"), LBFGS(8)
LEAVING = 0.3
"""The face is left once the projected step off it is this share of the whole."""


@pytree
class Memory:
    free: Array
    across: Any
    along: Any


@dataclass(frozen=True)
class Projected(Navigator):
    """It works in the lifted variables (x, A x), where every inequality is a bound."""

    region: SparseRegion

    def empty_memory(self, x: Array) -> Memory:
        zeros, objective = self.region.lifted_zeros, self.region.objective
        return Memory(zeros != 0, ACROSS.init(objective, zeros), ALONG.init(objective, zeros))

    def plot(self, log: Log, move: Move) -> tuple[Log, float]:
        region, memory, n = self.region, log.memory, move.x.size
        units = self.chart_for(log, move)
        x, gradient = move.x / units, move.gradient * units
        s, y = (jnp.where(move.fresh, 0, vector) for vector in (move.s / units, move.y * units))
        multipliers = jnp.where(move.fresh, 0, log.course.multipliers)
        survey = region.survey(units, x, s, gradient, y, multipliers)
        room, step = Box(survey.lower, survey.upper), survey.step
        free = (room.lower < 0) & (room.upper > 0)

        # A step that reached this face did not lie in it, so the projection of y lost some of s·y.
        lost = (dot(s, y) - dot(step, survey.face_change)) / jnp.maximum(
            dot(step, step), jnp.finfo(s.dtype).tiny
        )
        reach = move.span / units
        lifted = replace(
            move,
            gradient=survey.slopes,
            s=step,
            y=survey.face_change + lost * step,
            room=room,
            project=lambda step: step,
            span=jnp.pad(reach, (0, step.size - n), constant_values=jnp.max(reach)),
        )
        wish, _, across = ACROSS.turn(memory.across, lifted)

        is_new = move.fresh | jnp.any(free != memory.free)
        on_face = replace(lifted, gradient=survey.face_slopes, y=survey.face_change, room=None, fresh=is_new)
        newton, _, along = ALONG.turn(memory.along, on_face)
        projected, newton, more, pull, residuals = region.project(units, wish, newton, room)
        stays = (along.updates > 0) & (max_abs(jnp.where(free, 0, projected)) <= LEAVING * max_abs(projected))
        stays &= (dot(newton, survey.slopes) < 0) & (longest_step(room, newton) >= 1)
        direction = jnp.where(stays, newton, projected)
        # Going beyond the direction's own length multiplies its error, which has to stay a rounding of x.
        trusted = (
            nearness(s.dtype) * jnp.maximum(1, max_abs(x)) / jnp.where(stays, residuals[1], residuals[0])
        )
        course = Course(
            direction=direction[:n] * units,
            longest=jnp.minimum(longest_step(room, direction), jnp.maximum(1, trusted)),
            repair=survey.repair * units,
            optimality=region.optimality(units, survey.slopes + pull / across.scale, room),
            multipliers=multipliers + more / across.scale,
            reduced=(
                beyond_rounding(-projected[:n] / across.scale, gradient) / units,
                survey.face_change[:n] / units,
            ),
            chart=units,
        )
        return Log(course, Memory(free, across, along)), 1.0
