"""Revising the scale of a descent when the run proves it wrong.

A variable whose length is too short lags: its slope hardly changes from step to step. So does one in a narrow
valley, which no scaling mends. To tell them apart the curvature is measured: by differences if the gradients
are estimates, and otherwise by secants in generic directions, as in the equilibration of Bradley and Murray.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.numerics import max_abs, nonzero
from jaxopt_nsg.base.pytree import select
from jaxopt_nsg.core import scaling
from jaxopt_nsg.core.stopping import Evidence, negligible
from jaxopt_nsg.solvers.local.parts import Parts
from jaxopt_nsg.solvers.local.safeguards import probe
from jaxopt_nsg.solvers.local.state import NO_LOOK, SECANT, DescentState, Pass, Secants

FROZEN = 25.0
"""The curvature is measured once a variable is this many times n steps from the end of its way."""
KEEPS_UP = 2.5
"""One that is nearer than this many times n keeps its length. Among many, some lag by chance."""
SLOW = 30
"""After this many times n steps in one scale, every variable counts as lagging, and any revision pays."""
SECANTS = 3
SPREAD = 8.0
"""A revision restarts the direction, so it must change the lengths' ratios by this factor."""
SETTLING = 3
"""The steps after a revision before the next look at the scale."""


def ask_for_curvature(
    parts: Parts, state: DescentState, made: Pass, slopes: Array
) -> tuple[DescentState, Array]:
    """Have the curvature measured if variables lag. Also tell whether this pass has just measured it."""
    objective, scale, gradients = parts.objective, state.scale, parts.gradients
    lags = _lags(state.evidence, slopes, made.s, objective.room_downhill(state.x, slopes))
    is_time = (state.nit >= scale.next_check) & (made.step > 0)
    is_due = is_time & (gradients.oracle.partial(objective) or max_abs(lags) > FROZEN * objective.size)
    if gradients.oracle.exact:
        restarts = (state.failures > 0) & (made.step == 0) & (state.nit > scale.revised_at)
        all_lag = restarts | (is_time & _is_slow(state))
        is_due = (is_due | all_lag) & ~state.noisy
        lags = jnp.where(all_lag & (slopes != 0), jnp.inf, lags)
        secants = Secants(jnp.int32(0), slopes, lags, jnp.zeros_like(lags), state.direction)
        return replace(
            state,
            scale=replace(
                scale,
                next_check=jnp.where(
                    is_time, 2 * state.nit - jnp.maximum(scale.revised_at, 0), scale.next_check
                ),
            ),
            secants=select(is_due, secants, state.secants),
            look=jnp.where(is_due, SECANT, state.look),
            forced_step=jnp.where(is_due, 1, state.forced_step),
        ), jnp.asarray(False)

    conclusive = gradients.is_conclusive(state.oracle_state)
    revises = conclusive & (state.nit > scale.revised_at)
    revises &= is_due | state.is_fresh | ~state.oracle_state.keeps_reference
    asked = gradients.verify(state.oracle_state, state.x, for_good=False)
    return replace(
        state,
        scale=replace(scale, next_check=jnp.where(is_due, state.nit + state.nit // 4 + 1, scale.next_check)),
        oracle_state=select(is_due & ~conclusive & ~state.noisy, asked, state.oracle_state),
    ), revises


def _is_slow(state: DescentState) -> Array:
    return state.nit - state.scale.revised_at >= SLOW * state.x.size


def _lags(evidence: Evidence, slopes: Array, s: Array, room: Array | None) -> Array:
    """For each variable, the inverse of the share of its way that a step goes: to no slope, or to a bound."""
    steps = jnp.abs(slopes) / (evidence.root_curvature * jnp.sqrt(evidence.recent))
    if room is not None:
        steps = jnp.minimum(steps, room / jnp.abs(s))
    return jnp.where(slopes != 0, steps, 0)


def secant_step(parts: Parts, state: DescentState) -> Array:
    """A small share of the lengths, by the stiffest variable known, that outlasts the rounding of x."""
    objective, lengths, eps = parts.objective, state.scale.lengths, parts.objective.model.resolution
    natural = scaling.lengths(_size(parts, state), state.secants.slopes, state.evidence.root_curvature)
    share = eps**0.25 * jnp.minimum(jnp.min(natural / lengths), scaling.EXTRAPOLATION)
    size = jnp.maximum(share * lengths, 16 * eps * jnp.abs(state.x))
    step = size * scaling.generic_direction(lengths, state.secants.count + 1)
    return objective.stepped_inward(state.x, step) - state.x


def take_secant(parts: Parts, state: DescentState, made: Pass) -> tuple[DescentState, Array]:
    """Learn from a pass that looked for curvature. Also tell whether it was the last, and go back if so."""
    secants, eps = state.secants, parts.objective.model.resolution
    s, y, error = made.s, made.y, 4 * eps * jnp.abs(state.gradient)
    is_usable = (state.look == SECANT) & jnp.isfinite(made.point.value) & jnp.all(jnp.isfinite(y))
    # A step that constraints have all but removed shows the other variables' effect, not this one's.
    moved = jnp.maximum(jnp.abs(s), max_abs(s / state.scale.lengths) * state.scale.lengths / 4)
    root_curvature = jnp.sqrt(jnp.maximum(jnp.abs(y), error)) / jnp.sqrt(nonzero(moved))
    root_curvature = jnp.maximum(
        secants.root_curvature, jnp.where(is_usable & (moved > 0), root_curvature, 0)
    )
    size = _size(parts, state)
    seen = state.evidence.after_step(s, y, y, error, negligible(parts.objective, size))
    # A secant that has climbed a far wall shows a wrong length, but not the curvature here.
    is_local = is_usable & (made.point.value - state.line.value <= size)
    evidence = select(is_local, replace(state.evidence, root_curvature=seen.root_curvature), state.evidence)
    is_last = (state.look == SECANT) & (secants.count + 1 >= SECANTS)
    return replace(
        state,
        evidence=evidence,
        secants=replace(secants, count=secants.count + 1, root_curvature=root_curvature),
        look=jnp.where(is_last, NO_LOOK, state.look),
        forced_step=jnp.where(is_last, -1, state.forced_step),
        direction=jnp.where(is_last, secants.direction, state.direction),
    ), is_last


def revise(parts: Parts, state: DescentState, slopes: Array) -> DescentState:
    """Take the scale that the measured curvature implies, if it is another, and start afresh."""
    objective, scale, curvature = parts.objective, state.scale, state.evidence.root_curvature
    if state.secants is not None:
        slopes, curvature = state.secants.slopes, _lagging_curvature(scale.lengths, state.secants)
    room = objective.room_downhill(state.x, slopes)
    lengths, size = scaling.revised_scale(
        scale.lengths, slopes, curvature, _size(parts, state), room, objective.box
    )
    if objective.coupled is not None:
        lengths = scaling.shared(lengths, objective.coupled)
    most, least = max_abs(lengths / scale.lengths), 1 / max_abs(scale.lengths / lengths)
    spread = jnp.where(_is_slow(state), SPREAD / 3, SPREAD)
    changes = (most > spread * least) | (least > scaling.WRONG) | (most * scaling.WRONG < 1)
    revised = replace(
        scale.resized(lengths, size),
        growth=scaling.growth(lengths, state.evidence.travel(state.x)),
        revised_at=state.nit,
    )
    if state.secants is not None:
        # Should the search fail in the new scale, the curvature is measured once more.
        revised = replace(
            revised, next_check=state.nit + SETTLING, revised_at=state.nit - (state.failures == 0)
        )
    afresh = replace(
        state, scale=revised, forced_step=jnp.zeros_like(size), least_slope=jnp.full_like(size, jnp.inf)
    )
    return select(changes & jnp.isfinite(size), afresh, state)


def _lagging_curvature(lengths: Array, secants: Secants) -> Array:
    """Roots of curvature that keep the lengths' ratios, except as far as a variable both lags and is flat."""
    scaled = secants.root_curvature * lengths
    stiffest = max_abs(scaled)
    share = jnp.maximum((scaled / nonzero(stiffest)) ** 2, 1 / secants.lags)
    return stiffest * jnp.sqrt(jnp.where(share * (KEEPS_UP * lengths.size) < 1, share, 1)) / lengths


def _size(parts: Parts, state: DescentState) -> Array:
    """The decrease so far, or else a change of f that stands out from its rounding."""
    objective, evidence, value = parts.objective, state.evidence, state.line.value
    visible = objective.model.resolution**probe.CLEAR * evidence.rounding(objective, value)
    return jnp.maximum(evidence.decrease(objective, value), visible)
