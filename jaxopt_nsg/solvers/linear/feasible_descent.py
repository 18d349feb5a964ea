"""The line-search method on a linearly constrained set: every point that it visits is feasible."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_nsg.base.pytree import pytree, static
from jaxopt_nsg.core.ledger import Ledger
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.solver import Solver, SolverState
from jaxopt_nsg.core.status import Status, first_status
from jaxopt_nsg.directions.feasible import FeasibleDirection
from jaxopt_nsg.inputs.matrices import SparseMatrix
from jaxopt_nsg.line_searches.base import LineSearch
from jaxopt_nsg.oracles.base import Oracle
from jaxopt_nsg.oracles.feasible_probes import keeps_rows
from jaxopt_nsg.oracles.verification import oracle_or_default
from jaxopt_nsg.sets.choice import check_linear
from jaxopt_nsg.sets.feasible import FeasibleSet, FeasibleStep
from jaxopt_nsg.solvers.local.descent import Descent


@pytree
class FeasibleState(SolverState):
    descent: Any
    is_feasible: Array
    """False if the set is empty. The run then ends with the value at its least violation."""

    @classmethod
    def around(cls, descent: SolverState, is_feasible: Array, status: Array) -> "FeasibleState":
        shared = (descent.x, descent.best, descent.optimality, descent.nit, status, descent.promise)
        return cls(*shared, descent, is_feasible)

    @property
    def feasible_step(self) -> FeasibleStep:
        return self.descent.direction_state.feasible_step


@pytree
class FeasibleDescent(Solver[FeasibleState]):
    line_search: LineSearch
    oracle: Oracle | None
    direction_for: Callable[[Objective], FeasibleDirection] = static()
    steps: int = static(default=15_000)
    descent_class: Callable[..., Any] = static(default=Descent)
    """Makes the line-search method from the direction, the search and the oracle."""

    @property
    def oracles(self) -> list[Any]:
        return [self.oracle]

    def feasible_set(self, objective: Objective) -> FeasibleSet:
        return self.direction_for(objective).feasible_set

    def check(self, objective: Objective) -> None:
        check_linear(objective)

    def onto_linear_rows(self, objective: Objective) -> Callable[[Array], Array]:
        return lambda x: self.feasible_set(objective).find_feasible(x)[0]

    def default_steps(self, objective: Objective) -> int:
        return self.steps

    def init(self, objective: Objective, x: Array) -> FeasibleState:
        feasible_set = self.feasible_set(objective)
        x, is_feasible, set_state = feasible_set.find_feasible(x)
        state = self.start_at(objective, x, set_state)
        dense = [matrix for matrix in feasible_set.matrices if not isinstance(matrix, SparseMatrix)]
        flaws = [~jnp.isfinite(matrix) for matrix in dense] + [jnp.isnan(side) for side in feasible_set.sides]
        is_flawed = jnp.any(jnp.stack([jnp.any(flaw) for flaw in flaws]))
        return replace(state, is_feasible=is_feasible, status=first_status((is_flawed, Status.NON_FINITE)))

    def restart(self, objective: Objective, state: FeasibleState, x: Array) -> FeasibleState:
        feasible_set = self.feasible_set(objective)
        set_state = feasible_set.rescaled(state.feasible_step.set_state, objective.lengths(x))
        return self.start_at(objective, x, set_state)

    def start_at(self, objective: Objective, x: Array, set_state: Any) -> FeasibleState:
        """The state at a feasible point, given the set's state at any other."""
        direction = self.direction_for(objective)
        objective = replace(objective, scale=direction.feasible_set.scale_of(set_state))
        begun = self._descent(objective).init(objective, x)
        descent = replace(begun, direction_state=direction.open(x, set_state))
        return FeasibleState.around(descent, jnp.asarray(True), descent.status)

    def cost(self, objective: Objective, state: FeasibleState, ledger: Ledger) -> Any:
        return self._descent(objective).cost(objective, state.descent, ledger)

    def step(
        self, objective: Objective, state: FeasibleState, ledger: Ledger
    ) -> tuple[FeasibleState, Ledger]:
        before = replace(state.descent, status=state.status)
        descent, ledger = self._descent(objective).step(objective, before, ledger)
        status = first_status((~state.is_feasible, Status.INFEASIBLE), otherwise=descent.status)
        return FeasibleState.around(descent, state.is_feasible, status), ledger

    def observe(self, objective: Objective, state: FeasibleState) -> dict[str, Array]:
        return self._descent(objective).observe(objective, state.descent)

    def multipliers(self, objective: Objective, state: FeasibleState) -> Array | None:
        """One for each row: 0 if it is not linear, and NaN for an equality that no probe has crossed."""
        rows, multipliers = objective.constraints, state.feasible_step.multipliers
        if rows is None:
            return None
        if not rows.is_linear.all():
            return jnp.where(rows.is_linear, multipliers[np.maximum(np.cumsum(rows.is_linear) - 1, 0)], 0)
        is_blind = keeps_rows(objective) and not oracle_or_default(self.oracle, objective).exact
        return jnp.where(rows.lower == rows.upper, jnp.nan, multipliers) if is_blind else multipliers

    def _descent(self, objective: Objective) -> Any:
        direction = self.direction_for(objective)
        return self.descent_class(direction=direction, line_search=self.line_search, oracle=self.oracle)
