"""Black boxes whose values mislead: constants for a crash, counts that tie, and probes that are the best."""

import jax
import numpy as np
import pytest

import jaxopt_nsg as jn
from tests.functions import Logged

pytestmark = pytest.mark.slow

BEST = np.array([0.6, 0.37, 0.8])


def crashing(value):
    def simulate(x):
        z = x - BEST
        return value if x[0] + x[1] > 1 else 2 + 30 * (z[0] + z[1] ** 2) ** 2 + np.sum(np.cosh(3 * z) - 1)

    return jn.black_box(simulate)


@pytest.mark.parametrize("solver", [None, jn.bfgs()], ids=["default", "bfgs"])
def test_a_constant_for_a_crash_does_no_more_harm_than_nan(solver):
    starts = np.random.default_rng(0).uniform(0.05, 0.5, (8, 3))

    def solved(value):
        results = [jn.minimize(crashing(value), x0, solver, bounds=(0, 1), max_evals=600) for x0 in starts]
        return sum(bool(r.success) and np.allclose(r.x, BEST, atol=1e-4) for r in results)

    assert min(map(solved, (99_999.0, 1e10, 1e300))) >= solved(np.nan) >= 4


def test_a_rare_large_draw_is_no_crash():
    random = np.random.default_rng(0)
    loss = jn.black_box(lambda x: 500.0 if random.random() < 0.2 else 1 + random.random(), noisy=True)
    result = jn.minimize(loss, np.zeros(2), jn.pso(particles=10), bounds=(-1, 1), max_evals=5000)
    assert abs(result.fun - 101.2) < 4 * result.fun_stderr


@pytest.mark.parametrize("trials", [1, 7], ids=["counts", "means of counts"])
def test_counts_that_tie_at_the_start_are_still_noisy(trials):
    random, tied, truth = np.random.default_rng(0), [4.0, 4.0], lambda x: 2 + np.sum((x - 1) ** 2)
    count = lambda x: (tied.pop() if tied else random.poisson(truth(x))) / trials
    result = jn.minimize(jn.black_box(count), np.zeros(2), jn.cma_es(), bounds=(-3, 3), max_evals=600)
    assert abs(result.fun - truth(np.asarray(result.x)) / trials) < 4 * result.fun_stderr


@pytest.mark.parametrize(("height", "calls"), [(np.pi, 2), (1.0, 3)])
def test_a_smooth_function_pays_one_more_call_only_if_its_first_value_is_round(height, calls):
    fun = jn.black_box(lambda x: height + x[0])
    assert jn.minimize(fun, np.zeros(1), jn.pso(), bounds=(0, 1), max_steps=0).nfev == calls


@pytest.mark.parametrize("solver", [jn.bfgs(), jn.nsgsp(), jn.spall()], ids=repr)
def test_the_best_call_is_never_dropped(solver):
    ripples = lambda x: x @ x / 20 + np.sum(np.sin(3 * x + 1)) + np.cos(x[0] * x[1])
    for seed in range(12):
        fun, x0 = Logged(ripples), np.random.default_rng(seed).uniform(-4, 4, 3)
        box, budget = jn.black_box(fun, noisy=False), (30, 400)[seed % 2]
        result = jn.minimize(box, x0, solver, bounds=(-5, 5), max_evals=budget, key=seed)
        assert result.fun == ripples(np.asarray(result.x)) <= min(map(ripples, fun.points)) + 1e-9


def test_a_gradient_and_a_study_get_64_bit_args_as_given():
    stamp = np.array([2**40 + 3])
    fun = jn.black_box(lambda x, stamp: float((x[0] - (stamp[0] - 2**40)) ** 2))
    slope = jn.black_box(lambda x, stamp: 2 * (x - (stamp - 2**40)), returns=np.zeros(1))
    with jax.enable_x64(False):
        result = jn.minimize(fun, np.zeros(1), jn.bfgs(oracle=jn.user_gradient(slope)), args=(stamp,))
        problem = jn.Problem(fun, np.zeros(1), args=(stamp,), name="stamp")
        table = jn.study.run(problem, {"bfgs": jn.bfgs()}, seeds=1)
    np.testing.assert_allclose([result.x, table.x[0]], 3, atol=1e-3)
