"""Networks in the unit square: drawn at random, or one of the four fixed instances."""

from typing import NamedTuple

import numpy as np

from problems.sensors.checks import MAX_EDGES

# Sensors, anchors and radio range. The PSO-NSG paper gives only the counts; the networks are ours.
_SCATTERED = {"S50A5": (50, 5, 0.3), "S100A10": (100, 10, 0.3), "S500A50": (500, 50, 0.15)}

SENSOR_COUNTS = {"S3A4": 3} | {name: sensors for name, (sensors, _, _) in _SCATTERED.items()}


class Layout(NamedTuple):
    sensors: np.ndarray
    anchors: np.ndarray
    sensor_edges: np.ndarray
    anchor_edges: np.ndarray


def named(name: str) -> Layout:
    """A fixed instance, with exact distances."""
    if name not in SENSOR_COUNTS:
        raise ValueError(f"name must be one of {', '.join(SENSOR_COUNTS)}; got {name!r}")
    if name in _SCATTERED:
        return scattered(np.random.RandomState(0), *_SCATTERED[name], noise=0)
    points = np.array([(0.3, 0.4), (0.3, 0.6), (0.7, 0.6), (0, 0), (0, 1), (1, 0), (1, 1)])
    pairs = np.array([(0, 1), (0, 2), (1, 2), (0, 3), (0, 4), (1, 3), (1, 4), (2, 5), (2, 6)])
    return _measured(points, 3, pairs, factors=1)


def scattered(
    random: np.random.RandomState, sensors: int, anchors: int, radio_range: float, noise: float
) -> Layout:
    """Uniform points, with an edge between any two within `radio_range` unless both are anchors."""
    from scipy.spatial import KDTree

    if (sensors + anchors) ** 2 / 2 * min(1, np.pi * min(1, radio_range) ** 2) > MAX_EDGES:
        raise ValueError(f"sensors, anchors and radio_range would give more than {MAX_EDGES:,} edges")
    points = random.random_sample((sensors + anchors, 2))
    pairs = KDTree(points).query_pairs(radio_range, output_type="ndarray")
    pairs = pairs[pairs[:, 0] < sensors]
    if not np.any(pairs[:, 1] >= sensors):
        raise ValueError(f"no sensor is within radio_range {radio_range} of an anchor")
    # The tree's own order may differ between SciPy versions, and the noise follows the order.
    pairs = pairs[np.lexsort(pairs.T[::-1])]
    return _measured(points, sensors, pairs, np.maximum(1 + noise * random.standard_normal(len(pairs)), 0.1))


def _measured(points: np.ndarray, sensors: int, pairs: np.ndarray, factors: np.ndarray | float) -> Layout:
    tails, heads = pairs.T
    to_anchor = heads >= sensors
    distances = factors * np.linalg.norm(points[tails] - points[heads], axis=1)
    edges = np.column_stack([tails, heads - sensors * to_anchor, distances])
    return Layout(points[:sensors], points[sensors:], edges[~to_anchor], edges[to_anchor])
