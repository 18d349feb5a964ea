"""The PSO-NSG paper's tables beside our runs, again with shifted optima, its networks, and an ablation."""

import argparse
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

import jaxopt_nsg as jn
import problems

PUBLISHED = Path(__file__).parent / "published" / "pso_nsg.csv"
PRINTED, RECOMMENDED = "PSO-NSG printed", "PSO-NSG recommended"
FITTED = "recommended, least squares"
METHODS = {
    "NSG": jn.published.nsg(),
    "PSO": jn.pso(particles=100, straight=0),
    PRINTED: jn.published.pso_nsg(),
    RECOMMENDED: jn.pso_nsg(),
}
ABLATION = {
    PRINTED: jn.published.pso_nsg(),
    RECOMMENDED: jn.pso_nsg(),
    "with spectral polish": jn.pso_nsg(jn.nsg()),
    "without the swarm": jn.hopping(),
    "without hops": jn.pso_nsg(patience=0),
    "without the polish": jn.pso_nsg(polish_steps=0),
}
TABLE_COST, SEARCH_COST, LARGE_NETWORK_COST = 20_000, 200_000, 50_000
LARGE_NETWORK_SEEDS = 3
NOISE, NOISY_COST = 0.05, 10_000
NETWORKS = ("S3A4", "S50A5", "S100A10", "S500A50")


@dataclass(frozen=True)
class Notebook:
    """The report being written, and where its studies are kept."""

    page: jn.study.Report
    out: Path
    seeds: int
    only: Sequence[str] | None

    def wants(self, name: str) -> bool:
        return self.only is None or name.removesuffix(" shifted") in self.only

    def study(self, name: str, suite: Sequence[jn.Problem], solvers: Any, **settings: Any) -> pd.DataFrame:
        suite = [problem for problem in suite if self.wants(problem.name)]
        if not suite:
            return pd.DataFrame()
        print(f"Running {name}", flush=True)
        settings.setdefault("seeds", self.seeds)
        return jn.study.run(suite, solvers, folder=self.out / name, progress=True, **settings)

    def show(self, frame: pd.DataFrame, name: str, caption: str) -> None:
        self.page.table(frame, caption, digits=3)
        jn.study.to_csv(frame, self.out / f"{name}.csv")
        print(caption, frame.to_string(float_format="{:.3g}".format), sep="\n", end="\n\n")


def shifted(suite: Sequence[jn.Problem]) -> list[jn.Problem]:
    return [problems.shifted(problem, key) for key, problem in enumerate(suite)]


def beside_paper(table: pd.DataFrame, **more: Any) -> pd.DataFrame:
    """One row per problem and solver: our figures, then the paper's."""
    ours = table.groupby(["problem", "solver"], sort=False).agg(
        solved=("solved", "mean"),
        mean=("fun", "mean"),
        rms_error=("error", lambda errors: np.sqrt(np.mean(errors**2))),
        cost=("cost", "median"),
        seconds=("time", "mean"),
        **more,
    )
    paper = pd.read_csv(PUBLISHED, comment="#", index_col=["problem", "solver"])
    return ours.join(paper.add_prefix("paper ")).dropna(axis=1, how="all")


def overall(table: pd.DataFrame) -> pd.DataFrame:
    """A run that fails counts with all that it spent."""
    return table.groupby("solver", sort=False).agg(
        solved=("solved", "mean"), geometric_mean_cost=("cost", lambda costs: np.exp(np.log(costs).mean()))
    )


def tables(notebook: Notebook) -> None:
    functions = problems.suite("pso_nsg_functions")
    notebook.page.heading("The paper's functions").text(
        f"Each method may spend {TABLE_COST:,} values and gradients, twice what the paper's PSO had. NSG "
        "makes one run from a random start. Solved means f − f* ≤ 1e-4. The paper's SD compares with "
        "rms_error, and its seconds come from another machine."
    )
    for name, suite, caption in [
        ("table_1", functions, "Table 1: the test functions"),
        ("table_2", problems.suite("pso_nsg_boxes"), "Table 2: extended Rosenbrock in boxes of four sizes"),
        ("table_1_shifted", shifted(functions), "Table 1 again, with each optimum moved off the centre"),
    ]:
        if not (table := notebook.study(name, suite, METHODS, max_evals=TABLE_COST)).empty:
            notebook.show(beside_paper(table), name, caption)
            notebook.page.figure(jn.study.plot_convergence(table), "Median and quartiles over the seeds")


def ablation(notebook: Notebook) -> None:
    suite = shifted(problems.suite("global"))
    table = notebook.study("ablation", suite, ABLATION, max_evals=SEARCH_COST, stop_at_target=True)
    if table.empty:
        return
    notebook.page.heading("What the swarm, the polish and the hops each add").text(
        f"Twenty shifted problems. Every method restarts until f − f* ≤ 1e-4, or a cost of {SEARCH_COST:,}."
    )
    notebook.show(overall(table), "ablation", "All problems")
    each = table.groupby("problem", sort=False)[["solver", "solved", "cost"]].apply(overall)
    notebook.show(each, "ablation_by_problem", "Each problem")
    notebook.page.figure(jn.study.plot_data_profile(table), "The share of runs solved within each cost")


def fit_network(network: problems.SensorNetwork, seeds: int, **limits: Any) -> pd.DataFrame:
    """The hybrid with a Levenberg-Marquardt polish, from a study's random starts. `fun` is the plain sum."""
    problem, rows = network.problem(), []
    solve = lambda x0, seed: jn.least_squares(
        network.residuals, x0, jn.pso_nsg(), bounds=problem.bounds, key=seed, covariance=False, **limits
    )
    compiled = jax.jit(solve).lower(problem.x0, np.int32(0)).compile()
    for seed in range(seeds):
        x0, began = np.random.default_rng(seed).uniform(*problem.bounds), time.perf_counter()
        result = jax.device_get(compiled(x0, np.int32(seed)))
        found = {"x": result.x, "fun": 2 * float(result.fun), "cost": int(result.nfev + result.njev)}
        rows.append({"seed": seed, "time": time.perf_counter() - began, **found})
    return pd.DataFrame(rows).assign(problem=network.name, solver=FITTED)


def noisy_runs(notebook: Notebook, exact: problems.SensorNetwork) -> pd.DataFrame:
    """No position fits every distance, so each method spends a fixed cost."""
    random = np.random.default_rng(0)
    spoil = lambda edges: (
        edges * np.column_stack([np.ones((len(edges), 2)), random.normal(1, NOISE, len(edges))])
    )
    network = problems.SensorNetwork(
        exact.anchors,
        spoil(exact.sensor_edges),
        spoil(exact.anchor_edges),
        truth=exact.truth,
        region=(0, 1),
        name=exact.name,
    )
    seeds, methods = min(notebook.seeds, LARGE_NETWORK_SEEDS), {RECOMMENDED: METHODS[RECOMMENDED]}
    searched = notebook.study(
        f"{network.name}_noisy", [network.problem()], methods, seeds=seeds, max_evals=NOISY_COST
    )
    local = jax.device_get(jn.least_squares(network.residuals, network.scaling_start(), covariance=False))
    fitted = {
        "problem": network.name,
        "solver": "least squares, scaling start",
        "x": local.x,
        "fun": 2 * float(local.fun),
    }
    fitted |= {"cost": int(local.nfev + local.njev)}
    table = pd.concat([searched, pd.DataFrame([fitted])], ignore_index=True)
    return table.assign(position_error=network.position_error(np.stack(list(table.x))))


def network_runs(notebook: Notebook, network: problems.SensorNetwork) -> pd.DataFrame:
    problem, large = network.problem(), network.n_sensors > 100
    settings: dict[str, Any] = {
        "seeds": min(notebook.seeds, LARGE_NETWORK_SEEDS if large else 10),
        "max_evals": LARGE_NETWORK_COST if large else SEARCH_COST,
        "atol": 1e-10,
        "stop_at_target": True,
    }
    methods = METHODS | {PRINTED: jn.published.pso_nsg(polish_steps=50)}
    from_random = notebook.study(network.name, [problem], methods, **settings)
    scaled, route = replace(problem, x0=network.scaling_start()), {"recommended, scaling start": jn.pso_nsg()}
    from_scaling = notebook.study(f"{network.name}_scaling", [scaled], route, starts="x0", **settings)
    fitted = fit_network(
        network, min(notebook.seeds, LARGE_NETWORK_SEEDS), max_evals=settings["max_evals"], target=1e-10 / 2
    )
    table = jn.study.judge(pd.concat([from_random, from_scaling], ignore_index=True), atol=1e-6)
    table = pd.concat([table, fitted.assign(error=fitted.fun, solved=fitted.fun <= 1e-6)], ignore_index=True)
    return table.assign(position_error=network.position_error(np.stack(list(table.x))))


def networks(notebook: Notebook) -> None:
    chosen = [problems.SensorNetwork.named(name) for name in NETWORKS if notebook.wants(name)]
    if not chosen:
        return
    runs = [network_runs(notebook, network) for network in chosen]
    notebook.page.heading("Sensor networks").text(
        f"Up to 10 seeds at a cost of {SEARCH_COST:,}; for 500 sensors, {LARGE_NETWORK_SEEDS} seeds at "
        f"{LARGE_NETWORK_COST:,}. Runs stop at f ≤ 1e-10, and solved means f ≤ 1e-6. Starts are random, "
        "except in the rows that start from classical scaling of the shortest paths. The paper does not give "
        "its networks, so these are stand-ins of the same sizes."
    )
    figures = beside_paper(pd.concat(runs), position_error=("position_error", "median"))
    notebook.show(figures, "table_3", "Table 3: sensor networks")
    noisy = pd.concat([noisy_runs(notebook, network) for network in chosen])
    medians = noisy.groupby(["problem", "solver"], sort=False)[["fun", "position_error", "cost"]].median()
    notebook.show(medians, "noisy_networks", f"The same networks with {NOISE:.0%} of noise in each distance")
    for network, table in zip(chosen, runs, strict=True):
        for solver in (PRINTED, RECOMMENDED):
            first = table[table.solver == solver].iloc[0]
            notebook.page.figure(network.plot(first.x).figure, f"{solver}, seed {first.seed}")


PARTS: dict[str, Callable[[Notebook], None]] = {"tables": tables, "networks": networks, "ablation": ablation}


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--out", type=Path, default=Path("results/pso_nsg"))
    parser.add_argument("--parts", nargs="+", default=list(PARTS), choices=list(PARTS))
    parser.add_argument("--problems", nargs="+", metavar="NAME", help="only these, such as shubert or S3A4")
    options = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)
    known = {
        problem.name for suite in ("pso_nsg", "pso_nsg_boxes", "global") for problem in problems.suite(suite)
    }
    if unknown := set(options.problems or ()) - known:
        parser.error(f"--problems: no {', '.join(sorted(unknown))}. Choose from {', '.join(sorted(known))}.")
    if options.seeds < 1:
        parser.error("--seeds must be at least 1")

    notebook = Notebook(jn.study.Report("PSO-NSG"), options.out, options.seeds, options.problems)
    for part in options.parts:
        PARTS[part](notebook)
    print(f"Wrote {notebook.page.save(options.out / 'report.html')}")


if __name__ == "__main__":
    main()
