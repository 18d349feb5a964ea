"""The protocol of a source of starts, and the plainest one: points that fill the box evenly."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.pytree import pytree
from jaxopt_nsg.core import random
from jaxopt_nsg.core.ledger import Ledger, Point
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.solver import Solver, SolverState
from jaxopt_nsg.sets import box

DECLINE, EXPLORE, POLISH = range(3)


Own = TypeVar("Own")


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
        x = box.place(
            objective.bounds, random.as_fraction(words, objective.dtype), own.home, objective.span(own.home)
        )
        return Start.of(POLISH, x), Sequence(own.home, words, jnp.asarray(True)), ledger
