"""Judging a trial: its ρ, a correction, the next Δ, and the move there."""

from collections.abc import Callable
from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.numerics import nonzero, row_norms
from jaxopt_nsg.core.ledger import Ledger, Point
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.line_searches.base import parabola_minimum
from jaxopt_nsg.solvers.least_squares import dense
from jaxopt_nsg.solvers.least_squares.state import (
    DESCENDING,
    FitState,
    norm_of,
)
from jaxopt_nsg.solvers.least_squares.verdict import as_good_as_zero, rounding

POOR, GOOD, EXACT = 0.25, 0.75, 1e-3
"""Δ shrinks if ρ is below the first, and grows if it is above the second: tenfold, if it is this near 1."""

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
    blur = state.blur
    if isinstance(state.model, dense.DenseModel):
        missed = row_norms(dense.missed(objective, state, point)[None])[0]
        blur = jnp.where(is_step, missed * (missed + norm_of(point) / point.aux.residuals.size**0.5), blur)
    state, ledger = linearize_at(
        replace(state, first_value=jnp.where(jnp.isinf(state.first_value), point.value, state.first_value)),
        ledger,
    )
    nothing = rounding(objective, before) + as_good_as_zero(objective, before, point.x)
    is_level = before.here.value - point.value <= nothing
    return replace(
        state,
        x=point.x,
        here=point,
        nit=state.nit + (is_step & (state.stage == DESCENDING)),
        promise=jnp.where(state.trial.is_forced, state.promise, state.trial.predicted),
        blur=blur,
        level=jnp.where(is_step, jnp.where(is_level, state.level + 1, 0), state.level),
        probe_steps=state.probe_steps + is_step,
        has_seen_slope=state.has_seen_slope | jnp.any(state.linear.norms > 0),
    ), ledger
