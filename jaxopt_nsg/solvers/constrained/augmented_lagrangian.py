"""The augmented Lagrangian and the growing penalty: inner solves on a merit function that tightens.

Between two of them the problem is linearized, which scales it afresh and judges the point. So no claim
rests on the inner solver's word.
"""

from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.pytree import pytree, select, when
from jaxopt_nsg.core.driver import advance, outcome
from jaxopt_nsg.core.ledger import Ledger, Point
from jaxopt_nsg.core.noise import mean_of_repeats, repeats_after
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.solver import opening
from jaxopt_nsg.core.status import RUNNING, Status, first_status
from jaxopt_nsg.core.stopping import size_of_start
from jaxopt_nsg.directions.base import FIRST_STEP
from jaxopt_nsg.oracles.derivatives import measure
from jaxopt_nsg.oracles.verification import exact_oracle
from jaxopt_nsg.solvers.constrained.kkt import (
    KKT,
    Linearization,
    exact_jacobian,
    linearization_cost,
    linearize,
    neighbour,
)
from jaxopt_nsg.solvers.constrained.outer_update import FIRST_TOL, OuterUpdate
from jaxopt_nsg.solvers.constrained.penalty import Wrapper
from jaxopt_nsg.solvers.constrained.scaling import Scale
from jaxopt_nsg.solvers.constrained.state import (
    LINEARIZE,
    NEIGHBOUR,
    SOLVE,
    VISIT,
    Attempt,
    OuterState,
    PenaltySchedule,
    Subproblem,
)

OUTER_STEPS = 200
LARGEST_JACOBIAN = 2**26

Carry = tuple[OuterState, Ledger]


@pytree
class AugmentedLagrangian(Wrapper):
    schedule: PenaltySchedule
    inner_steps: Any

    composite: ClassVar[bool] = True

    def check(self, objective: Objective) -> None:
        super().check(objective)
        rows = objective.rows.lower.size
        if rows * objective.size > LARGEST_JACOBIAN:
            raise ValueError(
                f"constraints: {rows:,} rows on {objective.size:,} variables need a Jacobian of more than "
                f"{LARGEST_JACOBIAN:,} entries. Use jn.reduced_gradient() if they are linear, or else a "
                "fixed weight, as in jn.penalty(weight=1e4)."
            )
        if self.inner.has_projection:
            raise ValueError("inner has a projection. Pass it among the constraints, as a jn.ConvexSet.")

    def default_steps(self, objective: Objective) -> int:
        return OUTER_STEPS

    def init(self, objective: Objective, x: Array) -> OuterState:
        x = self._outer(objective).nearest(x)
        zero, count, blank = jnp.zeros((), x.dtype), jnp.int32(0), objective.blank(x)
        steps = self._most_steps(objective)
        first = Subproblem(
            sizes=jnp.ones_like(blank.rows),
            multipliers=jnp.zeros_like(blank.constraints),
            weight=zero + self.schedule.weight,
            units=objective.lengths(x),
            tol=zero + FIRST_TOL,
            first_step=zero + FIRST_STEP,
            feasibility_phase=jnp.asarray(False),
            steps=jnp.minimum(steps, 200 + 20 * objective.size) if self.inner_steps is None else steps,
        )
        if self._kept(objective) is not None:
            first = replace(first, steps=steps)
        return OuterState(
            **opening(objective, x),
            phase=count + VISIT,
            here=blank,
            nearby=blank,
            anchor=x,
            start_size=size_of_start(objective, x),
            inner=self.inner.init(self._subproblem(objective, first), x),
            solved=jnp.asarray(False),
            corrected_gap=zero,
            confirmations=count,
            restarts=count,
            subproblem=first,
            attempt=Attempt.open(x),
            best_multipliers=first.multipliers,
            scale=Scale.open(objective, x, blank.rows.size),
            rows_contradict=jnp.asarray(False),
        )

    def restart(self, objective: Objective, state: OuterState, x: Array) -> OuterState:
        """It keeps its multipliers, its weight and its own scale."""
        no = jnp.asarray(False)
        fields: dict[str, Any] = opening(objective, x) | {"nit": state.nit}
        return replace(state, **fields, phase=jnp.int32(VISIT), anchor=x, solved=no, attempt=Attempt.open(x))

    def cost(self, objective: Objective, state: OuterState, ledger: Ledger) -> Array:
        solving = self.inner.cost(self._subproblem(objective, state.subproblem), state.inner, ledger)
        measures = self._measures(objective, state, ledger.noisy)
        linearizing = linearization_cost(objective, exact_oracle(self, objective), measures)
        visiting = jnp.where(_averages(state, ledger), repeats_after(ledger.cost), 1)
        between = jnp.where(state.phase == LINEARIZE, linearizing, visiting)
        return jnp.where(state.phase == SOLVE, solving, between)

    def step(self, objective: Objective, state: OuterState, ledger: Ledger) -> Carry:
        sizes = state.subproblem.sizes[1:]
        rows = replace(objective.rows, sizes=sizes, first_terms=0, contradict=state.rows_contradict)
        scale = state.scale.at(objective, state.x)
        objective = self._outer(replace(objective, constraints=rows, scale=scale))
        passes = [partial(make, objective) for make in (_visit, self._linearize, self._solve)]
        return jax.lax.switch(jnp.maximum(state.phase - NEIGHBOUR, 0), passes, state, ledger)

    def observe(self, objective: Objective, state: OuterState) -> dict[str, Array]:
        return self.inner.observe(self._subproblem(objective, state.subproblem), state.inner) | {"x": state.x}

    def multipliers(self, objective: Objective, state: OuterState) -> Array:
        return state.best_multipliers

    def _onto_rows(self, objective: Objective) -> Any:
        return self.inner.onto_linear_rows(replace(objective, merit=lambda fun, values: fun))

    def _kept(self, objective: Objective) -> Any:
        """The rows that the inner solver keeps by itself, or None."""
        return None if self._onto_rows(objective) is None else objective.rows.is_linear

    def _outer(self, objective: Objective) -> Objective:
        """This loop's own points keep those rows too."""
        onto_rows = self._onto_rows(objective)
        return objective if onto_rows is None else replace(objective, projection=onto_rows)

    def _subproblem(self, objective: Objective, subproblem: Subproblem) -> Objective:
        inner = subproblem.objective(objective, self.schedule, self._kept(objective))
        if self._kept(objective) is None:
            return inner
        # A solver on a polytope finds its own units, and gives its optimality in the user's.
        limits = replace(inner.limits, tol=subproblem.tol / jnp.max(subproblem.units))
        return replace(inner, projection=None, units=None, limits=limits)

    def _measures(self, objective: Objective, state: OuterState, noisy: Array) -> Array:
        """Whether differences check the scale. They would leave rows that are kept."""
        return state.scale.measures & ~noisy & (self._kept(objective) is None)

    def _most_steps(self, objective: Objective) -> Array:
        steps = self.inner.default_steps(objective) if self.inner_steps is None else self.inner_steps
        return jnp.asarray(steps, jnp.int32)

    def _solve(self, objective: Objective, state: OuterState, ledger: Ledger) -> Carry:
        subproblem = self._subproblem(objective, state.subproblem)
        inner, ledger = advance(self.inner, subproblem, state.inner, ledger)
        is_over = outcome(self.inner, subproblem, inner) != RUNNING
        phase = jnp.where(is_over, VISIT, state.phase)
        state = replace(state, x=inner.best.x, inner=inner, phase=phase, solved=is_over)
        state = replace(state, scale=replace(state.scale, is_checked=jnp.asarray(False)))
        if (kept := self._kept(objective)) is not None:
            last, own = state.subproblem, self.inner.multipliers(subproblem, inner)
            multipliers = jnp.where(kept, 0 if own is None else own * last.sizes[0], last.multipliers)
            state = replace(state, subproblem=replace(last, multipliers=multipliers))
        # Should the budget end within the first subproblem, the record may know nothing of its progress.
        if self.inner.evaluates_iterates:
            stands_in = ledger.noisy & (inner.nit > 0) & (inner.best.feasible | ~state.best.feasible)
            point = replace(inner.best, value=inner.best.fun)
        else:
            stands_in, point = jnp.asarray(True), objective.blank(inner.best.x)
        provisional = replace(state, best=point, optimality=jnp.full_like(state.optimality, jnp.inf))
        return select(stands_in & (state.nit == 0), provisional, state), ledger

    def _linearize(self, objective: Objective, state: OuterState, ledger: Ledger) -> Carry:
        """Find the slopes. Once their intervals and the scale are right, judge the point."""
        oracle, here, noisy = exact_oracle(self, objective), state.here, ledger.noisy

        def by_differences() -> tuple[Any, ...]:
            found, intervals, spent = measure(objective, state.scale.intervals, here, ledger)
            scale, changes = state.scale.revised(objective, here, found, noisy)
            settled = intervals.are_settled
            scale = replace(select(settled, scale, state.scale), intervals=intervals)
            errors = found.errors if oracle is None else None
            is_final = settled & ~changes & (oracle is None)
            return found.slopes, errors, scale, settled & changes, is_final, spent

        def exactly() -> tuple[Any, ...]:
            assert oracle is not None
            slopes, spent = exact_jacobian(objective, oracle, here.x, ledger)
            return slopes, None, state.scale, jnp.asarray(False), jnp.asarray(True), spent

        measures = self._measures(objective, state, noisy)
        taken = by_differences() if oracle is None else jax.lax.cond(measures, by_differences, exactly)
        slopes, errors, scale, rescaled, judges, ledger = taken
        state = replace(state, scale=scale, phase=jnp.where(rescaled, NEIGHBOUR, state.phase))
        state = replace(state, attempt=select(rescaled, Attempt.open(state.x), state.attempt))
        found = linearize(objective, here, state.nearby, slopes, errors, noisy)
        return when(judges, lambda carry: self._outer_update(objective, found, *carry), (state, ledger))

    def _outer_update(
        self, objective: Objective, found: Linearization, state: OuterState, ledger: Ledger
    ) -> Carry:
        kkt = KKT(objective, objective.rows, found, state.subproblem.sizes, state.start_size)
        at_start = jnp.isinf(state.scale.first_value)
        state = replace(state, scale=state.scale.having_seen(kkt))
        kept = self._kept(objective)
        update = OuterUpdate(self.schedule, state, kkt, ledger.noisy, self._most_steps(objective), kept)
        doubts = (at_start | update.kkt_satisfied | update.is_stuck) & ~update.diverged & ~ledger.noisy
        doubts &= self._kept(objective) is None
        doubts &= state.scale.is_doubtful(kkt, update.fitted, at_start)
        doubting = replace(state, scale=state.scale.in_doubt(state.x)), ledger
        state, ledger = select(doubts, doubting, update.apply(ledger))
        inner_objective = self._subproblem(objective, state.subproblem)
        # Each active row adds a steep valley to the merit function, so other rows mean other curvature.
        same_rows = jnp.all((state.subproblem.multipliers != 0) == (update.state.subproblem.multipliers != 0))
        is_alike = same_rows & state.attempt.is_gaining
        begun = self.inner.init_after(inner_objective, state.x, state.inner, is_alike)
        return replace(state, inner=select(state.phase == SOLVE, begun, state.inner)), ledger


def _averages(state: OuterState, ledger: Ledger) -> Array:
    """The multipliers and the steps onto the constraints are only as good as the rows' values."""
    return ledger.noisy & (state.phase == VISIT) & (state.solved | (state.nit > 0))


def _visit(objective: Objective, state: OuterState, ledger: Ledger) -> Carry:
    """Evaluate `x`, or its neighbour. Where `x` is undefined, go back to the last subproblem's start."""
    is_here = state.phase == VISIT
    at_start = is_here & ~state.solved & jnp.isinf(state.best.value)
    x = jnp.where(is_here, state.x, neighbour(objective, state.x, ledger.noisy))

    def average() -> tuple[Point, Ledger]:
        mean, spent = mean_of_repeats(objective, x, ledger, repeats_after(ledger.cost))
        return mean.point, spent

    once = lambda: objective.evaluate(x, ledger)
    averages = _averages(state, ledger)
    point, ledger = jax.lax.cond(averages, average, once) if objective.may_be_noisy else once()
    is_undefined = is_here & ~jnp.all(jnp.isfinite(point.rows))
    has_no_way_back = is_undefined & jnp.all(state.x == state.anchor)
    return replace(
        state,
        x=jnp.where(is_undefined, state.anchor, state.x),
        best=select(at_start, point, state.best),
        status=first_status((is_undefined & at_start, Status.NON_FINITE), (has_no_way_back, Status.STALLED)),
        phase=state.phase + ~is_undefined,
        here=select(is_here, point, state.here),
        nearby=point,
    ), ledger
