"""Constrained optima are feasible KKT points, and SciPy finds nothing lower."""

import jax
import numpy as np
import pytest
from scipy import optimize, sparse

import problems

NONLINEAR = [
    *(problem.name for problem in problems.suite("nsgsp_constrained") + problems.suite("nsgsp_designs")),
    *("pressure_vessel", "pressure_vessel_discrete", "pressure_vessel_nsgsp"),
]


@pytest.mark.parametrize("name", NONLINEAR)
def test_optimum_is_a_feasible_kkt_point(name):
    problem = problems.get(name)
    x, (lower, upper) = problem.x_star, problem.bounds

    def everything(x):
        """The objective, then each constraint and bound as `value <= 0`."""
        sides = [c.fun(x) for c in problem.constraints]
        sides += [-c.fun(x) for c in problem.constraints if c.lower == 0]
        values = jax.numpy.concatenate([problem.fun(x)[None], *sides, lower - x, x - upper])
        return values, values

    jacobian, values = jax.device_get(jax.jit(jax.jacfwd(everything, has_aux=True))(x))
    jacobian = jacobian * (upper - lower)
    lengths = np.linalg.norm(jacobian, axis=1)
    normals, excess = jacobian / lengths[:, None], (values / lengths)[1:]
    assert excess.max() < 1e-11
    _, residual = optimize.nnls(normals[1:][excess > -1e-9].T, -normals[0])
    assert residual < 1e-7


@pytest.mark.parametrize("name", ["pressure_vessel_discrete", "pressure_vessel_nsgsp_discrete"])
def test_raised_bounds_leave_the_discrete_optimum_global(name):
    problem = problems.get(name)
    lower, upper = problem.bounds
    # The cost grows with all but the radius, so the radius settles the best design.
    radius = np.linspace(lower[2], upper[2], 20_000)
    length = (1296000 - 4 / 3 * np.pi * radius**3) / (np.pi * radius**2)
    designs = np.maximum(np.column_stack([0.0193 * radius, 0.00954 * radius, radius, length]), lower)
    costs = jax.jit(jax.vmap(problem.fun))(designs[(designs <= upper).all(axis=1)])
    assert problem.f_star <= np.min(costs) < problem.f_star + 0.5
    np.testing.assert_array_equal(problem.x_star[:2] % 0.0625, 0)


@pytest.mark.parametrize("problem", problems.suite("sprgb"), ids=lambda problem: problem.name)
def test_linear_optimum_is_feasible(problem):
    (rows,) = problem.constraints
    assert sparse.issparse(rows.A) == (problem.x0.size > 100)
    assert np.all(
        (rows.lower - 1e-10 <= rows.A @ problem.x_star) & (rows.A @ problem.x_star <= rows.upper + 1e-10)
    )


@pytest.mark.parametrize(
    ("name", "n", "f_star"),
    [
        ("cosine_chain", 50, -2.0139781274),
        ("cosine_chain", 250, -4.60871759287),
        ("cosine_chain", 6000, -5.03718061056),
        ("rastrigin_sum_zero", 2000, 0),
        ("servomotor", 3, 21.852),
        ("servomotor", 300, 24.54245703455),
        ("servomotor", 90_000, 24.54245703455),
    ],
)
def test_large_problems_at_any_size(name, n, f_star):
    problem = problems.get(name, n=n)
    (rows,) = problem.constraints
    assert problem.f_star == pytest.approx(f_star, rel=1e-4 if n == 3 else 1e-10)
    assert float(jax.jit(problem.fun)(problem.x_star)) == pytest.approx(problem.f_star, rel=1e-10)
    assert rows.A.nnz < 3 * n
    np.testing.assert_allclose(rows.A @ problem.x_star, rows.lower, rtol=0, atol=1e-11)
    np.testing.assert_allclose(rows.A @ problem.x0, rows.lower, rtol=0, atol=1e-7)
