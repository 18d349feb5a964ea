"""Small helpers that several experiments share."""

import textwrap
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from matplotlib import pyplot, style
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

import jaxopt_nsg as jn


def keep_compiled_solves(folder: Path) -> None:
    """Turn on JAX's persistent cache, unless the user has. Benchmarks leave it off, to time compiling."""
    if not jax.config.values["jax_compilation_cache_dir"]:
        jax.config.update("jax_compilation_cache_dir", str(folder / "compiled"))


def value_and_violation(problem: jn.Problem, x: Any) -> tuple[float, float]:
    """The objective and the largest violation at `x`, for a problem whose constraints are nonlinear."""
    lower, upper = problem.bounds
    excess = [lower - x, x - upper]
    for rows in problem.constraints:
        excess += [rows.lower - rows.fun(x), rows.fun(x) - rows.upper]
    return float(problem.fun(x)), float(np.max([0, *(np.max(each) for each in excess)]))


def panels(count: int, rows: int = 1, *, side: float = 3.6, **options: Any) -> tuple[Figure, Any]:
    """`count` panels in each row, whose curves differ in grey too."""
    dashes = cycler(linestyle=["-", "--", "-.", ":", (0, (6, 1, 1, 1, 1, 1)), (0, (8, 3))])
    colours = style.library["tableau-colorblind10"]["axes.prop_cycle"][: len(dashes)]
    with style.context({"axes.prop_cycle": colours + dashes, "axes.grid": True, "grid.alpha": 0.25}):
        size = side * count, side * rows
        return pyplot.subplots(rows, count, figsize=size, layout="constrained", **options)


def plot_solved(runs: pd.DataFrame) -> Figure:
    """The share of runs solved, with a row per problem and a column per solver."""
    shares = runs.pivot_table("solved", "problem", "solver", sort=False).astype(float)
    size = 2.6 + 1.15 * shares.shape[1], 0.9 + 0.23 * len(shares)
    figure, panel = pyplot.subplots(figsize=size, layout="constrained")
    panel.imshow(shares, cmap="Blues", vmin=-0.1, vmax=1.1, aspect="auto")
    for (row, column), solved in np.ndenumerate(shares):
        label = "not run" if np.isnan(solved) else f"{solved:.0%}"
        colour = "white" if solved > 0.6 else "black"
        panel.text(column, row, label, ha="center", va="center", fontsize=9, color=colour)
    panel.set_xticks(range(shares.shape[1]), [textwrap.fill(name, 14) for name in shares.columns])
    panel.set_yticks(range(len(shares)), shares.index)
    panel.tick_params(length=0, labelsize=9, labeltop=True, labelbottom=False)
    return figure


def legend_below(figure: Figure, panel: Any) -> None:
    figure.legend(*panel.get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
