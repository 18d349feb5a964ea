"""NIST's nonlinear regressions, as `sif2jax` states them, minimised as plain sums of squares."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd
import scipy.optimize

import jaxopt_nsg as jn
from experiments.benchmarks.cutest import as_problem
from experiments.benchmarks.options import parser_for

CERTIFIED = {
    "BENNETT5LS": 5.2404744073e-04,
    "BOXBODLS": 1.1680088766e03,
    "CHWIRUT1LS": 2.3844771393e03,
    "CHWIRUT2LS": 5.1304802941e02,
    "DANIWOODLS": 4.3173084083e-03,
    "GAUSS1LS": 1.3158222432e03,
    "GAUSS2LS": 1.2475282092e03,
    "GAUSS3LS": 1.2444846360e03,
    "HAHN1LS": 1.5324382854e00,
    "KIRBY2LS": 3.9050739624e00,
    "LANCZOS1LS": 1.4307867721e-25,
    "LANCZOS2LS": 2.2299428125e-11,
    "MGH09LS": 3.0750560385e-04,
    "MGH10LS": 8.7945855171e01,
    "MGH10SLS": 8.7945855171e01,
    "MGH17LS": 5.4648946975e-05,
    "MGH17SLS": 5.4648946975e-05,
    "MISRA1ALS": 1.2455138894e-01,
    "MISRA1BLS": 7.5464681533e-02,
    "MISRA1CLS": 4.0966836971e-02,
    "MISRA1DLS": 5.6419295283e-02,
    "NELSONLS": 3.7976833176e00,
    "RAT42LS": 8.0565229338e00,
    "RAT43LS": 8.7864049080e03,
    "ROSZMAN1LS": 4.9484847331e-04,
}
"""Residual sums of squares, from NIST's Statistical Reference Datasets."""
DIGITS, ZERO = 1e-4, 1e-12
"""A value is the certified one if it exceeds it by at most this share, or by this much."""


def load() -> list[tuple[jn.Problem, float]]:
    """Every start of every regression, with its certified value."""
    import sif2jax

    sources: list[Any] = [p for p in sif2jax.unconstrained_minimisation_problems if p.name in CERTIFIED]
    return [
        (as_problem(type(p)(y0_iD=start)), CERTIFIED[p.name])
        for p in sources
        for start in sorted(p.provided_y0s)
    ]


def solve_ours(problem: jn.Problem) -> tuple[float, bool, int]:
    result = jn.minimize(problem.fun, problem.x0)
    return float(result.fun), bool(result.success), int(result.nfev + result.njev)


def solve_scipy(problem: jn.Problem) -> tuple[float, bool, int]:
    both = jax.jit(jax.value_and_grad(problem.fun))
    found = scipy.optimize.minimize(lambda x: tuple(map(np.asarray, both(x))), problem.x0, jac=True)
    return float(found.fun), bool(found.success), 2 * found.nfev


SOLVERS = {"default": solve_ours, "SciPy BFGS": solve_scipy}


def attempt(problem: jn.Problem, certified: float, solver: str) -> dict[str, Any]:
    fun, success, cost = SOLVERS[solver](problem)
    reaches = fun <= certified + max(DIGITS * certified, ZERO)
    return {
        "problem": problem.name,
        "solver": solver,
        "fun": fun,
        "certified": certified,
        "cost": cost,
        "starts": 1,
        "solved": reaches and success,
        "no success at the certified value": reaches and not success,
        "success elsewhere": success and not reaches,
    }


def main(argv: Sequence[str] | None = None) -> jn.study.Report:
    options = parser_for("nist", __doc__).parse_args(argv)
    jax.config.update("jax_enable_x64", True)
    if options.quick:
        # Importing the collection alone takes a minute, so the short form stands in a problem of our own.
        import problems

        chosen = [(problems.get("rosenbrock"), 0.0)]
    else:
        chosen = load()
    table = pd.DataFrame([attempt(*pair, solver) for pair in chosen for solver in SOLVERS])
    summary = table.groupby("solver", sort=False).sum().loc[:, "starts":]
    print(jn.study.to_markdown(summary))
    jn.study.to_csv(table, options.out / "runs.csv")
    report = jn.study.Report("NIST").table(summary, "Starts").table(table, "Every run", digits=8)
    report.save(options.out / "report.html")
    return report


if __name__ == "__main__":
    main()
