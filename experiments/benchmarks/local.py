"""Many-seed local solves, against Optimistix, Optax, JAXopt and SciPy."""

import warnings
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd
import scipy.optimize
import scipy.stats
from jax import Array

import jaxopt_nsg as jn
from experiments.benchmarks import local_cases
from experiments.benchmarks.local_cases import Case
from experiments.benchmarks.local_peers import MAX_STEPS, TOL, Solve, peers_for
from experiments.benchmarks.options import parser_for
from experiments.benchmarks.timing import Timing, time_call, time_in_turn, time_jitted

OURS = {"default": None, "jn.nsg()": jn.nsg()}
SCIPY = "SciPy L-BFGS-B"
SOLVED = 1e-4
"""The outside test: the projected gradient's largest entry is below this."""
SCIPY_STARTS = 16
HEAT = 64
HOPELESS = 2.5
"""A peer this many times slower than the best on the first `HEAT` starts does not enter the final."""


def ours(solver: Any) -> Solve:
    def solve(fun: Any, x0: Array, bounds: Any) -> tuple[Array, Array]:
        result = jn.minimize(fun, x0, solver, bounds=bounds, tol=TOL, max_steps=MAX_STEPS)
        return result.x, result.nfev

    return solve


def time_solver(case: Case, solve: Solve, mapping: str, starts: Array) -> Timing:
    one = lambda x0: solve(lambda x: case.fun(x), x0, case.bounds)
    batched = jax.vmap(one) if mapping == "vmap" else lambda starts: jax.lax.map(one, starts)
    return time_jitted(batched, starts, repeats=30, patience=0.5)


def time_scipy(case: Case, starts: Array) -> Timing:
    value_and_grad = jax.jit(jax.value_and_grad(case.fun))
    value_and_grad(starts[0])
    fun = lambda x: tuple(map(np.asarray, value_and_grad(x)))
    settings = {"gtol": TOL, "ftol": 0, "maxiter": MAX_STEPS}
    box = case.bounds and scipy.optimize.Bounds(*case.bounds)

    def solve_all() -> tuple[np.ndarray, np.ndarray]:
        found = [
            scipy.optimize.minimize(fun, x0, jac=True, bounds=box, method="L-BFGS-B", options=settings)
            for x0 in np.asarray(starts)
        ]
        return np.array([f.x for f in found]), np.array([f.nfev for f in found])

    return time_call(solve_all, repeats=2, patience=0.5)


def row(case: Case, solver: str, mapping: str, timing: Timing) -> dict[str, Any]:
    x, values = map(np.asarray, timing.output)
    low, high = case.bounds or (-np.inf, np.inf)
    gradient = np.asarray(jax.jit(jax.vmap(jax.grad(case.fun)))(x))
    return {
        "problem": case.name,
        "batch": case.batch,
        "solver": solver,
        "mapping": mapping,
        "starts run": len(x),
        "solved": np.mean(np.max(np.abs(np.clip(-gradient, low - x, high - x)), axis=1) < SOLVED),
        "µs per solve": 1e6 * timing.seconds / len(x),
        "ns per value": 1e9 * timing.seconds / values.sum(),
        "compile s": timing.compile_seconds,
        "MB": timing.peak_bytes / 1e6,
    }


def race(case: Case) -> list[dict[str, Any]]:
    starts = case.draw_starts()
    peers = peers_for(case.n, case.bounds is not None)
    mappings = ("map",) if case.batch == 1 else ("map", "vmap")
    heats = {(name, m): time_solver(case, peers[name], m, starts[:HEAT]) for name in peers for m in mappings}
    rows = {entry: row(case, *entry, timing) for entry, timing in heats.items()}
    pace = {entry: r["µs per solve"] / max(r["solved"], 1e-9) for entry, r in rows.items()}

    final = {(name, "vmap"): time_solver(case, ours(solver), "vmap", starts) for name, solver in OURS.items()}
    for name, m in heats:
        if pace[name, m] < HOPELESS * min(pace.values()):
            final[name, m] = (
                time_solver(case, peers[name], m, starts) if case.batch > HEAT else heats[name, m]
            )
    for entry, timing in zip(final, time_in_turn(list(final.values())), strict=True):
        rows[entry] = row(case, *entry, timing)
    return [*rows.values(), row(case, SCIPY, "loop", time_scipy(case, starts[:SCIPY_STARTS]))]


def ratios(table: pd.DataFrame) -> pd.DataFrame:
    """Per problem, how many times faster we are than the fastest JAX peer that solves about as many."""

    def compare(runs: pd.DataFrame) -> dict[str, Any]:
        default, nsg, scipy_row = (runs[runs.solver == name].iloc[0] for name in (*OURS, SCIPY))
        peers = runs[~runs.solver.isin([*OURS, SCIPY])].sort_values("µs per solve")
        able = peers[peers.solved >= min(default.solved, peers.solved.max()) - 0.1].iloc[0]
        optimistix = peers[peers.solver.str.startswith("Optimistix")]["compile s"]
        return {
            "µs": default["µs per solve"],
            "solved": default.solved,
            "fastest peer": f"{able.solver}, {able.mapping}",
            "peer solved": able.solved,
            "speed-up": able["µs per solve"] / default["µs per solve"],
            "nsg speed-up": able["µs per solve"] / nsg["µs per solve"],
            "nsg solved": nsg.solved,
            "over SciPy": scipy_row["µs per solve"] / default["µs per solve"],
            "compile s": default["compile s"],
            "Optimistix compile s": optimistix.iloc[0] if len(optimistix) else np.nan,
            "MB": default.MB,
        }

    groups = table.groupby(["problem", "batch"], sort=False)
    return (
        pd.DataFrame({key: compare(runs) for key, runs in groups})
        .T.infer_objects()
        .rename_axis(["problem", "batch"])
    )


def run(cases: Sequence[Case]) -> pd.DataFrame:
    rows: list[dict[str, Any]] = []
    for case in cases:
        timings = race(case)
        print(pd.DataFrame(timings).to_string(index=False, float_format="{:.3g}".format), flush=True)
        rows += timings
        jax.clear_caches()
    return pd.DataFrame(rows)


def main(argv: Sequence[str] | None = None) -> jn.study.Report:
    parser = parser_for("local", __doc__)
    parser.add_argument("--only", default="", help="race only the problems whose name holds this")
    parser.add_argument("--skip", nargs="+", default=[], help="leave out those whose name holds any of these")
    options = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)
    warnings.filterwarnings("ignore", "JAXopt is no longer maintained")

    groups = {"Problems": local_cases.main_cases(), "Batch sizes": local_cases.batch_cases()}
    if options.quick:
        groups = {"Problems": [local_cases.catalogue("rosenbrock", 2, 1)]}
    report = jn.study.Report("Local solves")
    for title, cases in groups.items():
        is_wanted = lambda name: options.only in name and not any(part in name for part in options.skip)
        if chosen := [case for case in cases if is_wanted(case.name)]:
            table = run(chosen)
            summary = ratios(table)
            means = {
                name: scipy.stats.gmean(summary[name]) for name in ("speed-up", "nsg speed-up", "over SciPy")
            }
            unbounded = summary[~summary.index.get_level_values("problem").str.endswith("bounded")]
            means["speed-up without bounds"] = scipy.stats.gmean(unbounded["speed-up"])
            verdict = "Geometric means: " + ", ".join(f"{name} {mean:.3g}" for name, mean in means.items())
            print(jn.study.to_markdown(summary, digits=3), verdict, sep="\n")
            report.heading(title).table(summary, verdict, digits=3).table(table, "Every timing", digits=3)
            report.figure(jn.study.plot_performance_profile(as_runs(table), "time"), "Time per solve")
            jn.study.to_csv(table, options.out / f"{title.lower().replace(' ', '_')}.csv")
    report.save(options.out / "report.html")
    return report


def as_runs(table: pd.DataFrame) -> pd.DataFrame:
    """One run per problem and solver, at its better mapping. A peer that cannot run a problem fails it."""
    runs = table.assign(seed=table.batch, time=table["µs per solve"], solved=table.solved >= 0.9)
    runs["solver"] = runs.solver.str.replace("JAXopt L-BFGS-B", "JAXopt L-BFGS")
    best = (
        runs.sort_values(["solved", "time"], ascending=[False, True])
        .groupby(["problem", "seed", "solver"])
        .first()
    )
    whole = best[["time", "solved"]].unstack().stack(future_stack=True).reset_index()
    return whole.assign(solved=whole.solved.eq(True))


if __name__ == "__main__":
    main()
