"""The latest outputs. On a grid a search often comes back to a point, and need not pay for it again."""

import math
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.numerics import GOLDEN, mix
from jaxopt_nsg.base.pytree import pytree

MOST_POINTS, MOST_NUMBERS, LEAST_POINTS = 8192, 2**20, 64
EXHAUSTED = 5000
"""A search that meets only known points this many times in a row has nothing left to try."""


@pytree
class Memory:
    names: tuple[Array, Array]
    """Two hashes of each point. The second is odd, so an unused place matches nothing."""
    outputs: Any
    count: Array
    recalls: Array
    """Since the last new point."""

    @classmethod
    def open(cls, outputs: Any) -> "Memory":
        numbers = sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(outputs))
        size = min(MOST_POINTS, max(MOST_NUMBERS // numbers, LEAST_POINTS))
        rows = jax.tree.map(lambda leaf: jnp.zeros((size, *leaf.shape), leaf.dtype), outputs)
        return cls((jnp.zeros(size, jnp.uint32),) * 2, rows, jnp.int32(0), jnp.int32(0))

    def find(self, x: Array) -> Array:
        """The place of `x`, or -1."""
        first, second = _name(x)
        matches = (self.names[0] == first) & (self.names[1] == second)
        return jnp.max(jnp.where(matches, jnp.arange(len(matches), dtype=jnp.int32), -1))

    def at(self, place: Array) -> Any:
        return jax.tree.map(lambda rows: rows[place], self.outputs)

    def after(self, x: Array, outputs: Any, is_new: Array, is_kept: Array) -> "Memory":
        place = self.count % len(self.names[0])
        put = lambda rows, row: jax.lax.dynamic_update_index_in_dim(
            rows, jnp.where(is_kept, row, rows[place]), place, 0
        )
        names, rows = jax.tree.map(put, (self.names, self.outputs), (_name(x), outputs))
        recalls = jnp.where(is_new, 0, self.recalls + 1)
        return replace(self, names=names, outputs=rows, count=self.count + is_kept, recalls=recalls)


def _name(x: Array) -> tuple[Array, Array]:
    words = jax.lax.bitcast_convert_type(x, jnp.uint32).ravel()
    salts = mix(jnp.arange(1, words.size + 1, dtype=jnp.uint32) * GOLDEN)
    first, second = (jnp.sum(mix(each), dtype=jnp.uint32) for each in (words + salts, mix(words) ^ salts))
    return first, second | 1
