import copy
import math
import multiprocessing
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_nsg as jn
from tests.functions import Logged

pytestmark = pytest.mark.slow


def bowl(x):
    return float(np.sum((np.asarray(x) - 1) ** 2))


@pytest.mark.parametrize("solver", [None, jn.nsgsp(), jn.pso()], ids=["differences", "spsa", "pso"])
def test_solves_and_every_call_is_counted_and_inside_the_box(solver):
    fun = Logged(bowl)
    result = jn.minimize(jn.black_box(fun), np.zeros(3), solver, bounds=(-2, 3), max_evals=6000)
    np.testing.assert_allclose(result.x, 1, atol=1e-3)
    assert (len(fun.points), result.njev) == (result.nfev, 0)
    assert all(type(x) is np.ndarray and x.min() >= -2 and x.max() <= 3 for x in fun.points)


def test_no_call_is_wasted_on_a_finished_seed():
    fun = Logged(lambda x, power: float(np.sum((x - 1) ** power)))
    solve = lambda x0, power: jn.minimize(jn.black_box(fun), x0, args=(power,))
    starts = np.array([[1.0, 1.0], [5.0, -3.0], [np.nan, 0.0]])
    results = jax.block_until_ready(jax.jit(jax.vmap(solve))(starts, np.array([2, 4, 2])))
    assert len(fun.points) == results.nfev.sum()
    assert 0 == results.nfev[2] < results.nfev[0] < results.nfev[1]


def test_pytrees_args_aux_and_keys_reach_a_noisy_function():
    keys = []

    def fun(x, key, centre, label, repeats):
        assert label == "text" and x["b"].shape == (2,)
        keys.append(tuple(key))
        noise = np.random.default_rng(key).normal(size=repeats).mean()
        value = (x["a"] - centre[0]) ** 2 + np.sum((x["b"] - centre[1:]) ** 2) + 1e-3 * noise
        return value, {"b": x["b"], "repeats": repeats}

    box = jn.black_box(fun, returns=(0.0, {"b": np.zeros(2), "repeats": 0}))
    x0, args = {"a": 0.0, "b": np.zeros(2)}, (np.array([1.0, 2.0, 3.0]), "text", 3)
    result = jn.minimize(box, x0, jn.nsgsp(), args=args, has_aux=True, has_key=True, max_evals=600)
    np.testing.assert_allclose([result.x["a"], *result.x["b"]], [1, 2, 3], atol=0.05)
    np.testing.assert_array_equal(result.aux["b"], result.x["b"])
    assert result.aux["repeats"] == 3
    assert len(set(keys)) == len(keys) == result.nfev


def test_as_a_constraint_sized_by_its_sides():
    rows = Logged(lambda x: np.array([x[0] + x[1], x[0] - x[1]]))
    constraint = jn.NonlinearConstraint(jn.black_box(rows), upper=[1.0, 5.0])
    fun, solver = lambda x: jnp.sum((x - 1) ** 2), jn.penalty(jn.nsg(), weight=1e4)
    result = jn.minimize(fun, np.zeros(2), solver, constraints=constraint, max_evals=500)
    np.testing.assert_allclose(result.x, 0.5, atol=1e-2)
    assert len(rows.points) == result.nfev


def test_a_vectorized_function_gets_whole_batches():
    fun = Logged(lambda xs, centre: np.sum((xs - centre) ** 2, axis=1))
    gradient = jn.value_and_grad(jn.black_box(fun, vectorized=True))(np.zeros(4), np.arange(4.0))[1]
    np.testing.assert_allclose(gradient, -2 * np.arange(4), atol=1e-8)
    assert sorted(xs.shape for xs in fun.points) == [(1, 4), (8, 4)]


def test_an_executor_works_on_points_at_the_same_time():
    both_arrived = threading.Barrier(2, timeout=30)

    def fun(x):
        both_arrived.wait()
        return bowl(x)

    with ThreadPoolExecutor(2) as pool:
        values = jax.vmap(jn.black_box(fun, executor=pool))(np.array([[0.0], [3.0]]))
    np.testing.assert_array_equal(values, [1, 4])


def test_a_workers_exception_is_raised_or_skipped():
    def fun(x):
        # What this raises has a `result`, as a future does.
        return jn.minimize(jn.black_box(lambda _: 1 / 0), x, jn.nsg()) if x[0] < 0 else bowl(x)

    xs = np.array([[-1.0], [3.0]])
    with ThreadPoolExecutor(2) as pool:
        with pytest.warns(RuntimeWarning, match="ZeroDivisionError"):
            values = jax.vmap(jn.black_box(fun, executor=pool, on_error="skip"))(xs)
        with pytest.raises(ZeroDivisionError):
            jax.vmap(jn.black_box(fun, executor=pool))(xs)
    np.testing.assert_array_equal(values, [np.nan, 4])


def test_a_vectorized_call_that_is_skipped_fails_every_point():
    box = jn.black_box(lambda xs: 1 / 0, returns=(np.zeros(2), 1), vectorized=True, on_error="skip")
    with pytest.warns(RuntimeWarning, match="ZeroDivisionError"):
        values, counts = jax.vmap(box)(np.zeros((3, 1)))
    np.testing.assert_array_equal(values, np.full((3, 2), np.nan), strict=True)
    np.testing.assert_array_equal(counts, [0, 0, 0])


@pytest.mark.parametrize("vectorized", [False, True])
def test_nested_vmap_over_different_arguments(vectorized):
    box = jn.black_box(lambda x, scale: np.sum(x, axis=-1) * scale, vectorized=vectorized)
    xs, scales = np.arange(6.0).reshape(3, 2), np.array([1.0, 10.0])
    table = jax.jit(jax.vmap(jax.vmap(box, (0, None)), (None, 0)))(xs, scales)
    np.testing.assert_array_equal(table, np.outer(scales, xs.sum(axis=1)))


def test_a_function_may_change_its_argument_and_reuse_its_output():
    output = np.zeros(2)

    def fun(x):
        x += 1
        output[:] = x
        return output

    xs = jnp.arange(6.0).reshape(3, 2)
    np.testing.assert_array_equal(jax.jit(jax.vmap(jn.black_box(fun, returns=np.zeros(2))))(xs), xs + 1)


def test_a_branch_that_is_not_taken_makes_no_call():
    inner = Logged(bowl)
    fun = lambda x: jax.lax.cond(x[0] > 5, jn.black_box(inner), jnp.sum, x)
    jn.value_and_grad(fun)(np.zeros(2))
    assert not inner.points


def test_exceptions_keep_their_identity_or_under_jit_their_message():
    class SimulatorError(Exception):
        pass

    def fun(x):
        raise SimulatorError("the mesh folded")

    with pytest.raises(SimulatorError, match="the mesh folded"):
        jn.minimize(jn.black_box(fun), np.zeros(2), jn.pso(), bounds=(0, 1))
    with pytest.raises(Exception, match="SimulatorError: the mesh folded"):
        jax.jit(jn.black_box(fun))(np.zeros(2)).block_until_ready()


@pytest.mark.parametrize("returned", [None, "3", 1j, np.zeros(2), (1.0, "aux")])
def test_a_wrong_output_is_named(returned):
    with pytest.raises(TypeError, match=r"must return one real number.*returns="):
        jax.vmap(jn.black_box(lambda x: returned))(np.zeros((2, 1)))


def test_autodiff_is_refused_with_the_alternatives():
    with pytest.raises(TypeError, match=r"jn.finite_difference\(\), jn.spsa\(\)"):
        jn.minimize(jn.black_box(bowl), np.zeros(2), jn.nsg(oracle=jn.autodiff()))


def fills_an_array(x):
    out = np.zeros(1)
    out[0] = x[0]
    return out[0]


@pytest.mark.parametrize("fun", [bowl, lambda x: math.sin(x[0]), lambda x: max(x[0], 0), fills_an_array])
def test_an_unwrapped_function_is_pointed_to_black_box(fun):
    with pytest.raises(TypeError, match=r"^fun .*jn.black_box"):
        jn.minimize(fun, np.zeros(2))
    with pytest.raises(TypeError, match=r"^constraints.*jn.black_box"):
        jn.minimize(jnp.sum, np.zeros(2), constraints=jn.NonlinearConstraint(fun, 0))


def test_bad_settings_are_refused():
    with pytest.raises(TypeError, match="returns="):
        jn.minimize(jn.black_box(bowl), np.zeros(2), has_aux=True)
    with pytest.raises(ValueError, match="batching"):
        jn.minimize(jn.black_box(bowl), np.zeros(2), batching="vectorized")
    with pytest.raises(TypeError, match="executor"):
        jn.black_box(bowl, executor=4)


def test_new_functions_of_one_shape_share_a_program(caplog):
    solve = lambda centre: jn.minimize(
        jn.black_box(lambda x: bowl(x - centre)), np.zeros(2), jn.pso(), bounds=(-9, 9), max_evals=2000
    )
    solve(0)
    with jax.log_compiles():
        result = solve(3)
    assert "Compiling" not in caplog.text
    np.testing.assert_allclose(result.x, 4, atol=0.01)


def test_a_worker_computes_in_the_precision_of_the_solve():
    with ThreadPoolExecutor(1, initializer=jax.enable_x64(False).__enter__) as pool:
        values = jax.vmap(jn.black_box(lambda x: jnp.sum(jnp.asarray(x)), executor=pool))(
            np.full((2, 1), 0.1)
        )
    np.testing.assert_array_equal(values, 0.1)


def test_a_failed_probe_costs_one_call_more():
    fun = Logged(lambda x: np.nan if len(fun.points) == 5 else bowl(x))
    solve = lambda fun: jn.minimize(
        jn.black_box(fun), np.zeros(3), jn.nsgsp(), bounds=(-2, 3), max_evals=6000
    )
    result, expected = solve(fun), solve(bowl)
    np.testing.assert_array_equal(result.x, expected.x)
    assert result.nfev == expected.nfev + 1


@pytest.mark.parametrize("settings", [{}, {"vectorized": True}], ids=str)
def test_args_arrive_as_given_although_x64_is_off(settings):
    given = (1.7e9 + np.arange(3.0), {"n": np.array([5_000_000_000]), "big": 2**40, "rate": 0.1})
    given += (np.ma.masked_equal(np.float32([1, -999]), -999),)
    seen = []

    def fun(x, *args):
        seen.append(copy.deepcopy(args))
        args[0][:] = 0
        return np.sum(x**2, axis=-1)

    with jax.enable_x64(False):
        result = jn.minimize(jn.black_box(fun, **settings), np.ones(2), jn.nsg(), args=given, max_evals=9)
    assert result.x.dtype == np.float32 and len(seen) > 1 and given[0][0] == 1.7e9
    for args in seen:
        np.testing.assert_equal(args[:2], given[:2])
        assert args[2].mask.tolist() == [False, True]


def test_what_lies_under_a_mask_is_never_used():
    data = np.ma.masked_equal([2.0, -999.0, 1.9], -999.0)
    for returns in (None, np.zeros(3)):
        with pytest.raises(TypeError, match="masked entries"):
            jn.least_squares(jn.black_box(lambda p: data - p[0], returns=returns), np.zeros(1))
    assert np.isnan(jax.jit(jn.black_box(lambda x: data[1]))(0.0))


def test_a_pool_that_forks_is_refused():
    with (
        ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool,
        pytest.raises(ValueError, match="spawn"),
    ):
        jn.black_box(np.sum, executor=pool)


def test_complex_outputs_keep_their_digits_under_a_context_of_x64():
    t = np.linspace(0, 1, 2000)
    wave = jn.black_box(lambda rate: np.exp(1j * rate * t), returns=t + 0j)
    jax.config.update("jax_enable_x64", False)
    try:
        with jax.enable_x64(True):
            found = np.asarray(jax.jit(lambda rates: jax.lax.map(wave, rates))(np.array([2.0, 3.0])))
    finally:
        jax.config.update("jax_enable_x64", True)
    np.testing.assert_array_equal(found, np.exp(1j * np.outer([2.0, 3.0], t)))
