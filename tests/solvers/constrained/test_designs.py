"""The catalogue's problems from random starts, against their true optima."""

import jax
import numpy as np
import pytest

import jaxopt_nsg as jn
import problems

pytestmark = pytest.mark.slow


def from_random_starts(name, solver):
    """The results, and the relative error of each, which is infinite where it is infeasible."""
    problem = problems.get(name)
    starts = np.random.default_rng(1).uniform(*problem.bounds, (50, problem.x0.size))
    options = {"bounds": problem.bounds, "constraints": problem.constraints}
    solve = lambda x0, seed: jn.minimize(problem.fun, x0, solver, key=seed, **options)
    results = jax.vmap(solve)(starts, np.arange(50))
    return results, np.where(results.maxcv <= 1e-6, np.abs(results.fun / problem.f_star - 1), np.inf)


# The benchmark runs all seven problems. These two and the spring are the worst scaled.
@pytest.mark.parametrize("name", ["g07", "pressure_vessel"])
@pytest.mark.parametrize("solver", [jn.sqp(), jn.augmented_lagrangian()], ids=str)
def test_badly_scaled_problems_are_solved(name, solver):
    results, errors = from_random_starts(name, solver)
    assert np.all((errors <= 1e-6) & results.success)


def test_the_spring_is_solved_as_well_in_any_units():
    spring = problems.get("spring")
    starts = np.random.default_rng(1).uniform(*spring.bounds, (50, 3))

    def solve(x0, own, rows):
        limits = jn.NonlinearConstraint(lambda x: rows * spring.constraints[0].fun(x), upper=0)
        return jn.minimize(lambda x: own * spring.fun(x), x0, bounds=spring.bounds, constraints=limits)

    solve_all = jax.jit(jax.vmap(solve, (0, None, None)))
    for own, rows in [(1.0, 1.0), (1e6, 1.0), (1e-6, 1.0), (1.0, 1e6), (1.0, 1e-6)]:
        results = solve_all(starts, own, rows)
        is_right = (np.abs(results.fun / own / spring.f_star - 1) <= 1e-6) & (results.maxcv / rows <= 1e-6)
        assert np.all(is_right & results.success)


# The truss has a linear objective, whose differences say nothing of the scale.
@pytest.mark.parametrize("name", ["spring", "three_bar_truss"])
def test_spsa_inside_solves_designs_without_gradients(name):
    results, errors = from_random_starts(name, jn.augmented_lagrangian(jn.nsgsp()))
    assert np.all(errors <= 1e-4)
    assert np.all(results.njev == 0)


def test_a_growing_penalty_reaches_the_true_optimum():
    results, errors = from_random_starts("three_bar_truss", jn.penalty())
    assert np.all((errors <= 1e-6) & results.success)


@pytest.mark.parametrize(
    ("name", "solver", "weight", "minimum", "x"),
    [
        (
            "bracken_mccormick",
            jn.published.nsgsp(oracle=jn.autodiff()),
            200,
            1.386084385,
            (0.8290538, 0.9125481),
        ),
        ("three_bar_truss", jn.penalty(weight=2e4), 2e4, 263.6789296, (0.7873807, 0.4075783)),
    ],
)
def test_a_fixed_weight_gives_the_papers_infeasible_optima(name, solver, weight, minimum, x):
    problem = problems.get(name)
    result = jn.minimize(
        problem.fun, problem.x0, solver, bounds=problem.bounds, constraints=problem.constraints
    )
    np.testing.assert_allclose(result.x, x, atol=1e-6)
    np.testing.assert_allclose(result.fun, problem.fun(result.x))
    penalty = np.sum(result.multipliers**2) / (4 * weight)
    np.testing.assert_allclose(result.fun + penalty, minimum, rtol=1e-8)
    assert result.status == jn.Status.INFEASIBLE


def test_multipliers_find_the_units_from_an_infeasible_start_of_zeros():
    """The point of the unit ball around (3, 3, 3) that is nearest (1, 1, 1) lies on the diagonal."""

    def solve(units):
        ball = jn.NonlinearConstraint(lambda x: ((x / units - 3) ** 2).sum(), upper=1)
        distance = lambda x: ((x / units - 1) ** 2).sum()
        return jn.minimize(distance, np.zeros(3), jn.augmented_lagrangian(), constraints=ball)

    units = 10 ** np.random.default_rng(0).uniform(-6, 6, (30, 3))
    results = jax.vmap(solve)(units)
    assert np.all(results.success)
    np.testing.assert_allclose(results.x / units, 3 - 3**-0.5, rtol=1e-5)
