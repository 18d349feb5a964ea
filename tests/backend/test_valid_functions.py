"""Functions that hold a `Ref`, and those whose chain rule meets 0 times infinity."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxopt_nsg as jn


def gradient(fun, x):
    return jn.value_and_grad(fun, jn.autodiff())(jnp.asarray(x))[1]


def doubled(x):
    ref = jax.new_ref(x)
    ref[0] = 2 * x[0]
    return ref[...]


@pytest.mark.newest
def test_refs_may_be_made_inside_and_read_from_outside():
    centre = jax.new_ref(jnp.ones(2))
    fun = lambda x: jnp.sum((jax.jit(doubled)(x) - centre[...]) ** 2)
    np.testing.assert_allclose(jn.minimize(fun, np.zeros(2), jn.nsg()).x, [0.5, 1], atol=1e-6)
    centre[0] = 4.0
    np.testing.assert_allclose(jn.minimize(fun, np.zeros(2), jn.nsg()).x, [2, 1], atol=1e-6)


@pytest.mark.slow
def test_a_constraint_may_hold_a_ref_under_vmap():
    limit = lambda upper: jn.NonlinearConstraint(lambda x: doubled(x)[0], upper=upper)
    solve = lambda upper: (
        jn.minimize(lambda x: jnp.sum((x - 3) ** 2), np.zeros(2), constraints=limit(upper)).x
    )
    np.testing.assert_allclose(jax.vmap(solve)(jnp.array([2.0, 4.0])), [[1, 3], [2, 3]], atol=1e-6)


@pytest.mark.newest
def test_writing_to_an_outer_ref_is_refused():
    calls = jax.new_ref(0.0)

    def counting(x):
        calls[...] += 1
        return x**2

    with pytest.raises(TypeError, match=r"writes to a jax\.Ref"):
        jn.minimize(counting, 1.0)


DOSES = np.array([0, 0.1, 0.3, 1, 3, 10])
with np.errstate(divide="ignore"):
    LOG_DOSES = np.log(DOSES)
CURVES = {
    "Hill": lambda k, h, t, log_t: 1 / (1 + (t / k) ** h),
    "Hill, inverted": lambda k, h, t, log_t: 1 / (1 + (k / t) ** h),
    "log-logistic": lambda k, h, t, log_t: jax.nn.sigmoid(h * (log_t - jnp.log(k))),
    "exponential of logarithms": lambda k, h, t, log_t: 1 / (1 + jnp.exp(-h * jnp.log(t / k))),
    "Chapman-Richards": lambda k, h, t, log_t: (1 - jnp.exp(-k * t)) ** h,
    "diffusion": lambda k, h, t, log_t: jnp.sqrt(k * t + h * t**2),
    "jitted, as a column": jax.jit(lambda k, h, t, log_t: ((k * t)[:, None] ** h)[:, 0]),
}


@pytest.mark.newest
@pytest.mark.parametrize("curve", CURVES.values(), ids=CURVES)
def test_a_dose_of_zero_adds_nothing_to_the_slopes(curve):
    p = jnp.array([0.6, 0.7])
    total = lambda p, first: jnp.sum(curve(p[0], p[1], jnp.asarray(DOSES[first:]), LOG_DOSES[first:]))
    assert np.isnan(jax.grad(total)(p, 0)).any()
    np.testing.assert_allclose(gradient(lambda p: total(p, 0), p), jax.grad(total)(p, 1), rtol=1e-12)


def test_an_entry_that_only_happens_to_be_zero_keeps_its_infinite_slope():
    assert np.isinf(gradient(lambda x: jnp.sum(jnp.sqrt(x * DOSES[1:])), 0.0))


@pytest.mark.slow
def test_a_hill_curve_with_a_control_gets_the_fit_and_the_errors_of_scipy():
    hill = lambda t, top, k, h: top / (1 + (t / k) ** h)
    y = hill(DOSES, 9, 0.6, 0.7) + 0.1 * np.random.default_rng(0).normal(size=6)
    best, covariance = scipy.optimize.curve_fit(hill, DOSES, y, [9, 0.6, 0.7])
    fit = jn.least_squares(lambda p: hill(DOSES, *p) - y, np.ones(3))
    assert fit.success
    np.testing.assert_allclose([fit.x, fit.stderr], [best, np.diag(covariance) ** 0.5], rtol=1e-3)
