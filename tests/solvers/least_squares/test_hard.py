"""Oracles, other solvers, derivatives, and fits that mislead a plain Gauss-Newton method."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxopt_nsg as jn
from tests.solvers.least_squares.curves import START, T, Y, assert_fits, by_scipy, decay, jacobian, residuals

pytestmark = pytest.mark.slow

MATRIX_FREE = jn.levenberg_marquardt(matrix_free=True)


@pytest.mark.parametrize(
    "solver",
    [
        jn.levenberg_marquardt(oracle=jn.spsa()),
        jn.nsg(oracle=jn.user_gradient(lambda x: jacobian(T, *x, jnp))),
        jn.bfgs(oracle=jn.finite_difference()),
        jn.multistart(),
        MATRIX_FREE,
    ],
    ids=["spsa", "user Jacobian", "differences", "multistart", "matrix-free"],
)
def test_any_solver_gives_the_fit_and_its_errors_within_the_budget(solver):
    result = jn.least_squares(residuals, START, solver, bounds=(-1, 5), max_evals=1500)
    assert_fits(result, by_scipy())
    assert result.nfev + result.njev <= 1500


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_units_and_active_bounds(dtype):
    random = np.random.default_rng(2)
    units, factors = (10 ** random.uniform(-7, 7, shape).astype(dtype) for shape in [(40, 3), 40])
    upper = np.array([np.inf, 1.2, np.inf], dtype)

    def fit(unit, factor):
        x0, bounds = START.astype(dtype) * unit, jn.Bounds(upper=upper * unit)
        return jn.least_squares(lambda x: factor * residuals(x / unit), x0, bounds=bounds)

    results = jax.vmap(fit)(units, factors)
    # With its rate at the bound, the model is linear.
    a, c = np.linalg.lstsq(np.stack([np.exp(-1.2 * T), 1 + 0 * T], axis=1), Y)[0]
    assert results.success.all() and results.stderr.dtype == dtype
    np.testing.assert_array_equal(results.x[:, 1], (upper * units)[:, 1])
    np.testing.assert_allclose(results.x / units, np.tile([a, 1.2, c], (40, 1)), rtol=2e-3)


@pytest.mark.parametrize("solver", [None, MATRIX_FREE], ids=["dense", "matrix-free"])
def test_a_symmetric_start_is_left(solver):
    y = 2 * np.exp(-T) + np.exp(-9 * T)
    result = jn.least_squares(lambda p: p[:2] @ jnp.exp(-p[2:, None] * T) - y, np.ones(4), solver)
    assert result.success
    np.testing.assert_allclose(np.sort(result.x[2:]), [1, 9], rtol=1e-6)


AWKWARD = {
    "no zero": lambda x: jnp.stack([x[0] ** 2 + 1, x[1] - 2]),
    "a singular zero": lambda x: jnp.stack([x[0] ** 2, (x[0] - x[1]) ** 2]),
    "a saddle at the start": lambda x: jnp.stack([x[0] * x[1] - 4, (x[0] ** 2 - x[1] ** 2) ** 2]),
    "a plateau": lambda x: jnp.exp(-((x - 300) ** 2)) - 1,
    "a kink": lambda x: jnp.stack([jnp.abs(x[0] - x[1]) + 1, 0.01 * (x[0] + x[1] - 50)]),
}


@jax.jit
def fit_awkward(index, x0):
    return jn.least_squares(lambda x: jax.lax.switch(index, list(AWKWARD.values()), x), x0)


def awkward(name, x0):
    return fit_awkward(list(AWKWARD).index(name), np.array(x0, float))


@pytest.mark.xdist_group("awkward-fits")
@pytest.mark.parametrize(
    ("name", "x0", "sizes"),
    [
        ("no zero", [1, 0], [0, 2]),
        ("a singular zero", [1, 3], [0, 0]),
        ("a saddle at the start", [0, 0], [2, 2]),
    ],
)
def test_a_fit_with_a_singular_jacobian_succeeds(name, x0, sizes):
    result = awkward(name, x0)
    assert result.success
    np.testing.assert_allclose(np.abs(result.x), sizes, atol=1e-2)


@pytest.mark.xdist_group("awkward-fits")
def test_a_plateau_that_shows_no_slope_is_no_success():
    assert not awkward("a plateau", [0, 1]).success


@pytest.mark.xdist_group("awkward-fits")
def test_a_kink_is_reached_and_is_a_success_only_at_the_minimiser():
    """No linear model holds across the kink, so the fit need not follow it down to (25, 25)."""
    result = awkward("a kink", [1, 0])
    assert abs(result.x[0] - result.x[1]) < 1e-2
    assert not result.success or np.allclose(result.x, 25, atol=1e-2)


def test_a_black_box_with_repeatable_noise_and_failures():
    random = np.random.default_rng(3)

    def simulate(x):
        ripples = 1e-6 * np.sin(1e9 * (x @ [1, 2, 3]) * (1 + T))
        return np.nan * T if random.random() < 0.05 else decay(T, *x) + ripples - Y

    result = jn.least_squares(jn.black_box(simulate, returns=T), START)
    assert_fits(result, by_scipy(), rtol=2e-3)
    assert result.nfev < 1000


def test_a_large_fit_forms_no_jacobian():
    n, random = 3000, np.random.default_rng(4)
    truth, neighbours = random.uniform(1, 2, n), random.permutation(n)
    model = lambda x: jnp.concatenate([x**2 + x[neighbours] / 2, jnp.diff(x)])
    result = jn.least_squares(lambda x: model(x) - model(truth), np.ones(n))
    assert result.success and result.jac is None and result.stderr is None
    np.testing.assert_allclose(result.x, truth, rtol=1e-9)


def test_derivatives_of_the_parameters_and_their_errors():
    def summary(y):
        result = jn.least_squares(residuals, START, args=(y,))
        return result.x[1] + 10 * result.stderr[1]

    def by_peer(y):
        x, covariance = by_scipy(y)
        return x[1] + 10 * covariance[1, 1] ** 0.5

    change = 1e-4 * np.cos(np.arange(30))
    expected = (by_peer(Y + change) - by_peer(Y - change)) / 2
    np.testing.assert_allclose(jax.grad(summary)(Y) @ change, expected, rtol=1e-3)


def test_constraints_read_the_users_aux():
    total = jn.OutputConstraint(lambda aux: aux["total"], upper=2)
    with_total = lambda x: (residuals(x), {"total": x[0] + x[2]})
    result = jn.least_squares(with_total, START, has_aux=True, constraints=total)
    on_row = scipy.optimize.least_squares(lambda p: decay(T, p[0], p[1], 2 - p[0]) - Y, [1, 1], ftol=1e-14)
    assert result.success and result.aux["total"] == pytest.approx(2)
    np.testing.assert_allclose(result.x[:2], on_row.x, rtol=1e-4)
