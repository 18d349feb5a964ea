import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_nsg as jn

pytestmark = pytest.mark.slow

SEEDS = jnp.arange(8)


def ripples(z):
    return jnp.sum(z**2 + 20 * jnp.sin(jnp.pi * z) ** 2)


def boxed_ripples(x, optimum, lower, upper):
    """Rastrigin's function, stretched to the box. A point outside it would win."""
    value = ripples(6 * (x - optimum) / jnp.where(upper > lower, upper - lower, 1))
    return jnp.where(jnp.all((x >= lower) & (x <= upper)), value, -1.0)


def search(solver, optimum, lower, upper, **options):
    args = tuple(np.array(vector, float) for vector in (optimum, lower, upper))
    x0, bounds = 0.7 * args[1] + 0.3 * args[2], jn.Bounds(*args[1:])
    return jn.minimize(boxed_ripples, x0, solver, args=args, bounds=bounds, **options)


BOXES = {
    "inside": ([1.3, -2.1, 0.4], [-5, -5, -5], [5, 5, 5]),
    "corner": ([5, -5, 5], [-5, -5, -5], [5, 5, 5]),
    "near a wall": ([4.9999, -4.99, 1], [-5, -5, -5], [5, 5, 5]),
    "sides differ by 1e6": ([8e-4, 0.1, 900], [0, 0, 0], [1e-3, 1, 1e3]),
    "a fixed variable": ([1.3, 2, 0.4], [-5, 2, -5], [5, 2, 5]),
}


@pytest.mark.parametrize("make", [jn.pso_nsg, jn.hopping, jn.multistart])
def test_the_global_minimum_is_found_and_confirmed_in_any_box(make):
    steps = {"max_steps": 3000} if make is jn.multistart else {}
    for name, (optimum, lower, upper) in BOXES.items():
        for seed in range(3):
            result = search(make(), optimum, lower, upper, key=seed, **steps)
            assert 0 <= result.fun < 1e-12, name
            assert result.status == jn.Status.CONVERGED, name
            gradient = jax.grad(boxed_ripples)(result.x, *np.array([optimum, lower, upper], float))
            assert np.abs(np.clip(result.x - gradient, lower, upper) - result.x).max() <= 1e-6, name


def test_a_spent_budget_is_a_success_only_at_a_stationary_point():
    arrays, seen = np.array(BOXES["inside"], float), set()
    for budget in [300, *range(400, 440, 3), 5000]:
        result = search(jn.pso_nsg(), *arrays, max_evals=budget)
        steepest = np.abs(jax.grad(boxed_ripples)(result.x, *arrays)).max()
        assert steepest <= 1e-6 if result.success else result.status == jn.Status.MAX_EVALS
        assert budget - 20 < result.nfev + result.njev <= budget
        seen.add(bool(result.success))
    assert seen == {False, True}


def test_a_kink_is_found_but_never_called_converged():
    result = jn.minimize(lambda x: jnp.sum(jnp.abs(x**2 - 2)), [0.3, 0.4], jn.hopping(), max_steps=100)
    assert result.fun < 1e-8
    assert result.status == jn.Status.MAX_STEPS


def test_hopping_needs_no_bounds_and_passes_on_an_unbounded_polish():
    fun = lambda x, slope: (1 - slope) * ripples(x - 7.3) - slope * x[0]
    assert jn.minimize(fun, [0.0, 0.0], jn.hopping(), args=(0.0,)).fun < 1e-12
    assert jn.minimize(fun, [0.0, 0.0], jn.hopping(), args=(1.0,)).status == jn.Status.UNBOUNDED


def test_a_history_leaves_the_run_unchanged():
    watched = search(jn.pso_nsg(), *BOXES["inside"], max_evals=900, history=jn.History(fields="diversity"))
    plain = search(jn.pso_nsg(), *BOXES["inside"], max_evals=900)
    assert (watched.nit, watched.nfev, watched.status) == (plain.nit, plain.nfev, plain.status)
    np.testing.assert_allclose(watched.x, plain.x, atol=1e-9)
    assert np.all(np.diff(watched.history.fun) <= 1e-13)


def test_the_printed_method_polishes_five_times_and_its_swarm_never_hears():
    options = {"bounds": (-5, 5), "key": 1}
    fun = lambda x: ripples(x - 1.3)
    printed = jn.minimize(fun, np.zeros(4), jn.published.pso_nsg(), history="swarm", **options)
    plain = jn.minimize(fun, np.zeros(4), jn.pso(particles=100, straight=0), max_steps=100, **options)
    assert (printed.nit, printed.status) == (105, jn.Status.CONVERGED)
    assert printed.nfev > plain.nfev == 10_001
    assert printed.fun < plain.fun
    # The first polish ends below the swarm, which would otherwise hold that point from then on.
    history = printed.history
    after = int(np.argmax(history.nit == 22))
    assert jax.vmap(fun)(history.swarm[after]).min() > history.fun[after]


def test_a_solver_that_never_evaluates_its_iterates_can_polish():
    result = search(jn.hopping(jn.spall(horizon=100), polish_steps=100), *BOXES["inside"], max_evals=60_000)
    assert 0 <= result.fun < 0.5


def test_a_black_box_of_oblique_steps_is_descended_counted_and_kept_inside():
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(6, 6)))[0] * np.logspace(0, 2, 6)
    calls = []

    @jn.black_box
    def terraces(x):
        calls.append(x)
        return np.sum(np.round(10 * (x - 1.7) @ turn) ** 2)

    for seed in range(3):
        calls.clear()
        options = {"bounds": (-5, 4), "key": seed, "max_evals": 10_000, "target": 0}
        result = jn.minimize(terraces, np.zeros(6), jn.pso_nsg(), **options)
        assert result.status == jn.Status.TARGET
        assert len(calls) == result.nfev
        assert -5 <= np.min(calls) < np.max(calls) <= 4


def test_under_noise_the_deepest_valley_wins_over_lucky_draws():
    true = lambda x: ripples(x - 1.3)
    noisy = lambda x, key: true(x) + 0.1 * jax.random.normal(key)
    solver, options = (
        jn.pso_nsg(oracle=jn.spsa("full")),
        {"bounds": (-5, 5), "has_key": True, "max_evals": 30_000},
    )
    results = jax.vmap(lambda key: jn.minimize(noisy, np.zeros(3), solver, key=key, **options))(SEEDS)
    errors = jax.vmap(true)(results.x)
    assert np.median(errors) < 0.02
    assert abs(np.mean(results.fun - errors)) < 0.05


def test_constraints_by_a_penalty_outside_or_a_constrained_solver_inside():
    # On x >= 0.6 the valleys of each term nearest 0 are at 0.99496, with the value 0.99496.
    beyond = jn.NonlinearConstraint(lambda x: x, 0.6, np.inf)
    for solver in (jn.penalty(jn.pso_nsg()), jn.multistart(jn.augmented_lagrangian())):
        result = jn.minimize(ripples, [3.0, 3.0], solver, bounds=(-2, 4), constraints=beyond)
        np.testing.assert_allclose(result.x, 0.99496, atol=1e-4)
        assert result.success
