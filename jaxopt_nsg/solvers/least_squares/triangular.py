"""QR factors and triangular solves. Small ones are plain loops, since LAPACK would end the fast path."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.numerics import nonzero

SMALL, SHORT = 17, 4095
"""The most columns, and the longest, that loops factor faster than LAPACK does."""


def r_factor(columns: Array) -> Array:
    """The square R of a matrix that is given by its columns."""
    count, length = columns.shape
    if count <= SMALL and length <= SHORT:
        return _gram_schmidt(columns, 0)
    return jnp.linalg.qr(jnp.pad(columns.T, ((0, max(count - length, 0)), (0, 0))), mode="r")


def revealing_r_factor(columns: Array, negligible: Array) -> Array:
    """As `r_factor`, with a row of zeros for each column within `negligible` of the earlier ones' span."""
    is_small = len(columns) <= SMALL and columns.shape[1] <= SHORT
    return _gram_schmidt(columns if is_small else r_factor(columns).T, negligible)


def _gram_schmidt(columns: Array, negligible: Array | float) -> Array:
    """The modified method. With the right side as the last column it is stable for least squares (Björck)."""
    index = jnp.arange(len(columns), dtype=jnp.int32)

    def eliminate(rest: Array, k: Array) -> tuple[Array, Array]:
        column = rest[k]
        products = rest @ column
        length = jnp.sqrt(products[k])
        over_length = jnp.where(length > negligible, 1 / nonzero(length), 0)
        row = jnp.where(index >= k, products * over_length, 0)
        return rest - (row * over_length)[:, None] * column[None, :], row

    return jax.lax.scan(eliminate, columns, index)[1]


def solve(R: Array, b: Array, *, transposed: bool = False) -> Array:
    """z with R z = b, or Rᵀ z = b. An entry whose pivot is 0 is 0."""
    index, rows = jnp.arange(len(b), dtype=jnp.int32), R.T if transposed else R

    def substitute(z: Array, k: Array) -> tuple[Array, None]:
        pivot = rows[k, k]
        entry = jnp.where(pivot == 0, 0, (b[k] - jnp.sum(rows[k] * z)) / nonzero(pivot))
        return jnp.where(index == k, entry, z), None

    return jax.lax.scan(substitute, jnp.zeros_like(b), index, reverse=not transposed)[0]
