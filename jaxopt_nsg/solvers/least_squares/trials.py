"""Judging a trial: its ρ, a correction, the next Δ, and the move there."""

from collections.abc import Callable
from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.numerics import max_abs, nonzero
from jaxopt_nsg.base.pytree import select
from jaxopt_nsg.core.ledger import Ledger, Point
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.status import Status, first_status
from jaxopt_nsg.line_searches.base import parabola_minimum
from jaxopt_nsg.solvers.least_squares import dense
from jaxopt_nsg.solvers.least_squares.state import (
    FitState,
    allowed_gain,
    rounding,
)

POOR, GOOD, EXACT = 0.25, 0.75, 1e-3
"""Δ shrinks if ρ is below the first, and grows if it is above the second: tenfold, if it is this near 1."""
PATIENCE = 10
"""This many steps in a row that gain nothing beyond rounding show that a fit is stuck."""
SUSPICIOUS = 4
"""After this many rejections in a row, an estimated Jacobian is measured again."""

Carry = tuple[FitState, Ledger]
Linearizer = Callable[[FitState, Ledger], Carry]
"""Gives the state the model at the point just evaluated."""


def ratio(objective: Objective, state: FitState, point: Point) -> Array:
    """ρ. Below the rounding of f the model is the better judge, so there a step counts as good."""
    actual, predicted = state.here.value - point.value, state.trial.predicted
    is_hidden = jnp.maximum(jnp.abs(actual), jnp.abs(predicted)) <= rounding(objective, state)
    return jnp.where(is_hidden, 1, jnp.where(predicted > 0, actual / nonzero(predicted), -jnp.inf))


def correct(objective: Objective, state: FitState, point: Point) -> tuple[Array, Array]:
    """Whether a correction promises to make the step good, and its point."""
    x, value = dense.corrected(objective, state, point)
    return state.here.value - value > GOOD * state.trial.predicted, x


def resized(state: FitState, point: Point, rho: Array) -> FitState:
    trial, radius = state.trial, state.region.radius
    share = jnp.clip(
        parabola_minimum(state.here.value, trial.slope, jnp.ones_like(rho), point.value), 0.1, 0.5
    )
    longer = jnp.maximum(radius, jnp.where(jnp.abs(rho - 1) < EXACT, 10, 2) * trial.length)
    radius = jnp.where(
        rho > GOOD, longer, jnp.where(rho >= POOR, radius, share * jnp.fmin(trial.length, radius))
    )
    return replace(state, region=replace(state.region, radius=radius))


def arrive(
    objective: Objective, point: Point, linearize_at: Linearizer, state: FitState, ledger: Ledger
) -> Carry:
    """Move to `point`, and find the model there."""
    before, is_step = state, ~state.trial.is_forced
    state, ledger = linearize_at(
        replace(state, first_value=jnp.where(jnp.isinf(state.first_value), point.value, state.first_value)),
        ledger,
    )
    is_level = before.here.value - point.value <= rounding(objective, before)
    return replace(
        state,
        x=point.x,
        here=point,
        nit=state.nit + is_step,
        promise=jnp.where(state.trial.is_forced, state.promise, state.trial.predicted),
        level=jnp.where(is_step, jnp.where(is_level, state.level + 1, 0), state.level),
    ), ledger


def claim(objective: Objective, state: FitState, has_failed: Array) -> FitState:
    """End the run at `here` if it should. It `has_failed` if even a negligible step fell short."""
    here, limits, gain = state.here, objective.limits, state.linear.gain
    optimality = max_abs(objective.projected_gradient(here.x, state.linear.gradient))
    passes = gain <= allowed_gain(objective, state, here)
    passes &= jnp.logical_not(limits.requires_tol) | (optimality <= limits.tol)
    # A zero of r at which J is singular is approached without end.
    is_stuck = (
        has_failed
        | (state.level >= PATIENCE)
        | (here.value < objective.model.resolution**3 * state.first_value)
    )
    state = replace(
        state, best=here, optimality=optimality, promise=jnp.where(jnp.isinf(gain), state.promise, gain)
    )
    ended = replace(
        state,
        status=first_status((passes, Status.CONVERGED), (is_stuck, Status.STALLED), otherwise=state.status),
    )
    if state.differences is None:
        return ended
    refines = ~state.differences.are_precise & (passes | is_stuck | (state.rejections >= SUSPICIOUS))
    precise = replace(state.differences, are_precise=jnp.asarray(True))
    return select(refines, replace(state.restarted(here.x), differences=precise), ended)
