import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxopt_nsg as jn
from jaxopt_nsg.core.ledger import Ledger
from jaxopt_nsg.core.objective import Limits, Objective
from jaxopt_nsg.inputs.bounds import Box
from jaxopt_nsg.inputs.function import trace_model
from jaxopt_nsg.inputs.variables import read_start
from tests.functions import ROSENBROCK_START, logged, rosenbrock, sphere

pytestmark = pytest.mark.slow

seeds = st.integers(0, 2**31 - 1)
N = 5


@functools.partial(jax.jit, static_argnames=["fun", "has_key"])
def estimate(oracle, fun, x, args=(), box=None, seed=0, has_key=False):
    model = trace_model(fun, read_start(x)[1], args, has_aux=False, has_key=has_key)
    objective = Objective(model, Limits(1e-6, 1, 10**6), box)
    ledger = Ledger.open(jax.random.key_data(jax.random.key(seed)), objective.blank(x), has_key)
    site, ledger = oracle.visit(objective, x, ledger)
    found, _, ledger = oracle.estimate(objective, site, oracle.init(objective, x), ledger)
    return found.gradient, ledger.nfev - 1


def polynomial(x, coefficients):
    return jnp.sum(jax.vmap(jnp.polyval)(coefficients, x))


def quadratic(x, matrix, vector):
    return x @ matrix @ x + vector @ x


@pytest.mark.parametrize("order", [1, 2, 4])
@given(seeds)
def test_differences_are_exact_up_to_their_order_also_at_a_bound(order, seed):
    random = np.random.default_rng(seed)
    coefficients = random.normal(size=(N, order + 1))
    x = np.array([-1, -0.95, random.uniform(-1, 1), 0.99, 1])
    box = Box(-np.ones(N), np.ones(N))
    gradient, cost = estimate(jn.finite_difference(order, width=0.1), polynomial, x, (coefficients,), box)
    expected = [np.polyval(np.polyder(row), at) for row, at in zip(coefficients, x, strict=True)]
    np.testing.assert_allclose(gradient, expected, atol=1e-11)
    assert cost == order * N


@given(seeds)
def test_a_full_set_of_pairs_is_exact_on_quadratics(seed):
    random = np.random.default_rng(seed)
    matrix, vector, x = random.normal(size=(N, N)), random.normal(size=N), 5 * random.normal(size=N)
    gradient, cost = estimate(jn.spsa("full"), quadratic, x, (matrix, vector), seed=seed)
    np.testing.assert_allclose(gradient, (matrix + matrix.T) @ x + vector, atol=1e-10)
    assert cost == 16


def test_a_full_set_in_many_batches_is_still_exact():
    x = np.linspace(-1, 1, 300)
    gradient, cost = estimate(jn.spsa("full"), sphere, x)
    np.testing.assert_allclose(gradient, 2 * x, atol=1e-10)
    assert cost == 1024


@pytest.mark.parametrize("pairs", [1, 4])
def test_independent_pairs_are_unbiased_with_the_known_variance(pairs):
    slope, draws = np.arange(1.0, N + 1), 20_000
    one = lambda seed: estimate(jn.spsa(pairs), quadratic, np.zeros(N), (np.zeros((N, N)), slope), seed=seed)
    gradients, costs = jax.vmap(one)(jnp.arange(draws))
    variance = (slope @ slope - slope**2) / pairs
    assert np.all(np.abs(gradients.mean(0) - slope) < 4 * np.sqrt(variance / draws))
    np.testing.assert_allclose(gradients.var(0), variance, rtol=0.05)
    assert np.all(costs == 2 * pairs)


def test_common_noise_cancels_within_a_pair():
    x, noisy = np.arange(1.0, N + 1), lambda x, key: sphere(x) + jax.random.normal(key)
    clean, _ = estimate(jn.spsa(3, common_noise=True), sphere, x)
    np.testing.assert_allclose(estimate(jn.spsa(3, common_noise=True), noisy, x, has_key=True)[0], clean)
    assert not np.allclose(estimate(jn.spsa(3), noisy, x, has_key=True)[0], clean, rtol=1e-3)


PROBING = {
    "forward": jn.finite_difference(1),
    "central": jn.finite_difference(2),
    "five-point": jn.finite_difference(4),
    "one pair": jn.spsa(),
    "three pairs": jn.spsa(3),
    "full": jn.spsa("full"),
}
probing = pytest.mark.parametrize("oracle", PROBING.values(), ids=PROBING)


def boxed(x):
    """Undefined below x[0] = 0. In the box below, its minimum is at (0, 0, 0.5, 2, 1e-9)."""
    return x[0] + x[0] ** 1.5 + sphere(x[1:4]) - x[4]


@probing
def test_probes_are_counted_and_stay_inside_any_box(oracle):
    lower, upper = np.array([0, -3, 0.5, 2, 0]), np.array([1, 3, 5, 2, 1e-9])
    fun, points = logged(boxed)
    result = jn.minimize(fun, [0.5, -2, 2, 2, 0], jn.nsg(oracle=oracle), bounds=(lower, upper))
    jax.effects_barrier()
    assert (len(points), result.njev) == (result.nfev, 0)
    assert np.all((lower <= points) & (points <= upper))
    np.testing.assert_allclose(result.x, [0, 0, 0.5, 2, 1e-9], atol=1e-5)
    assert result.success


def rounded(x, offset, digits):
    """The square, known only to float32, or with `digits` only to that many decimals."""
    value = offset + sphere(x)
    return jnp.where(digits > 0, jnp.round(value * 10.0**digits) / 10.0**digits, value.astype(jnp.float32))


@probing
def test_a_coarse_objective_is_solved_as_far_as_its_values_show(oracle):
    solve = lambda offset, digits: jn.minimize(rounded, 1.0, jn.nsg(oracle=oracle), args=(offset, digits))
    for offset in (0.0, 100.0):
        result = solve(offset, 0)
        assert result.success and abs(result.x) < 1e-2
    # These values are flat around the minimum, so a run may end there without being able to confirm it.
    # Float32 has steps of 1/16 at a million, so the value is within one of its least up to √(3/32).
    for offset, digits, radius in [(1e6, 0, (3 / 32) ** 0.5), (0.0, 3, 3e-2), (0.0, 6, 1e-2)]:
        result = solve(offset, digits)
        assert abs(result.x) < radius
        assert result.status in (jn.Status.CONVERGED, jn.Status.STALLED)


@pytest.mark.parametrize("order", [1, 2])
def test_differences_in_float32(order):
    result = jn.minimize(sphere, np.float32(1), jn.nsg(oracle=jn.finite_difference(order)))
    assert result.success
    assert abs(result.x) < 1e-2


def test_a_users_gradient_gets_the_arguments_and_is_counted():
    calls = []

    def grad(tree, scale):
        jax.debug.callback(lambda: calls.append(1))
        return {"x": scale * jax.grad(rosenbrock)(tree["x"])}

    fun = lambda tree, scale: scale * rosenbrock(jax.lax.stop_gradient(tree["x"]))
    result = jn.minimize(fun, {"x": ROSENBROCK_START}, jn.nsg(oracle=jn.user_gradient(grad)), args=(2.0,))
    jax.effects_barrier()
    np.testing.assert_allclose(result.x["x"], 1, atol=1e-5)
    assert result.njev == len(calls)


def test_a_wrong_gradient_ends_as_stalled():
    result = jn.minimize(sphere, [1.0, 2.0], jn.nsg(oracle=jn.user_gradient(lambda x: -2 * x)))
    assert result.status == jn.Status.STALLED
    assert result.fun <= 5
