"""The decision between two inner solves: stop, step onto the constraints, start elsewhere, or go on."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.numerics import max_abs
from jaxopt_nsg.base.pytree import select, when
from jaxopt_nsg.core.ledger import Ledger, Point
from jaxopt_nsg.core.scaling import generic_direction
from jaxopt_nsg.core.status import Status, first_status
from jaxopt_nsg.core.stopping import CONFIRMATIONS, has_run_off
from jaxopt_nsg.directions.base import FIRST_STEP
from jaxopt_nsg.solvers.constrained.kkt import KKT
from jaxopt_nsg.solvers.constrained.state import (
    SOLVE,
    VISIT,
    Attempt,
    OuterState,
    PenaltySchedule,
    Subproblem,
)

FIRST_TOL = 1e-2
"""Of the first inner solve. Later ones tighten with the error."""
PROGRESS = 0.25
"""The weight grows unless an inner solve shrinks the gap to this share."""
NEAR = 1e-3
"""Within this scaled gap of the constraints, Newton's steps onto them are trusted."""
NOISY_GAP = 1e-2
"""Under noise the weight stops growing at this violation: wide probes of a sharp kink would mislead."""
ESTIMATED_GAP = 0.1
"""The same, where the slopes too are made of noisy values. A heavier weight would also square their noise."""
NOISY_STEPS = 20
"""No inner solve converges from noisy values. The first gets this many steps, and 2 per variable."""
PATIENCE = 6
"""This many idle inner solves end an attempt."""
SETTLED = 2
"""After this many, a feasible point is claimed as it is."""
RESTARTS = 3
RESTART_REACH = 0.3
"""How far a restart moves the point, in lengths."""


@dataclass(frozen=True)
class OuterUpdate:
    """Multipliers and gaps are scaled, as in `KKT`."""

    schedule: PenaltySchedule
    state: OuterState
    kkt: KKT
    noisy: Array
    most_steps: Any
    """How far the cap on an inner solve's steps may grow."""
    kept: Any = None
    """The rows that the inner solver keeps, and whose multipliers it has found."""

    def apply(self, ledger: Ledger) -> tuple[OuterState, Ledger]:
        """The next state, except for the inner solver's."""
        state, kkt, point = self.state, self.kkt, self.kkt.point
        best, record = kkt.rejudged(state.best), kkt.rejudged(ledger.best)
        # Far enough out, rounding hides any contradiction. So such a point proves nothing by itself.
        counts = ~self.diverged | best.feasible | record.feasible
        is_answer = self.converged & (self.noisy | ~kkt.is_above(best))
        is_best = counts & (is_answer | ~best.beats(point) | (self.noisy & point.feasible))
        best = select(is_best, point, best)
        ledger = replace(ledger, best=record).record(best)
        known = select(self.noisy, best, ledger.best)

        may_be_feasible = (kkt.violation <= NEAR) | self._is_far(known.x) & known.feasible
        is_unbounded = self.diverged & counts & may_be_feasible
        may_mend = ~jnp.where(self.noisy, known.feasible, point.feasible) | self.is_undefined | self.diverged
        may_mend |= self.contradicts
        restarts = self.is_stuck & may_mend & (state.restarts < RESTARTS) & ~is_unbounded
        gives_up = self.is_stuck & ~restarts
        # The last restart after running away looks for a feasible point out there.
        stays_far = self.diverged & known.feasible & (state.restarts == RESTARTS - 1)
        still_seeks = state.subproblem.feasibility_phase & ~known.feasible
        feasibility_phase = jnp.where(restarts & self.diverged, stays_far | ~counts, still_seeks)
        begins_afresh = restarts | (state.subproblem.feasibility_phase & ~feasibility_phase)

        x = jnp.where(self.takes_newton_step, kkt.objective.clip(point.x + self.correction), point.x)
        x = jnp.where(restarts & ~stays_far, self._restart_point(known), x)
        is_unconfirmed = self.kkt_satisfied & ~self.converged
        looks_again = (restarts & ~stays_far) | self.takes_newton_step | is_unconfirmed
        if kkt.objective.projection is not None:
            x = when(looks_again, kkt.objective.projection, x)
        return replace(
            state,
            x=x,
            best=best,
            optimality=jnp.where(is_best, self.optimality, state.optimality),
            best_multipliers=jnp.where(is_best, self.fitted * kkt.to_user, state.best_multipliers),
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
            corrected_gap=jnp.where(self.takes_newton_step, self.gap, 0),
            confirmations=jnp.where(self.kkt_satisfied, state.confirmations + 1, 0),
            restarts=state.restarts + restarts,
            rows_contradict=state.rows_contradict | self.contradicts,
            subproblem=replace(self._next_subproblem(begins_afresh), feasibility_phase=feasibility_phase),
            attempt=select(begins_afresh, Attempt.open(x), self.attempt),
        ), ledger

    @property
    def tol(self) -> Array:
        return self.kkt.objective.limits.tol

    @property
    def has_noisy_slopes(self) -> Array:
        return self.noisy & (self.kkt.linear.errors is not None)

    @cached_property
    def multipliers(self) -> Array:
        last, kkt = self.state.subproblem, self.kkt
        implied = last.implied_multipliers(kkt.rows, kkt.point.constraints, self.schedule)
        implied = implied if self.kept is None else jnp.where(self.kept, last.multipliers, implied)
        return jnp.where(self.state.solved, implied, last.multipliers) / kkt.to_user

    @cached_property
    def fitted(self) -> Array:
        return jnp.where(self.has_noisy_slopes, self.multipliers, self.kkt.fitted(self.multipliers))

    @cached_property
    def stationarity(self) -> Array:
        return self.kkt.stationarity(self.fitted)

    @cached_property
    def optimality(self) -> Array:
        measure = jnp.maximum(self.stationarity, self.kkt.slackness(self.fitted))
        return jnp.where(self.kkt.linear.is_finite, measure, jnp.inf)

    @cached_property
    def gap(self) -> Array:
        return max_abs(self.kkt.gaps(self.multipliers))

    @cached_property
    def error(self) -> Array:
        return jnp.maximum(max_abs(self.kkt.residual(self.fitted)), self.gap)

    @cached_property
    def attempt(self) -> Attempt:
        following = self.state.attempt.after_subproblem(self.gap, self.error)
        return select(self.state.solved, following, self.state.attempt)

    @cached_property
    def kkt_satisfied(self) -> Array:
        """Whether the point is feasible, and stationary or as near to that as inner solves can come."""
        linear = self.kkt.linear
        has_settled = (self.attempt.idle >= SETTLED) & linear.is_finite & ~self.noisy
        is_stationary = ((self.optimality <= self.tol) & ~self.has_noisy_slopes) | has_settled
        return self.kkt.point.feasible & is_stationary & ~self.diverged

    @cached_property
    def converged(self) -> Array:
        is_confirmed = ~self.noisy | (self.state.confirmations + 1 >= CONFIRMATIONS)
        return self.kkt_satisfied & ~self.contradicts & is_confirmed

    @cached_property
    def contradicts(self) -> Array:
        """Whether a violation that is small enough to pass is one that Newton's step cannot mend."""
        kkt, rows = self.kkt, self.kkt.rows
        values, units = kkt.point.constraints, kkt.linear.units
        mended = values + kkt.linear.slopes[1:] @ (self.correction / units)
        rounding = rows.rounding(values, kkt.terms) + jnp.finfo(values.dtype).eps * kkt.sizes[1:]
        remains = jnp.any(rows.violations(values) > rounding) & jnp.any(rows.violations(mended) > rounding)
        return kkt.point.feasible & remains & (self.kkt_satisfied | self.is_stuck)

    @cached_property
    def correction(self) -> Array:
        return self.kkt.correction(self.fitted) * self.kkt.linear.units

    @cached_property
    def takes_newton_step(self) -> Array:
        """Newton's steps close the last gap, which a penalty would need a huge weight for."""
        linear, is_precise = self.kkt.linear, self._inner_ended(Status.CONVERGED)
        has_done_its_part = (
            (self.stationarity <= 100 * self.tol) | ~is_precise | self.state.subproblem.feasibility_phase
        )
        is_due = jnp.where(self.state.solved, has_done_its_part, self.gap < self.state.corrected_gap / 4)
        # An inner solver that cannot converge may never come nearer, and its answer should still be feasible.
        reach = jnp.where(is_precise, NEAR, 100 * NEAR)
        is_near = jnp.maximum(self.gap, max_abs(self.correction / linear.units)) <= reach
        helps = ~self.kkt.point.feasible | (self.optimality > self.stationarity)
        helps |= self.noisy & self.state.solved
        return is_near & is_due & helps & linear.is_finite & ~self.kkt_satisfied & ~self.diverged

    @cached_property
    def diverged(self) -> Array:
        counts = ~self.state.subproblem.feasibility_phase | (self.kkt.violation <= NEAR)
        is_far = self._is_far(self.state.x) & counts
        return is_far | (self.state.solved & self._inner_ended(Status.UNBOUNDED))

    @cached_property
    def is_undefined(self) -> Array:
        """The values are finite, but a slope is not, as for a norm at the origin."""
        return ~self.kkt.linear.is_finite | (self.state.solved & self._inner_ended(Status.NON_FINITE))

    @cached_property
    def is_stuck(self) -> Array:
        # Noise hides progress, and longer inner solves still average it out.
        is_hidden = self.has_noisy_slopes & (self.kkt.violation <= ESTIMATED_GAP)
        is_idle = (self.attempt.idle >= PATIENCE) & ~is_hidden
        is_lost = is_idle | self.is_undefined | self.diverged
        return is_lost & ~self.takes_newton_step & ~self.kkt_satisfied

    def _is_far(self, x: Array) -> Array:
        return has_run_off(x, self.state.start_size)

    def _inner_ended(self, status: Status) -> Array:
        return self.state.inner.status == status

    def _restart_point(self, known: Point) -> Array:
        """Beside the best point known, which may be a saddle of the violation, or back where it came from."""
        objective = self.kkt.objective
        step = RESTART_REACH * self.kkt.linear.units * generic_direction(known.x, self.state.restarts + 2)
        return jnp.where(self.diverged, self.state.anchor, objective.stepped_inward(known.x, step))

    def _next_subproblem(self, begins_afresh: Array) -> Subproblem:
        state, last, schedule, kkt = self.state, self.state.subproblem, self.schedule, self.kkt
        lags = ~kkt.point.feasible
        if schedule.uses_multipliers:
            lags = self.gap > jnp.maximum(PROGRESS * state.attempt.gap, self.tol / 100)
        lags &= ~self.noisy | (kkt.violation > jnp.where(self.has_noisy_slopes, ESTIMATED_GAP, NOISY_GAP))
        tighter = jnp.where(state.solved, jnp.minimum(last.tol, self.error) / 10, last.tol)
        needs_longer = state.solved & (state.inner.nit >= last.steps) & (self.attempt.idle > 0)
        steps = last.steps + needs_longer * jnp.minimum(last.steps, self.most_steps - last.steps)
        noisy_steps = jnp.where(state.solved, last.steps + last.steps // 3 + 1, last.steps)
        noisy_steps = jnp.where(state.solved | (state.nit > 0), noisy_steps, NOISY_STEPS + 2 * state.x.size)
        following = Subproblem(
            sizes=kkt.sizes,
            multipliers=jnp.where(self.takes_newton_step, self.fitted, self.multipliers) * kkt.to_user,
            weight=jnp.where(state.solved & lags, last.weight * schedule.growth, last.weight),
            units=kkt.linear.units,
            tol=jnp.maximum(tighter, self.tol * jnp.min(kkt.allowance) / 4),
            first_step=jnp.where(
                jnp.isfinite(self.attempt.gap), jnp.clip(self.error, 1e-6, FIRST_STEP), last.first_step
            ),
            feasibility_phase=last.feasibility_phase,
            steps=jnp.where(self.has_noisy_slopes, jnp.minimum(noisy_steps, self.most_steps), steps),
        )
        heavier = schedule.weight * schedule.growth ** (state.restarts + 1).astype(last.weight.dtype)
        afresh = replace(
            following,
            multipliers=jnp.zeros_like(last.multipliers),
            weight=jnp.where(self.diverged, last.weight * schedule.growth**2, heavier),
            tol=jnp.full_like(last.tol, FIRST_TOL),
            first_step=jnp.full_like(last.first_step, FIRST_STEP),
        )
        return select(begins_afresh, afresh, following)
