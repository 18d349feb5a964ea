"""Budgets, history, resuming and nesting."""

import dataclasses

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxopt_nsg as jn
from jaxopt_nsg import extend
from jaxopt_nsg.core.status import RUNNING
from jaxopt_nsg.runtime.history import Recorder
from tests.functions import ROSENBROCK_START, logged, rosenbrock, sphere


def with_aux(x):
    return rosenbrock(x), x


def test_a_nonmonotone_run_returns_its_best_point_at_any_budget():
    values = []
    for budget in range(1, 41):
        result = jn.minimize(with_aux, ROSENBROCK_START, jn.nsg(), max_evals=budget, has_aux=True)
        assert result.status == jn.Status.MAX_EVALS
        assert result.fun == pytest.approx(float(rosenbrock(result.x)), rel=1e-13)
        np.testing.assert_array_equal(result.aux, result.x)
        values.append(result.fun)
    assert values[0] == pytest.approx(24.2)
    assert np.all(np.diff(values) <= 0)


def test_history_leaves_the_answer_alone_and_runs_from_start_to_result():
    history = jn.History(fields=["x", "step"])
    plain = jn.minimize(rosenbrock, ROSENBROCK_START, jn.nsg())
    result = jn.minimize(rosenbrock, ROSENBROCK_START, jn.nsg(), history=history)
    np.testing.assert_allclose(result.x, plain.x, atol=1e-6)
    trace, length = result.history, int(result.history.length)
    assert length == result.nit + 1
    assert trace.x.shape == (512, 2)
    np.testing.assert_array_equal(trace.x[0], ROSENBROCK_START)
    np.testing.assert_array_equal(trace.nit[:length], np.arange(length))
    values = jax.vmap(rosenbrock)(trace.x[:length])
    np.testing.assert_allclose(trace.fun[:length], np.minimum.accumulate(values), atol=1e-12)
    np.testing.assert_allclose(
        trace.step[1:length], np.linalg.norm(np.diff(trace.x[:length], axis=0), axis=1)
    )
    assert np.all(trace.fun[length:] == result.fun)


@jax.jit(static_argnums=0)
def record_events(settings, events):
    entry = lambda i: {"cost": jnp.int32(i)}
    recorder = Recorder.open(settings, entry(0))
    recorder = jax.lax.fori_loop(0, events, lambda i, r: r.offer(entry(i), True), recorder)
    return recorder.close(entry(events - 1), settings.capacity)


@given(st.sampled_from([(4, 1), (9, 3), (16, 1)]), st.integers(1, 3000))
def test_a_full_history_thins_evenly(shape, events):
    capacity, stride = shape
    trace = record_events(jn.History(capacity=capacity, stride=stride), events)
    kept = np.asarray(trace.cost[: trace.length])
    assert (kept[0], kept[-1]) == (0, events - 1)
    assert len(kept) >= min(capacity // 2, events // stride)
    gaps = np.diff(kept)
    assert np.all(gaps > 0)
    assert len(set(gaps[:-1])) <= 1
    assert np.all(gaps[:-1] % stride == 0)


def test_watching_spall_costs_counted_evaluations_and_keeps_its_path():
    fun, points = logged(lambda x, key: sphere(x) + 0.1 * jax.random.normal(key))
    solve = lambda history: jn.minimize(
        fun, [1.0, 2.0], jn.spall(), has_key=True, max_steps=100, history=history
    )
    plain = solve(False)
    points.clear()
    watched = solve(True)
    jax.effects_barrier()
    assert len(points) == watched.nfev == plain.nfev + 100
    np.testing.assert_allclose(watched.x, plain.x, rtol=1e-12)


@pytest.mark.parametrize("solver", [jn.nsg(), jn.nsgsp(), jn.spall()], ids=["nsg", "nsgsp", "spall"])
def test_a_noisy_run_resumes_to_the_same_state_and_history(solver):
    def noisy(x, key):
        return rosenbrock(x + 1e-3 * jax.random.normal(key, x.shape))

    def solve(steps, state=None):
        return jn.minimize(
            noisy, ROSENBROCK_START, solver, has_key=True, history=True, max_steps=steps, state=state
        )

    # Both sides run the program that continues a state, so that they round alike.
    opened = solve(1).state
    chex.assert_trees_all_equal(solve(100, solve(40, opened).state), solve(100, opened))


def test_a_converged_run_goes_on_under_a_tighter_tolerance():
    rough = jn.minimize(rosenbrock, ROSENBROCK_START, tol=1e-1)
    fine = jn.minimize(rosenbrock, ROSENBROCK_START, tol=1e-9, state=rough.state)
    assert rough.success and fine.success
    assert fine.optimality <= 1e-9 < rough.optimality
    with pytest.raises(ValueError, match="state"):
        jn.minimize(rosenbrock, ROSENBROCK_START, jn.nsgsp(), state=rough.state)


def test_a_noisy_target_is_reached_when_it_truly_is():
    def solve(key):
        noisy = lambda x, key: sphere(x - 1) + 0.1 * jax.random.normal(key)
        return jn.minimize(noisy, np.zeros(4), jn.nsgsp(), has_key=True, key=key, target=0.2, max_evals=5000)

    results = jax.vmap(solve)(jnp.arange(40))
    assert np.all(results.status == jn.Status.TARGET)
    assert np.all(results.fun <= 0.2)
    assert np.all(jax.vmap(sphere)(results.x - 1) <= 0.2)


@extend.pytree
class RoundsState(extend.SolverState):
    inner: object
    weight: jax.Array


@extend.pytree
class Rounds(extend.Solver):
    """Abandons its inner solver every three steps, and restarts it on a heavier penalty."""

    inner: extend.Solver

    def check(self, objective):
        pass

    def penalised(self, objective, weight):
        merit = lambda fun, values: fun + weight * jnp.sum(objective.constraints.violations(values) ** 2)
        return dataclasses.replace(objective, merit=merit)

    def init(self, objective, x):
        weight = jnp.ones((), x.dtype)
        inner = self.inner.init(self.penalised(objective, weight), x)
        return RoundsState(**extend.opening(objective, x), inner=inner, weight=weight)

    def cost(self, objective, state, ledger):
        return self.inner.cost(self.penalised(objective, state.weight), state.inner, ledger)

    def step(self, objective, state, ledger):
        limits = dataclasses.replace(objective.limits, max_steps=3)
        penalised = self.penalised(dataclasses.replace(objective, limits=limits), state.weight)
        inner, ledger = extend.advance(self.inner, penalised, state.inner, ledger)
        over = (inner.nit == 3) | (inner.status != RUNNING)
        inner = jax.lax.cond(over, lambda: self.inner.init(penalised, inner.x), lambda: inner)
        weight = jnp.where(over, 2 * state.weight, state.weight)
        return dataclasses.replace(state, inner=inner, weight=weight, nit=state.nit + over), ledger


def test_the_driver_nests_on_one_budget_and_the_record_puts_feasible_points_first():
    fun, points = logged(sphere)
    outside = jn.NonlinearConstraint(lambda x: 0.6 * x[0] + 0.8 * x[1], lower=1)
    solver = Rounds(jn.nsg())
    for budget in (7, 30, 61):
        points.clear()
        result = jn.minimize(fun, [3.0, 1.0], solver, constraints=outside, max_evals=budget)
        jax.effects_barrier()
        assert result.nfev == len(points)
        assert budget - 1 <= result.nfev + result.njev <= budget
        assert result.fun == pytest.approx(min(sphere(x) for x in points if outside.fun(x) >= 1 - 1e-8))
    assert result.nit >= 5
    assert min(map(sphere, points)) < 1 <= result.fun + 1e-7
