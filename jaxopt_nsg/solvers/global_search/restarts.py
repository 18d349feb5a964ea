"""The restart loop: take a start from the first source that has one, polish it, and keep the incumbent.

The last source never declines. An iteration is a swarm's generation or a polish.
"""

from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.numerics import first_known, nonzero
from jaxopt_nsg.base.pytree import select, static, when
from jaxopt_nsg.base.recipe import part
from jaxopt_nsg.core.driver import advance, outcome
from jaxopt_nsg.core.incumbent import Incumbent
from jaxopt_nsg.core.ledger import Ledger, Point
from jaxopt_nsg.core.noise import REPEATS, mean_of_repeats
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.solver import Solver, opening
from jaxopt_nsg.core.status import RUNNING, Status, first_status
from jaxopt_nsg.sets import box
from jaxopt_nsg.solvers.global_search.grid_descent import relaxing_if
from jaxopt_nsg.solvers.global_search.sources import (
    POLISHING,
    REEVALUATING,
    STARTING,
    EvenStarts,
    Round,
    Search,
    Source,
)
from jaxopt_nsg.solvers.local.default import DefaultDescent

FIRST_STEP, FINISHING_STEP = 0.1, 1e-4
"""A polish first steps this share of the move to its start, so as to stay in that valley; or of a length."""
NOISY_STEPS = 20
"""Under noise a polish may never stop by itself, so it gets this many steps."""
NOISE_MARGIN = 1.25
"""How many standard deviations of a value must separate two means of `REPEATS` values."""
LUCK = 3.0
"""And how many, when one of them is a single value."""

Carry = tuple[Search, Ledger]


@part
class RestartedLocalSearch(Solver[Search]):
    sources: tuple[Source, ...]
    local: Solver
    polish_steps: int | None = static()
    """None to choose by size."""
    steps: int | None = static(default=None)

    composite: ClassVar[bool] = True

    def step(self, objective: Objective, search: Search, ledger: Ledger) -> Carry:
        phase = search.phase
        carry = when(phase == POLISHING, lambda carry: self._polish(objective, *carry), (search, ledger))
        if self._reevaluates(objective):
            carry = when(phase == REEVALUATING, lambda carry: self._reevaluate(objective, *carry), carry)
        search, ledger = carry
        for i, source in enumerate(self._sources(objective)):
            # A turn that costs nothing need not wait for a pass of its own.
            is_paid = (phase == i) | (source.cost(objective, search.sources[i], ledger) == 0)
            turn = partial(_turn, source, i, objective)
            search, ledger = when((search.phase == i) & is_paid, turn, (search, ledger))

        def begin(search: Search) -> Search:
            polish = self.polish_from_start(self._local(objective, search, ledger), search)
            return replace(search, phase=jnp.int32(POLISHING), polish=polish)

        return self._nominate(objective, when(search.phase == STARTING, begin, search), ledger), ledger

    def polish_from_start(self, objective: Objective, search: Search) -> Any:
        is_arbitrary = (search.hop == 0) & ~search.finishing
        return relaxing_if(is_arbitrary, objective, self.local.init(objective, search.start))

    def gives_up(self, search: Search) -> Array:
        return jnp.isinf(search.incumbent.point.value) & (search.polishes >= box.FRUITLESS)

    def _polish(self, objective: Objective, search: Search, ledger: Ledger) -> Carry:
        local, incumbent = self._local(objective, search, ledger), search.incumbent

        def abandoned(polish: Any) -> Any:
            votes = [source.abandons(objective, search, polish) for source in self.sources]
            # A claim that cannot improve on a proven incumbent is not worth examining.
            gains = incumbent.yields_to(Incumbent.unpolished(polish.best), objective, search.first_value)
            votes.append((polish.promise == 0) & incumbent.is_proven & ~gains)
            return self._polish_evaluates and ~search.finishing & jnp.any(jnp.array(votes))

        # The very first pass only evaluates the start, as a run of no steps must.
        polish, under_way = search.polish, ledger.nfev > 0
        if self.polish_steps != 0:
            limited = local.with_steps(local.limits.max_steps * under_way)
            polish, ledger = advance(self.local, limited, polish, ledger, abandoned)
        is_over = (outcome(self.local, local, polish) != RUNNING) | abandoned(polish)
        is_over &= under_way | (ledger.nfev == 0)
        search = replace(search, polish=polish)
        if self._reevaluates(objective):
            is_contender = ~(polish.best.value > search.round.value) | search.finishing
            is_unsure = is_over & ((not self._polish_evaluates) or ledger.noisy & is_contender)
            search = replace(search, phase=jnp.where(is_unsure, REEVALUATING, search.phase))
            is_over &= ~is_unsure
        settle = lambda search: self._settle(objective, search, polish.best, search.sigma, ledger.noisy)
        return when(is_over, settle, search), ledger

    def _reevaluate(self, objective: Objective, search: Search, ledger: Ledger) -> Carry:
        mean, ledger = mean_of_repeats(objective, search.polish.best.x, ledger, _repeats(ledger))
        sigma = jnp.where(jnp.isfinite(mean.errors[0]), mean.errors[0] * REPEATS**0.5, 0)
        return self._settle(objective, search, mean.point, sigma, ledger.noisy), ledger.record(mean.point)

    def _settle(self, objective: Objective, search: Search, end: Point, sigma: Array, noisy: Array) -> Search:
        """Take in the end of a polish. Then polish an unfinished incumbent, or else ask the sources."""
        found, margin = replace(self._found(objective, search.polish), point=end), NOISE_MARGIN * sigma
        is_new = search.incumbent.yields_to(found, objective, search.first_value, margin)
        # The incumbent's own polish knows it best: under noise, its earlier value may have been luck.
        renews = search.finishing & jnp.isfinite(end.value)
        renews &= noisy | ~found.yields_to(search.incumbent, objective, search.first_value)
        incumbent, sigma = select(is_new | renews, (found, sigma), (search.incumbent, search.sigma))

        next_finish = jnp.where(is_new & ~noisy, 0, search.next_finish)
        next_finish = jnp.where(search.finishing, 2 * search.nit + 2, next_finish)
        has_ended = incumbent.is_proven | (incumbent.status == Status.STALLED) | (self.polish_steps == 0)
        finishes = jnp.isfinite(incumbent.point.value) & ~has_ended & (search.nit >= next_finish)
        # Polishing an earlier round's incumbent must not draw this round's hops to it.
        is_elsewhere = search.finishing & jnp.any(search.round.x != search.incumbent.point.x)
        search = replace(
            search,
            # The incumbent's polish belongs to the iteration that found it, so max_steps never cuts it off.
            nit=search.nit + ~finishes,
            phase=first_status((finishes, STARTING), otherwise=0),
            start=incumbent.point.x,
            polishes=search.polishes + 1,
            round=select(is_elsewhere, search.round, search.round.after(objective, end, margin)),
            incumbent=incumbent,
            finishing=finishes,
            next_finish=next_finish,
            sigma=sigma,
        )
        cause = jnp.where(found.status == Status.INFEASIBLE, Status.INFEASIBLE, Status.NON_FINITE)
        is_unbounded = found.status == Status.UNBOUNDED
        status = first_status((is_unbounded, Status.UNBOUNDED), (self.gives_up(search), cause))
        return replace(search, status=status)

    def _nominate(self, objective: Objective, search: Search, ledger: Ledger) -> Search:
        leader, polish = search.incumbent, search.polish
        explored = Incumbent.unpolished(search.explored, leader.multipliers)
        is_lower = leader.yields_to(explored, objective, search.first_value)
        # Under noise the best of many single values is only luck, and stands in just until a polish ends.
        leader = select(is_lower & ~(ledger.noisy & (search.polishes > 0)), explored, leader)
        if self._polish_evaluates:
            under_way = self._found(objective, polish).reopened()
            is_lower = leader.yields_to(under_way, objective, search.first_value, LUCK * search.sigma)
            leader = select(is_lower & (search.phase < 0), under_way, leader)
        best = leader.point
        if self.evaluates_iterates:
            # Until some value is finite, the start is nominated with the value it really has.
            start = search.explored if self.sources[-1].takes_x0 else polish.best
            best = select(jnp.isinf(best.value), select(search.nit == 0, start, search.best), best)
        else:
            best = replace(best, x=jnp.where(search.polishes == 0, polish.best.x, best.x))
        search = replace(search, leader=leader, first_value=first_known(search.first_value, best.value))
        return replace(search, x=best.x, best=best, optimality=leader.optimality)

    def init(self, objective: Objective, x: Array) -> Search:
        polish = self.local.init(replace(objective, first_step=jnp.asarray(FIRST_STEP, x.dtype)), x)
        polish = relaxing_if(True, objective, polish)
        x, sources, fields = polish.x, self._sources(objective), opening(objective, polish.x)
        if self.needs_finite_box:
            fields["status"] = box.box_status(objective)
        incumbent = Incumbent.unpolished(fields["best"], self.local.multipliers(objective, polish))
        return Search(
            **fields,
            phase=jnp.int32(len(sources) - 1 if sources[-1].takes_x0 else POLISHING),
            sources=tuple(source.init(objective, x) for source in sources),
            start=x,
            hop=jnp.zeros((), x.dtype),
            polish=polish,
            polishes=jnp.int32(0),
            round=Round.open(x),
            explored=fields["best"],
            incumbent=incumbent,
            leader=incumbent,
            finishing=jnp.asarray(False),
            next_finish=jnp.int32(0),
            first_value=jnp.asarray(jnp.inf, x.dtype),
            sigma=jnp.zeros((), x.dtype),
        )

    def cost(self, objective: Objective, search: Search, ledger: Ledger) -> Array:
        cost = self.local.cost(self._local(objective, search, ledger), search.polish, ledger)
        for i, source in enumerate(self._sources(objective)):
            cost = jnp.where(search.phase == i, source.cost(objective, search.sources[i], ledger), cost)
        if self._reevaluates(objective):
            cost = jnp.where(search.phase == REEVALUATING, _repeats(ledger), cost)
        return cost

    def check(self, objective: Objective) -> None:
        for source in self._sources(objective):
            source.check(objective)
        if self.needs_finite_box:
            box.require_box(objective)
        self.local.check(objective)

    def default_steps(self, objective: Objective) -> int:
        if self.steps is not None:
            return self.steps
        if not objective.is_differentiable:
            return min(100 + 10 * objective.size, 500)
        if objective.grid is not None:
            return min(300 + 20 * objective.size, 2000)
        return min(2000 + 100 * objective.size, 10_000)

    def verdict(self, objective: Objective, search: Search, status: Array) -> Array:
        status = search.leader.verdict(status)
        if objective.grid is None or objective.constraints is None:
            return status
        is_spent = (status == Status.MAX_STEPS) | (status == Status.STALLED)
        is_infeasible = is_spent & (search.polishes > 0) & ~search.best.feasible
        return first_status((is_infeasible, Status.INFEASIBLE), otherwise=status)

    def reopened(self, objective: Objective, search: Search) -> Search:
        search = replace(search, incumbent=search.incumbent.reopened(), leader=search.leader.reopened())
        return replace(super().reopened(objective, search), next_finish=search.nit)

    def observe(self, objective: Objective, search: Search) -> dict[str, Array]:
        return self.sources[-1].observe(objective, search.sources[-1]) | {"x": search.x}

    def multipliers(self, objective: Objective, search: Search) -> Array | None:
        return search.leader.multipliers

    @property
    def evaluates_iterates(self) -> bool:  # type: ignore[override]
        return self.sources[-1].takes_x0 or self._polish_evaluates

    @property
    def inner_solvers(self) -> tuple[Solver, ...]:
        return *self.sources[-1].inner_solvers, self.local

    @property
    def needs_finite_box(self) -> bool:
        """Even starts alone have nothing but the box to go by."""
        return isinstance(self.sources[0], EvenStarts) or super().needs_finite_box

    @property
    def _polish_evaluates(self) -> bool:
        """Whether a polish knows the value at its own end."""
        return self.polish_steps != 0 and self.local.evaluates_iterates

    def _reevaluates(self, objective: Objective) -> bool:
        return objective.may_be_noisy or not self._polish_evaluates

    def _found(self, objective: Objective, polish: Any) -> Incumbent:
        multipliers = self.local.multipliers(objective, polish)
        return Incumbent(polish.best, polish.optimality, polish.status, multipliers)

    def _sources(self, objective: Objective) -> list[Source]:
        return [source for source in self.sources if source.takes_part(objective)]

    def _local(self, objective: Objective, search: Search, ledger: Ledger) -> Objective:
        """The objective as a polish sees it."""
        steps: Any = self.polish_steps
        if steps is None:
            steps = min(self.local.default_steps(objective), 1000 + 20 * objective.size)
            if isinstance(self.local, DefaultDescent) and not objective.is_differentiable:
                # On inexact gradients a polish can creep, at a cost of n or more for each step.
                steps = 50 + 10 * objective.size
            if objective.may_be_noisy:
                # Averaging makes a noisy answer precise, so the incumbent's polish grows with the run.
                longer = 5 * jnp.minimum(search.nit, 10**8) * search.finishing
                steps = jnp.where(ledger.noisy, NOISY_STEPS + longer, steps)
        first_step = jnp.where(search.finishing, FINISHING_STEP, FIRST_STEP * nonzero(search.hop))
        return replace(objective.with_steps(steps), first_step=first_step)


def _turn(source: Source, i: int, objective: Objective, carry: Carry) -> Carry:
    search, ledger = carry
    search, own, ledger = source.step(objective, search, search.sources[i], ledger)
    return replace(search, sources=(*search.sources[:i], own, *search.sources[i + 1 :])), ledger


def _repeats(ledger: Ledger) -> Array:
    """How many fresh values it takes to know where a polish has ended."""
    return jnp.where(ledger.noisy, REPEATS, 1).astype(jnp.int32)
