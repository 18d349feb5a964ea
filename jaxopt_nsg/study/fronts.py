"""Pareto fronts: their quality by the indicators of `moocore`, and their plot."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxopt_nsg.runtime.result import Result
from jaxopt_nsg.study.output.plot_style import Axes, Figure, legend, literal, panels, style


def _read_front(name: str, front: Any) -> np.ndarray:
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


def _points_of(values: np.ndarray) -> np.ndarray:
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

    values = _read_front("front", front)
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

    values, truth = _read_front("front", front), _read_front("true_front", true_front)
    if truth.ndim != 2 or truth.shape[1] != values.shape[-1] or not len(truth := _points_of(truth)):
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
    fronts = map(_points_of, values.reshape(-1, *values.shape[-2:]))
    return np.reshape([measure(points) if len(points) else empty for points in fronts], values.shape[:-2])[()]


def plot_front(
    fronts: Any, *, true_front: Any = None, names: Sequence[str] | None = None, ax: Axes | None = None
) -> Figure:
    """Draw one front, or a dict of them: a scatter up to three objectives, and parallel coordinates beyond.

    Args:
        fronts: each a result of `jn.pareto`, or its `fun`.
        true_front: points to draw in grey behind them.
        names: of the objectives.
        ax: where to draw. For three objectives it must be a 3-D one.

    Returns:
        The Matplotlib figure.

    Example:
        >>> figure = jn.study.plot_front([[1, 2], [2, 1]], names=["mass", "deflection"])
        >>> figure.axes[0].get_xlabel()
        'mass'
    """
    named = dict(fronts) if isinstance(fronts, Mapping) else {"found": fronts}
    arrays = {name: _read_front("fronts", front) for name, front in named.items()}
    behind = [] if true_front is None else [_read_front("true_front", true_front)]
    shapes = {values.shape[1:] for values in [*arrays.values(), *behind]}
    if len(shapes) != 1 or len(shape := shapes.pop()) != 1:
        raise ValueError(
            "fronts must be single fronts with the same objectives. From a batch, take one seed."
        )
    (count,) = shape
    labels = [f"objective {j + 1}" for j in range(count)] if names is None else list(map(literal, names))
    if len(labels) != count:
        raise ValueError(f"names has {len(labels)} entries, for {count} objectives.")
    grey: dict[str, Any] = {"color": "0.8", "marker": "."}
    layers = [("true front", _points_of(values), grey) for values in behind]
    layers += [(name, _points_of(values), style(i)) for i, (name, values) in enumerate(arrays.items())]
    figure, (panel,) = panels(1, ax)
    if count == 3 and ax is None:
        panel.remove()
        panel = figure.add_subplot(projection="3d", computed_zorder=False, elev=25, azim=45)
    elif count == 3 and panel.name != "3d":
        raise ValueError('ax must be made with projection="3d" for three objectives.')
    if count > 3:
        handles = _parallel(panel, layers, labels)
    else:
        panel.set(**dict(zip(("xlabel", "ylabel", "zlabel"), labels, strict=False)))
        dots: dict[str, Any] = {"linestyle": "", "markersize": 4}
        handles = [panel.plot(*points.T, **look | dots)[0] for _, points, look in layers]
    if len(layers) > 1:
        legend(figure, dict(zip((layer[0] for layer in layers), handles, strict=True)), ax)
    return figure


def _parallel(panel: Any, layers: list[Any], labels: list[str]) -> list[Any]:
    """Each objective has its own axis, from its least value to its greatest."""
    everything = np.vstack([layer[1] for layer in layers])
    low, high = np.min(everything, axis=0, initial=np.inf), np.max(everything, axis=0, initial=-np.inf)
    places = np.arange(len(labels))
    for place in places:
        panel.plot([place, place], [0, 1], color="0.3", linewidth=0.8)
        panel.text(place, 1.02, f"{high[place]:.3g}", ha="center", va="bottom", fontsize="small")
        panel.text(place, -0.02, f"{low[place]:.3g}", ha="center", va="top", fontsize="small")
    panel.set_xticks(places, labels, rotation=30, ha="right")
    panel.set(yticks=[], ylim=(-0.1, 1.1))
    panel.spines["left"].set_visible(False)
    for _, points, look in layers:
        heights = (points - low) / np.where(high > low, high - low, 1)
        panel.plot(places, heights.T, alpha=0.5, linewidth=0.8, markersize=3, **look)
    return [panel.plot([], [], **look)[0] for _, _, look in layers]
