"""SPRGB: a feasible descent with random perturbations, restarted near its record until that stops paying."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_nsg.base.pytree import pytree, select, static, when
from jaxopt_nsg.base.recipe import part
from jaxopt_nsg.core.incumbent import Incumbent
from jaxopt_nsg.core.ledger import Ledger, Point
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.solver import Solver, SolverState, opening
from jaxopt_nsg.core.status import RUNNING, Status, first_status
from jaxopt_nsg.oracles.verification import oracle_or_default
from jaxopt_nsg.sets.polytope.base import FeasibleSet
from jaxopt_nsg.solvers.linear.feasible_descent import FeasibleDescent
from jaxopt_nsg.solvers.linear.smoothed_gradient import SmoothedGradient, evaluate_lowest
from jaxopt_nsg.supervisor.supervised import Supervised, SupervisedState

DESCEND, PERTURB, RANDOM_WALK, SMOOTHED_GRADIENT = range(4)
DECADES = (0.5, -3.0)
"""The candidates' lengths are ξ times powers of ten, evenly spaced over this range."""
RESTART_MOVES = 3
"""The length of the random walk to a restart."""
IDLE_STEPS = 3
IDLE_SHARE = 1e-3
"""A step is idle if it closes less than this share of the gap to the record."""
MANY_VARIABLES = 50
"""Beyond this, random candidates almost never gain, and the smoothed gradient is tried too."""
PATIENCE = 40
COSTLY_VARIABLES, COSTLY_PATIENCE = 200, 4
"""The failed restarts in a row that end a solve, and the fewer that do beyond this size."""
LARGEST_BATCH = 2**26


@pytree
class FeasibleIncumbent(Incumbent):
    set_state: Any
    drift: Array

    @classmethod
    def of(cls, run: SupervisedState, multipliers: Any) -> "FeasibleIncumbent":
        return cls(run.best, run.optimality, run.status, multipliers, _set_state(run), _drift(run))


@pytree
class SPRGBState(SolverState):
    run: SupervisedState
    incumbent: FeasibleIncumbent
    """The best of the earlier runs."""
    origin: Array
    """Where this run began."""
    phase: Array
    age: Array
    """Iterations since the last restart. A jump to a candidate is not one."""
    gain: Array
    """Of the last iteration."""
    idle: Array
    failed_restarts: Array
    """Restarts since the record last fell."""

    @property
    def is_over(self) -> Array:
        return (self.run.status != RUNNING) | (self.idle >= IDLE_STEPS)


@part
class SPRGB(Solver[SPRGBState]):
    local: Supervised
    candidates: int = static()
    variance: Any
    """The paper's a, in ξ = √(a / log(k + 2))."""
    patience: Any

    @property
    def inner_solvers(self) -> tuple[Solver, ...]:
        return (self.local,)

    def check(self, objective: Objective) -> None:
        self.local.check(objective)
        check_batch(self.candidates, objective)

    def default_steps(self, objective: Objective) -> int:
        return 50_000

    def init(self, objective: Objective, x: Array) -> SPRGBState:
        run, zero = self.local.init(objective, x), jnp.int32(0)
        shared: dict[str, Any] = opening(objective, run.x) | {"status": run.status}
        return SPRGBState(
            **shared,
            run=run,
            incumbent=FeasibleIncumbent.of(run, self.local.multipliers(objective, run)),
            origin=run.x,
            phase=zero + DESCEND,
            age=zero,
            gain=jnp.zeros((), x.dtype),
            idle=zero,
            failed_restarts=zero,
        )

    def cost(self, objective: Objective, state: SPRGBState, ledger: Ledger) -> Array:
        smoothed = self._smoothed_gradient(objective)
        other = jnp.where(state.phase == PERTURB, self.candidates, 0)
        if smoothed is not None:
            other = jnp.where(state.phase == SMOOTHED_GRADIENT, smoothed.cost(state.x), other)
        return jnp.where(state.phase == DESCEND, self.local.cost(objective, state.run, ledger), other)

    def step(self, objective: Objective, state: SPRGBState, ledger: Ledger) -> tuple[SPRGBState, Ledger]:
        passes = (partial(make, objective) for make in (self._descend, self._perturb_or_restart))
        state, ledger = jax.lax.cond(state.phase == DESCEND, *passes, state, ledger)
        leader = self._leader(objective, state, ledger)
        return replace(state, x=state.run.x, best=leader.point, optimality=leader.optimality), ledger

    def multipliers(self, objective: Objective, state: SPRGBState) -> Array | None:
        if objective.constraints is None:
            return None
        record = state.incumbent.point
        from_incumbent = jnp.all(state.best.x == record.x) & jnp.isfinite(record.value)
        of_run = self.local.multipliers(objective, state.run)
        return select(from_incumbent, state.incumbent.multipliers, of_run)

    def reopened(self, objective: Objective, state: SPRGBState) -> SPRGBState:
        return replace(super().reopened(objective, state), incumbent=state.incumbent.reopened())

    def xi(self, state: SPRGBState) -> Array:
        """The paper's ξ."""
        return jnp.sqrt(self.variance / jnp.log(state.nit.astype(state.x.dtype) + 2))

    def _is_due(self, objective: Objective, age: Array) -> Any:
        """Whether to perturb a descent under way. At ages 1, 2, 4, ... a long one is not slowed by it.

        Among many variables a random candidate does not outdo a descent step, so it waits for the end.
        """
        return objective.size <= MANY_VARIABLES and age & (age - 1) == 0

    def _perturb(
        self, objective: Objective, state: SPRGBState, key: Array, ledger: Ledger
    ) -> tuple[Point, Ledger]:
        """The best of the candidates."""
        feasible_set = self._feasible_set(objective)
        scales = np.logspace(*DECADES, self.candidates, dtype=objective.dtype)
        xs = feasible_set.sample_near(_set_state(state.run), state.run.best.x, key, self.xi(state) * scales)
        return evaluate_lowest(feasible_set, xs, ledger)

    def _finish_or_restart(self, objective: Objective, state: SPRGBState, ledger: Ledger) -> SPRGBState:
        """The run is over and no candidate is lower: finish, or choose how to restart."""
        state = self._update_incumbent(objective, state, ledger)
        patience = PATIENCE if objective.size <= COSTLY_VARIABLES else COSTLY_PATIENCE
        finishes = state.failed_restarts >= (patience if self.patience is None else self.patience)
        finishes &= ~self._has_missed(objective, state, ledger)
        ending = state.incumbent.status
        verdict = first_status((ending == RUNNING, Status.STALLED), otherwise=ending)
        smooths = self._smoothed_gradient(objective) is not None and state.failed_restarts % 2 == 0
        restart = jnp.where(smooths, SMOOTHED_GRADIENT, RANDOM_WALK)
        phase = jnp.where(finishes, DESCEND, restart).astype(jnp.int32)
        return replace(state, status=first_status((finishes, verdict)), phase=phase)

    def _descend(self, objective: Objective, state: SPRGBState, ledger: Ledger) -> tuple[SPRGBState, Ledger]:
        before = state.run
        run, ledger = self.local.step(objective, before, ledger)
        stepped = run.nit > before.nit
        gain = jnp.where(stepped, before.best.value - run.best.value, state.gain)
        is_idle = gain < IDLE_SHARE * (run.best.value - state.incumbent.point.value)
        idle = jnp.where(stepped, jnp.where(is_idle & ~ledger.noisy, state.idle + 1, 0), state.idle)
        # A claim that cannot improve on a proven incumbent is not worth examining.
        is_needless = (run.promise == 0) & state.incumbent.is_proven
        is_needless &= run.best.value >= state.incumbent.point.value - _margin(objective, run)
        idle = jnp.where(is_needless, IDLE_STEPS, idle)
        state = replace(
            state, run=run, nit=state.nit + stepped, age=state.age + stepped, gain=gain, idle=idle
        )

        is_final = (run.status == Status.UNBOUNDED) | (run.status == Status.INFEASIBLE)
        is_final |= jnp.isinf(state.incumbent.point.value) & (run.status == Status.NON_FINITE)
        perturbs = state.is_over | (stepped & self._is_due(objective, state.age))
        phase = jnp.where(perturbs, PERTURB, state.phase)
        return replace(state, status=first_status((is_final, run.status)), phase=phase), ledger

    def _perturb_or_restart(
        self, objective: Objective, state: SPRGBState, ledger: Ledger
    ) -> tuple[SPRGBState, Ledger]:
        """A pass that may move the descent elsewhere."""
        feasible_set, smoothed = self._feasible_set(objective), self._smoothed_gradient(objective)
        incumbent = state.incumbent
        key, ledger = ledger.draw()
        yes = jnp.asarray(True)

        def perturb() -> tuple[Array, Array, Ledger]:
            point, spent = self._perturb(objective, state, key, ledger)
            # To interrupt a descent, a candidate must outdo its last step.
            needed = jnp.where(state.is_over, 0, state.gain) + _margin(objective, state.run)
            return point.x, point.value < state.run.best.value - needed, spent

        def random_walk() -> tuple[Array, Array, Ledger]:
            lengths = jnp.full(RESTART_MOVES, self.xi(state))
            return feasible_set.random_walk(incumbent.set_state, incumbent.point.x, key, lengths), yes, ledger

        def follow_smoothed_gradient() -> tuple[Array, Array, Ledger]:
            assert smoothed is not None
            x, spent = smoothed.run(incumbent.set_state, incumbent.point.x, key, ledger)
            return x, yes, spent

        moves = [perturb, random_walk] + ([] if smoothed is None else [follow_smoothed_gradient])
        x, jumps, ledger = jax.lax.switch(state.phase - PERTURB, moves)
        restarts, is_stuck = state.phase != PERTURB, state.is_over & ~jumps
        x = jnp.where(restarts & self._has_missed(objective, state, ledger), ledger.best.x, x)
        state = replace(state, phase=jnp.int32(DESCEND), nit=state.nit + (jumps & state.is_over))
        state = when(is_stuck, lambda state: self._finish_or_restart(objective, state, ledger), state)

        def start_over(state: SPRGBState) -> SPRGBState:
            state = self._update_incumbent(objective, state, ledger)
            # A finished solve also starts over, at its answer, in case it is resumed with a tighter tol.
            origin = jnp.where(jumps, x, state.incumbent.point.x)
            set_state = select(jumps & ~restarts, _set_state(state.run), state.incumbent.set_state)
            return replace(
                state,
                run=self._run_from(objective, origin, set_state),
                origin=origin,
                age=jnp.where(restarts, 0, state.age),
                idle=jnp.int32(0),
                failed_restarts=state.failed_restarts + restarts,
            )

        return when(jumps | (state.status != RUNNING), start_over, state), ledger

    def _leader(self, objective: Objective, state: SPRGBState, ledger: Ledger) -> FeasibleIncumbent:
        """The better of the run and the incumbent. Between near equals, a proven one wins."""
        run = FeasibleIncumbent.of(state.run, self.local.multipliers(objective, state.run))
        incumbent = state.incumbent
        by_value, margin = replace(objective, constraints=None), incumbent.drift - run.drift
        stays = incumbent.replaces(by_value, run, _margin(objective, state.run), margin) & ~ledger.noisy
        stays = (stays | jnp.isinf(run.point.value)) & jnp.isfinite(incumbent.point.value)
        return select(stays, incumbent, run)

    def _update_incumbent(self, objective: Objective, state: SPRGBState, ledger: Ledger) -> SPRGBState:
        has_paid = state.run.best.value < state.incumbent.point.value - _margin(objective, state.run)
        incumbent = self._leader(objective, state, ledger)
        failed = jnp.where(has_paid, 0, state.failed_restarts)
        return replace(state, incumbent=incumbent, failed_restarts=failed)

    def _has_missed(self, objective: Objective, state: SPRGBState, ledger: Ledger) -> Array:
        """Whether a point that no descent has started from is the lowest seen."""
        is_lower = ledger.best.value < state.incumbent.point.value - _margin(objective, state.run)
        # The record is not valued by an outer solver's merit function.
        is_lower &= objective.merit is None
        return is_lower & ~ledger.noisy & jnp.any(ledger.best.x != state.origin)

    def _feasible_set(self, objective: Objective) -> FeasibleSet:
        return self._descent.direction_for(objective).feasible_set

    @property
    def _descent(self) -> FeasibleDescent:
        assert isinstance(self.local.method, FeasibleDescent)
        return self.local.method

    def _run_from(self, objective: Objective, x: Array, set_state: Any) -> SupervisedState:
        objective = replace(objective, scale=self._feasible_set(objective).scale_of(set_state))
        return self.local.around(objective, self._descent.start_at(objective, x, set_state))

    def _smoothed_gradient(self, objective: Objective) -> SmoothedGradient | None:
        if objective.size <= MANY_VARIABLES:
            return None
        oracle = oracle_or_default(self._descent.oracle, objective)
        return SmoothedGradient(self._feasible_set(objective), oracle)


def check_batch(candidates: int, objective: Objective) -> None:
    if candidates * objective.size > LARGEST_BATCH:
        raise ValueError(f"candidates times the number of variables must be at most {LARGEST_BATCH:,}.")


def _set_state(run: SupervisedState) -> Any:
    return run.method.feasible_step.set_state


def _drift(run: SupervisedState) -> Array:
    """How much a value may owe to the rounding that takes its point off the constraints."""
    return 64 * jnp.finfo(run.x.dtype).eps * (jnp.abs(run.method.descent.gradient) @ jnp.abs(run.x))


def _margin(objective: Objective, run: SupervisedState) -> Array:
    """The least gain over this run that counts as one."""
    value, noise, eps = run.best.value, run.method.descent.noise, objective.model.resolution
    rounding = 16 * eps * jnp.abs(value) + eps**0.6 * (run.first_value - value) + _drift(run)
    return jnp.where(jnp.isfinite(rounding), jnp.abs(rounding), 0) + (0 if noise is None else 4 * noise.sigma)
