import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import stats

import jaxopt_nsg as jn
from jaxopt_nsg.core import random
from jaxopt_nsg.core.ledger import Ledger

CENTRE = np.array([1.5, -2.0])
WATCH = jn.History(fields=("swarm", "diversity"), capacity=128)


def sphere(x):
    return jnp.sum((x - CENTRE) ** 2)


def fly(solver, fun=sphere, **options):
    options = {"bounds": (-5, 5), "max_steps": 100, "history": WATCH} | options
    return jn.minimize(fun, [4.0, 4.0], solver, **options)


def test_the_history_shows_the_swarm_contract_from_the_start():
    result = fly(jn.pso(particles=12))
    swarms, diversity = np.asarray(result.history.swarm), result.history.diversity
    np.testing.assert_array_equal(swarms[0, 0], [4, 4])
    spread = np.linalg.norm(swarms - swarms.mean(axis=1, keepdims=True), axis=2).mean(axis=1)
    np.testing.assert_allclose(diversity, spread / np.hypot(10, 10), atol=1e-12)
    assert diversity[100] < diversity[0] / 100
    assert (result.status, result.nit, result.nfev, result.njev) == (jn.Status.MAX_STEPS, 100, 1201, 0)
    np.testing.assert_allclose(result.x, CENTRE, atol=1e-3)


def test_particles_stay_in_a_convex_set():
    disc = jn.ConvexSet(lambda x: x / jnp.maximum(1, jnp.linalg.norm(x)))
    result = fly(jn.pso(particles=12), constraints=disc)
    assert np.linalg.norm(result.history.swarm[1:101], axis=2).max() <= 1 + 1e-9
    np.testing.assert_allclose(result.x, CENTRE / np.linalg.norm(CENTRE), atol=1e-5)


def test_the_two_forms_agree_and_settings_can_be_swept():
    constricted = fly(jn.pso(particles=12, constriction=0.6, cognitive=2.0, social=2.5), max_steps=10)
    sweep = lambda w: fly(jn.pso(particles=12, inertia=w, cognitive=1.2, social=1.5), max_steps=10)
    same, other = jax.vmap(sweep)(jnp.array([0.6, 0.3])).history.swarm
    np.testing.assert_allclose(same, constricted.history.swarm, atol=1e-9)
    assert not np.allclose(other, same)


def test_a_schedule_and_a_velocity_limit_govern_the_moves():
    until_five = optax.piecewise_constant_schedule(0.7, {5: 0.0})
    result = fly(jn.pso(constriction=until_five, velocity_limit=0.02), max_steps=10)
    moves = np.abs(np.diff(result.history.swarm[:11], axis=0)).max(axis=(1, 2))
    np.testing.assert_allclose(moves[:6], 0.2)
    np.testing.assert_array_equal(moves[6:], 0)


@pytest.mark.parametrize(("topology", "guides"), [("global", [1, 1, 1, 1, 1]), ("ring", [1, 1, 1, 2, 0])])
def test_a_particle_moves_towards_the_best_of_its_neighbours(topology, guides):
    positions = np.array([[3.0, 1.0], [1.0, -2.0], [-1.0, -3.0], [-4.0, 4.0], [-5.0, 5.0]])
    solver = jn.pso(
        particles=5, positions=positions, topology=topology, inertia=0, cognitive=0, social=1, straight=1
    )
    first, second = np.asarray(fly(solver, max_steps=2).history.swarm[1:3])
    np.testing.assert_array_equal(first, positions)
    unit = lambda rows: rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)
    np.testing.assert_allclose(unit(second - first), unit(positions[guides] - first), atol=1e-9)


def test_positions_may_be_a_pytree_and_join_the_start():
    needle = lambda x: jnp.where((x["a"] == 0.25) & (x["b"][1] == 1), -1.0, 0.0)
    solver = jn.pso(positions={"a": np.array([0.5, 0.25]), "b": np.array([[0, 0], [0.5, 7]])})
    result = jn.minimize(needle, {"a": 0.0, "b": np.zeros(2)}, solver, bounds=(0, 1), max_steps=1)
    chex.assert_trees_all_equal(result.x, {"a": jnp.array(0.25), "b": jnp.array([0.5, 1])})


def test_a_long_flight_on_steps_stays_finite_and_inside():
    lower, upper = np.array([0.001, 5]), np.array([0.5, 30])
    # A point outside the box would win.
    steps = lambda x: jnp.where(jnp.all((x >= lower) & (x <= upper)), jnp.floor(x[1]), -1.0)
    result = jn.minimize(
        steps, [0.1, 20], jn.pso(particles=100), bounds=jn.Bounds(lower, upper), max_steps=2000
    )
    assert (result.fun, result.nfev) == (5, 200_001)


def test_undefined_values_rank_worst_even_at_the_start():
    def island(x):
        return jnp.where(
            jnp.all(jnp.abs(x - CENTRE) < 1.5), sphere(x), jnp.where(x[0] > 0, jnp.nan, -jnp.inf)
        )

    results = jax.vmap(lambda key: fly(jn.pso(particles=10), island, key=key, history=False))(jnp.arange(20))
    assert np.all(results.fun < 1e-4)


@pytest.mark.parametrize("make", [jn.pso, jn.pso_nsg, jn.multistart, jn.published.pso_nsg])
@pytest.mark.parametrize("bounds", [None, (0, np.inf)])
def test_without_a_finite_box_it_asks_for_one(make, bounds):
    with pytest.raises(ValueError, match=r"bounds.*finite"):
        jn.minimize(sphere, [1.0, 1.0], make(), bounds=bounds)


def test_a_traced_infinite_box_fails_the_run():
    result = jax.jit(lambda upper: fly(jn.pso(), bounds=(0, upper), history=False))(jnp.inf)
    assert (result.status, result.nfev) == (jn.Status.NON_FINITE, 0)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jn.pso(particles=1), "particles"),
        (lambda: jn.pso(topology="rings"), "Did you mean 'ring'"),
        (lambda: jn.pso(inertia=0.7, constriction=0.7), "not both"),
        (lambda: jn.pso(velocity_limit=0), "velocity_limit"),
        (lambda: jn.pso(social=np.nan), "social"),
        (lambda: jn.pso(positions=[[0, 1], [2]]), "positions"),
        (lambda: jn.pso(positions=[[0, 1], [2, np.nan]]), "row 1"),
        (lambda: jn.pso(particles=2, positions=np.zeros((3, 2))), "3 rows"),
        (lambda: fly(jn.pso(positions=np.zeros((4, 3)))), "x0 has 2"),
        (lambda: fly(jn.pso(), constraints=jn.LinearConstraint([[1, 1]], 0, 1)), "constraints"),
        (lambda: jn.pso_nsg(jn.nsg(), oracle=jn.spsa()), "oracle"),
        (lambda: jn.pso_nsg(swarm=jn.nsg()), "swarm"),
        (lambda: jn.pso_nsg(cma_share=1), "cma_share"),
        (lambda: jn.multistart(jn.nsg), "Call it"),
        (lambda: jn.published.pso_nsg(generations=30), "multiple"),
    ],
)
def test_bad_settings_are_named(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


def test_draws_are_uniform_and_independent_across_entries_draws_and_small_seeds():
    def stream(seed):
        def draw(ledger, _):
            key, ledger = ledger.draw()
            wholes = random.uniform(key, float, (2,), (4,))
            key, ledger = ledger.draw()
            halves = random.uniform_pairs(key, float, jnp.arange(3, dtype=jnp.uint32))
            return ledger, jnp.concatenate([*wholes, *halves])

        return jax.lax.scan(draw, Ledger.open(jnp.array([0, seed], jnp.uint32), None, False), length=4001)[1]

    draws = np.hstack(jax.vmap(stream)(jnp.arange(6)))
    assert stats.kstest(draws, "uniform").pvalue.min() > 1e-5
    correlations = np.corrcoef(np.hstack([draws[1:], draws[:-1]]), rowvar=False)
    assert np.abs(np.triu(correlations, 1)).max() < 5 / np.sqrt(4000)


@pytest.mark.parametrize("size", [1, 2, 5])
def test_the_sequence_of_starts_is_more_even_than_random_points(size):
    points = np.arange(256, dtype=np.uint32)[:, None] * random.even_stride(size) / 2**32
    expected_of_random = ((5 / 4) ** size - (13 / 12) ** size) / 256
    assert stats.qmc.discrepancy(points) < expected_of_random / 2
