"""Designs as black boxes: the calls that it takes to come near the optimum, against COBYQA and SLSQP."""

import contextlib
import functools
import itertools
import warnings
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy.optimize

import jaxopt_nsg as jn
import problems
from experiments.benchmarks import constrained
from experiments.benchmarks.options import parser_for

NAMES = (*constrained.NAMES, "cantilever")
SEEDS = {"tune": range(20), "report": range(20, 40)}
BUDGET = 400
ERROR, VIOLATION = 1e-3, 1e-6
"""A call has arrived if its value is this near the optimum, and no row is violated by more than this share of
how much its slope there would change it across the box."""
FAILURES = 0.05
OURS = "default"


class Over(Exception):
    """Ends a run that has arrived, or has spent its budget."""


@functools.cache
def compiled(name: str) -> tuple[jn.Problem, Callable[..., jax.Array], np.ndarray]:
    """The problem, its objective and rows as one function, and the violations that are allowed."""
    problem = problems.get(name)
    (limits,) = problem.constraints
    rows = jax.jit(lambda x: jnp.append(problem.fun(x), limits.fun(x)))
    slopes = np.abs(jax.jacfwd(limits.fun)(problem.x_star)) * np.subtract(*problem.bounds[::-1])
    return problem, rows, VIOLATION * slopes.max(axis=1)


class Simulator:
    """One call gives the objective and all rows. It fails at random, and notes the first arrival."""

    def __init__(self, name: str, seed: int, failures: float) -> None:
        self.problem, self.rows, self.allowed = compiled(name)
        self.rng, self.failures = np.random.default_rng(seed), failures
        self.x0 = self.rng.uniform(*self.problem.bounds)
        self.calls, self.arrival = 0, np.inf

    def __call__(self, x: np.ndarray) -> np.ndarray:
        if self.calls == BUDGET or self.arrival < np.inf:
            raise Over
        self.calls += 1
        rows = np.array(self.rows(x))
        if self.rng.random() < self.failures:
            return rows * np.nan
        if abs(rows[0] / self.problem.f_star - 1) <= ERROR and np.all(rows[1:] <= self.allowed):
            self.arrival = self.calls
        return rows


LIMITS = jn.OutputConstraint(lambda rows: rows, upper=0)


def solve_ours(simulator: Simulator) -> None:
    def simulate(x: np.ndarray) -> tuple[float, np.ndarray]:
        rows = simulator(x)
        return rows[0], rows[1:]

    fun = jn.black_box(simulate, returns=(0.0, np.zeros_like(simulator.allowed)))
    jn.minimize(fun, simulator.x0, bounds=simulator.problem.bounds, constraints=LIMITS, has_aux=True)


def solve_scipy(method: str, is_scaled: bool, simulator: Simulator) -> None:
    """It pays once for each point. Scaled, it sees the unit box and an objective that starts at size 1."""
    lower, upper = simulator.problem.bounds
    units = upper - lower if is_scaled else np.ones_like(lower)
    once = functools.cache(lambda *z: simulator(np.clip(np.array(z) * units, lower, upper)))
    start = simulator.x0 / units
    size = abs(once(*start)[0]) if is_scaled else 1
    # SciPy advises a first radius of a tenth of the distance to go.
    radii = {"initial_tr_radius": 0.1 if is_scaled else 1, "final_tr_radius": 1e-9}
    scipy.optimize.minimize(
        lambda z: once(*z)[0] / size,
        start,
        method=method,
        bounds=scipy.optimize.Bounds(lower / units, upper / units),
        constraints={"type": "ineq", "fun": lambda z: -once(*z)[1:]},
        options={"maxiter": BUDGET} | ({"ftol": 1e-9} if method == "SLSQP" else radii),
    )


SOLVERS: dict[str, Callable[[Simulator], None]] = {OURS: solve_ours} | {
    method + ", scaled" * is_scaled: functools.partial(solve_scipy, method, is_scaled)
    for method in ("COBYQA", "SLSQP")
    for is_scaled in (False, True)
}
FAILING = f"{OURS}, {FAILURES:.0%} failing"


def race(names: Sequence[str], solvers: Sequence[str], seeds: Sequence[int]) -> pd.DataFrame:
    rows = []
    for name, solver, seed in itertools.product(names, solvers, seeds):
        simulator = Simulator(name, seed, FAILURES * (solver == FAILING))
        with contextlib.suppress(Over), warnings.catch_warnings(action="ignore"):
            SOLVERS[OURS if solver == FAILING else solver](simulator)
        rows.append({"problem": name, "solver": solver, "seed": seed, "calls": simulator.arrival})
    return pd.DataFrame(rows)


def summarise(table: pd.DataFrame) -> pd.DataFrame:
    """The median calls, in which a run that never arrives counts as infinite, and the share that arrive."""
    in_words = lambda calls: f"{calls.median():g} ({np.isfinite(calls).mean():.0%})"
    return table.pivot_table("calls", "solver", "problem", in_words, sort=False)


def main(argv: Sequence[str] | None = None) -> jn.study.Report:
    parser = parser_for("simulations", __doc__)
    parser.add_argument("--half", choices=list(SEEDS), default="report")
    options = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)
    if options.quick:
        table = race(["three_bar_truss"], [OURS, FAILING, "SLSQP"], range(3))
    else:
        table = race(NAMES, [*SOLVERS, FAILING], SEEDS[options.half])
    summary = summarise(table)
    print(jn.study.to_markdown(summary))
    jn.study.to_csv(table, options.out / f"{options.half}.csv")
    report = jn.study.Report("Designs as black boxes").table(
        summary, "Median calls, and the share that arrive"
    )
    calls = table.pivot(index=["problem", "seed"], columns="solver", values="calls")
    print(f"With failures, {np.mean(calls[FAILING] <= 2 * calls[OURS]):.1%} arrive within twice the calls.")
    report.table(table, "Every run").save(options.out / "report.html")
    return report


if __name__ == "__main__":
    main()
