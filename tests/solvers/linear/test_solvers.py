"""The paper's problems, large sparse ones, and the parts that the solvers take."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, sparse

import jaxopt_nsg as jn
import problems
from tests.functions import logged

pytestmark = pytest.mark.slow

MAKERS = (jn.reduced_gradient, jn.sprgb, jn.frank_wolfe, jn.published.rgb, jn.published.sprgb)


def solve(problem, solver, fun=None, **options):
    rules = {"bounds": problem.bounds, "constraints": problem.constraints}
    return jn.minimize(fun or problem.fun, problem.x0, solver, **rules, **options)


def logging(fun, calls):
    def logged(x):
        jax.debug.callback(lambda x: calls.append(np.array(x)), x)
        return fun(x)

    return logged


def assert_all_feasible(problem, calls, result):
    jax.block_until_ready(result), jax.effects_barrier()
    (rows,), (low, high), xs = problem.constraints, problem.bounds, np.array(calls)
    assert len(xs) == result.nfev
    assert np.all((low <= xs) & (xs <= high))
    values = (rows.A @ xs.T).T
    assert np.all((rows.lower - 1e-9 <= values) & (values <= rows.upper + 1e-9))


def test_sprgb_finds_the_cheapest_transport_through_feasible_points_only():
    problem, calls = problems.get("concave_transport"), []
    result = solve(problem, jn.sprgb(), logging(problem.fun, calls))
    assert_all_feasible(problem, calls, result)
    assert result.success
    np.testing.assert_allclose(result.x, problem.x_star, atol=1e-9)


def test_a_minimum_at_a_kink_is_reached():
    problem = problems.get("antenna_tied")
    result = solve(problem, jn.reduced_gradient())
    assert result.fun == pytest.approx(problem.f_star, rel=1e-6)


def test_sprgb_finds_a_moved_optimum_among_many_variables():
    problem, calls = problems.get("rastrigin_sum_zero", 400), []
    centre = np.random.default_rng(1).uniform(-4, 4, 400)
    centre -= centre.mean()
    result = solve(problem, jn.sprgb(), logging(lambda x: problem.fun(x - centre), calls))
    assert_all_feasible(problem, calls, result)
    assert result.success
    np.testing.assert_allclose(result.x, centre, atol=1e-6)


@pytest.mark.parametrize("name", ["servomotor", "cosine_chain"])
def test_ill_conditioned_chains_at_the_papers_size(name):
    problem = problems.get(name)
    result = solve(problem, None)
    assert result.success
    assert result.fun == pytest.approx(problem.f_star, rel=1e-5)
    assert result.maxcv < 1e-9


def test_thousands_of_active_inequalities_and_bounds():
    n, rng = 3000, np.random.default_rng(0)
    data, weights = np.linspace(0, 3, n) + rng.normal(size=n), rng.uniform(0.2, 5, n)
    rising = jn.LinearConstraint(sparse.eye_array(n - 1, n, k=1) - sparse.eye_array(n - 1, n), lower=0)
    result = jn.minimize(lambda x: weights @ (x - data) ** 2, data, bounds=(0.5, 2.5), constraints=rising)
    assert result.success
    expected = np.clip(optimize.isotonic_regression(data, weights=weights).x, 0.5, 2.5)
    np.testing.assert_allclose(result.x, expected, atol=1e-5)


def test_a_small_gradient_under_thousands_of_rows_is_not_yet_a_success():
    n, rng = 1000, np.random.default_rng(0)
    data, weights = np.linspace(0, 3, n) + rng.normal(size=n), np.where(np.arange(n) < n // 2, 1, 1e-9)
    rising = jn.LinearConstraint(sparse.eye_array(n - 1, n, k=1) - sparse.eye_array(n - 1, n), lower=0)
    result = jn.minimize(lambda x: weights @ (x - data) ** 2, np.sort(data), constraints=rising)
    assert result.success
    np.testing.assert_allclose(result.x, optimize.isotonic_regression(data, weights=weights).x, atol=1e-2)


def test_estimated_gradients_converge_with_probes_inside_the_bounds():
    problem, calls = problems.get("hs62"), []
    scaled = logging(lambda x: problem.fun(x) / 1e4, calls)
    result = solve(problem, jn.reduced_gradient(oracle=jn.spsa()), scaled)
    assert result.success
    np.testing.assert_allclose(result.x, problem.x_star, atol=1e-5)
    assert np.all((np.array(calls) >= 0) & (np.array(calls) <= 1))


@pytest.mark.parametrize("make", MAKERS)
def test_other_oracles_and_searches_fit_with_bounds_alone_in_float32(make):
    solver = make(oracle=jn.finite_difference(4), line_search=jn.line_searches.nonmonotone())
    result = jax.eval_shape(
        lambda x: jn.minimize(jnp.sum, x, solver, bounds=(0, 1)), np.zeros(60, np.float32)
    )
    assert (result.x.dtype, result.multipliers) == (np.float32, None)


def test_the_printed_method_stalls_at_a_degenerate_vertex_and_ours_does_not():
    # From 0 the gradient points out of the wedge x <= y, but its edge leads down to (1, 1).
    wedge = {"bounds": (0, 1), "constraints": jn.LinearConstraint([[1, -1]], upper=0)}
    fun = lambda x: -2 * x[0] + x[1]
    assert jn.minimize(fun, [0, 0], jn.published.rgb(), **wedge).status == jn.Status.STALLED
    result = jn.minimize(fun, [0, 0], **wedge)
    assert result.success
    np.testing.assert_array_equal(result.x, [1, 1])
    np.testing.assert_allclose(result.multipliers, [1.5], atol=0.5 + 1e-12)


def test_sprgb_meets_a_nonlinear_constraint_and_never_leaves_the_linear_ones():
    fun, points = logged(lambda x: jnp.sum((x - jnp.array([2.0, 1, -1])) ** 2))
    rows = [jn.NonlinearConstraint(lambda x: x @ x, upper=0.6), jn.LinearConstraint(np.ones(3), 1, 1)]
    result = jn.minimize(fun, np.full(3, 0.9), jn.sprgb(patience=2), bounds=(0, 1), constraints=rows)
    first = (1 + 0.2**0.5) / 2
    # With the last variable at its bound, the two conditions on the others fix the multipliers.
    normals = np.array([[2 * first, 1], [2 * (1 - first), 1]])
    assert result.success
    np.testing.assert_allclose(result.x, [first, 1 - first, 0], atol=1e-6)
    np.testing.assert_allclose(
        result.multipliers, np.linalg.solve(normals, [4 - 2 * first, 2 * first]), rtol=1e-4
    )
    np.testing.assert_allclose(np.sum(points, axis=1), 1, atol=1e-9)


def test_sprgb_passes_on_the_verdict_of_its_first_descent():
    def solve(upper, floor):
        row = jn.LinearConstraint(np.ones(2), upper=upper)
        return jn.minimize(lambda x: x[0], np.ones(2), jn.sprgb(), bounds=(floor, 1), constraints=row)

    solve = jax.jit(solve)
    solved, empty, endless, flawed = (
        solve(1.0, 0.0),
        solve(-1.0, 0.0),
        solve(1.0, -np.inf),
        solve(np.nan, 0.0),
    )
    assert (solved.status, solved.fun) == (jn.Status.CONVERGED, 0)
    assert (empty.status, empty.nfev) == (jn.Status.INFEASIBLE, 1)
    assert (endless.status, flawed.status) == (jn.Status.UNBOUNDED, jn.Status.NON_FINITE)


def test_sprgb_goes_on_from_its_answer_under_a_tighter_tol():
    fun, row = lambda x: jnp.sum((x - jnp.arange(3)) ** 4), jn.LinearConstraint(np.ones(3), 3, 3)
    solve = lambda **options: jn.minimize(fun, np.ones(3), jn.sprgb(patience=1), constraints=row, **options)
    coarse = solve(tol=1e-2)
    fine = solve(tol=1e-20, state=coarse.state)
    assert coarse.success and fine.success and fine.optimality <= 1e-20 < coarse.optimality
    np.testing.assert_allclose(fine.x, [0, 1, 2], atol=1e-3)
