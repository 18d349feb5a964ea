"""Weights, losses and errors against `curve_fit`, and bad input."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_nsg as jn
from tests.solvers.least_squares.curves import SIGMA, START, T, Y, assert_fits, by_scipy, jacobian, residuals

CORRELATED = np.outer(SIGMA, SIGMA) * (0.6 ** np.abs(np.subtract.outer(T, T) / T[1]) - 0.01)


@pytest.mark.parametrize("options", [{}, {"sigma": SIGMA, "absolute_sigma": True}, {"sigma": CORRELATED}])
def test_errors_follow_curve_fit(options, tmp_path):
    result = jn.least_squares(residuals, START, **options)
    assert_fits(result, by_scipy(**options))
    np.testing.assert_allclose(result.residuals, residuals(result.x), atol=1e-14)
    np.testing.assert_allclose(result.jac, jacobian(T, *result.x), atol=1e-14)
    jn.save(tmp_path / "fit", result)
    np.testing.assert_array_equal(jn.load(tmp_path / "fit").covariance, result.covariance)


@pytest.mark.parametrize("loss", ["huber", "cauchy"])
def test_a_robust_loss_follows_scipy(loss):
    spoilt = Y + 2.0 * (np.arange(30) % 9 == 4)
    result = jn.least_squares(residuals, START, args=(spoilt,), loss=loss, loss_scale=0.1)
    assert_fits(result, by_scipy(spoilt, loss=loss, f_scale=0.1))


def test_undetermined_parameters_have_infinite_errors_and_the_others_keep_theirs():
    redundant = lambda p: residuals(jnp.stack([p["a"][0] * p["a"][1], p["b"], p["c"]]))
    result = jn.least_squares(redundant, {"a": np.ones(2), "b": 1.0, "c": 0.0, "unused": 7.0})
    x, covariance = by_scipy()
    assert result.success and result.x["unused"] == 7
    assert np.isinf([*result.stderr["a"], result.stderr["unused"]]).all()
    np.testing.assert_allclose([np.prod(result.x["a"]), result.x["b"], result.x["c"]], x, rtol=1e-4)
    np.testing.assert_allclose([result.stderr["b"], result.stderr["c"]], np.diag(covariance)[1:] ** 0.5, 1e-4)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_small_share_of_the_null_space_leaves_a_parameter_undetermined(dtype):
    a, b, c, y = np.random.default_rng(0).normal(size=(4, 40)).astype(dtype)
    share = float(np.finfo(dtype).eps) ** 0.5
    tied = lambda p: (p[0] + p[1]) * a + (p[2] + share * p[1]) * b + p[3] * c - y
    result = jn.least_squares(tied, np.zeros(4, dtype))
    assert np.isinf(result.stderr).tolist() == [True, True, True, False]


def test_fewer_residuals_than_parameters_are_met():
    result = jn.least_squares(lambda x: residuals(x)[::20], START)
    assert result.success and result.fun < 1e-25 and np.isinf(result.stderr).all()


def test_nan_in_the_data_is_named_or_left_out():
    gappy, is_gap = np.where(T[7] == T, np.nan, Y), T[7] == T
    with pytest.raises(ValueError, match=r"1 of 30 are NaN or infinite at x0, the first at index 7"):
        jn.least_squares(residuals, START, args=(gappy,), sigma=np.ones(30))
    result = jn.least_squares(residuals, START, args=(gappy,), sigma=np.where(is_gap, np.inf, 1))
    assert_fits(result, _without(7))


def _without(index):
    x, covariance = by_scipy(sigma=np.where(np.arange(30) == index, 1e30, 1))
    return x, covariance * (30 - 3) / (29 - 3)


def test_a_black_box_needs_no_example_and_pays_for_each_call_once():
    calls = []

    def outside(x, y):
        calls.append(x)
        return x[0] * np.exp(-x[1] * T) + x[2] - y

    result = jn.least_squares(jn.black_box(outside), START, args=(Y,))
    assert_fits(result, by_scipy())
    assert (result.nfev, result.njev) == (len(calls), 0)
    with pytest.raises(TypeError, match=r"must return real numbers of shape \(30,\)"):
        shrinking = jn.black_box(lambda x, y: outside(x, y)[: 30 if x[0] < 1.5 else 29])
        jn.least_squares(shrinking, START, args=(Y,))


def test_a_complex_fit_is_the_linear_algebra_one():
    random = np.random.default_rng(1)
    A, b = (random.normal(size=shape) + 1j * random.normal(size=shape) for shape in [(9, 2), 9])
    result = jn.least_squares(lambda z: A @ z - b, np.zeros(2, complex))
    z, (squares,), _, _ = np.linalg.lstsq(A, b)
    errors = np.sqrt(np.diag(np.linalg.inv(A.conj().T @ A)).real * squares / (18 - 4))
    np.testing.assert_allclose(result.x, z, rtol=1e-10)
    np.testing.assert_allclose(result.stderr, errors * (1 + 1j), rtol=1e-10)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sigma": -SIGMA}, "sigma must hold positive standard deviations"),
        ({"sigma": [1.0, np.nan]}, "but it holds nan"),
        ({"sigma": np.ones(7)}, r"sigma has shape \(7,\), which does not fit .* the residuals"),
        ({"loss": "hubber"}, "Did you mean 'huber'"),
        ({"loss_scale": 0}, "loss_scale must lie in"),
        ({"f_scale": 2}, "no argument 'f_scale'. Use loss_scale"),
        ({"residuals": lambda x: residuals(x)[residuals(x) > 0]}, "a shape would change"),
        ({"residuals": lambda x: x[:0]}, "nothing to fit"),
        ({"residuals": lambda x: x, "x0": np.ones(3000), "covariance": True}, "limits are 2,000 variables"),
        ({"solver": jn.levenberg_marquardt(), "regularizer": jn.regularizers.l1(1)}, "Leave solver unset"),
        ({"solver": jn.levenberg_marquardt(oracle=jn.user_gradient(jnp.sin))}, r"of shape \(30, 3\), got"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jn.least_squares(**{"residuals": residuals, "x0": START} | options)


def test_minimize_points_to_least_squares():
    with pytest.raises(ValueError, match=r"Call jn\.least_squares"):
        jn.minimize(jnp.sum, START, jn.levenberg_marquardt())


def test_a_traced_negative_sigma_fails_its_own_fit_only():
    results = jax.vmap(lambda sigma: jn.least_squares(residuals, START, sigma=sigma))(np.array([0.1, -0.1]))
    assert results.status.tolist() == [jn.Status.CONVERGED, jn.Status.NON_FINITE]
