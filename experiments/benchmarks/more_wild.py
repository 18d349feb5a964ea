"""Black boxes on a small budget: the problems of Moré and Wild, against four derivative-free solvers."""

import contextlib
import importlib
import itertools
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd
import scipy.optimize

import jaxopt_nsg as jn
from experiments.benchmarks.options import parser_for

BUDGETS = (25, 100)
"""In multiples of n + 1 calls."""
TOLERANCE = 1e-3
"""A run is solved if its answer's true value has come down to this share of f(x0) - f*."""
LEVEL = 1e-3
"""Of the noise, relative to the value."""
SEEDS = {"smooth": 1, "random": 2, "repeatable": 1}
OURS = "default"

Function = Callable[[np.ndarray], float]


def load(half: str) -> list[jn.Problem]:
    """The 53 problems, dealt by function, so that the halves share none."""
    entries = importlib.import_module("optimagic.benchmarking.more_wild").MORE_WILD_PROBLEMS
    residuals = lambda entry: getattr(entry["fun"], "func", entry["fun"]).__name__
    families = sorted(set(map(residuals, entries.values())))[half == "report" :: 2]
    return [
        jn.Problem(
            lambda x, fun=entry["fun"]: float(np.sum(np.square(fun(x)))),
            np.array(entry["start_x"], float),
            name=name,
            f_star=entry["solution_criterion"],
        )
        for name, entry in entries.items()
        if residuals(entry) in families and len(entry["start_x"]) <= 12
    ]


def with_noise(fun: Function, kind: str, seed: int) -> Function:
    """Moré and Wild's two kinds: uniform draws, and a fast oscillation that depends on x alone."""
    rng = np.random.default_rng(seed)

    def ripple(x: np.ndarray) -> float:
        one, two, largest = (np.linalg.norm(x, order) for order in (1, 2, np.inf))
        wave = 0.9 * np.sin(100 * one) * np.cos(100 * largest) + 0.1 * np.cos(two)
        return wave * (4 * wave**2 - 3)

    noise = {"smooth": lambda x: 0, "random": lambda x: rng.uniform(-1, 1), "repeatable": ripple}[kind]
    return lambda x: fun(x) * (1 + LEVEL * noise(x))


def solve_ours(fun: Function, x0: np.ndarray, calls: int) -> np.ndarray:
    return np.asarray(jn.minimize(jn.black_box(fun), x0, max_evals=calls).x)


class Spent(Exception):
    """Ends a peer that would exceed the budget."""


def peer(solve: Callable[[Function, np.ndarray, int], Any]) -> Callable[..., np.ndarray]:
    """Its answer is the point with the lowest value that it saw within the budget."""

    def solve_within(fun: Function, x0: np.ndarray, calls: int) -> np.ndarray:
        seen: list[tuple[float, np.ndarray]] = []

        def counted(x: np.ndarray) -> float:
            if len(seen) == calls:
                raise Spent
            seen.append((np.nan_to_num(fun(x), nan=np.inf), x.copy()))
            return seen[-1][0]

        with contextlib.suppress(Spent):
            solve(counted, x0, calls)
        return min(seen, key=lambda pair: pair[0])[1]

    return solve_within


def from_scipy(method: str, **options: float) -> Callable[..., np.ndarray]:
    return peer(lambda fun, x0, _: scipy.optimize.minimize(fun, x0, method=method, options=options))


def from_nlopt(method: str) -> Callable[..., np.ndarray]:
    def solve(fun: Function, x0: np.ndarray, calls: int) -> None:
        nlopt: Any = importlib.import_module("nlopt")
        solver = nlopt.opt(getattr(nlopt, method), x0.size)
        solver.set_min_objective(lambda x, _: fun(x))
        # The first radius that Moré and Wild gave NEWUOA.
        solver.set_initial_step(max(1, np.abs(x0).max()))
        solver.set_maxeval(calls)
        solver.set_xtol_abs(1e-12)
        with contextlib.suppress(nlopt.RoundoffLimited):
            solver.optimize(x0)

    return peer(solve)


SOLVERS = {
    OURS: solve_ours,
    "COBYQA": from_scipy("COBYQA", final_tr_radius=1e-10),
    "BOBYQA": from_nlopt("LN_BOBYQA"),
    "NEWUOA": from_nlopt("LN_NEWUOA"),
    "L-BFGS-B": from_scipy("L-BFGS-B", ftol=0, gtol=0),
}


def race(chosen: Sequence[jn.Problem], solvers: Sequence[str]) -> pd.DataFrame:
    rows = []
    runs = [(kind, seed) for kind, seeds in SEEDS.items() for seed in range(seeds)]
    for problem, solver, (kind, seed), budget in itertools.product(chosen, solvers, runs, BUDGETS):
        fun, x0, f_star = problem.fun, problem.x0, problem.f_star
        with warnings.catch_warnings(action="ignore"):
            x = SOLVERS[solver](with_noise(fun, kind, seed), x0, budget * (x0.size + 1))
        left = (fun(x) - f_star) / (fun(x0) - f_star)
        named = {"problem": problem.name, "solver": solver, "noise": kind, "seed": seed, "budget": budget}
        rows.append(named | {"left": left, "solved": left <= TOLERANCE})
    return pd.DataFrame(rows)


def summarise(table: pd.DataFrame) -> pd.DataFrame:
    cells = table.assign(cell=table.noise + ", " + table.budget.astype(str))
    solved = cells.pivot_table("solved", "solver", "cell", "sum", sort=False)
    return pd.concat(
        [solved, cells[cells.solver == cells.solver.iloc[0]].cell.value_counts().to_frame("runs").T]
    )


def main(argv: Sequence[str] | None = None) -> jn.study.Report:
    parser = parser_for("more_wild", __doc__)
    parser.add_argument("--half", choices=["tune", "report"], default="report")
    options = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)
    if options.quick:
        rosenbrock = jn.Problem(scipy.optimize.rosen, np.array([-1.2, 1]), name="rosenbrock", f_star=0)
        table = race([rosenbrock], [OURS, "L-BFGS-B"])
    else:
        table = race(load(options.half), list(SOLVERS))
    summary = summarise(table)
    print(jn.study.to_markdown(summary))
    jn.study.to_csv(table, options.out / f"{options.half}.csv")
    report = jn.study.Report("Black boxes on a small budget").table(summary, f"The {options.half} half")
    report.table(table, "Every run").save(options.out / "report.html")
    return report


if __name__ == "__main__":
    main()
