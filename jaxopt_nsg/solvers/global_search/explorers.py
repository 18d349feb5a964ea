"""Population methods as sources of starts."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.pytree import pytree, select, static
from jaxopt_nsg.core.ledger import Ledger, Point, as_key
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.solver import Solver
from jaxopt_nsg.core.status import RUNNING
from jaxopt_nsg.sets.box import reflect
from jaxopt_nsg.solvers.global_search.sources import (
    DECLINE,
    EXPLORE,
    POLISH,
    EvenStarts,
    Explorer,
    Round,
    Sequence,
    Start,
)
from jaxopt_nsg.solvers.population.base import PopulationSolver, PopulationState, run_generation
from jaxopt_nsg.solvers.population.cma_es import CMAES, CMAESState

CMA_SHARE, CMA_SIZES = 0.6, range(2, 101)
"""A black box of these sizes gives this share of the cost to CMA-ES. Tuned on BBOB's instances 1 to 3."""
DISCRETE_SHARE = 0.9
"""With no continuous variable a hop gains little from its polish, and cannot follow a valley."""


@pytree
class SwarmState(PopulationState):
    sequence: Sequence


@pytree
class SwarmStarts(Explorer):
    """A new swarm around each point of an even sequence. Its best is the start."""

    swarm: PopulationSolver
    generations: Any

    @property
    def inner_solvers(self) -> tuple[Solver, ...]:  # type: ignore[override]
        return (self.swarm,)

    def check(self, objective: Objective) -> None:
        self.swarm.check(objective)

    def init(self, objective: Objective, x: Array) -> SwarmState:
        return SwarmState(**vars(self.swarm.init(objective, x)), sequence=EvenStarts().init(objective, x))

    def propose(
        self, objective: Objective, own: Any, round: Round, ledger: Ledger
    ) -> tuple[Start, Any, Ledger]:
        start, sequence, ledger = EvenStarts().propose(objective, own.sequence, round, ledger)
        return Start.of(EXPLORE, start.x), replace(self.init(objective, start.x), sequence=sequence), ledger

    def cost(self, objective: Objective, own: Any, ledger: Ledger) -> Any:
        return self.swarm.cost(objective, own, ledger)

    def explore(
        self, objective: Objective, own: Any, record: Array, ledger: Ledger
    ) -> tuple[Start, Any, Ledger]:
        own, ledger = self.swarm.step(objective, own, ledger)
        is_due = (own.nit > 0) & (own.nit % self.generations == 0) & jnp.isfinite(own.best.value)
        return Start.of(jnp.where(is_due, POLISH, EXPLORE), own.best.x), own, ledger

    def observe(self, objective: Objective, own: Any) -> dict[str, Array]:
        return self.swarm.observe(objective, own)


@pytree
class CMAState:
    method: CMAESState
    best: Point
    """Of the current run."""
    cost: Array

    nit, status = 0, RUNNING


@pytree
class CMAStarts(Explorer):
    """Where ripples or steps make gradients useless, CMA-ES still finds the funnel."""

    share: float | None = static()
    """Of the cost. With None only black boxes and grids get one: with gradients, hops are the cheaper."""

    def takes_part(self, objective: Objective) -> bool:
        if self.share is not None:
            return self.share > 0
        return (objective.grid is not None or not objective.is_differentiable) and objective.size in CMA_SIZES

    def check(self, objective: Objective) -> None:
        CMAES().check(objective)

    def init(self, objective: Objective, x: Array) -> CMAState:
        """The swarm has already looked around `x`, so the first run too starts at random."""
        method = CMAES().init(objective, x, as_key(jnp.zeros(2, jnp.uint32)))
        return CMAState(replace(method, has_ended=jnp.asarray(True)), objective.blank(x), jnp.int32(0))

    def propose(
        self, objective: Objective, own: Any, round: Round, ledger: Ledger
    ) -> tuple[Start, Any, Ledger]:
        action = jnp.where(self._is_due(objective, own, ledger), EXPLORE, DECLINE)
        return (Start.of(action, round.x), own, ledger)

    def cost(self, objective: Objective, own: Any, ledger: Ledger) -> int:
        return CMAES().batch_size(objective.size)

    def explore(
        self, objective: Objective, own: Any, record: Array, ledger: Ledger
    ) -> tuple[Start, Any, Ledger]:
        method, lowest, spent = run_generation(CMAES(), objective, replace(own.method, record=record), ledger)
        best = select(own.method.has_ended | (lowest.value < own.best.value), lowest, own.best)
        own = CMAState(method, best, own.cost + spent.cost - ledger.cost)
        leads = method.has_ended | (~spent.noisy & (best.value < record))
        goes_on = self._is_due(objective, own, spent) & ~method.has_ended
        action = jnp.where(goes_on, EXPLORE, jnp.where(leads, POLISH, DECLINE))
        # Under noise the best draw is only the luckiest.
        x = jnp.where(spent.noisy, reflect(method.box, method.distribution.mean), best.x)
        return Start.of(action, x, jnp.max(method.distribution.deviations)), own, spent

    def _is_due(self, objective: Objective, own: CMAState, ledger: Ledger) -> Array:
        is_discrete = objective.grid is not None and objective.grid.is_discrete.all()
        share = self.share or (DISCRETE_SHARE if is_discrete else CMA_SHARE)
        return own.cost < share * ledger.cost.astype(own.best.x.dtype)
