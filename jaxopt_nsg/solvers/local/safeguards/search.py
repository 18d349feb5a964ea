"""Guards on a line search: against leaps, against a first trial that is far off, and against rounding."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.numerics import dot
from jaxopt_nsg.base.pytree import when
from jaxopt_nsg.line_searches.base import Line
from jaxopt_nsg.oracles.base import Estimate
from jaxopt_nsg.solvers.local.parts import Parts
from jaxopt_nsg.solvers.local.state import DescentState

FRESH_DECREASE = 0.05
"""The share of its predicted decrease that a step without curvature must make."""
LOST_TRIALS, SHORTENING, SHORTEST = 8, 1e-3, 1e-30
"""After this many trials with nothing lower, a search starts again this much nearer, down to that step."""
NOTHING = 1e-24
"""A gain below this share of the decrease so far is nothing, even where f has no rounding."""


def is_leap(parts: Parts, state: DescentState, step: Array, value: Array) -> Any:
    """A step that knows no curvature may leap over the valley, onto a plateau that is a little lower."""
    if not parts.tests or parts.gradients.oracle.partial(parts.objective):
        return False
    return state.is_fresh & ~state.noisy & ~state.line.decreases(step, value, FRESH_DECREASE)


def has_leapt(parts: Parts, state: DescentState, estimate: Estimate, heading: Array) -> Any:
    """Differences that are far too wide foresee such a leap. It shows in slopes that have vanished."""
    if not parts.tests or parts.gradients.oracle.exact:
        return False
    vanished = dot(jnp.where(estimate.gradient == 0, state.gradient, 0), heading)
    is_settled = ~parts.gradients.is_calibrating(state.oracle_state)
    return state.is_fresh & ~state.is_checked & is_settled & (vanished < state.line.slope / 2)


def shorten_if_lost(parts: Parts, state: DescentState, step: Array, value: Array) -> DescentState:
    """A search that finds nothing lower starts again, far nearer. So any search finds the scale."""
    line, first = state.line, step * SHORTENING
    is_lost = (
        (state.forced_step < 0) & ~state.noisy & (state.lowest_value >= line.value) & (value != line.value)
    )
    is_lost &= state.trials >= min(LOST_TRIALS, parts.search.max_trials)
    is_lost &= (first > SHORTEST) & (step < line.first)

    def shorten(_: Any) -> tuple[Line, Array, Any]:
        nearer = replace(line, first=first, longest=jnp.where(jnp.isinf(line.longest), line.longest, step))
        return nearer, jnp.int32(0), parts.search.start(state.search_state, nearer)

    following, trials, search_state = when(is_lost, shorten, (line, state.trials, state.search_state))
    return replace(state, line=following, trials=trials, search_state=search_state)


def count_idle_steps(
    parts: Parts, state: DescentState, before: DescentState, step: Array
) -> tuple[DescentState, Array]:
    """Count the steps in a row that leave the value as it was, and tell whether this one needs a review."""
    objective, evidence, value = parts.objective, state.evidence, state.line.value
    change, gain = jnp.abs(before.line.value - value), before.best.value - value
    progressed, is_level = gain > state.line.slack, change <= state.line.slack
    state = replace(
        state,
        failures=jnp.where(progressed, 0, state.failures),
        idle=jnp.where(progressed | state.noisy, 0, state.idle + is_level),
        least_slope=jnp.where(progressed, jnp.inf, state.least_slope),
    )
    if evidence is None:
        return state, is_level
    nothing = 2 * evidence.rounding(objective, value) + NOTHING * evidence.decrease(objective, value)
    gains_nothing = (change <= nothing) & (step > 0)
    level = jnp.where(gain > nothing, 0, state.level + gains_nothing)
    # The steps after this one may be lost in rounding, and show the stopping test no curvature.
    faint = nothing + 4 * objective.model.resolution * evidence.decrease(objective, value)
    is_last_clear = (state.promise <= faint) & (before.promise > faint)
    return replace(state, level=level), is_level | gains_nothing | is_last_clear


def slack_of(parts: Parts, state: DescentState, value: Array, start_value: Array) -> Array:
    # A small value may be the difference of large terms. A failed search is the sign of that.
    large = 8 * jnp.maximum(jnp.abs(value), jnp.abs(start_value))
    rounding = parts.objective.model.resolution * jnp.where(state.failures > 0, large, jnp.abs(value))
    rounding += 0 if state.target is None else state.target.prox.error
    return 2 * (rounding if state.noise is None else rounding + state.noise.sigma)
