"""A method under the supervisor.

The method only steps, and ends with a *claim*: that its point is stationary (`CONVERGED`), that it is stuck
(`STALLED`), or that it has gone far (`UNBOUNDED`). The supervisor examines the point. If that fails the
stopping test, it takes Newton's step, and gives the method the new point with a scale that fits there.
"""

import enum
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base import checks
from jaxopt_nsg.base.numerics import first_known, max_abs
from jaxopt_nsg.base.pytree import pytree, select, static, when, when_in_place
from jaxopt_nsg.base.recipe import maker, part
from jaxopt_nsg.core.driver import may_go_on
from jaxopt_nsg.core.ledger import Ledger, Point
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.solver import Solver, SolverState, opening, with_start
from jaxopt_nsg.core.status import RUNNING, Status, first_status
from jaxopt_nsg.core.stopping import Extent, Progress, fit_allowance, relative_tol, rounding
from jaxopt_nsg.supervisor import verdict
from jaxopt_nsg.supervisor.examination import (
    JUDGING,
    MEASURED,
    PASSED,
    REFUSED,
    STALLS,
    STUCK,
    SURVEYING,
    VISITING,
    Examination,
    Examiner,
)
from jaxopt_nsg.supervisor.local_problem import LocalProblem
from jaxopt_nsg.supervisor.survey import GENERIC_PROBES

NO_CLAIM, WRONG_SCALE = -1, -2
"""Why a point is examined that the method has not claimed: it has run for long, or needs another scale."""
PATIENCE = 12
"""A method spends this many times the cost of a model before the first look, and then twice as much."""


class Help(enum.IntEnum):
    """How much the supervisor may do for a method. Each level includes those before it."""

    JUDGE = 0
    """Accept or refuse its last point, and never move it."""
    FINISH = 1
    """Go on from a refused claim."""
    WATCH = 2
    """Look at a long run now and then, and finish it once it is near its end."""
    RESCALE = 3
    """Restart it if such a look shows a wrong scale."""
    ACCELERATE = 4
    """Take Newton's steps at every look."""


@pytree
class SupervisedState(SolverState):
    method: Any
    earlier_steps: Array
    """Those that `method` has not counted."""
    exam: Examination
    is_examining: Array
    claim: Array
    is_confirmed: Array
    """The examined point has passed. The method only runs to see whether it lies on a saddle or a plateau."""
    margin: Array
    """How much lower than that point another must be."""
    scale: Array
    origin: Array
    first_value: Array
    extent: Extent
    spent: Array
    next_look: Array


Carry = tuple[SupervisedState, Ledger]


@part
class Supervised(Solver[SupervisedState]):
    method: Solver
    help: Help = static(default=Help.RESCALE)

    @property
    def bare(self) -> Solver:
        return self.method

    @property
    def inner_solvers(self) -> tuple[Solver, ...]:
        return (self.method,)

    @property
    def evaluates_iterates(self) -> bool:  # type: ignore[override]
        return self.method.evaluates_iterates

    @property
    def composite(self) -> bool:  # type: ignore[override]
        return self.method.composite

    def check(self, objective: Objective) -> None:
        self.method.check(objective)

    def default_steps(self, objective: Objective) -> int:
        return self.method.default_steps(objective)

    def init(self, objective: Objective, x: Array) -> SupervisedState:
        return self.around(objective, self.method.init(objective, x))

    def around(self, objective: Objective, method: Any) -> SupervisedState:
        """The state for a method that is about to begin."""
        x, count, no, fields = method.x, jnp.int32(0), jnp.asarray(False), opening(objective, method.x)
        problem, unknown = self._problem(objective), jnp.asarray(jnp.inf, x.dtype)
        return SupervisedState(
            **fields | {"status": method.status},
            method=method,
            earlier_steps=count,
            exam=Examiner(problem, x, unknown, count, True).open(x),
            is_examining=no,
            claim=count + NO_CLAIM,
            is_confirmed=no,
            margin=jnp.zeros((), x.dtype),
            scale=objective.lengths(x),
            origin=x,
            first_value=unknown,
            extent=Extent.open(objective, x),
            spent=count,
            next_look=count + _first_look(problem),
        )

    def examining(self, objective: Objective, state: SupervisedState, point: Point) -> SupervisedState:
        """The state that examines a point to which another method has come."""
        exam = state.exam.of(point, state.optimality, self._multipliers(objective, state))
        claim = jnp.int32(Status.STALLED)
        return replace(state, x=point.x, best=point, exam=exam, is_examining=jnp.asarray(True), claim=claim)

    def unless_below(self, state: SupervisedState, point: Point, margin: Array) -> SupervisedState:
        """The state that stalls after one step, unless a model holds or f falls `margin` below `point`."""
        exam = replace(state.exam, least_value=point.value - margin, idle=jnp.int32(STALLS - 2))
        return replace(state, exam=exam)

    def cost(self, objective: Objective, state: SupervisedState, ledger: Ledger) -> Any:
        method = self._method_state(objective, state)
        stepping = self.method.cost(self._for_method(objective, state), method, ledger)
        return jnp.where(state.is_examining, self._examiner(objective, state).cost(state.exam), stepping)

    def step(self, objective: Objective, state: SupervisedState, ledger: Ledger) -> Carry:
        return self._pass(objective, state, ledger, many=False)

    def steps_unwatched(self, objective: Objective, state: SupervisedState, ledger: Ledger) -> Carry:
        # The driver tests a target between passes, unless the method knows its own values.
        return self._pass(objective, state, ledger, many=self.evaluates_iterates)

    def _pass(self, objective: Objective, state: SupervisedState, ledger: Ledger, many: bool) -> Carry:
        is_examining, before = state.is_examining, ledger.cost
        advance = lambda carry: self._advance(objective, carry[0], carry[1], many)
        carry = when_in_place(~is_examining, advance, (state, ledger))
        state, ledger = when_in_place(is_examining, lambda carry: self._examine(objective, *carry), carry)
        return replace(state, spent=state.spent + (ledger.cost - before)), ledger

    def _advance(self, objective: Objective, state: SupervisedState, ledger: Ledger, many: bool) -> Carry:
        """Passes of the method. Their loop carries nothing of the examination."""
        begun = ledger.cost

        def for_method(method: Any, progress: Progress) -> Objective:
            exam = replace(state.exam, progress=progress)
            return self._for_method(objective, replace(state, method=method, exam=exam))

        def make_pass(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            before, progress, first_value, _, ledger = carry
            method, ledger = self.method.step(for_method(before, progress), before, ledger)
            is_due = (method.nit > before.nit) & (state.spent + (ledger.cost - begun) >= state.next_look)
            watches = self.help >= Help.WATCH and not self.composite
            is_due &= watches and ~self.method.is_noisy(method, ledger)
            first_value = first_known(first_value, method.best.value)
            progress = progress.after(objective, method.best, method.optimality)
            return method, progress, first_value, is_due, ledger

        def goes_on(carry: tuple[Any, ...]) -> Array:
            method, progress, _, is_due, ledger = carry
            return ~is_due & may_go_on(self.method, for_method(method, progress), method, ledger, begun)

        first_value = first_known(state.first_value, state.best.value)
        method = self._method_state(objective, state)
        start = method, state.exam.progress, first_value, jnp.asarray(False), ledger
        ended = jax.lax.while_loop(goes_on, make_pass, start) if many else make_pass(start)
        method, progress, first_value, is_due, ledger = ended
        exam = replace(state.exam, progress=progress)
        state = replace(state, method=method, exam=exam, first_value=first_value)
        return self._after_method(objective, state, is_due, self.method.is_noisy(method, ledger)), ledger

    def _after_method(
        self, objective: Objective, state: SupervisedState, is_due: Array, noisy: Array
    ) -> SupervisedState:
        method, centre, claim = state.method, state.exam.centre, state.method.status
        has_fallen = _beats(objective, method.best, centre.point, state.margin)
        stays = state.is_confirmed & ~has_fallen
        if self.evaluates_iterates:
            level = 64 * rounding(objective, centre.point.value)
            stays |= _beats(objective, centre.point, method.best, level) & ~noisy
        best, optimality = select(stays, (centre.point, centre.optimality), (method.best, method.optimality))

        problem, is_claim = self._problem(objective), claim == Status.CONVERGED
        if self.help > Help.JUDGE:
            is_claim |= (claim == Status.STALLED) & ~noisy
            is_claim |= (claim == Status.UNBOUNDED) & (not problem.has_curved_rows)
            if not self.evaluates_iterates:
                # Its first probes or steps may have been undefined only because the scale is wrong.
                is_claim |= (claim == Status.NON_FINITE) & jnp.isfinite(state.first_value) & ~noisy
            # A method that has gone on from a feasible point cannot show that there is none.
            is_claim |= (claim != RUNNING) & stays
        ends = state.is_confirmed & stays & ((claim != RUNNING) | is_due)
        if (decrement := self.method.decrement(objective, method)) is not None:
            passes = decrement[0] <= fit_allowance(objective, best, decrement[1])
            ends |= (claim == Status.CONVERGED) & ~stays & ~noisy & passes
        is_due &= (best.excess == 0) | (not objective.has_open_constraints) | (not self.evaluates_iterates)
        examines = (is_claim | (is_due & (claim == RUNNING))) & ~ends
        # A method that does not know its values is judged where it has come to.
        point = best if self.evaluates_iterates else method.best
        multipliers = self._multipliers(objective, state, stays)
        exam = select(examines, state.exam.of(point, optimality, multipliers), state.exam)
        return replace(
            state,
            x=method.x,
            best=best,
            optimality=optimality,
            nit=state.earlier_steps + method.nit,
            status=first_status((ends, Status.CONVERGED), (examines, RUNNING), otherwise=claim),
            promise=jnp.where(is_claim, 0, method.promise),
            exam=exam,
            is_examining=examines,
            claim=jnp.where(claim == RUNNING, NO_CLAIM, claim),
            is_confirmed=state.is_confirmed & stays & ~examines,
        )

    def _examine(self, objective: Objective, state: SupervisedState, ledger: Ledger) -> Carry:
        examiner, before = self._examiner(objective, state), state.exam
        exam, spent = examiner.make_pass(before, state.claim != NO_CLAIM, ledger)
        state = replace(state, exam=exam)
        if self.help >= Help.WATCH:
            state = state if self.evaluates_iterates else _back_if_lost(state, before)
            looks = (state.claim == NO_CLAIM) & (state.exam.stage >= MEASURED)
            state = when(looks, lambda state: self._after_look(objective, state), state)
        exam = state.exam
        exam = when(exam.stage == MEASURED, partial(verdict.measured, examiner), exam)
        exam = when(exam.stage == JUDGING, lambda exam: verdict.judge(examiner, exam, spent.noisy), exam)

        moves, point = exam.moves - before.moves, exam.centre.point
        extent = state.extent.having_seen(jnp.maximum(jnp.abs(state.first_value), 1))
        is_far = (moves > 0) & exam.step.is_endless & extent.is_exceeded(point)
        if objective.has_open_constraints:
            is_far &= point.excess == 0
        hands_back = (state.claim == WRONG_SCALE) & (moves > 0) & (exam.stage == VISITING)
        exam = replace(exam, stage=jnp.where(hands_back, REFUSED, exam.stage))
        shows = state.claim != NO_CLAIM
        state = replace(
            state,
            x=jnp.where(moves > 0, point.x, state.x),
            best=select(shows, point, state.best),
            optimality=jnp.where(shows & (exam.stage != SURVEYING), exam.centre.optimality, state.optimality),
            nit=state.nit + moves,
            status=first_status((is_far, Status.UNBOUNDED)),
            earlier_steps=state.earlier_steps + moves,
            exam=exam,
        )
        concludes = state.is_examining & (exam.stage >= PASSED) & ~is_far
        state = when(concludes, lambda state: self._conclude(objective, state, spent.noisy), state)
        return state, spent if self.help > Help.JUDGE else replace(spent, best=ledger.best)

    def _after_look(self, objective: Objective, state: SupervisedState) -> SupervisedState:
        """Leave a running method alone, unless it is near its end or in a wrong scale."""
        examiner, exam, limits = self._examiner(objective, state), state.exam, objective.limits
        gain, point = verdict.predicted_gain(examiner, exam), exam.centre.point
        is_near = gain <= relative_tol(objective) * (state.first_value - point.value)
        helps = (is_near & jnp.logical_not(limits.requires_tol)) | (self.help == Help.ACCELERATE)
        is_wrong: Any = False
        if self.help >= Help.RESCALE:
            ratios = verdict.scale(examiner, exam, gain) / examiner.problem.objective.lengths(point.x)
            most, least = max_abs(ratios), 1 / max_abs(1 / ratios)
            is_wrong = jnp.maximum(most / least, least) > verdict.wrong_by(examiner)
        claim = first_status((helps, Status.STALLED), (is_wrong, WRONG_SCALE), otherwise=NO_CLAIM)
        goes_on = (claim != NO_CLAIM) & (exam.stage == MEASURED)
        resumed = MEASURED if examiner.problem.is_dense else SURVEYING
        stage = first_status((goes_on, resumed), otherwise=REFUSED)
        exam = replace(exam, stage=stage, survey=replace(exam.survey, is_done=jnp.asarray(False)))
        spent = jnp.minimum(state.spent, checks.LARGEST_COUNT // 2)
        claim = jnp.where(goes_on, claim, NO_CLAIM)
        return replace(state, exam=exam, is_examining=goes_on, claim=claim, next_look=2 * spent)

    def _conclude(self, objective: Objective, state: SupervisedState, noisy: Array) -> SupervisedState:
        """End the run, or start the method again."""
        examiner, exam, stage = self._examiner(objective, state), state.exam, state.exam.stage
        has_passed = stage == PASSED
        fails = (stage == STUCK) | exam.has_failed & (state.claim == Status.UNBOUNDED)
        status = first_status(
            (has_passed, Status.CONVERGED),
            (fails & (state.claim == Status.UNBOUNDED), Status.UNBOUNDED),
            (fails, Status.STALLED),
        )
        if self.help == Help.JUDGE:
            return replace(state, status=status)
        # The test cannot tell a minimum from a saddle or a plateau where f is flat to second order.
        is_suspect = jnp.any(exam.is_degenerate) & (state.margin == 0)
        leaves = has_passed & is_suspect & ~noisy & self.evaluates_iterates

        def restart(state: SupervisedState) -> SupervisedState:
            x = jnp.where(leaves, verdict.elsewhere(examiner, exam), exam.centre.point.x)
            scale = jnp.where(leaves, state.scale, verdict.scale(examiner, exam, -exam.step.change))
            method = self.method.restart(replace(objective, scale=scale), state.method, x)
            first_look = jnp.minimum(_first_look(examiner.problem), checks.LARGEST_COUNT - state.spent)
            return replace(
                state,
                status=jnp.int32(RUNNING),
                method=method,
                earlier_steps=state.nit - method.nit,
                exam=replace(
                    exam,
                    centre=replace(exam.centre, noise=jnp.where(exam.has_failed, exam.centre.noise, jnp.nan)),
                ),
                is_examining=jnp.asarray(False),
                is_confirmed=leaves,
                margin=jnp.where(leaves, 4 * exam.levels.allowed, state.margin),
                scale=scale,
                next_look=jnp.maximum(state.spent + first_look, jnp.where(leaves, 0, state.next_look)),
            )

        return when((status == RUNNING) | leaves, restart, replace(state, status=status))

    def reopened(self, objective: Objective, state: SupervisedState) -> SupervisedState:
        """A point that has passed is examined again, or a method that may not be helped goes on."""
        reopened, no = super().reopened(objective, state), jnp.asarray(False)
        if self.help == Help.JUDGE:
            return replace(reopened, method=self.method.reopened(objective, state.method), is_examining=no)
        again = self.examining(objective, reopened, state.best)
        again = replace(again, exam=replace(again.exam, idle=jnp.int32(0)), is_confirmed=no)
        return select((state.status == Status.CONVERGED) | state.is_confirmed, again, state)

    def verdict(self, objective: Objective, state: SupervisedState, status: Array) -> Array:
        is_spent = (status == Status.MAX_STEPS) | (status == Status.MAX_EVALS)
        return first_status((is_spent & state.is_confirmed, Status.CONVERGED), otherwise=status)

    def observe(self, objective: Objective, state: SupervisedState) -> dict[str, Array]:
        return self.method.observe(self._for_method(objective, state), state.method) | {"x": state.x}

    def is_noisy(self, state: SupervisedState, ledger: Ledger) -> Array:
        return self.method.is_noisy(state.method, ledger)

    def multipliers(self, objective: Objective, state: SupervisedState) -> Array | None:
        own, examined = self.method.multipliers(objective, state.method), state.exam.centre
        if examined.multipliers is None or self.help == Help.JUDGE:
            return own
        if own is None:
            return examined.multipliers
        is_examined = jnp.all(state.best.x == examined.point.x) & examined.point.is_defined
        return jnp.where(is_examined & ~jnp.isnan(own), examined.multipliers, own)

    def keeps_jacobian(self, objective: Objective) -> bool:
        return self.method.keeps_jacobian(objective)

    def jacobian(self, objective: Objective, state: SupervisedState) -> tuple[Array, Any]:
        return self.method.jacobian(objective, state.method)

    def _multipliers(self, objective: Objective, state: SupervisedState, stays: Any = False) -> Any:
        earlier, own = state.exam.centre.multipliers, self.method.multipliers(objective, state.method)
        return earlier if earlier is None or own is None else jnp.where(stays, earlier, jnp.nan_to_num(own))

    def _method_state(self, objective: Objective, state: SupervisedState) -> Any:
        if self.evaluates_iterates and not objective.may_be_noisy:
            return state.method
        started = with_start(state.method, state)
        return select(jnp.all(state.best.x == state.method.x), started, state.method)

    def _for_method(self, objective: Objective, state: SupervisedState) -> Objective:
        limits = replace(objective.limits, max_steps=objective.limits.max_steps - state.earlier_steps)
        if self.help >= Help.WATCH:
            has_begun = state.earlier_steps + state.method.nit > 0
            limits = replace(limits, tol=jnp.where(has_begun, state.exam.progress.goal(objective), 0))
        return replace(objective, limits=limits, scale=state.scale)

    def _problem(self, objective: Objective) -> LocalProblem:
        return LocalProblem(self.method.posed(objective), self.method)

    def _examiner(self, objective: Objective, state: SupervisedState) -> Examiner:
        problem = self._problem(replace(objective, scale=state.scale))
        return Examiner(problem, state.origin, state.first_value, state.spent, self.help > Help.JUDGE)


def _first_look(problem: LocalProblem) -> int:
    n = problem.objective.size
    if not problem.has_gradients:
        return PATIENCE * n * (n + 4)
    probes = 1 + (max(n, 4) if problem.is_dense else 2 * GENERIC_PROBES)
    return min(PATIENCE * probes * (1 + problem.gradient_cost), checks.LARGEST_COUNT)


def _beats(objective: Objective, point: Point, other: Point, margin: Array) -> Array:
    if objective.has_open_constraints:
        return point.beats(replace(other, fun=other.fun - jnp.where(jnp.isfinite(margin), margin, 0)))
    return point.value + jnp.where(jnp.isfinite(margin), margin, 0) < other.value


def _back_if_lost(state: SupervisedState, before: Examination) -> SupervisedState:
    """A method without a search may have left a start that was better. That is then examined instead."""
    point = state.exam.centre.point
    is_higher = ~(point.value <= state.first_value) & jnp.any(point.x != state.origin)
    is_lost = (before.stage == VISITING) & is_higher
    exam = before.of(replace(point, x=state.origin), state.optimality, None)
    back = replace(state, exam=exam, claim=jnp.int32(WRONG_SCALE))
    return select(is_lost, back, state)


@maker("extend")
def supervised(solver: Solver) -> Solver:
    """Give a solver of your own the library's stopping test, so that its `success` can be trusted.

    Your solver then only has to step, and to end with a claim: `CONVERGED` when it believes that it is done,
    which may be whenever its `optimality` is at most `objective.limits.tol`, or `STALLED`. The supervisor
    measures the curvature there. It confirms the point, or takes Newton's step and starts your solver again.
    It also looks at a long run now and then, and finishes one that is near its end.

    Args:
        solver: an instance of your subclass of `jn.extend.Solver`. The supervisor uses exact gradients if the
            solver's `oracles` are all exact, and otherwise only values.

    Returns:
        A solver for `jn.minimize`.

    Example:
        >>> import dataclasses
        >>> @jn.extend.pytree
        ... class Lazy(jn.extend.Solver):
        ...     def init(self, objective, x):
        ...         return jn.extend.SolverState(**jn.extend.opening(objective, x))
        ...
        ...     def cost(self, objective, state, ledger):
        ...         return 1
        ...
        ...     def step(self, objective, state, ledger):
        ...         point, ledger = objective.evaluate(state.x, ledger)
        ...         claim = jnp.int32(jn.Status.CONVERGED)
        ...         return dataclasses.replace(state, best=point, status=claim), ledger
        >>> result = jn.minimize(lambda x: jnp.sum((x - 1) ** 2), jnp.zeros(2), jn.extend.supervised(Lazy()))
        >>> print(result.success, result.x.round(3))
        True [1. 1.]
    """
    checks.instance("solver", solver, Solver, "a subclass of jn.extend.Solver")
    return Supervised(solver.bare, solver.help if isinstance(solver, Supervised) else Help.WATCH)
