"""Throughput on two cores against one, and what a call of a black box costs. Linux only."""

import functools
import multiprocessing
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax
import numpy as np
import pandas as pd

import jaxopt_nsg as jn
import problems
from experiments.benchmarks.options import parser_for
from experiments.benchmarks.timing import Timing, time_call, time_in_turn

WANTED_RATIO = 1.7


def batch_of_seeds(quick: bool) -> tuple[Callable[[], Any], int]:
    problem, count = problems.get("rosenbrock", 10), 8 if quick else 20_000

    def solve(key: jax.Array) -> tuple[jax.Array, jax.Array]:
        result = jn.minimize(problem.fun, jax.random.uniform(key, (10,), minval=-2, maxval=2), jn.nsg())
        return result.x, result.status

    solve_all, keys = jn.parallel_vmap(solve), jax.random.split(jax.random.key(0), count)
    return lambda: solve_all(keys), count


def study(quick: bool) -> tuple[Callable[[], Any], int]:
    suite = [problems.get(name, 30) for name in ("rastrigin", "griewank")]
    solvers, seeds = {"PSO": jn.pso(), "PSO-NSG": jn.pso_nsg()}, 100
    return lambda: jn.study.run(suite, solvers, seeds=seeds, max_evals=200_000), 4 * seeds


Workload = Callable[[bool], tuple[Callable[[], Any], int]]


@functools.cache
def prepared(workload: Workload, quick: bool) -> tuple[Callable[[], Any], int]:
    jax.config.update("jax_enable_x64", True)
    return workload(quick)


def count_runs(workload: Workload, quick: bool) -> int:
    return prepared(workload, quick)[1]


def run_once(workload: Workload, quick: bool) -> None:
    jax.block_until_ready(prepared(workload, quick)[0]())


def pinned_process(cores: set[int]) -> ProcessPoolExecutor:
    """XLA sizes its threads when it starts, so the process is pinned from birth."""
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, cores)
    try:
        process = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
        process.submit(int).result()
        return process
    finally:
        os.sched_setaffinity(0, allowed)


def runs_per_second(workload: Workload, quick: bool, cores: list[int]) -> list[float]:
    """On one core and on two, timed in turn."""

    def timed(process: ProcessPoolExecutor) -> Timing:
        runs = process.submit(count_runs, workload, quick).result()
        return Timing(lambda: process.submit(run_once, workload, quick).result(), runs, np.nan)

    with pinned_process(set(cores[:1])) as one, pinned_process(set(cores[:2])) as two:
        timings = time_in_turn([timed(one), timed(two)], repeats=2 if quick else 5, patience=30)
    return [timing.output / timing.seconds for timing in timings]


def scaling(quick: bool) -> pd.DataFrame:
    cores = sorted(os.sched_getaffinity(0))
    if len(cores) < 2:
        raise SystemExit("This benchmark needs two cores.")
    workloads = {"batch of seeds": batch_of_seeds} | ({} if quick else {"study": study})
    rates = {name: runs_per_second(workload, quick, cores) for name, workload in workloads.items()}
    table = pd.DataFrame(rates, index=["runs/s, one core", "runs/s, two cores"]).T.rename_axis("workload")
    return table.assign(ratio=table.iloc[:, 1] / table.iloc[:, 0])


def overhead(solver: Any, vectorized: bool, budget: int) -> float:
    """Microseconds per value spent outside the function, the solver's own work included."""
    ripples = lambda x: np.sum(x * x - 10 * np.cos(6 * x), axis=-1)
    batches: list[np.ndarray] = []
    is_logging = True

    def fun(x: np.ndarray) -> Any:
        if is_logging:
            batches.append(x)
        return ripples(x)

    box = jn.black_box(fun, vectorized=vectorized)
    solve = lambda: jn.minimize(box, np.full(10, 3.0), solver, bounds=(-5, 5), max_evals=budget)
    values, is_logging = int(solve().nfev), False
    alone = time_call(lambda: len([ripples(x) for x in batches])).seconds
    return 1e6 * (time_call(solve).seconds - alone) / values


def overheads(quick: bool) -> pd.DataFrame:
    cases = {
        "swarm": (jn.pso(), False),
        "swarm, vectorized": (jn.pso(), True),
        "hopping with differences": (jn.hopping(), False),
        "Spall's SPSA, two values a callback": (jn.spall(), False),
    }
    chosen = list(cases.items())[: 1 if quick else None]
    costs = {name: overhead(*case, budget=500 if quick else 50_000) for name, case in chosen}
    return pd.Series(costs, name="µs per value").rename_axis("black box of 10 variables").to_frame()


def main(argv: Sequence[str] | None = None) -> jn.study.Report:
    options = parser_for("cores", __doc__).parse_args(argv)
    jax.config.update("jax_enable_x64", True)
    cores, calls = scaling(options.quick), overheads(options.quick)
    verdict = f"The least gain from a second core is {cores.ratio.min():.2f}×; we aim for {WANTED_RATIO}×."
    print(jn.study.to_markdown(cores, digits=3), verdict, jn.study.to_markdown(calls, digits=3), sep="\n\n")
    jn.study.to_csv(cores, options.out / "cores.csv")
    jn.study.to_csv(calls, options.out / "black_box.csv")
    report = jn.study.Report("Cores and black boxes").table(cores, verdict, digits=3)
    report = report.table(calls, "Time outside the function.", digits=3)
    report.save(options.out / "report.html")
    return report


if __name__ == "__main__":
    main()
