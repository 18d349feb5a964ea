"""Derivatives of solutions, against closed forms and against differences of SciPy's solutions."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize

import jaxopt_nsg as jn

pytestmark = pytest.mark.slow


def assert_close(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=1e-6, atol=1e-6, equal_nan=True)


def test_args_closures_and_bounds_in_both_modes_under_jit_and_vmap():
    def solution(t):
        arg, closed, lower, upper = t
        fun = lambda x, arg: (x - arg - closed**2) ** 2
        result = jn.minimize(fun, 0.3, args=(arg,), bounds=(lower, upper))
        return jnp.stack([result.x, result.fun])

    both = lambda t: (jax.jacfwd(solution)(t), jax.jacrev(solution)(t))
    cases = np.array([[0.25, 0.5, 0, 1], [1.0, 1.0, 0, 1], [-2.0, 1.0, 0, np.inf]])
    expected = [
        [[1, 1, 0, 0], [0, 0, 0, 0]],
        [[0, 0, 0, 1], [2, 4, 0, -2]],
        [[0, 0, 1, 0], [-2, -4, 2, 0]],
    ]
    for jacobians in jax.jit(jax.vmap(both))(cases):
        assert_close(jacobians, expected)


def test_aux_may_hold_leaves_that_have_no_derivative():
    def solve(a):
        fun = lambda x: ((x - a) ** 2, {"cube": x**3, "sign": x > 0, "count": 3, "key": jax.random.key(0)})
        aux = jn.minimize(fun, 0.0, has_aux=True).aux
        return aux["cube"] * aux["sign"] * aux["count"]

    assert jax.grad(solve)(2.0) == pytest.approx(3 * 3 * 2**2)
    assert jax.jacfwd(solve)(2.0) == pytest.approx(3 * 3 * 2**2)


def test_second_derivatives_pytrees_and_aux():
    def outputs(t):
        fun = lambda x: (jnp.exp(x["a"]) - t * x["a"] + (x["b"] - x["a"]) ** 2, (t * x["b"], jnp.int32(1)))
        result = jn.minimize(fun, {"a": 0.0, "b": 0.0}, has_aux=True)
        return jnp.stack([result.x["b"], result.fun, result.aux[0]])

    # The minimiser is log t.
    slopes, bends = jax.jit(lambda t: jax.jvp(jax.jacrev(outputs), (t,), (1.0,)))(3.0)
    assert_close(slopes, [1 / 3, -np.log(3), np.log(3) + 1])
    assert_close(bends, [-1 / 9, -1 / 3, 1 / 3])


def test_an_active_nonlinear_constraint_with_its_multiplier():
    def solution(p):
        weights, radius = p[:2], p[2]
        constraints = [
            jn.NonlinearConstraint(lambda x: x @ x - radius**2, upper=0),
            jn.NonlinearConstraint(lambda x: x[0], upper=100),
        ]
        result = jn.minimize(lambda x: weights @ x, np.zeros(2), constraints=constraints)
        return jnp.concatenate([result.x, result.fun[None], result.multipliers])

    def exact(p):
        length = jnp.linalg.norm(p[:2])
        return jnp.array([*(-p[2] * p[:2] / length), -p[2] * length, length / (2 * p[2]), 0])

    cases = np.array([[1.0, 2.0, 1.5], [-3.0, 0.5, 0.7]])
    assert_close(jax.jit(jax.vmap(jax.jacrev(solution)))(cases), jax.vmap(jax.jacrev(exact))(cases))


@pytest.mark.parametrize("solver", [None, jn.augmented_lagrangian()], ids=["default", "lagrangian"])
def test_linear_constraints_with_a_bound_match_differences_of_scipy(solver):
    def fun(x, p):
        return jnp.sum(jnp.cosh(x - p[0] * np.array([1.0, -2.0, 0.5, 2.0]))) + 0.3 * x[0] * x[2]

    def parts(p, xp):
        return xp.array([[1, 1, p[1], 1], [1, 0, -1, 0]]), xp.array([p[2], 1.5]), xp.array([p[2], np.inf])

    def ours(p):
        constraint = jn.LinearConstraint(*parts(p, jnp))
        bounds = jnp.array([-5, p[3], -5, -5]), 5
        return jn.minimize(fun, np.ones(4), solver, args=(p,), bounds=bounds, constraints=constraint).x

    def theirs(p):
        a, sides, _ = parts(p, np)
        # The active set is checked below. Finding a root is far more exact than minimising.
        rows, sides = np.vstack([a, [0, 1, 0, 0]]), np.append(sides, p[3])
        kkt = lambda z: np.concatenate([gradient(z[:4], p) + z[4:] @ rows, rows @ z[:4] - sides])
        z = scipy.optimize.root(kkt, np.zeros(7), tol=1e-14).x
        assert z[5] < -0.01 and z[6] < -0.01
        return z[:4]

    gradient, p = jax.jit(jax.grad(fun)), np.array([1.0, 2.0, 1.0, -0.5])
    differences = np.transpose([(theirs(p + h) - theirs(p - h)) / 2e-5 for h in 1e-5 * np.eye(4)])
    assert_close(jax.jit(jax.jacrev(ours))(p), differences)


def test_a_repeated_constraint_is_harmless_unless_it_moves():
    def first(t, b):
        repeated = jn.LinearConstraint([[1.0, 1], [2, 2]], jnp.array([1.0, b]), jnp.array([1.0, b]))
        return jn.minimize(lambda x: (x[0] - t) ** 2 + x[1] ** 2, np.zeros(2), constraints=repeated).x[0]

    by_objective, by_side = jax.jit(lambda t, b: [jax.grad(first, i)(t, b) for i in (0, 1)])(0.3, 2.0)
    assert_close([by_objective, by_side], [0.5, np.nan])


def test_a_constraint_on_aux_moves_with_the_data_of_fun():
    """The least x² with x ≥ t is t², at x = t."""

    def solve(t):
        at_least = jn.OutputConstraint(lambda aux: aux, lower=0)
        result = jn.minimize(lambda x: (x**2, x - t), 3.0, jn.sqp(), has_aux=True, constraints=at_least)
        return result.x, result.fun, result.aux

    assert_close(jax.jit(jax.jacfwd(solve))(1.5), [1, 3, 0])


def test_a_large_problem_needs_no_hessian():
    weights = np.linspace(1, 5, 5000)
    solve = lambda t: jn.minimize(lambda x: weights @ x**2 - 2 * t * x.sum(), 0 * weights, bounds=(0, 0.5))
    assert_close(jax.jit(jax.grad(lambda t: solve(t).x.sum()))(1.0), np.sum(1 / weights[weights > 2]))


def test_only_an_isolated_minimiser_has_a_derivative():
    def outputs(t, x0, bend, steps):
        fun = lambda x: jnp.cosh(x[0] - t) + bend * x[1] ** 2 + t
        result = jn.minimize(fun, x0, bounds=(-2, 2), max_steps=steps)
        return result.x[0], result.fun

    def slopes(*inputs):
        backward = [jax.grad(lambda t, i=i: outputs(t, *inputs[1:])[i])(inputs[0]) for i in (0, 1)]
        return jnp.array([jax.jacfwd(outputs)(*inputs), backward])

    cases = {
        "solved": ([-1.0, 1.0], 1.0, 100, [1, 1]),
        "out of steps": ([-1.0, 1.0], 1.0, 1, [np.nan, np.nan]),
        "unsolved at a bound": ([2.0, 2.0], 1.0, 0, [np.nan, np.nan]),
        "non-finite": ([np.nan, 1.0], 1.0, 100, [np.nan, np.nan]),
        "off a saddle, onto a bound": ([-1.0, 0.0], -1.0, 100, [1, 1]),
        "faint in one variable": ([-1.0, 1.0], 1e-9, 100, [1, 1]),
        "a line of minimisers": ([-1.0, 1.0], 0.0, 100, [np.nan, 1]),
    }
    compiled = jax.jit(slopes)
    for name, (x0, bend, steps, expected) in cases.items():
        actual = compiled(0.5, np.array(x0), bend, steps)
        np.testing.assert_allclose(actual, [expected] * 2, atol=1e-6, err_msg=name)


def test_a_few_steps_are_not_mistaken_for_a_solution_that_ignores_its_settings():
    def after_three_steps(rate, x0):
        return jn.minimize(jnp.cosh, x0, jn.from_optax(optax.sgd(rate)), max_steps=3).x

    assert np.isnan(jax.grad(after_three_steps, (0, 1))(0.1, 1.0)).all()


def test_float32():
    solve = lambda t: jn.minimize(lambda x: jnp.exp(x) - t * x, np.float32(0)).x
    np.testing.assert_allclose(jax.jit(jax.grad(solve))(np.float32(2)), 0.5, rtol=1e-5)


@pytest.mark.parametrize(
    ("fun", "options"),
    [
        (jn.black_box(lambda x, t: (x - t) ** 2), {}),
        (lambda x, key, t: (x - t) ** 2, {"has_key": True}),
        (lambda x, t: (x - t) ** 2, {"solver": jn.nsg(projection=jnp.abs)}),
    ],
)
def test_what_is_unsupported_says_so(fun, options):
    with pytest.raises(NotImplementedError, match="unsupported"):
        jax.eval_shape(jax.grad(lambda t: jn.minimize(fun, 1.0, args=(t,), **options).x), 0.5)


def test_a_history_has_no_derivative_and_spoils_no_other():
    solve = lambda c: jn.minimize(lambda x: (x - 1) ** 2 + c**2, 0.0, history=True)
    for differentiate in (jax.jacfwd, jax.jacrev):
        assert np.isnan(differentiate(lambda c: solve(c).history.fun[-1])(3.0))
        assert differentiate(lambda c: solve(c).fun)(3.0) == pytest.approx(6)


@pytest.mark.slow
def test_among_many_variables_a_flat_direction_has_no_derivative():
    def first(t, last_weight):
        weights = jnp.linspace(1, 2, 1001).at[-1].set(last_weight)
        return jn.minimize(lambda x: weights @ (x - t) ** 2, jnp.zeros(1001)).x.sum()

    slope = jax.jit(jax.grad(first))
    assert slope(1.0, 1.0) == pytest.approx(1001) and np.isnan(slope(1.0, 0.0))
