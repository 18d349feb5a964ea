"""The PSO-NSG paper's tables beside our runs, again with shifted optima, its networks, and an ablation."""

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
from experiments.paper_report import PaperReport, arguments, count, listing, share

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
TITLE = "PSO-NSG: particle swarm optimisation with nonmonotone spectral gradient steps"
PROTOCOL = """Each method has {seeds} on each test function, and at most 10 on a sensor network. The budget is
{table_cost:,} evaluations in the paper's tables and {search_cost:,} in the search to a target; the section on
networks gives theirs. A value and an exact gradient each count as one evaluation, and a run's cost is their
number. Starts are uniform in the box. A run has solved a test function if it ends within 1e-4 of the true
optimum.

NSG is the nonmonotone spectral gradient method, PSO is the particle swarm, and PSO-NSG is their hybrid: as
printed in jn.published.pso_nsg(), and as we recommend it in jn.pso_nsg(). The polish is the hybrid's local
search, and a hop is a random move followed by a polish."""
WORDS = {
    PRINTED: "PSO-NSG as printed",
    RECOMMENDED: "our PSO-NSG",
    FITTED: "ours, through least squares",
    "recommended, scaling start": "ours, from classical scaling",
    "with spectral polish": "ours with a spectral polish",
    "without the swarm": "ours without the swarm",
    "without hops": "ours without hops",
    "without the polish": "ours without the polish",
    "mean": "mean value",
    "rms_error": "root-mean-square error",
    "position_error": "median position error",
    "geometric_mean_cost": "geometric mean of the cost",
}


@dataclass(frozen=True)
class Notebook:
    """The report being written, and where its studies are kept."""

    report: PaperReport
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
        return jn.study.run(suite, solvers, folder=self.report.folder / name, progress=True, **settings)

    def show(self, frame: pd.DataFrame, name: str, caption: str) -> None:
        self.report.table(name, frame, caption, digits=6, shown=True)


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


def named(table: pd.DataFrame) -> pd.DataFrame:
    return table.assign(solver=table.solver.replace(WORDS))


def hybrids_solved(table: pd.DataFrame) -> str:
    hybrids = named(table[table.solver.isin([PRINTED, RECOMMENDED])]).groupby("solver", sort=False)
    return listing(f"{solver} solved {share(runs.solved)} runs" for solver, runs in hybrids)


def tables(notebook: Notebook) -> None:
    functions = problems.suite("pso_nsg_functions")
    notebook.report.page.heading("The paper's functions").text(
        f"Each method may spend {TABLE_COST:,} values and gradients, twice what the paper's PSO had. NSG "
        "makes one run from a random start. The paper's standard deviation compares with our "
        "root-mean-square error, and its seconds come from another machine."
    )
    for name, suite, subject in [
        ("table_1", functions, "the paper's test functions (Table 1)"),
        ("table_2", problems.suite("pso_nsg_boxes"), "Rosenbrock's function in four boxes (Table 2)"),
        ("table_1_shifted", shifted(functions), "the test functions with each optimum moved off the centre"),
    ]:
        if (table := notebook.study(name, suite, METHODS, max_evals=TABLE_COST)).empty:
            continue
        notebook.show(beside_paper(table), name, f"Results on {subject}.")
        figure = jn.study.plot_convergence(named(table))
        notebook.report.page.figure(figure, "Median and quartiles over the seeds.")
        notebook.report.findings.append(f"On {subject}, {hybrids_solved(table)}.")


def ablation(notebook: Notebook) -> None:
    suite = shifted(problems.suite("global"))
    table = notebook.study("ablation", suite, ABLATION, max_evals=SEARCH_COST, stop_at_target=True)
    if table.empty:
        return
    notebook.report.page.heading("What the swarm, the polish and the hops each add").text(
        f"{count(table.problem.nunique(), 'problem')} with the optimum moved off the centre. Every method "
        f"restarts until it has solved the problem or spent {SEARCH_COST:,} evaluations."
    )
    totals = overall(table)
    notebook.show(totals, "ablation", "All problems.")
    each = table.groupby("problem", sort=False)[["solver", "solved", "cost"]].apply(overall)
    notebook.show(each, "ablation_by_problem", "Each problem.")

    solved = table.groupby("solver", sort=False).solved.agg(share)
    cost = totals.geometric_mean_cost.map(lambda cost: f"{float(f'{cost:.3g}'):,.0f}")
    notebook.report.findings.append(
        f"In a search to the target on {count(table.problem.nunique(), 'shifted problem')}, "
        f"{hybrids_solved(table)}, at a cost of {cost[PRINTED]} and {cost[RECOMMENDED]} evaluations in the "
        f"geometric mean. Ours solved "
        + listing(f"{solved[part]} {part} (cost {cost[part]})" for part in ABLATION if "without" in part)
        + "."
    )
    main_table = pd.DataFrame({"runs solved": solved, "geometric mean of the cost": cost})
    profile = jn.study.plot_data_profile(named(table))
    profile.axes[0].set(xlabel="evaluations", ylabel="share of runs solved")
    notebook.report.summarise(
        main_table.rename(index=WORDS).rename_axis("method"),
        "The search to a target on shifted problems. A run that fails counts with all that it spent.",
        profile,
        "The share of those runs solved within each number of evaluations.",
    )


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
    notebook.report.page.heading("Sensor networks").text(
        f"Up to 10 seeds at a cost of {SEARCH_COST:,}; for 500 sensors, {LARGE_NETWORK_SEEDS} seeds at "
        f"{LARGE_NETWORK_COST:,}. Runs stop at f ≤ 1e-10, and solved means f ≤ 1e-6. Starts are random, "
        "except in the rows that start from classical scaling of the shortest paths. The paper does not give "
        "its networks, so these are stand-ins of the same sizes."
    )
    figures = beside_paper(pd.concat(runs), position_error=("position_error", "median"))
    notebook.show(figures, "table_3", "Results on the sensor networks (Table 3).")
    notebook.report.findings.append(
        f"On {count(len(chosen), 'sensor network')} from random starts, {hybrids_solved(pd.concat(runs))}."
    )
    noisy = pd.concat([noisy_runs(notebook, network) for network in chosen])
    medians = noisy.groupby(["problem", "solver"], sort=False)[["fun", "position_error", "cost"]].median()
    notebook.show(
        medians,
        "noisy_networks",
        f"The same networks with {NOISE:.0%} of noise in each distance, "
        f"at a budget of {NOISY_COST:,}. Medians over at most {LARGE_NETWORK_SEEDS} seeds.",
    )
    for network, table in zip(chosen, runs, strict=True):
        for solver in (PRINTED, RECOMMENDED):
            first = table[table.solver == solver].iloc[0]
            notebook.report.page.figure(network.plot(first.x).figure, f"{WORDS[solver]}, seed {first.seed}")


PARTS: dict[str, Callable[[Notebook], None]] = {"tables": tables, "networks": networks, "ablation": ablation}


def main(argv: Sequence[str] | None = None) -> None:
    parser = arguments("pso_nsg", __doc__, quick="only Shubert's function, unless --problems names others")
    parser.add_argument("--seeds", type=int, default=20, help="runs per problem and method")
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

    protocol = PROTOCOL.format(
        seeds=count(options.seeds, "seed"), table_cost=TABLE_COST, search_cost=SEARCH_COST
    )
    report = PaperReport(TITLE, parser, options, protocol, WORDS)
    notebook = Notebook(report, options.seeds, options.problems or (["shubert"] if options.quick else None))
    for part in options.parts:
        PARTS[part](notebook)
    if not report.findings:
        parser.error(f"--parts {' '.join(options.parts)} has none of the problems {notebook.only}")
    report.finish()


if __name__ == "__main__":
    main()
