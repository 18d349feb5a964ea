"""The line search of the printed methods: try steps along a direction until one is accepted, and go there."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.numerics import dot, max_abs
from jaxopt_nsg.base.pytree import pytree, select, when
from jaxopt_nsg.core.ledger import Ledger, Point
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.solver import Solver, SolverState, opening
from jaxopt_nsg.core.status import RUNNING, Status, first_status
from jaxopt_nsg.core.stopping import Extent
from jaxopt_nsg.directions.base import Direction, move_to
from jaxopt_nsg.line_searches.base import Line, LineSearch
from jaxopt_nsg.oracles.base import Estimate, Oracle
from jaxopt_nsg.oracles.verification import Verified, oracle_or_default
from jaxopt_nsg.solvers.local.descent import along, limits_of, repeats_start

PATIENCE = 25
"""A run ends once this many steps since its lowest point have left the value as it was."""


@pytree
class PrintedState(SolverState):
    gradient: Array
    direction: Array
    line: Line
    trials: Array
    idle: Array
    extent: Extent
    direction_state: Any
    search_state: Any
    oracle_state: Any


@pytree
class PrintedDescent(Solver[PrintedState]):
    """It has no safeguard, and stops where the papers do: at a gradient of at most `tol`."""

    direction: Direction
    line_search: LineSearch
    oracle: Oracle | None

    def step(self, objective: Objective, state: PrintedState, ledger: Ledger) -> tuple[PrintedState, Ledger]:
        search, gradients = self.line_search, self._gradients(objective)
        searches = jnp.isfinite(state.line.value)
        t = jnp.where(searches, state.search_state.step, 0)
        x, heading = along(objective, self.direction, state, t)
        ledger = ledger.charge(values=-repeats_start(state).astype(jnp.int32))
        site, ledger = gradients.oracle.visit(objective, x, ledger)
        point, is_defined = site.point, jnp.isfinite(site.point.value)

        waits = is_defined & (gradients.cost(state.oracle_state) > objective.limits.max_evals - ledger.cost)
        needs_slope = search.needs_slope(state.search_state, state.line, point.value)
        wanted = is_defined & ~waits & (~searches | needs_slope)
        skipped = gradients.blank(x), state.oracle_state, ledger
        estimate, oracle_state, ledger = when(
            wanted, lambda _: gradients.estimate(site, *skipped[1:]), skipped
        )
        slope = dot(estimate.gradient, heading)
        value = jnp.where(jnp.isfinite(slope), point.value, jnp.inf)
        accepts, search_state = search.update(state.search_state, state.line, value, slope)
        state = replace(state, search_state=search_state, oracle_state=oracle_state)

        def reject() -> PrintedState:
            trials = jnp.where(waits, -1, state.trials + 1)
            fails = (trials >= search.max_trials) | ~(search_state.step > 0)
            status = first_status((waits, RUNNING), (~searches, Status.NON_FINITE), (fails, Status.STALLED))
            return replace(state, best=select(searches, state.best, point), status=status, trials=trials)

        accept = lambda: self._accept(objective, state, point, estimate, t)
        return jax.lax.cond(wanted & jnp.isfinite(value) & (accepts | ~searches), accept, reject), ledger

    def _accept(
        self, objective: Objective, before: PrintedState, point: Point, estimate: Estimate, t: Array
    ) -> PrintedState:
        """Move to `point`, and start the next search there."""
        x, g, units = point.x, estimate.gradient, 1 if objective.units is None else objective.units
        s, y, decrease = x - before.x, g - before.gradient, before.line.value - point.value
        move = move_to(objective, x, g, s, y, decrease, t, fresh=t == 0).in_units(units, 1 / units)
        d, first, direction_state = self.direction.turn(before.direction_state, move)
        optimality, longest = limits_of(self.direction, direction_state, objective, x, estimate)
        line = Line(point.value, dot(g, d * units), jnp.minimum(first, longest), longest, 0 * t)

        stops = optimality <= objective.limits.tol
        idle = jnp.where(point.value < before.best.value, 0, before.idle + (decrease == 0))
        size = jnp.maximum(jnp.abs(point.value), max_abs(g * objective.lengths(x)))
        extent = before.extent.having_seen(size)
        is_best = stops | (point.value <= before.best.value)
        best, optimality = select(is_best, (point, optimality), (before.best, before.optimality))
        return PrintedState(
            x=x,
            best=best,
            optimality=optimality,
            nit=before.nit + (t > 0),
            status=first_status(
                (stops, Status.CONVERGED),
                (extent.is_exceeded(point), Status.UNBOUNDED),
                (~(line.slope < 0) | (idle >= PATIENCE), Status.STALLED),
            ),
            promise=-line.slope * line.first,
            gradient=g,
            direction=d * units,
            line=line,
            trials=jnp.int32(0),
            idle=idle,
            extent=extent,
            direction_state=direction_state,
            search_state=self.line_search.start(before.search_state, line),
            oracle_state=self._gradients(objective).follow(before.oracle_state, x, s),
        )

    def init(self, objective: Objective, x: Array) -> PrintedState:
        zero, count = jnp.zeros((), x.dtype), jnp.int32(0)
        return PrintedState(
            **opening(objective, x),
            gradient=jnp.zeros_like(x),
            direction=jnp.zeros_like(x),
            line=Line(zero + jnp.inf, zero - 1, zero + 1, zero + jnp.inf, zero),
            trials=count,
            idle=count,
            extent=Extent.open(objective, x),
            direction_state=self.direction.init(objective, x),
            search_state=self.line_search.init(zero),
            oracle_state=self._gradients(objective).init(x),
        )

    def cost(self, objective: Objective, state: PrintedState, ledger: Ledger) -> Array:
        # The smallest budget still buys the value at the start.
        cost = self._gradients(objective).cost(state.oracle_state) + ~repeats_start(state)
        return jnp.where(ledger.nfev == 0, 1, cost)

    def observe(self, objective: Objective, state: PrintedState) -> dict[str, Array]:
        of_oracle = self._gradients(objective).oracle.observe(state.oracle_state.inner)
        of_search = self.line_search.observe(state.search_state)
        return of_oracle | of_search | self.direction.observe(state.direction_state) | {"x": state.x}

    def default_steps(self, objective: Objective) -> int:
        return 5000

    @property
    def oracles(self) -> list[Any]:
        return [self.oracle]

    def _gradients(self, objective: Objective) -> Verified:
        return Verified(oracle_or_default(self.oracle, objective), objective)
