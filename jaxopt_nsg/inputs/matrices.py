"""The matrix of a linear constraint: dense, or sparse in SciPy's form or JAX's."""

import hashlib
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_nsg.base.checks import is_traced

LARGEST_DENSE = 4_000_000
"""The most entries of a dense matrix."""


class SparseMatrix:
    """A constant sparse matrix. It passes through `jax.jit` as a static value, keyed by content."""

    def __init__(self, matrix: Any) -> None:
        from scipy import sparse

        self.csr = sparse.csr_array(matrix, dtype=np.float64, copy=True)
        self.csr.sum_duplicates()
        self.csr.eliminate_zeros()
        self.shape = self.csr.shape
        digest = hashlib.sha256(self.csr.data.tobytes())
        for indices in (self.csr.indices, self.csr.indptr):
            digest.update(indices.astype(np.int64).tobytes())
        self._content = (self.shape, digest.digest())

    def __hash__(self) -> int:
        return hash(self._content)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, SparseMatrix) and self._content == other._content

    def __abs__(self) -> "SparseMatrix":
        return SparseMatrix(abs(self.csr))

    def __matmul__(self, x: Array) -> Array:
        entries = self.csr.tocoo()
        terms = entries.data.astype(x.dtype) * x.at[entries.col].get(mode="promise_in_bounds")
        return jax.ops.segment_sum(
            terms, entries.row, self.shape[0], indices_are_sorted=True, mode="promise_in_bounds"
        )


def is_jax_sparse(matrix: Any) -> bool:
    module = sys.modules.get("jax.experimental.sparse")
    return module is not None and isinstance(matrix, module.JAXSparse)


def linear_values(matrix: Any, x: Array) -> Array:
    is_sparse = isinstance(matrix, SparseMatrix) or is_jax_sparse(matrix)
    return (matrix @ x).astype(x.dtype) if is_sparse else jnp.asarray(matrix, x.dtype) @ x


def linear_terms(matrix: Any, x: Array) -> Array:
    """|A| |x|."""
    x = jax.lax.stop_gradient(jnp.abs(x))
    if is_jax_sparse(matrix):
        # The entries are the first leaf of each of JAX's sparse formats.
        (entries, *indices), form = jax.tree.flatten(matrix)
        return linear_values(jax.tree.unflatten(form, [jnp.abs(entries), *indices]), x)
    return linear_values(abs(matrix), x)


def read_matrix(name: str, matrix: Any) -> Any:
    """A 2-D array, a `SparseMatrix`, or a traced JAX sparse matrix."""
    if isinstance(matrix, SparseMatrix):
        return matrix
    if is_jax_sparse(matrix):
        _check_form(name, matrix)
        if is_traced(matrix):
            return matrix
        matrix = _to_scipy(name, matrix)
    if hasattr(matrix, "tocsr"):
        matrix = matrix.reshape(1, -1) if matrix.ndim == 1 else matrix
        _check_form(name, matrix)
        sparse = SparseMatrix(matrix)
        if not np.isfinite(sparse.csr.data).all():
            entries = sparse.csr.tocoo()
            k = np.argmin(np.isfinite(entries.data))
            raise _not_finite(name, entries.data[k], entries.row[k], entries.col[k])
        return sparse
    return _read_dense(name, matrix)


def _read_dense(name: str, matrix: Any) -> Any:
    xp = jnp if is_traced(matrix) else np
    try:
        matrix = xp.atleast_2d(xp.asarray(matrix))
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a matrix of numbers, with rows of equal length.") from None
    _check_form(name, matrix)
    if matrix.size > LARGEST_DENSE:
        raise ValueError(
            f"{name} has shape {matrix.shape}, and a dense one may have at most {LARGEST_DENSE:,} entries. "
            "Pass a sparse one, such as scipy.sparse.csr_array(A)."
        )
    if xp is np and not np.isfinite(matrix).all():
        row, column = np.argwhere(~np.isfinite(matrix))[0]
        raise _not_finite(name, matrix[row, column], row, column)
    return matrix if matrix.dtype.kind == "f" else matrix.astype(float)


def _to_scipy(name: str, matrix: Any) -> Any:
    from jax.experimental import sparse as jax_sparse
    from scipy import sparse

    if getattr(matrix, "n_batch", 0) or getattr(matrix, "n_dense", 0):
        raise ValueError(f"{name} must be sparse in both dimensions, with n_batch and n_dense 0.")
    data, *indices = map(np.asarray, jax.tree.leaves(matrix))
    if hasattr(matrix, "indptr"):
        kind = sparse.csc_array if isinstance(matrix, jax_sparse.CSC) else sparse.csr_array
        return kind((data, *indices), matrix.shape)
    rows, columns = np.column_stack(indices).T
    # JAX pads with entries that lie outside the matrix.
    inside = (rows < matrix.shape[0]) & (columns < matrix.shape[1])
    return sparse.coo_array((data[inside], (rows[inside], columns[inside])), matrix.shape)


def _check_form(name: str, matrix: Any) -> None:
    if np.dtype(matrix.dtype).kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, got dtype {matrix.dtype}.")
    if len(matrix.shape) != 2:
        raise ValueError(f"{name} must have two dimensions, got shape {matrix.shape}.")


def _not_finite(name: str, value: float, row: int, column: int) -> ValueError:
    word = "NaN" if np.isnan(value) else value
    return ValueError(f"{name} must be finite, but holds {word} in row {row}, column {column}.")
