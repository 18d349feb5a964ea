"""The ways to state constraints, and the messages for the wrong ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxopt_nsg as jn
from jaxopt_nsg.inputs.constraint_set import read_constraints, trace_constraints
from jaxopt_nsg.inputs.variables import read_start

INF = np.inf
X = np.array([1.0, 2.0])
same = lambda x: x


def rows_of(constraints):
    return trace_constraints(read_constraints(constraints), read_start(X)[1])


def test_all_spellings_become_rows_in_the_order_given():
    rows = rows_of(
        [
            jn.NonlinearConstraint(lambda x: [x[0], 2 * x], [0, None, 1], 5),
            jn.LinearConstraint([[1, 1]], upper=4),
            scipy.optimize.NonlinearConstraint(jnp.prod, 2, 2),
            scipy.optimize.LinearConstraint([1, -1], -3, INF),
            {"type": "ineq", "fun": lambda x, shift: x[0] + shift, "args": (6,)},
            jn.NonlinearConstraint(lambda x: jnp.outer(x, x), upper=(8, 9)),
        ]
    )
    np.testing.assert_array_equal(rows.values(X), [1, 2, 4, 3, 2, -1, 7, 1, 2, 2, 4])
    np.testing.assert_array_equal(rows.lower, [0, -INF, 1, -INF, 2, -3, 0, -INF, -INF, -INF, -INF])
    np.testing.assert_array_equal(rows.upper, [5, 5, 5, 4, 2, INF, INF, 8, 9, 8, 9])


def test_a_constraint_with_no_rows_is_none():
    assert rows_of(jn.NonlinearConstraint(lambda x: x[:0], 0)) is None


def test_feasibility_allows_for_rounding_and_never_holds_for_nan():
    rows = rows_of(jn.NonlinearConstraint(same, upper=[0, 1e12]))
    assert rows.is_feasible(np.array([1e-9, 1e12 + 1e-3]))
    for values in ([1e-7, 0], [0, 1e12 + 1], [np.nan, 0], [INF, 0]):
        assert not rows.is_feasible(np.array(values))


@pytest.mark.parametrize(
    ("constraint", "message"),
    [
        (same, r"NonlinearConstraint\(g, upper=0\)"),
        (jn.NonlinearConstraint(3, 0), r"constraints\[0\].fun must be callable"),
        (jn.NonlinearConstraint(same, 1, 0), "lower exceeds upper"),
        (jn.NonlinearConstraint(same, np.nan), "lower must not hold NaN"),
        (jn.NonlinearConstraint(same, upper=-INF), "upper must not hold NaN or -inf"),
        (jn.NonlinearConstraint(same, "0"), "lower must be a real number"),
        (jn.NonlinearConstraint(same, [0, 0], [1, 1, 1]), "lower has shape"),
        (jn.NonlinearConstraint(same, [0, 0, 0]), r"lower has shape \(3,\), which .* constraint's values"),
        (jn.NonlinearConstraint(lambda x: x > 0, 0), "truth value"),
        (jn.NonlinearConstraint(lambda x: 1j * x, 0), "complex"),
        (jn.NonlinearConstraint(lambda x: None, 0), "must return numbers"),
        (jn.NonlinearConstraint(lambda x: float(x[0]), 0), "jn.black_box"),
        (jn.LinearConstraint(np.ones((1, 3)), 0), "3 columns"),
        (scipy.optimize.NonlinearConstraint(same, 0, 1, keep_feasible=True), "keep_feasible"),
        ({"type": "less", "fun": same}, "'eq', 'ineq'"),
    ],
)
def test_a_wrong_constraint_is_named(constraint, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jn.minimize(jnp.sum, X, constraints=constraint)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jn.penalty(jn.nsg), "Call it"),
        (lambda: jn.penalty(weight=0), "weight must lie"),
        (lambda: jn.penalty(weight=1, inner_steps=5), "use max_steps"),
        (lambda: jn.augmented_lagrangian(growth=1), "growth must lie"),
        (lambda: jn.augmented_lagrangian(jn.nsg(), oracle=jn.spsa()), "inner or oracle"),
        (lambda: jn.augmented_lagrangian(jn.nsg(projection=same)), "projection"),
        (jn.nsg, "augmented_lagrangian"),
    ],
)
def test_a_wrong_solver_is_named(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jn.minimize(jnp.sum, X, make(), constraints=jn.NonlinearConstraint(same, 0))


def test_too_large_a_jacobian_is_refused():
    with pytest.raises(ValueError, match="9,000 rows on 9,000 variables"):
        jax.eval_shape(
            lambda: jn.minimize(jnp.sum, np.ones(9000), constraints=jn.NonlinearConstraint(same, 0))
        )
