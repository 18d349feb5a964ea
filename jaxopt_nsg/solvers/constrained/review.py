"""The decision between two rounds: stop, step onto the constraints, start elsewhere, or go on."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.core.ledger import Ledger, Point
from jaxopt_nsg.core.pytree import select
from jaxopt_nsg.core.scaling import generic_direction
from jaxopt_nsg.core.status import Status, first_status
from jaxopt_nsg.core.vectors import max_abs
from jaxopt_nsg.solvers.constrained.conditions import Conditions
from jaxopt_nsg.solvers.constrained.state import SOLVE, VISIT, Attempt, Round, RoundsState, Schedule
from jaxopt_nsg.solvers.descent import CONFIRMATIONS, DIVERGED, FIRST_STEP

FIRST_TOL = 1e-2
PROGRESS = 0.25
"""The weight grows unless a round shrinks the gap to this share."""
NEAR = 1e-3
"""Within this scaled gap of the constraints, Newton's steps onto them are trusted."""
NOISY_GAP = 1e-2
"""Under noise the weight stops growing at this violation: wide probes of a sharp kink would mislead."""
FLAT = 1e-4
"""A scaled violation whose slope is below this is a local minimum."""
PATIENCE = 6
"""This many idle rounds end an attempt."""
POLISHES = 3
RESTARTS = 3
RESTART_REACH = 0.3
PROBE_REACH = 0.01


@dataclass(frozen=True)
class Review:
    """Multipliers and gaps are scaled, as in `Conditions`."""

    schedule: Schedule
    state: RoundsState
    conditions: Conditions
    noisy: Array
    most_steps: Any
    """How far the cap on an inner solve's steps may grow."""

    def conclude(self, ledger: Ledger) -> tuple[RoundsState, Ledger]:
        """The next state, except for the inner solver's."""
        state, conditions, point = self.state, self.conditions, self.conditions.point
        best, record = conditions.rejudged(state.best), conditions.rejudged(ledger.best)
        # Far enough out, rounding hides any contradiction. So such a point proves nothing by itself.
        counts = ~self.ran_away | best.feasible | record.feasible
        is_best = counts & (self.converged | ~best.beats(point) | (self.noisy & point.feasible))
        best = select(is_best, point, best)
        ledger = replace(ledger, best=record).record(best)
        known = select(self.noisy, best, ledger.best)

        is_unbounded = (
            self.ran_away & counts & ((conditions.violation <= NEAR) | self._is_far(known.x) & known.feasible)
        )
        may_mend = ~jnp.where(self.noisy, known.feasible, point.feasible) | self.is_undefined | self.ran_away
        may_mend |= self.contradicts
        restarts = self.is_stuck & may_mend & (state.restarts < RESTARTS) & ~is_unbounded
        gives_up = self.is_stuck & ~restarts
        # The last restart after running away looks for a feasible point out there.
        stays_far = self.ran_away & known.feasible & (state.restarts == RESTARTS - 1)
        seeks = jnp.where(restarts & self.ran_away, stays_far | ~counts, state.round.seeks & ~known.feasible)
        begins_afresh = restarts | (state.round.seeks & ~seeks)

        x = jnp.where(self.corrects, conditions.objective.clip(point.x + self.correction), point.x)
        x = jnp.where(restarts & ~stays_far, self._restart_point(known), x)
        x = jnp.where(self.probes, self._probe_point(), x)
        looks_again = (restarts & ~stays_far) | self.corrects | (self.holds & ~self.converged)
        return replace(
            state,
            x=x,
            best=best,
            optimality=jnp.where(is_best, self.optimality, state.optimality),
            best_multipliers=jnp.where(is_best, self.fitted * conditions.to_user, state.best_multipliers),
            nit=state.nit + state.solved,
            status=first_status(
                (self.converged, Status.CONVERGED),
                (is_unbounded, Status.UNBOUNDED),
                (gives_up & known.feasible, Status.STALLED),
                (gives_up, Status.INFEASIBLE),
            ),
            phase=jnp.where(looks_again, VISIT, SOLVE).astype(jnp.int32),
            anchor=jnp.where(looks_again, state.anchor, x),
            solved=jnp.asarray(False),
            corrected_gap=jnp.where(self.corrects, self.gap, 0),
            polishes=state.polishes + self.polishes,
            confirmations=jnp.where(self.holds, state.confirmations + 1, 0),
            restarts=state.restarts + (restarts | self.probes),
            # A run that began at a solution has only the way back from the probe to measure f's changes by.
            scale=select(self.probes & (state.nit == 0), state.scale.begun_again(), state.scale),
            rows_contradict=state.rows_contradict | self.contradicts,
            round=replace(self._next_round(begins_afresh), seeks=seeks),
            attempt=select(begins_afresh | self.probes, Attempt.open(x), self.attempt),
        ), ledger

    @property
    def tol(self) -> Array:
        return self.conditions.objective.limits.tol

    @cached_property
    def multipliers(self) -> Array:
        last, conditions = self.state.round, self.conditions
        implied = last.implied_multipliers(conditions.rows, conditions.point.constraints, self.schedule)
        return jnp.where(self.state.solved, implied, last.multipliers) / conditions.to_user

    @cached_property
    def fitted(self) -> Array:
        return self.conditions.fitted(self.multipliers)

    @cached_property
    def stationarity(self) -> Array:
        return self.conditions.stationarity(self.fitted)

    @cached_property
    def optimality(self) -> Array:
        measure = jnp.maximum(self.stationarity, self.conditions.slackness(self.fitted))
        return jnp.where(self.conditions.survey.is_finite, measure, jnp.inf)

    @cached_property
    def gap(self) -> Array:
        return max_abs(self.conditions.gaps(self.multipliers))

    @cached_property
    def error(self) -> Array:
        return jnp.maximum(max_abs(self.conditions.residual(self.fitted)), self.gap)

    @cached_property
    def attempt(self) -> Attempt:
        return select(
            self.state.solved, self.state.attempt.after_round(self.gap, self.error), self.state.attempt
        )

    @cached_property
    def holds(self) -> Array:
        """Whether the point is feasible and stationary, as far as one survey can tell."""
        survey = self.conditions.survey
        idle, limits = self.attempt.idle, self.conditions.objective.limits
        waives = (idle > 0) & jnp.logical_not(limits.requires_tol) & survey.is_finite
        waives &= self.conditions.passes_within_rounding(
            self.fitted, self.state.scale.origin, self.state.scale.first_value, idle
        )
        holds = self.conditions.point.feasible & ((self.optimality <= self.tol) | waives) & ~self.ran_away
        if survey.errors is None:
            return holds
        # Differences prove nothing under noise, or if they were too narrow to change the value.
        return holds & ~self.noisy & (self._inner_ended(Status.CONVERGED) | jnp.any(survey.slopes[0] != 0))

    @cached_property
    def converged(self) -> Array:
        return (
            self.holds
            & ~self.polishes
            & ~self.probes
            & ~self.contradicts
            & (~self.noisy | (self.state.confirmations + 1 >= CONFIRMATIONS))
        )

    @cached_property
    def unexplored(self) -> Array:
        """The variables that no round has moved: all at the start, and later those without any slope."""
        state, conditions = self.state, self.conditions
        slopes = jnp.abs(conditions.gradient) + jnp.abs(self.fitted) @ jnp.abs(conditions.jacobian)
        is_still = (state.x == state.scale.origin) & (slopes == 0)
        return (jnp.maximum(*conditions.room) > 0) & (is_still | ((state.nit == 0) & ~state.solved))

    @cached_property
    def probes(self) -> Array:
        """A stationary point that no descent has led to may be a maximum or a saddle, so it is left once."""
        is_final = self.holds & ~self.polishes & ~self.contradicts & ~self.noisy
        return is_final & (self.state.restarts == 0) & jnp.any(self.unexplored)

    @cached_property
    def contradicts(self) -> Array:
        """Whether a violation that is small enough to pass is one that Newton's step cannot mend."""
        conditions, rows = self.conditions, self.conditions.rows
        values, units = conditions.point.constraints, conditions.survey.units
        mended = values + conditions.survey.slopes[1:] @ (self.correction / units)
        rounding = (
            rows.rounding(values, conditions.terms) + jnp.finfo(values.dtype).eps * conditions.sizes[1:]
        )
        remains = jnp.any(rows.violations(values) > rounding) & jnp.any(rows.violations(mended) > rounding)
        return conditions.point.feasible & remains & (self.holds | self.is_stuck)

    @cached_property
    def polishes(self) -> Array:
        """One more Newton step is cheap, and keeps the answer from depending on where the tolerance fell."""
        eps = jnp.finfo(self.gap.dtype).eps
        is_worthwhile = (self.gap > eps**0.75) & (
            self.gap <= jnp.maximum(eps**0.5, self.conditions.violation)
        )
        return self.holds & (self.state.polishes < POLISHES) & is_worthwhile

    @cached_property
    def correction(self) -> Array:
        return self.conditions.correction(self.fitted) * self.conditions.survey.units

    @cached_property
    def corrects(self) -> Array:
        """Newton's steps close the last gap, which a penalty would need a huge weight for."""
        survey, is_precise = self.conditions.survey, self._inner_ended(Status.CONVERGED)
        is_due = jnp.where(
            self.state.solved,
            (self.stationarity <= 100 * self.tol) | ~is_precise | self.state.round.seeks,
            self.gap < self.state.corrected_gap / 4,
        )
        # An inner solver that cannot converge may never come nearer, and its answer should still be feasible.
        reach = jnp.where(is_precise & ~self.polishes, NEAR, 100 * NEAR)
        is_near = jnp.maximum(self.gap, max_abs(self.correction / survey.units)) <= reach
        helps = ~self.conditions.point.feasible | (self.optimality > self.stationarity)
        helps |= self.noisy & self.state.solved
        return is_near & (self.polishes | (is_due & helps & survey.is_finite & ~self.holds & ~self.ran_away))

    @cached_property
    def ran_away(self) -> Array:
        is_far = self._is_far(self.state.x) & (~self.state.round.seeks | (self.conditions.violation <= NEAR))
        return is_far | (self.state.solved & self._inner_ended(Status.UNBOUNDED))

    @cached_property
    def is_undefined(self) -> Array:
        """The values are finite, but a slope is not, as for a norm at the origin."""
        return ~self.conditions.survey.is_finite | (self.state.solved & self._inner_ended(Status.NON_FINITE))

    @cached_property
    def is_stuck(self) -> Array:
        conditions, idle = self.conditions, self.attempt.idle
        is_trapped = (conditions.violation > NEAR) & (conditions.violation_slope() < FLAT) & (idle > 1)
        is_lost = (idle >= PATIENCE) | is_trapped | self.is_undefined | self.ran_away
        return is_lost & ~self.corrects & ~self.holds

    def _is_far(self, x: Array) -> Array:
        return max_abs(x) > DIVERGED * self.state.start_size

    def _inner_ended(self, status: Status) -> Array:
        return self.state.inner.status == status

    def _restart_point(self, known: Point) -> Array:
        """Beside the best point known, which may be a saddle of the violation, or back where it ran from."""
        objective = self.conditions.objective
        reach = jnp.where(known.feasible, NEAR, RESTART_REACH).astype(known.x.dtype)
        step = reach * self.conditions.survey.units * generic_direction(known.x, self.state.restarts + 2)
        return jnp.where(self.ran_away, self.state.anchor, objective.stepped_inward(known.x, step))

    def _probe_point(self) -> Array:
        x = self.state.x
        step = PROBE_REACH * self.conditions.survey.units * generic_direction(x)
        return self.conditions.objective.stepped_inward(x, jnp.where(self.unexplored, step, 0))

    def _next_round(self, begins_afresh: Array) -> Round:
        state, last, schedule, conditions = self.state, self.state.round, self.schedule, self.conditions
        lags = ~conditions.point.feasible
        if schedule.shifts:
            lags = self.gap > jnp.maximum(PROGRESS * state.attempt.gap, self.tol / 100)
        lags &= ~self.noisy | (conditions.violation > NOISY_GAP)
        tighter = jnp.where(state.solved, jnp.minimum(last.tol, self.error) / 10, last.tol)
        needs_longer = state.solved & (state.inner.nit >= last.steps) & (self.attempt.idle > 0)
        following = Round(
            sizes=conditions.sizes,
            multipliers=jnp.where(self.corrects, self.fitted, self.multipliers) * conditions.to_user,
            weight=jnp.where(state.solved & lags, last.weight * schedule.growth, last.weight),
            units=conditions.survey.units,
            tol=jnp.maximum(tighter, self.tol * jnp.min(conditions.allowance) / 4),
            first_step=jnp.where(
                jnp.isfinite(self.attempt.gap), jnp.clip(self.error, 1e-6, FIRST_STEP), last.first_step
            ),
            seeks=last.seeks,
            steps=last.steps + needs_longer * jnp.minimum(last.steps, self.most_steps - last.steps),
        )
        heavier = schedule.weight * schedule.growth ** (state.restarts + 1).astype(last.weight.dtype)
        afresh = replace(
            following,
            multipliers=jnp.zeros_like(last.multipliers),
            weight=jnp.where(self.ran_away, last.weight * schedule.growth**2, heavier),
            tol=jnp.full_like(last.tol, FIRST_TOL),
            first_step=jnp.where(self.ran_away, last.first_step / 10, FIRST_STEP),
        )
        return select(begins_afresh, afresh, following)
