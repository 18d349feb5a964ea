"""What a noisy result claims: its standard error, and that it has reached a target."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_nsg as jn

pytestmark = pytest.mark.slow

mean = lambda x: 0.3 + 0.5 * jnp.mean(1 - jnp.exp(-((x - 1) ** 2)))
count = lambda shots: lambda x, key: jnp.mean(jax.random.uniform(key, (shots,)) < mean(x), dtype=x.dtype)
NOISES = {
    "gaussian": (lambda x, key: mean(x) + 0.02 * jax.random.normal(key), 0.02),
    "binomial": (count(100), np.sqrt(0.3 * 0.7 / 100)),
    "student": (
        lambda x, key: (lambda z: mean(x) + 0.02 * z[0] / jnp.sqrt(jnp.mean(z[1:] ** 2)))(
            jax.random.normal(key, (6,))
        ),
        0.02 * np.sqrt(5 / 3),
    ),
    "coin": (count(1), np.sqrt(0.3 * 0.7)),
}
"""Each with its standard deviation at the minimum, which is 0.3."""
RUNS = 2000


@pytest.mark.parametrize("noise", NOISES)
def test_the_standard_error_covers_and_the_target_is_honest(noise):
    fun, sigma = NOISES[noise]

    def solve(seed, target):
        result = jn.minimize(
            fun, np.full(2, 0.7), jn.nsgsp(), has_key=True, key=seed, max_evals=1000, target=target
        )
        return result.fun, result.fun_stderr, mean(result.x), result.status == jn.Status.TARGET

    solve_all = jax.jit(jax.vmap(solve, (0, None)))
    value, stderr, truth, reached = solve_all(np.arange(RUNS), 0.3 - 0.1 * sigma)
    assert not reached.any()
    assert 0.9 <= np.mean(np.abs(value - truth) <= 2 * stderr) <= 0.98
    value, stderr, truth, reached = solve_all(np.arange(RUNS), 0.3 + 2 * sigma)
    assert reached.mean() > 0.95 and np.all(truth[reached] <= 0.3 + 2 * sigma)
    assert np.all((stderr[reached] > 0) & (stderr[reached] < sigma))


def test_without_noise_there_is_no_error_and_one_value_cannot_show_it():
    assert jn.minimize(mean, np.zeros(2)).fun_stderr == 0
    assert jn.minimize(NOISES["gaussian"][0], np.zeros(2), has_key=True, max_evals=2).fun_stderr == np.inf
