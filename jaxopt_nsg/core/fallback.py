"""One solver, and another that takes over if the first ends without an answer."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.numerics import first_known
from jaxopt_nsg.base.pytree import pytree, select, static, when
from jaxopt_nsg.core.driver import advance
from jaxopt_nsg.core.ledger import Ledger, Point
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.solver import Solver, SolverState, opening, with_start
from jaxopt_nsg.core.status import RUNNING, Status, first_status

HandOver = Callable[[Objective, Solver, "FallbackState", Ledger], SolverState]
"""Gives the second solver's state, once the first has ended."""

FIRST, HANDING_OVER, SECOND = range(3)
CLEARLY = 1e-3
NOISY_STEPS = 5
"""Under noise values cannot tell which point is better. The second solver's is, after this many steps."""


@pytree
class FallbackState(SolverState):
    stage: Array
    origin: Array
    first_value: Array
    first: Any
    second: Any
    best_multipliers: Array


Carry = tuple[FallbackState, Ledger]
Run = Callable[[Solver, Objective, Any, Ledger], tuple[Any, Ledger]]
"""Makes one pass of a solver, or all that the limits allow."""


@pytree
class Fallback(Solver[FallbackState]):
    first: Solver
    second: Solver
    hand_over: HandOver = static()
    defers: bool = static(default=False)
    """Leave the second out of the program. The caller has to stop, and compile it, when its turn comes."""

    composite: ClassVar[bool] = True

    @property
    def inner_solvers(self) -> tuple[Solver, ...]:
        return self.first, self.second

    def check(self, objective: Objective) -> None:
        self.first.check(objective)
        self.second.check(objective)

    def default_steps(self, objective: Objective) -> int:
        return self.first.default_steps(objective) + self.second.default_steps(objective)

    def init(self, objective: Objective, x: Array) -> FallbackState:
        # The second's state is a placeholder until the hand-over.
        blank = jax.eval_shape(lambda: self.second.init(objective, x))
        return FallbackState(
            **opening(objective, x),
            stage=jnp.int32(FIRST),
            origin=x,
            first_value=jnp.asarray(jnp.inf, x.dtype),
            first=self.first.init(objective, x),
            second=jax.tree.map(jnp.zeros_like, blank),
            best_multipliers=jnp.zeros_like(objective.blank(x).rows[1:]),
        )

    def cost(self, objective: Objective, state: FallbackState, ledger: Ledger) -> Any:
        first = self.first.cost(objective, with_start(state.first, state), ledger)
        second = 1 if self.defers else self.second.cost(objective, state.second, ledger)
        return jnp.where(state.stage == FIRST, first, jnp.where(state.stage == SECOND, second, 1))

    def step(self, objective: Objective, state: FallbackState, ledger: Ledger) -> Carry:
        return self._pass(objective, state, ledger, lambda solver, *rest: solver.step(*rest))

    def steps_unwatched(self, objective: Objective, state: FallbackState, ledger: Ledger) -> Carry:
        return self._pass(objective, state, ledger, advance)

    def reopened(self, objective: Objective, state: FallbackState) -> FallbackState:
        first = self.first.reopened(objective, state.first)
        second = self.second.reopened(objective, state.second)
        return replace(super().reopened(objective, state), first=first, second=second)

    def observe(self, objective: Objective, state: FallbackState) -> dict[str, Array]:
        return {**self.second.observe(objective, state.second), "x": state.x}

    def multipliers(self, objective: Objective, state: FallbackState) -> Array | None:
        return None if objective.constraints is None else state.best_multipliers

    def _pass(self, objective: Objective, state: FallbackState, ledger: Ledger, run: Run) -> Carry:
        first = lambda: self._pass_of_first(objective, state, ledger, run)
        second = lambda: self._pass_of_second(objective, state, ledger, run)
        return first() if self.defers else jax.lax.cond(state.stage == FIRST, first, second)

    def _pass_of_first(self, objective: Objective, state: FallbackState, ledger: Ledger, run: Run) -> Carry:
        state = replace(state, first_value=first_known(state.first_value, state.best.fun))
        first, ledger = run(self.first, objective, with_start(state.first, state), ledger)
        gives_way = (first.status != RUNNING) & (first.status != Status.CONVERGED) & first.best.is_defined
        return replace(
            _nominating(objective, state, self.first, first),
            x=first.x,
            nit=first.nit,
            status=first_status((gives_way, RUNNING), otherwise=first.status),
            stage=jnp.where(gives_way, HANDING_OVER, state.stage),
            first=first,
        ), ledger

    def _pass_of_second(self, objective: Objective, state: FallbackState, ledger: Ledger, run: Run) -> Carry:
        has_begun = state.stage == SECOND
        left = objective.with_steps(objective.limits.max_steps - state.first.nit)
        hand_over = lambda _: self.hand_over(objective, self.second, state, ledger)
        second = when(~has_begun, hand_over, state.second)
        second, ledger = when(has_begun, lambda carry: run(self.second, left, *carry), (second, ledger))
        wins = jnp.where(ledger.noisy, second.nit >= NOISY_STEPS, ~state.best.beats(second.best))
        # A dear point that is clearly lower is not given up for one that is only known to be stationary.
        is_above = objective.calls_host & is_clearly_lower(state.best, second.best, state.first_value)
        converged = second.status == Status.CONVERGED
        wins = (wins & second.best.is_defined) | (converged & ~is_above)
        # The first may have met rows that the second cannot. If they contradict each other, it has not.
        has_met = objective.constraints is None or state.best.maxcv < second.best.maxcv / 4
        is_lost = (second.status == Status.NON_FINITE) | ((second.status == Status.INFEASIBLE) & has_met)
        following = select(wins, _nominating(objective, state, self.second, second), state)
        status = first_status(
            (converged & ~wins, Status.STALLED),
            (is_lost & (following.best.excess == 0), Status.STALLED),
            (is_lost, Status.INFEASIBLE),
            otherwise=second.status,
        )
        nit = state.first.nit + second.nit
        state = replace(following, x=second.x, nit=nit, status=status, stage=jnp.int32(SECOND), second=second)
        return state, ledger


def is_clearly_lower(point: Point, other: Point, first_value: Array) -> Array:
    size = jnp.abs(point.fun) + jnp.abs(first_value - point.fun)
    return (point.excess == 0) & (other.fun > point.fun + CLEARLY * size)


def _nominating(objective: Objective, state: FallbackState, solver: Solver, inner: Any) -> FallbackState:
    multipliers = solver.multipliers(objective, inner)
    multipliers = state.best_multipliers if multipliers is None else multipliers
    return replace(state, best=inner.best, optimality=inner.optimality, best_multipliers=multipliers)
