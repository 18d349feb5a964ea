"""Plots of a study's table. Each returns a Matplotlib figure, and draws on `ax` if given one."""

import math
from typing import Any

import numpy as np
import pandas as pd
import scipy

from jaxopt_nsg.base import checks
from jaxopt_nsg.study.analysis.profiles import data_profile, performance_profile
from jaxopt_nsg.study.analysis.statistics import friedman, friedman_blocks
from jaxopt_nsg.study.output.plot_style import Axes, Figure, curve_style, legend, literal, panels
from jaxopt_nsg.study.table import optima, require

_GRID_POINTS = 300
_LINE_INCHES = 0.26
_THIN: dict[str, Any] = {"color": "black", "linewidth": 0.9, "clip_on": False}


def plot_convergence(
    table: pd.DataFrame, *, quantiles: tuple[float, float] = (0.25, 0.75), ax: Axes | None = None
) -> Figure:
    """The best feasible value against cost: the median over seeds in a band, with a panel per problem.

    A run that has ended keeps its last value, and one with no feasible point yet counts as infinite.

    Args:
        table: the table of a study.
        quantiles: the edges of the band.
        ax: where to draw. By default it is a new figure. With it, the table must hold one problem.

    Returns:
        The Matplotlib figure.

    Example:
        >>> problem = jn.Problem(lambda x: x @ x, [1.0, 2.0], f_star=0)
        >>> probe = lambda task: min(task.x0, task.x0 / 100, key=task.fun)
        >>> table = jn.study.run(problem, {"probe": probe}, seeds=1)
        >>> jn.study.plot_convergence(table).axes[0].get_ylabel()
        'f − f*'
    """
    require(table, "problem", "solver", "fun", "f_star", "feasible", "feasibility", "noisy", "curve_cost")
    if not 0 <= quantiles[0] <= quantiles[1] <= 1:
        raise ValueError(f"quantiles must be a rising pair between 0 and 1, not {quantiles!r}.")
    solvers = list(table.solver.unique())
    figure, axes = panels(table.problem.nunique(), ax)
    lines = {}
    for panel, (problem, runs) in zip(axes, table.groupby("problem", sort=False), strict=True):
        levels = quantiles[0], 0.5, quantiles[1]
        bands = {solver: _band(cell, levels) for solver, cell in runs.groupby("solver", sort=False)}
        values = np.concatenate([band.ravel() for _, band in bands.values()])
        values = values[np.isfinite(values)]
        panel.set(title=literal(problem), xlabel="cost (values and gradients)")
        if not values.size:
            panel.text(0.5, 0.5, "no feasible point recorded", ha="center", transform=panel.transAxes)
            continue
        optimum, floor = _set_scale(panel, runs, values.max())
        for solver, (cost, band) in bands.items():
            low, median, high = np.maximum(band - optimum, floor)
            look = curve_style(solvers.index(solver))
            if not np.isfinite(median).any():
                look["markevery"] = None  # Matplotlib fails to space markers along a line without a point.
            (lines[solver],) = panel.step(cost, median, where="post", **look)
            panel.plot(cost[-1], median[-1], marker=look["marker"], markersize=5, color=look["color"])
            high = np.minimum(high, max(values.max() - optimum, floor))
            panel.fill_between(cost, low, high, step="post", color=look["color"], alpha=0.18, linewidth=0)
    if lines:
        legend(figure, lines, ax)
    return figure


def _band(runs: pd.DataFrame, levels: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray]:
    costs = np.concatenate([[1], *runs.curve_cost])
    grid = np.unique(np.geomspace(1, costs.max(), _GRID_POINTS).round())

    def on_grid(run: Any) -> np.ndarray:
        usable = (run.curve_maxcv <= run.feasibility) & ~np.isnan(run.curve_fun)
        values = np.append(np.inf, np.where(usable, run.curve_fun, np.inf))
        return values[np.searchsorted(run.curve_cost, grid, side="right")]

    # Interpolating between runs would turn an infinite value into NaN.
    return grid, np.quantile([on_grid(run) for run in runs.itertuples()], levels, axis=0, method="nearest")


def _set_scale(panel: Axes, runs: pd.DataFrame, highest: float) -> tuple[float, float]:
    """Choose the axes, and return what to subtract from the values and the lowest result to draw."""
    optimum = optima(runs)[0]
    if runs.noisy.iloc[0] or np.isnan(optimum):
        panel.set(xscale="log", ylabel="f as the solver saw it")
        return 0.0, -np.inf
    known = runs.f_star.notna().iloc[0]
    panel.set(xscale="log", yscale="log", ylabel="f − f*" if known else "f − best found")
    rounding = np.finfo(float).eps * max(abs(optimum), min(1.0, highest - optimum))
    return optimum, rounding or np.finfo(float).eps


def plot_performance_profile(
    table: pd.DataFrame, cost: str = "cost_to_target", *, ax: Axes | None = None
) -> Figure:
    """Draw `performance_profile`. Higher is better: the left edge shows speed, the right robustness.

    Args:
        table: the table of a study.
        cost: the column that holds the cost, such as "cost_to_target", "cost" or "time".
        ax: where to draw. By default it is a new figure.

    Returns:
        The Matplotlib figure.

    Example:
        >>> import pandas as pd
        >>> table = pd.DataFrame({"problem": list("ppqq"), "solver": list("ABAB"), "cost": [10, 20, 60, 20]})
        >>> table = table.assign(seed=0, solved=True)
        >>> len(jn.study.plot_performance_profile(table, "cost").axes[0].lines)
        2
    """
    label = f"{cost.replace('_', ' ')}, as a ratio to the best solver's"
    return _plot_profile(performance_profile(table, cost), label, ax)


def plot_data_profile(
    table: pd.DataFrame, cost: str = "cost_to_target", *, per_dimension: bool = False, ax: Axes | None = None
) -> Figure:
    """Draw `data_profile`. Higher is better.

    Args:
        table: the table of a study.
        cost: the column that holds the cost, such as "cost_to_target", "cost" or "time".
        per_dimension: measure the budget in units of n + 1 evaluations, for n variables.
        ax: where to draw. By default it is a new figure.

    Returns:
        The Matplotlib figure.

    Example:
        >>> import pandas as pd
        >>> table = pd.DataFrame({"problem": list("ppqq"), "solver": list("ABAB"), "cost": [10, 20, 60, 20]})
        >>> table = table.assign(seed=0, solved=True)
        >>> jn.study.plot_data_profile(table, "cost").axes[0].get_xlabel()
        'cost'
    """
    profile = data_profile(table, cost, per_dimension=per_dimension)
    profile = profile.reindex(profile.index.insert(0, profile.index.min() / 1.5), fill_value=0.0).dropna()
    return _plot_profile(profile, cost.replace("_", " ") + " / (n + 1)" * per_dimension, ax)


def _plot_profile(profile: pd.DataFrame, label: str, ax: Axes | None) -> Figure:
    from matplotlib import ticker

    figure, (panel,) = panels(1, ax)
    profile = profile[profile.index > 0]
    if profile.empty:
        profile = profile.reindex([1.0], fill_value=0.0)
    steps = np.append(profile.index, 2 * profile.index[-1])
    lines = {
        solver: panel.step(steps, np.append(share, share.iloc[-1]), where="post", **curve_style(index))[0]
        for index, (solver, share) in enumerate(profile.items())
    }
    panel.set(xscale="log", xlim=(steps[0], steps[-1]), ylim=(-0.02, 1.02))
    if steps[-1] / steps[0] < 100:
        panel.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
        panel.xaxis.set_major_formatter("{x:g}")
        panel.xaxis.set_minor_formatter(ticker.NullFormatter())
    panel.set(xlabel=literal(label), ylabel="share of cases solved")
    legend(figure, lines, ax)
    return figure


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
    q = scipy.stats.studentized_range.ppf(1 - alpha, count, np.inf) / math.sqrt(2)
    difference = q * math.sqrt(count * (count + 1) / (6 * len(friedman_blocks(table, value))))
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
