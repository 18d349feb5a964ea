"""A descent method's parts, bound to one objective."""

from collections.abc import Callable
from dataclasses import dataclass

from jax import Array

from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.directions.direction import Direction, FeasibleDirection
from jaxopt_nsg.line_searches.search import LineSearch
from jaxopt_nsg.oracles.oracle import Estimate
from jaxopt_nsg.oracles.verified import Verified


@dataclass(frozen=True)
class Parts:
    objective: Objective
    direction: Direction
    search: LineSearch
    gradients: Verified
    safeguarded: bool
    measure: Callable[[Array, Array], Array] | None

    @property
    def keeper(self) -> FeasibleDirection | None:
        return self.direction if isinstance(self.direction, FeasibleDirection) else None

    def working_gradient(self, estimate: Estimate) -> Array:
        """The gradient to search by. A sketch, unlike the unbiased estimate, has the right slope."""
        return estimate.sketch if self.safeguarded and estimate.sketch is not None else estimate.gradient
