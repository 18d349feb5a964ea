"""One pass: evaluate a point, and accept it, try another, or recover from a failed search."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.core.ledger import Ledger, Point
from jaxopt_nsg.core.pytree import select
from jaxopt_nsg.core.status import RUNNING, Status, first_status
from jaxopt_nsg.core.vectors import dot
from jaxopt_nsg.oracles.oracle import Estimate, Site
from jaxopt_nsg.solvers.descent.arrival import arrive
from jaxopt_nsg.solvers.descent.parts import Parts
from jaxopt_nsg.solvers.descent.state import DescentState

PATIENCE = 25
"""This many steps in a row that gain nothing beyond rounding count as a failed search."""


def gradient_cost(parts: Parts, state: DescentState, ledger: Ledger) -> Any:
    repeats = 0 if state.noise is None else state.noise.cost(ledger)
    return parts.gradients.cost(state.oracle_state) + repeats


def make_pass(parts: Parts, state: DescentState, ledger: Ledger) -> tuple[DescentState, Ledger]:
    objective, search = parts.objective, parts.search
    lands = state.landing >= 0
    step = jnp.where(lands, state.landing, state.search_state.step)
    x, heading = _along(parts, state, step)
    site, ledger = parts.gradients.oracle.visit(objective, x, ledger)
    value = site.point.value
    undefined = jnp.isinf(value)

    affordable = gradient_cost(parts, state, ledger) <= objective.limits.max_evals - ledger.cost
    wanted = ~undefined & affordable & (lands | search.needs_slope(state.search_state, state.line, value))
    point, estimate, state, ledger = _gradient_if(wanted, parts, site, state, ledger)
    slope = dot(parts.working_gradient(estimate), heading)
    usable = jnp.isfinite(slope + point.value)
    value = jnp.where(usable, value, jnp.inf)

    # Each branch asks the search again, so that XLA computes in it only what that branch needs.
    update = lambda: search.update(state.search_state, state.line, value, slope)

    def accept(state: DescentState) -> tuple[DescentState, Array]:
        state = arrive(parts, replace(state, search_state=update()[1]), point, estimate, step)
        return state, (state.landing < 0) & (~(state.line.slope < 0) | (state.idle >= PATIENCE))

    def reject(state: DescentState) -> tuple[DescentState, Array]:
        is_lowest = ~lands & (value < state.lowest_value)
        state = replace(
            state,
            best=select(state.at_start, point, state.best),
            search_state=update()[1],
            trials=state.trials + 1,
            lowest_step=jnp.where(is_lowest, step, state.lowest_step),
            lowest_value=jnp.where(is_lowest, value, state.lowest_value),
        )
        exhausted = lands | (state.trials >= search.max_trials) | ~(state.search_state.step > 0)
        return state, exhausted & (affordable | undefined)

    state, failed = jax.lax.cond(wanted & usable & (lands | update()[0]), accept, reject, state)
    return _recover_if(failed & (state.status == RUNNING), parts, state, undefined), ledger


def _along(parts: Parts, state: DescentState, step: Array) -> tuple[Array, Array]:
    """The point at `step`, and the heading of the path there, which bends at each bound that it meets."""
    objective, shift = parts.objective, step * state.direction
    if parts.keeper is not None:
        return objective.clip(parts.keeper.trial(state.direction_state, state.x, shift)), state.direction
    straight = state.x + shift
    x = objective.clip(straight)
    return x, state.direction if objective.box is None else jnp.where(x == straight, state.direction, 0)


def _gradient_if(
    wanted: Array, parts: Parts, site: Site, state: DescentState, ledger: Ledger
) -> tuple[Point, Estimate, DescentState, Ledger]:
    # Probes never change the record, nor the point unless it is noisy, so neither passes through the branch.
    def estimate() -> tuple[Any, ...]:
        here, point, noise, spent = site, None, state.noise, ledger
        if noise is not None:
            point, noise, spent = noise.measure(parts.objective, site.point, spent)
            here = replace(site, point=point, noise=noise.sigma)
        estimate, oracle_state, spent = parts.gradients.estimate(here, state.oracle_state, spent)
        return point, estimate, oracle_state, noise, replace(spent, best=None)  # type: ignore[arg-type]

    def skip() -> tuple[Any, ...]:
        point, nothing = None if state.noise is None else site.point, parts.gradients.blank(state.x)
        return point, nothing, state.oracle_state, state.noise, replace(ledger, best=None)  # type: ignore[arg-type]

    point, result, oracle_state, noise, spent = jax.lax.cond(wanted, estimate, skip)
    state = replace(state, oracle_state=oracle_state, noise=noise)
    return site.point if point is None else point, result, state, replace(spent, best=ledger.best)


def _recover_if(failed: Array, parts: Parts, state: DescentState, undefined: Array) -> DescentState:
    """After a failed search: land on its lowest trial, or look again with a better gradient, or stop."""
    if not parts.safeguarded:
        ending = jnp.where(state.at_start, Status.NON_FINITE, Status.STALLED)
        return replace(state, status=first_status((failed, ending), otherwise=state.status))

    salvages = (state.landing < 0) & (state.lowest_value < state.line.value - state.line.slack)
    looks_again = failed & ~salvages
    # Under noise a failure is ordinary. It counts as a step, so that a budget of steps still ends the run.
    is_chance = looks_again & state.noisy & ~state.at_start
    refines = looks_again & ~is_chance
    refined, can_refine = parts.gradients.refine(state.oracle_state, state.x)
    hopeless = refines & jnp.logical_not(can_refine)
    return replace(
        state,
        nit=state.nit + is_chance,
        status=first_status(
            (state.at_start & (hopeless | (failed & undefined)), Status.NON_FINITE),
            (hopeless & (state.failures > 0), Status.STALLED),
            otherwise=state.status,
        ),
        landing=jnp.where(failed, jnp.where(salvages, state.lowest_step, 0), state.landing),
        forget=state.forget | looks_again,
        failures=state.failures + hopeless,
        idle=jnp.where(failed, 0, state.idle),
        oracle_state=select(refines, refined, state.oracle_state),
    )
