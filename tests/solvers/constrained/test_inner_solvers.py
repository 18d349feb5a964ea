"""Other inner solvers, oracles and types, on the nearest point of a disc."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_nsg as jn

pytestmark = pytest.mark.slow

CENTRE = np.array([3.0, 4.0])
NEAREST, MULTIPLIER = CENTRE / 5, 4.0
DISC = jn.NonlinearConstraint(lambda x: x @ x, upper=1)


def distance(x):
    return jnp.sum((x - jnp.asarray(CENTRE, x.dtype)) ** 2)


@pytest.mark.parametrize("inner", [None, jn.pso(particles=12)], ids=["differences", "swarm"])
def test_black_boxes_are_never_differentiated_and_every_call_is_counted(inner):
    values, rows = [], []
    fun = jn.black_box(lambda x: values.append(x) or float(np.sum((x - CENTRE) ** 2)))
    disc = jn.NonlinearConstraint(jn.black_box(lambda x: rows.append(x) or float(x @ x)), upper=1)
    solver = jn.augmented_lagrangian(inner, inner_steps=60)
    result = jax.block_until_ready(jn.minimize(fun, [-1.0, 2.0], solver, bounds=(-2, 2), constraints=disc))
    assert (len(values), len(rows), result.njev) == (result.nfev, result.nfev, 0)
    assert np.all(np.abs(values) <= 2)
    assert result.maxcv < 1e-7
    np.testing.assert_allclose(result.x, NEAREST, atol=1e-4)
    np.testing.assert_allclose(result.multipliers, MULTIPLIER, rtol=1e-3)


def test_float32_a_user_gradient_and_a_constraint_with_no_slope_at_the_start():
    solver = jn.augmented_lagrangian(oracle=jn.user_gradient(lambda x: 2 * (x - CENTRE)))
    ball = jn.NonlinearConstraint(jnp.linalg.norm, upper=1)
    result = jn.minimize(distance, np.zeros(2, np.float32), solver, constraints=ball)
    assert result.success
    assert result.x.dtype == result.multipliers.dtype == np.float32
    np.testing.assert_allclose(result.x, NEAREST, atol=2e-3)
    np.testing.assert_allclose(result.multipliers, 2 * MULTIPLIER, rtol=1e-2)


def test_under_noise_the_answer_is_feasible_and_claims_no_convergence():
    noisy = lambda x, key: distance(x) + 0.01 * jax.random.normal(key)
    solver = jn.augmented_lagrangian(jn.nsgsp())
    options = {"bounds": (-2, 2), "constraints": DISC, "has_key": True, "max_evals": 20_000}
    results = jax.vmap(lambda seed: jn.minimize(noisy, [-1.0, 2.0], solver, key=seed, **options))(
        np.arange(8)
    )
    assert not np.any(results.success)
    assert np.all(results.maxcv < 1e-6)
    np.testing.assert_allclose(results.x - NEAREST, 0, atol=0.05)


def test_a_growing_weight_in_the_users_units():
    result = jn.minimize(distance, [0.0, 0.0], jn.penalty(jn.nsg(), weight=1, growth=10), constraints=DISC)
    assert result.success
    np.testing.assert_allclose(result.x, NEAREST, atol=1e-5)
    np.testing.assert_allclose(result.multipliers, MULTIPLIER, rtol=1e-4)


@pytest.mark.parametrize("wrap", [jn.augmented_lagrangian, jn.penalty])
def test_without_constraints_a_wrapper_is_its_inner_solver(wrap):
    program = lambda solver: jax.eval_shape(lambda: jn.minimize(distance, [0.0, 0.0], solver))
    assert program(wrap(jn.nsg())).state == program(jn.nsg()).state


def test_the_default_inner_solver_takes_many_variables():
    result = jax.eval_shape(lambda: jn.minimize(jnp.sum, np.ones(5000), constraints=DISC))
    assert result.multipliers.shape == (1,)
