"""Reductions, safe quotients and a hash of words."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

GOLDEN = np.uint32(0x9E3779B9)
"""2³² over the golden ratio. It is odd, so a counter that adds it visits every word."""


def dot(a: Array, b: Array) -> Array:
    if not 128 <= a.size < 4096:
        return jnp.dot(a, b)
    # XLA sums a vector one entry at a time, but it vectorises the product of a matrix and a vector.
    products, half = a * b, a.size // 2
    halves = products[: 2 * half].reshape(2, half) @ jnp.ones(half, products.dtype)
    return jnp.sum(halves) + jnp.sum(products[2 * half :])


def norm(a: Array) -> Array:
    return jnp.sqrt(dot(a, a))


def row_norms(rows: Array) -> Array:
    """The 2-norm of each row. It squares nothing that could overflow or vanish."""
    ones = jnp.ones(rows.shape[-1], rows.dtype)
    sums = jnp.abs(rows) @ ones
    sums = jnp.where(sums < jnp.finfo(rows.dtype).tiny, 0, sums)
    return sums * jnp.sqrt((rows * (1 / nonzero(sums))[:, None]) ** 2 @ ones)


def max_abs(a: Array) -> Array:
    """The largest magnitude, or NaN if there is one. It has no derivative."""
    if not 16 < a.size < 4096:
        return jnp.max(jnp.abs(a)) if a.size else jnp.zeros((), a.dtype)
    # Magnitudes sort as their bit patterns do, and a maximum of integers vectorises.
    bits = jax.lax.bitcast_convert_type(jnp.abs(a), jnp.dtype(f"int{8 * a.dtype.itemsize}"))
    return jax.lax.bitcast_convert_type(jnp.max(bits), a.dtype)


def finite_or_inf(value: Array) -> Array:
    """NaN and both infinities rank worst, so that every comparison backs away from them."""
    return jnp.where(jnp.isfinite(value), value, jnp.inf)


def first_known(value: Array, otherwise: Array) -> Array:
    """For a field that is infinite until it is first set, and then stays."""
    return jnp.where(jnp.isinf(value), otherwise, value)


def nonzero(value: Array) -> Array:
    """A safe divisor, for quotients that are 0 or unused where `value` is 0."""
    return jnp.where(value == 0, 1, value)


def reciprocal(value: Array) -> Array:
    """`1 / value`, and 0 for 0."""
    return jnp.where(value == 0, 0, 1 / nonzero(value))


def mix(word: Array) -> Array:
    """The finaliser of MurmurHash3: a permutation in which each bit affects all others."""
    word = (word ^ (word >> 16)) * np.uint32(0x85EBCA6B)
    word = (word ^ (word >> 13)) * np.uint32(0xC2B2AE35)
    return word ^ (word >> 16)
