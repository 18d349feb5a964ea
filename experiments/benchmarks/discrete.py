"""The discrete designs against SciPy's `differential_evolution` with `integrality`.

Both have the same budget, and stop at the optimum. SciPy's method restarts whenever it ends by itself.
"""

import contextlib
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy.optimize

import jaxopt_nsg as jn
import problems
from experiments.benchmarks.options import parser_for

BUDGET = 300_000


def target_of(problem: Any) -> float:
    return 1e-10 if problem.name == "gear_train" else problem.f_star * (1 + 1e-7)


def ours(problem: Any, starts: np.ndarray, relax: bool) -> tuple[Any, Any]:
    limits: dict[str, Any] = {"max_evals": BUDGET, "target": target_of(problem), "relax": relax}
    stated = {"bounds": problem.bounds, "constraints": problem.constraints, "grid": problem.grid}
    solve = lambda x0, seed: jn.minimize(problem.fun, x0, key=seed, **stated, **limits)
    results = jax.vmap(solve)(starts, jnp.arange(len(starts)))
    return np.asarray(results.status == jn.Status.TARGET), np.asarray(results.nfev + results.njev)


class Finished(Exception):
    """The budget is spent, or the optimum is found."""


def theirs(problem: Any, seeds: int) -> tuple[Any, Any]:
    """It searches the indices of the discrete values. A generation is one batch, and each point costs 1."""
    tables = [_values(step, low, high) for step, low, high in zip(problem.grid, *problem.bounds, strict=True)]
    sides = [
        box if table is None else (0, len(table) - 1)
        for table, *box in zip(tables, *problem.bounds, strict=True)
    ]
    rows = lambda x: [
        (c.A @ x if isinstance(c, jn.LinearConstraint) else c.fun(x)) - c.upper for c in problem.constraints
    ]
    outputs = jax.jit(
        jax.vmap(lambda x: jnp.concatenate([problem.fun(x)[None], *rows(x), -jnp.ones(1)]), 1, 1)
    )

    def run(seed: int) -> tuple[bool, int]:
        random, spent, found = np.random.default_rng(seed), 0, False

        def at(z: np.ndarray) -> np.ndarray:
            z = z.reshape(len(sides), -1)
            x = np.array(
                [row if t is None else t[np.rint(row).astype(int)] for t, row in zip(tables, z, strict=True)]
            )
            padded = np.pad(x, ((0, 0), (0, -x.shape[1] % 128)), "edge")
            return np.asarray(outputs(padded))[:, : x.shape[1]]

        def limits(z: np.ndarray) -> np.ndarray:
            nonlocal spent, found
            values = at(z)
            spent += values.shape[1]
            found = bool(np.any((values[0] <= target_of(problem)) & np.all(values[1:] <= 0, axis=0)))
            if found or spent >= BUDGET:
                raise Finished
            return values[1:] if z.ndim == 2 else values[1:, 0]

        options = {"vectorized": True, "updating": "deferred", "polish": False, "tol": 1e-9, "rng": random}
        with contextlib.suppress(Finished), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            while True:
                scipy.optimize.differential_evolution(
                    lambda z: at(z)[0] if z.size else np.zeros(0),
                    sides,
                    constraints=scipy.optimize.NonlinearConstraint(limits, -np.inf, 0),
                    integrality=[table is not None for table in tables],
                    **options,
                )
        return found, spent

    return tuple(map(np.array, zip(*map(run, range(seeds)), strict=True)))  # type: ignore[return-value]


def _values(step: Any, low: float, high: float) -> np.ndarray | None:
    if np.ndim(step):
        return np.array(step)
    return step * np.arange(np.ceil(low / step), np.floor(high / step) + 1) if step else None


def main(argv: Sequence[str] | None = None) -> jn.study.Report:
    options = parser_for("discrete", __doc__).parse_args(argv)
    jax.config.update("jax_enable_x64", True)
    suite, seeds, rows = problems.suite("discrete"), 2 if options.quick else 20, []
    for problem in suite[-1:] if options.quick else suite:
        lower, upper = problem.bounds
        starts = np.random.default_rng(1).uniform(lower, upper, (seeds, problem.x0.size))
        runs = {"ours, relax=False": ours(problem, starts, False), "SciPy": theirs(problem, seeds)}
        runs = runs if options.quick else {"ours": ours(problem, starts, True), **runs}
        rows += [
            (problem.name, solver, solved.mean(), np.median(costs), np.mean(costs))
            for solver, (solved, costs) in runs.items()
        ]
    table = pd.DataFrame(rows, columns=["problem", "solver", "solved", "median cost", "mean cost"])
    print(jn.study.to_markdown(table, digits=6))
    jn.study.to_csv(table, options.out / "designs.csv")
    report = jn.study.Report("Discrete designs").table(table, f"{seeds} seeds")
    report.save(options.out / "report.html")
    return report


if __name__ == "__main__":
    main()
