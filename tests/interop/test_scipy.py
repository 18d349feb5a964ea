import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxopt_nsg as jn

pytestmark = pytest.mark.slow

START = [-1.2, 1.0]
METHOD = jn.scipy_method()


def shifted(x, centre, calls):
    calls.append(x)
    return np.sum((x - centre) ** 2)


@pytest.mark.parametrize(
    "bounds",
    [
        [(None, 1), (0, 5)],
        ((None, 1), (0, 5)),
        np.array([[-9, 1], [0, 5]]),
        np.array([[[-9], [1]], [[0], [5]]]),
        optimize.Bounds([-9, 0], [1, 5]),
    ],
)
def test_args_and_every_form_of_bounds(bounds):
    calls = []
    method = jn.scipy_method(jn.nsgsp())
    result = optimize.minimize(shifted, START, args=([2, 3], calls), method=method, bounds=bounds)
    assert isinstance(result, optimize.OptimizeResult) and result.success is True and result.status == 0
    np.testing.assert_allclose(result.x, [1, 3], atol=1e-6)
    assert result.nfev == len(calls) and result.fun == pytest.approx(1)


def test_jac_is_called_njev_times_and_tol_applies():
    calls = []
    jac = lambda x: calls.append(x) or optimize.rosen_der(x)
    result = optimize.minimize(optimize.rosen, START, jac=jac, method=METHOD, tol=1e-10)
    assert result.success and np.abs(optimize.rosen_der(result.x)).max() <= 1e-10
    assert result.njev == len(calls) > 0
    np.testing.assert_array_equal(result.jac, optimize.rosen_der(result.x))


def test_a_jax_function_with_jac_true():
    fun = jax.jit(jax.value_and_grad(lambda x: jnp.sum(jnp.cosh(x - 1))))
    np.testing.assert_allclose(optimize.minimize(fun, START, jac=True, method=METHOD).x, 1, atol=1e-5)


def test_float64_although_x64_is_off():
    with jax.enable_x64(False):
        result = optimize.minimize(optimize.rosen, np.zeros(40), jac=optimize.rosen_der, method=METHOD)
        assert not jax.config.jax_enable_x64
    assert result.success and result.x.dtype == np.float64


DISC = {"type": "ineq", "fun": lambda x, r: r**2 - x @ x, "jac": lambda x, r: -2 * x, "args": (1.0,)}
CASES = {
    "dicts": (jn.nsgsp(), None, [DISC, {"type": "eq", "fun": lambda x: x[0] - 0.6}]),
    "jac": (None, lambda x, centre, calls: 2 * (x - centre), DISC),
    "a solver for bounds": (jn.nsg(), lambda x, centre, calls: 2 * (x - centre), DISC),
    "both kinds in one": (
        None,
        None,
        [
            optimize.NonlinearConstraint(lambda x: [x[0] ** 3, x @ x], [0.2, 0.5], [0.2, 1]),
            optimize.LinearConstraint([[0, 1]], -9, 9),
        ],
    ),
    "objects": (
        None,
        None,
        [
            optimize.NonlinearConstraint(lambda x: [x @ x, x[1]], -np.inf, 1),
            optimize.LinearConstraint([[1, -1]], 0, np.inf),
            optimize.LinearConstraint([[1, 0]], -9, 9),
        ],
    ),
}


@pytest.mark.filterwarnings("ignore:Equality and inequality")
@pytest.mark.parametrize(("solver", "jac", "constraints"), CASES.values(), ids=CASES)
def test_constraints_agree_with_slsqp(solver, jac, constraints):
    problem = {"args": ([2, 3], []), "jac": jac, "constraints": constraints}
    result = optimize.minimize(shifted, START, method=jn.scipy_method(solver), **problem)
    expected = optimize.minimize(shifted, START, method="SLSQP", tol=1e-12, **problem)
    assert result.success and (result.njev > 0) == (jac is not None)
    np.testing.assert_allclose(result.x, expected.x, atol=1e-5)
    np.testing.assert_allclose(result.multipliers, expected.multipliers, atol=1e-3)
    if solver is None:
        np.testing.assert_allclose(result.jac, expected.jac, atol=1e-4)


def test_v_has_the_signs_of_trust_constr():
    rows = [
        optimize.LinearConstraint([[1, 0]], 3, 4),
        optimize.NonlinearConstraint(lambda x: x[1] ** 2, 0, 1),
    ]
    problem = {"args": ([2, 3], []), "constraints": rows}
    result = optimize.minimize(shifted, START, method=METHOD, **problem)
    expected = optimize.minimize(shifted, [3.5, 0.5], method="trust-constr", **problem)
    np.testing.assert_allclose(result.v, expected.v, atol=1e-2)


def test_both_kinds_of_callback_and_options():
    def solve(callback=None, **options):
        options = {"maxiter": 100, "maxfev": 1000} | options
        return optimize.minimize(optimize.rosen, START, method=METHOD, callback=callback, options=options)

    points = []
    result = solve(points.append, maxiter=5)
    assert (len(points), result.nit, result.success) == (5, 5, False)
    assert 20 < solve(maxfev=30).nfev <= 30

    def stop(intermediate_result):
        assert intermediate_result.fun == optimize.rosen(intermediate_result.x)
        if intermediate_result.nit == 3:
            raise StopIteration

    result = solve(callback=stop)
    assert (result.nit, result.status, result.success) == (3, jn.Status.STOPPED, False)
    with pytest.warns(optimize.OptimizeWarning, match="ftol"):
        solve(ftol=1e-3)


def test_bad_input_and_exceptions():
    with pytest.raises(ZeroDivisionError):
        optimize.minimize(lambda x: 1 / 0, START, method=METHOD)
    with pytest.raises(ValueError, match=r"constraints\[0\]\['type'\]"):
        optimize.minimize(optimize.rosen, START, method=METHOD, constraints={"type": "less", "fun": np.sum})
    kept = optimize.LinearConstraint([[1, 0]], -9, 9, keep_feasible=True)
    with pytest.raises(ValueError, match="keep_feasible"):
        optimize.minimize(optimize.rosen, START, method=METHOD, constraints=kept)
    with pytest.raises(TypeError, match="Call it"):
        jn.scipy_method(jn.nsg)
