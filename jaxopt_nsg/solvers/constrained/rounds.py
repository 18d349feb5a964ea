"""Rounds of inner solves on a merit function that tightens: the augmented Lagrangian and the growing penalty.

Between two rounds, one pass evaluates the point, one its neighbour, and one surveys it. The survey scales
the problem afresh and judges the point, so no verdict rests on the inner solver's word.
"""

from dataclasses import replace
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.core.constraint_set import ConstraintSet
from jaxopt_nsg.core.driver import advance
from jaxopt_nsg.core.ledger import Ledger, Point
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.pytree import pytree, select, static
from jaxopt_nsg.core.solver import SolverState, opening
from jaxopt_nsg.core.status import RUNNING, Status, first_status
from jaxopt_nsg.core.vectors import max_abs
from jaxopt_nsg.oracles.oracle import Oracle
from jaxopt_nsg.oracles.verified import oracle_or_default
from jaxopt_nsg.solvers.constrained.conditions import Conditions
from jaxopt_nsg.solvers.constrained.survey import (
    generic_direction,
    neighbour,
    rows_of,
    stepped_inward,
    survey,
    survey_cost,
    units_at,
)
from jaxopt_nsg.solvers.constrained.wrapper import Wrapper, settings_named
from jaxopt_nsg.solvers.descent import CONFIRMATIONS, DIVERGED, FIRST_STEP

VISIT, NEIGHBOUR, SURVEY, SOLVE = range(4)

ROUNDS = 200
LARGEST_JACOBIAN = 2**26
FIRST_TOL = 1e-2
PROGRESS = 0.25
"""The weight grows unless a round shrinks the gap to this share."""
NEAR = 1e-3
"""Within this scaled gap of the constraints, Newton's steps onto them are trusted."""
PATIENCE = 6
"""This many rounds in a row that fail to halve the error end an attempt."""
RETRIES = 3


@pytree
class Round:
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


@pytree
class Attempt:
    """The progress since the start, or since the last retry."""

    rounds: Array
    gap: Array
    least_error: Array
    idle: Array

    @classmethod
    def open(cls, x: Array) -> "Attempt":
        inf = jnp.asarray(jnp.inf, x.dtype)
        return cls(jnp.int32(0), inf, inf, jnp.int32(0))


@pytree
class RoundsState(SolverState):
    phase: Array
    here: Point
    nearby: Point
    anchor: Array
    """Where the last round started."""
    start_size: Array
    inner: Any
    solved: Array
    """`x` comes straight from an inner solve."""
    corrected_gap: Array
    """The gap that the last Newton step set out to close, or 0 if `x` does not come from one."""
    confirmations: Array
    retries: Array
    round: Round
    attempt: Attempt
    best_multipliers: Array


@pytree
class Rounds(Wrapper):
    weight: Any
    growth: Any
    inner_steps: Any
    shifts: bool = static()
    """Whether multipliers shift the penalty, which makes it an augmented Lagrangian."""
    scales: bool = static()
    """Whether `weight` belongs to the scaled problem, not to the user's."""

    composite: ClassVar[bool] = True

    def check(self, objective: Objective) -> None:
        super().check(objective)
        rows = _rows(objective).lower.size
        if rows * objective.size > LARGEST_JACOBIAN:
            raise ValueError(
                f"constraints: {rows:,} rows on {objective.size:,} variables need a Jacobian of more than "
                f"{LARGEST_JACOBIAN:,} entries. Use jn.reduced_gradient() if they are linear, or else a "
                "fixed weight, as in jn.penalty(weight=1e4)."
            )
        if any(projection is not None for projection in settings_named("projection", self.inner)):
            raise ValueError("inner has a projection. State its set as bounds or constraints instead.")

    def default_steps(self, objective: Objective) -> int:
        return ROUNDS

    def init(self, objective: Objective, x: Array) -> RoundsState:
        zero, count, blank = jnp.zeros((), x.dtype), jnp.int32(0), objective.blank(x)
        nothing = jnp.zeros_like(blank.constraints)
        steps = self.inner_steps
        if steps is None:
            steps = min(200 + 20 * objective.size, self.inner.default_steps(objective))
        first = Round(
            sizes=jnp.ones_like(rows_of(blank)),
            multipliers=nothing,
            weight=zero + self.weight,
            units=units_at(objective, x),
            tol=zero + FIRST_TOL,
            first_step=zero + FIRST_STEP,
            steps=jnp.asarray(steps, jnp.int32),
        )
        return RoundsState(
            **opening(objective, x),
            phase=count + VISIT,
            here=blank,
            nearby=blank,
            anchor=x,
            start_size=jnp.maximum(1, max_abs(x)),
            inner=self.inner.init(self._posed(objective, first), x),
            solved=jnp.asarray(False),
            corrected_gap=zero,
            confirmations=count,
            retries=count,
            round=first,
            attempt=Attempt.open(x),
            best_multipliers=nothing,
        )

    def cost(self, objective: Objective, state: RoundsState, ledger: Ledger) -> Array:
        solving = self.inner.cost(self._posed(objective, state.round), state.inner, ledger)
        surveying = survey_cost(objective, self._exact_oracle(objective))
        return jnp.where(state.phase == SOLVE, solving, jnp.where(state.phase == SURVEY, surveying, 1))

    def step(self, objective: Objective, state: RoundsState, ledger: Ledger) -> tuple[RoundsState, Ledger]:
        objective = replace(objective, constraints=_tolerant(objective, state.round.sizes))
        passes = [
            lambda *both, make=make: make(objective, *both) for make in (_visit, self._review, self._solve)
        ]
        return jax.lax.switch(jnp.maximum(state.phase - NEIGHBOUR, 0), passes, state, ledger)

    def observe(self, objective: Objective, state: RoundsState) -> dict[str, Array]:
        return {**self.inner.observe(self._posed(objective, state.round), state.inner), "x": state.x}

    def multipliers(self, objective: Objective, state: RoundsState) -> Array:
        return state.best_multipliers

    def _exact_oracle(self, objective: Objective) -> Oracle | None:
        """The inner solver's oracle, unless it has none or estimates its gradients."""
        oracles = [oracle_or_default(oracle, objective) for oracle in settings_named("oracle", self.inner)]
        return oracles[0] if oracles and all(oracle.exact for oracle in oracles) else None

    def _penalty(self, objective: Objective, posed: Round) -> tuple[Array, Array]:
        """Each row's weight, and its overshoot as a function of the values, in the scaled problem."""
        size, sizes = posed.sizes[0], posed.sizes[1:]
        weights = posed.weight if self.scales else 2 * posed.weight * sizes * (sizes / size)
        shifts = posed.multipliers * (sizes / size) * (sizes / weights) if self.shifts else 0
        return weights, shifts

    def _posed(self, objective: Objective, posed: Round) -> Objective:
        weights, shifts = self._penalty(objective, posed)

        def merit(fun: Array, values: Array) -> Array:
            overshoot = _rows(objective).overshoot(values, shifts) / posed.sizes[1:]
            # The rows have size 1, so adding 1 tells a line search how much rounding to expect.
            return 1 + fun / posed.sizes[0] + 0.5 * jnp.sum(weights * overshoot**2)

        limits = replace(objective.limits, tol=posed.tol, max_steps=posed.steps)
        return replace(objective, merit=merit, limits=limits, units=posed.units, first_step=posed.first_step)

    def _solve(self, objective: Objective, state: RoundsState, ledger: Ledger) -> tuple[RoundsState, Ledger]:
        inner, ledger = advance(self.inner, self._posed(objective, state.round), state.inner, ledger)
        is_over = (inner.status != RUNNING) | (inner.nit >= state.round.steps)
        phase = jnp.where(is_over, VISIT, state.phase)
        return replace(state, x=inner.best.x, inner=inner, phase=phase, solved=is_over), ledger

    def _review(self, objective: Objective, state: RoundsState, ledger: Ledger) -> tuple[RoundsState, Ledger]:
        """Judge the point. Then stop, step onto the constraints, try elsewhere, or set the next round."""
        rows, last, tol, x = _rows(objective), state.round, objective.limits.tol, state.x
        found, ledger = survey(objective, self._exact_oracle(objective), state.here, state.nearby, ledger)
        conditions = Conditions(objective, rows, found, last.sizes)
        point, sizes = conditions.point, conditions.sizes
        to_user = sizes[0] / sizes[1:]

        weights, shifts = self._penalty(objective, last)
        pull = weights * rows.overshoot(point.constraints, shifts) / last.sizes[1:]
        updated = jnp.where(state.solved, pull * (last.sizes[0] / last.sizes[1:]), last.multipliers) / to_user
        fitted = conditions.fitted(updated)
        stationarity = conditions.stationarity(fitted)
        optimality = jnp.where(
            found.is_finite, jnp.maximum(stationarity, conditions.slackness(fitted)), jnp.inf
        )
        gap = max_abs(conditions.gaps(updated))
        violation = max_abs(conditions.gaps(jnp.zeros_like(updated)))

        inner_converged = state.inner.status == Status.CONVERGED
        holds = point.feasible & (optimality <= tol)
        if found.errors is not None:
            # Differences prove nothing under noise, or if they were too narrow to change the value.
            holds &= ~ledger.noisy & (inner_converged | jnp.any(found.slopes[0] != 0))
        confirmations = jnp.where(holds, state.confirmations + 1, 0)
        converged = holds & (~ledger.noisy | (confirmations >= CONFIRMATIONS))

        tolerant = _tolerant(objective, sizes)
        rejudged = lambda old: replace(old, feasible=old.feasible & tolerant.is_feasible(old.constraints))
        ledger = replace(ledger, best=rejudged(ledger.best)).record(point)
        best = rejudged(state.best)
        is_best = converged | ~best.beats(point) | (ledger.noisy & point.feasible)

        error = jnp.maximum(max_abs(conditions.residual(fitted)), gap)
        attempt = state.attempt
        gains = error < attempt.least_error / 2
        attempt = select(
            state.solved,
            Attempt(
                attempt.rounds + 1,
                gap,
                jnp.where(gains, error, attempt.least_error),
                jnp.where(gains, 0, attempt.idle + 1),
            ),
            attempt,
        )

        correction = conditions.correction(fitted)
        is_due = jnp.where(
            state.solved, (stationarity <= 100 * tol) | ~inner_converged, gap < state.corrected_gap / 4
        )
        is_near = jnp.maximum(gap, max_abs(correction)) <= jnp.where(inner_converged, NEAR, 100 * NEAR)
        corrects = (
            is_due & is_near & ~holds & (~point.feasible | (optimality > stationarity)) & found.is_finite
        )

        ran_away = state.solved & (state.inner.status == Status.UNBOUNDED)
        ran_away |= max_abs(x) > DIVERGED * state.start_size
        is_trapped = (
            state.solved & (violation > NEAR) & (conditions.violation_slope() < 1e-4) & (attempt.idle > 1)
        )
        is_undefined = ~found.is_finite | (state.solved & (state.inner.status == Status.NON_FINITE))
        is_stuck = ((attempt.idle >= PATIENCE) | is_trapped | is_undefined) & ~corrects & ~holds
        retries = (is_stuck & (~point.feasible | is_undefined) & (state.retries < RETRIES)) & ~ran_away
        known = select(ledger.noisy | best.beats(ledger.best), select(is_best, point, best), ledger.best)
        status = first_status(
            (converged, Status.CONVERGED),
            (ran_away & (violation <= NEAR), Status.UNBOUNDED),
            (is_stuck & ~retries & known.feasible, Status.STALLED),
            (is_stuck & ~retries, Status.INFEASIBLE),
        )

        was_cut = state.inner.status == RUNNING
        lags = (gap > PROGRESS * state.attempt.gap) & (gap > tol / 100) if self.shifts else ~point.feasible
        grows = state.solved & lags
        finest = tol * jnp.min(conditions.allowance) / 4
        following = Round(
            sizes=sizes,
            multipliers=jnp.where(corrects, fitted, updated) * to_user,
            weight=jnp.where(grows, last.weight * self.growth, last.weight),
            units=found.units,
            tol=jnp.maximum(jnp.where(state.solved, jnp.minimum(last.tol, error) / 10, last.tol), finest),
            first_step=jnp.where(attempt.rounds > 0, jnp.clip(error, 1e-6, FIRST_STEP), last.first_step),
            steps=last.steps,
        )
        afresh = replace(
            following,
            multipliers=jnp.zeros_like(updated),
            weight=jnp.where(
                ran_away,
                last.weight * self.growth**2,
                self.weight * self.growth ** (state.retries + 1).astype(x.dtype),
            ),
            tol=jnp.full_like(tol, FIRST_TOL),
            first_step=jnp.where(ran_away, last.first_step / 10, FIRST_STEP),
        )
        reach = jnp.where(known.feasible, NEAR, 0.3).astype(x.dtype) * units_at(objective, known.x)
        elsewhere = stepped_inward(objective, known.x, reach * generic_direction(x, state.retries + 2))
        restarts = (retries | ran_away) & (status == RUNNING)
        following = select(restarts, afresh, following)
        x = jnp.where(corrects, objective.clip(x + correction * found.units), x)
        x = jnp.where(restarts, jnp.where(ran_away, state.anchor, elsewhere), x)
        looks_again = restarts | corrects | (holds & ~converged)
        return replace(
            state,
            x=x,
            best=select(is_best, point, best),
            optimality=jnp.where(is_best, optimality, state.optimality),
            best_multipliers=jnp.where(is_best, fitted * to_user, state.best_multipliers),
            nit=state.nit + state.solved,
            status=status,
            phase=jnp.where(looks_again, VISIT, SOLVE).astype(jnp.int32),
            anchor=jnp.where(looks_again, state.anchor, x),
            inner=select(looks_again, state.inner, self.inner.init(self._posed(objective, following), x)),
            solved=jnp.asarray(False),
            corrected_gap=jnp.where(corrects & ~restarts, gap, 0),
            confirmations=confirmations,
            retries=state.retries + retries,
            round=following,
            attempt=select(restarts, Attempt.open(x), attempt),
        ), ledger


def _visit(objective: Objective, state: RoundsState, ledger: Ledger) -> tuple[RoundsState, Ledger]:
    """Evaluate `x`, or next its neighbour. Where `x` is undefined, go back to where the last round began."""
    is_here, at_start = state.phase == VISIT, jnp.isinf(state.best.value)
    point, ledger = objective.evaluate(
        jnp.where(is_here, state.x, neighbour(objective, state.x, ledger.noisy)), ledger
    )
    is_undefined = is_here & ~jnp.all(jnp.isfinite(rows_of(point)))
    has_no_way_back = is_undefined & jnp.all(state.x == state.anchor)
    return replace(
        state,
        x=jnp.where(is_undefined, state.anchor, state.x),
        best=select(at_start, point, state.best),
        status=first_status(
            (has_no_way_back & at_start, Status.NON_FINITE), (has_no_way_back, Status.STALLED)
        ),
        phase=state.phase + ~is_undefined,
        here=select(is_here, point, state.here),
        nearby=point,
    ), ledger


def _rows(objective: Objective) -> ConstraintSet:
    assert objective.constraints is not None
    return objective.constraints


def _tolerant(objective: Objective, sizes: Array) -> ConstraintSet:
    """The constraints, with the tolerance that these sizes call for."""
    return replace(_rows(objective), sizes=sizes[1:])
