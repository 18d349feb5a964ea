"""The loop that the printed methods share: direction, search, gradient, update, with no safeguard.

It ends at the paper's stop, a gradient of at most `tol`. Only then does more run: `_conclude` decides
between `CONVERGED` and `STALLED`, and never moves the point.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.numerics import dot, max_abs
from jaxopt_nsg.base.pytree import pytree, select, when
from jaxopt_nsg.base.recipe import part
from jaxopt_nsg.core.ledger import Ledger, Point
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.solver import Solver, SolverState, opening
from jaxopt_nsg.core.status import RUNNING, Status, first_status
from jaxopt_nsg.core.stopping import COARSER, Evidence, has_plunged, has_run_off, size_of_start, tau
from jaxopt_nsg.directions.base import Direction, FeasibleDirection, move_to
from jaxopt_nsg.line_searches.base import Line, LineSearch
from jaxopt_nsg.oracles.base import Estimate, Oracle
from jaxopt_nsg.oracles.verification import Verified, oracle_or_default, worst_optimality
from jaxopt_nsg.solvers.local.descent import Descent, along

START, START_AGAIN, SEARCH, VERIFY, PROBE = range(5)
"""`START_AGAIN` follows a budget that bought the start's value but not its gradient."""
PATIENCE = 25
"""A run ends once this many steps since its lowest point have left the value as it was."""


@pytree
class PrintedState(SolverState):
    phase: Array
    gradient: Array
    direction: Array
    line: Line
    trials: Array
    idle: Array
    direction_state: Any
    search_state: Any
    oracle_state: Any
    evidence: Evidence
    first_size: Array
    probe: Any
    """The state of the recommended descent, which looks around a point that has not earned its verdict."""


@part
class PrintedDescent(Solver[PrintedState]):
    direction: Direction
    line_search: LineSearch
    oracle: Oracle | None

    def _try_step(
        self, objective: Objective, state: PrintedState, ledger: Ledger
    ) -> tuple[PrintedState, Ledger]:
        search, gradients, searches = self.line_search, self._gradients(objective), state.phase == SEARCH
        step = jnp.where(searches, state.search_state.step, 0)
        x, heading = along(objective, self.direction, state, step)
        ledger = ledger.charge(values=-(state.phase == START_AGAIN).astype(jnp.int32))
        site, ledger = gradients.oracle.visit(objective, x, ledger)
        point, is_defined = site.point, jnp.isfinite(site.point.value)

        waits = is_defined & (gradients.cost(state.oracle_state) > objective.limits.max_evals - ledger.cost)
        wanted = (
            is_defined
            & ~waits
            & (~searches | search.needs_slope(state.search_state, state.line, point.value))
        )
        estimate, oracle_state, ledger = when(
            wanted,
            lambda skipped: gradients.estimate(site, *skipped[1:]),
            (gradients.blank(x), state.oracle_state, ledger),
        )
        slope = dot(estimate.gradient, heading)
        value = jnp.where(jnp.isfinite(slope), point.value, jnp.inf)
        accepts, search_state = search.update(state.search_state, state.line, value, slope)
        state = replace(state, search_state=search_state, oracle_state=oracle_state, trials=state.trials + 1)

        def reject() -> PrintedState:
            at_start = state.phase < SEARCH
            fails = ~searches | (state.trials >= search.max_trials) | ~(search_state.step > 0)
            status = first_status((waits, RUNNING), (at_start, Status.NON_FINITE), (fails, Status.STALLED))
            phase = jnp.where(waits, START_AGAIN, state.phase)
            return replace(state, best=select(at_start, point, state.best), status=status, phase=phase)

        accept = lambda: self._accept(objective, state, point, estimate, step)
        return jax.lax.cond(wanted & jnp.isfinite(value) & (accepts | ~searches), accept, reject), ledger

    def _accept(
        self, objective: Objective, before: PrintedState, point: Point, estimate: Estimate, step: Array
    ) -> PrintedState:
        """Move to `point`, and start the next search there."""
        x, gradient, units = point.x, estimate.gradient, 1 if objective.units is None else objective.units
        s, y, decrease = x - before.x, gradient - before.gradient, before.line.value - point.value
        move = move_to(objective, x, gradient, s, y, decrease, step, fresh=step == 0)
        direction, first, direction_state = self.direction.turn(
            before.direction_state, move.in_units(units, 1 / units)
        )
        direction, longest = direction * units, jnp.full_like(step, jnp.inf)
        optimality = max_abs(objective.projected_gradient(x, gradient))
        if isinstance(self.direction, FeasibleDirection):
            longest = self.direction.longest(direction_state)
            optimality = self.direction.optimality(direction_state, x, gradient, None)
        line = Line(point.value, dot(gradient, direction), jnp.minimum(first, longest), longest, 0 * step)
        state = replace(
            before,
            x=x,
            nit=before.nit + (step > 0),
            promise=-line.slope * line.first,
            gradient=gradient,
            direction=direction,
            line=line,
            trials=jnp.int32(0),
            idle=jnp.where(point.value < before.best.value, 0, before.idle + (decrease == 0)),
            direction_state=direction_state,
            search_state=self.line_search.start(before.search_state, line),
            oracle_state=self._gradients(objective).follow(before.oracle_state, x, s),
        )
        return self._conclude(objective, state, point, estimate, optimality, s, y)

    def _conclude(
        self,
        objective: Objective,
        state: PrintedState,
        point: Point,
        estimate: Estimate,
        optimality: Array,
        s: Array,
        y: Array,
    ) -> PrintedState:
        """Go on, or at the paper's stop have an estimate verified and the point put to the stopping test."""
        gradients, x, tol, evidence = (
            self._gradients(objective),
            state.x,
            objective.limits.tol,
            state.evidence,
        )
        at_start, conclusive = state.phase < SEARCH, gradients.is_conclusive(state.oracle_state)
        slopes, at_worst = objective.free_slopes(x, state.gradient), worst_optimality(objective, x, estimate)
        if isinstance(self.direction, FeasibleDirection):
            slopes = self.direction.reduced(state.direction_state)[0]
            at_worst = self.direction.optimality(state.direction_state, x, state.gradient, estimate.error)
            evidence = evidence.held_by_constraints(x, state.gradient - slopes)
        evidence = replace(evidence, first_value=jnp.where(at_start, point.value, evidence.first_value))
        evidence = evidence.after_estimate(objective, point.value, estimate, s, y, conclusive)
        size = jnp.maximum(jnp.abs(point.value), max_abs(state.gradient * objective.lengths(x)))
        first_size = jnp.where(at_start, size, state.first_size)

        is_stationary = conclusive & (optimality <= tol) & (at_worst <= tol)
        passes, probes = is_stationary, jnp.asarray(False)
        if objective.units is None:
            middle = slopes if isinstance(self.direction, FeasibleDirection) else state.gradient
            passes &= evidence.test(
                objective,
                point,
                middle,
                slopes,
                estimate.error,
                gives_up=True,
                has_failed=False,
                is_printed=True,
            ).passes_at_worst
        if state.probe is not None:
            is_unexplored = jnp.any(evidence.unexplored(objective, x, state.gradient))
            probes = (is_stationary & evidence.has_not_gained(objective, point.value)) | (
                passes & is_unexplored
            )
        stops = (optimality <= tol) | ((state.phase == VERIFY) & (state.nit > 0))
        verifies = stops & jnp.logical_not(conclusive)
        is_far = has_run_off(x, size_of_start(objective, evidence.origin))
        diverges = is_far & evidence.promises_more(objective, point.value, slopes)
        is_best = (point.value <= state.best.value) | passes | probes
        return replace(
            state,
            best=select(is_best, point, state.best),
            optimality=jnp.where(is_best, jnp.where(verifies, jnp.inf, optimality), state.optimality),
            status=first_status(
                (verifies | probes, RUNNING),
                (passes, Status.CONVERGED),
                (diverges | has_plunged(point.value, first_size), Status.UNBOUNDED),
                (stops | ~(state.line.slope < 0) | (state.idle >= PATIENCE), Status.STALLED),
            ),
            phase=first_status((verifies, VERIFY), (probes, PROBE), otherwise=SEARCH),
            oracle_state=select(
                verifies, gradients.verify(state.oracle_state, x, for_good=False), state.oracle_state
            ),
            evidence=evidence,
            first_size=first_size,
            probe=when(probes, lambda _: self._new_probe(objective, x, state.direction_state), state.probe),
        )

    def _probe(
        self, objective: Objective, state: PrintedState, ledger: Ledger
    ) -> tuple[PrintedState, Ledger]:
        """The point is a solution if the recommended descent converges from it without a real gain."""
        probe, spent = self._prober.step(objective, state.probe, ledger)
        evidence, value = state.evidence, state.best.value
        margin = tau(objective) * evidence.decrease(objective, value) + COARSER * evidence.rounding(
            objective, value
        )
        gains = value - probe.best.value > margin + probe.evidence.quantum
        status = first_status(
            (gains, Status.STALLED),
            (probe.status == Status.CONVERGED, Status.CONVERGED),
            (probe.status != RUNNING, Status.STALLED),
        )
        return replace(state, status=status, probe=probe), replace(spent, best=ledger.best)

    def init(self, objective: Objective, x: Array) -> PrintedState:
        return self.init_with(objective, x, self.direction.init(objective, x))

    def init_with(self, objective: Objective, x: Array, direction_state: Any) -> PrintedState:
        zero, count = jnp.zeros((), x.dtype), jnp.int32(0)
        return PrintedState(
            **opening(objective, x),
            phase=count + START,
            gradient=jnp.zeros_like(x),
            direction=jnp.zeros_like(x),
            line=Line(zero + jnp.inf, zero - 1, zero + 1, zero + jnp.inf, zero),
            trials=count,
            idle=count,
            direction_state=direction_state,
            search_state=self.line_search.init(zero),
            oracle_state=self._gradients(objective).init(x),
            evidence=Evidence.open(x),
            first_size=zero,
            probe=self._new_probe(objective, x, direction_state),
        )

    def cost(self, objective: Objective, state: PrintedState, ledger: Ledger) -> Array:
        cost = self._gradients(objective).cost(state.oracle_state) + (state.phase != START_AGAIN)
        if state.probe is not None:
            cost = jnp.where(state.phase == PROBE, self._prober.cost(objective, state.probe, ledger), cost)
        # The smallest budget still buys the value at the start.
        return jnp.where(ledger.nfev == 0, 1, cost)

    def step(self, objective: Objective, state: PrintedState, ledger: Ledger) -> tuple[PrintedState, Ledger]:
        if state.probe is None:
            return self._try_step(objective, state, ledger)
        passes = (partial(make, objective) for make in (self._probe, self._try_step))
        return jax.lax.cond(state.phase == PROBE, *passes, state, ledger)

    def reopened(self, objective: Objective, state: PrintedState) -> PrintedState:
        phase = jnp.where(state.phase == PROBE, SEARCH, state.phase)
        return replace(super().reopened(objective, state), phase=phase)

    def observe(self, objective: Objective, state: PrintedState) -> dict[str, Array]:
        return self._prober.observe(objective, state)  # type: ignore[arg-type]

    def default_steps(self, objective: Objective) -> int:
        return 5000

    @property
    def oracles(self) -> list[Any]:
        return [self.oracle]

    @property
    def _prober(self) -> Descent:
        return Descent(self.direction, self.line_search, self.oracle)

    def _new_probe(self, objective: Objective, x: Array, direction_state: Any) -> Any:
        if objective.units is not None or objective.first_value is not None:
            return None
        return self._prober.init_with(objective, x, direction_state)

    def _gradients(self, objective: Objective) -> Verified:
        return Verified(oracle_or_default(self.oracle, objective), objective)
