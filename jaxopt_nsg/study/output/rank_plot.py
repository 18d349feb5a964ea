"""The critical-difference diagram: mean ranks, and which of them cannot be told apart."""

import math
from typing import Any

import numpy as np
import pandas as pd

from jaxopt_nsg.base import checks
from jaxopt_nsg.study.analysis.statistics import critical_difference, friedman, friedman_blocks
from jaxopt_nsg.study.output.plot_style import Axes, Figure, literal, panels

_LINE_INCHES = 0.26
_THIN: dict[str, Any] = {"color": "black", "linewidth": 0.9, "clip_on": False}


def plot_critical_difference(
    table: pd.DataFrame, value: str = "fun", *, alpha: float = 0.05, ax: Axes | None = None
) -> Figure:
    """Draw each solver's mean rank, with a bar across each group that is not significantly different.

    The ranks are those of `friedman`. Two differ significantly, by Nemenyi's test, if they are further apart
    than the critical difference q √(k (k + 1) / 6N), for k solvers and N blocks. Here q is the upper `alpha`
    quantile of the studentized range, divided by √2. If Friedman's test finds none, all are joined.

    Args:
        table: the table of a study with three or more solvers.
        value: the column to rank by, in which lower is better.
        alpha: the level of significance.
        ax: where to draw. By default it is a new figure.

    Returns:
        The Matplotlib figure.

    Example:
        >>> import pandas as pd
        >>> table = pd.DataFrame({"solver": list("ABC") * 8, "fun": [1, 2, 3] * 8})
        >>> table = table.assign(problem="p", seed=np.arange(24) // 3, feasible=True)
        >>> figure = jn.study.plot_critical_difference(table)
        >>> figure.axes[0].texts[0].get_text()
        'critical difference 1.17 (α = 0.05)'
    """
    alpha, test = checks.fraction("alpha", alpha), friedman(table, value)
    ranks, count = test.ranks.to_numpy(), len(test.ranks)
    difference = critical_difference(len(friedman_blocks(table, value)), count, alpha)
    groups = _groups(ranks, difference if test.p <= alpha else math.inf)
    figure, (panel,) = panels(1, ax)

    # One unit of height is a line of text. The axis is at 0, and heights grow downwards.
    panel.plot([1, 1 + difference], [-1.7, -1.7], marker="|", **_THIN)
    _label(panel, f"critical difference {difference:.2f} (α = {alpha:g})", (1, -2.3), 0)
    panel.plot(range(1, count + 1), np.zeros(count), marker=2, **_THIN)
    for rank in range(1, count + 1):
        panel.text(rank, -0.7, str(rank), ha="center", va="center")
    for level, group in enumerate(groups, 1):
        heights = [0.4 * level] * 2
        panel.plot(group, heights, color="black", linewidth=3.5, solid_capstyle="round", clip_on=False)
    first, on_left, margin = 0.4 * len(groups) + 0.8, math.ceil(count / 2), 0.03 * count
    for place, (solver, rank) in enumerate(test.ranks.items()):
        is_left = place < on_left
        edge, height = (1 - margin, first + place) if is_left else (count + margin, first + count - 1 - place)
        panel.plot([rank, rank, edge], [0, height, height], **_THIN)
        _label(panel, f"{literal(solver)} ({rank:.2f})", (edge, height), -4 if is_left else 4)
    bottom = first + on_left + 0.2
    footer = f"mean rank by {literal(value).replace('_', ' ')}; Friedman's p = {test.p:.2g}"
    panel.text((1 + count) / 2, bottom, footer, ha="center", va="center", fontsize="small")
    panel.set(xlim=(1 - margin, max(count, 1 + difference) + margin), ylim=(bottom + 0.5, -2.9))
    panel.set_axis_off()
    if ax is None:
        figure.set_size_inches(figure.get_figwidth(), _LINE_INCHES * (bottom + 3.4))
    return figure


def _groups(ranks: np.ndarray, difference: float) -> list[tuple[float, float]]:
    """The ends of each longest run of the sorted `ranks` that spans at most `difference`."""
    ends = np.searchsorted(ranks, ranks + difference, side="right") - 1
    is_longest = np.diff(ends, prepend=-1) > 0
    return [(ranks[i], ranks[end]) for i, end in enumerate(ends) if is_longest[i] and end > i]


def _label(panel: Axes, text: str, place: tuple[float, float], shift: float) -> None:
    side = "right" if shift < 0 else "left"
    panel.annotate(
        text, place, (shift, 0), textcoords="offset points", ha=side, va="center", annotation_clip=False
    )
