"""A descent method's parts, bound to one objective."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.numerics import dot, max_abs, nonzero
from jaxopt_nsg.base.pytree import pytree
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.proximal import Proximal
from jaxopt_nsg.directions.base import Direction, FeasibleDirection
from jaxopt_nsg.directions.spectral import Spectral
from jaxopt_nsg.line_searches.base import LineSearch
from jaxopt_nsg.oracles.base import Estimate
from jaxopt_nsg.oracles.verification import Verified


@pytree
class Scale:
    lengths: Array
    size: Array
    """How much f changes over a length."""
    units: Array
    """In these the Hessian is near the identity, so that no product of two vectors overflows."""
    per_unit: Array
    """Their reciprocals. Both are kept so that an ordinary step divides by nothing."""
    growth: Array
    """How many lengths the run had come at its last review, or 1."""
    next_check: Array
    """The iteration before which lagging variables are left alone."""
    revised_at: Array
    """The iteration of the last revision, or -1."""

    def resized(self, lengths: Array, size: Array) -> "Scale":
        units = lengths * jax.lax.rsqrt(size)
        return replace(self, lengths=lengths, size=size, units=units, per_unit=1 / units)

    def from_first_slopes(self, slopes: Array) -> "Scale":
        size = max_abs(slopes * self.lengths)
        is_usable = (size > jnp.finfo(size.dtype).tiny) & jnp.isfinite(size)
        return self.resized(self.lengths, jnp.where(is_usable, size, self.size))


@dataclass(frozen=True)
class Parts:
    objective: Objective
    direction: Direction
    search: LineSearch
    gradients: Verified

    @property
    def feasible_direction(self) -> FeasibleDirection | None:
        return self.direction if isinstance(self.direction, FeasibleDirection) else None

    @property
    def has_prox(self) -> bool:
        return self.objective.proximal is not None

    @property
    def follows_prox(self) -> bool:
        """Other directions than the spectral one search along a straight line to a projected point."""
        return self.has_prox and isinstance(self.direction, Spectral)

    @property
    def proximal(self) -> Proximal:
        assert self.objective.proximal is not None
        return replace(self.objective.proximal, weight=self.objective.merit_slope)

    def working_gradient(self, estimate: Estimate, state: Any) -> Array:
        """The gradient to search by. A sketch, unlike the unbiased estimate, has the right slope."""
        if estimate.sketch is None:
            return estimate.gradient
        # In scaled variables too, it has to point along the direction that was explored.
        units = self.units(state.scale)
        explored = estimate.sketch / nonzero(max_abs(estimate.sketch)) / units
        explored /= nonzero(max_abs(explored))
        sketch = (
            explored * (dot(estimate.sketch, explored * units) / nonzero(dot(explored, explored))) / units
        )
        return jnp.where(self.gradients.is_conclusive(state.oracle_state), estimate.gradient, sketch)

    def per_unit(self, scale: Scale) -> Any:
        return scale.per_unit if self.rescales and self.feasible_direction is None else 1 / self.units(scale)

    def unless_held(self, y: Array, x: Array, s: Array) -> Array:
        """The change of the gradient, less the entries of variables that stayed on a bound."""
        box = self.objective.box
        if box is None:
            return y
        return jnp.where((s == 0) & ((x == box.lower) | (x == box.upper)), 0, y)

    @property
    def has_only_a_box(self) -> bool:
        return self.feasible_direction is None and not self.has_prox

    @property
    def tests(self) -> bool:
        """Whether the stopping test is ours to make, and not a wrapping solver's."""
        return self.objective.units is None

    @property
    def rescales(self) -> bool:
        return self.tests and (self.direction.takes_scaled_moves or self.feasible_direction is not None)

    def units(self, scale: Scale) -> Any:
        """Those of the variables that the direction sees."""
        if self.objective.units is not None:
            return self.objective.units
        return scale.units if self.rescales and self.feasible_direction is None else 1
