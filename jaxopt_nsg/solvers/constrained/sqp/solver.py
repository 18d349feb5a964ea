"""The method of Han and Powell: a quadratic program at each point, and a search on an l1 merit function.

    d, λ = argmin ½ dᵀB d + ∇fᵀd  subject to  lower ≤ c + J d ≤ upper,       x ← x + α d,

with B from damped BFGS updates of the Lagrangian's Hessian (Nocedal and Wright, chapter 18). A pass evaluates
one trial of the search, or takes the differences at a point that it has accepted.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.pytree import pytree, select, when
from jaxopt_nsg.core.ledger import Ledger, Point
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.solver import Solver, opening
from jaxopt_nsg.core.status import RUNNING, Status, first_status
from jaxopt_nsg.core.stopping import size_of_start
from jaxopt_nsg.oracles.base import Oracle
from jaxopt_nsg.oracles.derivatives import measure, visit_rows
from jaxopt_nsg.oracles.intervals import ORDER, Intervals, Slopes
from jaxopt_nsg.oracles.rows import estimate_rows, oracle_for_rows
from jaxopt_nsg.solvers.constrained.sqp.iteration import (
    Outcome,
    after_failure,
    claim,
    judge_trial,
    learn,
    plan,
    trial_point,
)
from jaxopt_nsg.solvers.constrained.sqp.state import Differences, Search, SQPState

MOST_VARIABLES, MOST_ROWS = 500, 5000
"""Each step takes about n² (n + rows) operations."""


@pytree
class SQP(Solver[SQPState]):
    oracle: Oracle | None = None
    inner_steps: Any = None
    """As one method of several, it gives way after this many steps."""

    @property
    def oracles(self) -> list[Any]:
        return [self.oracle]

    def check(self, objective: Objective) -> None:
        rows = 0 if objective.constraints is None else objective.constraints.lower.size
        if objective.size > MOST_VARIABLES or rows > MOST_ROWS:
            raise ValueError(
                f"jn.sqp() takes at most {MOST_VARIABLES} variables and {MOST_ROWS:,} rows, "
                f"got {objective.size:,} and {rows:,}. Use jn.augmented_lagrangian()."
            )

    def default_steps(self, objective: Objective) -> int:
        return 1000 if self.inner_steps is None else self.inner_steps

    def init(self, objective: Objective, x: Array) -> SQPState:
        blank, lengths, oracle = (
            objective.blank(x),
            objective.lengths(x),
            oracle_for_rows(self.oracle, objective),
        )
        count, no, zero = jnp.int32(0), jnp.asarray(False), jnp.zeros((), x.dtype)
        rows, slopes = jnp.zeros_like(blank.rows), jnp.zeros((blank.rows.size, x.size), x.dtype)
        differences = None
        if not oracle.exact:
            # The constraints' slopes have to be accurate, so the probes are narrow from the start.
            oracle_state = oracle.init(replace(objective, first_step=zero), x)
            differences = Differences(
                oracle_state, Intervals.open(lengths, rows), Slopes(*[slopes] * 5), no, no
            )
        return SQPState(
            **opening(objective, x),
            origin=x,
            first_value=blank.value,
            here=blank,
            slopes=slopes,
            arrived=blank,
            lengths=lengths,
            hessian=jnp.zeros((x.size, x.size), x.dtype),
            is_guess=~no,
            multipliers=rows[1:],
            best_multipliers=rows[1:],
            sizes=rows + 1,
            curvatures=rows,
            search=Search(
                jnp.zeros_like(x), jnp.zeros_like(x), zero + 1, rows[1:], zero, count, rows[1:], ~no
            ),
            failures=count,
            level=count,
            restores=no,
            start_size=size_of_start(objective, x),
            differences=differences,
        )

    def continuing(self, objective: Objective, x: Array, hessian: Array) -> SQPState:
        """The state at a point where another method has found this B."""
        hessian = jnp.where(jnp.all(jnp.isfinite(hessian)), hessian, 0)
        return replace(self.init(objective, x), hessian=hessian, is_guess=jnp.asarray(False))

    def cost(self, objective: Objective, state: SQPState, ledger: Ledger) -> Any:
        oracle, differences = oracle_for_rows(self.oracle, objective), state.differences
        if differences is None:
            # The smallest budget still buys the value at the start.
            return jnp.where((ledger.nfev == 0) | _repeats_start(state), 1, 2)
        own = oracle.cost(objective, differences.oracle_state)
        slopes = jnp.where(differences.are_precise | ledger.noisy, ORDER * objective.size, own)
        return jnp.where(differences.are_due, slopes, 1)

    def step(self, objective: Objective, state: SQPState, ledger: Ledger) -> tuple[SQPState, Ledger]:
        if objective.constraints is not None:
            sizes = jnp.where(state.here.is_defined, state.sizes[1:], objective.constraints.sizes)
            objective = replace(
                objective, constraints=replace(objective.constraints, sizes=sizes, first_terms=0)
            )
        objective = replace(objective, scale=state.lengths)
        if state.differences is None:
            state, slopes, outcome, ledger = self._try_exactly(objective, state, ledger)
        else:
            passes = (self._differentiate, self._try)
            state, slopes, outcome, ledger = jax.lax.cond(
                state.differences.are_due,
                *(lambda *carry, make=make: make(objective, *carry) for make in passes),
                state,
                ledger,
            )
        # Where a slope is not finite the search goes on, as it does where a value is not.
        is_undefined = outcome.has_slopes & ~jnp.all(
            jnp.isfinite(slopes) | (jnp.add(*objective.room(state.x)) == 0)
        )
        status = first_status(
            (is_undefined & ~state.here.is_defined, Status.NON_FINITE),
            (is_undefined & jnp.all(state.arrived.x == state.x), Status.STALLED),
            otherwise=state.status,
        )
        state, outcome = (
            replace(state, status=status),
            outcome._replace(has_slopes=outcome.has_slopes & ~is_undefined),
        )
        state = when(outcome.has_slopes, lambda state: learn(objective, state, slopes), state)

        def iterate(carry: tuple[SQPState, Ledger]) -> tuple[SQPState, Ledger]:
            state, ledger = carry
            return claim(
                objective,
                *plan(objective, after_failure(state, outcome.has_failed), outcome),
                outcome,
                ledger,
            )

        goes_on = (state.status == RUNNING) & (outcome.has_slopes | outcome.has_failed | outcome.corrects)
        state, ledger = when(goes_on, iterate, (state, ledger))
        gives_way = self.inner_steps is not None and (state.status == RUNNING) & (
            state.nit >= self.inner_steps
        )
        return replace(
            state, status=first_status((gives_way, Status.MAX_STEPS), otherwise=state.status)
        ), ledger

    def multipliers(self, objective: Objective, state: SQPState) -> Array | None:
        return None if objective.constraints is None else state.best_multipliers

    def _try_exactly(self, objective: Objective, state: SQPState, ledger: Ledger) -> tuple[Any, ...]:
        """The slopes follow in the same pass, from the work that the values have done."""
        ledger = ledger.charge(values=-_repeats_start(state).astype(jnp.int32))
        point, differentiate, ledger = visit_rows(
            objective, oracle_for_rows(self.oracle, objective), trial_point(objective, state), ledger
        )
        judged, outcome = judge_trial(objective, state, point, ledger.noisy)
        waits = outcome.has_slopes & (ledger.cost >= objective.limits.max_evals)
        slopes, ledger = when(
            outcome.has_slopes & ~waits, lambda both: differentiate(both[1]), (state.slopes, ledger)
        )
        waiting = replace(state, best=judged.best, search=replace(state.search, trials=jnp.int32(-1)))
        return (
            select(waits, waiting, judged),
            slopes,
            outcome._replace(has_slopes=outcome.has_slopes & ~waits),
            ledger,
        )

    def _try(self, objective: Objective, state: SQPState, ledger: Ledger) -> tuple[Any, ...]:
        x = trial_point(objective, state)
        # The driver may have paid for the start already.
        is_known = state.best.is_defined & ~state.here.is_defined & jnp.all(x == state.best.x)
        point, ledger = when(~is_known, lambda both: objective.evaluate(x, both[1]), (state.best, ledger))
        state, outcome = judge_trial(objective, state, point, ledger.noisy)
        # At a feasible point it is the supervisor that takes better differences.
        refines = outcome.has_failed & ~state.differences.are_precise & (state.here.excess > 0)
        differences = replace(
            state.differences,
            are_due=outcome.has_slopes | refines,
            are_precise=state.differences.are_precise | refines,
        )
        outcome = outcome._replace(has_slopes=jnp.asarray(False), has_failed=outcome.has_failed & ~refines)
        return replace(state, differences=differences), state.slopes, outcome, ledger

    def _differentiate(self, objective: Objective, state: SQPState, ledger: Ledger) -> tuple[Any, ...]:
        differences: Differences = state.differences
        point: Point = state.arrived

        def by_oracle() -> tuple[Array, Differences, Ledger]:
            oracle = oracle_for_rows(self.oracle, objective)
            slopes, following, spent = estimate_rows(
                objective, oracle, point, differences.oracle_state, ledger
            )
            is_undefined = ~jnp.all(jnp.isfinite(slopes))
            return (
                slopes,
                replace(differences, oracle_state=following, are_due=is_undefined, are_precise=is_undefined),
                spent,
            )

        def precisely() -> tuple[Array, Differences, Ledger]:
            found, intervals, spent = measure(objective, differences.intervals, point, ledger)
            settled = intervals.are_settled
            following = Differences(differences.oracle_state, intervals, found, ~settled, jnp.asarray(True))
            return found.slopes, following, spent

        slopes, differences, ledger = jax.lax.cond(
            differences.are_precise | ledger.noisy, precisely, by_oracle
        )
        no = jnp.asarray(False)
        return replace(state, differences=differences), slopes, Outcome(~differences.are_due, no, no), ledger


def _repeats_start(state: SQPState) -> Array:
    """An earlier budget bought only the start's value. Counting it once keeps a resumed run exact."""
    return state.search.trials < 0
