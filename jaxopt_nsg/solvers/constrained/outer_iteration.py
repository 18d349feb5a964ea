"""Between two solves of the method of multipliers: stop, step onto the constraints, restart or go on."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.numerics import max_abs
from jaxopt_nsg.base.pytree import pytree, select, static
from jaxopt_nsg.core.ledger import Ledger, Point
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.scaling import generic_direction
from jaxopt_nsg.core.solver import SolverState
from jaxopt_nsg.core.status import Status, first_status
from jaxopt_nsg.core.stopping import CONFIRMATIONS, has_run_off
from jaxopt_nsg.directions.base import FIRST_STEP
from jaxopt_nsg.inputs.constraint_set import ConstraintSet
from jaxopt_nsg.oracles.intervals import Intervals
from jaxopt_nsg.solvers.constrained.kkt import CLEARLY, KKT

VISIT, NEIGHBOUR, LINEARIZE, SOLVE = range(4)
"""The phases: evaluate the point, evaluate its neighbour, linearize and judge it, run the inner solver."""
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


@pytree
class PenaltySchedule:
    """The user's settings for the merit function."""

    weight: Any
    growth: Any
    uses_multipliers: bool = static()
    """Whether multipliers shift the penalty, which makes it an augmented Lagrangian."""
    scales: bool = static()
    """Whether `weight` belongs to the scaled problem, not to the user's."""


@pytree
class Subproblem:
    """The problem that the inner solver is set."""

    sizes: Array
    """Of the objective and then each constraint, which are divided by them."""
    multipliers: Array
    """In the user's units."""
    weight: Array
    units: Array
    tol: Array
    first_step: Array
    steps: Array
    most_steps: Array
    """How far `steps` may grow."""
    feasibility_phase: Array
    """Whether the objective is left out, to find a feasible point first."""

    def objective(self, objective: Objective, schedule: PenaltySchedule, kept: Any = None) -> Objective:
        """The objective as the inner solver sees it. Rows that it has `kept` by itself need no penalty."""
        weights, shifts = self._penalty(schedule)
        weights = weights if kept is None else jnp.where(kept, 0, weights)

        def merit(fun: Array, values: Array) -> Array:
            overshoot = objective.rows.overshoot(values, shifts) / self.sizes[1:]
            # The rows have size 1, so adding 1 tells a line search how much rounding to expect.
            weight = jnp.where(self.feasibility_phase, 0, 1 / self.sizes[0])
            return 1 + weight * fun + 0.5 * jnp.sum(weights * overshoot**2)

        limits = replace(objective.limits, tol=self.tol, max_steps=self.steps)
        scaled = replace(objective, units=self.units, scale=self.units)
        return replace(scaled, merit=merit, limits=limits, first_step=self.first_step)

    def implied_multipliers(self, rows: ConstraintSet, values: Array, schedule: PenaltySchedule) -> Array:
        """Those whose Lagrangian has the merit function's gradient, in the user's units."""
        weights, shifts = self._penalty(schedule)
        return weights * (rows.overshoot(values, shifts) / self.sizes[1:]) * (self.sizes[0] / self.sizes[1:])

    def _penalty(self, schedule: PenaltySchedule) -> tuple[Array, Any]:
        """The rows' weights in the scaled problem, and the shifts of their values."""
        sizes, ratios = self.sizes[1:], self.sizes[1:] / self.sizes[0]
        weights = self.weight if schedule.scales else 2 * self.weight * sizes * ratios
        return weights, self.multipliers * ratios * (sizes / weights) if schedule.uses_multipliers else 0


@pytree
class OuterState(SolverState):
    phase: Array
    here: Point
    nearby: Point
    inner: Any
    subproblem: Subproblem
    anchor: Array
    """Where the last subproblem started."""
    solved: Array
    """`x` comes straight from an inner solve."""
    gap: Array
    """After the last subproblem; infinite before the first of an attempt."""
    least_error: Array
    idle: Array
    """How many subproblems in a row have failed to halve that error."""
    corrected_gap: Array
    """The gap that the last Newton step set out to close, or 0 if `x` does not come from one."""
    confirmations: Array
    restarts: Array
    best_multipliers: Array
    rows_contradict: Array
    origin: Array
    start_size: Array
    lengths: Array
    intervals: Intervals
    measures_scale: Array
    """The next linearization takes differences, whatever the oracle."""

    def afresh(self) -> "OuterState":
        """For a new attempt, which has made no progress yet."""
        inf = jnp.full_like(self.gap, jnp.inf)
        return replace(self, gap=inf, least_error=inf, idle=jnp.int32(0))


class Residuals(NamedTuple):
    """Of the KKT conditions, scaled as in `KKT`."""

    fitted: Array
    """The multipliers that they hold for."""
    gap: Array
    error: Array
    """The larger of the gap and the gradient of the Lagrangian."""
    optimality: Array

    @classmethod
    def of(cls, kkt: KKT, multipliers: Array, are_noisy: Array) -> "Residuals":
        fitted = jnp.where(are_noisy, multipliers, kkt.fitted(multipliers))
        gap = max_abs(kkt.gaps(multipliers))
        optimality = jnp.where(kkt.linear.is_finite, kkt.optimality(fitted), jnp.inf)
        return cls(fitted, gap, jnp.maximum(max_abs(kkt.residual(fitted)), gap), optimality)


def iterate(
    schedule: PenaltySchedule, state: OuterState, kkt: KKT, multipliers: Array, ledger: Ledger
) -> tuple[OuterState, Ledger]:
    """The next state, except for the inner solver's. `multipliers` are the updated λ, in the user's units."""
    point, tol, noisy = kkt.point, kkt.objective.limits.tol, ledger.noisy
    noisy_slopes = noisy & (kkt.linear.errors is not None)
    found = Residuals.of(kkt, multipliers / kkt.to_user, noisy_slopes)
    subproblem = next_subproblem(schedule, state, kkt, found, noisy)
    state = select(state.solved, _with_progress(state, found), state)

    diverged = _has_diverged(state, kkt)
    has_settled = (state.idle >= SETTLED) & kkt.linear.is_finite & ~noisy
    is_stationary = ((found.optimality <= tol) & ~noisy_slopes) | has_settled
    claims = point.feasible & is_stationary & ~diverged

    correction = kkt.correction(found.fitted)
    corrects = _is_correctable(state, kkt, found, correction, noisy) & ~claims & ~diverged
    multipliers = jnp.where(corrects, found.fitted * kkt.to_user, multipliers)

    # Noise hides progress, and longer inner solves still average it out.
    is_idle = (state.idle >= PATIENCE) & ~(noisy_slopes & (kkt.violation <= ESTIMATED_GAP))
    is_undefined = ~kkt.linear.is_finite | (state.solved & (state.inner.status == Status.NON_FINITE))
    is_stuck = (is_idle | is_undefined | diverged) & ~corrects & ~claims

    # A violation that is small enough to pass must also be one that Newton's step can mend.
    ends = (point.constraints, point.constraints + kkt.linear.slopes[1:] @ correction)
    is_met, is_mendable = (kkt.only_rounding(kkt.rows.violations(values)) for values in ends)
    contradicts = point.feasible & ~is_met & ~is_mendable & (claims | is_stuck)
    converged = claims & ~contradicts & (~noisy | (state.confirmations + 1 >= CONFIRMATIONS))

    state, ledger = _nominate(state, kkt, found, converged, diverged, ledger)
    following = replace(
        state,
        x=jnp.where(corrects, kkt.objective.clip(point.x + correction * kkt.linear.units), point.x),
        nit=state.nit + state.solved,
        status=first_status((converged, Status.CONVERGED)),
        phase=jnp.where(corrects | claims, VISIT, SOLVE).astype(jnp.int32),
        solved=jnp.asarray(False),
        corrected_gap=jnp.where(corrects, found.gap, 0),
        confirmations=jnp.where(claims, state.confirmations + 1, 0),
        rows_contradict=state.rows_contradict | contradicts,
        subproblem=replace(subproblem, multipliers=multipliers),
    )
    return _restarted_if(is_stuck, schedule, following, kkt, diverged, ledger), ledger


def next_subproblem(
    schedule: PenaltySchedule, state: OuterState, kkt: KKT, found: Residuals, noisy: Array
) -> Subproblem:
    """With a heavier ρ unless the gap has shrunk enough, a tighter tolerance, and the sizes found here."""
    last, solved, tol = state.subproblem, state.solved, kkt.objective.limits.tol
    noisy_slopes = noisy & (kkt.linear.errors is not None)
    lags = ~kkt.point.feasible
    if schedule.uses_multipliers:
        lags = found.gap > jnp.maximum(PROGRESS * state.gap, tol / 100)
    lags &= ~noisy | (kkt.violation > jnp.where(noisy_slopes, ESTIMATED_GAP, NOISY_GAP))
    tighter = jnp.where(solved, jnp.minimum(last.tol, found.error) / 10, last.tol)
    needs_longer = solved & (state.inner.nit >= last.steps) & ~(found.error < state.least_error / 2)
    steps = last.steps + needs_longer * jnp.minimum(last.steps, last.most_steps - last.steps)
    noisy_steps = jnp.where(solved, last.steps + last.steps // 3 + 1, last.steps)
    noisy_steps = jnp.where(solved | (state.nit > 0), noisy_steps, NOISY_STEPS + 2 * state.x.size)
    return replace(
        last,
        sizes=kkt.sizes,
        weight=jnp.where(solved & lags, last.weight * schedule.growth, last.weight),
        units=kkt.linear.units,
        tol=jnp.maximum(tighter, tol * jnp.min(kkt.allowance) / 4),
        first_step=jnp.where(solved, jnp.clip(found.error, 1e-6, FIRST_STEP), last.first_step),
        steps=jnp.where(noisy_slopes, jnp.minimum(noisy_steps, last.most_steps), steps),
    )


def _with_progress(state: OuterState, found: Residuals) -> OuterState:
    gains = found.error < state.least_error / 2
    least_error = jnp.where(gains, found.error, state.least_error)
    return replace(state, gap=found.gap, least_error=least_error, idle=jnp.where(gains, 0, state.idle + 1))


def _has_diverged(state: OuterState, kkt: KKT) -> Array:
    has_come_near = (kkt.violation <= NEAR) & jnp.isfinite(state.gap)
    counts = ~state.subproblem.feasibility_phase | has_come_near
    is_far = has_run_off(state.x, state.start_size) & counts
    return is_far | (state.solved & (state.inner.status == Status.UNBOUNDED))


def _is_correctable(state: OuterState, kkt: KKT, found: Residuals, correction: Array, noisy: Array) -> Array:
    """Newton's steps close the last gap, which a penalty would need a huge weight for."""
    stationarity, is_precise = kkt.stationarity(found.fitted), state.inner.status == Status.CONVERGED
    is_due = (stationarity <= 100 * kkt.objective.limits.tol) | ~is_precise
    is_due |= state.subproblem.feasibility_phase
    is_due = jnp.where(state.solved, is_due, found.gap < state.corrected_gap / 4)
    # An inner solver that cannot converge may never come nearer, and its answer should still be feasible.
    is_near = jnp.maximum(found.gap, max_abs(correction)) <= jnp.where(is_precise, NEAR, 100 * NEAR)
    helps = ~kkt.point.feasible | (found.optimality > stationarity) | (noisy & state.solved)
    return is_near & is_due & helps & kkt.linear.is_finite


def _nominate(
    state: OuterState, kkt: KKT, found: Residuals, converged: Array, diverged: Array, ledger: Ledger
) -> tuple[OuterState, Ledger]:
    best, record, point = kkt.rejudged(state.best), kkt.rejudged(ledger.best), kkt.point
    # A point that meets the rows as well, as a start may, needs no allowance for what its violation gains.
    is_rival = point.feasible & (best.maxcv <= point.maxcv)
    best = replace(best, feasible=best.feasible | is_rival)
    is_above = kkt.is_above(best, share=jnp.where(is_rival, 0, CLEARLY))
    is_best = (converged & ~is_above) | ~best.beats(point) | (ledger.noisy & point.feasible)
    # Far enough out, rounding hides any contradiction. So such a point proves nothing by itself.
    is_best &= ~diverged | best.feasible | record.feasible
    best = select(is_best, point, best)
    return replace(
        state,
        best=best,
        optimality=jnp.where(is_best, found.optimality, state.optimality),
        best_multipliers=jnp.where(is_best, found.fitted * kkt.to_user, state.best_multipliers),
    ), replace(ledger, best=record).record(best)


def _restarted_if(
    is_stuck: Array, schedule: PenaltySchedule, state: OuterState, kkt: KKT, diverged: Array, ledger: Ledger
) -> OuterState:
    """A run that is stuck makes a new attempt with a heavier weight, or ends."""
    last, objective = state.subproblem, kkt.objective
    known = select(ledger.noisy, state.best, ledger.best)
    is_unbounded = diverged & known.feasible
    is_unbounded &= (kkt.violation <= NEAR) | has_run_off(known.x, state.start_size)
    may_mend = diverged | ~(ledger.noisy & known.feasible)
    restarts = is_stuck & may_mend & (state.restarts < RESTARTS) & ~is_unbounded
    status = first_status(
        (is_unbounded, Status.UNBOUNDED),
        (is_stuck & ~restarts, jnp.where(known.feasible, Status.STALLED, Status.INFEASIBLE)),
        otherwise=state.status,
    )

    # After running away a run looks for a feasible point: from where it came, and at last out there.
    stays_far = known.feasible & (state.restarts == RESTARTS - 1)
    still_seeks = last.feasibility_phase & (~known.feasible | has_run_off(state.x, state.start_size))
    seeks = jnp.where(diverged, stays_far | ~known.feasible, still_seeks)
    # Otherwise it goes on beside the best point, which may be a saddle of the violation.
    step = RESTART_REACH * kkt.linear.units * generic_direction(known.x, state.restarts + 2)
    x = jnp.where(stays_far, state.x, state.anchor)
    x = jnp.where(diverged, x, objective.stepped_inward(known.x, step))
    heavier = schedule.weight * schedule.growth ** (state.restarts + 1).astype(x.dtype)
    subproblem = replace(
        last,
        multipliers=jnp.zeros_like(last.multipliers),
        weight=jnp.where(diverged, last.weight * schedule.growth**2, heavier),
        tol=jnp.full_like(last.tol, FIRST_TOL),
        first_step=jnp.full_like(last.first_step, FIRST_STEP),
        feasibility_phase=seeks,
    )
    anew = replace(state.afresh(), subproblem=subproblem)
    state = select(restarts | (last.feasibility_phase & ~seeks), anew, state)
    moved = replace(state, x=x, phase=jnp.int32(VISIT), restarts=state.restarts + 1, measures_scale=~diverged)
    return replace(select(restarts, moved, state), status=status)
