"""Keeping away from where a black box is undefined, by planes between the calls that failed and the rest."""

import numpy as np

from jaxopt_nsg.solvers.derivative_free.region import Problem, Region

REACH = 4.0
"""In radii. Failures that are further away are ignored."""
GAP_SHARE = 0.5
"""A step may go this far into the gap between the two kinds of point."""


def cuts(problem: Problem, region: Region) -> tuple[np.ndarray, np.ndarray]:
    """Rows `normals @ step <= limits`, which the centre meets. There are none unless failures cluster."""
    if not region.is_wary:
        return np.zeros((0, len(region.frame))), np.zeros(0)
    good, bad = region.steps_to(problem, region.points), region.steps_to(problem, region.failed)
    good = good[np.isfinite(region.values[:, 0]) & (np.linalg.norm(good, axis=1) < 1e3)]
    bad = bad[np.linalg.norm(bad, axis=1) < REACH]
    # One plane for as many recent failures as it can hold off finds a flat edge. One for each finds a corner.
    joint = (_plane(good, bad[:count]) for count in range(len(bad), 1, -1))
    planes = [
        next((plane for plane in joint if plane is not None), None),
        *(_plane(good, p[None]) for p in bad),
    ]
    rows = np.reshape([plane for plane in planes if plane is not None], (-1, len(region.frame) + 1))
    return rows[:, :-1], rows[:, -1]


def _plane(good: np.ndarray, bad: np.ndarray) -> np.ndarray | None:
    """The normal that joins the nearest points of the two convex hulls, and the limit. None if they meet."""
    from scipy.optimize import nnls

    points, heavy = np.vstack([bad, -good]).T, 1e3
    sums = heavy * np.repeat(np.eye(2), [len(bad), len(good)], axis=1)
    target = np.append(np.zeros(len(points)), [heavy, heavy])
    normal = points @ nnls(np.vstack([points, sums]), target, maxiter=100 * points.shape[1])[0]
    normal /= np.linalg.norm(normal)
    low, high = np.max(good @ normal), np.min(bad @ normal)
    return np.append(normal, low + GAP_SHARE * (high - low)) if high - low > 1e-6 else None
