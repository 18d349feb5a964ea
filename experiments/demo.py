"""NSG with four gradient oracles on a few shifted problems, 50 vmapped seeds each."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

import jaxopt_nsg as jn
import problems
from experiments.benchmarks.timing import time_jitted
from experiments.common import keep_compiled_solves

PROBLEMS = {"sphere": 30, "ellipsoid": 10, "rosenbrock": 2, "branin": 2}
SOLVERS = {
    "autodiff": jn.nsg(),
    "differences": jn.nsg(oracle=jn.finite_difference()),
    "SPSA, one pair": jn.nsg(oracle=jn.spsa()),
    "SPSA, full set": jn.nsgsp(),
}
SEEDS = 50
ACCURACY = 1e-4


def run(problem: jn.Problem, solver: Any) -> pd.DataFrame:
    def solve(key: jax.Array) -> tuple[jax.Array, ...]:
        start_key, solver_key = jax.random.split(key)
        lower, upper = problem.bounds
        x0 = jax.random.uniform(start_key, lower.shape, minval=lower, maxval=upper)
        result = jn.minimize(
            problem.fun, x0, solver, bounds=problem.bounds, key=solver_key, max_evals=20_000, history=True
        )
        return result.fun, result.nfev + result.njev, result.history.cost, result.history.fun

    timing = time_jitted(jax.vmap(solve), jax.random.split(jax.random.key(0), SEEDS), repeats=1)
    fun, cost, curve_cost, curve_fun = map(np.asarray, timing.output)
    curves = {
        "curve_cost": list(curve_cost),
        "curve_fun": list(curve_fun),
        "curve_maxcv": list(0 * curve_fun),
    }
    runs = {"error": fun - problem.f_star, "cost": cost, "time": timing.seconds, "f_star": problem.f_star}
    return pd.DataFrame({**runs, **curves, "fun": fun, "feasible": True, "feasibility": 0.0, "noisy": False})


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results/demo"), help="where to save the plot")
    out = parser.parse_args(argv).out
    jax.config.update("jax_enable_x64", True)
    keep_compiled_solves(out)
    table = pd.concat(
        run(problems.get(name, n, shift=0), solver).assign(problem=f"{name}-{n}", solver=label)
        for name, n in PROBLEMS.items()
        for label, solver in SOLVERS.items()
    )
    groups = table.groupby(["problem", "solver"], sort=False)
    summary = {
        "success rate": groups.error.agg(lambda errors: np.mean(errors <= ACCURACY)),
        "median error": groups.error.median(),
        "median evaluations": groups.cost.median().astype(int),
        f"ms for {SEEDS} seeds": 1e3 * groups.time.first(),
    }
    print(jn.study.to_markdown(pd.DataFrame(summary), digits=3))
    out.mkdir(parents=True, exist_ok=True)
    jn.study.plot_convergence(table).savefig(out / "convergence.png")
    print(f"Success is f - f* <= {ACCURACY:g}. The plot is in {out / 'convergence.png'}.")


if __name__ == "__main__":
    main()
