"""Operations that XLA cannot put in a kernel, written with ones that it can.

Each pays only while its arrays are small. Beyond that, XLA's libraries and threads are faster.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_nsg.backend.tracing import operations_of

Expansion = Callable[..., Any]

MOST_ENTRIES = 2**16
"""Of a reduction, and of the updates of a scatter."""
MOST_MULTIPLICATIONS = 2**20
LONGEST_SORT = 256
LARGEST_FACTORISATION = 32
CHUNK = 2048
"""A reduction of this many entries fits in a kernel."""

COMBINERS: dict[str, Callable[[Array, Array], Array]] = {
    "scatter": lambda old, new: new,
    "scatter-add": jnp.add,
    "scatter-sub": jnp.subtract,
    "scatter-mul": jnp.multiply,
    "scatter-min": jnp.minimum,
    "scatter-max": jnp.maximum,
}
REDUCERS = {
    f"reduce_{name}": getattr(jax.lax, f"reduce_{name}")
    for name in ("sum", "prod", "max", "min", "and", "or")
}


def expansion_of(equation: Any) -> Expansion | None:
    """A function of the equation's operands that gives its results, if there is one for their sizes."""
    name, params = equation.primitive.name, equation.params
    kinds = [atom.aval for atom in equation.invars]
    # A scatter over a whole array has no indices.
    data = kinds[::2] if name in COMBINERS else kinds
    if not kinds or not all(math.prod(kind.shape) for kind in data):
        return None
    first, size = kinds[0], max(math.prod(kind.shape) for kind in kinds)
    if name == "dot_general" and operations_of(equation) <= MOST_MULTIPLICATIONS:
        return functools.partial(_product, params["dimension_numbers"], equation.outvars[0].aval)
    if size > MOST_ENTRIES:
        return None
    if name in COMBINERS and (name != "scatter" or params["update_jaxpr"] is None):
        return functools.partial(_scatter, COMBINERS[name], params["dimension_numbers"], params["mode"])
    if name in REDUCERS:
        return functools.partial(_reduce, REDUCERS[name], params["axes"])
    if name == "sort" and first.shape[params["dimension"]] <= LONGEST_SORT and first.dtype.kind != "c":
        return functools.partial(_sort, params["dimension"], params["num_keys"])
    if name in FACTORISATIONS and max(first.shape[-2:]) <= LARGEST_FACTORISATION and first.dtype.kind == "f":
        return functools.partial(_for_each, functools.partial(FACTORISATIONS[name], **params), 2)
    return None


def _for_each(function: Expansion, rank: int, *arrays: Array) -> Any:
    """Apply it to the last `rank` axes, in a loop over the others."""
    if arrays[0].ndim == rank:
        return function(*arrays)
    return jax.lax.map(lambda row: _for_each(function, rank, *row), arrays)


def _grouped(array: Array, *groups: Any) -> Array:
    """With one axis for each group of its axes."""
    sizes = [math.prod(array.shape[axis] for axis in group) for group in groups]
    return array.transpose([axis for group in groups for axis in group]).reshape(sizes)


def _others(array: Array, *taken: Any) -> list[int]:
    return [axis for axis in range(array.ndim) if not any(axis in axes for axes in taken)]


def _product(dimensions: Any, result: Any, left: Array, right: Array) -> Array:
    """As products of a matrix and a vector, which XLA writes out and vectorises."""
    A, B = (
        _grouped(array.astype(result.dtype), batched, _others(array, batched, summed), summed)
        for array, summed, batched in zip((left, right), *dimensions, strict=True)
    )

    def times_transpose(A: Array, B: Array) -> Array:
        if len(A) > len(B):
            return times_transpose(B, A).T
        if len(B) == 1:
            return jnp.sum(A * B, keepdims=True)
        # The longer side lies along the processor's vectors.
        columns = B.T
        return jax.lax.map(lambda row: B @ row if B.shape[1] > len(B) else row @ columns, A)

    product = times_transpose(A[0], B[0]) if len(A) == 1 else _for_each(times_transpose, 2, A, B)
    return product.reshape(result.shape)


def _reduce(reducer: Any, axes: tuple[int, ...], array: Array) -> Array:
    kept = _others(array, axes)
    rows, shape = _grouped(array, kept, axes), [array.shape[axis] for axis in kept]
    is_real_sum = reducer is jax.lax.reduce_sum and array.dtype.kind == "f"
    if len(rows) > 1 and is_real_sum and rows.shape[1] > 1:
        return (rows @ jnp.ones(rows.shape[1], array.dtype)).reshape(shape)
    if len(rows) > 1:
        return jax.lax.map(lambda row: reducer(row, (0,)), rows).reshape(shape)
    if is_real_sum:
        # Padding the last line would keep XLA from vectorising whatever computes the entries.
        whole = rows.size - rows.size % 64
        lines = rows[0, :whole].reshape(-1, 64)
        return (jnp.sum(jnp.ones(len(lines), array.dtype) @ lines) + jnp.sum(rows[0, whole:])).reshape(shape)
    # Without a loop, XLA would compile whatever computes the entries once for each chunk.
    whole = (rows.size - 1) // CHUNK * CHUNK
    parts = jax.lax.map(lambda chunk: reducer(chunk, (0,)), rows[0, :whole].reshape(-1, CHUNK))
    return reducer(jnp.concatenate([parts, rows[0, whole:]]), (0,)).reshape(shape)


def _scatter(combine: Any, dimensions: Any, mode: Any, array: Array, indices: Array, updates: Array) -> Array:
    """One window after another."""
    spanned = _others(array, dimensions.inserted_window_dims, dimensions.operand_batching_dims)
    sizes = {axis: updates.shape[of] for axis, of in zip(spanned, dimensions.update_window_dims, strict=True)}
    window = [sizes.get(axis, 1) for axis in range(array.ndim)]
    window_axes = dimensions.update_window_dims
    windows = _grouped(updates, _others(updates, window_axes), window_axes)
    starts = {axis: indices[..., k] for k, axis in enumerate(dimensions.scatter_dims_to_operand_dims)}
    batched = zip(dimensions.operand_batching_dims, dimensions.scatter_indices_batching_dims, strict=True)
    starts |= {axis: jax.lax.broadcasted_iota(indices.dtype, indices.shape[:-1], of) for axis, of in batched}

    def update(array: Array, row: tuple[dict[int, Array], Array]) -> tuple[Array, None]:
        corner = [row[0].get(axis, np.zeros((), indices.dtype)) for axis in range(array.ndim)]
        old = jax.lax.dynamic_slice(array, corner, window, allow_negative_indices=False)
        new = combine(old, row[1].reshape(window))
        if mode != jax.lax.GatherScatterMode.CLIP:
            for axis, start in row[0].items():
                last = min(array.shape[axis] - window[axis], np.iinfo(start.dtype).max)
                new = jnp.where((start >= 0) & (start <= last), new, old)
        return jax.lax.dynamic_update_slice(array, new, corner, allow_negative_indices=False), None

    return jax.lax.scan(update, array, (jax.tree.map(jnp.ravel, starts), windows))[0]


def _sort(axis: int, keys: int, *arrays: Array) -> list[Array]:
    """An entry's place is the number of those that come before it. So the sort is stable."""

    def sort_row(*rows: Array) -> list[Array]:
        places = jnp.arange(len(rows[0]), dtype=jnp.int32)

        def place_of(i: Array) -> Array:
            is_before = places < i
            for key in reversed(rows[:keys]):
                # NaN sorts last.
                is_less = lambda a, b: (a < b) | ((a == a) & (b != b))
                is_before = is_less(key, key[i]) | (is_before & ~is_less(key[i], key))
            return jnp.sum(is_before, dtype=jnp.int32)

        order = places.at[jax.lax.map(place_of, places)].set(places, mode="clip")
        return [row.at[order].get(mode="clip") for row in rows]

    rows = _for_each(sort_row, 1, *(jnp.moveaxis(array, axis, -1) for array in arrays))
    return [jnp.moveaxis(array, -1, axis) for array in rows]


def _cholesky(A: Array) -> Array:
    """All NaN unless A is positive definite, as with LAPACK."""
    rows = jnp.arange(len(A))

    def add_column(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        U, is_definite = carry
        rest = _row(A.T, j) - _row(U.T, j) @ U
        pivot = _row(rest, j)
        return _with_row(U, j, jnp.where(rows >= j, rest / jnp.sqrt(pivot), 0)), is_definite & (pivot > 0)

    U, is_definite = jax.lax.fori_loop(0, len(A), add_column, (jnp.zeros_like(A), jnp.asarray(True)))
    return jnp.where(is_definite, U.T, jnp.nan)


def _triangular_solve(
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


def _lu(A: Array) -> tuple[Array, Array, Array]:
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


FACTORISATIONS: dict[str, Expansion] = {
    "cholesky": _cholesky,
    "lu": _lu,
    "triangular_solve": _triangular_solve,
}
