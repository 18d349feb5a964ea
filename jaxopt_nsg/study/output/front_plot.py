"""Pareto fronts: a scatter for two or three objectives, and parallel coordinates beyond."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxopt_nsg.study.analysis.fronts import points_of, read_front
from jaxopt_nsg.study.output.plot_style import Axes, Figure, legend, literal, panels, style

TRUE = "true front"


def plot_front(
    fronts: Any, *, true_front: Any = None, names: Sequence[str] | None = None, ax: Axes | None = None
) -> Figure:
    """Draw one front, or a dict of them by name.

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
    arrays = {name: read_front("fronts", front) for name, front in named.items()}
    behind = [] if true_front is None else [read_front("true_front", true_front)]
    shapes = {values.shape[1:] for values in [*arrays.values(), *behind]}
    if len(shapes) != 1 or len(shape := shapes.pop()) != 1:
        raise ValueError(
            "fronts must be single fronts with the same objectives. From a batch, take one seed."
        )
    (count,) = shape
    labels = [f"objective {j + 1}" for j in range(count)] if names is None else list(map(literal, names))
    if len(labels) != count:
        raise ValueError(f"names has {len(labels)} entries, for {count} objectives.")
    layers = [(TRUE, points_of(values), {"color": "0.8", "marker": "."}) for values in behind]
    layers += [(name, points_of(values), style(i)) for i, (name, values) in enumerate(arrays.items())]
    figure, (panel,) = panels(1, ax)
    if count == 3 and ax is None:
        panel.remove()
        panel = figure.add_subplot(projection="3d", computed_zorder=False, elev=25, azim=45)
    elif count == 3 and panel.name != "3d":
        raise ValueError('ax must be made with projection="3d" for three objectives.')
    handles = (_scatter if count <= 3 else _parallel)(panel, layers, labels)
    if len(layers) > 1:
        legend(figure, dict(zip((layer[0] for layer in layers), handles, strict=True)), ax)
    return figure


def _scatter(panel: Any, layers: list[Any], labels: list[str]) -> list[Any]:
    panel.set(**dict(zip(("xlabel", "ylabel", "zlabel"), labels, strict=False)))
    return [panel.plot(*points.T, markersize=4, **look | {"linestyle": ""})[0] for _, points, look in layers]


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
