"""Quadratic programs with quadratic constraints. Their data are traced, so one compilation serves all."""

import functools

import jax
import numpy as np
import pytest
import scipy.optimize

import jaxopt_nsg as jn

INF = np.inf
N, ROWS = 3, 4


def quadratic(x, hessian, slope):
    return 0.5 * x @ hessian @ x + slope @ x


@functools.partial(jax.jit, static_argnums=0)
def _solve(solver, x0, hessian, slope, squares, matrix, lower, upper, box):
    rows = jn.NonlinearConstraint(lambda x: squares @ x**2 + matrix @ x, lower, upper)
    return jn.minimize(quadratic, x0, solver, args=(hessian, slope), bounds=(-box, box), constraints=rows)


pytestmark = [pytest.mark.xdist_group("verdicts")]
SOLVERS = [
    pytest.param(None, id="default"),
    pytest.param(jn.augmented_lagrangian(), id="multipliers", marks=pytest.mark.slow),
]


@pytest.fixture(params=SOLVERS)
def solve(request):
    return functools.partial(solve_with, request.param)


def solve_with(
    solver,
    *,
    x0=(1, 5, 0),
    hessian=(2, 2, 2),
    slope=(0, 0, 0),
    squares=(),
    matrix=(),
    lower=(),
    upper=(),
    box=INF,
):
    """Minimise subject to `lower <= squares @ x**2 + matrix @ x <= upper`. Missing rows are free."""

    def padded(rows, shape, fill=0.0):
        full = np.full(shape, fill)
        full[: len(rows)] = np.reshape(rows, (len(rows), *shape[1:]))
        return full

    hessian = np.asarray(hessian, float)
    return _solve(
        solver,
        np.asarray(x0, float),
        np.diag(hessian) if hessian.ndim == 1 else hessian,
        np.asarray(slope, float),
        *(padded(rows, (ROWS, N)) for rows in (squares, matrix)),
        padded(lower, (ROWS,), -INF),
        padded(upper, (ROWS,), INF),
        np.float64(box),
    )


def random_convex(seed):
    """An ellipsoid, an equality, a range and a lower side, which all hold at one random point."""
    rng = np.random.default_rng(seed)
    root, inside = rng.normal(size=(N, N)), rng.uniform(-1, 1, N)
    squares = np.vstack([rng.uniform(0.2, 2, N), np.zeros((ROWS - 1, N))])
    matrix = rng.normal(size=(ROWS, N))
    values, room = squares @ inside**2 + matrix @ inside, rng.uniform(0.2, 2, ROWS)
    return {
        **{"x0": rng.uniform(-2, 2, N), "hessian": root @ root.T + 0.1 * np.eye(N)},
        **{
            "slope": 4 * rng.normal(size=N),
            "squares": squares,
            "matrix": matrix,
            "box": 2 if seed % 2 else INF,
        },
        "lower": values - room * [INF, 0, 1, 1],
        "upper": values + room * [1, 0, 1, INF],
    }


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("seed", range(12))
def test_solutions_and_multipliers_agree_with_scipy(solve, seed):
    data = random_convex(seed)
    hessian, slope, squares, matrix = (data[name] for name in ("hessian", "slope", "squares", "matrix"))
    rows = scipy.optimize.NonlinearConstraint(
        lambda x: squares @ x**2 + matrix @ x,
        data["lower"],
        data["upper"],
        jac=lambda x: 2 * squares * x + matrix,
        hess=lambda x, v: np.diag(2 * v @ squares),
    )
    expected = scipy.optimize.minimize(
        lambda x: quadratic(x, hessian, slope),
        data["x0"],
        method="trust-constr",
        jac=lambda x: hessian @ x + slope,
        hess=lambda x: hessian,
        bounds=[(-data["box"], data["box"])] * N,
        constraints=rows,
        options={"gtol": 0, "xtol": 1e-12, "barrier_tol": 1e-10},
    )
    result = solve(**data)
    assert result.status == jn.Status.CONVERGED
    np.testing.assert_allclose(result.x, expected.x, atol=1e-5)
    np.testing.assert_allclose(result.multipliers, expected.v[0], rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("factor", [1e-6, 1e6])
@pytest.mark.parametrize("scaled", ["objective", *range(ROWS)])
def test_scaling_a_function_changes_only_the_multipliers(solve, scaled, factor):
    for seed in range(20):
        data = random_convex(seed)
        own = factor if scaled == "objective" else 1
        rows = np.array([factor if row == scaled else 1 for row in range(ROWS)])
        changed = {
            **{name: data[name] * own for name in ("hessian", "slope")},
            **{name: data[name] * rows[:, None] for name in ("squares", "matrix")},
            **{name: data[name] * rows for name in ("lower", "upper")},
        }
        plain, result = solve(**data), solve(**{**data, **changed})
        assert result.success
        np.testing.assert_allclose(result.x, plain.x, atol=2e-5)
        np.testing.assert_allclose(result.multipliers * rows / own, plain.multipliers, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("factor", [1e-6, 1, 1e6])
def test_an_inactive_constraint_leaves_the_minimum_at_any_scale(solve, factor):
    hessian = factor * np.array([1, 10, 100])
    result = solve(hessian=hessian, slope=-hessian / 3, squares=[(1, 1, 1)], upper=[50])
    assert result.success
    np.testing.assert_allclose(result.x, 1 / 3, atol=1e-5)
    np.testing.assert_array_equal(result.multipliers, 0)


def test_a_steep_slope_against_a_bound_hides_no_other(solve):
    result = solve(hessian=(0, 2, 2), slope=(1e7, -2, 1), squares=[(1, 1, 1)], upper=[99], box=5)
    assert result.success
    np.testing.assert_allclose(result.x, [-5, 1, -0.5], atol=1e-4)


@pytest.mark.parametrize("factor", [1e-10, 1, 1e6])
def test_contradictory_inequalities_end_with_the_least_violation(solve, factor):
    matrix = factor * np.array([(-1, 1, 0), (1, -1, 0)])
    result = solve(hessian=(0, 0, 0), slope=(-1, 4, 0), matrix=matrix, lower=[factor, 0], box=5)
    assert (result.status, result.success) == (jn.Status.INFEASIBLE, False)
    assert 0.5 <= result.maxcv / factor + 1e-12 < 0.501


@pytest.mark.parametrize(
    ("problem", "least"),
    [
        ({"matrix": [(1, 1, 0), (2, 2, 0)], "lower": [1, 3], "upper": [1, 3]}, 1 / 3),
        ({"squares": [(1, 1, 1)], "upper": [-1]}, 1),
        ({"matrix": [(1, 0, 0)], "lower": [7], "box": 5}, 2),
        ({"matrix": [(1, 0, 0)] * 2, "lower": [0, 1e-5], "upper": [0, 1e-5]}, 5e-6),
        ({"matrix": [(1, 0, 0)], "lower": [1], "upper": [0]}, 0.5),
        (
            {
                "hessian": (0, 0, 0),
                "slope": (-1, -1, 0),
                "matrix": [(1, -1, 0)] * 2,
                "lower": [1],
                "upper": [2, 0],
            },
            0.5,
        ),
    ],
    ids=["equalities", "empty ball", "against a bound", "narrowly", "crossed sides", "falling objective"],
)
def test_other_contradictions_are_infeasible(solve, problem, least):
    result = solve(**problem)
    assert result.status == jn.Status.INFEASIBLE
    assert 0.999 * least <= result.maxcv <= 2.001 * least


def test_duplicate_and_redundant_rows_are_solved(solve):
    matrix = np.array([(1, 1, 0), (2, 2, 0), (1, 1, 0), (0, 0, 0)])
    result = solve(matrix=matrix, lower=[1, 2, 1, 0], upper=[1, 2, INF, 0])
    assert result.success
    np.testing.assert_allclose(result.x, [0.5, 0.5, 0], atol=1e-6)
    np.testing.assert_allclose(result.multipliers @ matrix, [-1, -1, 0], atol=1e-5)


def test_a_start_where_every_gradient_vanishes(solve):
    result = solve(x0=(0, 0, 0), hessian=(2, 4, 6), squares=[(1, 1, 1)], lower=[1], upper=[1])
    assert result.success
    np.testing.assert_allclose(np.abs(result.x), [1, 0, 0], atol=1e-5)


def test_a_constant_objective_asks_only_for_a_feasible_point(solve):
    result = solve(hessian=(0, 0, 0), squares=[(1, 1, 1)], lower=[1], upper=[1])
    assert result.success
    np.testing.assert_allclose(np.sum(result.x**2), 1, atol=1e-7)


@pytest.mark.parametrize(
    "rows", [{"matrix": [(0, 1, -1)], "lower": [0], "upper": [0]}, {"squares": [(0, 1, 0)], "upper": [1]}]
)
def test_an_objective_that_falls_for_ever_is_unbounded(solve, rows):
    result = solve(hessian=(0, 0, 0), slope=(-1, 0, 0), **rows)
    assert result.status == jn.Status.UNBOUNDED
    assert result.maxcv < 1e-6
