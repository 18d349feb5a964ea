"""Pareto fronts against pymoo's NSGA-II and NSGA-III, at equal cost: IGD+, and the time for many seeds."""

import time
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd

import jaxopt_nsg as jn
import problems
from experiments.benchmarks.options import parser_for

COST, POINTS = 20_000, 100
CASES = [
    *((name, None, None) for name in ("zdt1", "zdt2", "zdt3", "zdt4", "zdt6")),
    ("zdt1", 1000, None),
    *((name, None, 3) for name in ("dtlz1", "dtlz2", "dtlz3", "dtlz4", "dtlz5", "dtlz7")),
    ("dtlz1", None, 5),
    ("dtlz2", None, 5),
    ("dtlz2", None, 10),
]
"""The name, the variables and the objectives."""
OURS = {"exact gradients": None, "values alone": jn.bfgs(oracle=jn.finite_difference(1))}
PEERS = ("NSGA-II", "NSGA-III")


def ours(problem: Any, solver: Any, seeds: int, cost: int) -> tuple[np.ndarray, float]:
    solve = lambda key: (
        jn.pareto(
            problem.fun, problem.x0, solver, points=POINTS, bounds=problem.bounds, key=key, max_evals=cost
        ).fun
    )
    compiled = jax.jit(jax.vmap(solve)).lower(np.arange(seeds)).compile()
    began = time.perf_counter()
    return np.asarray(compiled(np.arange(seeds))), time.perf_counter() - began


def theirs(problem: Any, name: str, seeds: int, cost: int) -> tuple[list[np.ndarray], float]:
    """pymoo gets the same compiled function, a whole population at a time."""
    from pymoo.algorithms.moo.nsga2 import NSGA2
    from pymoo.algorithms.moo.nsga3 import NSGA3
    from pymoo.core.problem import Problem
    from pymoo.optimize import minimize
    from pymoo.util.ref_dirs import get_reference_directions

    values = jax.jit(jax.vmap(problem.fun))

    class Stated(Problem):
        def _evaluate(self, x: np.ndarray, out: dict[str, Any], **_: Any) -> None:
            out["F"] = np.asarray(values(x))

    stated = Stated(problem.x0.size, problem.objectives, xl=problem.bounds[0], xu=problem.bounds[1])
    algorithm = NSGA2(POINTS)
    if name == "NSGA-III":
        algorithm = NSGA3(get_reference_directions("energy", problem.objectives, POINTS, seed=1))
    values(np.tile(problem.x0, (POINTS, 1)))
    began = time.perf_counter()
    # The whole last population counts, though NSGA-III itself would report fewer points.
    fronts = [minimize(stated, algorithm, ("n_eval", cost), seed=seed).pop.get("F") for seed in range(seeds)]
    return fronts, time.perf_counter() - began


def race(case: tuple[Any, ...], shift: int, seeds: int, cost: int) -> dict[str, Any]:
    problem = problems.front(case[0], case[1], objectives=case[2], shift=shift)
    assert problem.true_front is not None
    truth = problem.true_front()
    runs: dict[str, Any] = {name: ours(problem, solver, seeds, cost) for name, solver in OURS.items()}
    runs |= {name: theirs(problem, name, seeds, cost) for name in PEERS}
    row = {"problem": case[0], "variables": problem.x0.size, "objectives": problem.objectives}
    row |= {name: np.median([jn.study.igd_plus(f, truth) for f in run[0]]) for name, run in runs.items()}
    return row | {f"speed-up, {name}": min(runs[peer][1] for peer in PEERS) / runs[name][1] for name in OURS}


def main(argv: Sequence[str] | None = None) -> jn.study.Report:
    parser = parser_for("fronts", __doc__)
    parser.add_argument("--shift", type=int, default=1, help="the defaults were set on shift 0")
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--cases", type=int, nargs="+", default=range(len(CASES)), choices=range(len(CASES)))
    options = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)
    if options.quick:
        rows = [race(("zdt1", 6, None), options.shift, 2, 2000)]
    else:
        rows = [race(CASES[i], options.shift, options.seeds, COST) for i in options.cases]
    table = pd.DataFrame(rows)
    print(jn.study.to_markdown(table, digits=3))
    jn.study.to_csv(table, options.out / "fronts.csv")
    report = jn.study.Report("Pareto fronts").table(
        table, "Median IGD+, and the speed-up over the faster peer"
    )
    report.save(options.out / "report.html")
    return report


if __name__ == "__main__":
    main()
