"""The look that all plots share: panels, line styles, legends and literal text."""

import math
from typing import TYPE_CHECKING, Any

from jaxopt_nsg.study.output.formulas import render

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
else:  # Matplotlib is slow to import, and only annotations need these.
    Axes = Figure = Any

MAX_PANELS = 60
# Told apart with any common kind of colour blindness.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
# Dashes and markers tell curves apart in grey. The three counts differ, so styles are slow to repeat.
_DASHES = ("-", "--", ":", "-.", (0, (7, 2)), (0, (3, 1, 1, 1, 1, 1)), (0, (2, 3)))
_MARKERS = "os^DvPX<>*h"
_MARKER_SPACING = 0.12
"""As a share of the panel's diagonal."""


def panels(count: int = 1, ax: Axes | None = None, *, sharey: bool = False) -> tuple[Figure, list[Axes]]:
    """A new figure with `count` panels, or the user's own `ax`."""
    from matplotlib import pyplot

    if ax is not None:
        if count > 1:
            raise ValueError(f"ax holds one panel, and this plot needs {count}. Select one problem.")
        return ax.get_figure(root=True), [ax]  # type: ignore[return-value]
    if count > MAX_PANELS:
        raise ValueError(f"A figure holds up to {MAX_PANELS} panels, not {count}. Select fewer problems.")
    columns = 2 if count == 4 else min(count, 3)
    rows = math.ceil(count / columns)
    size = (6.4, 4.2) if count == 1 else (3.6 * columns, 2.8 * rows + 0.3)
    figure, grid = pyplot.subplots(
        rows, columns, figsize=size, layout="constrained", squeeze=False, sharey=sharey
    )
    for spare in grid.flat[count:]:
        spare.remove()
    for panel in grid.flat[:count]:
        panel.grid(alpha=0.25)
        panel.spines[["top", "right"]].set_visible(False)
    return figure, list(grid.flat[:count])


def style(index: int) -> dict[str, Any]:
    choices = {"color": _COLOURS, "linestyle": _DASHES, "marker": _MARKERS}
    return {name: options[index % len(options)] for name, options in choices.items()}


def curve_style(index: int) -> dict[str, Any]:
    """With markers at intervals, staggered so that curves which coincide still show."""
    offset = _MARKER_SPACING * (0.2 + 0.618 * index % 1)
    spacing = (offset, _MARKER_SPACING)
    return style(index) | {
        "markevery": spacing,
        "markersize": 5,
        "markerfacecolor": "white",
    }


def legend(figure: Figure, lines: dict[Any, Any], ax: Axes | None) -> None:
    """Name the lines below the panels, or inside the user's own `ax`."""
    handles, labels = list(lines.values()), [literal(name) for name in lines]
    if ax is not None:
        ax.legend(handles, labels, fontsize="small", handlelength=3.5)
    else:
        width, height = figure.get_size_inches()
        columns = max(1, min(len(labels), int(width / (0.9 + 0.085 * max(map(len, labels))))))
        figure.set_size_inches(width, height + 0.22 * math.ceil(len(labels) / columns))
        look = {"ncols": columns, "frameon": False, "handlelength": 3.5}
        figure.legend(handles, labels, loc="outside lower center", **look)


def literal(name: Any) -> str:
    """`name` as text in which Matplotlib reads as mathematics only what is marked as such."""
    return render(str(name), lambda text: text.replace("$", r"\$"))
