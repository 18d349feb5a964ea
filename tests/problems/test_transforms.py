import pickle
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxopt_nsg as jn
import problems

# These are singular, or go below their optimum, outside their box.
HAZARDS = ["schwefel", "pen_holder", "eason_fenton", "mccormick", "servomotor_lqr"]


def assert_optimum_is_true(problem):
    """On a dense grid of the box, and after polishing the best of it."""
    lower, upper = problem.bounds or problem.start_box
    grid = np.stack(np.meshgrid(*np.linspace(lower, upper, 201).T), axis=-1).reshape(-1, 2)
    values = np.asarray(jax.jit(jax.vmap(problem.fun))(np.vstack([grid, problem.x_star])))
    assert np.isfinite(values).all()
    assert values[-1] == pytest.approx(problem.f_star, abs=1e-9)
    fun = jax.jit(problem.fun)
    for start in grid[np.argsort(values[:-1])[:40:10]]:
        found = optimize.minimize(lambda x: float(fun(x)), start, bounds=optimize.Bounds(lower, upper))
        assert found.fun >= problem.f_star - 1e-9


@pytest.mark.parametrize("name", [*HAZARDS, "branin", "bird", "shubert"])
def test_moved_optimum_is_still_the_lowest_point(name):
    assert_optimum_is_true(problems.get(name, n=2, shift=0))
    assert_optimum_is_true(problems.get(name, n=2, shift=5, rotate=1))


def test_a_users_function_is_trusted_only_inside_its_box():
    def cubic(x):
        return jnp.sum(x**2 - x**3)

    for bounds in [(-0.9, 0.9), jn.Bounds(-0.9, 0.9), optimize.Bounds(-0.9, 0.9), [(-0.9, 0.9)] * 2]:
        problem = jn.Problem(cubic, np.full(2, 0.5), bounds=bounds, f_star=0.0, x_star=np.zeros(2))
        assert (
            problems.shifted(problem, 2).fun == problems.shifted(replace(problem, bounds=(-0.9, 0.9)), 2).fun
        )
    assert_optimum_is_true(replace(problems.rotated(problem, 2), bounds=(np.full(2, -0.9), np.full(2, 0.9))))


def test_our_function_in_a_box_that_excludes_its_optimum():
    bounds = (np.ones(2), np.full(2, 2.0))
    corner = replace(problems.get("sphere", n=2), bounds=bounds, f_star=2.0, x_star=np.ones(2))
    assert_optimum_is_true(problems.shifted(corner, 0))


@pytest.mark.parametrize("transform", [problems.shifted, problems.rotated])
def test_optimum_lands_off_centre_and_well_inside(transform):
    for problem in problems.suite("global"):
        moved = transform(problem, 7)
        lower, upper = moved.bounds
        offset = np.abs((moved.x_star - lower) / (upper - lower) - 0.5)
        assert np.all((offset >= 0.1) & (offset <= 0.4)), problem.name


def test_shift_translates_and_rotation_keeps_distances():
    x = np.array([0.3, -1.0, 2.0])
    moved = problems.get("rosenbrock", n=3, shift=1)
    assert float(moved.fun(x)) == pytest.approx(optimize.rosen(x - moved.x_star + 1))
    sphere = problems.rotated(problems.get("sphere", n=3, shift=1, rotate=2), 3)
    np.testing.assert_array_equal(sphere.x_star, problems.get("sphere", n=3, shift=1).x_star)
    assert float(sphere.fun(x)) == pytest.approx(np.sum((x - sphere.x_star) ** 2))


def test_rotation_couples_the_variables_and_survives_a_shift():
    problem = problems.shifted(problems.get("ellipsoid", n=3, rotate=2), 1)
    assert problem.fun is problems.get("ellipsoid", n=3, shift=1, rotate=2).fun
    hessian = np.asarray(jax.jit(jax.hessian(problem.fun))(problem.x0))
    np.testing.assert_allclose(np.linalg.eigvalsh(hessian), [2, 101, 200])
    assert np.abs(np.triu(hessian, 1)).max() > 1


def test_keys_of_every_kind_agree_and_copies_compare_equal():
    keys = [3, np.int64(3), jnp.asarray(3), jax.random.key(3), jax.random.PRNGKey(3)]
    first, *others = (problems.get("sphere", shift=key, rotate=key).fun for key in keys)
    assert all(other is first for other in others)
    assert first != problems.get("sphere", shift=4, rotate=3).fun
    assert {pickle.loads(pickle.dumps(first))} == {first}
    assert jax.eval_shape(first, np.ones(30, np.float32)).dtype == np.float32


@pytest.mark.parametrize("n", [2, 7, 2000])
def test_sum_zero_rastrigin_moves_to_a_feasible_point(n):
    problem = problems.get("rastrigin_sum_zero", n=n, shift=1)
    assert abs(problem.x_star.sum()) < 1e-10
    assert 0.1 < np.abs(problem.x_star).max() <= 0.8 * 5.12 + 1e-12
    assert float(jax.jit(problem.fun)(problem.x_star)) == pytest.approx(0, abs=1e-20)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: problems.get("spring", shift=0), ValueError, "has constraints"),
        (lambda: problems.get("rastrigin_sum_zero", n=4, rotate=0), ValueError, "has constraints"),
        (lambda: problems.get("sphere", n=5000, rotate=0), ValueError, "at most 2000"),
        (lambda: problems.get("sphere", shift=True), TypeError, "key must be a JAX key"),
        (lambda: problems.get("sphere", shift=-1), ValueError, "key must be between"),
        (lambda: problems.get("sphere", shift=jax.random.split(jax.random.key(0))), ValueError, "one key"),
        (lambda: jax.jit(lambda key: problems.get("sphere", shift=key).x0)(0), TypeError, "outside jit"),
        (lambda: problems.shifted("sphere", 0), TypeError, "must be a Problem"),
        (lambda: problems.shifted(replace(problems.get("sphere"), x_star=None), 0), ValueError, "x_star"),
        (lambda: problems.shifted(replace(problems.get("sphere"), bounds=None), 0), ValueError, "neither"),
        (
            lambda: problems.shifted(replace(problems.get("bird"), bounds=(0, np.inf)), 0),
            ValueError,
            "finite",
        ),
        (lambda: problems.noisy(problems.get("sphere"), -1), ValueError, "sigma"),
        (lambda: problems.noisy(problems.get("sphere"), np.nan), ValueError, "sigma"),
        (lambda: problems.noisy(problems.noisy(problems.get("sphere"), 1), 1), ValueError, "noisy already"),
    ],
)
def test_bad_transforms_are_explained(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_noise_is_gaussian_about_the_true_value_and_commutes_with_a_shift():
    sphere = problems.get("sphere", n=2)
    problem = problems.shifted(problems.noisy(sphere, 0.1), 0)
    assert problem.has_key
    assert problem.fun is problems.noisy(problems.shifted(sphere, 0), 0.1).fun
    x = (problem.x_star + 1).astype(np.float32)
    values = np.asarray(
        jax.jit(jax.vmap(problem.fun, (None, 0)))(x, jax.random.split(jax.random.key(0), 4000))
    )
    assert values.dtype == np.float32
    assert (values.mean(), values.std()) == pytest.approx((2, 0.1), abs=0.006)


def test_a_moved_objective_can_be_compiled_ahead_of_time():
    # jax.jit copies its function's attributes, so a field named `lower` would hide its method.
    problem = problems.get("branin", shift=7, rotate=1)
    assert float(jax.jit(problem.fun).lower(problem.x_star).compile()(problem.x_star)) == pytest.approx(
        problem.f_star
    )
