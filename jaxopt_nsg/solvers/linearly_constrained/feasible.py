"""The line-search method on a linearly constrained set: every point that it visits is feasible."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.core.ledger import Ledger
from jaxopt_nsg.core.matrices import SparseMatrix
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.pytree import pytree, static
from jaxopt_nsg.core.recipe import part
from jaxopt_nsg.core.solver import Solver, SolverState
from jaxopt_nsg.core.status import Status, first_status
from jaxopt_nsg.line_searches.search import LineSearch
from jaxopt_nsg.linear.choice import LARGEST_BASIS, check_linear, region_of
from jaxopt_nsg.linear.dense import DenseRegion
from jaxopt_nsg.linear.region import Course
from jaxopt_nsg.linear.sparse import SparseRegion
from jaxopt_nsg.oracles.oracle import Oracle
from jaxopt_nsg.solvers.descent import Descent, DescentState
from jaxopt_nsg.solvers.linearly_constrained.courses import Navigator, ToVertex
from jaxopt_nsg.solvers.linearly_constrained.projected import Projected
from jaxopt_nsg.solvers.linearly_constrained.reduced import ReducedBFGS, ReducedSteepest


@pytree
class FeasibleState(SolverState):
    descent: DescentState
    is_inside: Array
    """False if the set is empty. The run then ends with the value at its least violation."""

    @classmethod
    def around(cls, descent: DescentState, is_inside: Array, status: Array) -> "FeasibleState":
        shared = (descent.x, descent.best, descent.optimality, descent.nit, status, descent.promise)
        return cls(*shared, descent, is_inside)

    @property
    def course(self) -> Course:
        return self.descent.direction_state.course


@part
class FeasibleDescent(Solver):
    line_search: LineSearch
    oracle: Oracle | None
    rule: str = static()
    """One of "recommended", "printed" and "frank_wolfe"."""
    steps: int = static(default=15_000)

    def check(self, objective: Objective) -> None:
        check_linear(objective)
        if objective.merit is not None or objective.units is not None:
            raise ValueError(
                "inner: a solver for linear constraints cannot be wrapped. Use jn.lbfgs() inside."
            )
        is_sparse = any(isinstance(matrix, SparseMatrix) for matrix in DenseRegion(objective).matrices)
        if self.rule == "printed" and (is_sparse or objective.size > LARGEST_BASIS):
            raise ValueError(
                f"constraints: the printed method needs a dense A and at most {LARGEST_BASIS:,} "
                "variables. Use jn.reduced_gradient() or jn.sprgb()."
            )

    def default_steps(self, objective: Objective) -> int:
        return self.steps

    def navigator(self, objective: Objective) -> Navigator:
        if self.rule == "printed":
            return ReducedSteepest(DenseRegion(objective, scaled=False))
        region = region_of(objective)
        if self.rule == "frank_wolfe":
            return ToVertex(region)
        return ReducedBFGS(region) if isinstance(region, DenseRegion) else Projected(SparseRegion(objective))

    def init(self, objective: Objective, x: Array) -> FeasibleState:
        region = self.navigator(objective).region
        x, is_inside, chart = region.enter(x)
        state = self.restart(objective, x, chart)
        dense = [matrix for matrix in region.matrices if not isinstance(matrix, SparseMatrix)]
        flaws = [~jnp.isfinite(matrix) for matrix in dense] + [jnp.isnan(side) for side in region.sides]
        is_flawed = jnp.any(jnp.stack([jnp.any(flaw) for flaw in flaws]))
        return replace(state, is_inside=is_inside, status=first_status((is_flawed, Status.NON_FINITE)))

    def restart(self, objective: Objective, x: Array, chart: Any) -> FeasibleState:
        """The state at a feasible point, given the chart of any other."""
        if self.rule != "printed":
            objective = replace(objective, scale=self.navigator(objective).region.scale_of(chart))
        descent = self._descent(objective).init(objective, x)
        descent = replace(descent, direction_state=self.navigator(objective).open(x, chart))
        return FeasibleState.around(descent, jnp.asarray(True), descent.status)

    def cost(self, objective: Objective, state: FeasibleState, ledger: Ledger) -> Any:
        return self._descent(objective).cost(objective, state.descent, ledger)

    def step(
        self, objective: Objective, state: FeasibleState, ledger: Ledger
    ) -> tuple[FeasibleState, Ledger]:
        descent, ledger = self._descent(objective).step(
            objective, replace(state.descent, status=state.status), ledger
        )
        status = first_status((~state.is_inside, Status.INFEASIBLE), otherwise=descent.status)
        return FeasibleState.around(descent, state.is_inside, status), ledger

    def multipliers(self, objective: Objective, state: FeasibleState) -> Array | None:
        return None if objective.constraints is None else state.course.multipliers

    def _descent(self, objective: Objective) -> Descent:
        return Descent(
            self.navigator(objective), self.line_search, self.oracle, safeguarded=self.rule != "printed"
        )
