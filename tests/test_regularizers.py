"""Regularizers and convex sets. Answers come from closed forms, or from a smooth restatement in SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize

import jaxopt_nsg as jn
from jaxopt_nsg.regularizers import custom, group_l1, l1, nuclear, total_variation

RANDOM = np.random.default_rng(0)
A = RANDOM.normal(size=(20, 8))
B = A @ [2, 0, 0, -1, 0, 0, 0.5, 0] + 0.1 * RANDOM.normal(size=20)
ZERO = np.zeros(8)


def misfit(x):
    return jnp.sum((A.astype(x.dtype) @ x - B.astype(x.dtype)) ** 2) / 2


def lasso(weight, lower=-np.inf, upper=np.inf):
    """As the difference of two non-negative parts."""
    split = np.hstack([A, -A])
    both = lambda z: (np.sum((split @ z - B) ** 2) / 2 + weight * z.sum(), split.T @ (split @ z - B) + weight)
    bounds = [(0, upper)] * 8 + [(0, -lower)] * 8
    z = scipy.optimize.minimize(both, np.zeros(16), jac=True, bounds=bounds, tol=1e-15).x
    return z[:8] - z[8:]


def onto_ball(x):
    return x / jnp.maximum(1, jnp.linalg.norm(x))


def test_a_lasso_path_has_exact_zeros_and_the_whole_value():
    weights = np.array([0, 0.5, 5, 1e3, -1])
    path = jax.vmap(lambda weight: jn.minimize(misfit, ZERO, regularizer=l1(weight)))(weights)
    expected = np.array([lasso(weight) for weight in weights[:4]])
    assert path.status.tolist() == [jn.Status.CONVERGED] * 4 + [jn.Status.NON_FINITE]
    np.testing.assert_allclose(path.x[:4], expected, atol=1e-5)
    np.testing.assert_array_equal(path.x[:4] == 0, expected == 0)
    np.testing.assert_allclose(path.fun[2], misfit(path.x[2]) + 5 * np.abs(path.x[2]).sum(), rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [jn.nsg(oracle=jn.spsa()), jn.pso_nsg()], ids=["spsa", "pso_nsg"])
def test_other_solvers_and_bounds(solver):
    result = jn.minimize(misfit, ZERO + 1, solver, regularizer=l1(2), bounds=(-3, 1.5), max_evals=4000)
    expected = lasso(2, -3, 1.5)
    assert result.success
    np.testing.assert_allclose(result.x, expected, atol=1e-5)
    np.testing.assert_array_equal(result.x == 0, expected == 0)


@pytest.mark.slow
def test_each_variable_may_have_its_own_units_in_float32():
    units = 10 ** np.random.default_rng(1).uniform(-6, 6, (20, 8)).astype(np.float32)
    solve = lambda unit: jn.minimize(lambda x: misfit(x / unit), unit, regularizer=l1(5 / unit))
    results = jax.vmap(solve)(units)
    assert results.success.all()
    np.testing.assert_allclose(results.x / units, np.tile(lasso(5), (20, 1)), atol=5e-3)


def test_each_prox_in_its_closed_form_on_its_own_leaf():
    matrix = np.array([[3.0, 1, 0], [1, 3, 0]])
    given = {
        "complex": np.array([3 + 4j, 0.3 - 0.4j]),
        "custom": np.array([2.0, -4]),
        "free": np.array([0.3]),
        "labels": np.array([3.0, 0.1, 4]),
        "lists": np.array([0.5, 0.1, 0.2]),
        "nuclear": matrix,
        "rows": np.array([[3.0, 4], [0.3, 0.4]]),
    }
    regularizer = {
        "complex": l1(1),
        "custom": custom(lambda x: x @ x / 2, lambda x, step: x / (1 + step)),
        "free": None,
        "labels": group_l1(1, [7, 2, 7]),
        "lists": group_l1([1], [[0, 1]]),
        "nuclear": nuclear(3),
        "rows": group_l1(1),
    }
    expected = {
        "complex": [2.4 + 3.2j, 0],
        "custom": [1, -2],
        "free": [0.3],
        "labels": [2.4, 0, 3.2],
        "lists": [0, 0, 0.2],
        "nuclear": [[0.5, 0.5, 0], [0.5, 0.5, 0]],
        "rows": [[2.4, 3.2], [0, 0]],
    }
    distance = lambda x: sum(jnp.sum(jnp.abs(x[name] - given[name]) ** 2) for name in given) / 2
    result = jn.minimize(distance, jax.tree.map(np.ones_like, given), regularizer=regularizer)
    assert result.success and result.x["complex"][1] == result.x["labels"][1] == 0
    for name, value in expected.items():
        np.testing.assert_allclose(result.x[name], value, atol=1e-6, err_msg=name)


def test_total_variation_moves_each_side_of_an_edge_by_its_length_over_its_area():
    image = np.tile([0.0, 0, 0, 0, 0, 2, 2, 2], (6, 1))
    denoise = lambda x: jnp.sum((x - image) ** 2) / 2
    result = jn.minimize(denoise, image, regularizer=total_variation(0.6) + l1(0.2), bounds=(-1, 1.7))
    assert result.success
    np.testing.assert_allclose(result.x, np.where(image > 0, 2 - 0.6 / 3 - 0.2, 0), atol=1e-4)


@pytest.mark.slow
def test_total_variation_under_a_matrix_matches_its_smooth_restatement():
    result = jn.minimize(misfit, ZERO, regularizer=total_variation(4))
    steps = np.tril(np.ones((8, 8)))
    split, prices = A @ np.hstack([steps, -steps]), np.tile([0] + [4] * 7, 2)
    both = lambda z: (np.sum((split @ z - B) ** 2) / 2 + prices @ z, split.T @ (split @ z - B) + prices)
    z = scipy.optimize.minimize(both, np.zeros(16), jac=True, bounds=[(0, None)] * 16, tol=1e-15).x
    assert result.success
    np.testing.assert_allclose(result.x, steps @ (z[:8] - z[8:]), atol=1e-4)


@pytest.mark.slow
def test_a_set_combines_with_bounds_another_set_and_a_row():
    below = jn.ConvexSet(lambda x: x - jnp.maximum(x[0] + x[6] - 0.6, 0) * (np.arange(8) % 6 == 0) / 2)
    row = jn.LinearConstraint(np.ones(8), 0.2, 0.2)
    result = jn.minimize(
        misfit, ZERO + 3, bounds=(-0.4, 2), constraints=[jn.ConvexSet(onto_ball), below, row]
    )
    rows = [
        {"type": "eq", "fun": lambda x: 0.2 - x.sum()},
        {"type": "ineq", "fun": lambda x: [1 - x @ x, 0.6 - x[0] - x[6]]},
    ]
    expected = scipy.optimize.minimize(misfit, ZERO, bounds=[(-0.4, 2)] * 8, constraints=rows, tol=1e-13)
    assert result.success and result.maxcv < 1e-7
    np.testing.assert_allclose(result.x, expected.x, atol=1e-4)
    np.testing.assert_allclose(result.multipliers, expected.multipliers[:1], rtol=1e-3)


def test_a_linear_objective_on_a_ball_and_an_empty_intersection():
    slope, ball = np.array([3.0, -4.0]), jn.ConvexSet(onto_ball)
    solve = lambda lower: jn.minimize(lambda x: slope @ x, [0.0, 0.0], bounds=(lower, 9), constraints=ball)
    results = jax.vmap(solve)(np.array([-2.0, 2.0]))
    assert results.status.tolist() == [jn.Status.CONVERGED, jn.Status.INFEASIBLE] and results.maxcv[1] > 1
    np.testing.assert_allclose(results.x[0], -slope / 5, atol=1e-6)


@pytest.mark.slow
def test_the_default_step_on_an_l1_ball_is_near_bb1():
    random = np.random.default_rng(2)
    matrix, signal = random.normal(size=(100, 400)), random.normal(size=400) * (random.random(400) < 0.04)
    project = lambda x: optax.projections.projection_l1_ball(x, 0.9 * np.abs(signal).sum())
    fun = lambda x: jnp.sum((matrix @ (x - signal)) ** 2)
    default, bb1 = (
        jn.minimize(fun, 0 * signal, jn.nsg(projection=project, step=s)) for s in ("abbmin", "bb1")
    )
    assert default.success and default.nit <= 1.6 * bb1.nit


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda: {"regularizer": l1(-1)}, "weight must be finite and not negative, got -1"),
        (lambda: {"regularizer": l1(np.ones(3))}, r"weight has shape \(3,\)"),
        (lambda: {"regularizer": l1}, "regularizer must come from jn.regularizers"),
        (lambda: {"regularizer": [l1(1), l1(2)]}, "To combine two, add them"),
        (lambda: {"regularizer": nuclear(1)}, "nuclear needs a matrix"),
        (lambda: {"regularizer": group_l1(1, [0, 1])}, "groups covers 2 entries, but x has 8"),
        (lambda: {"regularizer": group_l1(1, [[0, 1], [1, 2]])}, "must not overlap"),
        (lambda: {"regularizer": total_variation(1, axes=[1])}, "finds no axes"),
        (lambda: {"regularizer": custom(jnp.sum, lambda x, step: x[:2])}, "prox's result must be laid out"),
        (lambda: {"regularizer": l1(1), "solver": jn.bfgs()}, "takes no regularizer"),
        (lambda: {"constraints": jn.ConvexSet(np.sort)}, "projection cannot be traced"),
        (lambda: {"constraints": jn.ConvexSet(onto_ball), "solver": jn.spall()}, "no ConvexSet"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jn.minimize(misfit, ZERO, **options())


@pytest.mark.slow
def test_pixels_that_f_does_not_see_are_filled_in():
    image, is_seen = np.tile([0.0, 0, 0, 0, 2, 2, 2, 2], (5, 1)), np.ones((5, 8))
    is_seen[2, [1, 6]] = 0
    fun = lambda x: jnp.sum(is_seen * (x - image) ** 2) / 2
    result = jn.minimize(fun, is_seen * image, regularizer=total_variation(0.38, isotropic=False))
    assert result.success
    np.testing.assert_allclose(result.x, np.abs(image - 0.38 * 5 / 19), atol=1e-4)
