"""SPRGB: a feasible descent with random perturbations, restarted near its record until that stops paying."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_nsg.core.ledger import Ledger, Point
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.pytree import pytree, select, static, when
from jaxopt_nsg.core.recipe import part
from jaxopt_nsg.core.solver import Solver, SolverState, opening
from jaxopt_nsg.core.status import RUNNING, Status, first_status
from jaxopt_nsg.linear.region import Region
from jaxopt_nsg.oracles.verified import oracle_or_default
from jaxopt_nsg.solvers.linearly_constrained.feasible import FeasibleDescent, FeasibleState
from jaxopt_nsg.solvers.linearly_constrained.sweep import Sweep, lowest_of

DESCEND, PERTURB, WANDER, SWEEP = range(4)
DECADES = (0.5, -3.0)
"""The candidates' lengths are ξ times powers of ten, evenly spaced over this range."""
RESTART_MOVES = 3
IDLE_STEPS = 3
IDLE_SHARE = 1e-3
"""A step is idle if it closes less than this share of the gap to the record."""
MANY_VARIABLES = 50
PATIENCE = 40
COSTLY_VARIABLES, COSTLY_PATIENCE = 200, 4
LARGEST_BATCH = 2**26


@pytree
class Outcome:
    """What is kept of a run."""

    best: Point
    optimality: Array
    status: Array
    multipliers: Array
    chart: Any
    drift: Array

    @classmethod
    def of(cls, run: FeasibleState) -> "Outcome":
        return cls(
            run.best, run.optimality, run.status, run.course.multipliers, run.course.chart, _drift(run)
        )


@pytree
class PerturbedState(SolverState):
    run: FeasibleState
    champion: Outcome
    """The best of the earlier runs."""
    origin: Array
    """Where this run began."""
    first_value: Array
    phase: Array
    age: Array
    """Iterations since the last restart. A jump to a candidate is not one."""
    gain: Array
    """Of the last iteration."""
    idle: Array
    fruitless: Array
    """Restarts since the record last fell."""

    @property
    def is_over(self) -> Array:
        return (self.run.status != RUNNING) | (self.idle >= IDLE_STEPS)


@part
class Perturbed(Solver):
    local: FeasibleDescent
    candidates: int = static()
    variance: Any
    """The paper's a, in ξ = √(a / log(k + 2))."""
    patience: Any

    def check(self, objective: Objective) -> None:
        self.local.check(objective)
        if self.candidates * objective.size > LARGEST_BATCH:
            raise ValueError(f"candidates times the number of variables must be at most {LARGEST_BATCH:,}.")

    def default_steps(self, objective: Objective) -> int:
        return 50_000

    def init(self, objective: Objective, x: Array) -> PerturbedState:
        inf = jnp.asarray(jnp.inf, x.dtype)
        run, zero = self.local.init(replace(objective, first_value=inf), x), jnp.int32(0)
        shared: dict[str, Any] = opening(objective, run.x) | {"status": run.status}
        return PerturbedState(
            **shared,
            run=run,
            champion=Outcome.of(run),
            origin=run.x,
            first_value=inf,
            phase=zero + DESCEND,
            age=zero,
            gain=jnp.zeros((), x.dtype),
            idle=zero,
            fruitless=zero,
        )

    def cost(self, objective: Objective, state: PerturbedState, ledger: Ledger) -> Array:
        sweep = self._sweep(objective)
        other = jnp.where(state.phase == PERTURB, self.candidates, 0)
        if sweep is not None:
            other = jnp.where(state.phase == SWEEP, sweep.cost(state.x), other)
        return jnp.where(
            state.phase == DESCEND,
            self.local.cost(replace(objective, first_value=state.first_value), state.run, ledger),
            other,
        )

    def step(
        self, objective: Objective, state: PerturbedState, ledger: Ledger
    ) -> tuple[PerturbedState, Ledger]:
        state, ledger = jax.lax.cond(
            state.phase == DESCEND,
            lambda: self._descend(objective, state, ledger),
            lambda: self._leap(objective, state, ledger),
        )
        leader = self._leader(objective, state, ledger)
        return replace(state, x=state.run.x, best=leader.best, optimality=leader.optimality), ledger

    def multipliers(self, objective: Objective, state: PerturbedState) -> Array | None:
        if objective.constraints is None:
            return None
        from_champion = jnp.all(state.best.x == state.champion.best.x) & jnp.isfinite(
            state.champion.best.value
        )
        return jnp.where(from_champion, state.champion.multipliers, state.run.course.multipliers)

    def reopened(self, objective: Objective, state: PerturbedState) -> PerturbedState:
        champion = super().reopened(objective, state.champion)
        return replace(super().reopened(objective, state), champion=champion)

    def spread(self, state: PerturbedState) -> Array:
        """The paper's ξ."""
        return jnp.sqrt(self.variance / jnp.log(state.nit.astype(state.x.dtype) + 2))

    def is_due(self, objective: Objective, age: Array) -> Any:
        """Whether to perturb a descent under way. At ages 1, 2, 4, ... a long one is not slowed by it.

        Among many variables a random candidate does not outdo a descent step, so it waits for the end.
        """
        return objective.size <= MANY_VARIABLES and age & (age - 1) == 0

    def explore(
        self, objective: Objective, state: PerturbedState, key: Array, ledger: Ledger
    ) -> tuple[Point, Array, Ledger]:
        """The best of the candidates, and what it must gain to interrupt a descent."""
        region, scales = (
            self._region(objective),
            np.logspace(*DECADES, self.candidates, dtype=objective.dtype),
        )
        xs = region.scatter(state.run.course.chart, state.run.best.x, key, self.spread(state) * scales)
        point, ledger = lowest_of(region, xs, ledger)
        return point, state.gain, ledger

    def after_exploring(self, objective: Objective, state: PerturbedState, ledger: Ledger) -> PerturbedState:
        """The run is over and no candidate is lower: finish, or choose how to restart."""
        state = self._retire(objective, state, ledger)
        patience = PATIENCE if objective.size <= COSTLY_VARIABLES else COSTLY_PATIENCE
        finishes = state.fruitless >= (patience if self.patience is None else self.patience)
        finishes &= ~self._has_missed(objective, state, ledger)
        verdict = first_status(
            (state.champion.status == RUNNING, Status.STALLED), otherwise=state.champion.status
        )
        sweeps = self._sweep(objective) is not None and state.fruitless % 2 == 0
        phase = jnp.where(finishes, DESCEND, jnp.where(sweeps, SWEEP, WANDER)).astype(jnp.int32)
        return replace(state, status=first_status((finishes, verdict)), phase=phase)

    def _descend(
        self, objective: Objective, state: PerturbedState, ledger: Ledger
    ) -> tuple[PerturbedState, Ledger]:
        before = state.run
        run, ledger = self.local.step(replace(objective, first_value=state.first_value), before, ledger)
        stepped = run.nit > before.nit
        gain = jnp.where(stepped, before.best.value - run.best.value, state.gain)
        is_idle = gain < IDLE_SHARE * (run.best.value - state.champion.best.value)
        idle = jnp.where(stepped, jnp.where(is_idle & ~ledger.noisy, state.idle + 1, 0), state.idle)
        state = replace(
            state,
            run=run,
            nit=state.nit + stepped,
            age=state.age + stepped,
            gain=gain,
            idle=idle,
            first_value=jnp.where(jnp.isinf(state.first_value), run.descent.start_value, state.first_value),
        )

        is_final = (run.status == Status.UNBOUNDED) | (run.status == Status.INFEASIBLE)
        is_final |= jnp.isinf(state.champion.best.value) & (run.status == Status.NON_FINITE)
        perturbs = state.is_over | (stepped & self.is_due(objective, state.age))
        phase = jnp.where(perturbs, PERTURB, state.phase)
        return replace(state, status=first_status((is_final, run.status)), phase=phase), ledger

    def _leap(
        self, objective: Objective, state: PerturbedState, ledger: Ledger
    ) -> tuple[PerturbedState, Ledger]:
        """A pass that may move the descent elsewhere."""
        region, sweep, champion = self._region(objective), self._sweep(objective), state.champion
        key, ledger = ledger.draw()
        yes = jnp.asarray(True)

        def perturb() -> tuple[Array, Array, Ledger]:
            point, needed, spent = self.explore(objective, state, key, ledger)
            needed = jnp.where(state.is_over, 0, needed) + _margin(objective, state.run)
            return point.x, point.value < state.run.best.value - needed, spent

        def wander() -> tuple[Array, Array, Ledger]:
            lengths = jnp.full(RESTART_MOVES, self.spread(state))
            return region.wander(champion.chart, champion.best.x, key, lengths), yes, ledger

        def sweep_across() -> tuple[Array, Array, Ledger]:
            assert sweep is not None
            x, spent = sweep.run(champion.chart, champion.best.x, key, ledger)
            return x, yes, spent

        moves = [perturb, wander] if sweep is None else [perturb, wander, sweep_across]
        x, leaps, ledger = jax.lax.switch(state.phase - PERTURB, moves)
        restarts, is_stuck = state.phase != PERTURB, state.is_over & ~leaps
        x = jnp.where(restarts & self._has_missed(objective, state, ledger), ledger.best.x, x)
        state = replace(state, phase=jnp.int32(DESCEND), nit=state.nit + (leaps & state.is_over))
        state = when(is_stuck, lambda state: self.after_exploring(objective, state, ledger), state)

        def start_over(state: PerturbedState) -> PerturbedState:
            state = self._retire(objective, state, ledger)
            # A finished solve also starts over, at its answer, in case it is resumed with a tighter tol.
            origin = jnp.where(leaps, x, state.champion.best.x)
            chart = select(leaps & ~restarts, state.run.course.chart, state.champion.chart)
            return replace(
                state,
                run=self.local.restart(replace(objective, first_value=state.first_value), origin, chart),
                origin=origin,
                age=jnp.where(restarts, 0, state.age),
                idle=jnp.int32(0),
                fruitless=state.fruitless + restarts,
            )

        return when(leaps | (state.status != RUNNING), start_over, state), ledger

    def _leader(self, objective: Objective, state: PerturbedState, ledger: Ledger) -> Outcome:
        """The better of the run and the champion. Between near equals, a proven one wins."""
        run, champion = state.run, state.champion
        is_proven, was_proven = (one.status == Status.CONVERGED for one in (run, champion))
        edge = _margin(objective, run) * (was_proven.astype(run.x.dtype) - is_proven)
        is_ahead = (
            (run.best.value + edge + _drift(run) <= champion.best.value + champion.drift) | ledger.noisy
        ) & jnp.isfinite(run.best.value)
        return select(is_ahead | jnp.isinf(champion.best.value), Outcome.of(run), champion)

    def _retire(self, objective: Objective, state: PerturbedState, ledger: Ledger) -> PerturbedState:
        has_paid = state.run.best.value < state.champion.best.value - _margin(objective, state.run)
        champion = self._leader(objective, state, ledger)
        return replace(state, champion=champion, fruitless=jnp.where(has_paid, 0, state.fruitless))

    def _has_missed(self, objective: Objective, state: PerturbedState, ledger: Ledger) -> Array:
        """Whether a point that no descent has started from is the lowest seen."""
        is_lower = ledger.best.value < state.champion.best.value - _margin(objective, state.run)
        return is_lower & ~ledger.noisy & jnp.any(ledger.best.x != state.origin)

    def _region(self, objective: Objective) -> Region:
        return self.local.navigator(objective).region

    def _sweep(self, objective: Objective) -> Sweep | None:
        if objective.size <= MANY_VARIABLES:
            return None
        return Sweep(self._region(objective), oracle_or_default(self.local.oracle, objective))


def _drift(run: FeasibleState) -> Array:
    """How much a value may owe to the rounding that takes its point off the constraints."""
    return 64 * run.descent.evidence.drift


def _margin(objective: Objective, run: FeasibleState) -> Array:
    """The least gain over this run that counts as one."""
    value, noise, eps = run.best.value, run.descent.noise, objective.model.resolution
    rounding = 16 * eps * jnp.abs(value) + eps**0.6 * (run.descent.start_value - value) + _drift(run)
    return jnp.where(jnp.isfinite(rounding), jnp.abs(rounding), 0) + (0 if noise is None else 4 * noise.sigma)
