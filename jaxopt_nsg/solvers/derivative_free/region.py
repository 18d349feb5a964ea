"""The trust region, in NumPy, and how new values move and resize it.

It is the ellipsoid `centre + frame @ s` with |s| ≤ 1. Its size follows the ratio of the actual to the
predicted decrease, as in Conn, Scheinberg and Vicente (2009), and its shape follows the models' curvature.
The constants here and in `planning` were set on the tuning halves of the benchmarks `more_wild` and
`simulations`.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxopt_nsg.solvers.derivative_free.model import Kernel
from jaxopt_nsg.solvers.derivative_free.subproblem import Sides

FIRST_RADIUS = 0.3
"""In units of each variable's scale."""
FIRST_KERNEL = Kernel(cubic=1e-2, noise=1e-12)
MEMORY = 8
"""The models rest on the nearest this many times n + 1 points."""
POOR, GOOD = 0.1, 0.7
"""Ratios of the actual to the predicted decrease."""
SHRINK = 0.7
"""After a poor step, or a call that failed."""
WARY_SHRINK = 0.9
"""After a failure among others. Those mark an edge, and the next step keeps off it anyway."""
FADING = 0.8
"""What each call that succeeds multiplies the count of recent failures by."""
RESHAPING = 0.06
"""Each step scales an axis by its relative curvature to minus this power."""
MOST_ECCENTRIC = 1e4


class Problem(NamedTuple):
    box: Sides
    rows: Sides
    scale: Any
    rounding: Any
    """The relative error of a value."""

    def merit(self, prices: np.ndarray, values: np.ndarray) -> np.ndarray:
        return values[..., 0] + self.rows.violations(values[..., 1:]) @ prices


class Plan(NamedTuple):
    """The points to evaluate next, and what the models expect of the first."""

    points: Any
    expected: Any
    """Its values."""
    prices: Any
    """Of each row's violation, in the merit function."""
    length: Any
    """Of its step, in radii. It is 0 for a point that only serves to improve the models."""
    noise: Any
    """σ of the Lagrangian's values."""
    is_faint: Any
    """The objective changes little more than that across the region."""
    is_last: Any
    """The predicted decrease is not worth another call."""


class Region(NamedTuple):
    points: Any
    values: Any
    """Of the objective and then each constraint. The first row is the centre's, and unused rows are NaN."""
    frame: Any
    """In units of each variable's scale."""
    kernel: Any
    multipliers: Any
    hessian: Any
    """Of the Lagrangian's model, in the same units, made positive definite."""
    failed: Any
    """The last points at which a call has failed, the newest first."""
    plan: Plan
    wariness: Any = 0
    """A count of recent failures, which fades with each success."""
    calls: Any = 0
    idle: Any = 0
    """The calls since the last gain that noise cannot explain."""
    first_value: Any = np.nan

    @classmethod
    def open(cls, n: int, rows: int, batch: int) -> "Region":
        """For `rows` functions, and plans of `batch` points. The caller fills in the centre."""
        unknown = lambda *shape: np.full(shape, np.nan)
        return cls(
            points=unknown(MEMORY * (n + 1), n),
            values=unknown(MEMORY * (n + 1), rows),
            frame=FIRST_RADIUS * np.eye(n),
            kernel=np.array(FIRST_KERNEL),
            multipliers=np.zeros(rows - 1),
            hessian=np.zeros((n, n)),
            failed=unknown(2 * n + 2, n),
            plan=Plan(np.zeros((batch, n)), unknown(rows), unknown(rows - 1), 0, 0, False, False),
        )

    @property
    def is_wary(self) -> bool:
        """One failure may be chance, and changes nothing but the radius."""
        return self.wariness > 1

    def steps_to(self, problem: Problem, points: np.ndarray) -> np.ndarray:
        return np.linalg.solve(self.frame, ((points - self.points[0]) / problem.scale).T).T

    def points_at(self, problem: Problem, steps: np.ndarray) -> np.ndarray:
        """Exactly on each bound that they all but reach."""
        points, (lower, upper) = self.points[0] + steps @ self.frame.T * problem.scale, problem.box
        near = 1e-8 * np.linalg.norm(self.frame, axis=1) * problem.scale
        return np.where(points < lower + near, lower, np.where(points > upper - near, upper, points))

    def scaled(self, factor: float) -> "Region":
        kernel = Kernel(*self.kernel).scaled(factor**2, factor**-4)
        return self._replace(frame=factor * self.frame, kernel=np.array(kernel))

    def resized(self, problem: Problem, found: np.ndarray) -> tuple["Region", bool]:
        """After the plan's first point has given these values. Also tell whether its step was poor."""
        plan = self.plan
        if np.isnan(found[0]):
            return self.scaled(WARY_SHRINK if self.is_wary else SHRINK * max(plan.length or 1, 0.5)), False
        if plan.length == 0:
            return self, False
        before, after, expected = problem.merit(plan.prices, np.stack([self.values[0], found, plan.expected]))
        ratio = (before - after + plan.noise) / (max(before - expected, 0) + plan.noise)
        factor = max(0.5, plan.length * (2 if ratio >= GOOD else 1)) * (1 if ratio >= POOR else SHRINK)
        # A smaller region would see nothing but noise.
        return self.scaled(1.2 if factor < 1 and plan.is_faint else factor), not ratio >= POOR

    def remembering(self, problem: Problem, points: np.ndarray, values: np.ndarray) -> "Region":
        """Centred on the least merit, with the points that are nearest it."""
        merits = problem.merit(self.plan.prices, np.vstack([self.values[:1], values]))
        merits = np.nan_to_num(merits, nan=np.inf)
        has_failed = np.isnan(values[:, 0])
        region = self._replace(
            failed=np.vstack([points[has_failed][::-1], self.failed])[: len(self.failed)],
            wariness=min(self.wariness + 1, 3) if has_failed[0] else FADING * self.wariness,
            calls=self.calls + len(points),
            idle=0 if merits.min() < merits[0] - 3 * self.plan.noise else self.idle + len(points),
            first_value=self.first_value if self.calls else self.values[0, 0],
        )
        centre = len(points) if np.argmin(merits) == 0 else np.argmin(merits) - 1
        points, values = np.vstack([points, self.points]), np.vstack([values, self.values])
        steps = self.steps_to(problem, points)
        distances = np.where(np.isnan(values[:, 0]), np.inf, np.linalg.norm(steps - steps[centre], axis=1))
        distances[centre] = -1
        kept = np.argsort(distances, kind="stable")[: len(self.points)]
        return region._replace(points=points[kept], values=values[kept])

    def reshaped(self, curvature: np.ndarray) -> "Region":
        """Shorter along the axes where this positive definite matrix is large, at the same volume."""
        curvatures, axes = np.linalg.eigh(curvature)
        if not curvatures[-1] > 0:
            return self
        logarithms = np.log(np.maximum(curvatures / curvatures[-1], 1e-3))
        frame = self.frame @ axes * np.exp(-RESHAPING * (logarithms - logarithms.mean())) @ axes.T
        return self._replace(frame=frame) if np.linalg.cond(frame) <= MOST_ECCENTRIC else self

    def within(self, problem: Problem) -> "Region":
        """With no axis longer than the box."""
        widths = (problem.box.upper - problem.box.lower) / problem.scale
        _, extents, axes = np.linalg.svd(self.frame / np.where(widths > 0, widths, np.inf)[:, None])
        return self._replace(frame=self.frame @ axes.T / np.maximum(extents, 1) @ axes)
