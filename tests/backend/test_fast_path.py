"""One kernel where that is safe, the ordinary path elsewhere, and the same answers on both."""

import functools
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_nsg as jn
from jaxopt_nsg.backend import all_cores
from jaxopt_nsg.backend.native import control, kernel
from tests.functions import ROSENBROCK_START, logged, rosenbrock, sphere
from tests.kernels import PLAIN, level

pytestmark = pytest.mark.slow

random = np.random.default_rng(0)
CENTRE = np.array([0.5, -1.0, 2.0, 1.5])
TALL, SQUARE = random.normal(size=(5000, 4)), np.eye(4) + 0.2 * random.normal(size=(4, 4))
INPUTS = random.normal(size=(64, 2))


def network(x):
    outputs = lambda x: jnp.tanh(INPUTS @ x.reshape(2, 2) / 4)
    return 50 * jnp.mean((outputs(x) - outputs(CENTRE)) ** 2)


def heavy(x):
    """Enough work on a long vector that XLA would split it over threads."""
    waves = jnp.linspace(0, 1, 3000) * sphere(x - CENTRE) / 100
    for _ in range(30):
        waves = waves + jnp.sin(waves) / 30
    return jnp.mean(waves) * 100


# Each has its minimum at CENTRE.
OBJECTIVES = {
    "elementwise": (lambda x: jnp.sum(jnp.cosh(x - CENTRE)), True),
    "small product": (lambda x: sphere(SQUARE @ (x - CENTRE)), True),
    "cumulative": (lambda x: sphere(jnp.cumsum(x - CENTRE)) + jnp.prod(1 + (x - CENTRE) ** 2), True),
    "heavy": (heavy, True),
    "large product": (lambda x: sphere(TALL @ (x - CENTRE)) / 5000, True),
    "transform": (lambda x: sphere(jnp.fft.irfft(jnp.fft.rfft(x - CENTRE) * np.arange(1, 4))), False),
    "indexing": (lambda x: sphere((x - CENTRE)[np.array([3, 0, 1, 2, 0])]), True),
    "sort": (lambda x: sphere(jnp.sort(x - CENTRE)), True),
    "solve": (lambda x: sphere(jnp.linalg.solve(SQUARE, x - CENTRE)), True),
    "network": (network, True),
}
STARTS = random.uniform(-1, 1, (8, 4))


def compile_batch(fun, solver, **options):
    solve = lambda x0: jn.minimize(lambda x: fun(x), x0, solver, **options)
    lowered = jax.jit(jax.vmap(solve)).lower(STARTS)
    return lowered.compile(), "jaxopt_nsg_kernel" in lowered.as_text()


# One that fuses and one that does not also run on the newest JAX.
@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.newest] * (name in ("elementwise", "transform")))
        for name in OBJECTIVES
    ],
)
def test_any_objective_is_solved_and_fused_where_it_can_be(name):
    fun, fusible = OBJECTIVES[name]
    solve, fused = compile_batch(fun, jn.nsg())
    assert fused and jn.explain(fun, STARTS[0], jn.nsg()).fused == fusible
    results = solve(STARTS)
    assert np.all(results.success)
    np.testing.assert_allclose(results.x, np.broadcast_to(CENTRE, STARTS.shape), atol=1e-4)


def test_operations_that_jax_expands_late_are_solved_and_differentiated():
    def fun(x, centre):
        z = jax.checkpoint(lambda x: x - centre)(x)
        weight = jnp.ldexp(1.0, jnp.searchsorted(np.array([-50.0, 50.0]), z[0]))
        return weight * jnp.einsum("i,i", z, z) + jnp.nonzero(z < 99, size=1)[0][0]

    solve = lambda centre: jn.minimize(fun, STARTS[0], args=(centre,)).x
    np.testing.assert_allclose(solve(CENTRE), CENTRE, atol=1e-6)
    np.testing.assert_allclose(jax.jit(jax.vmap(solve))(STARTS), STARTS, atol=1e-6)
    np.testing.assert_allclose(jax.jacobian(solve)(CENTRE), np.eye(4), atol=1e-6)


@pytest.mark.parametrize("name", ["small product", "network", "sort"])
def test_batches_of_probes_compile_too(name):
    results = compile_batch(OBJECTIVES[name][0], jn.nsgsp())[0](STARTS)
    np.testing.assert_allclose(results.x, np.broadcast_to(CENTRE, STARTS.shape), atol=1e-4)


@pytest.mark.parametrize("solver", [jn.nsg(), jn.nsgsp()], ids=["nsg", "nsgsp"])
def test_all_paths_agree(solver, monkeypatch):
    fun = OBJECTIVES["elementwise"][0]
    expected = compile_batch(fun, solver)[0](STARTS)
    vectorized, fused = compile_batch(fun, solver, batching="vectorized")
    assert not fused
    monkeypatch.setattr(control, "MOST_ENTRIES", 0)
    jax.clear_caches()
    ordinary, fused = compile_batch(fun, solver)
    assert not fused
    for results in (vectorized(STARTS), ordinary(STARTS)):
        np.testing.assert_array_equal(results.nfev, expected.nfev)
        np.testing.assert_allclose(results.x, expected.x, atol=1e-8)


def test_vectorised_seeds_share_the_data():
    solve = lambda x0: jn.minimize(OBJECTIVES["large product"][0], x0, jn.nsg(), batching="vectorized").x
    lowered = jax.jit(jax.vmap(solve)).lower(STARTS)
    assert "8x5000x4" not in lowered.as_text()
    np.testing.assert_allclose(lowered.compile()(STARTS), np.broadcast_to(CENTRE, STARTS.shape), atol=1e-4)


@pytest.mark.newest
def test_inputs_that_the_solve_never_reads_are_harmless():
    def solve(x0, unread, empty, key):
        fun = lambda x: sphere(x - 1) + 0 * jnp.sum(unread > 9) + jnp.sum(empty)
        return jn.minimize(fun, x0, key=key).x

    keys = jax.random.split(jax.random.key(0), 8)
    np.testing.assert_allclose(jax.jit(jax.vmap(solve))(STARTS, STARTS, np.zeros((8, 0)), keys), 1)


def test_large_constants_from_an_outer_jit_are_harmless():
    weights = np.linspace(1, 5, 2000)
    solve = lambda t: jn.minimize(lambda x: weights @ x**2 - 2 * t * x.sum(), 0 * weights, bounds=(0, 0.5)).x
    np.testing.assert_allclose(jax.jit(solve)(1.0), np.minimum(1 / weights, 0.5), atol=1e-6)


def test_large_closed_over_data_is_hidden_from_constant_folding():
    solve = lambda x0: jn.minimize(OBJECTIVES["large product"][0], x0).x
    assert "optimization_barrier" in jax.jit(solve).lower(STARTS[0]).as_text()


def test_no_seed_waits_for_the_slowest():
    fun, points = logged(rosenbrock)
    starts = np.array([[1.0, 1.0], ROSENBROCK_START, [1.0, 1.0]])
    results = jax.vmap(lambda x0: jn.minimize(fun, x0))(starts)
    jax.effects_barrier()
    assert results.nfev[0] == results.nfev[2] < results.nfev[1]
    assert len(points) == results.nfev.sum()


def test_a_seed_draws_the_same_numbers_in_any_batch():
    solve = lambda seed: jn.minimize(sphere, np.arange(9.0), jn.spall(), key=seed, max_steps=20).x
    for size in (8, 64):
        np.testing.assert_allclose(jax.vmap(solve)(jnp.arange(size))[3], solve(3), rtol=1e-12)


def test_real_settings_can_be_swept():
    solve = lambda a: jn.minimize(sphere, 1.0, jn.spall(a=a, alpha=0), max_steps=1).x
    gains = np.array([0.1, 0.2, 0.3])
    np.testing.assert_allclose(jax.vmap(solve)(gains), 1 - 2 * gains)


@pytest.mark.newest
@pytest.mark.parametrize("is_kernel", [True, False])
def test_many_seeds_on_all_cores_get_the_bits_of_one_core(is_kernel, monkeypatch):
    monkeypatch.setattr(kernel if is_kernel else all_cores, "cores", lambda: 3)
    monkeypatch.setattr(control, "MOST_ENTRIES", control.MOST_ENTRIES * is_kernel)
    starts, weights = random.uniform(-1, 1, (101, 4)), random.uniform(1, 2, 4)

    def solve(x0, key, weights, batching):
        fun = lambda x, key: weights @ jnp.cosh(x - CENTRE) + 1e-9 * jax.random.normal(key)
        result = jn.minimize(
            fun, x0, jn.pso(), bounds=(-3, 3), key=key, has_key=True, max_steps=9, batching=batching
        )
        return result.x, result.nfev, result.success

    inputs = starts, jax.random.split(jax.random.key(0), 101), weights
    lower = lambda mode: jax.jit(jax.vmap(functools.partial(solve, batching=mode), (0, 0, None))).lower(
        *inputs
    )
    shared, alone = lower("auto"), lower("sequential")
    sign = "shares = 1" if is_kernel else "callback"
    assert sign in shared.as_text() and sign not in alone.as_text()
    jax.tree.map(np.testing.assert_array_equal, shared.compile()(*inputs), alone.compile()(*inputs))


@pytest.mark.newest
def test_a_batch_that_is_optimised_on_its_way_gives_the_same_bits():
    starts = random.uniform(-2, 2, (300, 4))

    def solve(pays):
        with level(pays) as kernels:
            result = jax.jit(jax.vmap(lambda x0: jn.minimize(rosenbrock, x0, jn.nsg())))(starts)
            return jax.device_get((result.x, result.nfev)), [bool(each.hot) for each in kernels.values()]

    (plain, was_hot), (mixed, is_hot) = solve(PLAIN), solve(1000)
    assert (was_hot, is_hot) == ([False], [True])
    jax.tree.map(np.testing.assert_array_equal, mixed, plain)


def test_an_empty_batch_gives_empty_results():
    solve = lambda x0: jn.minimize(sphere, x0, jn.pso(), bounds=(-3, 3)).x
    assert jax.vmap(solve)(np.zeros((0, 2))).shape == (0, 2)


def test_a_batch_can_be_exported():
    solve = jax.jit(
        jax.vmap(
            lambda centre: jn.minimize(lambda x: sphere(x - centre), 0 * centre, jn.pso(), bounds=(-3, 3)).x
        )
    )
    centres = random.uniform(-1, 1, (200, 2))
    np.testing.assert_allclose(jax.export.export(solve)(centres).call(centres), centres, atol=1e-3)


def test_one_seed_alone_has_the_bits_that_it_has_in_a_batch():
    fun = lambda x: rosenbrock(x) / 3.0
    batch = compile_batch(fun, jn.nsg())[0](STARTS)
    np.testing.assert_array_equal(jn.minimize(fun, STARTS[5], jn.nsg()).x, batch.x[5])


def test_strict_promotion_binds_the_users_function_alone():
    solve = lambda centre: jn.minimize(lambda x: sphere(x - centre), np.zeros(4)).x
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        np.testing.assert_allclose(solve(CENTRE), CENTRE, atol=1e-6)
        np.testing.assert_allclose(
            jax.vmap(jax.jacfwd(solve))(STARTS), np.tile(np.eye(4), (8, 1, 1)), atol=1e-6
        )
        with pytest.raises(ValueError, match="promotion"):
            solve(jnp.asarray(CENTRE, np.float32))


def test_a_collective_between_seeds_is_refused():
    solve = lambda c: jn.minimize(lambda x: jax.lax.pmean(sphere(x - c), "seeds"), np.zeros(4)).x
    with pytest.raises(ValueError, match="collective over the vmap axis 'seeds'"):
        jax.vmap(solve, axis_name="seeds")(STARTS)
    averaged = lambda c: jax.lax.pmean(jn.minimize(lambda x: sphere(x - c), np.zeros(4)).x, "seeds")
    np.testing.assert_allclose(jax.vmap(averaged, axis_name="seeds")(STARTS)[0], STARTS.mean(0), atol=1e-6)


def test_seeds_and_data_on_two_devices():
    tests = Path(__file__).with_name("on_two_devices.py")
    run = subprocess.run([sys.executable, "-m", "pytest", "-q", tests], capture_output=True, text=True)
    assert run.returncode == 0, run.stdout[-3000:]
