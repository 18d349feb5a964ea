"""The restart loop: take a start from the first source that has one, polish it, and keep the incumbent.

The last source always has one, and begins a new *round*. An iteration is a swarm's generation or a polish.
"""

from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.numerics import first_known, nonzero
from jaxopt_nsg.base.pytree import pytree, select, static, when
from jaxopt_nsg.base.recipe import part
from jaxopt_nsg.core.driver import advance, outcome
from jaxopt_nsg.core.incumbent import Incumbent, verdict
from jaxopt_nsg.core.ledger import Ledger, Point
from jaxopt_nsg.core.noise import REPEATS, mean_of_repeats
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.solver import Solver, SolverState, opening
from jaxopt_nsg.core.status import RUNNING, Status, first_status
from jaxopt_nsg.sets import box
from jaxopt_nsg.solvers.global_search.sources import DECLINE, EXPLORE, POLISH, Explorer, Round, Source, Start
from jaxopt_nsg.solvers.local.default import DefaultDescent

POLISHING, REEVALUATING, CHOOSING = -1, -2, -3
"""The phases. In phase i ≥ 0, source i explores."""

FIRST_STEP, FINISHING_STEP = 0.1, 1e-4
"""A polish first steps this share of the move to its start, so as to stay in that valley; or of a length."""
NOISY_STEPS = 20
"""Under noise a polish may never stop by itself, so it gets this many steps."""
NOISE_MARGIN = 1.25
"""How many standard deviations of a value must separate two means of `REPEATS` values."""
LUCK = 3.0
"""And how many, when one of them is a single value."""


@pytree
class RestartState(SolverState):
    phase: Array
    sources: tuple[Any, ...]
    start: Start
    polish: Any
    round: Round
    incumbent: Incumbent
    stationary: Array
    """The nominated point is proven so."""
    finishing: Array
    """The current polish is of the incumbent, and is never abandoned."""
    next_finish: Array
    """The iteration before which the incumbent is not polished again."""
    polishes: Array
    first_value: Array
    """The first finite value that was nominated."""
    sigma: Array
    """The standard deviation of a value at the incumbent."""

    def with_source(self, i: int, own: Any) -> "RestartState":
        return replace(self, sources=(*self.sources[:i], own, *self.sources[i + 1 :]))


Carry = tuple[RestartState, Ledger]


@part
class RestartedLocalSearch(Solver[RestartState]):
    sources: tuple[Source, ...]
    local: Solver
    polish_steps: int | None = static()
    """None to choose by size."""
    steps: int | None = static(default=None)

    composite: ClassVar[bool] = True

    def step(self, objective: Objective, state: RestartState, ledger: Ledger) -> Carry:
        phase, carry = state.phase, (state, ledger)
        for i, _ in self._explorers(objective):
            carry = when(phase == i, partial(self._explore, objective, i), carry)
        carry = when(phase == POLISHING, partial(self._polish, objective), carry)
        if self._reevaluates(objective):
            carry = when(phase == REEVALUATING, partial(self._reevaluate, objective), carry)
        state, ledger = when(carry[0].phase == CHOOSING, partial(self._choose, objective, phase < 0), carry)
        return self._nominate(objective, state, ledger), ledger

    def _choose(self, objective: Objective, has_polished: Array, carry: Carry) -> Carry:
        """Polish what an explorer has found, or else an unfinished incumbent, or else ask the sources."""
        (state, ledger), incumbent = carry, carry[0].incumbent
        has_ended = incumbent.is_proven | (incumbent.status == Status.STALLED)
        is_unfinished = jnp.isfinite(incumbent.point.value) & ~has_ended
        finishes = has_polished & is_unfinished & (state.nit >= state.next_finish) & (self.polish_steps != 0)
        own_start = Start.of(jnp.where(finishes, POLISH, DECLINE), incumbent.point.x)
        start, phase = select(has_polished, own_start, state.start), jnp.int32(POLISHING)
        for i, source in enumerate(self._sources(objective)):
            is_asked = start.action == DECLINE
            propose = lambda c, source=source, round=state.round: source.propose(objective, c[1], round, c[2])
            start, own, ledger = when(is_asked, propose, (start, state.sources[i], ledger))
            state = state.with_source(i, own)
            phase = jnp.where(is_asked & (start.action == EXPLORE), i, phase)
        state = replace(
            state,
            # The incumbent's polish belongs to the iteration that found it, so max_steps never cuts it off.
            nit=state.nit + (has_polished & ~finishes),
            phase=phase,
            start=start,
            round=select(is_asked, Round.open(start.x), state.round),
            finishing=finishes,
        )
        polish = self.local.init(self._local(objective, state, ledger.noisy), start.x)
        return replace(state, polish=polish), ledger

    def _explore(self, objective: Objective, i: int, carry: Carry) -> Carry:
        (state, ledger), explorer = carry, dict(self._explorers(objective))[i]
        record, before = state.incumbent.point.value, state.sources[i]
        start, own, ledger = explorer.explore(objective, before, record, ledger)
        return replace(
            state.with_source(i, own),
            nit=state.nit + own.nit - before.nit,
            status=first_status((jnp.isinf(record), own.status)),
            phase=jnp.where(start.action == EXPLORE, state.phase, CHOOSING),
            start=start,
        ), ledger

    def _polish(self, objective: Objective, carry: Carry) -> Carry:
        state, ledger = carry
        local = self._local(objective, state, ledger.noisy)

        def abandoned(polish: Any) -> Any:
            votes = [source.abandons(objective, state.round, state.start, polish) for source in self.sources]
            # A claim that cannot improve on a proven incumbent is not worth examining.
            found = Incumbent.unpolished(polish.best)
            rounding = state.incumbent.rounding(objective, state.first_value)
            gains = found.replaces(objective, state.incumbent, rounding)
            votes.append((polish.promise == 0) & state.incumbent.is_proven & ~gains)
            return self._polish_evaluates and ~state.finishing & jnp.any(jnp.array(votes))

        # The very first pass only evaluates the start, as a run of no steps must.
        polish, steps, under_way = state.polish, local.limits.max_steps, ledger.nfev > 0
        if self.polish_steps != 0:
            limited = local.with_steps(steps * under_way)
            polish, ledger = advance(self.local, limited, polish, ledger, abandoned)
        over = (outcome(self.local, local, polish) != RUNNING) | abandoned(polish)
        over &= under_way | (ledger.nfev == 0)
        following = replace(state, polish=polish)
        if self._reevaluates(objective):
            is_contender = ~(polish.best.value > state.round.value) | state.finishing
            unsure = over & (self._repeats(ledger) > 0) & (is_contender | (not self._polish_evaluates))
            following = replace(following, phase=jnp.where(unsure, REEVALUATING, state.phase))
            over = over & ~unsure
        settled = self._settle(objective, following, polish.best, state.sigma, ledger)
        return select(over, settled, following), ledger

    def _reevaluate(self, objective: Objective, carry: Carry) -> Carry:
        state, ledger = carry
        repeats = self._repeats(ledger)
        (point, error, _), ledger = mean_of_repeats(objective, state.polish.best.x, ledger, repeats)
        error = error[0]
        sigma = jnp.where(jnp.isfinite(error), error * REPEATS**0.5, 0)
        return self._settle(objective, state, point, sigma, ledger), ledger.record(point)

    def _settle(
        self, objective: Objective, state: RestartState, point: Point, sigma: Array, ledger: Ledger
    ) -> RestartState:
        """Take in a polish that has ended at `point`."""
        polish, margin = state.polish, NOISE_MARGIN * sigma
        found = Incumbent(point, polish.optimality, polish.status, self.local.multipliers(objective, polish))
        rounding = state.incumbent.rounding(objective, state.first_value)
        is_new = found.replaces(objective, state.incumbent, rounding, margin)
        # The incumbent's own polish knows it best: under noise, its earlier value may have been luck.
        renews = state.finishing & jnp.isfinite(point.value)
        renews &= ledger.noisy | ~state.incumbent.replaces(objective, found, rounding)
        incumbent = select(is_new | renews, found, state.incumbent)
        fruitless = jnp.isinf(incumbent.point.value) & (state.polishes + 1 >= box.FRUITLESS)
        cause = jnp.where(polish.status == Status.INFEASIBLE, Status.INFEASIBLE, Status.NON_FINITE)
        next_finish = jnp.where(is_new & ~ledger.noisy, 0, state.next_finish)
        # Polishing an earlier round's incumbent must not draw this round's hops to it.
        is_elsewhere = state.finishing & jnp.any(state.round.x != state.incumbent.point.x)
        return replace(
            state,
            status=first_status((polish.status == Status.UNBOUNDED, Status.UNBOUNDED), (fruitless, cause)),
            phase=jnp.int32(CHOOSING),
            round=select(is_elsewhere, state.round, state.round.after(objective, point, margin)),
            incumbent=incumbent,
            next_finish=jnp.where(state.finishing, 2 * state.nit + 2, next_finish),
            polishes=state.polishes + 1,
            sigma=jnp.where(is_new | renews, sigma, state.sigma),
        )

    def _nominate(self, objective: Objective, state: RestartState, ledger: Ledger) -> RestartState:
        """The incumbent, unless an explorer or the polish under way is already clearly lower."""
        best, polish = replace(state.incumbent, multipliers=None), state.polish
        rounding = best.rounding(objective, state.first_value)
        # Under noise the best of many single values is only luck, and stands in just until a polish ends.
        lucky, first = ledger.noisy & (state.polishes > 0), polish.best
        for i, _ in self._explorers(objective):
            first = state.sources[i].best
            rival = Incumbent.unpolished(first)
            best = select(~lucky & rival.replaces(objective, best, rounding), rival, best)
        if self._polish_evaluates:
            rival = replace(Incumbent.unpolished(polish.best), optimality=polish.optimality)
            best = select(rival.replaces(objective, best, rounding, LUCK * state.sigma), rival, best)
        point = best.point
        if not self.evaluates_iterates:
            point = replace(point, x=jnp.where(state.polishes == 0, polish.best.x, point.x))
        elif not objective.has_open_constraints:
            # Until some value is finite, the start is nominated with the value it really has.
            point = select(jnp.isinf(point.value), select(state.nit == 0, first, state.best), point)
        return replace(
            state,
            x=point.x,
            best=point,
            optimality=best.optimality,
            stationary=best.is_proven,
            first_value=first_known(state.first_value, point.value),
        )

    def init(self, objective: Objective, x: Array) -> RestartState:
        sources, count, no = self._sources(objective), jnp.int32(0), jnp.asarray(False)
        fields = opening(objective, x)
        if self.needs_finite_box:
            fields["status"] = box.box_status(objective)
        state = RestartState(
            **fields,
            phase=jnp.int32(len(sources) - 1 if isinstance(sources[-1], Explorer) else POLISHING),
            sources=tuple(source.init(objective, x) for source in sources),
            start=Start.of(POLISH, x),
            polish=None,
            round=Round.open(x),
            incumbent=Incumbent.unpolished(fields["best"]),
            stationary=no,
            finishing=no,
            next_finish=count,
            polishes=count,
            first_value=jnp.asarray(jnp.inf, x.dtype),
            sigma=jnp.zeros((), x.dtype),
        )
        polish = self.local.init(self._local(objective, state, no), x)
        multipliers = self.local.multipliers(objective, polish)
        return replace(state, polish=polish, incumbent=replace(state.incumbent, multipliers=multipliers))

    def cost(self, objective: Objective, state: RestartState, ledger: Ledger) -> Array:
        cost = self.local.cost(self._local(objective, state, ledger.noisy), state.polish, ledger)
        for i, explorer in self._explorers(objective):
            cost = jnp.where(state.phase == i, explorer.cost(objective, state.sources[i], ledger), cost)
        return jnp.where(state.phase == REEVALUATING, self._repeats(ledger), cost)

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

    def verdict(self, objective: Objective, state: RestartState, status: Array) -> Array:
        status = verdict(state.stationary, status)
        if objective.grid is None or objective.constraints is None:
            return status
        is_spent = (status == Status.MAX_STEPS) | (status == Status.STALLED)
        is_infeasible = is_spent & (state.polishes > 0) & ~state.best.feasible
        return first_status((is_infeasible, Status.INFEASIBLE), otherwise=status)

    def reopened(self, objective: Objective, state: RestartState) -> RestartState:
        state = replace(state, incumbent=state.incumbent.reopened(), stationary=jnp.asarray(False))
        return replace(super().reopened(objective, state), next_finish=state.nit)

    def observe(self, objective: Objective, state: RestartState) -> dict[str, Array]:
        seen = [explorer.observe(objective, state.sources[i]) for i, explorer in self._explorers(objective)]
        return {name: value for fields in seen for name, value in fields.items()} | {"x": state.x}

    def multipliers(self, objective: Objective, state: RestartState) -> Array | None:
        return state.incumbent.multipliers

    @property
    def evaluates_iterates(self) -> bool:  # type: ignore[override]
        return isinstance(self.sources[-1], Explorer) or self._polish_evaluates

    @property
    def inner_solvers(self) -> tuple[Solver, ...]:
        return *(solver for source in self.sources for solver in source.inner_solvers), self.local

    @property
    def needs_finite_box(self) -> bool:
        """Even starts alone have nothing but the box to go by."""
        return len(self.sources) == 1 or super().needs_finite_box

    @property
    def _polish_evaluates(self) -> bool:
        """Whether a polish knows the value at its own end."""
        return self.polish_steps != 0 and self.local.evaluates_iterates

    def _reevaluates(self, objective: Objective) -> bool:
        return objective.may_be_noisy or not self._polish_evaluates

    def _repeats(self, ledger: Ledger) -> Array:
        """How many fresh values it takes to know where a polish has ended."""
        return jnp.where(ledger.noisy, REPEATS, int(not self._polish_evaluates)).astype(jnp.int32)

    def _sources(self, objective: Objective) -> list[Source]:
        return [source for source in self.sources if source.takes_part(objective)]

    def _explorers(self, objective: Objective) -> list[tuple[int, Explorer]]:
        return [(i, s) for i, s in enumerate(self._sources(objective)) if isinstance(s, Explorer)]

    def _local(self, objective: Objective, state: RestartState, noisy: Array) -> Objective:
        """The objective as a polish sees it."""
        steps: Any = self.polish_steps
        if steps is None:
            steps = min(self.local.default_steps(objective), 1000 + 20 * objective.size)
            if isinstance(self.local, DefaultDescent) and not objective.is_differentiable:
                # On inexact gradients a polish can creep, at a cost of n or more for each step.
                steps = 50 + 10 * objective.size
            if objective.may_be_noisy:
                # Averaging makes a noisy answer precise, so the incumbent's polish grows with the run.
                longer = 5 * jnp.minimum(state.nit, 10**8) * state.finishing
                steps = jnp.where(noisy, NOISY_STEPS + longer, steps)
        first_step = jnp.where(state.finishing, FINISHING_STEP, FIRST_STEP * nonzero(state.start.length))
        return replace(objective.with_steps(steps), first_step=first_step)
