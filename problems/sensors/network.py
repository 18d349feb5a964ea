"""A sensor network: anchors at known places, measured distances, and sensors to be located."""

from typing import Any, Self

import numpy as np

from jaxopt_nsg import Problem
from problems.entry import Box, box, generic_start, non_negative, whole_number
from problems.formula import interned
from problems.keys import random_state
from problems.sensors import checks, graph, layouts, plot


class SensorNetwork:
    """Sensors to be located from their distances to each other and to anchors.

    Args:
        anchors: the known positions, one row each, in 2 or 3 dimensions.
        sensor_edges: rows of (sensor, sensor, distance), with indices from 0.
        anchor_edges: rows of (sensor, anchor, distance). A pair may be measured more than once.
        truth: the sensors' true positions, if known, one row each.
        region: (lower, upper) corners of a box that holds every sensor. By default it reaches beyond
            the anchors by twice the longest path from a sensor to its nearest anchor.
        name: the name of the problem.
    """

    def __init__(
        self,
        anchors: Any,
        sensor_edges: Any,
        anchor_edges: Any,
        *,
        truth: Any = None,
        region: Any = None,
        name: str = "sensor_network",
    ) -> None:
        self.name = name
        self.anchors = checks.table("anchors", anchors, (2, 3), "a position in 2 or 3 dimensions")
        self.sensor_edges = checks.edges("sensor_edges", sensor_edges, "sensor")
        self.anchor_edges = checks.edges("anchor_edges", anchor_edges, "anchor")
        self._dimension = self.anchors.shape[1]
        if truth is not None:
            truth = checks.table("truth", truth, (self._dimension,), "a position like an anchor's")
        self.truth: np.ndarray | None = truth
        self.n_sensors = self._count_sensors()
        self._stress = interned(self._join_edges())
        self._region = self._checked_region(region, self._reach())

    @classmethod
    def random(cls, key: Any, *, sensors: int, anchors: int, radio_range: float, noise: float = 0.0) -> Self:
        """Sensors and anchors drawn in the unit square, with every distance up to `radio_range` measured.

        Each distance is multiplied by `max(1 + noise * e, 0.1)`, with `e` standard normal.
        """
        sensors = whole_number("sensors", sensors, 1, checks.MAX_POINTS)
        anchors = whole_number("anchors", anchors, 1, checks.MAX_POINTS)
        radio_range, noise = non_negative("radio_range", radio_range), non_negative("noise", noise)
        layout = layouts.scattered(random_state(key, "sensors"), sensors, anchors, radio_range, noise)
        return cls._in_unit_square(layout, f"S{sensors}A{anchors} random")

    @classmethod
    def named(cls, name: str) -> Self:
        """One of the fixed instances: "S3A4", "S50A5", "S100A10" or "S500A50"."""
        return cls._in_unit_square(layouts.named(name), name)

    @classmethod
    def _in_unit_square(cls, layout: layouts.Layout, name: str) -> Self:
        return cls(*layout[1:], truth=layout.sensors, region=(0, 1), name=name)

    def __repr__(self) -> str:
        counts = f"{self.n_sensors} sensors, {len(self.anchors)} anchors, {self._stress.tails.size} edges"
        return f"<SensorNetwork {self.name!r}: {counts}>"

    def problem(self) -> Problem:
        """Least squares on the distances, over the sensors' coordinates, one sensor after another.

        `f_star` and `x_star` are set only when `truth` is known and fits every distance.
        """
        bounds = box(*self._region, self.n_sensors * self._dimension)
        x_star = self.truth.flatten() if self.truth is not None and self._fits(self.truth) else None
        return Problem(
            self._stress,
            generic_start(*bounds),
            name=self.name,
            bounds=bounds,
            f_star=None if x_star is None else 0.0,
            x_star=x_star,
            source="sensor-network localisation",
        )

    def residuals(self, x: Any) -> Any:
        """Each edge's length less its measured distance, sensor edges first, for `jn.least_squares`."""
        return self._stress.residuals(x)

    def positions(self, x: Any) -> np.ndarray:
        """`x` with one row per sensor. Leading batch axes stay."""
        x = np.asarray(x, dtype=np.float64)
        shape = (self.n_sensors, self._dimension)
        if x.shape[-1:] == (shape[0] * shape[1],):
            return x.reshape(*x.shape[:-1], *shape)
        if x.shape[-2:] != shape:
            raise ValueError(f"x must end in shape {(shape[0] * shape[1],)} or {shape}; got {x.shape}")
        return x

    def position_error(self, x: Any) -> Any:
        """The root mean square distance of the sensors from their true positions, for one `x` or a batch."""
        if self.truth is None:
            raise ValueError("position_error needs the true positions: build the network with truth=")
        return np.sqrt(np.mean(np.sum((self.positions(x) - self.truth) ** 2, axis=-1), axis=-1))

    def scaling_start(self) -> np.ndarray:
        """A start from the measurements alone: classical scaling of shortest paths, fitted to the anchors."""
        return np.clip(graph.classical_scaling(self._stress), *self._region).ravel()

    def plot(self, x: Any = None, *, ax: Any = None) -> Any:
        """Draw anchors, true positions and those in `x` (from above, in 3-D); returns the Matplotlib axes."""
        found = None if x is None else self.positions(x)
        if found is not None and found.ndim != 2:
            raise ValueError(f"x must be one solution, not a batch of shape {found.shape[:-2]}")
        title = self.name
        if found is not None and self.truth is not None:
            title += f": position error {self.position_error(found):.2g}"
        return plot.positions(self.anchors, self.truth, found, title, ax)

    def _count_sensors(self) -> int:
        """The number of sensors, after checking that every edge joins two points that exist."""
        between, to_anchors = self.sensor_edges, self.anchor_edges
        if not len(self.anchors) or not len(to_anchors):
            raise ValueError("anchors and anchor_edges must each have at least one row")
        checks.refuse_rows(
            "sensor_edges", between, between[:, 0] == between[:, 1], "joins a sensor to itself"
        )
        fault = f"names an anchor past the last, {len(self.anchors) - 1} (indices start at 0)"
        checks.refuse_rows("anchor_edges", to_anchors, to_anchors[:, 1] >= len(self.anchors), fault)
        if self.truth is None:
            return int(max(between[:, :2].max(initial=0), to_anchors[:, 0].max())) + 1
        count = len(self.truth)
        fault = f"names a sensor past the {count} of truth (indices start at 0)"
        checks.refuse_rows("sensor_edges", between, (between[:, :2] >= count).any(axis=1), fault)
        checks.refuse_rows("anchor_edges", to_anchors, to_anchors[:, 0] >= count, fault)
        return count

    def _join_edges(self) -> graph.Stress:
        tails, heads, distances = np.vstack(
            [self.sensor_edges, self.anchor_edges + np.array([0, self.n_sensors, 0])]
        ).T
        return graph.Stress(
            self.n_sensors, self.anchors, tails.astype(np.int32), heads.astype(np.int32), distances
        )

    def _reach(self) -> float:
        """The longest path from a sensor to its nearest anchor, which every sensor must have."""
        paths = graph.distance_to_anchors(self._stress)
        lost = np.flatnonzero(np.isinf(paths))
        if lost.size:
            shown = ", ".join(map(str, lost[:10])) + (", ..." if lost.size > 10 else "")
            raise ValueError(
                f"{lost.size} of {self.n_sensors} sensors are not connected to any anchor: {shown} "
                "(indices start at 0). Measure more distances, or raise radio_range."
            )
        return float(paths.max())

    def _checked_region(self, region: Any, reach: float) -> Box:
        if region is None:
            return self.anchors.min(axis=0) - 2 * reach, self.anchors.max(axis=0) + 2 * reach
        try:
            lower, upper = (np.broadcast_to(np.array(side, dtype=float), self._dimension) for side in region)
        except (TypeError, ValueError):
            raise ValueError(
                f"region must be (lower, upper), each a number or a position; got {region!r}"
            ) from None
        if not np.all(np.isfinite([lower, upper]) & (lower < upper)):
            raise ValueError(f"region must be finite, with its lower corner below its upper; got {region!r}")
        if self.truth is not None:
            outside = ((self.truth < lower) | (self.truth > upper)).any(axis=1)
            checks.refuse_rows("truth", self.truth, outside, "lies outside region")
        return lower, upper

    def _fits(self, sensors: np.ndarray) -> bool:
        points, stress = np.vstack([sensors, self.anchors]), self._stress
        lengths = np.linalg.norm(points[stress.tails] - points[stress.heads], axis=1)
        return np.allclose(lengths, stress.distances, rtol=0, atol=1e-14 * np.abs(points).max())
