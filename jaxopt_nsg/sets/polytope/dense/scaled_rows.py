"""Dense linear constraints and the bounds as one well-scaled list of two-sided constraints."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.numerics import max_abs, nonzero
from jaxopt_nsg.base.pytree import pytree
from jaxopt_nsg.core.scaling import power_of_two
from jaxopt_nsg.inputs.bounds import Box


def nearness(dtype: Any) -> float:
    """A value this close to a side, relative to its terms, is on that side."""
    return float(jnp.finfo(dtype).eps) ** 0.8


def least_pivot(dtype: Any) -> float:
    """A rate of change below this share of the largest is taken for rounding."""
    return float(jnp.finfo(dtype).eps) ** 0.625


@pytree
class Polytope:
    """`lower <= values(u) <= upper` in the variables `u = x / units`. The n bounds come first, then the rows.

    All scales are powers of two, so that scaling rounds nothing.
    """

    rows: Array
    lower: Array
    upper: Array
    units: Array
    weights: Array
    """What each of the user's constraints was multiplied by."""
    gauge: Array
    """Turns a slope along a scaled constraint into the units of the user's gradient."""
    nearness: Array

    @classmethod
    def build(cls, matrix: Array, sides: Box, box: Box, units: Array | None) -> "Polytope":
        """With no `units`, the rows are not scaled either."""
        row_weights = jnp.ones_like(sides.lower)
        if units is None:
            units = jnp.ones_like(box.lower)
        else:
            row_weights = 1 / power_of_two(_largest(matrix * units[None, :], axis=1))
        weights = jnp.concatenate([1 / units, row_weights])
        sizes = jnp.concatenate([jnp.ones_like(units), _largest(matrix, axis=1)])
        lower, upper = (weights * jnp.concatenate(pair) for pair in zip(box, sides, strict=True))
        scaled = row_weights[:, None] * matrix * units[None, :]
        near = jnp.asarray(nearness(units.dtype), units.dtype)
        return cls(scaled, lower, upper, units, weights, weights * sizes, near)

    @property
    def size(self) -> int:
        return self.units.size

    @property
    def is_equality(self) -> Array:
        return self.lower == self.upper

    def values(self, u: Array) -> Array:
        return jnp.concatenate([u, self.rows @ u])

    def combine(self, shares: Array) -> Array:
        """The sum of the constraints' normals, each times its share."""
        return shares[: self.size] + shares[self.size :] @ self.rows

    def normal(self, index: Array) -> Array:
        row = jax.lax.dynamic_index_in_dim(self.rows, jnp.maximum(index - self.size, 0), keepdims=False)
        return jnp.where(index < self.size, jnp.arange(self.size, dtype=jnp.int32) == index, row)

    def terms(self, sizes: Array) -> Array:
        return jnp.concatenate([sizes, jnp.abs(self.rows) @ sizes])

    def rounding(self, sizes: Array) -> Array:
        """How far rounding may have moved each value, at a point computed from terms of these sizes."""
        own, eps = self.nearness * self.terms(sizes), jnp.finfo(sizes.dtype).eps
        return own + jnp.minimum(4 * eps, self.nearness / 4) * jnp.max(sizes)

    def room(self, u: Array, travelled: Any = 0) -> Box:
        """How far each value may fall and rise. It is exactly 0 on a side, and of the wrong sign beyond."""
        values, rounding = self.values(u), self.rounding(jnp.abs(u) + jnp.abs(travelled))
        gaps = (side - values for side in (self.lower, self.upper))
        return Box(*(jnp.where(jnp.abs(gap) <= rounding, 0, gap) for gap in gaps))

    def rates(self, direction: Array) -> Array:
        """How fast each value changes along a direction, without what is only rounding."""
        rates = self.values(direction)
        return jnp.where(jnp.abs(rates) > least_pivot(rates.dtype) * max_abs(direction), rates, 0)


def longest_step(room: Box, rates: Array) -> Array:
    """The ratio test."""
    steps = jnp.where(rates > 0, room.upper, room.lower) / nonzero(rates)
    return jnp.maximum(jnp.min(jnp.where(rates == 0, jnp.inf, steps)), 0)


def largest_in_columns(matrix: Array, scale: Array) -> Array:
    scaled = matrix * scale[None, :]
    return _largest(scaled / _largest(scaled, axis=1)[:, None], axis=0)


def _largest(matrix: Array, axis: int) -> Array:
    largest = jnp.max(jnp.abs(matrix), axis=axis)
    return jnp.where(largest > 0, largest, 1)
