"""What one round hands on to the next."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_nsg as jn
import problems
from jaxopt_nsg.base.pytree import pytree
from jaxopt_nsg.directions.quasi_newton import BFGS

pytestmark = pytest.mark.slow


@pytree
class Forgetful(BFGS):
    def is_reusable(self, state):
        return False


def test_keeping_the_curvature_saves_gradients_and_gives_the_same_answer():
    weights = np.logspace(0, 2, 8)
    plane = jn.NonlinearConstraint(jnp.sum, 1, 1)
    keeping, forgetting = (
        jn.minimize(lambda x: weights @ x**2, np.arange(8.0), jn.augmented_lagrangian(s), constraints=plane)
        for s in (jn.bfgs(), replace(jn.bfgs().bare, direction=Forgetful()))
    )
    for result in (keeping, forgetting):
        assert result.success
        np.testing.assert_allclose(result.x, 1 / weights / np.sum(1 / weights), atol=1e-6)
    assert keeping.njev < forgetting.njev


def test_curvature_learnt_on_other_active_rows_stalls_no_run():
    spring = problems.get("spring")
    starts = np.random.default_rng(0).uniform(*spring.bounds, (600, 3))
    solve = lambda x0: jn.minimize(
        spring.fun, x0, jn.augmented_lagrangian(), bounds=spring.bounds, constraints=spring.constraints
    )
    results = jax.vmap(solve)(starts)
    assert np.all(results.success)
    np.testing.assert_allclose(results.fun, spring.f_star, rtol=1e-6)
