"""Race `jn.pso_nsg()` on the 24 BBOB functions against CMA-ES and SciPy's global solvers.

Every solver gets the same function, start and box, and is restarted until the budget is spent or the last
target is met. Calls are counted outside the solvers. Each run is stored as it ends, so a race resumes.
"""

import contextlib
import itertools
import json
import time
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from tqdm import tqdm

import jaxopt_nsg as jn
from experiments.benchmarks.options import parser_for

FORMAT = 1
SIDE = 5.0
TARGETS = 10.0 ** np.linspace(2, -8, 51)
"""COCO's standard targets for f - f*."""
GROUPS = {
    "separable": range(1, 6),
    "moderate": range(6, 10),
    "ill-conditioned": range(10, 15),
    "multimodal": range(15, 20),
    "weak structure": range(20, 25),
}
OURS, WITHOUT_CMA = "pso_nsg", "pso_nsg_without_cma"


class Finished(Exception):
    """The budget is spent, or the last target is met."""


class Tally:
    """A BBOB function that notes the call at which each target was first met."""

    def __init__(self, function: int, size: int, instance: int, budget: int) -> None:
        import cocoex

        self.problem = cocoex.BareProblem("bbob", function, size, instance)
        self.f_star, self.size, self.budget = self.problem.best_value(), size, budget
        self.calls = 0
        self.hits: list[int] = []

    def count(self, x: np.ndarray) -> float:
        value = self.problem(x)
        self.calls += 1
        while len(self.hits) < len(TARGETS) and value - self.f_star <= TARGETS[len(self.hits)]:
            self.hits.append(self.calls)
        return value

    def __call__(self, x: np.ndarray) -> float:
        if self.calls >= self.budget or len(self.hits) == len(TARGETS):
            raise Finished
        return self.count(x)

    def start(self, rng: np.random.Generator) -> np.ndarray:
        return rng.uniform(1 - SIDE, SIDE - 1, self.size)

    @property
    def box(self) -> list[tuple[float, float]]:
        return [(-SIDE, SIDE)] * self.size


Racer = Callable[[Tally, np.random.Generator], None]


def ours(solver: Any) -> Racer:
    def race(tally: Tally, rng: np.random.Generator) -> None:
        x0, seed = tally.start(rng), int(rng.integers(2**31))
        target = np.nextafter(tally.f_star + TARGETS[-1], -np.inf)
        options = {"bounds": (-SIDE, SIDE), "key": seed, "max_evals": tally.budget, "target": target}
        jax.block_until_ready(jn.minimize(jn.black_box(tally.count), x0, solver, **options))

    return race


def restarted(attempt: Racer) -> Racer:
    def race(tally: Tally, rng: np.random.Generator) -> None:
        with contextlib.suppress(Finished), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            while True:
                attempt(tally, rng)

    return race


def cma_es(tally: Tally, rng: np.random.Generator) -> None:
    """IPOP-CMA-ES. It is not held to the box, which would only slow it: BBOB is defined everywhere."""
    import cma

    options = {"seed": int(rng.integers(1, 2**31)), "verbose": -9, "verb_log": 0, "verb_disp": 0}
    cma.fmin2(tally, lambda: tally.start(rng), 2.0, options, restarts=9)


def dual_annealing(tally: Tally, rng: np.random.Generator) -> None:
    import scipy.optimize

    scipy.optimize.dual_annealing(tally, tally.box, x0=tally.start(rng), rng=rng)


def differential_evolution(tally: Tally, rng: np.random.Generator) -> None:
    """Its default tolerance, 1% of the mean value, would stop it far short of the targets."""
    import scipy.optimize

    options = {"tol": 0, "atol": 1e-9, "maxiter": tally.budget}
    scipy.optimize.differential_evolution(tally, tally.box, x0=tally.start(rng), rng=rng, **options)


def basinhopping(tally: Tally, rng: np.random.Generator) -> None:
    import scipy.optimize

    local = {"method": "L-BFGS-B", "bounds": tally.box, "options": {"ftol": 1e-15}}
    scipy.optimize.basinhopping(tally, tally.start(rng), minimizer_kwargs=local, rng=rng)


PEERS = {"cma": cma_es} | {f.__name__: f for f in (dual_annealing, differential_evolution, basinhopping)}


def run_cell(path: Path, race: Racer, function: int, size: int, instance: int, budget: int) -> dict[str, Any]:
    """The stored run, or a new one."""
    if not path.exists():
        tally, started = Tally(function, size, instance, budget), time.process_time()
        race(tally, np.random.default_rng([function, size, instance]))
        run = {"calls": tally.calls, "hits": tally.hits, "cpu_seconds": time.process_time() - started}
        draft = path.with_suffix(".part")
        draft.parent.mkdir(parents=True, exist_ok=True)
        draft.write_text(json.dumps({"format": FORMAT, **run}))
        draft.replace(path)
    run = json.loads(path.read_text())
    if run["format"] > FORMAT:
        raise ValueError(f"{path} has format {run['format']}, which is newer than this release.")
    return run


def shares(table: Any) -> dict[str, Any]:
    """The percentage of targets met, by function group and by size."""
    pivot = lambda rows: table.pivot_table("met", rows, "solver", margins=True, sort=False).iloc[:, :-1]
    return {
        "By function group": pivot("group"),
        "By size": pivot("n"),
        "By instance": pivot("instance"),
        "By function": pivot("function"),
    }


def main(argv: Sequence[str] | None = None) -> jn.study.Report:
    parser = parser_for("bbob", __doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[2, 5, 10, 20], choices=[2, 3, 5, 10, 20, 40])
    parser.add_argument(
        "--instances", type=int, nargs="+", default=[4, 5, 6, 7, 8], help="1 to 3 were for tuning"
    )
    everyone = [OURS, WITHOUT_CMA, *PEERS]
    parser.add_argument("--solvers", nargs="+", default=everyone, choices=everyone)
    parser.add_argument("--redo", action="store_true", help=f"run {OURS} again, as after a change to it")
    options = parser.parse_args(argv)
    if min(options.instances) < 1:
        parser.error("--instances are numbered from 1")
    jax.config.update("jax_enable_x64", True)

    per_variable, functions = (100, [1, 8, 21]) if options.quick else (10_000, list(range(1, 25)))
    sizes, instances = ([2], [4]) if options.quick else (options.sizes, options.instances)
    racers = {OURS: ours(jn.pso_nsg()), WITHOUT_CMA: ours(jn.pso_nsg(cma_share=0))}
    racers |= {name: restarted(peer) for name, peer in PEERS.items()}
    rows = []
    cells = list(itertools.product(instances, sizes, options.solvers, functions))
    for instance, size, solver, function in tqdm(cells, disable=None):
        budget = per_variable * size
        path = options.out / "runs" / f"{solver}-f{function}-n{size}-i{instance}-{budget}.json"
        if options.redo and solver not in PEERS:
            path.unlink(missing_ok=True)
        run = run_cell(path, racers[solver], function, size, instance, budget)
        group = next(name for name, members in GROUPS.items() if function in members)
        met = 100 * sum(hit <= budget for hit in run["hits"]) / len(TARGETS)
        rows.append((solver, group, function, size, instance, met, run["calls"], run["cpu_seconds"]))

    columns = ["solver", "group", "function", "n", "instance", "met", "calls", "cpu_seconds"]
    table = pd.DataFrame(rows, columns=columns)
    jn.study.to_csv(table, options.out / "runs.csv")
    page = jn.study.Report("Global search on BBOB")
    page.text(f"Percent of 51 targets met within {per_variable:,} × n evaluations; instances {instances}.")
    for title, frame in shares(table).items():
        page.table(frame, title, digits=3)
        print(title, frame.round(1).to_string(), sep="\n", end="\n\n")
    page.save(options.out / "report.html")
    return page


if __name__ == "__main__":
    main()
