"""Noise as it comes. Errors are those of the true mean, whose minimum is known."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_nsg as jn
from experiments.benchmarks.circuits import ising_vqe

pytestmark = pytest.mark.slow

SEEDS = np.arange(15)
STARTS = np.random.default_rng(0).uniform(-5, 1, (len(SEEDS), 6))


def bowl(x):
    return jnp.sum(jnp.cosh(x - 1) - 1) + jnp.sum(jnp.diff(x) ** 2)


def kinds(x, key):
    f, e = bowl(x), jax.random.normal(key, dtype=x.dtype)
    fails = jax.random.bernoulli(jax.random.fold_in(key, 1), 0.1)
    return {
        "gaussian": f + 0.1 * e,
        "heavy-tailed": f + 0.1 * jax.random.t(key, 2.0, dtype=x.dtype),
        "multiplicative": f * (1 + 0.1 * e),
        "varying": f + 0.01 * (1 + 10 * f) * e,
        "discrete": jnp.round(10 * f + e) / 10,
        "failing": jnp.where(fails, jnp.nan, f + 0.1 * e),
        "walled": jnp.where(x[0] > 1.3, jnp.nan, f + 0.1 * e),
        "huge": 1e25 * (f + 0.1 * e),
        "tiny": 1e-25 * (f + 0.1 * e),
        "none": f,
        "unbounded": e - x[0],
    }


KINDS = list(kinds(jnp.zeros(6), jax.random.key(0)))


@functools.cache
def solver_of_any_kind():
    def solve(x0, seed, kind, units, tol):
        fun = lambda x, key: jnp.stack(list(kinds(x / units, key).values()))[kind]
        result = jn.minimize(fun, x0 * units, jn.nsgsp(), has_key=True, key=seed, max_evals=3000, tol=tol)
        return result.x / units, result.status

    return jax.jit(jax.vmap(solve, (0, 0, None, None, None)))


def solve(kind, units=1.0, tol=1e-4):
    units = np.full(6, units, np.float32)
    return solver_of_any_kind()(STARTS.astype(np.float32), SEEDS, KINDS.index(kind), units, tol)


@pytest.mark.xdist_group("kinds")
class TestInFloat32:
    @pytest.mark.parametrize("kind", KINDS[:-1])
    def test_the_error_ends_far_below_the_noise(self, kind):
        errors = jax.vmap(bowl)(solve(kind)[0])
        assert np.median(errors) < 2e-3 and errors.max() < 0.05

    def test_the_units_of_x_are_found(self):
        assert jax.vmap(bowl)(solve("gaussian", [1e-3, 1, 30, 1e4, 0.1, 1])[0]).max() < 0.01

    def test_it_converges_only_where_the_gradient_is_known_to_be_small(self):
        assert np.all(solve("gaussian")[1] == jn.Status.MAX_EVALS)
        for kind, tol in [("gaussian", 0.05), ("multiplicative", 1e-3), ("none", 1e-2)]:
            x, status = solve(kind, tol=tol)
            assert np.mean(status == jn.Status.CONVERGED) > 0.9
            assert np.abs(jax.vmap(jax.grad(bowl))(x))[status == jn.Status.CONVERGED].max() <= tol

    def test_a_slope_without_end_is_unbounded(self):
        assert np.all(solve("unbounded")[1] == jn.Status.UNBOUNDED)


@pytest.mark.parametrize(("solver", "most"), [(jn.nsgsp(), 0.1), (jn.spall(), 0.15)], ids=str)
def test_a_circuit_is_solved_wherever_its_origin_lies(solver, most):
    moments, pauli_x, pauli_z = ising_vqe(4, 4), 1 - np.eye(2), np.diag([1, -1])
    on = lambda gate, i: np.kron(np.kron(np.eye(2**i), gate), np.eye(2 ** (3 - i)))
    bonds = sum(on(pauli_z, i) @ on(pauli_z, i + 1) for i in range(3))
    ground = np.linalg.eigvalsh(-bonds - sum(on(pauli_x, i) for i in range(4)))[0]
    measured = lambda x, key: moments(x)[0] + jnp.sqrt(moments(x)[1] / 512) * jax.random.normal(key)
    answer = lambda x0, seed: jn.minimize(measured, x0, solver, has_key=True, key=seed, max_evals=1000).x
    gaps = jax.jit(jax.vmap(lambda x0, seed: moments(answer(x0, seed))[0] - ground))
    starts = np.random.default_rng(0).uniform(-np.pi, np.pi, (31, 16))
    for turns in (0, 1, 100):
        assert 0 < np.median(gaps(starts + 2 * np.pi * turns, np.arange(31))) < most


def test_a_curved_valley_is_followed():
    rosenbrock = lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
    noisy = lambda x, key: rosenbrock(x) + 0.01 * jax.random.normal(key)
    one = lambda seed: jn.minimize(
        noisy, np.array([-1.2, 1]), jn.nsgsp(), has_key=True, key=seed, max_evals=5000
    )
    assert np.median(jax.vmap(rosenbrock)(jax.vmap(one)(SEEDS).x)) < 1e-3


def test_active_one_sided_and_fixed_bounds():
    lower, upper = np.array([-4, -np.inf, 2, 0, -4]), np.array([0, np.inf, np.inf, 0, 4])
    noisy = lambda x, key: jnp.sum((x - 1) ** 2) + 0.01 * jax.random.normal(key)
    options = {"bounds": (lower, upper), "has_key": True, "max_evals": 3000}
    results = jax.vmap(lambda seed: jn.minimize(noisy, np.full(5, -9.0), jn.nsgsp(), key=seed, **options))(
        SEEDS
    )
    assert np.abs(results.x - np.clip(1, lower, upper)).max() < 0.02


@pytest.mark.parametrize("solver", [jn.nsgsp(), None], ids=str)
def test_a_tie_at_the_start_does_not_hide_the_noise(solver):
    chance = lambda x: np.mean(np.sin(x) ** 2)
    for seed in range(3):
        rng, ties = np.random.default_rng(seed), [0.51, 0.51]
        count = lambda x, rng=rng, ties=ties: ties.pop() if ties else rng.binomial(100, chance(x)) / 100
        result = jn.minimize(jn.black_box(count), np.full(4, 0.8), solver, key=seed, max_evals=2000)
        assert chance(result.x) < 0.005 and result.fun_stderr > 0


def test_a_drift_in_time_cancels():
    rng, clock = np.random.default_rng(0), iter(range(10**6))
    drifting = lambda x: np.sum((x - 1) ** 2) + 0.002 * next(clock) + 0.05 * rng.normal()
    result = jn.minimize(jn.black_box(drifting), np.full(4, 3.0), jn.nsgsp(), max_evals=2000)
    assert np.abs(result.x - 1).max() < 0.01


def test_a_noisy_constraint_is_met_far_within_its_noise():
    def fun(x, key):
        noise = 0.05 * jax.random.normal(key, (2,))
        return jnp.sum((x - 1) ** 2) + noise[0], x @ x + noise[1]

    options = {"constraints": jn.OutputConstraint(lambda aux: aux, upper=1.0), "max_evals": 10_000}
    solver = jn.augmented_lagrangian(jn.nsgsp())
    one = lambda seed: jn.minimize(fun, -np.ones(4), solver, has_key=True, has_aux=True, key=seed, **options)
    results = jax.vmap(one)(SEEDS)
    assert np.median(np.abs(np.sum(results.x**2, axis=1) - 1)) < 0.01
    np.testing.assert_allclose(results.x, 0.5, atol=0.05)
    np.testing.assert_allclose(np.median(results.multipliers), 1, atol=0.2)
