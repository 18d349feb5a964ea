"""SPRGB: a feasible descent with random perturbations, restarted near its record until that stops paying."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.core.ledger import Ledger, Point
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.pytree import pytree, select, static
from jaxopt_nsg.core.solver import Solver, SolverState, opening
from jaxopt_nsg.core.status import RUNNING, Status, first_status
from jaxopt_nsg.linear.region import Region
from jaxopt_nsg.oracles.verified import oracle_or_default
from jaxopt_nsg.solvers.linearly_constrained.feasible import FeasibleDescent, FeasibleState
from jaxopt_nsg.solvers.linearly_constrained.sweep import Sweep, lowest_of

DESCEND, PERTURB, RESTART = range(3)
DECADES = (-3.0, 0.5)
"""A candidate's length is ξ times a power of ten from this range."""
RESTART_MOVES = 3
IDLE_STEPS = 3
IDLE_SHARE = 1e-3
"""A step is idle if it closes less than this share of the gap to the record."""
MANY_VARIABLES = 50
PATIENCE, PATIENCE_WITH_MANY = 40, 4


@pytree
class PerturbedState(SolverState):
    run: FeasibleState
    champion: FeasibleState
    """The best of the earlier runs, as it ended."""
    origin: Array
    """Where the last restart began."""
    phase: Array
    age: Array
    """Iterations since the last restart."""
    gain: Array
    """Of the last iteration."""
    idle: Array
    fruitless: Array
    """Restarts since the record last fell."""


@pytree
class Perturbed(Solver):
    local: FeasibleDescent
    candidates: int = static()
    variance: Any
    """The paper's a, in ξ = √(a / log(k + 2))."""
    patience: Any

    def check(self, objective: Objective) -> None:
        self.local.check(objective)
        if self.candidates * objective.size > 2**26:
            raise ValueError(f"candidates times the number of variables must be at most {2**26:,}.")

    def default_steps(self, objective: Objective) -> int:
        return 50_000

    def init(self, objective: Objective, x: Array) -> PerturbedState:
        run, count = self.local.init(objective, x), jnp.int32(0)
        shared = opening(objective, run.x) | {"status": run.status}
        return PerturbedState(
            **shared,
            run=run,
            champion=run,
            origin=run.x,
            phase=count + DESCEND,
            age=count,
            gain=jnp.zeros((), x.dtype),
            idle=count,
            fruitless=count,
        )

    def cost(self, objective: Objective, state: PerturbedState, ledger: Ledger) -> Array:
        sweep = self._sweep(objective)
        restart = 0 if sweep is None else sweep.cost(state.x)
        other = jnp.where(state.phase == PERTURB, self.candidates, restart)
        return jnp.where(state.phase == DESCEND, self.local.cost(objective, state.run, ledger), other)

    def step(
        self, objective: Objective, state: PerturbedState, ledger: Ledger
    ) -> tuple[PerturbedState, Ledger]:
        passes = [
            lambda act=act: act(objective, state, ledger)
            for act in (self._descend, self._perturb, self.restart)
        ]
        state, ledger = jax.lax.switch(state.phase, passes)
        leads = self._leads(objective, state, ledger)
        best, optimality = select(leads, *((run.best, run.optimality) for run in (state.run, state.champion)))
        return replace(state, x=state.run.x, best=best, optimality=optimality), ledger

    def multipliers(self, objective: Objective, state: PerturbedState) -> Array | None:
        from_run = jnp.all(state.best.x == state.run.best.x)
        return select(
            from_run, *(self.local.multipliers(objective, run) for run in (state.run, state.champion))
        )

    def spread(self, state: PerturbedState) -> Array:
        """The paper's ξ."""
        return jnp.sqrt(self.variance / jnp.log(state.nit.astype(state.x.dtype) + 2))

    def region(self, objective: Objective) -> Region:
        return self.local.navigator(objective).region

    def is_due(self, age: Array) -> Any:
        """Whether to perturb a descent under way. At ages 1, 2, 4, ... a long one is not slowed by it."""
        return age & (age - 1) == 0

    def explore(
        self, objective: Objective, state: PerturbedState, ledger: Ledger
    ) -> tuple[Point, Array, Ledger]:
        """The best of the candidates, and what it must gain to interrupt a descent."""
        region, (key, ledger) = self.region(objective), ledger.draw()
        # Evenly spaced scales serve as well as random ones, since each is multiplied by a Gaussian.
        decades = (
            DECADES[1]
            + (DECADES[0] - DECADES[1]) * jnp.arange(self.candidates, dtype=state.x.dtype) / self.candidates
        )
        xs = region.scatter(state.run.chart, state.run.best.x, key, self.spread(state) * 10**decades)
        point, ledger = lowest_of(region, xs, ledger)
        return point, state.gain, ledger

    def restart(
        self, objective: Objective, state: PerturbedState, ledger: Ledger
    ) -> tuple[PerturbedState, Ledger]:
        """Close the run, and start another near the record, or finish."""
        state = self._retire(objective, state, ledger)
        champion, region, sweep = state.champion, self.region(objective), self._sweep(objective)
        patience = PATIENCE if sweep is None else PATIENCE_WITH_MANY
        # A candidate that was passed over may still be the lowest point seen.
        is_beaten = ~ledger.noisy & (ledger.best.value < champion.best.value - _margin(objective, champion))
        is_beaten &= jnp.any(ledger.best.x != state.origin)
        finishes = (state.fruitless >= (patience if self.patience is None else self.patience)) & ~is_beaten

        def wander() -> tuple[Array, Ledger]:
            key, spent = ledger.draw()
            return region.wander(
                champion.chart, champion.best.x, key, jnp.full(RESTART_MOVES, self.spread(state))
            ), spent

        if sweep is None:
            x, spent = wander()
        else:
            sweeps = (state.fruitless % 2 == 0) & ~finishes
            x, spent = jax.lax.cond(
                sweeps, lambda: sweep.run(champion.chart, champion.best.x, ledger), wander
            )
        run = self.local.restart(objective, jnp.where(is_beaten, ledger.best.x, x), champion.chart)
        verdict = first_status((champion.status == RUNNING, Status.STALLED), otherwise=champion.status)
        zero = jnp.int32(0)
        return replace(
            state,
            run=select(finishes, champion, run),
            origin=run.x,
            nit=state.nit + ~finishes,
            status=first_status((finishes, verdict)),
            phase=zero + DESCEND,
            age=zero,
            idle=zero,
            fruitless=state.fruitless + 1,
        ), spent

    def _descend(
        self, objective: Objective, state: PerturbedState, ledger: Ledger
    ) -> tuple[PerturbedState, Ledger]:
        before = replace(state.run, status=jnp.int32(RUNNING))
        run, ledger = self.local.step(objective, before, ledger)
        stepped = run.nit > before.nit
        gain = jnp.where(stepped, before.best.value - run.best.value, state.gain)
        is_idle = gain < IDLE_SHARE * (run.best.value - state.champion.best.value)
        idle = jnp.where(stepped, jnp.where(is_idle & ~ledger.noisy, state.idle + 1, 0), state.idle)
        state = replace(
            state, run=run, nit=state.nit + stepped, age=state.age + stepped, gain=gain, idle=idle
        )

        is_first = jnp.isinf(state.champion.best.value)
        is_final = (run.status == Status.UNBOUNDED) | (run.status == Status.INFEASIBLE)
        is_final |= is_first & (run.status == Status.NON_FINITE)
        perturbs = _is_over(state) | (stepped & self.is_due(state.age))
        return replace(
            state,
            status=first_status((is_final, run.status)),
            phase=jnp.where(perturbs, PERTURB, state.phase),
        ), ledger

    def _perturb(
        self, objective: Objective, state: PerturbedState, ledger: Ledger
    ) -> tuple[PerturbedState, Ledger]:
        point, needed, ledger = self.explore(objective, state, ledger)
        run, is_over = state.run, _is_over(state)
        jumps = point.value < run.best.value - jnp.where(is_over, 0, needed) - _margin(objective, run)
        jumped = replace(
            self._retire(objective, state, ledger),
            run=self.local.restart(objective, point.x, run.chart),
            nit=state.nit + is_over,
            idle=jnp.int32(0),
        )
        phase = jnp.where(is_over & ~jumps, RESTART, DESCEND).astype(jnp.int32)
        return replace(select(jumps, jumped, state), phase=phase), ledger

    def _leads(self, objective: Objective, state: PerturbedState, ledger: Ledger) -> Array:
        """Whether the run is ahead of the champion. Between near equals, a proven one wins."""
        run, champion = state.run, state.champion
        is_proven, was_proven = (one.status == Status.CONVERGED for one in (run, champion))
        edge = _margin(objective, run) * (was_proven.astype(run.x.dtype) - is_proven)
        is_ahead = (run.best.value + edge <= champion.best.value) | ledger.noisy
        return (is_ahead & jnp.isfinite(run.best.value)) | jnp.isinf(champion.best.value)

    def _retire(self, objective: Objective, state: PerturbedState, ledger: Ledger) -> PerturbedState:
        has_paid = state.run.best.value < state.champion.best.value - _margin(objective, state.run)
        champion = select(self._leads(objective, state, ledger), state.run, state.champion)
        return replace(state, champion=champion, fruitless=jnp.where(has_paid, 0, state.fruitless))

    def _sweep(self, objective: Objective) -> Sweep | None:
        if objective.size <= MANY_VARIABLES:
            return None
        return Sweep(self.region(objective), oracle_or_default(self.local.oracle, objective))


def _is_over(state: PerturbedState) -> Array:
    return (state.run.status != RUNNING) | (state.idle >= IDLE_STEPS)


def _margin(objective: Objective, run: FeasibleState) -> Array:
    """The least gain over this run that counts as one."""
    size = jnp.where(jnp.isfinite(run.best.value), jnp.maximum(1, jnp.abs(run.best.value)), 0)
    noise = run.descent.noise
    return objective.model.resolution**0.6 * size + (0 if noise is None else 4 * noise.sigma)
