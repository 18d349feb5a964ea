import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_nsg as jn
from tests.functions import logged, sphere

pytestmark = pytest.mark.slow

START = np.array([1.0, -2.0, 0.5])


def scaled(x, scale):
    return scale * sphere(x)


def test_given_gains_follow_spalls_schedules():
    fun, points = logged(sphere)
    result = jn.minimize(fun, 1.0, jn.spall(a=0.3, c=0.2, stability=4), max_steps=5)
    jax.effects_barrier()
    k = np.arange(1, 6)
    iterates = np.cumprod(np.append(1, 1 - 2 * 0.3 / (k + 4) ** 0.602))
    pairs = np.reshape(points[1:-1], (5, 2))
    np.testing.assert_allclose(pairs.mean(1), iterates[:-1])
    np.testing.assert_allclose(np.ptp(pairs, axis=1), 2 * 0.2 / k**0.101)
    assert result.x == pytest.approx(iterates[-1])


def test_calibration_makes_the_path_independent_of_the_scale():
    solver = jn.spall()
    solve = lambda scale: jn.minimize(scaled, START, solver, args=(scale,), key=1, max_steps=50, tol=0)
    unit = solve(1.0)
    assert unit.fun < sphere(START)
    for scale in (1e-4, 1e4):
        result = solve(scale)
        np.testing.assert_allclose(result.x, unit.x, rtol=1e-8)
        assert result.state.solver.method.rule_state.a_1 == pytest.approx(
            unit.state.solver.method.rule_state.a_1 / scale
        )
    flat = solve(0.0)
    assert np.isfinite(flat.state.solver.method.rule_state.a_1)
    np.testing.assert_array_equal(flat.x, START)


def test_the_calibrated_first_step_is_two_percent_of_the_box():
    result = jn.minimize(lambda x: 7 * x, 0.0, jn.spall(), bounds=(-50, 50), max_steps=1)
    assert result.x == pytest.approx(-2)


def test_blocking_tames_a_gain_that_diverges():
    solve = lambda blocking: jn.minimize(
        sphere, START, jn.spall(a=1.5, stability=0, alpha=0.3, blocking=blocking), max_steps=400, history="x"
    )
    assert np.max(np.abs(solve(False).history.x)) > 1e3
    blocked = solve(True)
    assert np.max(np.abs(blocked.history.x)) < 20
    assert blocked.fun < 1e-3


def test_averaging_lowers_the_error_under_noise():
    def median_error(averaging):
        noisy = lambda x, key: sphere(x - 1) + 0.1 * jax.random.normal(key)
        solver = jn.spall(a=0.1, c=0.1, stability=0, alpha=0.2, averaging=averaging)
        solve = lambda seed: jn.minimize(noisy, START, solver, has_key=True, key=seed, max_steps=2000).x
        return np.median(jax.vmap(sphere)(jax.vmap(solve)(jnp.arange(30)) - 1))

    assert median_error(True) < median_error(False) / 5


def test_it_backs_out_of_where_the_objective_is_undefined():
    result = jn.minimize(
        lambda x: 10 * x - jnp.log(x), 1.0, jn.spall(a=0.2, c=1e-3, stability=0), max_steps=3000
    )
    assert result.x == pytest.approx(0.1, abs=1e-3)


def test_calibration_copes_with_variables_of_very_different_sizes():
    sizes = np.array([1e-3, 1.0, 1e3])
    result = jn.minimize(
        lambda x: sphere(x / sizes - 0.3), 0.9 * sizes, jn.spall(), bounds=(0 * sizes, sizes)
    )
    np.testing.assert_allclose(result.x / sizes, 0.3, atol=1e-4)


def test_the_first_steps_from_next_to_a_minimum_stay_near_it():
    # The gradient is 2e-7 there. A gain that made 2% of that would multiply the error by 2e5 at each step.
    result = jn.minimize(lambda x: (x - 1) ** 2, 1 + 1e-7, jn.spall(), max_steps=10, history="x")
    assert np.abs(result.history.x - 1).max() < 0.05


@pytest.mark.parametrize("solver", [jn.spall(), jn.second_order_spsa()], ids=str)
def test_retries_of_a_failing_black_box_stay_within_the_budget(solver):
    rng = np.random.default_rng(0)
    failing = jn.black_box(lambda x: np.nan if rng.random() < 0.4 else np.sum(x**2), noisy=False)
    for budget in range(8, 40):
        assert jn.minimize(failing, START, solver, max_evals=budget).nfev <= budget


def test_it_solves_inside_an_augmented_lagrangian():
    ball, solver = jn.NonlinearConstraint(sphere, upper=1.0), jn.augmented_lagrangian(jn.spall())
    result = jn.minimize(lambda x: sphere(x - 1), -np.ones(2), solver, constraints=ball, max_evals=20_000)
    np.testing.assert_allclose(result.x, 0.5**0.5, atol=0.02)
