"""Data that the tests of fits share."""

import jax.numpy as jnp
import numpy as np
import scipy.optimize

T = np.linspace(0, 2, 30)
TRUTH, START = np.array([2.0, 1.5, 0.4]), np.array([1.0, 1.0, 0.0])
SIGMA = 0.02 + 0.02 * T


def decay(t, a, b, c, xp=np):
    return a * xp.exp(-b * t) + c


Y = decay(T, *TRUTH) + SIGMA * np.random.default_rng(0).normal(size=T.size)


def residuals(x, y=Y):
    return decay(jnp.asarray(T, x.dtype), *x, jnp) - jnp.asarray(y, x.dtype)


def jacobian(t, a, b, c, xp=np):
    return xp.stack([xp.exp(-b * t), -a * t * xp.exp(-b * t), 1 + 0 * t], axis=1)


def by_scipy(y=Y, **options):
    """The parameters and their covariance."""
    tight = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "method": "trf"}
    return scipy.optimize.curve_fit(decay, T, y, TRUTH, jac=jacobian, **tight, **options)


def assert_fits(result, expected, rtol=1e-4):
    assert result.success
    np.testing.assert_allclose(result.x, expected[0], rtol=rtol)
    np.testing.assert_allclose(result.stderr, np.sqrt(np.diag(expected[1])), rtol=rtol)
    np.testing.assert_allclose(result.covariance, expected[1], rtol=10 * rtol)
