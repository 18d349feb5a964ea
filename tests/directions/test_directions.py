"""Steepest descent and conjugate gradients, and every direction with every search."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxopt_nsg as jn
from jaxopt_nsg import line_searches as ls
from jaxopt_nsg.directions.conjugate import FORMULAS

pytestmark = pytest.mark.slow

BETAS = FORMULAS
SOLVERS = {"steepest": jn.steepest_descent(), **{beta: jn.conjugate_gradient(beta=beta) for beta in BETAS}}
every_solver = pytest.mark.parametrize("solver", SOLVERS.values(), ids=SOLVERS)
N = 10


def quadratic(x, root, centre):
    return 0.5 * jnp.sum((root @ (x - centre)) ** 2)


def random_quadratic(seed, condition=100):
    rng = np.random.default_rng(seed)
    rotation = np.linalg.qr(rng.normal(size=(N, N)))[0]
    return np.linspace(1, condition, N)[:, None] ** 0.5 * rotation, rng.normal(size=N)


@pytest.mark.parametrize("beta", BETAS)
@pytest.mark.parametrize(
    ("search", "rounding"),
    [(ls.golden_section(), 1e-5), (ls.strong_wolfe(decrease=1e-13, curvature=1e-12, max_trials=60), 1e-7)],
    ids=["golden_section", "strong_wolfe"],
)
def test_exact_searches_end_a_quadratic_in_n_steps(beta, search, rounding):
    solver = jn.conjugate_gradient(beta=beta, line_search=search)
    for seed in range(5):
        root, centre = random_quadratic(seed)
        solve = lambda steps, args: jn.minimize(quadratic, np.zeros(N), solver, args=args, max_steps=steps)
        assert np.abs(solve(N, (root, centre)).x - centre).max() < rounding
        assert np.abs(solve(N - 2, (root, centre)).x - centre).max() > 1e-4


def valley(x):
    return jnp.sum(jnp.array([1.0, 3.0, 9.0]) * jnp.cosh(x - 0.5)) + 0.5 * jnp.sum(x) ** 2


@pytest.mark.parametrize(
    ("beta", "formula"),
    [
        ("fletcher_reeves", lambda g, g0, d: g @ g / (g0 @ g0)),
        ("polak_ribiere", lambda g, g0, d: g @ (g - g0) / (g0 @ g0)),
        ("hestenes_stiefel", lambda g, g0, d: g @ (g - g0) / (d @ (g - g0))),
    ],
)
def test_the_steps_follow_the_formula(beta, formula):
    solver = jn.conjugate_gradient(beta=beta, line_search=ls.strong_wolfe(curvature=0.4))
    path = [np.asarray(jn.minimize(valley, [3.0, -2.0, 2.0], solver, max_steps=k).x) for k in range(5)]
    gradients = [np.asarray(jax.grad(valley)(x)) for x in path]
    unit = lambda v: v / np.linalg.norm(v)
    direction = -gradients[0]
    for k in range(4):
        np.testing.assert_allclose(unit(path[k + 1] - path[k]), unit(direction), atol=1e-8)
        direction = formula(gradients[k + 1], gradients[k], direction) * direction - gradients[k + 1]


@pytest.mark.parametrize(("size", "memory"), [(6, 1), (6, 3), (131, 4)])
def test_lbfgs_is_bfgs_on_the_last_few_steps(size, memory):
    fun = lambda x: jnp.sum(jnp.geomspace(1, 300, size) * jnp.cosh(x - 0.5)) + 0.5 * jnp.sum(x) ** 2
    start = np.random.default_rng(0).normal(size=size)
    solver = jn.lbfgs(memory=memory)
    path = np.array([jn.minimize(fun, start, solver, max_steps=k).x for k in range(12)])
    gradients = np.array(jax.vmap(jax.grad(fun))(path))
    steps, changes = np.diff(path, axis=0), np.diff(gradients, axis=0)
    unit = lambda v: v / np.linalg.norm(v)
    for k in range(1, len(steps)):
        model = np.eye(size) * (steps[k - 1] @ changes[k - 1]) / (changes[k - 1] @ changes[k - 1])
        for s, y in list(zip(steps[:k], changes[:k], strict=True))[-memory:]:
            across = np.eye(size) - np.outer(s, y) / (s @ y)
            model = across @ model @ across.T + np.outer(s, s) / (s @ y)
        np.testing.assert_allclose(unit(steps[k]), unit(-model @ gradients[k]), atol=1e-8)


def solve_in_box(solver, seed):
    """The result on a quadratic whose minimiser is outside the box, and SciPy's answer."""
    root, centre = random_quadratic(seed, condition=30)
    expected = scipy.optimize.lsq_linear(root, root @ centre, (-0.7, 0.7), method="bvls").x
    return jn.minimize(quadratic, np.zeros(N), solver, args=(root, centre), bounds=(-0.7, 0.7)), expected


# A direction sees only the accepted step, and a search only the line. So each part need not meet each other.
PAIRS = [(jn.conjugate_gradient, search) for search in ls.__all__] + [
    (jn.steepest_descent, "goldstein"),
    (jn.nsg, "strong_wolfe"),
    (jn.bfgs, "nonmonotone"),
    (jn.lbfgs, "bisection"),
]


@pytest.mark.parametrize(("make", "search"), PAIRS)
def test_any_direction_works_with_any_search(make, search):
    for seed in range(3):
        result, expected = solve_in_box(make(line_search=getattr(ls, search)()), seed)
        assert result.success
        np.testing.assert_allclose(result.x, expected, atol=1e-5)


@every_solver
@pytest.mark.parametrize("scale", [1e-30, 1e-8, 1e8, 1e30])
def test_the_scale_of_the_objective_hardly_matters(solver, scale):
    root, centre = random_quadratic(0)
    solve = lambda scale: jn.minimize(
        quadratic, np.zeros(N), solver, args=(scale**0.5 * root, centre), tol=1e-6 * scale
    )
    result = solve(scale)
    assert result.success
    np.testing.assert_allclose(result.x, centre, atol=1e-5)
    # A tiny tol also tightens the test without units, to about twice the digits.
    assert result.nfev <= 2 * solve(1.0).nfev


@pytest.mark.parametrize(
    "solver", [jn.steepest_descent(oracle=jn.spsa()), jn.conjugate_gradient(oracle=jn.finite_difference())]
)
def test_estimated_gradients_serve(solver):
    result, expected = solve_in_box(solver, seed=0)
    assert result.success
    np.testing.assert_allclose(result.x, expected, atol=1e-5)


def rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


@pytest.mark.parametrize("beta", BETAS)
def test_restarts_carry_conjugate_gradients_through_inexact_searches(beta):
    result = jn.minimize(rosenbrock, [-1.2, 1], jn.conjugate_gradient(beta=beta, line_search=ls.armijo()))
    assert result.success
    np.testing.assert_allclose(result.x, 1, atol=1e-5)


@pytest.mark.parametrize(
    "solver", [jn.steepest_descent(), jn.conjugate_gradient(line_search=ls.golden_section())]
)
def test_a_solve_is_one_kernel(solver):
    assert jn.explain(rosenbrock, np.zeros(2), solver, bounds=(-2, 2)).fused


def test_an_unknown_beta_is_named():
    with pytest.raises(ValueError, match="Did you mean 'polak_ribiere'"):
        jn.conjugate_gradient(beta="polak-ribiere")
