"""The paths of solvers over the contours of a problem in two variables."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxopt_nsg.inputs.constraint_set import trace_constraints
from jaxopt_nsg.inputs.problem import Problem
from jaxopt_nsg.runtime.history import History
from jaxopt_nsg.study.output.plot_style import Axes, Figure, legend, literal, panels, style
from jaxopt_nsg.study.running.external_solvers import is_peer
from jaxopt_nsg.study.running.problem import PreparedProblem
from jaxopt_nsg.study.running.runner import read_problems, read_solvers

_PATH_POINTS = 1024


def plot_path(
    problem: Problem,
    solvers: Mapping[str, Any],
    *,
    seed: int = 0,
    max_evals: int | None = None,
    window: Any = None,
    resolution: int = 120,
    ax: Axes | None = None,
) -> Figure:
    """Run each solver from `problem.x0`, and draw its iterates on the contours of the objective.

    Shading marks where an inequality is violated, and a dashed line where an equality holds.

    Args:
        problem: a `Problem` in two variables.
        solvers: a dict of names and solvers.
        seed: gives the key of each run.
        max_evals: each run's budget.
        window: `[(left, right), (bottom, top)]`. By default it holds the paths and the optimum.
        resolution: the objective is evaluated on this many points along each side, within the bounds.
        ax: where to draw. By default it is a new figure.

    Returns:
        The Matplotlib figure.

    Example:
        >>> problem = jn.Problem(lambda x: x[0] ** 2 + 10 * x[1] ** 2, [2.0, 1.0], name="bowl")
        >>> jn.study.plot_path(problem, {"NSG": jn.nsg()}, resolution=30).axes[0].get_title()
        'bowl'
    """
    (name,) = read_problems([problem])
    prepared = PreparedProblem(name, problem, max_evals)
    if prepared.x0.size != 2:
        raise ValueError(f"plot_path draws problems of two variables, and {name!r} has {prepared.x0.size}.")
    if window is not None and np.shape(window) != (2, 2):
        raise ValueError(f"window must be [(left, right), (bottom, top)], not {window!r}.")
    paths = {}
    for label, solver in read_solvers(solvers).items():
        if is_peer(solver):
            raise TypeError(f"solvers[{label!r}] is a plain function, whose iterates a study cannot see.")
        history = History(capacity=_PATH_POINTS, fields=("x",))
        result = prepared.minimize(solver, prepared.x0, seed, prepared.args, history)
        iterates = result.history.x[: int(result.history.length)]
        paths[label] = np.vstack([iterates, prepared.layout.flatten(result.x)])
    optimum = np.empty((0, 2)) if prepared.x_star is None else prepared.x_star[None]
    window = _around(np.vstack([*paths.values(), optimum])) if window is None else np.array(window, float)

    figure, (panel,) = panels(1, ax)
    _draw_contours(panel, prepared, window, resolution)
    lines = {
        label: panel.plot(*path.T, ms=3, linewidth=1.2, **style(index))[0]
        for index, (label, path) in enumerate(paths.items())
    }
    marks = {"(start)": (next(iter(paths.values()))[:1], "o"), "(optimum)": (optimum, "*")}
    for label, (point, marker) in marks.items():
        if point.size:
            (lines[label],) = panel.plot(*point.T, marker, ms=9, color="black", markerfacecolor="white")
    across, up = map(literal, problem.variables or ("x[0]", "x[1]"))
    panel.set(title=literal(name), xlabel=across, ylabel=up, xlim=window[0], ylim=window[1])
    panel.grid(False)
    legend(figure, lines, ax)
    return figure


def _around(points: np.ndarray) -> np.ndarray:
    points = points[np.isfinite(points).all(axis=1)]
    low, high = points.min(axis=0), points.max(axis=0)
    margin = np.where(high > low, 0.15 * (high - low), 1.0)
    return np.column_stack([low - margin, high + margin])


def _draw_contours(panel: Axes, prepared: PreparedProblem, window: np.ndarray, resolution: int) -> None:
    low, high = np.clip(window.T, prepared.lower, prepared.upper)
    grid = np.meshgrid(*np.linspace(low, high, resolution).T)
    points = np.stack(grid, axis=-1).reshape(-1, 2).astype(prepared.x0.dtype)
    height = np.asarray(jax.lax.map(lambda x: prepared.value(x, jax.random.key(0), prepared.args), points))
    height = np.ma.masked_invalid(height.reshape(resolution, resolution))
    if height.count():
        # Levels at quantiles show a narrow valley as well as its walls.
        levels = np.unique(np.quantile(height.compressed(), np.linspace(0, 1, 18)[1:-1] ** 2))
        panel.contour(*grid, height, levels, colors="0.7", linewidths=0.7, linestyles="solid")
    if constraints := trace_constraints(prepared.constraints, prepared.layout):
        rows = np.asarray(jax.lax.map(lambda x: constraints.at(x, None), points))
        rows = rows.T.reshape(-1, resolution, resolution)
        sides = np.asarray(constraints.lower), np.asarray(constraints.upper)
        for values, lower, upper in zip(rows, *sides, strict=True):
            if lower == upper:
                panel.contour(*grid, values, [lower], colors="black", linewidths=0.8, linestyles="dashed")
            else:
                violation = np.maximum(lower - values, values - upper)
                panel.contourf(*grid, violation, [0, np.inf], colors="#80808030")
