"""Population methods as sources of starts."""

from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.pytree import pytree, select, static, when
from jaxopt_nsg.core.ledger import Ledger, Point, as_key
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.solver import Solver
from jaxopt_nsg.core.status import first_status
from jaxopt_nsg.sets.box import reflect
from jaxopt_nsg.solvers.global_search.sources import EvenStarts, Search, Sequence, Source, Turn
from jaxopt_nsg.solvers.population.base import PopulationSolver, PopulationState, run_generation
from jaxopt_nsg.solvers.population.cma_es import CMAES, CMAESState

CMA_SHARE, CMA_SIZES = 0.6, range(2, 101)
"""A black box of these sizes gives this share of the cost to CMA-ES. Tuned on BBOB's instances 1 to 3."""
DISCRETE_SHARE = 0.9
"""With no continuous variable a hop gains little from its polish, and cannot follow a valley."""


class SwarmState(NamedTuple):
    run: PopulationState
    sequence: Sequence


@pytree
class SwarmStarts(Source):
    """A new swarm around each point of an even sequence. Its best is the start."""

    swarm: PopulationSolver
    generations: Any

    takes_x0: ClassVar[bool] = True

    @property
    def inner_solvers(self) -> tuple[Solver, ...]:  # type: ignore[override]
        return (self.swarm,)

    def check(self, objective: Objective) -> None:
        self.swarm.check(objective)

    def init(self, objective: Objective, x: Array) -> SwarmState:
        return SwarmState(self.swarm.init(objective, x), EvenStarts().init(objective, x))

    def cost(self, objective: Objective, own: SwarmState, ledger: Ledger) -> Array:
        return self.swarm.cost(objective, own.run, ledger)

    def step(self, objective: Objective, search: Search, own: SwarmState, ledger: Ledger) -> Turn:
        def new_swarm() -> Turn:
            opened, sequence, drawn = EvenStarts().step(objective, search, own.sequence, ledger)
            run = self.swarm.init(objective, opened.start)
            return replace(search, round=opened.round), SwarmState(run, sequence), drawn

        def generation() -> Turn:
            run, spent = self.swarm.step(objective, own.run, ledger)
            status = first_status((jnp.isinf(search.incumbent.point.value), run.status))
            seen = replace(search, nit=search.nit + run.nit - own.run.nit, status=status)
            seen = select(self._has_ended(run), seen.proposing(run.best.x), seen)
            return seen.having_seen(run.best, spent), own._replace(run=run), spent

        return jax.lax.cond(self._has_ended(own.run), new_swarm, generation)

    def observe(self, objective: Objective, own: SwarmState) -> dict[str, Array]:
        return self.swarm.observe(objective, own.run)

    def _has_ended(self, run: PopulationState) -> Array:
        return (run.nit > 0) & (run.nit % self.generations == 0) & jnp.isfinite(run.best.value)


class CMAState(NamedTuple):
    method: CMAESState
    best: Point
    """Of the current run."""
    cost: Array


@pytree
class CMAStarts(Source):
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

    def cost(self, objective: Objective, own: CMAState, ledger: Ledger) -> Array:
        return jnp.where(self._is_due(objective, own, ledger), CMAES().batch_size(objective.size), 0)

    def step(self, objective: Objective, search: Search, own: CMAState, ledger: Ledger) -> Turn:
        generation = lambda _: self._generation(objective, search, own, ledger)
        return when(self._is_due(objective, own, ledger), generation, (search.declining(), own, ledger))

    def _generation(self, objective: Objective, search: Search, own: CMAState, ledger: Ledger) -> Turn:
        record = search.incumbent.point.value
        method, lowest, spent = run_generation(CMAES(), objective, replace(own.method, record=record), ledger)
        best = select(own.method.has_ended | (lowest.value < own.best.value), lowest, own.best)
        own = CMAState(method, best, own.cost + spent.cost - ledger.cost)
        leads = ~self._is_due(objective, own, spent) & ~spent.noisy & (best.value < record)
        # Under noise the best draw is only the luckiest.
        x = jnp.where(spent.noisy, reflect(method.box, method.distribution.mean), best.x)
        proposed = search.proposing(x, jnp.max(method.distribution.deviations))
        return select(method.has_ended | leads, proposed, search).having_seen(best, spent), own, spent

    def _is_due(self, objective: Objective, own: CMAState, ledger: Ledger) -> Array:
        is_discrete = objective.grid is not None and objective.grid.is_discrete.all()
        share = self.share or (DISCRETE_SHARE if is_discrete else CMA_SHARE)
        return own.cost < share * ledger.cost.astype(own.best.x.dtype)
