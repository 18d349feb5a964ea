"""COCO's `bbob-mixint`: the default for a black box against CMA-ES and SciPy's differential evolution.

Four fifths of the variables are integers. Calls are counted outside the solvers, and the peers restart until
the budget is spent or the last target is met.
"""

import contextlib
import itertools
import tempfile
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd
import scipy.optimize

import jaxopt_nsg as jn
from experiments.benchmarks.bbob import GROUPS, TARGETS, Tally, restarted, shares
from experiments.benchmarks.options import parser_for


class MixedTally(Tally):
    def __init__(self, function: int, size: int, instance: int, budget: int) -> None:
        import cocoex

        self._suite = cocoex.Suite("bbob-mixint", f"instances: {instance}", f"dimensions: {size}")
        self.problem = problem = self._suite[function - 1]
        # COCO tells the optimum only through a file in the working directory.
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            problem._best_parameter("print")
            self.f_star = problem(np.loadtxt("._bbob_problem_best_parameter.txt"))
        self.size, self.budget, self.calls, self.hits = size, budget, 0, []
        self.lower, self.upper = np.array(problem.lower_bounds), np.array(problem.upper_bounds)
        self.integrality = np.arange(size) < problem.number_of_integer_variables

    def start(self, rng: np.random.Generator) -> np.ndarray:
        return rng.uniform(self.lower, self.upper)


def ours(tally: Any, rng: np.random.Generator) -> None:
    jn.minimize(
        jn.black_box(tally.count),
        tally.start(rng),
        bounds=jn.Bounds(tally.lower, tally.upper),
        integrality=tally.integrality,
        key=int(rng.integers(2**31)),
        max_evals=tally.budget,
        target=np.nextafter(tally.f_star + TARGETS[-1], -np.inf),
    )


def cma_es(tally: Any, rng: np.random.Generator) -> None:
    """IPOP-CMA-ES with its integer handling."""
    import cma

    options = {
        "integer_variables": list(np.flatnonzero(tally.integrality)),
        "bounds": [tally.lower, tally.upper],
        "CMA_stds": (tally.upper - tally.lower + tally.integrality) / 5,
        "seed": int(rng.integers(1, 2**31)),
    }
    cma.fmin2(tally, lambda: tally.start(rng), 1, options | {"verbose": -9, "verb_log": 0}, restarts=9)


def differential_evolution(tally: Any, rng: np.random.Generator) -> None:
    options = {"tol": 0, "atol": 1e-9, "maxiter": tally.budget, "integrality": tally.integrality, "rng": rng}
    scipy.optimize.differential_evolution(tally, scipy.optimize.Bounds(tally.lower, tally.upper), **options)


RACERS = {"ours": ours, "cma": restarted(cma_es), "differential_evolution": restarted(differential_evolution)}


def main(argv: Sequence[str] | None = None) -> jn.study.Report:
    parser = parser_for("mixint", __doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[5, 10, 20], choices=[5, 10, 20, 40])
    parser.add_argument("--instances", type=int, nargs="+", default=[2], help="1 was for tuning")
    parser.add_argument("--solvers", nargs="+", default=list(RACERS), choices=list(RACERS))
    parser.add_argument("--budget", type=int, default=1000, help="calls for each variable")
    options = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)
    functions, sizes, budget = (
        ([1], [5], 100) if options.quick else (range(1, 25), options.sizes, options.budget)
    )
    rows = []
    for instance, size, solver, function in itertools.product(
        options.instances, sizes, options.solvers, functions
    ):
        tally = MixedTally(function, size, instance, budget * size)
        RACERS[solver](tally, np.random.default_rng([function, size, instance]))
        group = next(name for name, members in GROUPS.items() if function in members)
        rows.append(
            (solver, group, function, size, instance, 100 * len(tally.hits) / len(TARGETS), tally.calls)
        )
    table = pd.DataFrame(rows, columns=["solver", "group", "function", "n", "instance", "met", "calls"])
    jn.study.to_csv(table, options.out / "runs.csv")
    report = jn.study.Report("Mixed integers on BBOB")
    report.text(
        f"Percent of 51 targets met within {budget:,} × n evaluations; instances {options.instances}."
    )
    for title, frame in shares(table).items():
        report.table(frame, title, digits=3)
        print(title, frame.round(1).to_string(), sep="\n", end="\n\n")
    report.save(options.out / "report.html")
    return report


if __name__ == "__main__":
    main()
