"""Noisy objectives, against Qiskit's SPSA, noisyopt, CMA-ES and Py-BOBYQA."""

import functools
import itertools
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import pandas as pd

import jaxopt_nsg as jn
from experiments.benchmarks.noise_cases import HALVES, Case, NoisyProblem, load
from experiments.benchmarks.noise_peers import DENSE, PEERS, SMALL_ONLY
from experiments.benchmarks.options import parser_for

OURS, SPALL, QISKIT = "jn.nsgsp()", "jn.spall()", "Qiskit SPSA"
SOLVERS = {OURS: jn.nsgsp(), SPALL: jn.spall()}
SEEDS, FEW_SEEDS = 11, 5
"""The peers other than Qiskit's first-order SPSA get the fewer, for the sake of time."""


@functools.cache
def compiled(name: str, problem: NoisyProblem, length: int | None) -> Callable[..., Any]:
    """One program serves every budget, and every noise level but the `length` of a simulation."""

    def solve(x0: Any, seed: Any, level: Any, budget: Any) -> Any:
        fun = lambda x, key: problem.sample(x, key, length or level)
        return jn.minimize(
            fun, x0, SOLVERS[name], bounds=problem.bounds, has_key=True, key=seed, max_evals=budget
        ).x

    return jax.jit(jax.vmap(solve, (0, 0, None, None)))


def our_answers(name: str, case: Case, seeds: int) -> np.ndarray:
    solve = compiled(name, case.problem, case.level if case.problem.family == "simulation" else None)
    return np.asarray(solve(case.problem.starts(seeds), np.arange(seeds), case.level, case.budget))


def peer_answers(name: str, case: Case, seeds: int) -> np.ndarray:
    starts, bounds, calls = case.problem.starts(seeds), case.problem.bounds, itertools.count()
    inside = lambda x: np.asarray(x, float) if bounds is None else np.clip(x, *bounds)
    draw = jax.jit(lambda x, call: case.fun(x, jax.random.key(call))).lower(starts[0], 0).compile()
    fun = lambda x: float(draw(inside(x), next(calls)))

    def answer(seed: int) -> np.ndarray:
        try:
            return inside(PEERS[name](fun, starts[seed], case, seed))
        except (ValueError, np.linalg.LinAlgError):  # It has diverged, and met a NaN.
            return np.full_like(starts[seed], np.nan)

    with warnings.catch_warnings(action="ignore"):
        return np.array([answer(seed) for seed in range(seeds)])


def median_error(name: str, case: Case, seeds: int) -> float:
    """NaN if the solver is not run at this size. An answer that is not finite has an infinite error."""
    if name in SMALL_ONLY and case.problem.region[0].size > DENSE:
        return np.nan
    seeds = seeds if name in (*SOLVERS, QISKIT) else min(seeds, FEW_SEEDS)
    answers = (our_answers if name in SOLVERS else peer_answers)(name, case, seeds)
    errors = np.asarray(jax.jit(jax.vmap(case.problem.mean))(answers)) - case.problem.f_star
    return float(np.median(np.where(np.isnan(errors), np.inf, errors)))


def race(cases: Iterable[Case], names: Sequence[str], seeds: int) -> pd.DataFrame:
    rows = {}
    for case in cases:
        label = (case.problem.family, case.name, case.level, case.budget)
        rows[label] = {name: median_error(name, case, seeds) for name in names}
        print(label, rows[label], flush=True)
    return pd.DataFrame(rows).T.rename_axis(["family", "problem", "noise", "budget"])


def verdict(table: pd.DataFrame) -> str:
    ours, peers = table[OURS], table.drop(columns=list(SOLVERS), errors="ignore")
    rivals = peers.drop(columns="noisyopt, calibrated").assign(
        noisyopt=peers.filter(like="noisyopt").min(axis=1)
    )
    wins = [f"{name} in {(ours < errors).sum()} of {errors.count()}" for name, errors in rivals.items()]
    behind = ours / peers.min(axis=1)
    text = f"{OURS} beats {', '.join(wins)}. It beats all in {(behind < 1).sum()} of {len(table)} cases, "
    text += f"and its error is at most {behind.max():.2g} times the best peer's."
    if QISKIT in table:
        ahead = (ours < table[QISKIT]).loc["circuit"]
        text += f" It is ahead of {QISKIT} on {ahead.sum()} of {len(ahead)} circuits. "
        text += f"{SPALL} has {(table[SPALL] / table[QISKIT]).median():.2g} times its error in the median."
    return text


def main(argv: Sequence[str] | None = None) -> jn.study.Report:
    parser = parser_for("noise", __doc__)
    parser.add_argument("--halves", nargs="+", choices=list(HALVES), default=list(HALVES))
    options = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)
    report, tables = jn.study.Report("Noise"), {}
    for half in options.halves[:1] if options.quick else options.halves:
        cases, names, seeds = load(half), [*SOLVERS, *PEERS], SEEDS
        if options.quick:
            cases = [replace(case, budget=300) for case in cases if case.name.startswith("queues")][:1]
            names, seeds = [OURS, "noisyopt", "noisyopt, calibrated", "CMA-ES"], 1
        tables[half] = table = race(cases, names, seeds)
        summary = f"Median true errors on the half named {half}. {verdict(table)}"
        print(jn.study.to_markdown(table, digits=2), summary, sep="\n")
        report.table(table, summary, digits=2)
    jn.study.to_csv(pd.concat(tables, names=["half"]), options.out / "errors.csv")
    report.save(options.out / "report.html")
    return report


if __name__ == "__main__":
    main()
