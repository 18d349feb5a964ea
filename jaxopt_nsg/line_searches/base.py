"""The protocol that every line search follows."""

from abc import ABC, abstractmethod
from typing import Any, Generic, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base import checks
from jaxopt_nsg.base.pytree import pytree


@pytree
class Line:
    """The function of the step t that one search explores, as seen from t = 0."""

    value: Array
    """At t = 0."""
    slope: Array
    """Always negative: a search never starts uphill."""
    first: Array
    """The step that the direction suggests."""
    longest: Array
    """The largest step that is allowed, or infinity."""
    slack: Array
    """How much higher a value may look than it is, through rounding or noise."""

    def decreases(self, step: Array, value: Array, share: Any, reference: Any = None) -> Array:
        """Armijo's condition: the value has fallen by `share` of what the slope predicts."""
        start = self.value if reference is None else reference
        return value <= start + share * step * self.slope + self.slack


State = TypeVar("State")


class LineSearch(ABC, Generic[State]):
    """A search never calls the objective: it names a step, is told the outcome, and names the next.

    Its state is a pytree with a field `step`. The solver ends a search that has used `max_trials`, and
    hands it an infinite value wherever the objective or its gradient is not finite.
    """

    max_trials: int
    """A `static()` setting: the search fails after this many."""

    def init(self, zero: Array) -> State:
        """The state before the first search, needed only if `start` reads it. `zero` has the right dtype."""
        return self.start(None, Line(zero, zero, zero, zero, zero))  # type: ignore[arg-type]

    @abstractmethod
    def start(self, state: State, line: Line) -> State:
        """Begin a new search."""

    @abstractmethod
    def needs_slope(self, state: State, line: Line, value: Array) -> Array:
        """Whether to pay for the gradient at `state.step`. It must hold for every step that is accepted."""

    @abstractmethod
    def update(self, state: State, line: Line, value: Array, slope: Array) -> tuple[Array, State]:
        """Whether `state.step` is accepted, and the state with the next step in case it is not.

        `slope` means something only if it was asked for. A next step of 0 gives up.
        """

    def observe(self, state: State) -> dict[str, Array]:
        """What a history can keep of this state, by field name."""
        return {}


def parabola_minimum(value: Array, slope: Array, distance: Array, far_value: Array) -> Array:
    """Where the parabola with this value and slope, and `far_value` at `distance`, is least.

    It is given as a share of `distance`, and is 0 if `far_value` is infinite.
    """
    linear = slope * distance
    quadratic = far_value - value - linear
    return jnp.where(quadratic > 0, -0.5 * linear / jnp.where(quadratic > 0, quadratic, 1), 0.5)


def read_search(line_search: LineSearch | None, default: LineSearch) -> LineSearch:
    if line_search is None:
        return default
    return checks.instance("line_search", line_search, LineSearch, "jn.line_searches.bisection()")
