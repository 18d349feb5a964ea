"""Factorisations and triangular solves of one small real matrix, as loops that fit in a kernel."""

import jax
import jax.numpy as jnp
from jax import Array


def cholesky(A: Array) -> Array:
    """All NaN unless A is positive definite, as with LAPACK."""
    rows = jnp.arange(len(A))

    def add_column(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        U, is_definite = carry
        rest = _row(A.T, j) - _row(U.T, j) @ U
        pivot = _row(rest, j)
        return _with_row(U, j, jnp.where(rows >= j, rest / jnp.sqrt(pivot), 0)), is_definite & (pivot > 0)

    U, is_definite = jax.lax.fori_loop(0, len(A), add_column, (jnp.zeros_like(A), jnp.asarray(True)))
    return jnp.where(is_definite, U.T, jnp.nan)


def triangular_solve(
    A: Array, B: Array, *, left_side: bool, lower: bool, transpose_a: bool, unit_diagonal: bool, **_: bool
) -> Array:
    """By substitution, a row of the solution at a time."""
    if transpose_a == left_side:
        A, lower = A.T, not lower
    B, rows = (B if left_side else B.T), jnp.arange(len(A))

    def add_row(step: Array, X: Array) -> Array:
        i = step if lower else len(A) - 1 - step
        row = _row(A, i)
        rest = _row(B, i) - jnp.where(rows < i if lower else rows > i, row, 0) @ X
        return _with_row(X, i, rest if unit_diagonal else rest / _row(row, i))

    X = jax.lax.fori_loop(0, len(A), add_row, jnp.zeros_like(B))
    return X if left_side else X.T


def lu(A: Array) -> tuple[Array, Array, Array]:
    """With partial pivoting: both factors in one matrix, the pivots, and the order of the rows."""
    rows, columns = (jnp.arange(size, dtype=jnp.int32) for size in A.shape)

    def eliminate(carry: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
        p = jax.lax.argmax(jnp.where(rows >= k, jnp.abs(_row(carry[0].T, k)), -1), 0, jnp.int32)
        A, order = (_with_row(_with_row(a, k, _row(a, p)), p, _row(a, k)) for a in carry)
        row = _row(A, k)
        pivot, below = _row(row, k), (rows > k)[:, None]
        factors = (_row(A.T, k) / jnp.where(pivot == 0, 1, pivot))[:, None]
        A = jnp.where(below & (columns > k), A - factors * row, jnp.where(below & (columns == k), factors, A))
        return (A, order), p

    (A, order), pivots = jax.lax.scan(eliminate, (A, rows), rows[: min(A.shape)])
    return A, pivots, order


def _row(array: Array, i: Array) -> Array:
    return jax.lax.dynamic_index_in_dim(array, i, keepdims=False, allow_negative_indices=False)


def _with_row(array: Array, i: Array, row: Array) -> Array:
    return jax.lax.dynamic_update_index_in_dim(array, row, i, 0, allow_negative_indices=False)
