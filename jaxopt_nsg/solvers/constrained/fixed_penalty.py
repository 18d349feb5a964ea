"""One minimisation of `f + weight * sum(violation**2)`, as in the NSGSP paper."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.core.ledger import Ledger
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.pytree import pytree, select
from jaxopt_nsg.core.status import Status, first_status
from jaxopt_nsg.solvers.constrained.wrapper import Wrapper


@pytree
class FixedPenalty(Wrapper):
    """Its state is the inner solver's own."""

    weight: Any

    def _penalised(self, objective: Objective) -> Objective:
        rows = objective.constraints
        assert rows is not None
        return replace(objective, merit=lambda fun, c: fun + self.weight * jnp.sum(rows.overshoot(c) ** 2))

    def init(self, objective: Objective, x: Array) -> Any:
        return self.inner.init(self._penalised(objective), x)

    def cost(self, objective: Objective, state: Any, ledger: Ledger) -> Any:
        return self.inner.cost(self._penalised(objective), state, ledger)

    def step(self, objective: Objective, state: Any, ledger: Ledger) -> tuple[Any, Ledger]:
        state, ledger = self.inner.step(self._penalised(objective), state, ledger)
        answer, target = objective.blank(state.best.x), objective.limits.target
        if self.inner.evaluates_iterates:
            answer = state.best
            has_settled = (state.status == Status.CONVERGED) | (state.status == Status.STALLED)
            status = first_status((has_settled & ~answer.feasible, Status.INFEASIBLE), otherwise=state.status)
            state = replace(state, status=status)
        # The method's answer is the penalised minimum. A feasible point met on the way must not outrank it.
        keeps_record = ledger.noisy | (target is not None and ledger.best.reaches(target))
        return state, replace(ledger, best=select(keeps_record, ledger.best, answer))

    def default_steps(self, objective: Objective) -> int:
        return self.inner.default_steps(self._penalised(objective))

    def verdict(self, objective: Objective, state: Any, status: Array) -> Array:
        return self.inner.verdict(self._penalised(objective), state, status)

    def observe(self, objective: Objective, state: Any) -> dict[str, Array]:
        return self.inner.observe(self._penalised(objective), state)

    def multipliers(self, objective: Objective, state: Any) -> Array | None:
        assert objective.constraints is not None
        if not self.inner.evaluates_iterates:
            return None
        return 2 * self.weight * objective.constraints.overshoot(state.best.constraints)
