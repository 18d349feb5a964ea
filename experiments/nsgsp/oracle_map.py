"""Which way to spend noisy values wins, by dimension, noise and budget."""

import itertools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from matplotlib import colormaps

import jaxopt_nsg as jn
from experiments.common import panels
from experiments.nsgsp.protocol import Output
from experiments.paper_report import share

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DIMENSIONS = (2, 10, 100, 1000)
SIGMAS = (1e-6, 1e-2, 1.0)
BUDGETS = (100, 1000, 10_000)
MOST_SEEDS = 11
DEFAULT = "jn.nsgsp()"
ORACLES = {
    "differences": jn.finite_difference(),
    "full set": jn.spsa("full"),
    "8 pairs": jn.spsa(8),
    "1 pair": jn.spsa(),
}


def run(output: Output) -> None:
    output.page.heading("Where SPSA pays").text(
        "A sum of hyperbolas with weights from 1 to 10 and a shifted minimum, with Gaussian noise. "
        f"Each way to estimate a gradient runs inside NSG, with {min(output.seeds, MOST_SEEDS)} seeds and "
        f"the budgets shown. {DEFAULT} steps after each pair of values. "
        "A budget below twice the number of variables buys no whole gradient."
    )
    solvers = {DEFAULT: jn.nsgsp()} | {name: jn.nsg(oracle=oracle) for name, oracle in ORACLES.items()}
    errors = {}
    for n, (name, solver) in itertools.product(
        output.some(DIMENSIONS), list(solvers.items())[: 2 if output.quick else None]
    ):
        share_left = _compiled(n, solver, min(output.seeds, MOST_SEEDS))
        for sigma, budget in itertools.product(output.some(SIGMAS), output.some(BUDGETS)):
            errors[n, sigma, budget, name] = float(np.median(share_left(sigma, budget)))
    table = pd.Series(errors).rename_axis(["n", "sigma", "budget", None]).unstack(sort=False)
    table = table.assign(
        **{"best oracle": table.drop(columns=DEFAULT).idxmin(axis=1), "best": table.idxmin(axis=1)}
    )
    output.findings.append(
        f"Under noise, our NSGSP ended with a lower median error than NSG on any other estimate in "
        f"{share(table.best == DEFAULT)} combinations of size, noise and budget."
    )
    caption = f"The best estimate inside NSG. A star marks where {DEFAULT} beats them all."
    output.figure("oracle_map", _plot(table), caption)
    output.table("oracle_map", table, "The median share of the first error that is left.", shown=True)


def _compiled(n: int, solver: Any, seeds: int) -> Callable[[float, int], Any]:
    rng = np.random.default_rng(n)
    centre, weights = rng.uniform(-5, 5, n), np.geomspace(1, 10, n)
    starts = centre + rng.uniform(-2, 2, (seeds, n))
    error = lambda x: weights @ (jnp.sqrt(1 + (x - centre) ** 2) - 1)

    def solve(x0: Any, seed: Any, sigma: Any, budget: Any) -> Any:
        noisy = lambda x, key: error(x) + sigma * jax.random.normal(key)
        return error(jn.minimize(noisy, x0, solver, has_key=True, key=seed, max_evals=budget).x) / error(x0)

    solve_all = jax.jit(jax.vmap(solve, (0, 0, None, None)))
    return lambda sigma, budget: solve_all(starts, np.arange(seeds), sigma, budget)


def _plot(table: pd.DataFrame) -> "Figure":
    figure, axes = panels(len(BUDGETS))
    colours = dict(zip(ORACLES, colormaps["Pastel2"](range(len(ORACLES))), strict=True))
    for (n, sigma, budget), row in table.iterrows():
        panel, x, y = axes[BUDGETS.index(budget)], DIMENSIONS.index(n), SIGMAS.index(sigma)
        panel.bar(x, 1, 1, y - 0.5, color=colours[row["best oracle"]], edgecolor="white")
        label = row["best oracle"] + "\n★" * (row["best"] == DEFAULT)
        panel.text(x, y, label, ha="center", va="center", fontsize=8)
    for panel, budget in zip(axes, BUDGETS, strict=True):
        panel.set_xticks(range(len(DIMENSIONS)), map(str, DIMENSIONS))
        panel.set_yticks(range(len(SIGMAS)), [f"{sigma:g}" for sigma in SIGMAS])
        panel.set(
            title=f"{budget:,} evaluations",
            xlabel="number of variables",
            ylabel="standard deviation of the noise",
        )
        panel.grid(False)
    return figure
