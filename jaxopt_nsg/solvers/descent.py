"""The line-search method: any direction, any search and any oracle in one state machine.

A pass evaluates one point. Usually that is a trial of the line search. Otherwise it is a *landing*, which is
taken whatever its value: the start, a new estimate at the same place, or a return to a better point. So the
objective appears once in the program, and a run can stop and resume between any two evaluations.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.core.box import Box
from jaxopt_nsg.core.ledger import Ledger, Point
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.pytree import pytree, select, static, when
from jaxopt_nsg.core.solver import Solver, SolverState, opening
from jaxopt_nsg.core.status import RUNNING, Status, first_status
from jaxopt_nsg.core.vectors import dot, max_abs
from jaxopt_nsg.directions.direction import Direction, FeasibleDirection, Move
from jaxopt_nsg.line_searches.search import Line, LineSearch
from jaxopt_nsg.oracles.oracle import Estimate, Oracle, Site
from jaxopt_nsg.oracles.verified import Verified, oracle_or_default, worst_optimality
from jaxopt_nsg.solvers.noise import Average, Noise

FIRST_STEP = 0.1
PATIENCE = 25
"""This many steps in a row that gain nothing beyond rounding count as a failed search."""
CONFIRMATIONS = 3
"""How many gradients in a row must vanish, when each is a random draw."""
DIVERGED = 1e15
"""A run is unbounded once x has grown this many times, or the value has fallen as many times further."""


@pytree
class DescentState(SolverState):
    gradient: Array
    direction: Array
    line: Line
    landing: Array
    """The step of the next pass if that is a landing, and otherwise negative."""
    forget: Array
    """The direction starts afresh at the next point."""
    trials: Array
    lowest_step: Array
    lowest_value: Array
    """The lowest trial of this search, to land on should the search fail."""
    failures: Array
    """Failed searches since the last real progress that no better gradient could mend."""
    idle: Array
    least_optimality: Array
    start_value: Array
    """Infinite until the start has been evaluated."""
    start_size: Array
    direction_state: Any
    search_state: Any
    oracle_state: Any
    noise: Any
    average: Any
    confirmations: Any
    """How many gradients in a row have looked stationary. The last three fields are None without noise."""


@pytree
class Descent(Solver):
    direction: Direction
    line_search: LineSearch
    oracle: Oracle | None = None
    projection: Callable[[Any], Any] | None = static(default=None)
    safeguarded: bool = static(default=True)
    """Without safeguards, as in the papers: no allowance for rounding or noise, and no second chances."""
    measure: Callable[[Array, Array], Array] | None = static(default=None)
    """A paper's own stopping measure of the value and the projected gradient. Reaching it proves nothing
    about an estimated gradient, so such a run ends as `STALLED`, with the measure as its optimality."""
    steps: int = static(default=15_000)

    def check(self, objective: Objective) -> None:
        super().check(objective)
        self.direction.check(objective)
        if self.projection is not None and objective.box is not None:
            raise ValueError(
                "Give bounds or projection, not both: let projection map onto their intersection."
            )

    def default_steps(self, objective: Objective) -> int:
        return self.steps

    def init(self, objective: Objective, x: Array) -> DescentState:
        return self._at_work(objective).init(x)

    def cost(self, objective: Objective, state: DescentState, ledger: Ledger) -> Array:
        # The smallest budget still buys the value at the start.
        return jnp.where(ledger.nfev == 0, 1, 1 + self._at_work(objective).gradient_cost(state, ledger))

    def step(self, objective: Objective, state: DescentState, ledger: Ledger) -> tuple[DescentState, Ledger]:
        return self._at_work(objective).step(state, ledger)

    def _at_work(self, objective: Objective) -> "_Work":
        if self.projection is not None:
            layout, project = objective.model.layout, self.projection
            flat = lambda x: layout.flatten(project(layout.unflatten(x)), "projection's result")
            objective = replace(objective, projection=flat)
        return _Work(self, objective, Verified(oracle_or_default(self.oracle, objective), objective))


@dataclass(frozen=True)
class _Work:
    """The method bound to one objective."""

    method: Descent
    objective: Objective
    gradients: Verified

    @property
    def keeper(self) -> FeasibleDirection | None:
        direction = self.method.direction
        return direction if isinstance(direction, FeasibleDirection) else None

    def init(self, x: Array) -> DescentState:
        objective, method = self.objective, self.method
        x = x if objective.projection is None else objective.projection(x)
        zero, count = jnp.zeros((), x.dtype), jnp.int32(0)
        inf = zero + jnp.inf
        handles_noise = objective.may_be_noisy and method.safeguarded
        return DescentState(
            **opening(objective, x),
            gradient=jnp.zeros_like(x),
            direction=jnp.zeros_like(x),
            line=Line(inf, zero - 1, zero + 1, inf, zero),
            landing=zero,
            forget=jnp.asarray(True),
            trials=count,
            lowest_step=zero,
            lowest_value=inf,
            failures=count,
            idle=count,
            least_optimality=inf,
            start_value=inf,
            start_size=jnp.maximum(1, max_abs(x)),
            direction_state=method.direction.init(objective, x),
            search_state=method.line_search.init(zero),
            oracle_state=self.gradients.init(x),
            noise=Noise.unknown(zero) if handles_noise else None,
            average=Average.empty(x) if handles_noise else None,
            confirmations=count if handles_noise else None,
        )

    def gradient_cost(self, state: DescentState, ledger: Ledger) -> Any:
        return self.gradients.cost(state.oracle_state) + (
            0 if state.noise is None else state.noise.cost(ledger)
        )

    def step(self, state: DescentState, ledger: Ledger) -> tuple[DescentState, Ledger]:
        objective, search = self.objective, self.method.line_search
        lands = state.landing >= 0
        step = jnp.where(lands, state.landing, state.search_state.step)
        unclipped = state.x + step * state.direction
        x = objective.clip(unclipped)
        if self.keeper is not None:
            x = unclipped = objective.clip(
                self.keeper.trial(state.direction_state, state.x, step * state.direction)
            )
        site, ledger = self.gradients.oracle.visit(objective, x, ledger)
        value = site.point.value

        affordable = self.gradient_cost(state, ledger) <= objective.limits.max_evals - ledger.cost
        wanted = jnp.isfinite(value) & (lands | search.needs_slope(state.search_state, state.line, value))
        point, estimate, state, ledger = self._gradient_if(wanted & affordable, site, state, ledger)
        gradient = self._working_gradient(estimate)
        # Past a bound the path bends, and the clipped variables no longer add to its slope.
        slope = dot(
            gradient, state.direction if objective.box is None else (x == unclipped) * state.direction
        )
        value = jnp.where(jnp.isfinite(slope + point.value), value, jnp.inf)

        accepted, search_state = search.update(state.search_state, state.line, value, slope)
        accepted = wanted & affordable & jnp.isfinite(value) & (lands | accepted)
        is_lowest = ~lands & (value < state.lowest_value)
        state = replace(
            state,
            best=select(jnp.isinf(state.start_value), point, state.best),
            search_state=search_state,
            trials=state.trials + 1,
            lowest_step=jnp.where(is_lowest, step, state.lowest_step),
            lowest_value=jnp.where(is_lowest, value, state.lowest_value),
        )
        state = when(accepted, lambda state: self._arrive(state, point, estimate, step), state)

        exhausted = lands | (state.trials >= search.max_trials) | ~(search_state.step > 0)
        leads_nowhere = (state.landing < 0) & (~(state.line.slope < 0) | (state.idle >= PATIENCE))
        failed = jnp.where(accepted, leads_nowhere, exhausted & (affordable | jnp.isinf(site.point.value)))
        return self._recover_if(
            failed & (state.status == RUNNING), state, jnp.isinf(site.point.value)
        ), ledger

    def _gradient_if(
        self, wanted: Array, site: Site, state: DescentState, ledger: Ledger
    ) -> tuple[Point, Estimate, DescentState, Ledger]:
        def estimate() -> tuple[Any, ...]:
            here, noise, spent = site, state.noise, ledger
            if noise is not None:
                point, noise, spent = noise.measure(self.objective, site.point, spent)
                here = replace(site, point=point, noise=noise.sigma)
            estimate, oracle_state, spent = self.gradients.estimate(here, state.oracle_state, spent)
            point = None if noise is None else here.point
            # Probes never change the record, so it need not pass through the branch.
            return point, estimate, oracle_state, noise, replace(spent, best=None)

        def skip() -> tuple[Any, ...]:
            zero = jnp.zeros_like(state.x)
            oracle = self.gradients.oracle
            nothing = Estimate(
                zero, None if oracle.exact else zero, zero if oracle.partial(self.objective) else None
            )
            point = None if state.noise is None else site.point
            return point, nothing, state.oracle_state, state.noise, replace(ledger, best=None)

        point, result, oracle_state, noise, spent = jax.lax.cond(wanted, estimate, skip)
        state = replace(state, oracle_state=oracle_state, noise=noise)
        return site.point if point is None else point, result, state, replace(spent, best=ledger.best)

    def _working_gradient(self, estimate: Estimate) -> Array:
        return (
            estimate.sketch if self.method.safeguarded and estimate.sketch is not None else estimate.gradient
        )

    def _arrive(self, state: DescentState, point: Point, estimate: Estimate, step: Array) -> DescentState:
        """Move to an accepted point, start the next search there, and judge the point."""
        objective, method = self.objective, self.method
        gradient = self._working_gradient(estimate)
        move = self._describe(state, point, estimate, step)
        direction, first, direction_state = method.direction.turn(state.direction_state, move)
        direction = direction if objective.units is None else direction * objective.units
        slope = dot(gradient, direction)
        start_value = jnp.where(jnp.isinf(state.start_value), point.value, state.start_value)
        longest = jnp.full_like(slope, jnp.inf if objective.projection is None else 1)
        if self.keeper is not None:
            longest = self.keeper.longest(direction_state)
        oracle_state = self.gradients.follow(state.oracle_state, point.x, point.x - state.x)
        if method.safeguarded and self.keeper is None:
            is_noisy = state.noise is not None and state.noise.variance > 0
            oracle_state = self.gradients.watch_bounds(oracle_state, point.x, jnp.logical_not(is_noisy))
        slack = self._slack(state, point.value, start_value)
        line = Line(
            point.value, jnp.where(jnp.isfinite(slope), slope, 0), jnp.minimum(first, longest), longest, slack
        )
        arrived = replace(
            state,
            x=point.x,
            nit=state.nit + (step > 0),
            promise=-line.slope * line.first,
            gradient=gradient,
            direction=jnp.where(jnp.isfinite(slope), direction, 0),
            line=line,
            landing=jnp.full_like(step, -1),
            forget=jnp.asarray(False),
            trials=jnp.int32(0),
            lowest_value=point.value,
            start_value=start_value,
            direction_state=direction_state,
            search_state=method.line_search.start(state.search_state, line),
            oracle_state=oracle_state,
        )
        return self._judge(arrived, point, estimate, move)

    def _describe(self, state: DescentState, point: Point, estimate: Estimate, step: Array) -> Move:
        objective, x = self.objective, point.x
        gradient, s = self._working_gradient(estimate), x - state.x
        y, decrease, reliable = gradient - state.gradient, state.line.value - point.value, True
        if self.method.safeguarded:
            if objective.box is not None:
                y = jnp.where((s == 0) & ((x == objective.box.lower) | (x == objective.box.upper)), 0, y)
            if estimate.sketch is not None:
                # Two sketches explore unrelated directions, so the curvature comes from the values instead.
                bend = -2 * (decrease + dot(s, state.gradient))
                y = s * (bend / jnp.maximum(dot(s, s), jnp.finfo(s.dtype).tiny))
                reliable = jnp.abs(bend) > 4 * state.line.slack
            elif state.noise is not None and estimate.error is not None:
                reliable = (state.noise.variance == 0) | (
                    dot(y, y) > 32 * dot(estimate.error, estimate.error)
                )

        units = 1 if objective.units is None else objective.units
        box = objective.box
        return Move(
            x=x / units,
            gradient=gradient * units,
            s=s / units,
            y=y * units,
            decrease=decrease,
            step=step,
            fresh=state.forget | (step == 0),
            reliable=reliable,
            room=None if box is None else Box((box.lower - x) / units, (box.upper - x) / units),
            project=lambda step: objective.project_step(x, step * units) / units,
            span=objective.span(x) / units,
            first_step=FIRST_STEP if objective.first_step is None else objective.first_step,
        )

    def _slack(self, state: DescentState, value: Array, start_value: Array) -> Array:
        if not self.method.safeguarded:
            return jnp.zeros_like(value)
        # A small value may be the difference of large terms. A failed search is the sign of that.
        size = jnp.where(
            state.failures > 0, 8 * jnp.maximum(jnp.abs(value), jnp.abs(start_value)), jnp.abs(value)
        )
        return 2 * self.objective.model.resolution * size + (
            0 if state.noise is None else 2 * state.noise.sigma
        )

    def _judge(self, state: DescentState, point: Point, estimate: Estimate, move: Move) -> DescentState:
        """Update the nominated point, and decide whether the run is over."""
        objective, method, tol = self.objective, self.method, self.objective.limits.tol
        projected = objective.projected_gradient(point.x, estimate.gradient)
        optimality = max_abs(projected) if method.measure is None else method.measure(point.value, projected)
        if self.keeper is not None:
            optimality = self.keeper.optimality(state.direction_state, point.x, estimate.gradient, None)
        looks_stationary = optimality <= tol
        conclusive = self.gradients.is_conclusive(state.oracle_state)
        proven = looks_stationary & conclusive
        if estimate.error is not None and self.keeper is not None:
            proven &= (
                self.keeper.optimality(state.direction_state, point.x, estimate.gradient, estimate.error)
                <= tol
            )
        elif estimate.error is not None:
            proven &= worst_optimality(objective, point.x, estimate) <= tol

        best, noise, noisy = state.best, state.noise, jnp.asarray(False)
        average, confirmations = state.average, state.confirmations
        if noise is not None:
            noisy = noise.variance > 0
            confirmations = jnp.where(proven, confirmations + 1, 0)
            proven &= ~noisy | (confirmations >= CONFIRMATIONS)
        # A nonmonotone run can settle above its best point. It then goes back there.
        margin = 64 * objective.model.resolution * jnp.maximum(1, jnp.abs(point.value))
        settled_higher = proven & ~noisy & (best.value < point.value - margin)
        converged = proven & ~settled_higher
        improved = converged | (point.value <= best.value)
        progressed = point.value < best.value - state.line.slack
        best = select(improved, point, best)
        if noise is not None:
            average = average.add(point, estimate.gradient, noise.sigma)
            best = select(noisy & ~converged, average.nominee(objective, point), best)

        diverged = point.value < -(DIVERGED**2) * jnp.maximum(1, jnp.abs(state.start_value))
        diverged |= progressed & (max_abs(point.x) > DIVERGED * state.start_size)
        verifies = looks_stationary & jnp.logical_not(conclusive) & ~noisy & (method.measure is None)
        stops_unproven = False
        if not method.safeguarded:
            is_second_look = (state.nit > 0) & (move.step == 0)
            stops_unproven = (looks_stationary & ~verifies) | (is_second_look & conclusive)
        status = first_status(
            (converged, Status.CONVERGED), (diverged, Status.UNBOUNDED), (stops_unproven, Status.STALLED)
        )

        is_idle = (
            ~noisy & (jnp.abs(move.decrease) <= state.line.slack) & (optimality >= state.least_optimality)
        )
        redraws = looks_stationary & noisy & ~converged
        looks_again = verifies | settled_higher | redraws
        return replace(
            state,
            x=jnp.where(settled_higher, best.x, state.x),
            best=best,
            optimality=jnp.where(
                noisy & ~converged, jnp.inf, jnp.where(improved, optimality, state.optimality)
            ),
            nit=state.nit + (redraws & (move.step == 0)),
            status=status,
            landing=jnp.where(looks_again, 0, state.landing),
            failures=jnp.where(progressed, 0, state.failures),
            idle=jnp.where(is_idle, state.idle + 1, 0),
            least_optimality=jnp.where(
                progressed, optimality, jnp.minimum(optimality, state.least_optimality)
            ),
            search_state=select(
                settled_higher, method.line_search.init(jnp.zeros_like(optimality)), state.search_state
            ),
            oracle_state=select(
                verifies, self.gradients.verify(state.oracle_state, point.x), state.oracle_state
            ),
            average=average,
            confirmations=confirmations,
        )

    def _recover_if(self, failed: Array, state: DescentState, undefined: Array) -> DescentState:
        """After a failed search: land on its lowest trial, or look again with a better gradient, or stop."""
        at_start = jnp.isinf(state.start_value)
        if not self.method.safeguarded:
            status = first_status(
                (failed & at_start, Status.NON_FINITE), (failed, Status.STALLED), otherwise=state.status
            )
            return replace(state, status=status)

        noisy = state.noise is not None and (state.noise.variance > 0) & ~at_start
        salvages = (state.landing < 0) & (state.lowest_value < state.line.value - state.line.slack)
        refined, can_refine = self.gradients.refine(state.oracle_state, state.x)
        refines = failed & ~salvages & jnp.logical_not(noisy)
        hopeless = refines & jnp.logical_not(can_refine)
        status = first_status(
            (at_start & (hopeless | (failed & undefined)), Status.NON_FINITE),
            (hopeless & (state.failures > 0), Status.STALLED),
            otherwise=state.status,
        )
        return replace(
            state,
            nit=state.nit + (failed & noisy & ~salvages),
            status=status,
            landing=jnp.where(failed, jnp.where(salvages, state.lowest_step, 0), state.landing),
            forget=state.forget | (failed & ~salvages),
            failures=state.failures + hopeless,
            idle=jnp.where(failed, 0, state.idle),
            oracle_state=select(refines, refined, state.oracle_state),
        )
