"""The method of Han and Powell: a quadratic program at each point, and a search on an l1 merit function.

    d, λ = argmin ½ dᵀB d + ∇fᵀd  subject to  lower ≤ c + J d ≤ upper,
    x ← x + α d,  with an α that lowers  φ = f + Σ μ · violation.

B comes from damped BFGS updates. The symbols are those of Nocedal and Wright, chapter 18. A pass evaluates
one trial of the search, or takes the differences at a point that it has accepted.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.numerics import dot, first_known, max_abs, nonzero
from jaxopt_nsg.base.pytree import pytree, select, when
from jaxopt_nsg.core.ledger import Ledger, Point
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.solver import Solver, SolverState, opening
from jaxopt_nsg.core.status import RUNNING, Status, first_status
from jaxopt_nsg.core.stopping import has_run_off, size_of_start
from jaxopt_nsg.directions.quasi_newton import damped_bfgs
from jaxopt_nsg.inputs.bounds import Box
from jaxopt_nsg.oracles.base import Oracle
from jaxopt_nsg.oracles.intervals import Intervals, measure
from jaxopt_nsg.oracles.jacobian import Differences, estimate_rows, oracle_for_rows, visit_rows
from jaxopt_nsg.sets.box import stepped
from jaxopt_nsg.sets.quadratic_program import Rows, inverse_root, solve_qp
from jaxopt_nsg.solvers.constrained.kkt import KKT, Linearization

MOST_VARIABLES, MOST_ROWS = 500, 5000
"""Each step takes about n² (n + rows) operations."""
ELASTIC = 1e4
"""The cap on a scaled multiplier. Beyond it, a linearized row is violated and not met."""
ETA = 1e-4
"""Armijo's share of the predicted decrease."""
MARGIN = 1.1
"""μ is at least this many times |λ|."""
MOST_TRIALS = 20
LEVEL_STEPS = 5
"""This many steps in a row that gain nothing beyond rounding count as a failed search."""
STALLS = 2
"""A run has stalled when a search fails again with a fresh B."""


@pytree
class Search:
    """Along the arc x + α d + α² correction."""

    d: Array
    correction: Array
    """What takes the end of the step back onto curved constraints, or zeros."""
    alpha: Array
    mu: Array
    predicted: Array
    """The decrease of φ that the linearization gives for the whole step."""
    trials: Array
    nonlinearity: Array
    """What the linearization missed of each constraint at a rejected trial, or zeros."""
    is_forced: Array
    """The next point is taken whatever its value, as the start is."""

    @classmethod
    def along(cls, d: Array, alpha: Array, mu: Array, predicted: Array, is_forced: bool = False) -> "Search":
        forced = jnp.asarray(is_forced)
        return cls(d, jnp.zeros_like(d), alpha, mu, predicted, jnp.int32(0), jnp.zeros_like(mu), forced)

    def trial(self, objective: Objective, x: Array) -> Array:
        return stepped(objective.box, x, self.alpha * self.d + self.alpha**2 * self.correction)


@pytree
class SQPState(SolverState):
    origin: Array
    first_value: Array
    here: Point
    slopes: Array
    """At `here`: ∇f, and then J."""
    arrived: Point
    """The last point that the search accepted."""
    lengths: Array
    B: Array
    """In the variables `x / lengths`. Zeros until it has a size."""
    is_guess: Array
    """B has seen no step."""
    multipliers: Array
    best_multipliers: Array
    sizes: Array
    curvatures: Array
    """Of each row, as `KKT` and `Linearization` define them."""
    search: Search
    failures: Array
    """Failed searches since the last real progress."""
    level: Array
    """Steps in a row that have gained nothing beyond rounding."""
    restores: Array
    """The objective is left out until a point is feasible."""
    start_size: Array
    differences: Any
    needs_slopes: Array
    """The next pass takes the differences at `arrived`."""

    def kkt(self, objective: Objective) -> KKT:
        slopes = self.slopes * self.lengths
        linear = Linearization(_with_rows(self.here), self.lengths, slopes, self.curvatures)
        return KKT(objective, linear, self.sizes, self.start_size)


class Outcome(NamedTuple):
    """Of a pass."""

    has_slopes: Array
    has_failed: Array
    corrects: Array
    """The program is to be solved again for a second-order correction."""


Carry = tuple[SQPState, Ledger]
Pass = tuple[SQPState, Array, Outcome, Ledger]
"""With the slopes at `arrived`."""


def plan(objective: Objective, state: SQPState, outcome: Outcome) -> tuple[SQPState, Array]:
    """Solve the program at `here`, and begin a search. Also give the violations that d leaves."""
    kkt, rows, last, lengths = state.kkt(objective), objective.rows, state.search, state.lengths
    c, sizes, eps = kkt.point.constraints, kkt.sizes, jnp.finfo(objective.dtype).eps
    is_fresh = outcome.has_failed | (max_abs(state.B.ravel()) == 0)
    B = jnp.where(is_fresh, jnp.eye(lengths.size, dtype=c.dtype) * sizes[0], state.B)

    shifted = c + jnp.where(outcome.corrects, last.nonlinearity, 0)
    lower, upper = ((side - shifted) / sizes[1:] for side in (rows.lower, rows.upper))
    rounding = 2 * eps * (jnp.abs(c) + kkt.terms) / sizes[1:]
    linearized = Rows(kkt.jacobian, lower, upper, jnp.full_like(c, ELASTIC), rounding)
    box = None if objective.box is None else Box(-kkt.room[0], kkt.room[1])
    gradient = ~state.restores * kkt.gradient
    scaled, multipliers = solve_qp(inverse_root(B / sizes[0]), gradient, linearized, box, _precision(state))
    d, multipliers = scaled * lengths, multipliers * kkt.to_user

    # Powell's weights: at least the multipliers, and they forget a large one by halves.
    mu = jnp.maximum(MARGIN * jnp.abs(multipliers), (last.mu + jnp.abs(multipliers)) / 2)
    mu = jnp.minimum(mu, ELASTIC * kkt.to_user)
    left = rows.violations(c + state.slopes[1:] @ d)
    predicted = mu @ (rows.violations(c) - left) - ~state.restores * dot(state.slopes[0], d)
    # A step is at most one length, plus twice the distance already come.
    alpha = jnp.minimum(1, (1 + 2 * max_abs((state.x - state.origin) / lengths)) / nonzero(max_abs(scaled)))
    planned = replace(state, B=B, is_guess=state.is_guess | outcome.has_failed, multipliers=multipliers)
    search = Search.along(d, alpha, mu, predicted)
    planned = replace(planned, sizes=sizes, search=search, promise=jnp.abs(predicted))

    # A correction that rivals the step shows that the model does not reach that far.
    is_small = max_abs((d - last.d) / lengths) <= max_abs(last.d / lengths)
    corrected = select(is_small, replace(last, alpha=jnp.ones_like(alpha), correction=d - last.d), last)
    return select(outcome.corrects, replace(state, search=corrected), planned), left


def judge_trial(
    objective: Objective, state: SQPState, point: Point, noisy: Array
) -> tuple[SQPState, Outcome]:
    """Accept the trial by Armijo's rule on φ, or shorten α."""
    search, here, trial = state.search, _with_rows(state.here), _with_rows(point)
    at_start, has_moved = ~here.is_defined, jnp.any(point.x != state.x)
    before, after = (objective.rows.violations(each.constraints) for each in (here, trial))
    gain = jnp.where(state.restores, 0, here.fun - trial.fun) + search.mu @ (before - after)
    terms = jnp.abs(here.rows) + jnp.abs(state.slopes) @ jnp.abs(state.x)
    rounding = 4 * objective.model.resolution * (~state.restores * terms[0] + search.mu @ terms[1:])
    expected = search.alpha * search.predicted
    accepted = point.is_defined & (search.is_forced | (has_moved & (gain >= ETA * expected - rounding)))
    is_level = accepted & ~search.is_forced & (gain <= rounding)
    level = jnp.where(accepted, (state.level + 1) * is_level, state.level)

    # The step may be good, and only the constraints' curvature make it look bad (the Maratos effect).
    corrects = ~accepted & point.is_defined & (search.trials == 0) & (search.alpha == 1)
    corrects &= gain + search.mu @ after >= ETA * expected
    missed = trial.constraints - here.constraints - state.slopes[1:] @ (point.x - state.x)
    is_lost = (search.trials >= MOST_TRIALS) | (expected <= rounding) | ~has_moved | search.is_forced
    has_failed = ~at_start & ((~accepted & is_lost) | (level >= LEVEL_STEPS))
    accepted &= ~has_failed
    shorter = jnp.where(point.is_defined, jnp.clip(expected / (2 * (expected - gain)), 0.1, 0.5), 0.5)
    search = replace(search, alpha=search.alpha * shorter, trials=search.trials + 1)
    is_best = at_start | jnp.where(noisy, accepted, point.beats(state.best))
    return replace(
        state,
        best=select(is_best, point, state.best),
        optimality=jnp.where(is_best, jnp.inf, state.optimality),
        first_value=first_known(state.first_value, point.value),
        arrived=select(accepted, point, state.here),
        status=first_status((at_start & ~accepted, Status.NON_FINITE)),
        search=replace(search, nonlinearity=jnp.where(point.is_defined, missed, 0)),
        failures=jnp.where(accepted & ~is_level & ~state.is_guess, 0, state.failures),
        level=jnp.where(has_failed, 0, level),
    ), Outcome(accepted, has_failed, corrects & ~has_failed)


def learn(objective: Objective, slopes: Array, state: SQPState) -> SQPState:
    """Move to the point that has arrived, and update B by the change y of the Lagrangian's gradient."""
    point, lengths = state.arrived, state.lengths
    slopes = jnp.where(jnp.add(*objective.room(point.x)) > 0, slopes, 0)
    weights = jnp.append(jnp.ones_like(point.fun) * ~state.restores, state.multipliers)
    step = jnp.where(state.here.is_defined, point.x - state.x, 0)
    s, y, has_moved = step / lengths, weights @ (slopes - state.slopes) * lengths, jnp.any(step != 0)
    curvatures = jnp.max(jnp.abs(slopes - state.slopes) * lengths, axis=1) / nonzero(max_abs(s))
    return replace(
        state,
        x=point.x,
        nit=state.nit + has_moved,
        here=point,
        slopes=slopes,
        B=jnp.where(has_moved, damped_bfgs(state.B, s, y, state.is_guess), state.B),
        is_guess=state.is_guess & ~has_moved,
        curvatures=jnp.where(has_moved, curvatures, state.curvatures),
    )


def claim(objective: Objective, state: SQPState, left: Array, outcome: Outcome, ledger: Ledger) -> Carry:
    """End the run at a KKT point, or where it is stuck. d leaves the linearized violations `left`."""
    kkt, best, eps = state.kkt(objective), state.best, objective.model.resolution
    point, multipliers = kkt.point, state.multipliers / kkt.to_user
    if objective.constraints is None:
        point, optimality = state.here, max_abs(objective.projected_gradient(point.x, state.slopes[0]))
    else:
        optimality = kkt.optimality(multipliers)
        best, ledger = kkt.rejudged(best), replace(ledger, best=kkt.rejudged(ledger.best))
    # A violation that is small enough to pass must also be one that a step can mend.
    is_mendable = kkt.only_rounding(left)
    is_lost = (state.search.predicted <= eps * jnp.abs(point.fun)) & ~state.is_guess
    ends = kkt.point.feasible & is_mendable & ~outcome.corrects & ~ledger.noisy & ~state.restores
    ends &= (optimality <= objective.limits.tol) | is_lost | outcome.has_failed
    is_far = has_run_off(state.x, state.start_size)
    is_best = ~is_far & ((ends & ~kkt.is_above(best)) | ~best.beats(point))
    best = select(is_best, point, best)
    stalls = (state.failures >= STALLS + state.restores) | is_far
    return replace(
        state,
        best=best,
        optimality=jnp.where(is_best, optimality, state.optimality),
        best_multipliers=jnp.where(is_best, state.multipliers, state.best_multipliers),
        status=first_status(
            (ends, Status.CONVERGED),
            (is_far & (best.excess == 0) & (point.fun < state.first_value), Status.UNBOUNDED),
            (stalls & (best.excess == 0) & (is_mendable | ~kkt.point.feasible), Status.STALLED),
            (stalls, Status.INFEASIBLE),
        ),
    ), ledger.record(best)


@pytree
class SQP(Solver[SQPState]):
    oracle: Oracle | None = None
    inner_steps: Any = None
    """As one method of several, it gives way after this many steps."""

    def step(self, objective: Objective, state: SQPState, ledger: Ledger) -> Carry:
        if objective.constraints is not None:
            sizes = jnp.where(state.here.is_defined, state.sizes[1:], objective.rows.sizes)
            objective = replace(objective, constraints=replace(objective.rows, sizes=sizes, first_terms=0))
        objective = replace(objective, scale=state.lengths)
        if state.differences is None:
            state, slopes, outcome, ledger = self._try_exactly(objective, state, ledger)
        else:
            passes = (partial(make, objective) for make in (self._differentiate, self._try))
            state, slopes, outcome, ledger = jax.lax.cond(state.needs_slopes, *passes, state, ledger)
        # Where a slope is not finite the search goes on, as it does where a value is not.
        is_fixed = jnp.add(*objective.room(state.x)) == 0
        is_undefined = outcome.has_slopes & ~jnp.all(jnp.isfinite(slopes) | is_fixed)
        status = first_status(
            (is_undefined & ~state.here.is_defined, Status.NON_FINITE),
            (is_undefined & jnp.all(state.arrived.x == state.x), Status.STALLED),
            otherwise=state.status,
        )
        moves = outcome.has_slopes & ~is_undefined
        state = when(moves, partial(learn, objective, slopes), replace(state, status=status))

        def iterate(carry: Carry) -> Carry:
            planned, left = plan(objective, _after_failure(carry[0], outcome.has_failed), outcome)
            return claim(objective, planned, left, outcome, carry[1])

        goes_on = (state.status == RUNNING) & (moves | outcome.has_failed | outcome.corrects)
        state, ledger = when(goes_on, iterate, (state, ledger))
        is_spent = self.inner_steps is not None and state.nit >= self.inner_steps
        status = first_status((state.status != RUNNING, state.status), (is_spent, Status.MAX_STEPS))
        return replace(state, status=status), ledger

    def _try_exactly(self, objective: Objective, state: SQPState, ledger: Ledger) -> Pass:
        """The slopes follow in the same pass, from the work that the values have done."""
        ledger = ledger.charge(values=-_repeats_start(state).astype(jnp.int32))
        oracle, x = oracle_for_rows(self.oracle, objective), state.search.trial(objective, state.x)
        point, differentiate, ledger = visit_rows(objective, oracle, x, ledger)
        judged, outcome = judge_trial(objective, state, point, ledger.noisy)
        waits = outcome.has_slopes & (ledger.cost >= objective.limits.max_evals)
        outcome = outcome._replace(has_slopes=outcome.has_slopes & ~waits)
        slopes, ledger = when(outcome.has_slopes, lambda both: differentiate(both[1]), (state.slopes, ledger))
        waiting = replace(state, best=judged.best, search=replace(state.search, trials=jnp.int32(-1)))
        return select(waits, waiting, judged), slopes, outcome, ledger

    def _try(self, objective: Objective, state: SQPState, ledger: Ledger) -> Pass:
        x = state.search.trial(objective, state.x)
        # The driver may have paid for the start already.
        is_known = state.best.is_defined & ~state.here.is_defined & jnp.all(x == state.best.x)
        point, ledger = when(~is_known, lambda both: objective.evaluate(x, both[1]), (state.best, ledger))
        state, (accepted, has_failed, corrects) = judge_trial(objective, state, point, ledger.noisy)
        # At a feasible point it is the supervisor that takes better differences.
        refines = has_failed & ~state.differences.are_precise & (state.here.excess > 0)
        differences = state.differences.refined(refines)
        state = replace(state, differences=differences, needs_slopes=accepted | refines)
        return state, state.slopes, Outcome(jnp.asarray(False), has_failed & ~refines, corrects), ledger

    def _differentiate(self, objective: Objective, state: SQPState, ledger: Ledger) -> Pass:
        oracle, point, no = oracle_for_rows(self.oracle, objective), state.arrived, jnp.asarray(False)

        def precisely(intervals: Intervals) -> tuple[Array, Intervals, Ledger]:
            found, intervals, spent = measure(objective, intervals, point, ledger)
            return found.slopes, intervals, spent

        estimate = lambda oracle_state: estimate_rows(objective, oracle, point, oracle_state, ledger)
        slopes, differences, spent = state.differences.take(estimate, precisely, ledger)
        hold = differences.intervals.are_settled
        following = replace(state, differences=differences, needs_slopes=~hold)
        return (following, slopes, Outcome(hold, no, no), spent)

    def init(self, objective: Objective, x: Array) -> SQPState:
        blank, lengths = objective.blank(x), objective.lengths(x)
        oracle = oracle_for_rows(self.oracle, objective)
        count, no, rows = jnp.int32(0), jnp.asarray(False), jnp.zeros_like(blank.rows)
        return SQPState(
            **opening(objective, x),
            origin=x,
            first_value=blank.value,
            here=blank,
            slopes=jnp.zeros((rows.size, x.size), x.dtype),
            arrived=blank,
            lengths=lengths,
            B=jnp.zeros((x.size, x.size), x.dtype),
            is_guess=~no,
            multipliers=rows[1:],
            best_multipliers=rows[1:],
            sizes=rows + 1,
            curvatures=rows,
            search=Search.along(jnp.zeros_like(x), rows[0] + 1, rows[1:], rows[0], is_forced=True),
            failures=count,
            level=count,
            restores=no,
            start_size=size_of_start(objective, x),
            differences=Differences.open(objective, oracle, x, Intervals.open(lengths, rows)),
            needs_slopes=no,
        )

    def continuing(self, objective: Objective, x: Array, B: Array) -> SQPState:
        """The state at a point where another method has found this B."""
        B = jnp.where(jnp.all(jnp.isfinite(B)), B, 0)
        return replace(self.init(objective, x), B=B, is_guess=jnp.asarray(False))

    def cost(self, objective: Objective, state: SQPState, ledger: Ledger) -> Any:
        if state.differences is None:
            # The smallest budget still buys the value at the start.
            return jnp.where((ledger.nfev == 0) | _repeats_start(state), 1, 2)
        slopes = state.differences.cost(objective, oracle_for_rows(self.oracle, objective), ledger)
        return jnp.where(state.needs_slopes, slopes, 1)

    def check(self, objective: Objective) -> None:
        if objective.size > MOST_VARIABLES or objective.rows.lower.size > MOST_ROWS:
            raise ValueError(
                f"jn.sqp() takes at most {MOST_VARIABLES} variables and {MOST_ROWS:,} rows, "
                f"got {objective.size:,} and {objective.rows.lower.size:,}. Use jn.augmented_lagrangian()."
            )

    def default_steps(self, objective: Objective) -> int:
        return 1000 if self.inner_steps is None else self.inner_steps

    def multipliers(self, objective: Objective, state: SQPState) -> Array | None:
        return None if objective.constraints is None else state.best_multipliers

    @property
    def oracles(self) -> list[Any]:
        return [self.oracle]


def _after_failure(state: SQPState, has_failed: Array) -> SQPState:
    """A search that fails twice before any point was feasible may be caught on a kink of the objective."""
    failures = state.failures + has_failed
    restores = (state.restores | (failures >= STALLS)) & (state.best.excess > 0)
    return replace(state, failures=jnp.where(state.restores & ~restores, 0, failures), restores=restores)


def _precision(state: SQPState) -> Any:
    """The relative error of J. Rows that agree within it count as dependent."""
    if state.differences is None:
        return 0
    eps = jnp.finfo(state.x.dtype).eps
    return jnp.where(state.differences.are_precise, eps**0.7, 10 * eps**0.5).astype(state.x.dtype)


def _repeats_start(state: SQPState) -> Array:
    """An earlier budget bought only the start's value. Counting it once keeps a resumed run exact."""
    return state.search.trials < 0


def _with_rows(point: Point) -> Point:
    """A point of a problem without constraints gets an empty vector of them."""
    if point.constraints is not None:
        return point
    no_violation = jnp.zeros_like(point.fun)
    return replace(point, constraints=point.x[:0], maxcv=no_violation, feasible=jnp.asarray(True))
