"""Race the solvers for linear constraints against SciPy's SLSQP and trust-constr.

SciPy gets jitted exact derivatives, Hessians included, and only independent rows. On a medium problem all
solve from the same feasible starts, once compiled. Each large run is a new process, timed with compilation.
"""

import multiprocessing
import re
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxopt_nsg as jn
import problems
from experiments.benchmarks.options import parser_for
from experiments.benchmarks.timing import Timing, time_call, time_jitted

OURS: dict[str, Callable[[], Any]] = {"reduced_gradient": jn.reduced_gradient, "sprgb": jn.sprgb}
PEERS = ("SLSQP", "trust-constr")
STARTS = 50
ACCURACY, FEASIBILITY = 1e-4, 1e-6
UNDEFINED_OUTSIDE = ("hs62", "hs105", "hs112", "horst_concave")
"""Their objectives are NaN somewhere beyond the bounds."""
LARGEST_SLSQP = 2000
"""SLSQP keeps about nine dense n × n matrices."""
PATIENCE = 20
"""Seconds for one large run."""


def feasible_starts(problem: jn.Problem, count: int) -> np.ndarray:
    """Random mixtures of vertices of the feasible part of the box of starts."""
    from scipy import optimize

    rng, (rows,), n = np.random.default_rng(0), problem.constraints, problem.x0.size
    box = problem.bounds if problem.start_box is None else problem.start_box
    vertex = lambda cost: optimize.milp(cost, constraints=(rows.A, rows.lower, rows.upper), bounds=box).x
    vertices = np.array([vertex(cost) for cost in rng.normal(size=(4 * n, n))])
    return np.clip(rng.dirichlet(np.full(len(vertices), 1 / n), count) @ vertices, *box)


def scipy_solver(problem: jn.Problem, method: str) -> Callable[[np.ndarray], np.ndarray]:
    from scipy import optimize, sparse

    (rows,) = problem.constraints
    if sparse.issparse(rows.A):
        matrix = rows.A.toarray() if method == "SLSQP" else rows.A
        constraints = [optimize.LinearConstraint(matrix, rows.lower, rows.upper)]
    else:
        equal = np.flatnonzero(rows.lower == rows.upper)
        ranks = [0, *(np.linalg.matrix_rank(rows.A[equal[: i + 1]]) for i in range(len(equal)))]
        groups = [equal[np.diff(ranks) > 0], np.flatnonzero(rows.lower < rows.upper)]
        constraints = [
            optimize.LinearConstraint(rows.A[g], rows.lower[g], rows.upper[g]) for g in groups if len(g)
        ]

    both = jax.jit(jax.value_and_grad(problem.fun))
    hessian = jax.jit(jax.hessian(problem.fun))
    product = jax.jit(lambda x, v: jax.jvp(jax.grad(problem.fun), (x,), (v,))[1])
    options: dict[str, Any] = {"options": {"maxiter": 1000}}
    if method == "trust-constr" and sparse.issparse(rows.A):
        options["hessp"] = lambda x, v: np.asarray(product(x, v.astype(float)))
    elif method == "trust-constr":
        options["hess"] = lambda x: np.asarray(hessian(x))

    def fun(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = both(x)
        return float(value), np.asarray(gradient)

    # trust-constr leaves the bounds unless told not to, which slows it, so it is told only where it must be.
    must_keep_bounds = method == "trust-constr" and problem.name in UNDEFINED_OUTSIDE
    box = None if problem.bounds is None else optimize.Bounds(*problem.bounds, keep_feasible=must_keep_bounds)

    def solve(x0: np.ndarray) -> np.ndarray:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return optimize.minimize(
                fun, x0, method=method, jac=True, bounds=box, constraints=constraints, **options
            ).x

    return solve


def our_solver(problem: jn.Problem, name: str) -> Callable[..., Any]:
    options = {"bounds": problem.bounds, "constraints": problem.constraints}
    return lambda x0, seed=0: jn.minimize(problem.fun, x0, OURS[name](), key=seed, **options).x


def is_solved(problem: jn.Problem, x: np.ndarray) -> bool:
    assert problem.f_star is not None
    (rows,), (low, high) = problem.constraints, problem.bounds or (-np.inf, np.inf)
    violation = np.max(np.concatenate([rows.lower - rows.A @ x, rows.A @ x - rows.upper, low - x, x - high]))
    error = float(problem.fun(x)) - problem.f_star
    return bool(violation <= FEASIBILITY and error <= ACCURACY * (abs(problem.f_star) or 1))


def race_medium(problem: jn.Problem, names: Sequence[str], count: int) -> list[dict[str, Any]]:
    starts = feasible_starts(problem, count)

    def timed(name: str) -> Timing:
        if name in OURS:
            return time_jitted(jax.vmap(our_solver(problem, name)), starts, np.arange(count))
        solve = scipy_solver(problem, name)
        solve(starts[0])
        return time_call(lambda: [solve(start) for start in starts])

    return [
        {
            "problem": problem.name,
            "solver": name,
            "ms": 1e3 * timing.seconds,
            "compile s": timing.compile_seconds,
        }
        | {"solved": np.mean([is_solved(problem, x) for x in np.asarray(timing.output)])}
        for name, timing in zip(names, map(timed, names), strict=True)
    ]


def large_problem(name: str, scale: int) -> jn.Problem:
    """A name that ends in "_moved" has its optimum moved from 0 to a random feasible point."""
    plain = name.removesuffix("_moved")
    problem = problems.get(plain, scale * problems.get(plain).x0.size)
    if name == plain:
        return problem
    centre = np.random.default_rng(0).uniform(-4, 4, problem.x0.size)
    centre -= centre.mean()
    return replace(problem, fun=lambda x: problem.fun(x - centre), x_star=centre)


def peak_megabytes() -> float:
    """Of this process, on Linux. `getrusage` would give the parent's peak, if that is higher."""
    status = Path("/proc/self/status")
    found = re.search(r"VmHWM:\s*(\d+) kB", status.read_text()) if status.exists() else None
    return int(found[1]) / 1024 if found else np.nan


def run_large(name: str, scale: int, solver: str) -> dict[str, Any]:
    jax.config.update("jax_enable_x64", True)
    problem = large_problem(name, scale)
    began = time.perf_counter()
    x = np.asarray((our_solver if solver in OURS else scipy_solver)(problem, solver)(problem.x0))
    seconds = time.perf_counter() - began
    peak = peak_megabytes()
    return {"seconds": seconds, "peak MB": peak, "solved": is_solved(problem, x), "f": float(problem.fun(x))}


def race_large(name: str, scale: int, solver: str) -> dict[str, Any]:
    row = {"problem": name, "n": large_problem(name, scale).x0.size, "solver": solver}
    if solver == "SLSQP" and row["n"] > LARGEST_SLSQP:
        return row | {"note": "not run: dense"}
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        try:
            return row | pool.apply_async(run_large, (name, scale, solver)).get(PATIENCE)
        except multiprocessing.TimeoutError:
            return row | {"note": f"stopped after {PATIENCE} s"}


def main(argv: Sequence[str] | None = None) -> "jn.study.Report":
    import pandas as pd

    parser = parser_for("linear", __doc__)
    parser.add_argument("--only", choices=["medium", "large"], help="run one of the two races")
    options = parser.parse_args(argv)
    options.out.mkdir(parents=True, exist_ok=True)
    jax.config.update("jax_enable_x64", True)

    tables, names = {}, [name for name in (*OURS, *PEERS) if not (options.quick and name == "sprgb")]
    if options.only != "large":
        suite = problems.suite("sprgb_medium")[: 1 if options.quick else None]
        table = pd.DataFrame(
            row for p in suite for row in race_medium(p, names, 2 if options.quick else STARTS)
        )
        ours = table.problem.map(table.query("solver == 'reduced_gradient'").set_index("problem").ms)
        tables["medium"] = table.assign(**{"× reduced_gradient": table.ms / ours})
    if options.only != "medium" and not options.quick:
        large = [*(problem.name for problem in problems.suite("sprgb_large")), "rastrigin_sum_zero_moved"]
        cases = [(name, 1, solver) for name in large for solver in names] + [
            (name, 10, "sprgb") for name in large
        ]
        tables["large"] = pd.DataFrame(race_large(*case) for case in cases)
    report = jn.study.Report("Linear constraints")
    for title, table in tables.items():
        report.table(table, f"The {title} problems", digits=4)
        print(f"\n{table.to_string(index=False, float_format='{:.4g}'.format, na_rep='')}")
        jn.study.to_csv(table, options.out / f"{title}.csv")
    report.save(options.out / "report.html")
    return report


if __name__ == "__main__":
    main()
