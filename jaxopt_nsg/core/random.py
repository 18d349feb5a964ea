"""Random numbers, and points that fill a box evenly.

On a CPU, `jax.random` costs a swarm several times what its update and a cheap objective do. These draws hash
a counter instead, in a few integer operations that fuse with whatever uses them.
"""

import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_nsg.base.numerics import GOLDEN, mix


def words(key: Array, index: Array) -> Array:
    """A random 32-bit word for each entry of `index`. Equal entries get equal words."""
    counter, seed = jax.random.key_data(key)
    return mix(index * GOLDEN + mix(mix(counter) ^ mix(seed + GOLDEN)))


def uniform(key: Array, dtype: Any, *shapes: tuple[int, ...]) -> list[Array]:
    """One array of uniform draws from (0, 1) for each shape."""
    ends = np.cumsum([0, *map(math.prod, shapes)])
    indices = (jnp.arange(start, end, dtype=jnp.uint32) for start, end in itertools.pairwise(ends))
    pairs = zip(indices, shapes, strict=True)
    return [as_fraction(words(key, i), dtype).reshape(shape) for i, shape in pairs]


def uniform_pairs(key: Array, dtype: Any, index: Array) -> list[Array]:
    """Two draws of 16 bits from [0, 1) for each entry of `index`."""
    both = words(key, index)
    return [half.astype(jnp.int32).astype(dtype) * 2.0**-16 for half in (both >> 16, both & 0xFFFF)]


def as_fraction(words: Array, dtype: Any) -> Array:
    """The top 23 bits as a number strictly between 0 and 1, the same in either precision."""
    return ((words >> 9).astype(jnp.int32).astype(dtype) + 0.5) * 2.0**-23


def as_normal(fractions: Array) -> Array:
    return math.sqrt(2) * jax.lax.erf_inv(2 * fractions - 1)


def even_stride(size: int) -> np.ndarray:
    """Adding these words again and again, with overflow, gives Richtmyer's low-discrepancy sequence.

    They are the fractional parts of the square roots of the first primes.
    """
    is_prime = np.ones(int(size * (math.log(size) + 3)) + 3, bool)
    is_prime[:2] = False
    for factor in range(2, math.isqrt(len(is_prime)) + 1):
        is_prime[factor**2 :: factor] = False
    return (np.sqrt(np.flatnonzero(is_prime)[:size]) % 1 * 2**32).astype(np.uint32) | np.uint32(1)
