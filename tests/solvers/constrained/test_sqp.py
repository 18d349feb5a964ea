import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import example, given
from hypothesis import strategies as st

import jaxopt_nsg as jn
import problems
from jaxopt_nsg.inputs.bounds import Box
from jaxopt_nsg.sets.quadratic_program import Rows, inverse_root, solve_qp
from tests.functions import Logged

pytestmark = pytest.mark.slow


@jax.jit
def program(hessian, gradient, matrix, lower, upper):
    rows = Rows(matrix, lower, upper, jnp.full(5, 10.0), jnp.zeros(5))
    return solve_qp(inverse_root(hessian), gradient, rows, Box(-jnp.ones(4), jnp.ones(4)))


@given(st.integers(0, 10**6))
@example(380)
def test_a_program_meets_its_optimality_conditions_even_if_rows_repeat_or_contradict(seed):
    rng = np.random.default_rng(seed)
    root, gradient, matrix = rng.normal(size=(4, 4)), 3 * rng.normal(size=4), rng.normal(size=(5, 4))
    matrix[4], hessian, lower = 2 * matrix[0], root @ root.T + 0.1 * np.eye(4), rng.normal(size=5)
    upper = lower + rng.choice([0, 1, np.inf], 5)
    step, multipliers = map(np.array, program(hessian, gradient, matrix, lower, upper))
    slopes, levels = hessian @ step + gradient + multipliers @ matrix, matrix @ step
    np.testing.assert_allclose(np.clip(step - slopes, -1, 1), step, atol=1e-8)
    moved = levels + multipliers
    np.testing.assert_allclose(np.clip(moved - np.clip(moved, lower, upper), -10, 10), multipliers, atol=1e-8)


def test_one_set_of_probes_serves_the_objective_and_every_row():
    g07 = problems.get("g07")
    fun, rows = Logged(jax.jit(g07.fun)), Logged(jax.jit(g07.constraints[0].fun))
    limits = jn.NonlinearConstraint(jn.black_box(rows), upper=np.zeros(8))
    result = jn.minimize(jn.black_box(fun), g07.x0, jn.sqp(), bounds=g07.bounds, constraints=limits)
    assert result.success and result.fun == pytest.approx(g07.f_star, rel=1e-6)
    assert len(fun.points) == len(rows.points) == result.nfev < 50 * (10 + 1)


def test_a_weakly_active_row_from_a_dict():
    fun = jn.black_box(lambda x: x[0] ** 2 + 2 * x[1] ** 2 - 2 * x[0] * x[1] - 2 * x[0])
    row = {"type": "ineq", "fun": jn.black_box(lambda x: np.array([x[0] - x[1] - 1, x[0] + 99]))}
    for start in [(2.0, -1.0), *np.random.default_rng(0).uniform(-5, 5, (9, 2))]:
        result = jn.minimize(fun, np.array(start), constraints=row)
        assert result.success and result.nfev < 100
        np.testing.assert_allclose([*result.x, *result.multipliers], [2, 1, 0, 0], atol=1e-4)


def test_the_least_time_to_move_a_mass_from_values_alone():
    def defects(z):
        step, (position, speed, force) = z[0] / 10, z[1:].reshape(3, 11)
        rule = lambda y, rate: np.diff(y) - step * (rate[1:] + rate[:-1]) / 2
        return np.r_[rule(position, speed), rule(speed, force), position[[0, -1]] - [0, 1], speed[[0, -1]]]

    bounds = [(0, np.inf)] + [(-np.inf, np.inf)] * 22 + [(-1, 1)] * 11
    problem = {"bounds": bounds, "constraints": {"type": "eq", "fun": defects}}
    result, expected = (
        scipy.optimize.minimize(lambda z: z[0], np.full(34, 0.1), method=method, **problem)
        for method in (jn.scipy_method(), "SLSQP")
    )
    assert result.success and result.fun == pytest.approx(expected.fun, rel=1e-5) and result.nfev < 3000


def test_outputs_as_constraints_and_the_derivative_of_the_solution():
    def solve(radius):
        fun = lambda x: (x[0] + x[1], {"square": x @ x})
        disc = jn.OutputConstraint(lambda aux: aux["square"], upper=radius**2)
        result = jn.minimize(fun, jnp.array([0.3, 0.1]), jn.sqp(), has_aux=True, constraints=disc)
        return result.x, result

    slopes, result = jax.jacfwd(solve, has_aux=True)(2.0)
    assert result.success
    np.testing.assert_allclose([*result.x, *result.multipliers], [-(2**0.5), -(2**0.5), 8**-0.5], atol=1e-5)
    np.testing.assert_allclose(slopes, -(0.5**0.5), atol=1e-5)


def test_outside_jit_the_default_falls_back_and_resumes_there():
    rows = jn.NonlinearConstraint(jnp.square, upper=-1)
    solve = lambda calls, **more: jn.minimize(jnp.sum, jnp.ones(1), constraints=rows, max_evals=calls, **more)
    whole = solve(10**6)
    assert whole.status == jn.Status.INFEASIBLE and whole.maxcv == pytest.approx(1, rel=1e-3)
    for calls in (3, int(whole.nfev + whole.njev) // 2):
        rest = solve(10**6, state=solve(calls).state)
        assert (rest.x, rest.nfev, rest.status) == (whole.x, whole.nfev, whole.status)


def test_bad_input():
    with pytest.raises(ValueError, match="has_aux=True"):
        jn.minimize(jnp.sum, jnp.ones(2), constraints=jn.OutputConstraint(jnp.sum, 0))
    with pytest.raises(ValueError, match="at most 500 variables"):
        jn.minimize(jnp.sum, jnp.ones(501), jn.sqp(), constraints=jn.NonlinearConstraint(jnp.sum, 0))
