import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import sparse as jax_sparse
from scipy import sparse

import jaxopt_nsg as jn
from jaxopt_nsg.inputs.matrices import linear_values, read_matrix

ROWS = np.array([[1.0, 0, 2], [0, -3, 0]])
SPARSE_FORMS = {
    "csr": sparse.csr_array,
    "old coo": sparse.coo_matrix,
    "whole lil": lambda rows: sparse.lil_array(rows.astype(int)),
    "padded bcoo": lambda rows: jax_sparse.BCOO.fromdense(rows, nse=5),
    "bcsr": jax_sparse.BCSR.fromdense,
    "jax coo": jax_sparse.COO.fromdense,
    "jax csr": jax_sparse.CSR.fromdense,
    "jax csc": jax_sparse.CSC.fromdense,
}


def read(matrix):
    return jn.LinearConstraint(read_matrix("constraints[0].A", matrix))


def trace(constraints, solver=None):
    return jax.eval_shape(lambda: jn.minimize(jnp.sum, np.zeros(3), solver, constraints=constraints))


@pytest.mark.parametrize("form", SPARSE_FORMS)
def test_every_sparse_form_reads_as_one_static_value(form):
    constraint, plain = read(SPARSE_FORMS[form](ROWS)), read(sparse.csc_array(ROWS))
    assert constraint.A == plain.A != read(sparse.csc_array(2 * ROWS)).A
    assert hash(constraint.A) == hash(plain.A)
    np.testing.assert_array_equal(linear_values(constraint.A, jnp.array([1.0, 2, 3])), [7, -6])


def test_a_sparse_matrix_changed_in_place_is_a_new_one():
    matrix = sparse.csr_array(ROWS)
    before = read(matrix).A
    matrix.data[0] = 9
    assert before == read(sparse.csr_array(ROWS)).A != read(matrix).A


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (np.where(ROWS < 0, np.nan, ROWS), r"\.A must be finite, but holds NaN in row 1, column 1"),
        (sparse.csr_array(np.where(ROWS > 1, np.inf, ROWS)), "holds inf in row 0, column 2"),
        (np.ones((2, 4)), r"\.A has 4 columns, but x0 has 3"),
        (sparse.csr_array((2, 4)), r"\.A has 4 columns, but x0 has 3"),
        (np.ones((2, 3, 1)), r"\.A must have two dimensions"),
        ([[1, 2, 3], [1]], "rows of equal length"),
        (ROWS * 1j, "real numbers"),
        (np.broadcast_to(1.0, (10**5, 10**5)), "at most 4,000,000 entries. Pass a sparse one"),
    ],
)
def test_a_bad_matrix_is_named(matrix, message):
    with pytest.raises((TypeError, ValueError), match=message):
        trace(jn.LinearConstraint(matrix, 0, 1))


def test_what_a_solver_cannot_honour_is_refused_with_the_remedy():
    with pytest.raises(ValueError, match=r"nonlinear.*jn\.augmented_lagrangian"):
        trace(jn.NonlinearConstraint(jnp.prod, 0, 1), jn.reduced_gradient())
    with pytest.raises(ValueError, match=r"dense A.*jn\.reduced_gradient"):
        trace(jn.LinearConstraint(sparse.csr_array(ROWS), 0, 1), jn.published.rgb())
    with pytest.raises(ValueError, match="needs a sparse matrix to be constant"):
        jax.eval_shape(lambda rows: trace(jn.LinearConstraint(rows, 0, 1)), jax_sparse.BCOO.fromdense(ROWS))


@pytest.mark.parametrize(
    "setting", [{"candidates": 0}, {"variance": -1}, {"patience": 1.5}, {"line_search": 3}]
)
def test_a_bad_setting_is_named(setting):
    with pytest.raises((TypeError, ValueError), match=next(iter(setting))):
        jn.sprgb(**setting)
