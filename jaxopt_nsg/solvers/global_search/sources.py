"""Sources of starts: their protocol, points that fill the box evenly, and hops from the best minimum."""

import math
from abc import ABC, abstractmethod
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.numerics import max_abs, nonzero
from jaxopt_nsg.base.pytree import pytree
from jaxopt_nsg.core import random
from jaxopt_nsg.core.ledger import Ledger, Point
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.random import as_normal, uniform
from jaxopt_nsg.core.solver import Solver, SolverState, require_no_constraints
from jaxopt_nsg.sets import box

DECLINE, EXPLORE, POLISH = range(3)


Own = TypeVar("Own")
SHORTEST = 1e-3
"""Scales are log-uniform from this share of the box up to all of it."""
RETURNED = 0.1
"""A polish that comes within this share of its hop from the incumbent is only finding that again."""
LEAST_PROMISE = 0.01
"""A polish is abandoned when its next step promises less than this share of its gap to the incumbent."""


class Start(NamedTuple):
    """A source's answer: it declines, or wants a pass to explore, or has `x` to polish."""

    action: Array
    x: Array
    length: Array
    """How far it has moved to get there, as a share of the span; 0 for a start from nowhere."""

    @classmethod
    def of(cls, action: Any, x: Array, length: Any = 0) -> "Start":
        return cls(jnp.asarray(action, jnp.int32), x, jnp.asarray(length, x.dtype))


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


class Source(ABC, Generic[Own]):
    """A pytree of settings. Each method is given the source's `own` state."""

    inner_solvers: ClassVar[tuple[Solver, ...]] = ()

    @abstractmethod
    def init(self, objective: Objective, x: Array) -> Own: ...

    @abstractmethod
    def propose(
        self, objective: Objective, own: Any, round: Round, ledger: Ledger
    ) -> tuple[Start, Any, Ledger]:
        """It evaluates nothing."""

    def takes_part(self, objective: Objective) -> bool:
        return True

    def check(self, objective: Objective) -> None:
        """Refuse a problem that this source cannot serve."""

    def abandons(self, objective: Objective, round: Round, start: Start, polish: SolverState) -> Any:
        """Whether a polish is unlikely to end below the round's best."""
        return False


class Explorer(Source):
    """A source that evaluates points to find a start. Its state has a `best`, a `nit` and a `status`."""

    @abstractmethod
    def cost(self, objective: Objective, own: Any, ledger: Ledger) -> Any: ...

    @abstractmethod
    def explore(
        self, objective: Objective, own: Any, record: Array, ledger: Ledger
    ) -> tuple[Start, Any, Ledger]:
        """One generation. `record` is the incumbent's value."""

    def observe(self, objective: Objective, own: Any) -> dict[str, Array]:
        return {}


class Sequence(NamedTuple):
    home: Array
    words: Array
    """The last point, as 32-bit fractions."""
    is_shifted: Array


@pytree
class EvenStarts(Source):
    """A low-discrepancy sequence with a random shift."""

    def init(self, objective: Objective, x: Array) -> Sequence:
        return Sequence(x, jnp.zeros(x.size, jnp.uint32), jnp.asarray(False))

    def propose(
        self, objective: Objective, own: Any, round: Round, ledger: Ledger
    ) -> tuple[Start, Any, Ledger]:
        key, ledger = ledger.draw_quickly()
        shift = random.words(key, jnp.arange(objective.size, dtype=jnp.uint32))
        words = jnp.where(own.is_shifted, own.words + random.even_stride(objective.size), shift)
        fractions = random.as_fraction(words, objective.dtype)
        x = box.place(objective.bounds, fractions, own.home, objective.span(own.home))
        return Start.of(POLISH, x), Sequence(own.home, words, jnp.asarray(True)), ledger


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

    def propose(
        self, objective: Objective, own: Any, round: Round, ledger: Ledger
    ) -> tuple[Start, Any, Ledger]:
        """Half of all hops move one variable, and the others all of them."""
        size, span = objective.size, objective.span(round.x)
        good_scale = jnp.where(round.failures == 0, own.scale, own.good_scale)
        key, ledger = ledger.draw_quickly()
        choices, fractions = uniform(key, objective.dtype, (4,), (size,))
        single, reuses, upwards = choices[:3] < 0.5
        scale = jnp.where(reuses & (good_scale > 0), good_scale, jnp.exp(math.log(SHORTEST) * choices[3]))
        along_axis = jnp.where(jnp.arange(size) == own.turn, 2 * upwards.astype(span.dtype) - 1, 0)
        hop = scale * span * jnp.where(single, along_axis, as_normal(fractions))
        x = box.reflect(objective.bounds, round.x + hop)

        if objective.grid is not None:
            x, ledger = _on_grid(objective, round.x, x, scale, single, own.turn, ledger)

        patience = 100 + 20 * size if self.patience is None else self.patience
        hops = jnp.isfinite(round.value) & (round.failures < patience)
        start = Start.of(jnp.where(hops, POLISH, DECLINE), x, max_abs(box.in_spans(x - round.x, span)))
        return start, HopState((own.turn + single) % size, hops * scale, hops * good_scale), ledger

    def abandons(self, objective: Objective, round: Round, start: Start, polish: SolverState) -> Array:
        gap = polish.best.value - round.value
        distance = max_abs(box.in_spans(polish.x - round.x, objective.span(round.x)))
        hopeless = (polish.promise < LEAST_PROMISE * gap) | (distance < RETURNED * start.length)
        return jnp.isfinite(gap) & (gap >= 0) & hopeless


def _on_grid(
    objective: Objective, x: Array, hopped: Array, scale: Array, single: Array, turn: Array, ledger: Ledger
) -> tuple[Array, Ledger]:
    """Most scales would move no discrete variable. So a random few move, each by at least one step."""
    grid = objective.grid
    assert grid is not None
    key, ledger = ledger.draw_quickly()
    (exponent,), lots, fractions = uniform(key, x.dtype, (1,), x.shape, x.shape)
    lots, normal = jnp.where(grid.is_discrete, lots, 2), as_normal(fractions)
    # Two variables may have to move together to keep a constraint, so the share starts there.
    count = float(grid.is_discrete.sum())
    share = min(2 / count, 1) ** exponent
    moves = jnp.where(single, jnp.arange(x.size) == turn, lots <= jnp.maximum(share, jnp.min(lots)))
    steps = jnp.sign(normal) * jnp.ceil(jnp.abs(normal) * scale * objective.span(x) / nonzero(grid.gaps()))
    index = grid.index(x)
    has_room = jnp.where(steps > 0, index < grid.last, index > grid.first)
    moved = grid.value(index + jnp.where(moves, jnp.where(has_room, steps, -steps), 0))
    return jnp.where(grid.is_discrete, moved, hopped), ledger
