"""Problems in the units that their users have. Each runs as a JAX function and as a black box."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxopt_nsg as jn

pytestmark = pytest.mark.slow

ERRORS = np.array([-2, -1, 0, 1, 2]) * 1e-4
DEVIATIONS = np.array([1, 2, 3, 5]) * 1e-4
DRAWS = np.random.default_rng(0).normal(2, 3, 50_000).astype(np.float32)


def fit(model, times, truth, dtype=float):
    times = np.linspace(*times, dtype=dtype)
    data = model(np, np.asarray(truth, dtype), times)
    return lambda xp, p: xp.sum((model(xp, p, times) - data) ** 2)


def variance(xp, v):
    return xp.sum(xp.log(v) + ERRORS**2 / v) / 2


def likelihood(xp, p):
    return xp.sum(xp.log(p[1] ** 2) + ((DRAWS - p[0]) / p[1]) ** 2) / 2


def gaussian(xp, p, t):
    return p[0] * xp.exp(-(((t - p[1]) / p[2]) ** 2) / 2)


def single(*numbers):
    return np.array(numbers, np.float32)


# Each is the function of (NumPy or JAX, x), the start, the minimiser, and further arguments.
CASES = {
    "wavelength": (
        lambda xp, x: xp.sum(((x - 550e-9) / 10e-9) ** 2),
        [420e-9],
        [550e-9],
        {"bounds": (400e-9, 700e-9)},
    ),
    "variance from far": (variance, [1.0], [2e-8], {"bounds": (1e-15, np.inf)}),
    "variance from near": (variance, [5e-7], [2e-8], {"bounds": (1e-15, np.inf)}),
    "lifetime in float32": (
        fit(lambda xp, p, t: xp.exp(-t / p[0]), (0, 2e-3, 50), [3e-4], np.float32),
        single(9e-4),
        [3e-4],
        {"bounds": (1e-4, 1e-3)},
    ),
    "faint bowl in float32": (lambda xp, x: 1e-4 * xp.sum((x - 3) ** 2), single(0, 0), [3, 3], {}),
    "frequency": (lambda xp, x: xp.sum((x / 2.4e9 - 1) ** 2), [1e9], [2.4e9], {"bounds": (1e8, 1e10)}),
    "faint peak": (fit(gaussian, (4, 6, 80), [3e-8, 4.9, 0.15]), [4e-8, 5.1, 0.25], [3e-8, 4.9, 0.15], {}),
    "portfolio": (
        lambda xp, w: xp.sum((DEVIATIONS * w) ** 2),
        [0.25] * 4,
        DEVIATIONS**-2 / np.sum(DEVIATIONS**-2),
        {"bounds": (0, np.inf), "constraints": jn.LinearConstraint(np.ones((1, 4)), 1, 1)},
    ),
    "nanometres from 0": (lambda xp, x: xp.hypot(1, x[0] / 1e-9 - 2), [0.0], [2e-9], {"bounds": (0, np.inf)}),
    "slow decay": (
        fit(lambda xp, p, t: p[0] * xp.exp(-p[1] * t), (0, 1e6, 11), [1, 2e-6]),
        [0.8, 1e-6],
        [1, 2e-6],
        {},
    ),
    "fast decay": (
        fit(lambda xp, p, t: p[0] * xp.exp(-t / p[1]), (0, 1e-8, 20), [3, 2e-9]),
        [2, 1e-9],
        [3, 2e-9],
        {},
    ),
    "narrow well": (lambda xp, x: 1 - xp.exp(-((x[0] / 1e-9 - 2) ** 2)), [1e-9], [2e-9], {}),
    "charge": (lambda xp, x: (x[0] / 1.6e-19 - 1) ** 2, [1e-19], [1.6e-19], {}),
    "likelihood in float32": (
        likelihood,
        single(0, 1),
        [DRAWS.mean(dtype=float), DRAWS.std(dtype=float)],
        {},
    ),
    "raised bowl in float32": (lambda xp, x: 1000 + xp.sum((x - 3) ** 2), single(0, 1), [3, 3], {}),
    "start of 1e-12": (lambda xp, x: xp.sum(xp.cosh(x - 1)), [1e-12, 0.5], [1, 1], {}),
    "careless box": (lambda xp, x: xp.sum(xp.cosh(x - 1)), [0.0, 0.0], [1, 1], {"bounds": (-1e9, 1e9)}),
    "ten orders up": (lambda xp, x: xp.sum((x / np.array([1e10, 2]) - 1) ** 2), [1.0, 1.0], [1e10, 2], {}),
}


@pytest.mark.parametrize("kind", ["JAX", "black box"])
@pytest.mark.parametrize("name", CASES)
def test_a_problem_is_solved_in_its_own_units(name, kind):
    fun, x0, minimiser, settings = CASES[name]
    stated = (lambda x: fun(jnp, x)) if kind == "JAX" else jn.black_box(lambda x: fun(np, x))
    with np.errstate(all="ignore"):
        result = jn.minimize(stated, x0, **settings)
    assert result.success, result
    np.testing.assert_allclose(result.x, minimiser, rtol=1e-2 if result.x.dtype == np.float32 else 1e-3)


@pytest.mark.parametrize("solver", [None, jn.nsg(), jn.lbfgs(), jn.nsg(oracle=jn.finite_difference())])
def test_a_slope_that_fades_forever_is_no_success(solver):
    assert not jn.minimize(lambda x: -jnp.log1p(x @ x), [1.0, 2.0], solver).success


def restated_bowl(x, units, shift, weight):
    e = x / units - shift - jnp.array([1.0, -2.0, 0.5])
    return weight * (jnp.sum(jnp.cosh(e)) + jnp.sum(jnp.diff(e) ** 2))


@given(st.lists(st.integers(-15, 15), min_size=3, max_size=3), st.integers(0, 6), st.integers(-20, 20))
def test_any_units_and_origin_give_the_same_answer(orders, shift_order, weight_order):
    units, shift = 10.0 ** np.array(orders), 10.0**shift_order - 1
    result = jn.minimize(restated_bowl, shift * units, args=(units, shift, 10.0**weight_order))
    assert result.success
    np.testing.assert_allclose(result.x / units - shift, [1, -2, 0.5], atol=1e-4)


def test_a_stated_scale_gives_the_path_of_plain_units():
    units = 2.0 ** np.array([-30, 0, 25])
    solve = lambda units: jn.minimize(
        restated_bowl, np.zeros(3), jn.nsg(), args=(units, 0.0, 1.0), scale=units, max_steps=6
    )
    np.testing.assert_allclose(solve(units).x / units, solve(np.ones(3)).x, rtol=1e-12)


def test_a_scale_may_be_a_pytree_like_the_start():
    fun = lambda p: (p["mass"] / 1e-27 - 2) ** 2 + jnp.sum((p["place"] / 1e6 - 1) ** 2)
    start = {"mass": 0.0, "place": jnp.zeros(2)}
    result = jn.minimize(fun, start, scale={"mass": 1e-27, "place": 1e6})
    assert result.success
    np.testing.assert_allclose([result.x["mass"], *result.x["place"]], [2e-27, 1e6, 1e6], rtol=1e-5)


@pytest.mark.parametrize("scale", [0, -1.0, np.nan, np.inf, [1.0, 2.0, 3.0], "wide"])
def test_a_bad_scale_is_refused_by_name(scale):
    with pytest.raises((ValueError, TypeError), match="scale"):
        jn.minimize(lambda x: x @ x, [1.0, 2.0], scale=scale)


def test_a_bad_traced_scale_is_no_success():
    assert not jax.jit(lambda scale: jn.minimize(lambda x: x @ x, [1.0, 2.0], scale=scale).success)(-1.0)


def test_a_projection_leaves_other_leaves_their_own_scale():
    onto_ball = lambda p: {"v": p["v"] / jnp.maximum(1, jnp.linalg.norm(p["v"])), "t": p["t"]}
    fun = lambda p: jnp.sum((p["v"] - jnp.array([3.0, 4.0])) ** 2) + (p["t"] / 1e-9 - 2) ** 2
    result = jn.minimize(fun, {"v": jnp.zeros(2), "t": 0.0}, jn.nsg(projection=onto_ball))
    assert result.success
    np.testing.assert_allclose([*result.x["v"], result.x["t"]], [0.6, 0.8, 2e-9], rtol=1e-4)


def test_the_derivative_of_a_solution_holds_in_any_units():
    units = jnp.array([1e-9, 1e8])
    solve = lambda a: jn.minimize(lambda x: 1e-12 * jnp.sum(jnp.cosh(x / units - a**2)), jnp.zeros(2)).x
    np.testing.assert_allclose(jax.jacobian(solve)(1.5), 3 * units, rtol=1e-4)
