"""Formulas, boxes and optima against independently computed values (reference.json; null is infinite)."""

import json
import pickle
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import sparse

import jaxopt_nsg as jn
import problems

CASES = json.loads(Path(__file__).with_name("reference.json").read_text())


@pytest.mark.parametrize("case", CASES, ids=lambda case: f"{case['name']}-{case['n']}")
def test_problem_matches_its_reference(case):
    problem = problems.get(case["name"], n=case["n"])
    nonlinear = [c.fun for c in problem.constraints if isinstance(c, jn.NonlinearConstraint)]
    evaluate = jax.jit(lambda x: (problem.fun(x), [fun(x) for fun in nonlinear]))
    for probe in case["probes"]:
        value, limits = evaluate(np.array(probe["x"], dtype=float))
        assert float(value) == pytest.approx(probe["f"], rel=1e-12)
        np.testing.assert_allclose(np.concatenate([[], *limits]), probe.get("constraints", []), 1e-11, 1e-12)

    assert problem.f_star == pytest.approx(case["f_star"], rel=1e-11)
    assert float(evaluate(problem.x_star)[0]) == pytest.approx(case["f_star"], rel=1e-11, abs=1e-20)
    assert float(evaluate(problem.x0)[0]) > problem.f_star + 1e-3 or problem.constraints
    if "f_x0" in case:
        assert float(evaluate(problem.x0)[0]) == pytest.approx(case["f_x0"], rel=1e-12)

    if "box" in case:
        free = (np.full(case["n"], -np.inf), np.full(case["n"], np.inf))
        sides = problem.bounds or (free if problem.constraints else problem.start_box)
        for side, expected, infinite in zip(sides, case["box"], (-np.inf, np.inf), strict=True):
            np.testing.assert_array_equal(side, np.nan_to_num(np.array(expected, dtype=float), nan=infinite))
    if "A_eq" in case:
        (rows,) = problem.constraints
        np.testing.assert_array_equal(sparse.csr_array(rows.A).toarray(), case["A_eq"] + case["A_ub"])
        np.testing.assert_array_equal(rows.upper, case["b_eq"] + case["b_ub"])
        np.testing.assert_array_equal(rows.lower, case["b_eq"] + [-np.inf] * len(case["b_ub"]))


@pytest.mark.parametrize(
    ("name", "x", "expected"),
    [
        ("sphere", [1, 2, 3], 14),
        ("ellipsoid", [1, 2, 3], 1 + 50.5 * 4 + 900),
        ("zakharov", [1, 2, 3], 14 + 7**2 + 7**4),
        ("rosenbrock", [1, 2, 3], 100 + 100 + 1),
        ("ackley", [0.5, -0.5], 20 + np.e - 20 * np.exp(-0.1) - np.exp(-1)),
        ("schwefel", [4, -9], 2 * 418.98288727243 - 4 * np.sin(2) + 9 * np.sin(3)),
    ],
)
def test_values_worked_by_formula_from_plain_lists(name, x, expected):
    assert float(jax.jit(problems.get(name, n=len(x)).fun)(x)) == pytest.approx(expected, rel=1e-13)


@pytest.mark.parametrize("name", ["ackley", "schwefel", "styblinski_tang", "cosine_mixture", "exponential"])
def test_optimum_holds_at_another_size(name):
    problem = problems.get(name, n=37)
    value, gradient = jax.jit(jax.value_and_grad(problem.fun))(problem.x_star)
    assert float(value) == pytest.approx(problem.f_star, abs=1e-11)
    np.testing.assert_allclose(gradient, 0, atol=1e-10)


@pytest.mark.parametrize(
    "name", ["schaffer_f6", "schwefel", "pen_holder", "brown", "schwefel_2_21", "schwefel_2_22"]
)
def test_gradient_is_zero_at_a_guarded_kink(name):
    gradient = jax.jit(jax.grad(problems.get(name, n=2).fun))(np.zeros(2))
    np.testing.assert_array_equal(gradient, 0)


@pytest.mark.parametrize("name", problems.names())
def test_every_problem_keeps_the_common_promises(name):
    problem = problems.get(name)
    n = problem.x0.size
    for vector in (problem.x0, problem.x_star, *(problem.bounds or ()), *(problem.start_box or ())):
        assert (type(vector), vector.dtype, vector.shape) == (np.ndarray, np.float64, (n,))
    lower, upper = problem.bounds or (-np.inf, np.inf)
    assert np.all((lower <= problem.x0) & (problem.x0 <= upper))
    assert np.all((lower <= problem.x_star) & (problem.x_star <= upper))
    assert len(problem.variables) in (0, n)
    assert problem.source

    assert problems.get(name).fun is problem.fun
    assert pickle.loads(pickle.dumps(problem)).fun == problem.fun
    nonlinear = [c.fun for c in problem.constraints if isinstance(c, jn.NonlinearConstraint)]
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        value, limits = jax.eval_shape(
            lambda x: (problem.fun(x), [fun(x) for fun in nonlinear]), problem.x0.astype(np.float32)
        )
    assert (value.shape, value.dtype) == ((), np.float32)
    assert all((limit.ndim, limit.dtype) == (1, np.float32) for limit in limits)
