"""Moving to an accepted point, and starting the next search there."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.core.box import Box
from jaxopt_nsg.core.ledger import Point
from jaxopt_nsg.core.vectors import dot
from jaxopt_nsg.directions.direction import Move
from jaxopt_nsg.line_searches.search import Line
from jaxopt_nsg.oracles.oracle import Estimate
from jaxopt_nsg.solvers.descent.parts import Parts
from jaxopt_nsg.solvers.descent.state import DescentState
from jaxopt_nsg.solvers.descent.verdict import judge

FIRST_STEP = 0.1
"""How far the first step goes, as a share of each variable's span."""
CLEAR_CHANGE = 4.0
"""A change of the gradient shows curvature only if it is this many times its noise."""


def arrive(parts: Parts, state: DescentState, point: Point, estimate: Estimate, step: Array) -> DescentState:
    objective, gradient = parts.objective, parts.working_gradient(estimate)
    move = _describe(parts, state, point, estimate, step)
    direction, first, direction_state = parts.direction.turn(state.direction_state, move)
    direction = direction if objective.units is None else direction * objective.units
    slope = dot(gradient, direction)
    usable = jnp.isfinite(slope)

    if parts.keeper is not None:
        longest = parts.keeper.longest(direction_state)
    else:
        longest = jnp.full_like(slope, jnp.inf if objective.projection is None else 1)
    start_value = jnp.where(state.at_start, point.value, state.start_value)
    slack = _slack(parts, state, point.value, start_value)
    line = Line(point.value, jnp.where(usable, slope, 0), jnp.minimum(first, longest), longest, slack)

    oracle_state = parts.gradients.follow(state.oracle_state, point.x, point.x - state.x)
    if parts.safeguarded and parts.keeper is None:
        oracle_state = parts.gradients.watch_bounds(oracle_state, point.x, allowed=~state.noisy)
    arrived = replace(
        state,
        x=point.x,
        nit=state.nit + (step > 0),
        promise=-line.slope * line.first,
        gradient=gradient,
        direction=jnp.where(usable, direction, 0),
        line=line,
        landing=jnp.full_like(step, -1),
        forget=jnp.asarray(False),
        trials=jnp.int32(0),
        lowest_value=point.value,
        start_value=start_value,
        direction_state=direction_state,
        search_state=parts.search.start(state.search_state, line),
        oracle_state=oracle_state,
    )
    return judge(parts, arrived, point, estimate, move)


def _describe(parts: Parts, state: DescentState, point: Point, estimate: Estimate, step: Array) -> Move:
    objective, box, x = parts.objective, parts.objective.box, point.x
    y, reliable = _gradient_change(parts, state, point, estimate)
    units = objective.units
    inward = lambda length: length if units is None else length / units
    outward = lambda slope: slope if units is None else slope * units
    return Move(
        x=inward(x),
        gradient=outward(parts.working_gradient(estimate)),
        s=inward(x - state.x),
        y=outward(y),
        decrease=state.line.value - point.value,
        step=step,
        # At the start, `forget` alone decides: a run may have inherited its direction's memory.
        fresh=state.forget | ((step == 0) & ~state.at_start),
        reliable=reliable,
        room=None if box is None else Box(inward(box.lower - x), inward(box.upper - x)),
        project=lambda step: inward(objective.project_step(x, outward(step))),
        span=inward(objective.span(x)),
        first_step=FIRST_STEP if objective.first_step is None else objective.first_step,
    )


def _gradient_change(
    parts: Parts, state: DescentState, point: Point, estimate: Estimate
) -> tuple[Array, Any]:
    """The change of the gradient, and whether it is more than noise."""
    box, x, s = parts.objective.box, point.x, point.x - state.x
    y = parts.working_gradient(estimate) - state.gradient
    if not parts.safeguarded:
        return y, True
    if estimate.sketch is not None:
        # Two sketches explore unrelated directions, so the curvature comes from the values instead.
        bend = 2 * (point.value - state.line.value - dot(s, state.gradient))
        curvature = bend / jnp.maximum(dot(s, s), jnp.finfo(s.dtype).tiny)
        return curvature * s, jnp.abs(bend) > CLEAR_CHANGE * state.line.slack
    if box is not None:
        y = jnp.where((s == 0) & ((x == box.lower) | (x == box.upper)), 0, y)
    if state.noise is None or estimate.error is None:
        return y, True
    return y, ~state.noisy | (dot(y, y) > 2 * CLEAR_CHANGE**2 * dot(estimate.error, estimate.error))


def _slack(parts: Parts, state: DescentState, value: Array, start_value: Array) -> Array:
    if not parts.safeguarded:
        return jnp.zeros_like(value)
    # A small value may be the difference of large terms. A failed search is the sign of that.
    large = 8 * jnp.maximum(jnp.abs(value), jnp.abs(start_value))
    rounding = parts.objective.model.resolution * jnp.where(state.failures > 0, large, jnp.abs(value))
    return 2 * (rounding if state.noise is None else rounding + state.noise.sigma)
