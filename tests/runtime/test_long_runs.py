import itertools
import os
import signal
import threading

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxopt_nsg as jn

pytestmark = pytest.mark.slow

START = np.array([-1.2, 1.0])


def rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def test_a_callback_hears_every_step_and_changes_nothing(capsys):
    heard = []
    result = jn.minimize(rosenbrock, START, callback=heard.append, progress=True)
    chex.assert_trees_all_equal(result, jn.minimize(rosenbrock, START))
    assert [int(report.nit) for report in heard] == list(range(1, result.nit + 1))
    assert all(report.fun == pytest.approx(rosenbrock(np.asarray(report.x)), abs=1e-12) for report in heard)
    assert f"nit {result.nit}" in capsys.readouterr().err


def test_a_stopped_run_says_so_and_continues_exactly():
    stopped = jn.minimize(rosenbrock, START, callback=lambda r: r.nit >= 15, callback_every=10)
    assert (stopped.nit, stopped.status, stopped.success) == (20, jn.Status.STOPPED, False)
    chex.assert_trees_all_equal(
        jn.minimize(rosenbrock, START, state=stopped.state), jn.minimize(rosenbrock, START)
    )


def test_only_true_stops_and_other_errors_pass_through():
    assert jn.minimize(rosenbrock, START, callback=lambda r: 17).success
    with pytest.raises(ZeroDivisionError):
        jn.minimize(rosenbrock, START, callback=lambda r: 1 / 0)


def test_reports_under_jit_and_vmap(capsys):
    heard, last_step = [], 1000

    def hear(result):
        heard.append(int(result.nit))
        return result.nit >= last_step

    def solver(**options):
        solve = lambda key: jn.minimize(rosenbrock, START, jn.spall(), key=key, max_steps=100, **options)
        compiled = jax.jit(jax.vmap(solve))
        return lambda: jax.block_until_ready(compiled(jnp.arange(8)))

    reporting = solver(callback=hear, callback_every=10, progress=True)
    chex.assert_trees_all_close(reporting(), solver()(), rtol=1e-10)
    assert heard == list(range(10, 101, 10)) * 8
    assert "nit 100" in capsys.readouterr().err
    last_step = 30
    stopped = reporting()
    assert (stopped.nit == 30).all() and (stopped.status == jn.Status.STOPPED).all()
    np.testing.assert_allclose(stopped.fun, rosenbrock(stopped.x.T))


def test_slices_cost_a_noisy_black_box_no_extra_calls():
    calls, noise = itertools.count(), np.random.default_rng(0)
    fun = jn.black_box(lambda x: next(calls) * 0 + x @ x + 0.01 * noise.normal())
    result = jn.minimize(fun, START, jn.nsgsp(), callback=lambda r: r.nit == 12)
    assert (result.status, result.nfev) == (jn.Status.STOPPED, next(calls))


ENDLESS = {"solver": jn.from_optax(optax.sgd(1e-12)), "max_steps": 2e9}


@pytest.mark.parametrize(
    "options",
    [ENDLESS, {"solver": jn.multistart(jn.nsg()), "bounds": (-2, 2), "max_evals": 2e9}],
    ids=["local", "nested"],
)
def test_ctrl_c_ends_a_long_solve_and_keeps_it(options):
    jn.minimize(rosenbrock, START, **options | {k: 50 for k in options if k.startswith("max")})
    timer = threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT))
    timer.start()
    with pytest.raises(KeyboardInterrupt) as raised:
        jn.minimize(rosenbrock, START, **options)
    result = raised.value.result
    assert result.status == jn.Status.STOPPED and not result.success and result.nit > 0
    assert result.fun == pytest.approx(rosenbrock(np.asarray(result.x)), abs=1e-12)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_ctrl_c_in_a_short_solve_is_raised_with_the_result():
    press = lambda r: signal.raise_signal(signal.SIGINT) if r.nit == 7 else None
    with pytest.raises(KeyboardInterrupt) as raised:
        jn.minimize(rosenbrock, START, callback=press)
    assert raised.value.result.nit == 7


def test_stepping_by_hand_equals_minimize():
    stepper = jn.extend.stepper(rosenbrock, START, jn.nsg(), max_steps=12)
    state, steps = stepper.init(), 0
    while stepper.is_running(state):
        state, steps = stepper.step(state), steps + 1
    assert steps == 12
    chex.assert_trees_all_close(
        stepper.result(state), jn.minimize(rosenbrock, START, jn.nsg(), max_steps=12), rtol=1e-9
    )


def test_parallel_vmap_equals_vmap_when_the_rows_do_not_divide():
    def solve(key, scale):
        result = jn.minimize(rosenbrock, scale * jax.random.normal(key, (2,)), max_steps=8)
        return result, key

    keys, scales = jax.random.split(jax.random.key(0), 131), np.linspace(1, 2, 131)
    results, same_keys = jn.parallel_vmap(solve, workers=2)(keys, scales)
    expected = jax.jit(jax.vmap(solve))(keys, scales)[0]
    chex.assert_trees_all_close((results.x, results.nfev), (expected.x, expected.nfev), rtol=1e-6)
    assert (same_keys == keys).all()
    with pytest.raises(ValueError, match="same number of rows"):
        jn.parallel_vmap(solve)(keys, scales[1:])


def test_parallel_vmap_calls_a_black_box_once_per_row_and_keeps_rows_after_ctrl_c():
    calls, released = [], threading.Event()

    def fun(x):
        calls.append(float(x))
        if x == 205:
            os.kill(os.getpid(), signal.SIGINT)
            released.wait(30)
        return 2 * x

    mapped = jn.parallel_vmap(jn.black_box(fun))
    np.testing.assert_array_equal(mapped(np.arange(67.0)), 2 * np.arange(67))
    assert calls == list(range(67))
    with pytest.raises(KeyboardInterrupt) as raised:
        mapped(200 + np.arange(67.0))
    released.set()
    np.testing.assert_array_equal(raised.value.rows, range(5))
    np.testing.assert_array_equal(raised.value.result, 400 + 2 * np.arange(5))


@pytest.mark.parametrize(
    ("solver", "constraints"),
    [(jn.augmented_lagrangian(), jn.NonlinearConstraint(jnp.sum, upper=1)), (jn.hopping(), ())],
    ids=["constrained", "global"],
)
def test_a_black_box_reports_within_long_steps(solver, constraints):
    heard = []
    stop_late = lambda so_far: heard.append(int(so_far.nfev)) or so_far.nfev > 100
    result = jn.minimize(jn.black_box(rosenbrock), START, solver, constraints=constraints, callback=stop_late)
    assert result.status == jn.Status.STOPPED and result.nfev == heard[-1]
    assert np.diff([0, *heard]).max() <= 4 * 2 + 5
