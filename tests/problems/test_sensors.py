import jax
import numpy as np
import pytest
from scipy import optimize

import problems
from problems import SensorNetwork

ANCHORS = [(0, 0), (4, 0), (0, 3)]
BETWEEN = [(0, 1, 1.0)]
TO_ANCHORS = [(0, 0, 5.0), (0, 1, 3.0), (0, 2, 4.0), (1, 1, 4.0), (1, 0, 32**0.5)]
TRUTH = [(4, 3), (4, 4)]


def polish(network):
    problem = network.problem()
    fun = jax.jit(jax.value_and_grad(problem.fun))
    options = {"ftol": 0, "gtol": 1e-8, "maxiter": 1000}
    bounds = optimize.Bounds(*problem.bounds)
    return optimize.minimize(fun, network.scaling_start(), jac=True, bounds=bounds, options=options)


@pytest.mark.parametrize(
    ("name", "n", "edges", "distance_sum", "f_at_half"),
    [
        ("S50A5", 100, (238, 50), 54.9300812670534, 6.08541416121463),
        ("S100A10", 200, (1041, 220), 244.416031814068, 24.0881091427741),
        ("S500A50", 1000, (7633, 1441), 892.701644774854, 165.482902406896),
    ],
)
def test_named_networks_and_their_scaling_starts(name, n, edges, distance_sum, f_at_half):
    network, problem = SensorNetwork.named(name), problems.get("sensor_network", n=n)
    assert problem.fun is problems.get(name).fun is network.problem().fun
    assert (len(network.sensor_edges), len(network.anchor_edges)) == edges
    assert network.sensor_edges[:, 2].sum() + network.anchor_edges[:, 2].sum() == pytest.approx(distance_sum)
    assert float(jax.jit(problem.fun)(problem.x_star / 2)) == pytest.approx(f_at_half, rel=1e-12)
    assert network.position_error(network.scaling_start()) < 0.1


def test_scaling_start_leads_to_the_true_positions():
    network = SensorNetwork.named("S100A10")
    assert network.position_error(polish(network).x) < 1e-6


@pytest.mark.parametrize("dimension", [2, 3])
def test_scaling_is_exact_when_every_distance_is_measured(dimension):
    points = np.random.default_rng(0).normal(1000, 50, (9, dimension))
    edge = lambda i, j, first: (i, j - first, np.linalg.norm(points[i] - points[j]))
    # Each pair of sensors is measured from both ends.
    between = [edge(i, j, 0) for i in range(5) for j in range(5) if i != j]
    network = SensorNetwork(points[5:], between, [edge(i, j, 5) for i in range(5) for j in range(5, 9)])
    np.testing.assert_allclose(network.positions(network.scaling_start()), points[:5])


def test_a_large_network_is_placed_from_landmarks():
    network = SensorNetwork.random(0, sensors=900, anchors=80, radio_range=0.09)
    assert network.position_error(network.scaling_start()) < 0.03


@pytest.mark.parametrize("name", ["S3A4", "S50A5"])
def test_gradient_is_finite_where_points_coincide(name):
    problem = problems.get(name)
    assert np.isfinite(jax.jit(jax.grad(problem.fun))(np.zeros_like(problem.x0))).all()


def test_a_users_network():
    network = SensorNetwork(ANCHORS, BETWEEN, TO_ANCHORS, truth=TRUTH)
    assert network.problem().f_star == 0
    np.testing.assert_allclose(polish(network).x, [4, 3, 4, 4], atol=1e-6)
    np.testing.assert_allclose(network.position_error([[4, 3, 4, 4], [7, 7, 4, 4]]), [0, 12.5**0.5])
    with pytest.raises(ValueError, match="x must end in shape"):
        network.position_error([1, 2, 3])
    blind = SensorNetwork(ANCHORS, BETWEEN, TO_ANCHORS)
    assert blind.problem().f_star is None
    with pytest.raises(ValueError, match="truth="):
        blind.position_error(np.zeros(4))


def test_one_anchor_and_a_zero_distance_still_give_a_start():
    start = SensorNetwork([(1, 1)], [(0, 1, 0)], [(0, 0, 2)]).scaling_start().reshape(2, 2)
    np.testing.assert_allclose(np.linalg.norm(start - 1, axis=1), 2)


def test_random_networks_follow_their_key_range_and_noise():
    settings = {"sensors": 80, "anchors": 8, "radio_range": 0.3}
    exact = SensorNetwork.random(1, **settings)
    noisy = SensorNetwork.random(jax.random.key(1), **settings, noise=0.05)
    assert not np.array_equal(exact.truth, SensorNetwork.random(2, **settings).truth)
    distances = np.linalg.norm(exact.truth[:, None] - exact.truth, axis=-1)[np.triu_indices(80, 1)]
    np.testing.assert_allclose(exact.sensor_edges[:, 2], distances[distances <= 0.3])
    assert np.std(noisy.sensor_edges[:, 2] / exact.sensor_edges[:, 2]) == pytest.approx(0.05, rel=0.1)
    assert (exact.problem().f_star, noisy.problem().f_star) == (0, None)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"anchors": [0, 1]}, "anchors must be rows"),
        ({"anchors": [(0, 0), (1, np.inf), (2, 2)]}, r"anchors\[1\].*not finite"),
        ({"sensor_edges": [(0, 1)]}, r"\(sensor, sensor, distance\)"),
        ({"sensor_edges": [(0, 1, 1), (0, 1)]}, "sensor_edges must be rows of real numbers"),
        ({"sensor_edges": [(0, 1, -1)]}, "negative distance"),
        ({"sensor_edges": [(0, 1, np.nan)]}, "not finite"),
        ({"sensor_edges": [(0, 0.5, 1)]}, "whole number"),
        ({"sensor_edges": [(0, -1, 1)]}, "negative index"),
        ({"sensor_edges": [(0, 1e12, 1)]}, "index of 1,000,000 or more"),
        ({"sensor_edges": [(1, 1, 1)]}, "to itself"),
        ({"sensor_edges": [(2, 3, 1)]}, "not connected to any anchor: 2, 3"),
        ({"sensor_edges": [(0, 2, 1)], "truth": TRUTH}, "past the 2 of truth"),
        ({"anchor_edges": [(0, 3, 1)]}, "anchor past the last"),
        ({"anchor_edges": []}, "at least one row"),
        ({"truth": [(1, 2, 3)]}, "truth must be rows"),
        ({"region": (1, 0)}, "lower corner below"),
        ({"region": 5}, "region must be"),
        ({"region": (0, 3.5), "truth": TRUTH}, "outside region"),
    ],
)
def test_bad_measurements_are_explained(change, message):
    with pytest.raises(ValueError, match=message):
        SensorNetwork(**{"anchors": ANCHORS, "sensor_edges": BETWEEN, "anchor_edges": TO_ANCHORS} | change)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"radio_range": 0.08}, "raise radio_range"),
        ({"radio_range": 0}, "within radio_range"),
        ({"sensors": 10**6}, "more than 20,000,000 edges"),
        ({"anchors": 0}, "anchors must be between"),
        ({"noise": -0.1}, "noise must be"),
    ],
)
def test_bad_random_settings_are_explained(change, message):
    with pytest.raises(ValueError, match=message):
        SensorNetwork.random(0, **{"sensors": 50, "anchors": 5, "radio_range": 0.3} | change)


def test_plot_shows_true_found_and_anchors():
    from matplotlib.figure import Figure

    network = SensorNetwork(ANCHORS, BETWEEN, TO_ANCHORS, truth=TRUTH)
    ax = network.plot([1, 2, 3, 4], ax=Figure().subplots())
    drawn = {dots.get_label(): dots.get_offsets() for dots in ax.collections}
    for label, expected in [("true", TRUTH), ("found", [(1, 2), (3, 4)]), ("anchors", ANCHORS)]:
        np.testing.assert_array_equal(drawn[label], expected)
