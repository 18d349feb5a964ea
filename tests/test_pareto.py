"""Fronts, against their formulas."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_nsg as jn
import problems
from tests.functions import Logged


def assert_is_front(fun, valid):
    points = np.asarray(fun)[np.asarray(valid)]
    assert np.isinf(np.asarray(fun)[~np.asarray(valid)]).all()
    assert np.sum(np.all(points[:, None] <= points[None], axis=2)) == len(points)


def test_a_concave_front_in_odd_units_is_covered_evenly_and_resumes(tmp_path):
    problem, units = problems.front("zdt2", 5, shift=3), np.array([1e-7, 1e5])
    fun = lambda x: (units * problem.fun(x), {"first": x[0]})
    solve = lambda **options: jn.pareto(
        fun, problem.x0, points=20, bounds=problem.bounds, has_aux=True, **options
    )
    result = solve(max_evals=12_000)
    first, second = (np.asarray(result.fun) / units).T
    assert result.success and result.stationary.all() and result.nfev + result.njev <= 12_000
    np.testing.assert_allclose(second, 1 - first**2, atol=1e-6)
    np.testing.assert_array_equal(result.aux["first"], result.x[:, 0])
    gaps = np.hypot(np.diff(first), np.diff(second))
    assert first[0] < 0.08 and first[-1] > 0.99 and gaps.max() < 3 * gaps.mean()
    jn.save(tmp_path / "front", solve(max_evals=1777))
    np.testing.assert_array_equal(
        solve(max_evals=12_000, state=jn.load(tmp_path / "front").state).fun, result.fun
    )


@pytest.mark.slow
def test_a_constraint_shapes_the_front_in_float32_under_vmap():
    def solve(radius):
        outside = jn.NonlinearConstraint(lambda x: x @ x, lower=radius**2)
        return jn.pareto(
            lambda x: x, np.ones(2, np.float32), points=10, bounds=(0, 2), constraints=outside, max_evals=5000
        )

    results = jax.vmap(solve)(np.array([1, 3], np.float32))
    assert (
        results.status.tolist() == [jn.Status.CONVERGED, jn.Status.INFEASIBLE] and not results.valid[1].any()
    )
    assert_is_front(results.fun[0], results.valid[0])
    np.testing.assert_allclose(np.linalg.norm(results.x[0], axis=1), 1, atol=1e-3)


@pytest.mark.slow
def test_a_discrete_black_box_gives_its_whole_front_and_no_more():
    both = lambda x: np.array([np.sum((x - 1) ** 2), np.sum((x - [4, 3]) ** 2)])
    fun = Logged(both)
    result = jn.pareto(
        jn.black_box(fun, noisy=False), np.zeros(2), points=12, integrality=True, bounds=(0, 5)
    )
    every = np.unique([both(np.array(x)) for x in itertools.product(range(6), repeat=2)], axis=0)
    expected = [row for row in every if np.sum(np.all(every <= row, axis=1)) == 1]
    np.testing.assert_array_equal(result.fun[result.valid], expected)
    assert_is_front(result.fun, result.valid)
    assert result.nfev == len(fun.points) <= 36


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fun": jnp.sum}, "2 to 10 real objectives, got 1"),
        ({"x0": np.zeros(11)}, "2 to 10 real objectives, got 11"),
        ({"target": 0}, "target has no meaning"),
        ({"points": 10**6}, "points must be between 1 and 1,000"),
        ({"solver": jn.spall()}, "must know the values of its iterates"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jn.pareto(**{"fun": jnp.sin, "x0": np.zeros(2)} | options)


def test_indicators_by_hand_and_for_a_batch():
    front = np.array([[0, 2], [1, 1], [np.inf, np.inf]])
    batch = np.stack([front, np.full((3, 2), np.inf)])
    assert jn.study.hypervolume(batch, [3, 3]).tolist() == [5, 0]
    assert jn.study.igd_plus(front, [[0, 2], [2, 0]]) == pytest.approx(0.25)
    with pytest.raises(ValueError, match="each of the 2 objectives"):
        jn.study.hypervolume(front, [3, 3, 3])


@pytest.mark.parametrize("count", [2, 3, 6])
def test_a_plot_draws_every_point_and_keeps_names_as_text(count, tmp_path):
    truth = problems.front("dtlz2", objectives=count).true_front()[::100]
    figure = jn.study.plot_front({"$a^^b$": truth}, true_front=truth, names=["$_$"] * count)
    figure.savefig(tmp_path / "front.png")
    drawn = [len(line.get_xdata()) for line in figure.axes[0].lines]
    assert drawn == [len(truth)] * 2 if count <= 3 else drawn.count(count) == 2 * len(truth)


@pytest.mark.parametrize(
    "name", ["zdt1", "zdt2", "zdt3", "zdt4", "zdt6", *(f"dtlz{i}" for i in (1, 2, 3, 4, 5, 7))]
)
def test_the_problems_are_pymoos(name):
    from pymoo.problems import get_problem

    problem = problems.front(name)
    theirs = get_problem(name, n_var=problem.x0.size)
    np.testing.assert_allclose(jax.jit(problem.fun)(problem.x0), theirs.evaluate(problem.x0), rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("budget", [4000, 60])
def test_a_noisy_front_is_valued_afresh(budget):
    truth = lambda x: jnp.array([x @ x, (x - 1) @ (x - 1)])
    noisy = lambda x, key: truth(x) + 0.3 * jax.random.normal(key, (2,))
    options = {"bounds": (-2, 2), "has_key": True, "points": 20, "max_evals": budget}
    fronts = jax.vmap(lambda key: jn.pareto(noisy, jnp.zeros(2), key=key, **options))(jnp.arange(10))
    errors = (fronts.fun - jax.vmap(jax.vmap(truth))(fronts.x))[fronts.valid]
    assert (fronts.nfev <= budget).all() and abs(errors.mean()) < 4 * errors.std() / errors.size**0.5
    stderr = fronts.fun_stderr[fronts.valid]
    assert np.mean(np.abs(errors) < 2.3 * stderr) > 0.8


@pytest.mark.slow
def test_a_front_of_many_points_is_covered_evenly():
    result = jn.pareto(lambda x: (x[0], 1 - x[0] + x[1] ** 2), np.ones(2), bounds=(0, 1), points=300)
    assert_is_front(result.fun, result.valid)
    assert result.valid.all() and np.max(np.diff(result.x[:, 0], prepend=0, append=1)) < 3 / 300
