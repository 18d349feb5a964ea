"""What the paper lacks: the oracles against dimension and against noise, at equal cost."""

from typing import TYPE_CHECKING

import pandas as pd

import jaxopt_nsg as jn
import problems
from experiments.common import legend_below, panels
from experiments.nsgsp.protocol import Output, recommended
from experiments.paper_report import listing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

BUDGET = 20_000
DIMENSIONS = (2, 5, 10, 30, 100, 300, 1000)
SIGMAS = (1e-6, 1e-4, 1e-2, 1e-1, 1.0)
NOISY_DIMENSION = 30
LABELS = {
    "SPSA": "a full set of SPSA pairs",
    "differences": "finite differences",
    "autodiff": "exact gradients",
    "SPSA, one pair": "one SPSA pair",
}
FLOOR = 1e-16
"""Smaller errors are drawn at this level."""


def run(output: Output) -> None:
    output.page.heading("Gradient estimates at equal cost").text(
        f"NSG on a shifted ellipsoid with weights from 1 to 100. "
        f"Each run has a budget of {BUDGET:,} evaluations. "
        "SPSA is jn.nsgsp(), which takes a full orthogonal set of pairs for each estimate, and under noise "
        "steps after each pair. "
        "The noise is added to the value, so it leaves the exact gradient as it is: that curve is a "
        "bound, open only to those who can differentiate their objective."
    )
    ellipsoid = lambda n: problems.get("ellipsoid", n, shift=0)
    _compare(output, "dimension", {n: ellipsoid(n) for n in output.some(DIMENSIONS)})
    noisy = {sigma: problems.noisy(ellipsoid(NOISY_DIMENSION), sigma) for sigma in output.some(SIGMAS)}
    _compare(output, "noise", noisy)


def _compare(output: Output, variable: str, cases: dict[float, jn.Problem]) -> None:
    solvers = {**recommended(), "SPSA, one pair": jn.nsg(oracle=jn.spsa())}
    runs = output.study(
        {f"{level:g}": problem for level, problem in cases.items()}, solvers, max_evals=BUDGET
    )
    runs[variable] = runs.problem.astype(float)
    medians = runs.groupby([variable, "solver"], sort=False)[["error", "cost"]].median().unstack(sort=False)
    if variable == "dimension":
        errors = listing(f"{error:.2g} with {LABELS[name]}" for name, error in medians.error.iloc[-1].items())
        output.findings.append(
            f"On an ellipsoid in {medians.index[-1]:,.0f} variables, the median error after at most "
            f"{BUDGET:,} evaluations was {errors}."
        )
    medians.columns = [f"{solver}: {measure}" for measure, solver in medians.columns]
    output.figure(
        f"oracles_{variable}",
        _plot(runs, variable),
        "Medians, in a band between the quartiles. A run below the budget has stopped by itself.",
    )
    output.table(
        f"oracles_{variable}", medians, f"Median true error and cost against {variable}.", shown=True
    )
    output.runs(f"oracles_{variable}", runs)


def _plot(runs: pd.DataFrame, variable: str) -> "Figure":
    figure, axes = panels(2)
    label = {
        "dimension": "number of variables",
        "noise": f"standard deviation of the noise\nin {NOISY_DIMENSION} variables",
    }
    for solver, batch in runs.groupby("solver", sort=False):
        for panel, measure in zip(axes, ("error", "cost"), strict=True):
            quartiles = (
                batch[measure]
                .clip(lower=FLOOR)
                .groupby(batch[variable])
                .quantile([0.25, 0.5, 0.75])
                .unstack()
            )
            (line,) = panel.loglog(quartiles.index, quartiles[0.5], marker="o", label=LABELS[solver])
            panel.fill_between(
                quartiles.index, quartiles[0.25], quartiles[0.75], alpha=0.2, lw=0, color=line.get_color()
            )
            panel.set(
                xlabel=label[variable], ylabel="error in the value" if measure == "error" else "cost spent"
            )
    legend_below(figure, axes[0])
    return figure
