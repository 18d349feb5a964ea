"""Dense linear constraints and the bounds as one well-scaled list of two-sided constraints."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.core.box import Box
from jaxopt_nsg.core.pytree import pytree
from jaxopt_nsg.core.vectors import max_abs

FAINT_COLUMN = 1 / 16
LARGEST_STRETCH = 1e8
WIDEST_UNIT = 1e3
"""A box many times wider than the start says nothing about a variable's scale."""


def nearness(dtype: Any) -> float:
    """A value this close to a side, relative to its terms, is on that side."""
    return float(jnp.finfo(dtype).eps) ** 0.8


def leniency(dtype: Any) -> float:
    """A violation below this share of its terms does not make a set empty."""
    return float(jnp.finfo(dtype).eps) ** 0.6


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

    @classmethod
    def build(cls, matrix: Array, sides: Box, box: Box, x: Array, *, scaled: bool = True) -> "Polytope":
        units, row_weights = _scales(matrix, box, x) if scaled else map(jnp.ones_like, (x, sides.lower))
        weights = jnp.concatenate([1 / units, row_weights])
        sizes = jnp.concatenate([jnp.ones_like(x), _largest(matrix, axis=1)])
        lower, upper = (weights * jnp.concatenate(pair) for pair in zip(box, sides, strict=True))
        return cls(
            row_weights[:, None] * matrix * units[None, :], lower, upper, units, weights, weights * sizes
        )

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

    def rounding(self, sizes: Array) -> Array:
        """How far rounding may have moved each value, at a point computed from terms of these sizes."""
        terms = jnp.concatenate([sizes, jnp.abs(self.rows) @ sizes])
        return nearness(sizes.dtype) * terms + 4 * jnp.finfo(sizes.dtype).eps * jnp.max(sizes)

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
    steps = jnp.where(rates > 0, room.upper, room.lower) / jnp.where(rates == 0, 1, rates)
    return jnp.maximum(jnp.min(jnp.where(rates == 0, jnp.inf, steps)), 0)


def _scales(matrix: Array, box: Box, x: Array) -> tuple[Array, Array]:
    """Units follow the box if it is finite, and grow for a variable that is faint in all its rows."""
    width = jnp.minimum(box.upper - box.lower, WIDEST_UNIT * jnp.maximum(1, jnp.abs(x)))
    units = jnp.where(jnp.all(jnp.isfinite(box.upper - box.lower)) & (width > 0), width, 1)
    stretched = matrix * units[None, :]
    columns = _largest(stretched / _largest(stretched, axis=1)[:, None], axis=0)
    stretch = jnp.where(columns < FAINT_COLUMN, jnp.minimum(1 / columns, LARGEST_STRETCH), 1)
    units = _power_of_two(units * stretch)
    return units, 1 / _power_of_two(_largest(matrix * units[None, :], axis=1))


def _largest(matrix: Array, axis: int) -> Array:
    largest = jnp.max(jnp.abs(matrix), axis=axis)
    return jnp.where(largest > 0, largest, 1)


def _power_of_two(value: Array) -> Array:
    info = jnp.finfo(value.dtype)
    bits = jax.lax.bitcast_convert_type(value, jnp.dtype(f"int{info.bits}"))
    return jax.lax.bitcast_convert_type((bits >> info.nmant) << info.nmant, value.dtype)
