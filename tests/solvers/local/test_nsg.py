import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize

import jaxopt_nsg as jn
import problems
from tests.functions import ROSENBROCK_START, rosenbrock, sphere

pytestmark = pytest.mark.slow

SOLVERS = {"nsg": jn.nsg(), "nsgsp": jn.nsgsp(), "bfgs": jn.bfgs(), "lbfgs": jn.lbfgs()}
solvers = pytest.mark.parametrize("solver", SOLVERS.values(), ids=SOLVERS)
WEIGHTS = np.array([1.0, 4.0])


def ellipse(x):
    return jnp.sum(WEIGHTS * x**2) / 2


@pytest.mark.parametrize(
    ("step", "formula"),
    [
        ("bb1", lambda s, y: s @ s / (s @ y)),
        ("bb2", lambda s, y: s @ y / (y @ y)),
        ("interpolation", lambda s, y: s @ s / (s @ y)),  # On a quadratic it equals BB1.
        (lambda s, y: 0.2, lambda s, y: 0.2),
    ],
)
def test_the_second_step_follows_its_formula(step, formula):
    result = jn.minimize(ellipse, [3.0, 1.0], jn.published.nsg(step=step), max_steps=3, history="x")
    x0, x1, x2 = np.asarray(result.history.x[:3])
    np.testing.assert_allclose(x1, x0 - WEIGHTS * x0 / np.max(WEIGHTS * x0))
    np.testing.assert_allclose(x2, x1 - formula(x1 - x0, WEIGHTS * (x1 - x0)) * WEIGHTS * x1)


def test_zhang_hager_solves_rosenbrock():
    result = jn.minimize(rosenbrock, ROSENBROCK_START, jn.nsg(line_search=jn.line_searches.zhang_hager()))
    assert result.success
    np.testing.assert_allclose(result.x, 1, atol=1e-5)


@pytest.mark.parametrize(
    ("projection", "nearest"),
    [
        (optax.projections.projection_l2_ball, np.array([1, 2, -2]) / 3),
        (optax.projections.projection_simplex, [0, 1, 0]),
    ],
)
def test_projection_onto_a_convex_set(projection, nearest):
    fun = lambda tree: sphere(tree["x"] - np.array([1, 2, -2]))
    result = jn.minimize(fun, {"x": np.array([5.0, 0, 1])}, jn.nsg(projection=projection))
    assert result.success
    np.testing.assert_allclose(result.x["x"], nearest, atol=1e-6)


def awkward(x, which):
    (x,) = x
    branches = [
        lambda: 10 * x - jnp.log(x),
        lambda: -x,
        lambda: -(x**2),
        lambda: -jnp.exp(x),
        lambda: 0 * x + 7,
        lambda: 1e12 * (x - 3) ** 2,
        lambda: 1e-6 * (x - 1e7) ** 2,
        lambda: jnp.sqrt(x - 2),
    ]
    return jax.lax.switch(which, branches)


@solvers
def test_awkward_functions_end_truthfully(solver):
    solve = lambda which: jn.minimize(awkward, [1.0], solver, args=(which,))
    assert solve(0).success
    assert solve(0).x == pytest.approx(0.1, abs=1e-6)
    for which in (1, 2, 3):
        assert solve(which).status == jn.Status.UNBOUNDED
    assert (solve(4).status, solve(4).x[0]) == (jn.Status.CONVERGED, 1)
    assert solve(5).x == pytest.approx(3, abs=1e-9)
    assert solve(6).x == pytest.approx(1e7, abs=1)
    assert solve(7).status == jn.Status.NON_FINITE


@solvers
def test_random_convex_problems_in_boxes_agree_with_scipy(solver):
    random = np.random.default_rng(1)
    matrices, vectors = random.normal(size=(20, 15, 12)), 3 * random.normal(size=(20, 15))
    solve = lambda a, b: jn.minimize(lambda x: sphere(a @ x - b), np.zeros(12), solver, bounds=(-0.5, 1))
    results = jax.vmap(solve)(matrices, vectors)
    expected = [
        scipy.optimize.lsq_linear(a, b, (-0.5, 1), "bvls").x for a, b in zip(matrices, vectors, strict=True)
    ]
    assert np.all(results.success)
    np.testing.assert_allclose(results.x, expected, atol=1e-5)


def from_random_starts(problem, solver, sigma=0.0, count=50, **options):
    """Results, with their true errors and true projected gradients."""
    lower, upper = problem.bounds
    fun = problems.noisy(problem, sigma).fun if sigma else problem.fun
    starts = np.random.default_rng(0).uniform(lower, upper, (count, len(lower)))
    solve = lambda x0, seed: jn.minimize(
        fun, x0, solver, bounds=problem.bounds, key=seed, has_key=sigma > 0, **options
    )
    results = jax.vmap(solve)(starts, jnp.arange(count))
    values, gradients = jax.vmap(jax.value_and_grad(problem.fun))(results.x)
    projected = np.clip(-gradients, lower - results.x, upper - results.x)
    return results, values - problem.f_star, np.max(np.abs(projected), axis=1)


def assert_every_start_succeeds(name, n, solver, **options):
    problem = problems.get(name, n, shift=11)
    results, errors, gradients = from_random_starts(problem, solver, **options)
    assert np.all(results.success) and np.all(gradients < 1e-5)
    # A shift can put a wall across one of Branin's three valleys, which makes a true local minimum.
    on_wall = np.any(
        np.isclose(results.x, problem.bounds[0]) | np.isclose(results.x, problem.bounds[1]), axis=1
    )
    assert np.all((errors <= 1e-4) | ((name == "branin") & on_wall))


@pytest.mark.parametrize(("name", "n"), [("sphere", 30), ("zakharov", 30), ("rosenbrock", 2), ("branin", 2)])
def test_nsgsp_solves_shifted_problems_from_every_start(name, n):
    assert_every_start_succeeds(name, n, jn.nsgsp(), max_evals=1e5)


# One pair is slow enough to give up on the gradient's bound, unless tol insists on it.
ONE_PAIR, INSISTING = jn.nsg(oracle=jn.spsa()), {"tol": 1e-6, "max_steps": 10**6}


@pytest.mark.parametrize(("name", "n"), [("sphere", 30), ("zakharov", 5), ("rosenbrock", 2), ("branin", 2)])
def test_one_pair_solves_shifted_problems_from_every_start(name, n):
    assert_every_start_succeeds(name, n, ONE_PAIR, max_evals=1e6, **INSISTING)


def test_one_pair_in_a_long_valley_ends_at_the_minimum_or_at_its_budget():
    """The budget is too small for most runs to converge, and no lucky estimate may end one sooner."""
    problem = problems.get("zakharov", 30, shift=11)
    results, errors, gradients = from_random_starts(problem, ONE_PAIR, count=20, max_evals=1e5, **INSISTING)
    has_converged = np.asarray(results.success)
    assert np.all(gradients[has_converged] < 1e-5) and np.all(errors[has_converged] <= 1e-4)
    assert np.all(results.status[~has_converged] == jn.Status.MAX_EVALS)
    assert np.median(errors) <= 1e-4


def test_the_printed_nsgsp_stops_early_and_says_so():
    results, errors, gradients = from_random_starts(problems.get("branin", shift=11), jn.published.nsgsp())
    assert np.any(errors > 1e-4)
    assert np.all(gradients[np.asarray(results.success)] < 1e-5)
    assert np.all(results.status[gradients > 1e-5] != jn.Status.CONVERGED)


@pytest.mark.parametrize(
    ("name", "n", "factor"),
    [("sphere", 30, 1), ("ellipsoid", 30, 10), ("rosenbrock", 2, 10), ("branin", 2, 1)],
)
def test_nsgsp_beats_spall_under_noise(name, n, factor):
    problem = problems.get(name, n, shift=11)
    ours, spall = (
        np.median(from_random_starts(problem, s, 0.1, 11, max_evals=2e4)[1]) for s in (jn.nsgsp(), jn.spall())
    )
    assert factor * ours <= spall


def test_a_long_noisy_run_does_not_narrow_its_probes_into_the_noise():
    noisy = lambda x, key: rosenbrock(x) + 0.1 * jax.random.normal(key)
    solve = lambda seed: (
        jn.minimize(noisy, ROSENBROCK_START, jn.nsgsp(), has_key=True, key=seed, max_evals=3e5).x
    )
    assert np.median(jax.vmap(rosenbrock)(jax.vmap(solve)(jnp.arange(5)))) < 0.01
