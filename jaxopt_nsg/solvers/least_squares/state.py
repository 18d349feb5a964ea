"""What the Levenberg-Marquardt method remembers."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.numerics import nonzero, row_norms
from jaxopt_nsg.base.pytree import pytree
from jaxopt_nsg.core.ledger import Point
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.solver import SolverState
from jaxopt_nsg.core.stopping import fit_allowance
from jaxopt_nsg.inputs.residuals import Residuals

FLOOR = 0.01
"""Dᵢ is at least this times ‖r‖ over the variable's length, so that a faint column brings no leap."""
LEAST_RADIUS = 0.01
"""The first Δ is at least this share of ‖r‖."""


@pytree
class Linear:
    """What the model r + J s says of a point. Here r and J are those of the effective residuals."""

    gradient: Array
    norms: Array
    """Of the columns of J."""
    gain: Array
    """The decrease that the Gauss-Newton step predicts, or infinity if that is not known."""
    is_deficient: Array
    """Whether the columns of the free variables depend on each other."""


@pytree
class Region:
    """The trust region ‖D s‖ ≤ Δ, as in Moré's implementation."""

    seen: Array
    """The largest norm that each column has had. It shrinks with ‖r‖, so that a far start is forgotten."""
    D: Array
    radius: Array
    """Δ, or 0 until a Jacobian has set it."""

    @classmethod
    def open(cls, x: Array) -> "Region":
        return cls(jnp.zeros_like(x), jnp.ones_like(x), jnp.zeros((), x.dtype))

    def at(self, objective: Objective, state: "FitState", point: Point, norms: Array) -> "Region":
        size = norm_of(point)
        seen = jnp.maximum(norms, self.seen * jnp.minimum(size / nonzero(norm_of(state.here)), 1))
        lengths = jnp.maximum(objective.lengths(point.x), jnp.abs(point.x - state.origin))
        D = nonzero(jnp.maximum(seen, FLOOR * size / lengths))
        first = row_norms((D * jnp.where(point.x == 0, lengths, point.x))[None])[0]
        radius = jnp.where(self.radius > 0, self.radius, jnp.maximum(first, LEAST_RADIUS * size))
        return Region(seen, D, radius)

    def is_lost(self, norms: Array) -> Array:
        """The variables that had an effect, and have reached a plateau."""
        return (norms <= jnp.finfo(norms.dtype).eps * self.seen) & (self.seen > 0)


@pytree
class Trial:
    """The next point to evaluate."""

    x: Array
    predicted: Array
    """The decrease that the model promises."""
    slope: Array
    length: Array
    """‖D s‖."""
    is_forced: Array
    """It is taken whatever its value, as the start is."""
    is_corrected: Array

    @classmethod
    def forced(cls, x: Array) -> "Trial":
        zero = jnp.zeros((), x.dtype)
        return cls(x, zero, zero, zero, jnp.asarray(True), jnp.asarray(False))


@pytree
class FitState(SolverState):
    here: Point
    linear: Linear
    model: Any
    """What the dense or the matrix-free model keeps beside it."""
    region: Region
    trial: Trial
    origin: Array
    first_value: Array
    """Infinite until the start has its Jacobian."""
    level: Array
    """Steps in a row that have gained nothing beyond rounding."""
    rejections: Array
    differences: Any

    def restarted(self, x: Array) -> "FitState":
        """Go to `x`, and forget the trust region."""
        zero = jnp.int32(0)
        return replace(self, trial=Trial.forced(x), region=Region.open(x), level=zero, rejections=zero)


def residuals_of(objective: Objective) -> Residuals:
    assert objective.model.residuals is not None
    return objective.model.residuals


def norm_of(point: Point) -> Array:
    """‖r‖."""
    return jnp.sqrt(2 * point.value)


def is_free(objective: Objective, x: Array, gradient: Array) -> Any:
    """The variables that no bound holds."""
    if objective.box is None:
        return jnp.ones(x.shape, bool)
    below, above = objective.room(x)
    return jnp.where(gradient == 0, below + above, jnp.where(gradient > 0, below, above)) > 0


def grid_error(objective: Objective, state: FitState, x: Array) -> Array:
    """How much the residuals change when `x` is rounded."""
    return objective.model.resolution * row_norms((state.linear.norms * x)[None])[0]


def rounding(objective: Objective, state: FitState) -> Array:
    """Of f at `here`."""
    here, error = state.here, grid_error(objective, state, state.here.x)
    across = norm_of(here) / residuals_of(objective).size ** 0.5
    return 4 * objective.model.resolution * here.value + 2 * error * (across + error)


def allowed_gain(objective: Objective, state: FitState, point: Point) -> Array:
    """The gain of the Gauss-Newton step at which a fit claims."""
    return fit_allowance(objective, point, state.linear.norms)
