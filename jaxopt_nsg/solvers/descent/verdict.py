"""Judging a point just reached: whether to nominate it, and whether the run is over."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.core.ledger import Point
from jaxopt_nsg.core.pytree import select
from jaxopt_nsg.core.status import Status, first_status
from jaxopt_nsg.core.vectors import max_abs
from jaxopt_nsg.directions.direction import Move
from jaxopt_nsg.oracles.oracle import Estimate
from jaxopt_nsg.oracles.verified import worst_optimality
from jaxopt_nsg.solvers.descent.parts import Parts
from jaxopt_nsg.solvers.descent.state import DescentState

CONFIRMATIONS = 3
"""How many gradients in a row must vanish, when each is a random draw."""
DIVERGED = 1e15
"""A run is unbounded once x has grown this many times, or the value has fallen by its square."""


def judge(parts: Parts, state: DescentState, point: Point, estimate: Estimate, move: Move) -> DescentState:
    objective, tol, noisy = parts.objective, parts.objective.limits.tol, state.noisy
    optimality, at_worst = _optimality(parts, state, point, estimate)
    looks_stationary = optimality <= tol
    conclusive = parts.gradients.is_conclusive(state.oracle_state)
    proven = looks_stationary & conclusive & (at_worst <= tol)
    if state.noise is not None:
        state = replace(state, confirmations=jnp.where(proven, state.confirmations + 1, 0))
        proven &= ~noisy | (state.confirmations >= CONFIRMATIONS)

    # A nonmonotone run can settle above its best point. It then goes back there.
    margin = 64 * objective.model.resolution * jnp.maximum(1, jnp.abs(point.value))
    settled_higher = proven & ~noisy & (state.best.value < point.value - margin)
    converged = proven & ~settled_higher
    progressed = point.value < state.best.value - state.line.slack
    state = _nominate(parts, state, point, estimate, optimality, converged)

    diverged = point.value < -(DIVERGED**2) * jnp.maximum(1, jnp.abs(state.start_value))
    diverged |= progressed & (max_abs(point.x) > DIVERGED * state.start_size)
    verifies = looks_stationary & jnp.logical_not(conclusive) & ~noisy & (parts.measure is None)
    is_second_look = (state.nit > 0) & (move.step == 0) & conclusive
    paper_stops = not parts.safeguarded and (looks_stationary & ~verifies) | is_second_look
    redraws = looks_stationary & noisy & ~converged
    gains_nothing = (jnp.abs(move.decrease) <= state.line.slack) & (optimality >= state.least_optimality)
    return replace(
        state,
        x=jnp.where(settled_higher, state.best.x, state.x),
        nit=state.nit + (redraws & (move.step == 0)),
        status=first_status(
            (converged, Status.CONVERGED), (diverged, Status.UNBOUNDED), (paper_stops, Status.STALLED)
        ),
        landing=jnp.where(verifies | settled_higher | redraws, 0, state.landing),
        failures=jnp.where(progressed, 0, state.failures),
        idle=jnp.where(gains_nothing & ~noisy, state.idle + 1, 0),
        least_optimality=jnp.where(progressed, optimality, jnp.minimum(optimality, state.least_optimality)),
        search_state=select(settled_higher, parts.search.init(jnp.zeros_like(tol)), state.search_state),
        oracle_state=select(
            verifies, parts.gradients.verify(state.oracle_state, point.x), state.oracle_state
        ),
    )


def _optimality(parts: Parts, state: DescentState, point: Point, estimate: Estimate) -> tuple[Array, Array]:
    """The first-order measure as estimated, and the most that it can be."""
    objective, keeper, x = parts.objective, parts.keeper, point.x
    if keeper is not None:
        measure = lambda error: keeper.optimality(state.direction_state, x, estimate.gradient, error)
        optimality = measure(None)
        return optimality, optimality if estimate.error is None else measure(estimate.error)
    projected = objective.projected_gradient(x, estimate.gradient)
    optimality = max_abs(projected) if parts.measure is None else parts.measure(point.value, projected)
    return optimality, optimality if estimate.error is None else worst_optimality(objective, x, estimate)


def _nominate(
    parts: Parts, state: DescentState, point: Point, estimate: Estimate, optimality: Array, converged: Array
) -> DescentState:
    """The lowest point so far, or under noise the average; but a stationary point outranks both."""
    improved = converged | (point.value <= state.best.value)
    nominated = select(improved, (point, optimality), (state.best, state.optimality))
    if state.noise is not None:
        state = replace(state, average=state.average.add(point, estimate.gradient, state.noise.sigma))
        averaged = state.average.nominee(parts.objective, point), jnp.full_like(optimality, jnp.inf)
        nominated = select(state.noisy & ~converged, averaged, nominated)
    return replace(state, best=nominated[0], optimality=nominated[1])
