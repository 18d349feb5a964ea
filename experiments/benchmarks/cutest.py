"""Robustness on CUTEst's unconstrained and bound-constrained problems, against SciPy's L-BFGS-B."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd
import scipy.optimize

import jaxopt_nsg as jn
from experiments.benchmarks.options import parser_for

LARGEST = 3000
TOL = 1e-5
"""Both solvers stop at this projected gradient, and it is also the outside test of "solved"."""
VALUES = 10_000
"""SciPy gets this many values with their gradients, and we get the same cost."""
OURS, SCIPY = "default", "SciPy L-BFGS-B"


def load(half: str) -> list[jn.Problem]:
    """The problems by name, dealt in turn to the half that we tune on and the half that we report on."""
    import sif2jax

    every = {
        p.name: p
        for p in (*sif2jax.unconstrained_minimisation_problems, *sif2jax.bounded_minimisation_problems)
    }
    small = [p for _, p in sorted(every.items()) if jax.eval_shape(lambda p=p: p.y0).size <= LARGEST]
    return [as_problem(p) for p in small[half == "report" :: 2]]


def as_problem(source: Any) -> jn.Problem:
    bounds = getattr(source, "bounds", None)
    box = None if bounds is None else tuple(np.asarray(side, float) for side in bounds)
    args = source.args
    return jn.Problem(
        lambda x: source.objective(x, args), np.asarray(source.y0, float), name=source.name, bounds=box
    )


def solve_ours(problem: jn.Problem, value_and_grad: Any) -> tuple[Any, bool, int]:
    result = jn.minimize(problem.fun, problem.x0, bounds=problem.bounds, tol=TOL, max_evals=2 * VALUES)
    return result.x, bool(result.success), int(result.nfev + result.njev)


def solve_scipy(problem: jn.Problem, value_and_grad: Any) -> tuple[Any, bool, int]:
    found = scipy.optimize.minimize(
        lambda x: tuple(map(np.asarray, value_and_grad(x))),
        problem.x0,
        jac=True,
        method="L-BFGS-B",
        bounds=problem.bounds and scipy.optimize.Bounds(*problem.bounds),
        # With its default ftol it stops on a small decrease, long before the gradient is small.
        options={"gtol": TOL, "ftol": 0, "maxfun": VALUES, "maxiter": VALUES},
    )
    return found.x, bool(found.success), 2 * found.nfev


SOLVERS = {OURS: solve_ours, SCIPY: solve_scipy}


def attempt(problem: jn.Problem, solver: str, value_and_grad: Any) -> dict[str, Any]:
    row = {"problem": problem.name, "solver": solver, "seed": 0, "n": problem.x0.size}
    try:
        x, success, cost = SOLVERS[solver](problem, value_and_grad)
    except Exception as error:
        return {**row, "solved": False, "success": False, "crash": repr(error)}
    fun, gradient = value_and_grad(x)
    low, high = problem.bounds or (-np.inf, np.inf)
    optimality = float(
        np.max(np.abs(np.clip(-np.asarray(gradient), low - np.asarray(x), high - np.asarray(x))))
    )
    # The margin allows for two compilations of one gradient rounding differently.
    solved = bool(np.isfinite(fun)) and optimality <= 1.1 * TOL
    return {
        **row,
        "fun": float(fun),
        "optimality": optimality,
        "cost": cost,
        "solved": solved,
        "success": success,
    }


def summarise(table: pd.DataFrame) -> pd.DataFrame:
    lowest = table.groupby("problem").fun.transform("min")
    counts = {
        "problems": True,
        "solved": table.solved,
        "lowest value, to 1e-6": table.fun <= lowest + 1e-6 * np.maximum(1, lowest.abs()),
        "false success": table.success & ~table.solved,
        "crashes": table.reindex(columns=["crash"]).crash.notna(),
    }
    return table[["solver"]].assign(**counts).groupby("solver", sort=False).sum()


def race(chosen: Sequence[jn.Problem]) -> pd.DataFrame:
    rows = []
    for problem in chosen:
        value_and_grad = jax.jit(jax.value_and_grad(problem.fun))
        rows += [attempt(problem, solver, value_and_grad) for solver in SOLVERS]
        jax.clear_caches()
    return pd.DataFrame(rows)


def main(argv: Sequence[str] | None = None) -> jn.study.Report:
    parser = parser_for("cutest", __doc__)
    parser.add_argument("--half", choices=["tune", "report"], default="report")
    options = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)
    if options.quick:
        # Importing the collection alone takes a minute, so the short form stands in a problem of our own.
        import problems

        chosen = [problems.get("rosenbrock")]
    else:
        chosen = load(options.half)
    table = race(chosen)
    summary = summarise(table)
    print(jn.study.to_markdown(summary))
    jn.study.to_csv(table, options.out / f"{options.half}.csv")
    report = jn.study.Report("CUTEst").table(summary, f"The {options.half} half")
    report.figure(jn.study.plot_performance_profile(table, "cost"), "Cost").table(table, "Every run")
    report.save(options.out / "report.html")
    return report


if __name__ == "__main__":
    main()
