"""Sources of starts: points that fill the box evenly, hops from a minimum, swarms and CMA-ES."""

import math
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.numerics import max_abs, nonzero
from jaxopt_nsg.base.pytree import pytree, select, static, when
from jaxopt_nsg.core import random
from jaxopt_nsg.core.incumbent import Incumbent
from jaxopt_nsg.core.ledger import Ledger, Point, as_key
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.solver import Solver, SolverState, require_no_constraints
from jaxopt_nsg.core.status import first_status
from jaxopt_nsg.sets import box
from jaxopt_nsg.sets.box import reflect
from jaxopt_nsg.solvers.population.base import PopulationSolver, PopulationState, run_generation
from jaxopt_nsg.solvers.population.cma_es import CMAES, CMAESState

STARTING, POLISHING, REEVALUATING = -1, -2, -3
"""The phases of a search. In phase i ≥ 0 it is the turn of source i."""
SHORTEST = 1e-3
"""The scales of hops are log-uniform from this share of the box up to all of it."""
RETURNED = 0.1
"""A polish that comes within this share of its hop from the incumbent is only finding that again."""
LEAST_PROMISE = 0.01
"""A polish is abandoned when its next step promises less than this share of its gap to the incumbent."""
CMA_SHARE, CMA_SIZES = 0.6, range(2, 101)
"""A black box of these sizes gives this share of the cost to CMA-ES. Tuned on BBOB's instances 1 to 3."""
DISCRETE_SHARE = 0.9
"""With no continuous variable a hop gains little from its polish, and cannot follow a valley."""


class Round(NamedTuple):
    """The polishes since the last fresh start."""

    x: Array
    value: Array
    """The lowest of their ends."""
    failures: Array
    """How many in a row have not clearly lowered it."""

    @classmethod
    def open(cls, x: Array) -> "Round":
        return cls(x, jnp.asarray(jnp.inf, x.dtype), jnp.int32(0))

    def after(self, objective: Objective, found: Point, margin: Array) -> "Round":
        """Take in where a polish ended. Values closer than `margin` cannot be told apart."""
        lower = found.value < self.value - margin
        if objective.has_open_constraints:
            lower &= found.feasible
        # Finding the same minimum a little more exactly does not put off the restart.
        worked = lower & (self.value - found.value > objective.model.resolution**0.5 * jnp.abs(found.value))
        x, value = jnp.where(lower, found.x, self.x), jnp.where(lower, found.value, self.value)
        return Round(x, value, jnp.where(worked, 0, self.failures + 1))


@pytree
class Search(SolverState):
    phase: Array
    sources: tuple[Any, ...]
    """Their own states."""
    start: Array
    hop: Array
    """The length of the move to `start`, as a share of the span; 0 for a start from nowhere."""
    polish: Any
    """The local solver's state, in the polish under way or else the last."""
    polishes: Array
    round: Round
    explored: Point
    """The lowest point that a source has evaluated, or under noise the latest that one has recommended."""
    incumbent: Incumbent
    leader: Incumbent
    """The incumbent, unless `explored` or the polish under way is already clearly lower."""
    finishing: Array
    """The current polish is of the incumbent, and is never abandoned."""
    next_finish: Array
    """The iteration before which the incumbent is not polished again."""
    first_value: Array
    """The first finite value that was nominated."""
    sigma: Array
    """The standard deviation of a value at the incumbent."""

    def proposing(self, x: Array, hop: Any = 0) -> Self:
        return replace(self, phase=jnp.int32(STARTING), start=x, hop=jnp.asarray(hop, x.dtype))

    def declining(self) -> Self:
        return replace(self, phase=self.phase + 1)

    def having_seen(self, point: Point, ledger: Ledger) -> Self:
        is_kept = ledger.noisy | (point.value <= self.explored.value)
        return replace(self, explored=select(is_kept, point, self.explored))


Own = TypeVar("Own")
Turn = tuple[Search, Any, Ledger]


class Source(ABC, Generic[Own]):
    """A pytree of settings. Its methods are given the source's `own` state."""

    inner_solvers: ClassVar[tuple[Solver, ...]] = ()
    takes_x0: ClassVar[bool] = False
    """Whether a search opens with its turn, in place of a polish of `x0`."""

    @abstractmethod
    def init(self, objective: Objective, x: Array) -> Own: ...

    @abstractmethod
    def step(self, objective: Objective, search: Search, own: Own, ledger: Ledger) -> Turn:
        """Propose a start, or decline, or keep the turn for another pass."""

    def cost(self, objective: Objective, own: Own, ledger: Ledger) -> Any:
        return 0

    def takes_part(self, objective: Objective) -> bool:
        return True

    def check(self, objective: Objective) -> None:
        """Refuse a problem that this source cannot serve."""

    def abandons(self, objective: Objective, search: Search, polish: SolverState) -> Any:
        """Whether a polish is unlikely to end below the round's best."""
        return False

    def observe(self, objective: Objective, own: Own) -> dict[str, Array]:
        return {}


class Sequence(NamedTuple):
    home: Array
    words: Array
    """The last point, as 32-bit fractions."""
    is_shifted: Array


@pytree
class EvenStarts(Source):
    """A low-discrepancy sequence with a random shift. Each of its points opens a round."""

    def init(self, objective: Objective, x: Array) -> Sequence:
        return Sequence(x, jnp.zeros(x.size, jnp.uint32), jnp.asarray(False))

    def step(self, objective: Objective, search: Search, own: Sequence, ledger: Ledger) -> Turn:
        key, ledger = ledger.draw_quickly()
        shift = random.words(key, jnp.arange(objective.size, dtype=jnp.uint32))
        words = jnp.where(own.is_shifted, own.words + random.even_stride(objective.size), shift)
        fractions = random.as_fraction(words, objective.dtype)
        x = box.place(objective.bounds, fractions, own.home, objective.span(own.home))
        search = replace(search.proposing(x), round=Round.open(x))
        return search, Sequence(own.home, words, jnp.asarray(True)), ledger


class HopState(NamedTuple):
    turn: Array
    """The variable that the next one-variable hop moves."""
    scale: Array
    good_scale: Array
    """The last scale that worked in this round, or 0."""


@pytree
class Hops(Source):
    patience: Any
    """The failed hops in a row that end a round; None to choose by size."""

    def check(self, objective: Objective) -> None:
        if objective.grid is None:
            require_no_constraints(objective)

    def init(self, objective: Objective, x: Array) -> HopState:
        zero = jnp.zeros((), x.dtype)
        return HopState(jnp.int32(0), zero, zero)

    def step(self, objective: Objective, search: Search, own: HopState, ledger: Ledger) -> Turn:
        """Half of all hops move one variable, and the others all of them."""
        round, size, span = search.round, objective.size, objective.span(search.round.x)
        good_scale = jnp.where(round.failures == 0, own.scale, own.good_scale)
        key, ledger = ledger.draw_quickly()
        choices, fractions = random.uniform(key, objective.dtype, (4,), (size,))
        single, reuses, upwards = choices[:3] < 0.5
        scale = jnp.where(reuses & (good_scale > 0), good_scale, jnp.exp(math.log(SHORTEST) * choices[3]))
        along_axis = jnp.where(jnp.arange(size) == own.turn, 2 * upwards.astype(span.dtype) - 1, 0)
        hop = scale * span * jnp.where(single, along_axis, random.as_normal(fractions))
        x = box.reflect(objective.bounds, round.x + hop)

        if objective.grid is not None:
            x, ledger = _on_grid(objective, round.x, x, scale, single, own.turn, ledger)

        patience = 100 + 20 * size if self.patience is None else self.patience
        hops = jnp.isfinite(round.value) & (round.failures < patience)
        length = max_abs(box.in_spans(x - round.x, span))
        search = select(hops, search.proposing(x, length), search.declining())
        return search, HopState((own.turn + single) % size, hops * scale, hops * good_scale), ledger

    def abandons(self, objective: Objective, search: Search, polish: SolverState) -> Array:
        gap, x = polish.best.value - search.round.value, search.round.x
        distance = max_abs(box.in_spans(polish.x - x, objective.span(x)))
        hopeless = (polish.promise < LEAST_PROMISE * gap) | (distance < RETURNED * search.hop)
        return jnp.isfinite(gap) & (gap >= 0) & hopeless


def _on_grid(
    objective: Objective, x: Array, hopped: Array, scale: Array, single: Array, turn: Array, ledger: Ledger
) -> tuple[Array, Ledger]:
    """Most scales would move no discrete variable. So a random few move, each by at least one step."""
    grid = objective.grid
    assert grid is not None
    key, ledger = ledger.draw_quickly()
    (exponent,), lots, fractions = random.uniform(key, x.dtype, (1,), x.shape, x.shape)
    lots, normal = jnp.where(grid.is_discrete, lots, 2), random.as_normal(fractions)
    # Two variables may have to move together to keep a constraint, so the share starts there.
    count = float(grid.is_discrete.sum())
    share = min(2 / count, 1) ** exponent
    moves = jnp.where(single, jnp.arange(x.size) == turn, lots <= jnp.maximum(share, jnp.min(lots)))
    steps = jnp.sign(normal) * jnp.ceil(jnp.abs(normal) * scale * objective.span(x) / nonzero(grid.gaps()))
    index = grid.index(x)
    has_room = jnp.where(steps > 0, index < grid.last, index > grid.first)
    moved = grid.value(index + jnp.where(moves, jnp.where(has_room, steps, -steps), 0))
    return jnp.where(grid.is_discrete, moved, hopped), ledger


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
