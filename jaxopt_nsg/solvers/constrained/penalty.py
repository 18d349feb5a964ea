"""A merit function in place of the constraints, and the plainest: the NSGSP paper's fixed penalty."""

from dataclasses import fields, replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.pytree import pytree, select
from jaxopt_nsg.core.ledger import Ledger
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.solver import Solver, SolverState
from jaxopt_nsg.core.status import Status, first_status


@pytree
class Wrapper(Solver):
    """A solver that hands `inner` a merit function in place of the constraints."""

    inner: Solver

    @property
    def inner_solvers(self) -> tuple[Solver, ...]:
        return (self.inner,)

    def check(self, objective: Objective) -> None:
        self.inner.check(replace(objective, merit=lambda fun, values: fun))


@pytree
class PenaltyState(SolverState):
    inner: Any
    first_values: Array
    """Of the constraints, or NaN. A row's size is its value, or how far it has come since then."""

    @classmethod
    def around(cls, inner: Any, first_values: Array) -> "PenaltyState":
        return cls(**_common(inner), inner=inner, first_values=first_values)

    @property
    def unwrapped(self) -> Any:
        """The inner state, with what the driver has changed."""
        return replace(self.inner, **_common(self))


def _common(state: SolverState) -> dict[str, Any]:
    return {field.name: getattr(state, field.name) for field in fields(SolverState)}


@pytree
class FixedPenalty(Wrapper):
    weight: Any

    def _penalised(self, objective: Objective) -> Objective:
        rows = objective.constraints
        assert rows is not None
        return replace(objective, merit=lambda fun, c: fun + self.weight * jnp.sum(rows.overshoot(c) ** 2))

    def init(self, objective: Objective, x: Array) -> Any:
        inner = self.inner.init(self._penalised(objective), x)
        return PenaltyState.around(inner, jnp.full_like(inner.best.constraints, jnp.nan))

    def cost(self, objective: Objective, state: Any, ledger: Ledger) -> Any:
        return self.inner.cost(self._penalised(objective), state.inner, ledger)

    def step(self, objective: Objective, state: Any, ledger: Ledger) -> tuple[Any, Ledger]:
        first, rows = state.first_values, objective.rows
        state, ledger = self.inner.step(self._penalised(objective), state.unwrapped, ledger)
        answer, target = objective.blank(state.best.x), objective.limits.target
        if self.inner.evaluates_iterates:
            values = state.best.constraints
            first = jnp.where(jnp.isnan(first) & jnp.isfinite(state.best.fun), values, first)
            guess = jnp.maximum(jnp.abs(values - first), jnp.abs(values))
            sizes = jnp.where(jnp.isinf(rows.sizes), guess, rows.sizes)
            sized = replace(rows, sizes=jnp.nan_to_num(sizes))
            feasible = sized.is_feasible(values, rows.terms(state.best.x))
            answer = replace(state.best, feasible=feasible)
            has_settled = (state.status == Status.CONVERGED) | (state.status == Status.STALLED)
            status = first_status((has_settled & ~answer.feasible, Status.INFEASIBLE), otherwise=state.status)
            state = replace(state, status=status, best=answer)
        # The method's answer is the penalised minimum. A feasible point met on the way must not outrank it.
        keeps_record = ledger.noisy | (target is not None and ledger.best.reaches(target))
        record = select(keeps_record, ledger.best, answer)
        return PenaltyState.around(state, first), replace(ledger, best=record)

    def reopened(self, objective: Objective, state: Any) -> Any:
        inner = self.inner.reopened(self._penalised(objective), state.unwrapped)
        return PenaltyState.around(inner, state.first_values)

    def default_steps(self, objective: Objective) -> int:
        return self.inner.default_steps(self._penalised(objective))

    def verdict(self, objective: Objective, state: Any, status: Array) -> Array:
        return self.inner.verdict(self._penalised(objective), state.inner, status)

    def observe(self, objective: Objective, state: Any) -> dict[str, Array]:
        return self.inner.observe(self._penalised(objective), state.inner)

    def multipliers(self, objective: Objective, state: Any) -> Array | None:
        assert objective.constraints is not None
        if not self.inner.evaluates_iterates:
            return None
        return 2 * self.weight * objective.constraints.overshoot(state.best.constraints)
