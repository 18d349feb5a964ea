"""PSO-NSG as printed.

1. Run a constriction swarm for l generations.
2. Run NSG from the swarm's best, for at most N_max steps. Keep its end if that is the best so far; the swarm
   never hears of it.
3. Go back to 1, until the swarm has made all its generations.
"""

from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base import checks
from jaxopt_nsg.base.numerics import first_known
from jaxopt_nsg.base.pytree import pytree, select, static, when
from jaxopt_nsg.base.recipe import maker, part
from jaxopt_nsg.core.driver import advance, outcome
from jaxopt_nsg.core.incumbent import Incumbent
from jaxopt_nsg.core.ledger import Ledger
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.random import uniform
from jaxopt_nsg.core.solver import Solver, SolverState, opening
from jaxopt_nsg.core.status import RUNNING, Status, first_status
from jaxopt_nsg.oracles.base import Oracle
from jaxopt_nsg.published.nsg import nsg
from jaxopt_nsg.sets.box import anywhere
from jaxopt_nsg.solvers.population.base import PopulationSolver, PopulationState
from jaxopt_nsg.solvers.population.pso import pso


@pytree
class PSONSGState(SolverState):
    swarm: PopulationState
    polish: Any
    is_polishing: Array
    incumbent: Incumbent
    first_value: Array


Carry = tuple[PSONSGState, Ledger]


@part
class PSONSG(Solver[PSONSGState]):
    """An iteration is a generation or a polish."""

    swarm: PopulationSolver
    nsg: Solver
    generations: int = static()
    interval: int = static()
    polish_steps: int = static()

    composite: ClassVar[bool] = True

    def step(self, objective: Objective, state: PSONSGState, ledger: Ledger) -> Carry:
        passes = (partial(make, objective) for make in (self._polish, self._generation))
        return jax.lax.cond(state.is_polishing, *passes, state, ledger)

    def _generation(self, objective: Objective, state: PSONSGState, ledger: Ledger) -> Carry:
        swarm, ledger = self.swarm.step(objective, state.swarm, ledger)
        first_value = first_known(state.first_value, swarm.best.value)
        is_due = (swarm.nit > 0) & (swarm.nit % self.interval == 0) & jnp.isfinite(swarm.best.value)
        polish = when(is_due, lambda _: self.nsg.init(self._local(objective), swarm.best.x), state.polish)
        return replace(
            _offer(objective, state, Incumbent.unpolished(swarm.best)),
            nit=state.nit + swarm.nit - state.swarm.nit,
            status=first_status((jnp.isinf(first_value), swarm.status)),
            swarm=swarm,
            polish=polish,
            is_polishing=is_due,
            first_value=first_value,
        ), ledger

    def _polish(self, objective: Objective, state: PSONSGState, ledger: Ledger) -> Carry:
        polish, ledger = advance(self.nsg, self._local(objective), state.polish, ledger)
        is_over = outcome(self.nsg, self._local(objective), polish) != RUNNING

        def new_swarm(carry: tuple[PopulationState, Ledger]) -> tuple[PopulationState, Ledger]:
            key, ledger = carry[1].draw_quickly()
            (fractions,) = uniform(key, objective.dtype, (1, objective.size))
            return self.swarm.init(objective, anywhere(objective.bounds, fractions)[0]), ledger

        is_spent = is_over & (state.swarm.nit >= self.generations)
        swarm, ledger = when(is_spent, new_swarm, (state.swarm, ledger))
        return replace(
            _offer(objective, state, Incumbent(polish.best, polish.optimality, polish.status)),
            nit=state.nit + is_over,
            status=first_status((polish.status == Status.UNBOUNDED, Status.UNBOUNDED)),
            swarm=swarm,
            polish=polish,
            is_polishing=~is_over,
        ), ledger

    def init(self, objective: Objective, x: Array) -> PSONSGState:
        swarm, inf = self.swarm.init(objective, x), jnp.asarray(jnp.inf, x.dtype)
        fields: dict[str, Any] = opening(objective, x) | {"status": swarm.status}
        return PSONSGState(
            **fields,
            swarm=swarm,
            polish=self.nsg.init(self._local(objective), x),
            is_polishing=jnp.asarray(False),
            incumbent=Incumbent.unpolished(objective.blank(x)),
            first_value=inf,
        )

    def cost(self, objective: Objective, state: PSONSGState, ledger: Ledger) -> Array:
        polishing = self.nsg.cost(self._local(objective), state.polish, ledger)
        return jnp.where(state.is_polishing, polishing, self.swarm.cost(objective, state.swarm, ledger))

    def verdict(self, objective: Objective, state: PSONSGState, status: Array) -> Array:
        return state.incumbent.verdict(status)

    def reopened(self, objective: Objective, state: PSONSGState) -> PSONSGState:
        return replace(state, incumbent=state.incumbent.reopened())

    def observe(self, objective: Objective, state: PSONSGState) -> dict[str, Array]:
        return self.swarm.observe(objective, state.swarm) | {"x": state.x}

    def check(self, objective: Objective) -> None:
        self.swarm.check(objective)

    def default_steps(self, objective: Objective) -> int:
        return self.generations + self.generations // self.interval

    @property
    def inner_solvers(self) -> tuple[Solver, ...]:
        return self.swarm, self.nsg

    def _local(self, objective: Objective) -> Objective:
        return objective.with_steps(self.polish_steps)


def _offer(objective: Objective, state: PSONSGState, found: Incumbent) -> PSONSGState:
    wins = state.incumbent.yields_to(found, objective, state.first_value) | jnp.isinf(state.first_value)
    best = select(wins, found, state.incumbent)
    return replace(state, x=best.point.x, best=best.point, optimality=best.optimality, incumbent=best)


@maker("published")
def pso_nsg(
    *,
    oracle: Oracle | None = None,
    particles: int = 100,
    generations: int = 100,
    interval: int = 20,
    polish_steps: int = 5000,
) -> Solver:
    """PSO-NSG as printed: NSG polishes the swarm's best at intervals, and the swarm never hears of it.

    With no budget given it stops after `generations` and their polishes. A larger budget goes to new swarms.

    Args:
        oracle: autodiff unless given.
        particles: the size of the constriction swarm.
        generations: of one swarm; a multiple of `interval`.
        interval: the paper's l, the generations before each polish.
        polish_steps: the paper's N_max. For sensor networks it takes 50, and `tol=1e-5`.

    Returns:
        A solver for `jn.minimize`.

    Example:
        >>> solver = jn.published.pso_nsg(particles=50, polish_steps=50)
        >>> print(solver)
        jn.published.pso_nsg(particles=50, polish_steps=50)
    """
    if checks.size("generations", generations) % checks.size("interval", interval):
        raise ValueError(f"generations must be a multiple of interval, got {generations} and {interval}.")
    swarm: Any = pso(particles=particles, straight=0)
    swarm = replace(swarm.method, rebound=0.0).as_solver()
    return PSONSG(swarm, nsg(oracle=oracle), generations, interval, checks.size("polish_steps", polish_steps))
