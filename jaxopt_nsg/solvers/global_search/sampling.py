"""Random numbers, and points that fill a box evenly.

On a CPU, `jax.random` costs a swarm several times what its flight and a cheap objective do. These draws hash
a counter instead, in a few integer operations that fuse with whatever uses them.
"""

import math
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_nsg.core.ledger import Ledger

GOLDEN = np.uint32(0x9E3779B9)
"""2³² over the golden ratio. It is odd, so a counter that adds it visits every word."""


def random_words(ledger: Ledger, *shapes: tuple[int, ...]) -> tuple[list[Array], Ledger]:
    """One array of random 32-bit words for each shape, from the solver's stream."""
    counter, salt = ledger.key[0], _mix(ledger.key[1] + GOLDEN)
    arrays = []
    for shape in shapes:
        counter += GOLDEN
        offset, mask = _mix(counter ^ salt), _mix(_mix(counter) + salt)
        index = jax.lax.iota(jnp.uint32, math.prod(shape)).reshape(shape)
        arrays.append(_mix(_mix(index + offset) ^ mask))
    return arrays, replace(ledger, key=jnp.stack([counter, ledger.key[1]]))


def uniform(ledger: Ledger, dtype: Any, *shapes: tuple[int, ...]) -> tuple[list[Array], Ledger]:
    """One array of uniform draws from (0, 1) for each shape."""
    arrays, ledger = random_words(ledger, *shapes)
    return [as_fraction(words, dtype) for words in arrays], ledger


def as_fraction(words: Array, dtype: Any) -> Array:
    """The top 23 bits as a number strictly between 0 and 1, the same in either precision."""
    return ((words >> 9).astype(jnp.int32).astype(dtype) + 0.5) * 2.0**-23


def even_stride(size: int) -> np.ndarray:
    """Adding these words again and again, with overflow, gives Richtmyer's low-discrepancy sequence.

    They are the fractional parts of the square roots of the first primes.
    """
    is_prime = np.ones(int(size * (math.log(size) + 3)) + 3, bool)
    is_prime[:2] = False
    for factor in range(2, math.isqrt(len(is_prime)) + 1):
        is_prime[factor**2 :: factor] = False
    return (np.sqrt(np.flatnonzero(is_prime)[:size]) % 1 * 2**32).astype(np.uint32) | np.uint32(1)


def _mix(word: Array) -> Array:
    """The finaliser of MurmurHash3: a permutation in which each bit affects all others."""
    word = (word ^ (word >> 16)) * np.uint32(0x85EBCA6B)
    word = (word ^ (word >> 13)) * np.uint32(0xC2B2AE35)
    return word ^ (word >> 16)
