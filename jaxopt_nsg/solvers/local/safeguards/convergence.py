"""Judging a point just reached: whether the run is over, or the point must be checked or probed first."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.numerics import max_abs
from jaxopt_nsg.base.pytree import select, when
from jaxopt_nsg.core.ledger import Point
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.status import Status, first_status
from jaxopt_nsg.core.stopping import (
    CONFIRMATIONS,
    FURTHER_STEPS,
    SLOW_STEPS,
    Verdict,
    has_plunged,
    has_run_off,
)
from jaxopt_nsg.oracles.base import Estimate
from jaxopt_nsg.oracles.verification import worst_optimality
from jaxopt_nsg.solvers.local.parts import Parts
from jaxopt_nsg.solvers.local.safeguards import probe
from jaxopt_nsg.solvers.local.state import RAY, DescentState, Pass

STALLS = 2
"""A run has stalled when a search fails again after a restart."""


class Finding(NamedTuple):
    looks_stationary: Array
    is_proven: Array
    optimality: Array
    margin: Array
    """Values that are closer count as equal."""
    needs_probe: Any = False
    descent_ends: Any = False
    """The probe's descent has shown what it can."""
    may_diverge: Any = True
    passes: Any = False
    is_adrift: Any = False
    """A probe would then only measure the same rounding."""


def check_convergence(parts: Parts, state: DescentState, made: Pass, slopes: Array) -> DescentState:
    """`slopes` is the gradient less the parts that constraints hold."""
    rise = made.point.value - made.earlier_value
    state = when(state.is_on_ray, lambda state: _end_ray(parts.objective, state, rise), state)
    found = _examine(parts, state, made, slopes)
    state = _note_steepness(state, slopes, found.optimality)
    # A partial oracle needs n steps to see every direction.
    patience = SLOW_STEPS * (state.x.size if parts.gradients.oracle.partial(parts.objective) else 1)
    last_step = jnp.minimum(state.last_step, 2 * state.nit + min(patience, 2**30))
    state = replace(state, last_step=jnp.where(found.passes, last_step, state.last_step))
    if state.noise is not None:
        state = replace(state, confirmations=jnp.where(found.is_proven, state.confirmations + 1, 0))
        found = found._replace(
            is_proven=found.is_proven & (~state.noisy | (state.confirmations >= CONFIRMATIONS))
        )
    matters = found.looks_stationary | (state.failures >= STALLS) | (made.step == 0) | is_far(state)
    matters |= state.is_probing | parts.gradients.is_calibrating(state.oracle_state)
    return when(matters, lambda state: _act(parts, state, made, found), state)


def _examine(parts: Parts, state: DescentState, made: Pass, slopes: Array) -> Finding:
    objective, gradients, evidence, point, estimate = (
        parts.objective,
        parts.gradients,
        state.evidence,
        made.point,
        made.estimate,
    )
    optimality, tol = measure_optimality(parts, state, point, estimate), objective.limits.tol
    at_worst = optimality if estimate.error is None else _worst_optimality(parts, state, estimate)
    conclusive = gradients.is_conclusive(state.oracle_state)
    margin = 64 * objective.model.resolution * jnp.abs(point.value)
    if evidence is None:
        return Finding(
            optimality <= tol, (optimality <= tol) & (at_worst <= tol) & conclusive, optimality, margin
        )

    has_failed = state.failures > 0
    gives_up = (state.level >= FURTHER_STEPS) | has_failed | (state.nit >= state.last_step)
    verdict, gain = _test(parts, state, made, slopes, gives_up), evidence.newton_gain(slopes)
    may_be_minimum = ~evidence.is_concave | has_failed | (gain == 0)
    is_adrift = not parts.has_only_a_box and evidence.is_adrift(point, estimate.gradient - slopes)
    may_be_minimum &= jnp.logical_not(is_adrift) & (state.target is None or state.target.prox.is_accurate)
    may_waive = jnp.logical_not(objective.limits.requires_tol | gradients.is_calibrating(state.oracle_state))
    # A first failure that rounding does not explain calls for a restart, and not yet for a verdict.
    restarts = (state.failures == 1) & ~evidence.is_lost_in_rounding(objective, point, gain)
    waives = gives_up & may_waive & ~(restarts & ~state.has_probed)
    looks_stationary = ((optimality <= tol) | waives) & verdict.passes & may_be_minimum
    most_steps = min(10 + 2 * objective.size, probe.MOST_STEPS)
    return Finding(
        looks_stationary,
        looks_stationary
        & conclusive
        & ((at_worst <= tol) | waives)
        & verdict.passes_at_worst
        & may_be_minimum,
        optimality,
        margin=jnp.maximum(margin, evidence.quantum + verdict.gain),
        needs_probe=evidence.has_not_gained(objective, point.value)
        | jnp.any(state.evidence.unexplored(parts.objective, state.x, state.gradient)),
        descent_ends=state.probe is not None and (state.probe.has_settled(gain, most_steps) | has_failed),
        may_diverge=evidence.promises_more(objective, point.value, slopes),
        passes=verdict.passes & ~state.noisy & may_waive,
        is_adrift=is_adrift,
    )


def _test(parts: Parts, state: DescentState, made: Pass, slopes: Array, gives_up: Array) -> Verdict:
    evidence, lengths, error, middle = (
        state.evidence,
        state.scale.lengths,
        made.estimate.error,
        made.estimate.gradient,
    )
    if error is not None and not parts.has_only_a_box:
        # A move along the constraints takes other variables with it, and their errors too.
        error, middle = jnp.where(slopes == 0, 0, error + max_abs(error * lengths) / lengths), slopes
    if state.noise is not None:
        first_value = jnp.maximum(evidence.first_value, made.point.value + state.noise.sigma)
        evidence = replace(evidence, first_value=first_value)
    return evidence.test(
        parts.objective,
        made.point,
        middle,
        slopes,
        error,
        gives_up=gives_up,
        has_failed=state.failures > 0,
        may_be_valley=True,
    )


def _act(parts: Parts, state: DescentState, made: Pass, found: Finding) -> DescentState:
    """End the run, or have the point checked or probed, or go back to a lower one."""
    gradients, point, noisy, proven = parts.gradients, made.point, state.noisy, found.is_proven
    calibrates, conclusive = (
        gradients.is_calibrating(state.oracle_state),
        gradients.is_conclusive(state.oracle_state),
    )
    verifies = found.looks_stationary & jnp.logical_not(conclusive) & ~noisy
    stalls = (state.failures >= STALLS) & jnp.logical_not(calibrates)
    # A nonmonotone run can settle above its best point. It then goes back there.
    gain = made.earlier_best - point.value
    goes_back = ~noisy & (gain < -found.margin) & (proven | stalls)
    ends = (proven | stalls) & ~goes_back
    is_answer = ends & proven
    if state.probe is not None:
        wants_probe = ends & ~noisy & (found.needs_probe | ~proven) & jnp.logical_not(found.is_adrift)
        is_lower = gain > found.margin
        state, descends, returns = _steer_probe(state, wants_probe, is_lower, found.descent_ends, calibrates)
        ends &= ~descends & ~state.is_on_ray
        is_answer, goes_back = (ends & proven) | state.is_on_ray, jnp.where(descends, returns, goes_back)

    diverged = has_plunged(state.line.value, state.first_size)
    diverged |= (gain > state.line.slack) & found.may_diverge & is_far(state)
    redraws = found.looks_stationary & noisy & ~ends
    stays = (verifies | goes_back | redraws | calibrates) & jnp.logical_not(state.is_on_ray)
    best, optimality = select(is_answer, (point, found.optimality), (state.best, state.optimality))
    return replace(
        state,
        x=jnp.where(goes_back, state.best.x, state.x),
        best=best,
        optimality=optimality,
        nit=state.nit + (redraws & (made.step == 0)),
        status=first_status(
            (ends & proven, Status.CONVERGED), (diverged, Status.UNBOUNDED), (ends, Status.STALLED)
        ),
        forced_step=jnp.where(stays, 0, state.forced_step),
        least_slope=jnp.where(
            verifies & (not gradients.oracle.partial(parts.objective)), jnp.inf, state.least_slope
        ),
        search_state=select(goes_back, parts.search.init(jnp.zeros_like(gain)), state.search_state),
        oracle_state=select(verifies, gradients.verify(state.oracle_state, point.x), state.oracle_state),
    )


def is_far(state: DescentState) -> Array:
    return has_plunged(state.line.value, state.first_size) | has_run_off(state.x, state.start_size)


def _note_steepness(state: DescentState, slopes: Array, optimality: Array) -> DescentState:
    """A step that leaves the value as it was is not idle if it lowers the slopes."""
    steepness = optimality if state.evidence is None else max_abs(slopes * state.scale.lengths)
    idle = jnp.where(steepness < state.least_slope, 0, state.idle)
    return replace(state, idle=idle, least_slope=jnp.minimum(steepness, state.least_slope))


def _end_ray(objective: Objective, state: DescentState, rise: Array) -> DescentState:
    """At the end of a ray the probe's descent begins. It may have to stand in for the whole run's."""
    evidence, value = state.evidence, state.line.value
    is_local = (
        (state.failures >= STALLS) & (rise > 0) & (rise < probe.SETTLED * (evidence.first_value - value))
    )
    has_no_measure = evidence.is_lost_in_rounding(
        objective, state.best, evidence.first_value - state.best.value
    )
    starts_over = ((value > evidence.first_value) & has_no_measure) | is_local
    return replace(
        state,
        probe=replace(probe.Probe.open(0 * rise), stage=jnp.int32(probe.DESCENDING), rise=rise),
        evidence=select(starts_over, replace(evidence, origin=state.x, first_value=value), evidence),
        failures=jnp.int32(0),
    )


def _steer_probe(
    state: DescentState, is_wanted: Array, is_lower: Array, descent_ends: Array, calibrates: Any
) -> tuple[DescentState, Array, Array]:
    """Begin a probe, or end its descent. Also tell whether it was descending, and must go back now."""
    stage, steps = state.probe.stage, state.probe.steps
    descends, begins = stage == probe.DESCENDING, is_wanted & (stage == probe.NOT_YET)
    # A ray goes downhill even if the gradient is wrong. Only the descent from its end shows a way on.
    escapes = descends & is_lower & (steps > 0)
    # Differences that are still seeking their intervals give zeros, which say nothing of the descent.
    has_slopes = jnp.logical_not(calibrates)
    returns = descends & ~escapes & descent_ends & has_slopes
    stage = first_status(
        (begins, probe.FIRST_RAY), (escapes, probe.NOT_YET), (returns, probe.DONE), otherwise=stage
    )
    state = replace(
        state,
        nit=state.nit + escapes,
        probe=replace(state.probe, stage=stage, steps=jnp.where(descends, steps + has_slopes, 0)),
        failures=jnp.where(returns, 1, state.failures),
        look=jnp.where(begins, RAY, state.look),
        forced_step=jnp.where(begins, 1, state.forced_step),
    )
    return state, descends, returns


def measure_optimality(parts: Parts, state: DescentState, point: Point, estimate: Estimate) -> Array:
    """The first-order measure, in the user's units."""
    if parts.feasible_direction is not None:
        optimality = parts.feasible_direction.optimality(
            state.direction_state, point.x, estimate.gradient, None
        )
    elif parts.follows_prox:
        optimality = state.target.optimality
    else:
        optimality = max_abs(parts.objective.projected_gradient(point.x, estimate.gradient))
    return jnp.where(parts.gradients.is_calibrating(state.oracle_state), jnp.inf, optimality)


def _worst_optimality(parts: Parts, state: DescentState, estimate: Estimate) -> Array:
    if parts.follows_prox:
        error = estimate.error * (1 if parts.tests else parts.units(state.scale))
        return measure_optimality(parts, state, state.best, estimate) + max_abs(error)
    if parts.feasible_direction is None:
        return worst_optimality(parts.objective, state.x, estimate)
    return parts.feasible_direction.optimality(
        state.direction_state, state.x, estimate.gradient, estimate.error
    )
