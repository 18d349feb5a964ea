import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxopt_nsg.solvers.derivative_free.model import Fit, Kernel, most_likely
from jaxopt_nsg.solvers.derivative_free.subproblem import in_ball

SEEDS = st.integers(0, 10**6)


def quadratic(rng, points):
    gradient, root, steps = rng.normal(size=3), rng.normal(size=(3, 3)), rng.normal(size=(points, 3))
    hessian = root + root.T
    return gradient, hessian, steps, steps @ gradient + np.sum(steps @ hessian * steps, axis=1) / 2


@given(SEEDS)
def test_enough_points_recover_a_quadratic(seed):
    gradient, hessian, steps, changes = quadratic(np.random.default_rng(seed), 14)
    models = Fit(steps, changes[:, None], Kernel(1e-14, 1e-14)).quadratics
    np.testing.assert_allclose(models.gradients[0], gradient, atol=1e-6)
    np.testing.assert_allclose(models.hessians[0], hessian, atol=1e-6)


@pytest.mark.parametrize("sigma", [1e-4, 1e-1])
def test_the_noise_is_found(sigma):
    rng = np.random.default_rng(0)
    _, _, steps, changes = quadratic(rng, 60)
    noise, kernel = sigma * rng.normal(size=61), Kernel(1e-2, 1e-12)
    for _ in range(40):
        fit = most_likely(steps, (changes + noise[1:] - noise[0])[:, None], np.ones(1), kernel, rng)
        kernel = fit.kernel
    assert 0.5 < fit.amplitude(np.ones(1)) * np.sqrt(kernel.noise) / sigma < 2


@given(SEEDS, st.sampled_from([0, 0.1, 1]))
def test_no_point_of_the_ball_is_lower_than_the_step(seed, slope):
    gradient, hessian, others, _ = quadratic(np.random.default_rng(seed), 500)
    gradient, hessian = slope * gradient / 9, hessian / 9
    others /= np.maximum(np.linalg.norm(others, axis=1, keepdims=True), 1)
    value = lambda s: s @ gradient + np.sum(s @ hessian * s, axis=-1) / 2
    step = in_ball(gradient, hessian)
    assert np.linalg.norm(step) <= 1 + 1e-9 and value(step) <= value(others).min() + 1e-7
