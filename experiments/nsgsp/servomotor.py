"""The servomotor: its feedback gains, and the response that they give."""

from typing import TYPE_CHECKING

import numpy as np
from scipy.linalg import expm

import jaxopt_nsg as jn
import problems
from experiments.common import legend_below, panels
from experiments.nsgsp import published, summary
from experiments.nsgsp.protocol import AS_PRINTED, Output, recommended
from experiments.nsgsp.tables import compare
from problems.servomotor import POSITION, SPEED

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TIMES = np.linspace(0, 8, 161)


def run(output: Output) -> None:
    suite = output.some(problems.suite("nsgsp_servomotor"))
    runs = output.study(suite, {AS_PRINTED: jn.published.nsgsp(), **recommended()})
    output.page.heading("The servomotor").text(
        "The paper's gains solve the feedback problem, servomotor_lqr, but its cost fits neither that nor "
        "its own equation 29, servomotor_open_loop, whose horizon is so short that doing nothing is optimal."
    )
    output.findings.append(summary.solved(runs, "servomotor problem"))
    compare(output, "servomotor", suite, runs)

    gains = {"published": np.array(published.figures(suite[:1]).x.iloc[0].split(), float)}
    for solver, batch in runs[runs.problem == suite[0].name].groupby("solver", sort=False):
        gains[solver] = batch.sort_values("fun").x.iloc[len(batch) // 2]
    output.figure("servomotor", _plot(gains), "The response under the gains of each solver's median run.")


def response(gains: np.ndarray) -> np.ndarray:
    """Position, speed and control at `TIMES`, under the feedback u = -k1 y - k2 z."""
    dynamics = np.array([[0, 1], [-gains[0], -1 - gains[1]]])
    states = expm(TIMES[:, None, None] * dynamics) @ [POSITION, SPEED]
    return np.column_stack([states, -states @ gains])


def _plot(gains: dict[str, np.ndarray]) -> "Figure":
    figure, axes = panels(3)
    for name, k in gains.items():
        for panel, curve, label in zip(
            axes, response(k).T, ("position y", "speed z", "control u"), strict=True
        ):
            panel.plot(TIMES, curve, label=f"{name}: k = ({k[0]:.3f}, {k[1]:.3f})")
            panel.set(xlabel="time", ylabel=label)
    legend_below(figure, axes[0])
    return figure
