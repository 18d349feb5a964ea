"""A network's measurements as one graph: its objective, and positions from its shortest paths."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from problems.formula import ComparedByValue, as_vector, constant, root

# Up to this many (edge, point) pairs a dense product replaces indexing, whose gradient is a scatter.
_DENSE_INCIDENCE = 256
# Classical scaling is cubic in its points, so larger networks are placed from this many landmarks.
_LANDMARKS = 600
# Each anchor is joined to this many anchors by its known distances, which keeps the graph sparse.
_ANCHOR_LINKS = 64


@dataclass(frozen=True, eq=False)
class Stress(ComparedByValue):
    """The sum over edges of (length - measured distance)^2. Points are the sensors, then the anchors."""

    n_sensors: int
    anchors: np.ndarray
    tails: np.ndarray
    heads: np.ndarray
    distances: np.ndarray

    @property
    def n_points(self) -> int:
        return self.n_sensors + len(self.anchors)

    def __call__(self, x: Any) -> Array:
        return jnp.sum(self.residuals(x) ** 2)

    def residuals(self, x: Any) -> Array:
        x = as_vector(x)
        size = self.n_sensors * self.anchors.shape[1]
        if x.size != size:
            raise ValueError(f"x must hold the {size} coordinates of {self.n_sensors} sensors; got {x.size}")
        points = jnp.concatenate([x.reshape(self.n_sensors, -1), constant(self.anchors, x)])
        squares = sum(self._across_edges(axis) ** 2 for axis in points.T)
        return root(jnp.asarray(squares)) - constant(self.distances, x)

    def _across_edges(self, values: Array) -> Array:
        if self.tails.size * self.n_points <= _DENSE_INCIDENCE:
            points = np.eye(self.n_points)
            return jnp.sum(constant(points[self.tails] - points[self.heads], values) * values[None], axis=1)
        at = lambda ends: values.at[ends].get(mode="promise_in_bounds", wrap_negative_indices=False)
        return at(self.tails) - at(self.heads)


def distance_to_anchors(stress: Stress) -> np.ndarray:
    """Each sensor's shortest path to any anchor; infinite where there is none."""
    from scipy.sparse.csgraph import dijkstra

    anchors = np.arange(stress.n_sensors, stress.n_points)
    return dijkstra(_adjacency(stress), directed=False, indices=anchors, min_only=True)[: stress.n_sensors]


def classical_scaling(stress: Stress) -> np.ndarray:
    """Sensor positions whose distances resemble the shortest paths, in the frame of the anchors."""
    from scipy.sparse.csgraph import dijkstra

    dimension = stress.anchors.shape[1]
    landmarks = np.linspace(0, stress.n_points - 1, min(stress.n_points, _LANDMARKS)).round().astype(int)
    squares = dijkstra(_adjacency(stress), directed=False, indices=landmarks) ** 2
    squares -= squares[:, landmarks].mean(axis=1, keepdims=True)
    products = (squares.mean(axis=0) - squares) / 2
    values, vectors = np.linalg.eigh(products[:, landmarks])
    points = np.zeros((stress.n_points, dimension))
    for axis, k in enumerate(np.flatnonzero(values > 1e-12 * values[-1])[::-1][:dimension]):
        points[:, axis] = vectors[:, k] @ products / np.sqrt(values[k])
    return _aligned(points, stress.anchors)[: stress.n_sensors]


def _aligned(points: np.ndarray, anchors: np.ndarray) -> np.ndarray:
    """`points` moved, turned, mirrored and scaled so that the last of them best match `anchors`."""
    centre = anchors.mean(axis=0)
    points = points - points[-len(anchors) :].mean(axis=0)
    images = points[-len(anchors) :]
    left, strengths, right = np.linalg.svd(images.T @ (anchors - centre))
    scale = strengths.sum() / np.sum(images**2) if strengths.any() else 1
    return centre + scale * points @ left @ right


def _adjacency(stress: Stress) -> Any:
    """The graph with its anchors joined, and with repeated measurements of a pair averaged."""
    from scipy.sparse import csr_array

    a, b = np.triu_indices(min(len(stress.anchors), _ANCHOR_LINKS), 1, len(stress.anchors))
    ends = np.hstack([[stress.tails, stress.heads], [a + stress.n_sensors, b + stress.n_sensors]])
    lengths = np.concatenate(
        [stress.distances, np.linalg.norm(stress.anchors[a] - stress.anchors[b], axis=1)]
    )
    pairs, pair = np.unique(ends.min(axis=0) * stress.n_points + ends.max(axis=0), return_inverse=True)
    # A length of 0 would read as no edge.
    means = np.maximum(np.bincount(pair, lengths) / np.bincount(pair), np.finfo(float).tiny)
    rows, columns = (index.astype(np.int32) for index in np.divmod(pairs, stress.n_points))
    return csr_array((means, (rows, columns)), shape=(stress.n_points, stress.n_points))
