"""How good a Pareto front is, by the indicators of `moocore`."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxopt_nsg.runtime.result import Result


def read_front(name: str, front: Any) -> np.ndarray:
    """The objectives, shaped (..., point, objective). Rows that are not finite stand for no point."""
    try:
        values = np.asarray(front.fun if isinstance(front, Result) else front, float)
    except (TypeError, ValueError):
        values = np.zeros(())
    if values.ndim < 2 or values.shape[-1] < 2 or (isinstance(front, Result) and front.valid is None):
        raise ValueError(
            f"{name} must be a result of jn.pareto, or an array with a row of objectives per point."
        )
    return values


def points_of(values: np.ndarray) -> np.ndarray:
    return values[np.isfinite(values).all(axis=1)]


def hypervolume(front: Any, reference: Any) -> Any:
    """The volume that the front dominates, up to `reference`. More is better.

    Args:
        front: a result of `jn.pareto`, or its `fun`. A batch gives an array.
        reference: one value for each objective, somewhat worse than any that is of interest.

    Returns:
        The volume, which is 0 for a front without a point.

    Example:
        >>> float(jn.study.hypervolume([[1, 2], [2, 1]], reference=[3, 3]))
        3.0
    """
    import moocore

    values = read_front("front", front)
    reference = _per_objective("reference", reference, values)
    return _each(values, lambda points: moocore.hypervolume(points, ref=reference), empty=0.0)


def igd_plus(front: Any, true_front: Any, *, scale: Any = None) -> Any:
    """The mean, over the true front's points, of how much worse the nearest found point is. Less is better.

    Args:
        front: a result of `jn.pareto`, or its `fun`. A batch gives an array.
        true_front: its points, one to a row.
        scale: what each objective is divided by. Left unset, it is the true front's range.

    Returns:
        The indicator IGD+, which is infinite for a front without a point.

    Example:
        >>> float(jn.study.igd_plus([[0, 1]], true_front=[[0, 1], [1, 0]]))
        0.5
    """
    import moocore

    values, truth = read_front("front", front), read_front("true_front", true_front)
    if truth.ndim != 2 or truth.shape[1] != values.shape[-1] or not len(truth := points_of(truth)):
        raise ValueError(
            f"true_front must be one front of {values.shape[-1]} objectives, with a finite point."
        )
    scale = _per_objective("scale", np.ptp(truth, axis=0) if scale is None else scale, values)
    if not np.all(scale > 0):
        raise ValueError(f"scale must be positive, got {scale}. Give it if the true front has no range.")
    return _each(values, lambda points: moocore.igd_plus(points / scale, ref=truth / scale), empty=np.inf)


def _per_objective(name: str, given: Any, values: np.ndarray) -> np.ndarray:
    given, count = np.asarray(given, float), values.shape[-1]
    if given.shape not in ((), (count,)) or not np.all(np.isfinite(given)):
        raise ValueError(f"{name} must hold a finite number for each of the {count} objectives, got {given}.")
    return np.full(count, given)


def _each(values: np.ndarray, measure: Callable[[np.ndarray], float], empty: float) -> Any:
    fronts = map(points_of, values.reshape(-1, *values.shape[-2:]))
    return np.reshape([measure(points) if len(points) else empty for points in fronts], values.shape[:-2])[()]
