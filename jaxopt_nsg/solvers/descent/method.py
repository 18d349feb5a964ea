"""A descent method as a solver."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.core.ledger import Ledger
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.pytree import select, static
from jaxopt_nsg.core.recipe import part
from jaxopt_nsg.core.solver import Solver
from jaxopt_nsg.core.status import Status
from jaxopt_nsg.directions.direction import Direction
from jaxopt_nsg.line_searches.search import LineSearch
from jaxopt_nsg.oracles.oracle import Oracle
from jaxopt_nsg.oracles.verified import Verified, oracle_or_default
from jaxopt_nsg.solvers.descent.parts import Parts
from jaxopt_nsg.solvers.descent.state import DescentState, first_state
from jaxopt_nsg.solvers.descent.trial import gradient_cost, make_pass


@part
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
            raise ValueError("Give bounds or projection, not both: project onto their intersection.")

    def default_steps(self, objective: Objective) -> int:
        return self.steps

    def init(self, objective: Objective, x: Array) -> DescentState:
        return first_state(self._parts(objective), x)

    def init_after(
        self, objective: Objective, x: Array, earlier: DescentState, is_alike: Array
    ) -> DescentState:
        state, learnt = self.init(objective, x), earlier.direction_state
        keeps = is_alike & (earlier.status == Status.CONVERGED) & self.direction.is_reusable(learnt)
        return replace(state, forget=~keeps, direction_state=select(keeps, learnt, state.direction_state))

    def cost(self, objective: Objective, state: DescentState, ledger: Ledger) -> Array:
        # The smallest budget still buys the value at the start.
        return jnp.where(ledger.nfev == 0, 1, 1 + gradient_cost(self._parts(objective), state, ledger))

    def step(self, objective: Objective, state: DescentState, ledger: Ledger) -> tuple[DescentState, Ledger]:
        return make_pass(self._parts(objective), state, ledger)

    def _parts(self, objective: Objective) -> Parts:
        if self.projection is not None:
            layout, project = objective.model.layout, self.projection
            flat = lambda x: layout.flatten(project(layout.unflatten(x)), "projection's result")
            objective = replace(objective, projection=flat)
        gradients = Verified(oracle_or_default(self.oracle, objective), objective)
        return Parts(objective, self.direction, self.line_search, gradients, self.safeguarded, self.measure)
