"""A whole solve around the driver: opening it, watching it, and closing it into a result."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base import checks
from jaxopt_nsg.base.numerics import max_abs, norm
from jaxopt_nsg.base.pytree import pytree, select
from jaxopt_nsg.core.driver import drive, status_of
from jaxopt_nsg.core.fallback import FIRST, Fallback, is_clearly_lower
from jaxopt_nsg.core.ledger import Ledger, Point, Probed
from jaxopt_nsg.core.memory import Memory
from jaxopt_nsg.core.noise import (
    REPEATS,
    TARGET_EFFORT,
    evaluate_start,
    mean_of_repeats,
    measure_against_target,
    repeats_after,
)
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.solver import Solver
from jaxopt_nsg.core.status import RUNNING, Status, first_status
from jaxopt_nsg.identity.record import Record
from jaxopt_nsg.runtime.fit import closing_cost, closing_jacobian
from jaxopt_nsg.runtime.history import History, Recorder
from jaxopt_nsg.runtime.result import Result

EMPTY, MET = 1 / 4, 1 / 2
"""As powers of the precision: the distance from a set that shows an empty intersection, and none at all."""


@pytree
class DriverState:
    """What the outermost driver keeps for itself."""

    recorder: Recorder | None
    next_target_test: Array
    """The cost before which a noisy target is not tested again."""
    tol: Array
    requires_tol: Array
    """The limits that the run was last judged by."""
    last_step: Any = None
    """How far the iterate last moved, if the history wants to know."""
    target_stderr: Any = None
    """Of the mean that reached the target, if values may be noisy."""
    problem: Any = None
    """Its `Record`."""


@pytree
class State:
    """`result.state`: all that is needed to continue a run. Its fields are not public."""

    solver: Any
    ledger: Ledger
    driver: DriverState

    @property
    def requires_tol(self) -> Array:
        return self.driver.requires_tol


@dataclass(frozen=True)
class Run:
    """A solver set to work on an objective."""

    solver: Solver
    objective: Objective
    history: History | None
    record: Callable[[], Record]

    def open(self, x0: Array, key: Array) -> State:
        objective = self.objective
        box_is_empty = objective.box is not None and ~jnp.all(objective.box.lower <= objective.box.upper)
        is_finite = jnp.all(jnp.isfinite(x0) & jnp.isfinite(objective.lengths(x0)))
        status = first_status((~is_finite, Status.NON_FINITE), (box_is_empty, Status.INFEASIBLE))
        x = jnp.where(status == RUNNING, objective.nearest(x0), x0)
        is_outside = _outside_sets(objective, x, x0, EMPTY)[1]
        state, is_refused = self.solver.init(objective, x), status != RUNNING
        status = first_status((is_refused, status), (is_outside, Status.INFEASIBLE), otherwise=state.status)
        ledger = Ledger.open(key, objective.blank(state.x), noisy=objective.model.has_key)
        point = ledger.best
        may_repeat = objective.grid is not None and (objective.calls_host or objective.grid.is_discrete.all())
        if may_repeat and not objective.model.has_key:
            ledger = replace(ledger, memory=Memory.open(point.outputs))
        if self._reevaluates:
            point, ledger = evaluate_start(objective, state.x, ledger, allowed=status == RUNNING)
            if not self.solver.evaluates_iterates:
                undefined = (ledger.nfev > 0) & ~jnp.isfinite(point.fun)
                status = first_status((undefined, Status.NON_FINITE), otherwise=status)
            state = replace(state, best=point)
        if self._keeps_probes:
            ledger = replace(ledger, probed=Probed(objective.blank(state.x), point.fun))
        state = replace(state, status=status)
        driver = DriverState(None, jnp.int32(0), objective.limits.tol, objective.limits.requires_tol)
        driver = replace(driver, problem=self.record())
        if objective.may_be_noisy:
            driver = replace(driver, target_stderr=jnp.full_like(point.fun, jnp.inf))
        if self.history is not None:
            step = jnp.zeros_like(point.fun) if "step" in self.history.fields else None
            entry = self._entry(state, ledger, point, step)
            recorder = Recorder.open(self.history, entry).offer(entry, self._reevaluates)
            driver = replace(driver, recorder=recorder, last_step=step)
        return State(state, ledger, driver)

    def reopen(self, state: State) -> State:
        """A run that converged goes on if the tolerance is now tighter."""
        limits, inner = self.objective.limits, state.solver
        is_stricter = (limits.tol < state.driver.tol) | (limits.requires_tol & ~state.driver.requires_tol)
        inner = select(is_stricter, self.solver.reopened(self.objective, inner), inner)
        driver = replace(state.driver, tol=limits.tol, requires_tol=limits.requires_tol)
        return State(inner, state.ledger, driver)

    def advance(self, state: State) -> State:
        objective = self._leaving_reserve(state.ledger)
        defers = isinstance(self.solver, Fallback) and self.solver.defers
        until = (lambda inner, _: inner.stage != FIRST) if defers else None
        # Outside the loop, the record is not even computed unless the state is used.
        notes = replace(state.driver, problem=None)
        inner, ledger, notes = drive(
            self.solver, objective, state.solver, state.ledger, notes, self._watch, until
        )
        return State(inner, ledger, replace(notes, problem=state.driver.problem))

    def status(self, state: State) -> Array:
        return status_of(self.solver, self._leaving_reserve(state.ledger), state.solver, state.ledger)

    def close(self, state: State) -> Result:
        """The result. It counts its closing evaluations, but its state, which resumes exactly, does not."""
        objective, inner, ledger = self.objective, state.solver, state.ledger
        status, point = self.status(state), inner.best
        stderr, front = jnp.zeros_like(point.fun), None
        if self._reevaluates:
            needed = (status != Status.TARGET) & (status != Status.NON_FINITE) & (ledger.nfev > 0)
            left = objective.limits.max_evals - ledger.cost
            repeats = jnp.minimum(self._repeats(ledger, ledger.cost), left)
            repeats = jnp.maximum(repeats, 0) * needed
        if self._reevaluates and objective.model.is_front:
            front, ledger = self.solver.revalued(objective, inner, ledger, repeats)
        elif self._reevaluates:
            fresh, ledger = mean_of_repeats(objective, point.x, ledger, repeats)
            point = select((repeats > 0) & (fresh.point.is_defined | ~point.is_defined), fresh.point, point)
            if objective.may_be_noisy:
                was_tested = ledger.noisy & (status == Status.TARGET)
                stderr = jnp.where(was_tested, state.driver.target_stderr, fresh.stderr(ledger))
        status = self.solver.verdict(objective, inner, status)
        point, status = _best_seen(point, status, ledger)
        is_false = (status == Status.CONVERGED) & (point.excess > 0)
        status = first_status((is_false, Status.STALLED), otherwise=status)
        distance, is_outside = _outside_sets(objective, point.x, objective.lengths(point.x), MET)
        has_ended = (status == Status.CONVERGED) | (status == Status.TARGET) | (status == Status.STALLED)
        status = first_status((has_ended & is_outside, Status.INFEASIBLE), otherwise=status)
        jacobian, ledger = closing_jacobian(self.solver, objective, inner, point, ledger)
        trace = None
        if self.history is not None and state.driver.recorder is not None:
            last = self._entry(replace(inner, x=point.x), ledger, point, state.driver.last_step)
            trace = state.driver.recorder.close(last, self.history.capacity)
        return Result(
            x=objective.model.layout.unflatten(point.x),
            fun=point.fun,
            success=(status == Status.CONVERGED) | (status == Status.TARGET),
            status=status,
            nit=inner.nit,
            nfev=ledger.nfev,
            njev=ledger.njev,
            maxcv=jnp.maximum(_violation(point), distance),
            optimality=jnp.where(jnp.all(point.x == inner.best.x), inner.optimality, jnp.inf),
            multipliers=self.solver.multipliers(objective, inner),
            aux=point.aux,
            history=trace,
            state=state,
            fun_stderr=stderr,
            jac=jacobian,
            valid=front,
        )

    def advance_until(self, state: State, step: Any, spend: Any = None) -> State:
        """Advance until `nit` is `step`, or about `spend` more has been spent, or the run ends."""
        objective, ledger = self.objective, state.ledger
        pause = None
        if spend is not None:
            pause = ledger.cost + jnp.minimum(spend, checks.LARGEST_COUNT - ledger.cost)
            if self.solver.composite and objective.limits.target is not None and objective.may_be_noisy:
                # A noisy target is tested between passes, so they must not end where the clock says.
                pause = jnp.where(ledger.noisy, checks.LARGEST_COUNT, pause)
                step = jnp.where(ledger.noisy, jnp.minimum(step, state.solver.nit + 1), step)
        limits = replace(objective.limits, max_steps=jnp.minimum(objective.limits.max_steps, step))
        return replace(self, objective=replace(self.objective, limits=limits, pause=pause)).advance(state)

    def is_running(self, state: State) -> Array:
        return self.status(state) == RUNNING

    def conclude(self, state: State, closing: Any) -> Result:
        """The result so far, `STOPPED` if the run could go on. It evaluates only if `closing`."""
        objective, best = self.objective, state.solver.best
        max_evals = jnp.where(closing, objective.limits.max_evals, state.ledger.cost)
        result = self.with_budget(max_evals).close(state)
        running = self.is_running(state)
        if not self.solver.evaluates_iterates:
            known = jnp.where(jnp.isinf(best.fun), jnp.nan, best.fun)
            latest = (objective.model.layout.unflatten(best.x), known)
            x, fun = select(closing | (result.success & ~running), (result.x, result.fun), latest)
            result = replace(result, x=x, fun=fun)
        status = first_status((running, Status.STOPPED), otherwise=result.status)
        return replace(result, status=status, success=result.success & ~running)

    def may_spend(self, ledger: Ledger) -> Array:
        """Whether the budget has more than the closing evaluations need."""
        return ledger.cost < self._leaving_reserve(ledger).limits.max_evals

    def with_budget(self, max_evals: Any) -> "Run":
        limits = replace(self.objective.limits, max_evals=max_evals)
        return replace(self, objective=replace(self.objective, limits=limits))

    def share_spent(self, state: State) -> Array:
        """How much of the budget that is nearer its end has gone."""
        limits = self.objective.limits
        steps = state.solver.nit / jnp.maximum(limits.max_steps, 1)
        return jnp.maximum(steps, state.ledger.cost / limits.max_evals).astype(jnp.float32)

    @property
    def _reevaluates(self) -> bool:
        return self.objective.may_be_noisy or not self.solver.evaluates_iterates

    @property
    def _keeps_probes(self) -> bool:
        """Only where a probe's outputs tell whether it is feasible, and what it is worth."""
        objective, is_fit = self.objective, self.objective.model.residuals is not None
        has_sets = objective.proximal is not None or self.solver.has_projection
        hides_rows = is_fit and (objective.model.is_front or objective.constraints is not None)
        return objective.model.traced.calls_host and not has_sets and not hides_rows

    def _repeats(self, ledger: Ledger, cost: Any, effort: int = 1) -> Array:
        """How many fresh values it takes to know the nominated point's value, in a run of this cost."""
        blind = int(not self.solver.evaluates_iterates)
        repeats = jnp.maximum(repeats_after(cost), REPEATS * self.solver.answers)
        return jnp.where(ledger.noisy, effort * repeats, blind).astype(jnp.int32)

    @property
    def _reevaluates_progress(self) -> bool:
        """Whether the target or the history needs values that the solver does not provide."""
        needs_values = self.history is not None and not self.solver.evaluates_iterates
        return self._reevaluates and (self.objective.limits.target is not None or needs_values)

    def _reserve(self, ledger: Ledger, effort: int = 1) -> Array:
        """The budget kept back to re-evaluate one point."""
        budget = self.objective.limits.max_evals
        return jnp.minimum(self._repeats(ledger, budget, effort), jnp.maximum(budget // 4, 1))

    def _leaving_reserve(self, ledger: Ledger) -> Objective:
        """The objective whose budget leaves room to re-evaluate the last pass, and then the result."""
        limits = self.objective.limits
        if self._reevaluates:
            reserve = self._reserve(ledger)
            if self._reevaluates_progress:
                reserve += self._reserve(ledger, 1 if limits.target is None else TARGET_EFFORT)
            limits = replace(limits, max_evals=limits.max_evals - reserve)
        if cost := closing_cost(self.solver, self.objective):
            reserve = jnp.where(cost <= limits.max_evals // 2, cost, 0)
            limits = replace(limits, max_evals=limits.max_evals - reserve)
        return replace(self.objective, limits=limits, watched=self.history is not None)

    def _watch(
        self, before: Any, state: Any, ledger: Ledger, driver: DriverState
    ) -> tuple[Ledger, DriverState]:
        recorder = driver.recorder
        happened = state.nit > before.nit
        if self.solver.composite:
            happened |= state.best.beats(before.best)
        point = select(ledger.noisy, state.best, ledger.best) if self._reevaluates else ledger.best
        if self._reevaluates_progress:
            point, ledger, driver = self._reevaluate_progress(state, ledger, driver, point, happened)
        if recorder is not None:
            happened |= (recorder.events == 0) & (ledger.nfev > 0)
            step = driver.last_step
            step = None if step is None else jnp.where(happened, norm(state.x - before.x), step)
            entry = self._entry(state, ledger, point, step)
            driver = replace(driver, recorder=recorder.offer(entry, happened), last_step=step)
        return ledger, driver

    def _reevaluate_progress(
        self, state: Any, ledger: Ledger, driver: DriverState, point: Point, stepped: Array
    ) -> tuple[Point, Ledger, DriverState]:
        """Evaluate the nominated point afresh, if the target or the history needs its value."""
        limits = self.objective.limits
        blind = not self.solver.evaluates_iterates
        testing = jnp.asarray(False)
        if limits.target is not None:
            # A solver that stops under noise gets a last test, however recent the one before.
            due = (stepped & (ledger.cost >= driver.next_target_test)) | (state.status != RUNNING)
            hopeful = blind or (ledger.noisy & state.best.reaches(limits.target))
            testing = due & hopeful
        recording = driver.recorder is not None and blind and stepped & driver.recorder.wants_next
        wanted = jnp.where(testing, self._repeats(ledger, ledger.cost, TARGET_EFFORT), recording)
        repeats = jnp.clip(limits.max_evals - ledger.cost - self._reserve(ledger), 0, wanted)
        if limits.target is None:
            fresh, ledger = mean_of_repeats(self.objective, state.best.x, ledger, repeats)
        else:
            fresh, is_below, ledger = measure_against_target(self.objective, state.best.x, ledger, repeats)
            tested = testing & (repeats > 0)
            ledger = replace(ledger, best=select(tested & is_below, fresh.point, ledger.best))
            if driver.target_stderr is not None:
                stderr = jnp.where(tested, fresh.stderr(ledger), driver.target_stderr)
                driver = replace(driver, target_stderr=stderr)
            # Spacing the tests keeps their cost, and the chance of one lucky pass, small.
            later = ledger.cost + jnp.maximum(ledger.cost // 8, 4 * REPEATS)
            next_test = jnp.where(tested & ledger.noisy, later, driver.next_target_test)
            driver = replace(driver, next_target_test=next_test)
        return select(repeats > 0, fresh.point, point), ledger, driver

    def _entry(self, state: Any, ledger: Ledger, point: Point, step: Any) -> dict[str, Array]:
        assert self.history is not None
        offered = {"step": step, "optimality": state.optimality, **self.solver.observe(self.objective, state)}
        names = self.history.fields
        chosen = {name: offered[checks.one_of("history: fields", name, offered)] for name in names}
        return {"cost": ledger.cost, "nit": state.nit, "fun": point.fun, "maxcv": _violation(point), **chosen}


def _best_seen(point: Point, status: Array, ledger: Ledger) -> tuple[Point, Array]:
    """The record, if it beats the solver's point. A stationary one yields only to a clearly lower call."""
    record = ledger.best
    if ledger.probed is not None:
        record = select(ledger.probed.point.beats(record) & ~ledger.noisy, ledger.probed.point, record)
        is_outdone = is_clearly_lower(record, point, ledger.probed.first_value) & ~ledger.noisy
        is_outdone &= _violation(record) <= _violation(point)
        status = first_status(((status == Status.CONVERGED) & is_outdone, Status.STALLED), otherwise=status)
    wins = (status != Status.CONVERGED) & ~ledger.noisy & record.beats(point)
    return select(wins | (status == Status.TARGET), record, point), status


def _outside_sets(objective: Objective, x: Array, sizes: Array, power: float) -> tuple[Any, Any]:
    """How far `x` is from the convex sets, and whether that shows beside `x` and `sizes`."""
    if objective.proximal is None or objective.projection is None:
        return 0, False
    distance = objective.proximal.distance(x)
    size = max_abs(jnp.where(objective.coupled, jnp.maximum(jnp.abs(x), jnp.abs(sizes)), 0))
    return distance, distance > jnp.finfo(x.dtype).eps ** power * size


def _violation(point: Point) -> Array:
    return jnp.zeros_like(point.fun) if point.maxcv is None else point.maxcv


def next_multiple(count: Any, every: Any) -> Any:
    """The first multiple of `every` above `count`, short of overflow."""
    last = count - count % every
    room = checks.LARGEST_COUNT - last
    return last + (min(every, room) if isinstance(room, int) else jnp.minimum(every, room))
