import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_nsg as jn
from tests.functions import rosenbrock

pytestmark = pytest.mark.slow

SEEDS = jnp.arange(8)
TURN = np.linalg.qr(np.random.default_rng(0).normal(size=(6, 6)))[0]


def cigar(z):
    return jnp.sum(jnp.logspace(0, 6, 6, dtype=z.dtype) * (TURN.astype(z.dtype) @ (z - 1.5)) ** 2)


def test_it_learns_the_hessian_of_a_rotated_ellipsoid_without_a_box():
    solve = lambda key: jn.minimize(cigar, np.zeros(6), jn.cma_es(), key=key, target=1e-10, max_evals=4000)
    results = jax.vmap(solve)(SEEDS)
    assert np.all(results.status == jn.Status.TARGET)
    np.testing.assert_allclose(results.x, 1.5, atol=1e-5)


@pytest.mark.parametrize(("dtype", "accuracy"), [(np.float32, 1e-3), (np.float64, 1e-6)])
def test_units_and_origins_do_not_matter(dtype, accuracy):
    def solve(unit, start, key):
        fun = lambda x: 1e-7 * (rosenbrock(x / unit) + 3 * accuracy)
        return jn.minimize(fun, start * unit, jn.cma_es(), key=key).x / unit

    solve_all = jax.jit(jax.vmap(solve, (None, None, 0)))
    for unit, start in [(1, -2), (1e9, 0), (1e-9, 0), (1e5, 1e-12), ([1e-6, 1e6], -2)]:
        found = solve_all(np.broadcast_to(unit, 2).astype(dtype), dtype(start), SEEDS)
        np.testing.assert_allclose(found, 1, atol=accuracy, err_msg=f"{unit} {start}")


def test_half_open_bounds_and_fixed_variables_are_kept():
    bounds = jn.Bounds([0, -np.inf, 2, -1], [np.inf, 1, 2, 5])
    fun = lambda x: jnp.sum((x - jnp.array([-1, 3, 0, 4.0])) ** 2)
    result = jn.minimize(fun, [4.0, -3, 2, 0], jn.cma_es(), bounds=bounds)
    np.testing.assert_allclose(result.x, [0, 1, 2, 4], atol=1e-6)


def test_sigma_and_population_set_the_first_generation_and_sigma_can_be_swept():
    def spread(sigma):
        solver, watch = jn.cma_es(sigma=sigma, population=12), jn.History(fields=("mean", "sigma"))
        return jn.minimize(cigar, np.full(6, 7.0), solver, max_steps=3, history=watch)

    results = jax.vmap(spread)(jnp.array([0.5, 0.01]))
    np.testing.assert_allclose(results.history.sigma[:, 0, 0], [0.5, 0.01])
    np.testing.assert_array_equal(results.history.mean[:, 0], 7)
    np.testing.assert_array_equal(results.nfev, 1 + 3 * 12)


def test_restarts_find_the_deepest_of_many_valleys():
    ripples = lambda x: jnp.sum((x - 1.3) ** 2 + 20 * jnp.sin(jnp.pi * (x - 1.3)) ** 2)
    solve = lambda key: jn.minimize(
        ripples, -4 * np.ones(4), jn.cma_es(), bounds=(-5, 5), key=key, max_evals=1e5
    )
    assert np.all(jax.vmap(solve)(SEEDS).fun < 1e-10)


def test_under_noise_the_mean_is_far_nearer_than_the_noise():
    true = lambda x: jnp.sum((x - 1.3) ** 2)
    noisy = lambda x, key: true(x) + jax.random.normal(key)
    solve = lambda key: (
        jn.minimize(noisy, -4 * np.ones(4), jn.cma_es(), has_key=True, key=key, max_evals=2e4).x
    )
    assert np.median(jax.vmap(true)(jax.vmap(solve)(SEEDS))) < 0.25


def test_it_serves_as_the_swarm_of_the_hybrid_and_inside_a_penalty():
    result = jn.minimize(rosenbrock, [-1.2, 1.0], jn.pso_nsg(swarm=jn.cma_es()), max_steps=30)
    assert result.success
    np.testing.assert_allclose(result.x, 1, atol=1e-5)
    disc = jn.NonlinearConstraint(lambda x: x @ x, upper=2)
    result = jn.minimize(jnp.sum, [0.3, 0.1], jn.augmented_lagrangian(jn.cma_es()), constraints=disc)
    np.testing.assert_allclose(result.x, -1, atol=1e-5)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jn.cma_es(sigma=0), "sigma"),
        (lambda: jn.cma_es(population=3), "population"),
        (lambda: jn.minimize(jnp.sum, np.zeros(1001), jn.cma_es()), "at most 1,000"),
    ],
)
def test_bad_settings_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
