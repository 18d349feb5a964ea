"""Discrete variables. Answers come from enumeration and from the designs' known optima."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_nsg as jn
import problems
from tests.functions import Logged, logged

pytestmark = pytest.mark.slow

SIZES = [0.5, 0.8, 2.0, 3.3]
GRID = [1, 0.1, SIZES, 0]
BOUNDS = jn.Bounds([-3, -0.3, 0.6, -5], [3.7, 0.3, 9, 5])


def coupled(x):
    """The last variable is best at the sum of the others."""
    return (x[0] - 1.4) ** 2 + (x[1] - 1) ** 2 + (x[2] - x[0] - 1.2) ** 2 + (x[3] - x[0] - x[1] - x[2]) ** 2


def is_on_grid(x):
    return x[0] in range(-3, 4) and x[1] in np.clip(0.1 * np.arange(-3, 4), -0.3, 0.3) and x[2] in SIZES[1:]


def test_a_black_box_is_called_on_the_grid_and_never_twice_and_resumes():
    fun = Logged(coupled)
    solve = lambda **options: jn.minimize(jn.black_box(fun, noisy=False), np.zeros(4), **stated, **options)
    stated = {"grid": GRID, "bounds": BOUNDS}
    result = solve(max_evals=600)
    assert result.success and all(map(is_on_grid, fun.points))
    assert result.nfev == len(fun.points) == len({x.tobytes() for x in fun.points}) <= 600
    assert result.x[:3].tolist() == [1, 0.3, 2] and result.x[3] == pytest.approx(3.3, abs=1e-5)
    resumed = solve(max_evals=600, state=solve(max_evals=77).state)
    assert (resumed.nfev, resumed.nit, resumed.fun) == (result.nfev, result.nit, result.fun)


@pytest.mark.slow
def test_a_small_grid_is_exhausted_and_an_equality_is_met():
    cost = lambda x: jnp.sum(jnp.array([1.0, 2, 3]) * jnp.cos(2 * x)) + x[0] * x[2] / 4
    fun, points = logged(cost)
    total = jn.LinearConstraint(np.ones(3), 7, 7)
    result = jn.minimize(
        fun, np.zeros(3), integrality=True, relax=False, bounds=(0, 4), constraints=total, max_evals=1e6
    )
    least = min(float(cost(np.array(x, float))) for x in itertools.product(range(5), repeat=3) if sum(x) == 7)
    assert result.success and result.fun == pytest.approx(least) and result.nfev == len(points) <= 125
    assert np.all(np.array(points) % 1 == 0)


@pytest.mark.slow
def test_the_vessel_in_float32_under_vmap():
    problem = problems.get("pressure_vessel_grid")
    starts = np.random.default_rng(0).uniform(*problem.bounds, (4, 4)).astype(np.float32)
    stated = {"bounds": problem.bounds, "constraints": problem.constraints, "grid": problem.grid}
    results = jax.vmap(lambda x0: jn.minimize(problem.fun, x0, max_evals=3000, **stated))(starts)
    assert results.success.all()
    np.testing.assert_array_equal(results.x[:, :2], np.tile([0.8125, 0.4375], (4, 1)))
    np.testing.assert_allclose(results.fun, 6059.714, rtol=1e-4)


def test_a_named_solver_is_local_and_traced_bounds_without_a_point_fail():
    fun = lambda x: jnp.sum((x["count"] - jnp.array([12345.4, -2.6])) ** 2) + (x["rate"] - x["count"][1]) ** 2

    def solve(upper):
        bounds = {"count": [0.2, -9], "rate": -9}, {"count": upper, "rate": 9}
        return jn.minimize(
            fun,
            {"count": np.ones(2), "rate": 0.0},
            jn.bfgs(),
            integrality={"count": True, "rate": False},
            bounds=bounds,
        )

    results = jax.vmap(solve)(np.array([np.inf, 0.9]))
    assert results.status.tolist() == [jn.Status.CONVERGED, jn.Status.INFEASIBLE]
    assert results.x["count"][0].tolist() == [12345, -3] and results.x["rate"][0] == pytest.approx(-3)


def test_integers_that_fall_without_end_are_unbounded():
    assert (
        jn.minimize(jnp.sum, np.zeros(2), jn.bfgs(), integrality=True, relax=False).status
        == jn.Status.UNBOUNDED
    )


@pytest.mark.slow
def test_a_fit_with_a_whole_exponent():
    t = np.linspace(1, 2, 9)
    y = 0.7 * t**3 + 0.01 * np.cos(9 * t)
    result = jn.least_squares(
        lambda p: p[0] * t ** p[1] - y, [1.0, 1.0], jn.levenberg_marquardt(), integrality=[0, 1]
    )
    (factor,), (squares,), _, _ = np.linalg.lstsq(t[:, None] ** 3, y)
    assert result.success
    np.testing.assert_allclose(
        [result.x, result.stderr], [[factor, 3], [(squares / 8 / np.sum(t**6)) ** 0.5, 0]]
    )


def test_the_coil_springs_optimum_is_the_best_of_all_turns_and_wires():
    problem = problems.get("coil_spring")
    points = (
        np.array(np.meshgrid(np.arange(1, 31), np.linspace(0.6, 3, 1201), problem.grid[2][30:]))
        .reshape(3, -1)
        .T
    )
    is_feasible = np.all(jax.vmap(problem.constraints[0].fun)(points) <= 0, axis=1)
    assert problem.f_star <= np.min(jax.vmap(problem.fun)(points)[is_feasible]) < problem.f_star + 0.005


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"integrality": True, "bounds": (0.2, 0.8)}, r"variable 0 has no point of its grid in \[0.2, 0.8\]"),
        ({"grid": [0, [1, 2], 0], "bounds": (3, 4)}, "variable 1 has no point of its grid"),
        ({"grid": [1, 2, 5, 10]}, r"write \[values\] \* 3"),
        ({"grid": [0, [2, 1], 0]}, "finite values in rising order"),
        ({"grid": -1}, "grid: a spacing must lie in"),
        ({"integrality": [0, 2, 0]}, "integrality must hold True or False"),
        ({"integrality": True, "grid": 0.5}, "both integrality and a grid"),
        ({"integrality": True, "regularizer": jn.regularizers.l1(1)}, "do not combine"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jn.minimize(jnp.sum, np.zeros(3), **options)


def test_binary_variables_leave_the_pattern_of_the_rounded_relaxation():
    """A depot costs 10 to open and holds 100. Relaxed, all four open a little."""
    prices, demands = np.array([0.1, 0.2, 0.3, 0.4]), np.array([5.0, 6, 7, 8])
    cost = lambda x: 10 * x[:4].sum() + prices @ (x[4:] - demands) ** 2
    needs_depot = jn.LinearConstraint(np.hstack([-100 * np.eye(4), np.eye(4)]), upper=0)
    options = {"bounds": (0, np.repeat([1, 100], 4)), "integrality": np.arange(8) < 4}
    result = jn.minimize(cost, np.zeros(8), constraints=needs_depot, max_steps=100, **options)
    assert result.x[:4].tolist() == (prices * demands**2 > 10).tolist()
