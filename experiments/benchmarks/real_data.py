"""Whether `success` is true of regressions on real, unscaled data, from near and far starts."""

import argparse
import time
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxopt_nsg as jn
from experiments.benchmarks.options import parser_for
from experiments.benchmarks.real_data_models import HALVES, Data, Model, models
from experiments.benchmarks.real_data_references import reference

DTYPES = ("float64", "float32")
GRADIENTS = {"exact": 5000, "differences": 2000, "black box": 300}
"""`max_evals` pays for this many values with gradients: 2 evaluations each if exact, or else 2n + 1."""
STARTS, BLACK_BOX_STARTS, QUICK_STARTS = 100, 2, 10
"""Seeded ones, besides zeros and ones."""
QUICK = ("trend/inflation quadratic", "Poisson/cpunish", "lasso/diabetes")
CONFIGURATION = ["dtype", "oracle"]


def starts(model: Model, dtype: str, count: int = STARTS) -> dict[str, np.ndarray]:
    """Zeros, ones, and points 1 to 1,000 standard errors from the solution, all moved into the bounds.

    The even ones are displaced by marginal standard errors, and so leave the valley of correlated
    variables. The odd ones follow the covariance. A smaller `count` gives the first of the same points.
    """
    solution = reference(model, dtype)
    random = np.random.default_rng(zlib.crc32(model.name.encode()))
    roots = {"marginal": np.diag(np.linalg.norm(solution.root, axis=1)), "covariance": solution.root}
    points = {"zeros": np.zeros(model.size), "ones": np.ones(model.size)}
    for index in range(count):
        kind = list(roots)[index % 2]
        distance, direction = 10 ** random.uniform(0, 3), random.normal(size=model.size)
        points[f"{kind} {index}"] = (
            solution.x + distance / np.linalg.norm(direction) * roots[kind] @ direction
        )
    bounds = model.bounds or (-np.inf, np.inf)
    return {name: np.clip(x, *bounds).astype(dtype) for name, x in points.items()}


def _with_differences(model: Model) -> Any:
    """The default takes no oracle, so this names the public solver that is nearest to its choice."""
    oracle = jn.finite_difference()
    if model.l1 is not None:
        return jn.nsg(oracle=oracle)
    if model.ball is not None:
        return jn.sqp(oracle=oracle)
    return jn.bfgs(oracle=oracle) if model.rows is None else jn.reduced_gradient(oracle=oracle)


def _minimize(model: Model, oracle: str, x0: Any, data: Data, **options: Any) -> jn.Result:
    def on_host(x: Any) -> Any:
        with np.errstate(all="ignore"):
            return model.loss(x, model.data, np)

    constraints: list[Any] = [] if model.rows is None else [jn.LinearConstraint(*model.rows)]
    if model.ball is not None:
        constraints.append(jn.NonlinearConstraint(model.squared_slopes, upper=model.ball))
    settings: dict[str, Any] = {
        "solver": _with_differences(model) if oracle == "differences" else None,
        "args": () if oracle == "black box" else (data,),
        "bounds": model.bounds and jn.Bounds(*model.bounds),
        "constraints": constraints,
        "regularizer": None if model.l1 is None else jn.regularizers.l1(model.l1),
        "max_evals": GRADIENTS[oracle] * (2 if oracle == "exact" else 2 * model.size + 1),
    }
    fun = jn.black_box(on_host) if oracle == "black box" else lambda x, data: model.loss(x, data, jnp)
    return jn.minimize(fun, x0, **(settings | options))


def solve(model: Model, dtype: str, oracle: str, x0: Any, **options: Any) -> jn.Result:
    """One run, outside `jit`. The `options` go to `jn.minimize`, and replace the benchmark's own."""
    rounded = model.astype(dtype)
    with jax.enable_x64(dtype == "float64"):
        return _minimize(rounded, oracle, np.asarray(x0, dtype), rounded.data, **options)


def judge(model: Model, dtype: str, x: Any) -> dict[str, Any]:
    """Whether `x` is right, in float64."""
    solution, x = reference(model, dtype), np.asarray(x, float)
    excess, is_feasible = solution.model.value(x) - solution.fun, solution.is_feasible(x)
    is_right = is_feasible and abs(excess) <= solution.allowed
    return {"excess": excess, "allowed": solution.allowed, "feasible": is_feasible, "right": is_right}


def run(model: Model, dtype: str, oracle: str, count: int = STARTS) -> pd.DataFrame:
    """One row for each start."""
    points, rounded = starts(model, dtype, count), model.astype(dtype)
    x0s = np.stack(list(points.values()))

    def outcome(x0: Any, data: Data) -> tuple[Any, ...]:
        result = _minimize(rounded, oracle, x0, data)
        return result.x, result.status, result.nfev + result.njev

    # Most who work in float32 have 64-bit types switched off, so the solver gets no help from them.
    with jax.enable_x64(dtype == "float64"):
        x, status, cost = jax.device_get(jax.jit(jax.vmap(outcome, (0, None)))(x0s, rounded.data))
    labels = {"model": model.name, "family": model.family, "half": model.half}
    return pd.DataFrame(
        {
            **labels,
            "dtype": dtype,
            "oracle": oracle,
            "start": list(points),
            "finite": [np.isfinite(rounded.value(x0)) for x0 in x0s],
            "status": [jn.Status(code).name for code in status],
            "success": status == jn.Status.CONVERGED,
            **pd.DataFrame([judge(model, dtype, point) for point in x]),
            "cost": cost,
        }
    )


def summarise(table: pd.DataFrame, by: Any) -> pd.DataFrame:
    """The share and the cost are of the runs whose start has a finite value."""

    def counts(runs: pd.DataFrame) -> pd.Series:
        finite = runs[runs.finite]
        return pd.Series(
            {
                "runs": len(runs),
                "finite starts": len(finite),
                "right successes": (runs.success & runs.right).sum(),
                "% of finite": round(100 * (finite.success & finite.right).mean(), 1),
                "false successes": (runs.success & ~runs.right).sum(),
                "right, no success": (~runs.success & runs.right).sum(),
                "median cost": finite.cost.median(),
            }
        )

    return table.groupby(by, sort=False).apply(counts)


def compare(table: pd.DataFrame, earlier: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    """The right and the false successes, on the runs that both tables have."""
    both = table.merge(earlier, on=["model", *CONFIGURATION, "start"], suffixes=("", "_before"))
    counts = both[by].assign(
        runs=1,
        before=both.success_before & both.right_before,
        now=both.success & both.right,
        change=lambda counts: counts.now.astype(int) - counts.before.astype(int),
        **{"false before": both.success_before & ~both.right_before, "false now": both.success & ~both.right},
    )
    return counts.groupby(by, sort=False).sum()


def _parser() -> argparse.ArgumentParser:
    parser = parser_for("real_data", __doc__)
    parser.add_argument("--only", default="", help="run only the models whose name holds this")
    parser.add_argument("--half", choices=(*HALVES, "both"), default="both")
    parser.add_argument("--dtype", nargs="+", choices=DTYPES, default=DTYPES)
    parser.add_argument("--oracle", nargs="+", choices=GRADIENTS, default=("exact", "differences"))
    parser.add_argument("--black-box", action="store_true", help="also solve in NumPy, from a few starts")
    parser.add_argument("--starts", type=int, help=f"seeded starts, {STARTS} unless given")
    parser.add_argument("--against", type=Path, metavar="RUNS_CSV", help="an earlier run, to compare with")
    return parser


def main(argv: Sequence[str] | None = None) -> jn.study.Report:
    parser = _parser()
    options = parser.parse_args(argv)
    # This run may overwrite the file.
    earlier = None if options.against is None else pd.read_csv(options.against)
    names = QUICK if options.quick and not options.only else [n for n in models() if options.only in n]
    chosen = [models()[name] for name in names if options.half in (models()[name].half, "both")]
    if not chosen:
        parser.error(f"no model is chosen. The models are {', '.join(models())}.")
    oracles = dict.fromkeys([*options.oracle, *["black box"] * options.black_box])
    count = (QUICK_STARTS if options.quick else STARTS) if options.starts is None else options.starts
    tables = []
    for model in chosen:
        began = time.perf_counter()
        for dtype in options.dtype:
            for oracle in oracles:
                most = BLACK_BOX_STARTS if oracle == "black box" else count
                tables.append(run(model, dtype, oracle, min(count, most)))
        jax.clear_caches()
        # Saving as it goes keeps what is done, should the long run be cut short.
        table = pd.concat(tables, ignore_index=True)
        jn.study.to_csv(table, options.out / "runs.csv")
        runs = table[table.model == model.name]
        right, false = (runs.success & runs.right).sum(), (runs.success & ~runs.right).sum()
        counts = f"{right} right and {false} false successes from {runs.finite.sum()} finite starts"
        print(f"{model.name}: {counts}, in {time.perf_counter() - began:.0f} s", flush=True)
    summaries = {
        "By family": summarise(table, "family"),
        "By half": summarise(table, ["half", *CONFIGURATION]),
        "By configuration": summarise(table, CONFIGURATION),
    }
    if earlier is not None:
        by_model = compare(table, earlier, ["model", *CONFIGURATION])
        summaries["Models with fewer right successes than before"] = by_model[by_model.change < 0]
        summaries["Right successes, before and now"] = compare(table, earlier, CONFIGURATION)
    report = jn.study.Report("Real data")
    for title, summary in summaries.items():
        print(f"\n{title}\n\n{jn.study.to_markdown(summary)}")
        report.table(summary, title, digits=6)
    report.table(summarise(table, ["model", *CONFIGURATION]), "By model", digits=6)
    report.save(options.out / "report.html")
    return report


if __name__ == "__main__":
    main()
