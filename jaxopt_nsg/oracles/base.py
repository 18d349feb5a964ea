"""The protocol that every gradient oracle follows."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, TypeVar

from jax import Array

from jaxopt_nsg.base import checks
from jaxopt_nsg.base.pytree import pytree
from jaxopt_nsg.core.ledger import Ledger, Point
from jaxopt_nsg.core.objective import Objective


@dataclass(frozen=True)
class Site:
    """An evaluated point at which a gradient may be asked for."""

    point: Point
    """With its value."""
    differentiate: Callable[[], Array] | None = None
    """Completes an exact gradient from the work that the value has already done."""
    noise: Any = 0.0
    """The standard deviation of a value, as far as the solver knows it."""
    held: Any = None
    """Variables held at a bound. A partial oracle leaves them out, or they would drown the rest."""


@pytree
class Estimate:
    """What an oracle answers."""

    gradient: Array
    """An unbiased estimate, or the gradient itself."""
    error: Any = None
    """How far rounding and noise may have moved each entry; None if they cannot."""
    sketch: Any = None
    """From a `partial` oracle: the true gradient's component along the one direction it explored."""


State = TypeVar("State")


class Oracle(ABC, Generic[State]):
    """A source of gradients, and an immutable pytree of its settings."""

    exact: ClassVar[bool] = False
    """Whether the supervisor can judge a point by its gradients. Otherwise it takes differences."""

    def partial(self, objective: Objective) -> bool:
        """Whether one estimate explores only some directions."""
        return False

    def needs_value(self, objective: Objective) -> bool:
        """Whether `estimate` reads the value at the point itself."""
        return True

    def init(self, objective: Objective, x: Array) -> State:
        """The state for a run from `x`."""
        return None  # type: ignore[return-value]

    def visit(self, objective: Objective, x: Array, ledger: Ledger) -> tuple[Site, Ledger]:
        """Evaluate `x`, at a cost of 1."""
        point, ledger = objective.evaluate(x, ledger)
        return Site(point), ledger

    @abstractmethod
    def cost(self, objective: Objective, state: State) -> Any:
        """The most that the next estimate costs, beyond the visit."""

    @abstractmethod
    def estimate(
        self, objective: Objective, site: Site, state: State, ledger: Ledger
    ) -> tuple[Estimate, State, Ledger]:
        """The gradient of `point.value` at a visited point."""

    def follow(self, objective: Objective, state: State, x: Array, step: Array) -> State:
        """Hear that the solver has moved by `step`, to `x`."""
        return state

    def narrow(self, objective: Objective, state: State, x: Array, factor: Any) -> tuple[State, Any]:
        """Scale the probes by `factor`, as the last estimate misled, and tell whether they changed."""
        return state, False

    def observe(self, state: State) -> dict[str, Array]:
        """What a history can keep of this state, by field name."""
        return {}


def read_oracle(oracle: Any) -> Oracle | None:
    return None if oracle is None else checks.instance("oracle", oracle, Oracle, "jn.spsa()")
