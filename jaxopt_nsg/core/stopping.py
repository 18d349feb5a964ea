"""The one stopping test. It reads the *gain*: the decrease gᵀH⁻¹g / 2 that Newton's step predicts.

The gain is the same in any units and under any linear change of the variables, and it needs no start. A
point passes if its gain is lost in rounding. Where f and x both tend to 0 there is no rounding, so a point
also passes if its gradient is at most `tol`, and Newton's step is negligible beside the recent progress.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.numerics import dot, first_known, max_abs
from jaxopt_nsg.base.pytree import pytree, select
from jaxopt_nsg.core.ledger import Point
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.inputs.bounds import Box

LOOSEST = 0.1
"""The largest `tol` that is read as a share. A larger one can only be meant in the user's units."""
CONFIRMATIONS = 3
"""How many gradients in a row must vanish, when each is a random draw."""
DIVERGED = 1e15
"""A run is far once x has grown this many times, or the value has fallen by its square."""


def grid_gain(x: Array, root_curvature: Array) -> Array:
    """How much f rises when a minimiser is rounded. Curvature is given as √Hᵢᵢ, which cannot overflow."""
    steps = root_curvature * (jnp.finfo(x.dtype).eps * x)
    return dot(steps, steps)


def rounding(objective: Objective, value: Array) -> Array:
    """Of a value. It is never 0, since a product of two tiny numbers would be flushed to 0."""
    info = jnp.finfo(value.dtype)
    return objective.model.resolution * jnp.abs(value) + info.tiny / info.eps


def relative_tol(objective: Objective) -> Array:
    """A `tol` that is tighter than any run could make a share is meant in the user's units too."""
    return jnp.clip(objective.limits.tol, float(jnp.finfo(objective.dtype).eps) ** (2 / 3), LOOSEST)


def fit_allowance(objective: Objective, point: Point, root_curvature: Array) -> Array:
    """A sum of squares has a natural zero, so its own size stands for the progress (Bates and Watts)."""
    share = jnp.maximum(relative_tol(objective) ** 2 / 4, objective.model.resolution / 4)
    return share * point.value + grid_gain(point.x, root_curvature) / 2


@pytree
class Progress:
    """The *anchor* from which recent progress counts: where the gradient first fell to the root of `tol`."""

    first_optimality: Array
    x: Array
    value: Array
    """Infinite until there is an anchor."""
    optimality: Array

    @classmethod
    def open(cls, x: Array) -> "Progress":
        inf = jnp.asarray(jnp.inf, x.dtype)
        return cls(inf, x, inf, inf)

    def after(self, objective: Objective, point: Point, optimality: Array, is_due: Any = False) -> "Progress":
        """A faint function has a small gradient everywhere, so that must also fall from its first size."""
        first = first_known(self.first_optimality, optimality)
        is_due |= optimality <= jnp.sqrt(relative_tol(objective)) * jnp.minimum(first, 1)
        anchored = Progress(first, point.x, point.value, optimality)
        kept = Progress(first, self.x, self.value, self.optimality)
        return select(is_due & jnp.isinf(self.value), anchored, kept)

    def goal(self, objective: Objective) -> Array:
        """The optimality at which a method should claim, so that its claim is likely to pass."""
        tol = jnp.minimum(objective.limits.tol, relative_tol(objective) * self.first_optimality)
        return jnp.fmin(tol, step_share(objective) / 2 * self.optimality)

    def allowed_gain(self, objective: Objective, point: Point, optimality: Array) -> Array:
        recent = jnp.minimum(jnp.abs(self.value - point.value), 1)
        is_near = (optimality <= objective.limits.tol) & jnp.isfinite(self.value)
        return jnp.where(is_near, relative_tol(objective) * recent, 0)


def step_share(objective: Objective) -> Array:
    """Of the way from the anchor, the most that Newton's step may be.

    Down an exponential wall the gain falls steadily too, but the steps stay as long. No wall is this many
    steps high, since f would overflow.
    """
    return relative_tol(objective) ** (2 / 3)


@pytree
class Extent:
    """The sizes of x and of f with which a run began. Only the test for divergence reads them."""

    x: Array
    value: Array

    @classmethod
    def open(cls, objective: Objective, x: Array) -> "Extent":
        return cls(size_of_start(objective, x), jnp.asarray(jnp.inf, x.dtype))

    def having_seen(self, size: Array) -> "Extent":
        """`size` is that of the first value, or of its change over the scale."""
        return Extent(self.x, first_known(self.value, size))

    def is_exceeded(self, point: Point) -> Array:
        return has_run_off(point.x, self.x) | (point.value < -(DIVERGED**2) * self.value)


def size_of_start(objective: Objective, x: Array) -> Array:
    return jnp.maximum(max_abs(objective.lengths(x)), max_abs(x))


def has_run_off(x: Array, start_size: Array) -> Array:
    return max_abs(x) > DIVERGED * start_size


def projected_slopes(slopes: Array, room: Box) -> Array:
    """The sizes of a Lagrangian's slopes, but no more than the `room` to step against them."""
    return jnp.abs(jnp.clip(-slopes, jnp.minimum(room.lower, 0), jnp.maximum(room.upper, 0)))
