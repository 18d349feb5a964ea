"""NIST's nonlinear regressions, as `sif2jax` states them: values, standard errors and evaluations."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy.optimize
from jax import Array

import jaxopt_nsg as jn
from experiments.benchmarks.options import parser_for

CERTIFIED = Path(__file__).parents[1] / "published" / "nist.csv"
DIGITS, ZERO = 1e-6, 1e-22
"""A value is the certified one if it exceeds it by at most this share, or by this much."""


class Regression(NamedTuple):
    name: str
    residuals: Callable[[Any], Array]
    starts: list[np.ndarray]
    sum_of_squares: float
    stderr: np.ndarray | None


def residuals_in(source: Any) -> Callable[[Any], Array]:
    """`sif2jax` gives only the sum. The residuals are what its program squares last."""
    closed = jax.make_jaxpr(lambda x: source.objective(x, source.args))(source.y0)
    square = [equation for equation in closed.eqns if equation.primitive.name == "integer_pow"][-1]
    program = closed.jaxpr.replace(outvars=square.invars)
    return lambda x: jax.core.eval_jaxpr(program, closed.consts, x)[0]


def load() -> list[Regression]:
    import sif2jax

    sources: dict[str, Any] = {source.name: source for source in sif2jax.unconstrained_minimisation_problems}
    return [
        Regression(
            name,
            residuals_in(sources[name]),
            [np.asarray(type(sources[name])(y0_iD=i).y0) for i in sorted(sources[name].provided_y0s)],
            least,
            np.array(errors.split(), float) if errors else None,
        )
        for name, least, errors in pd.read_csv(CERTIFIED, comment="#").fillna("").itertuples(index=False)
    ]


def attempts(regression: Regression) -> list[dict[str, Any]]:
    """Both solvers have exact Jacobians and their default settings."""
    values, jacobian = jax.jit(regression.residuals), jax.jit(jax.jacfwd(regression.residuals))
    rows = []
    for x0 in regression.starts:
        ours = jn.least_squares(regression.residuals, x0)
        theirs = scipy.optimize.least_squares(values, x0, jacobian)
        expected = regression.stderr
        if expected is None:
            model, zeros = (lambda _, *x: values(np.array(x))), np.zeros(ours.residuals.size)
            fitted = scipy.optimize.curve_fit(
                model, zeros, zeros, ours.x, jac=lambda _, *x: jacobian(np.array(x))
            )
            expected = np.sqrt(np.diag(fitted[1]))
        error = float(np.max(np.abs(ours.stderr / expected - 1)))
        for solver, found, half, off in [
            ("ours", ours, ours.fun, error),
            ("SciPy", theirs, theirs.cost, np.nan),
        ]:
            reaches = bool(2 * half <= regression.sum_of_squares * (1 + DIGITS) + ZERO)
            rows.append(
                {
                    "problem": regression.name,
                    "solver": solver,
                    "solved": reaches and bool(found.success),
                    "success elsewhere": bool(found.success) and not reaches,
                    "cost": int(found.nfev + found.njev),
                    "error of stderr": off,
                }
            )
    return rows


def main(argv: Sequence[str] | None = None) -> jn.study.Report:
    options = parser_for("nist", __doc__).parse_args(argv)
    jax.config.update("jax_enable_x64", True)
    # Importing the collection alone takes a minute, so the short form fits the mean of three numbers.
    mean = Regression("mean", lambda x: x - jnp.array([1.0, 2.0, 6.0]), [np.ones(1)], 14.0, None)
    table = pd.DataFrame([row for each in ([mean] if options.quick else load()) for row in attempts(each)])
    summary = table.groupby("solver", sort=False).agg(
        starts=("solved", "size"),
        solved=("solved", "sum"),
        success_elsewhere=("success elsewhere", "sum"),
        median_cost=("cost", "median"),
        total_cost=("cost", "sum"),
        stderr_to_four_digits=("error of stderr", lambda errors: np.sum(errors <= 1e-4)),
    )
    print(jn.study.to_markdown(summary))
    jn.study.to_csv(table, options.out / "runs.csv")
    report = jn.study.Report("NIST").table(summary, "Starts").table(table, "Every run")
    report.save(options.out / "report.html")
    return report


if __name__ == "__main__":
    main()
