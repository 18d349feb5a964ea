"""The method of multipliers of Hestenes and Powell. With λ held at 0 it is the growing penalty.

    x ← argmin f + ρ ‖v(c + λ/ρ)‖² / 2,    λ ← ρ v(c + λ/ρ),    ρ ← growth ρ unless the gap has shrunk,

where v is the signed violation. Between two inner solves the problem is linearized, which gives the size of
each row and tests the point. So no claim rests on the inner solver's word.
"""

from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.numerics import max_abs
from jaxopt_nsg.base.pytree import pytree, select, when
from jaxopt_nsg.core.driver import advance, outcome
from jaxopt_nsg.core.ledger import Ledger, Point
from jaxopt_nsg.core.noise import mean_of_repeats, repeats_after
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.scaling import scale_from_rows, within
from jaxopt_nsg.core.solver import opening
from jaxopt_nsg.core.status import RUNNING, Status, first_status
from jaxopt_nsg.core.stopping import size_of_start
from jaxopt_nsg.directions.base import FIRST_STEP
from jaxopt_nsg.oracles.intervals import ORDER, Intervals, Slopes, measure
from jaxopt_nsg.oracles.jacobian import visit_rows
from jaxopt_nsg.oracles.verification import exact_oracle
from jaxopt_nsg.solvers.constrained.kkt import KKT, Linearization, linearize, neighbour
from jaxopt_nsg.solvers.constrained.outer_iteration import (
    FIRST_TOL,
    LINEARIZE,
    NEIGHBOUR,
    SOLVE,
    VISIT,
    OuterState,
    PenaltySchedule,
    Subproblem,
    iterate,
)
from jaxopt_nsg.solvers.constrained.penalty import Wrapper

OUTER_STEPS = 200
LARGEST_JACOBIAN = 2**26
FEW_VARIABLES = 50
"""Up to this many, the scale is measured at the start, unless the box gives it. Otherwise a restart does."""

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
        x, no = self._outer(objective).nearest(x), jnp.asarray(False)
        zero, count, blank = jnp.zeros((), x.dtype), jnp.int32(0), objective.blank(x)
        lengths, (lower, upper) = objective.lengths(x), objective.bounds
        most = jnp.int32(
            self.inner_steps if self.inner_steps is not None else self.inner.default_steps(objective)
        )
        may_double = self.inner_steps is None and self._kept(objective) is None
        first = Subproblem(
            sizes=jnp.ones_like(blank.rows),
            multipliers=jnp.zeros_like(blank.constraints),
            weight=zero + self.schedule.weight,
            units=lengths,
            tol=zero + FIRST_TOL,
            first_step=zero + FIRST_STEP,
            feasibility_phase=no,
            steps=jnp.minimum(most, 200 + 20 * objective.size) if may_double else most,
            most_steps=most,
        )
        return OuterState(
            **opening(objective, x),
            phase=count + VISIT,
            here=blank,
            nearby=blank,
            inner=self.inner.init(self._subproblem(objective, first), x),
            subproblem=first,
            anchor=x,
            solved=no,
            gap=zero + jnp.inf,
            least_error=zero + jnp.inf,
            idle=count,
            corrected_gap=zero,
            confirmations=count,
            restarts=count,
            best_multipliers=first.multipliers,
            rows_contradict=no,
            origin=x,
            start_size=size_of_start(objective, x),
            lengths=lengths,
            intervals=Intervals.open(lengths, jnp.zeros_like(blank.rows)),
            measures_scale=jnp.any(upper - lower > lengths) & (objective.size <= FEW_VARIABLES),
        )

    def restart(self, objective: Objective, state: OuterState, x: Array) -> OuterState:
        """It keeps its multipliers and its weight."""
        fields: dict[str, Any] = opening(objective, x) | {"nit": state.nit, "lengths": objective.lengths(x)}
        no = jnp.asarray(False)
        return replace(state.afresh(), **fields, phase=jnp.int32(VISIT), anchor=x, origin=x, solved=no)

    def cost(self, objective: Objective, state: OuterState, ledger: Ledger) -> Array:
        solving = self.inner.cost(self._subproblem(objective, state.subproblem), state.inner, ledger)
        linearizing: Any = ORDER * objective.size
        if (oracle := exact_oracle(self, objective)) is not None:
            measures = self._measures(objective, state, ledger)
            linearizing = jnp.where(measures, linearizing, 1 + oracle.cost(objective, None))
        visiting = jnp.where(_averages(state, ledger), repeats_after(ledger.cost), 1)
        between = jnp.where(state.phase == LINEARIZE, linearizing, visiting)
        return jnp.where(state.phase == SOLVE, solving, between)

    def step(self, objective: Objective, state: OuterState, ledger: Ledger) -> Carry:
        sizes = state.subproblem.sizes[1:]
        rows = replace(objective.rows, sizes=sizes, first_terms=0, contradict=state.rows_contradict)
        # A variable that has come further than its scale may go on as far again.
        scale = jnp.maximum(state.lengths, jnp.abs(state.x - state.origin))
        scale = within(scale, state.lengths, objective.box)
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

    def _measures(self, objective: Objective, state: OuterState, ledger: Ledger) -> Array:
        """Whether differences measure the scale. They would leave rows that are kept."""
        return state.measures_scale & ~ledger.noisy & (self._kept(objective) is None)

    def _solve(self, objective: Objective, state: OuterState, ledger: Ledger) -> Carry:
        subproblem = self._subproblem(objective, state.subproblem)
        inner, ledger = advance(self.inner, subproblem, state.inner, ledger)
        is_over = outcome(self.inner, subproblem, inner) != RUNNING
        phase = jnp.where(is_over, VISIT, state.phase)
        state = replace(state, x=inner.best.x, inner=inner, phase=phase, solved=is_over)
        # Should the budget end within the first subproblem, the record may know nothing of its progress.
        if self.inner.evaluates_iterates:
            stands_in = ledger.noisy & (inner.nit > 0) & (inner.best.feasible | ~state.best.feasible)
            point = replace(inner.best, value=inner.best.fun)
        else:
            stands_in, point = jnp.asarray(True), objective.blank(inner.best.x)
        provisional = replace(state, best=point, optimality=jnp.full_like(state.optimality, jnp.inf))
        return select(stands_in & (state.nit == 0), provisional, state), ledger

    def _linearize(self, objective: Objective, state: OuterState, ledger: Ledger) -> Carry:
        """Find the slopes. Once their intervals and the scale are right, make the outer iteration."""
        oracle, here, measures = (
            exact_oracle(self, objective),
            state.here,
            self._measures(objective, state, ledger),
        )

        def by_differences() -> tuple[Any, ...]:
            found, intervals, spent = measure(objective, state.intervals, here, ledger)
            measured = replace(state, intervals=intervals)
            measured = when(measures & intervals.are_settled, partial(_rescaled, objective, found), measured)
            is_final = intervals.are_settled & (measured.phase == LINEARIZE) & (oracle is None)
            return found.slopes, found.errors if oracle is None else None, measured, is_final, spent

        def exactly() -> tuple[Any, ...]:
            assert oracle is not None
            _, differentiate, spent = visit_rows(objective, oracle, here.x, ledger)
            slopes, spent = differentiate(spent)
            return slopes, None, state, jnp.asarray(True), spent

        taken = by_differences() if oracle is None else jax.lax.cond(measures, by_differences, exactly)
        slopes, errors, state, is_final, ledger = taken
        found = linearize(objective, here, state.nearby, slopes, errors, ledger.noisy)
        return when(is_final, lambda carry: self._iterate(objective, found, *carry), (state, ledger))

    def _iterate(
        self, objective: Objective, found: Linearization, state: OuterState, ledger: Ledger
    ) -> Carry:
        last, kkt = state.subproblem, KKT(objective, found, state.subproblem.sizes, state.start_size)
        multipliers = last.implied_multipliers(objective.rows, state.here.constraints, self.schedule)
        if (kept := self._kept(objective)) is not None:
            own = self.inner.multipliers(self._subproblem(objective, last), state.inner)
            multipliers = jnp.where(kept, 0 if own is None else own * last.sizes[0], multipliers)
        multipliers = jnp.where(state.solved, multipliers, last.multipliers)
        # Each active row adds a steep valley to the merit function, so other rows mean other curvature.
        is_alike = jnp.all((multipliers != 0) == (last.multipliers != 0))
        state, ledger = iterate(self.schedule, state, kkt, multipliers, ledger)
        if objective.projection is not None:
            state = replace(state, x=when(state.phase == VISIT, objective.projection, state.x))
        is_alike &= jnp.isfinite(state.gap) & (state.idle == 0)
        inner = self.inner.init_after(
            self._subproblem(objective, state.subproblem), state.x, state.inner, is_alike
        )
        return select(state.phase == SOLVE, replace(state, inner=inner, anchor=state.x), state), ledger


def _rescaled(objective: Objective, found: Slopes, state: OuterState) -> OuterState:
    """With the scale that differences show. If that is new, the neighbour is evaluated again."""
    point, lengths, eps = state.here, objective.lengths(state.x), objective.model.resolution
    # The test of stationarity has to stay above the rounding of x and of f.
    finest = max_abs(found.curvature[0] * point.x * eps ** (1 / 3)) ** 2
    least = jnp.maximum(finest * eps ** (1 / 3), eps**0.5 * jnp.abs(point.fun))
    least = jnp.append(least, objective.rows.violations(point.constraints))
    root_curvature = jnp.abs(found.curvature)
    measured = scale_from_rows(lengths, found.slopes, root_curvature, found.hidden[0], least, objective.box)
    # A point without a slope says nothing of how much f has to change.
    changes = jnp.any(measured != lengths) & jnp.any(jnp.abs(found.slopes[0]) > 2 * found.errors[0])
    rescaled = replace(state, lengths=measured, origin=point.x, phase=jnp.int32(NEIGHBOUR))
    return replace(select(changes, rescaled, state), measures_scale=jnp.asarray(False))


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
