"""Small constrained problems, most by Hock and Schittkowski, against SLSQP and IPOPT."""

import importlib
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy.optimize
from jax.flatten_util import ravel_pytree

import jaxopt_nsg as jn
import problems
from experiments.benchmarks.options import parser_for

VARIABLES, ROWS = 20, 100
"""The largest problem."""
VIOLATION, ERROR = 1e-6, 1e-4
"""The outside test: a feasible point that is stationary, or as low as any that a solver found."""
NO_MINIMUM = -1e10
"""As the collection states them, some problems are unbounded. Their lowest value solves nothing."""
OURS, SLSQP = "default", "SLSQP"


def load(half: str) -> list[jn.Problem]:
    """The problems by name, dealt in turn to the half that we tune on and the half that we report on."""
    import sif2jax

    def is_small(source: Any) -> bool:
        x = jax.eval_shape(lambda: source.y0)
        return x.size <= VARIABLES and jax.eval_shape(lambda x: _flat(source.constraint(x)), x).size <= ROWS

    every = {p.name: p for p in sif2jax.constrained_minimisation_problems}
    small = [p for _, p in sorted(every.items()) if is_small(p)]
    return [as_problem(p) for p in small[half == "report" :: 2]]


def as_problem(source: Any) -> jn.Problem:
    x0, args = np.asarray(source.y0, float), source.args
    equalities, inequalities = (_flat(part).size for part in source.constraint(source.y0))
    upper = np.repeat([0, np.inf], [equalities, inequalities])
    return jn.Problem(
        lambda x: source.objective(x, args),
        x0,
        name=source.name,
        bounds=None if source.bounds is None else tuple(np.asarray(side, float) for side in source.bounds),
        constraints=(
            jn.NonlinearConstraint(lambda x: _flat(source.constraint(x)), 0 * np.ones_like(upper), upper),
        ),
    )


def _flat(tree: Any) -> jax.Array:
    return ravel_pytree(tree)[0].astype(float)


class Compiled:
    """The objective and the rows as one compiled function, which counts the points that it is asked about."""

    def __init__(self, problem: jn.Problem) -> None:
        (constraint,) = problem.constraints
        rows = lambda x: jnp.append(problem.fun(x), constraint.fun(x))
        self.values, self.slopes = jax.jit(rows), jax.jit(jax.jacrev(rows))
        self.hessian = jax.jit(jax.hessian(lambda x, weights: weights @ rows(x)))
        count = jax.eval_shape(constraint.fun, problem.x0).size
        self.sides = [np.broadcast_to(side, count) for side in (constraint.lower, constraint.upper)]
        self.box = [np.broadcast_to(side, problem.x0.size) for side in problem.bounds or (-np.inf, np.inf)]
        self.x0 = np.clip(problem.x0, *self.box)
        self.asked: set[tuple[int, bytes]] = set()

    def counted(self, order: int, rows: Any) -> Callable[[Any], np.ndarray]:
        def call(x: Any) -> np.ndarray:
            x = np.ravel(x)
            self.asked.add((order, x.tobytes()))
            return np.array((self.values, self.slopes)[order](x))[rows]

        return call

    def examine(self, x: np.ndarray) -> dict[str, float]:
        """The value, the violation, and the share of the gradient that no multipliers can cancel."""
        values, slopes = np.asarray(self.values(x)), np.asarray(self.slopes(x))
        normals = np.vstack([slopes[1:], np.eye(x.size)])
        levels, (lower, upper) = np.append(values[1:], x), np.hstack([self.sides, self.box])
        found = {"fun": values[0], "violation": np.max(np.maximum(lower - levels, levels - upper), initial=0)}
        if not np.isfinite(slopes).all():
            return found | {"residual": np.inf}
        near = ERROR * np.maximum(1, np.abs(normals) @ np.abs(x))
        pulls = np.vstack([0 * x, normals[levels - lower <= near], -normals[upper - levels <= near]]).T
        left = pulls @ scipy.optimize.lsq_linear(pulls, slopes[0], (0, np.inf), "bvls").x - slopes[0]
        return found | {"residual": np.abs(left).max() / max(1, np.abs(slopes[0]).max())}


def solve_ours(solver: Any) -> Callable[[jn.Problem, Compiled], tuple[Any, bool, int]]:
    def solve(problem: jn.Problem, _: Compiled) -> tuple[Any, bool, int]:
        result = jn.minimize(
            problem.fun, problem.x0, solver, bounds=problem.bounds, constraints=problem.constraints
        )
        return result.x, bool(result.success), int(result.nfev + result.njev)

    return solve


def solve_slsqp(_: jn.Problem, compiled: Compiled) -> tuple[Any, bool, int]:
    rows = slice(1, None)
    found = scipy.optimize.minimize(
        compiled.counted(0, 0),
        compiled.x0,
        jac=compiled.counted(1, 0),
        method="SLSQP",
        bounds=scipy.optimize.Bounds(*compiled.box),
        constraints=scipy.optimize.NonlinearConstraint(
            compiled.counted(0, rows), *compiled.sides, compiled.counted(1, rows)
        ),
        # ftol is absolute, and its default of 1e-6 often stops short of the outside test.
        options={"maxiter": 1000, "ftol": 1e-9},
    )
    return found.x, bool(found.success), len(compiled.asked)


def solve_ipopt(_: jn.Problem, compiled: Compiled) -> tuple[Any, bool, int]:
    """With exact Hessians, which are not counted, and without its usual relaxation of the bounds."""
    casadi: Any = importlib.import_module("casadi")

    class Call(casadi.Callback):
        def __init__(self, function: Callable[..., Any], inputs: list[Any], outputs: list[Any]) -> None:
            super().__init__()
            self.function, self.inputs, self.outputs = function, inputs, outputs
            self.construct("call", {})

        get_n_in, get_n_out = (lambda self: len(self.inputs)), (lambda self: len(self.outputs))
        get_sparsity_in, get_sparsity_out = (
            (lambda self, i: self.inputs[i]),
            (lambda self, i: self.outputs[i]),
        )
        eval = lambda self, given: self.function(*(np.ravel(each) for each in given))

    n, m, dense = compiled.x0.size, len(compiled.sides[0]), casadi.Sparsity.dense
    (f, df), (g, dg) = ([compiled.counted(order, rows) for order in (0, 1)] for rows in (0, slice(1, None)))
    point, triangle = [dense(n), dense(0)], casadi.Sparsity.upper(n)
    curvature = lambda x, _, *weights: [
        casadi.triu(casadi.DM(np.array(compiled.hessian(x, np.concatenate(weights)))))
    ]
    values = Call(lambda x, _: [f(x), g(x)], point, [dense(1), dense(m)])
    derivatives = {
        "grad_f": Call(lambda x, _: [f(x), df(x)], point, [dense(1), dense(n)]),
        "jac_g": Call(lambda x, _: [g(x), dg(x)], point, [dense(m), dense(m, n)]),
        "hess_lag": Call(curvature, [*point, dense(1), dense(m)], [triangle]),
    }
    x = casadi.MX.sym("x", n)
    nlp = dict(zip("xfg", [x, *values(x, casadi.DM(0, 1))], strict=True))
    quiet = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False, "no_nlp_grad": True}
    settings = {"ipopt": {"print_level": 0, "sb": "yes", "bound_relax_factor": 0, "max_iter": 1000}}
    solver = casadi.nlpsol("ipopt", "ipopt", nlp, derivatives | quiet | settings)
    found = solver(
        x0=compiled.x0, **dict(zip(("lbx", "ubx", "lbg", "ubg"), compiled.box + compiled.sides, strict=True))
    )
    return np.ravel(found["x"]), solver.stats()["success"], len(compiled.asked)


SOLVERS = {
    OURS: solve_ours(None),
    "augmented_lagrangian": solve_ours(jn.augmented_lagrangian()),
    SLSQP: solve_slsqp,
    "IPOPT": solve_ipopt,
}


def race(chosen: Sequence[jn.Problem], solvers: Sequence[str]) -> pd.DataFrame:
    rows = []
    for problem in chosen:
        compiled = Compiled(problem)
        for solver in solvers:
            compiled.asked.clear()
            with warnings.catch_warnings(action="ignore"):
                x, success, cost = SOLVERS[solver](problem, compiled)
            named = {"problem": problem.name, "solver": solver, "seed": 0, "success": success, "cost": cost}
            rows.append(named | compiled.examine(np.asarray(x)))
        jax.clear_caches()
    return judged(pd.DataFrame(rows))


def judged(table: pd.DataFrame) -> pd.DataFrame:
    feasible = table.violation <= VIOLATION
    least = table.fun.where(feasible).groupby(table.problem).transform("min")
    lowest = feasible & (least > NO_MINIMUM) & (table.fun <= least + ERROR * np.maximum(1, least.abs()))
    return table.assign(lowest=lowest, solved=lowest | (feasible & (table.residual <= ERROR)))


def summarise(table: pd.DataFrame) -> pd.DataFrame:
    counts = {"problems": True, "solved": table.solved, "lowest value": table.lowest}
    counts["false success"] = table.success & ~table.solved
    summary = table[["solver"]].assign(**counts).groupby("solver", sort=False).sum()
    costs = table[table.solved].pivot(index="problem", columns="solver", values="cost")
    return summary.assign(**{"median cost over SLSQP's": costs.div(costs[SLSQP], axis=0).median()})


def main(argv: Sequence[str] | None = None) -> jn.study.Report:
    parser = parser_for("hock_schittkowski", __doc__)
    parser.add_argument("--half", choices=["tune", "report"], default="report")
    options = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)
    # Importing the collection alone takes a minute, so the short form stands in a problem of our own.
    table = (
        race([problems.get("three_bar_truss")], [OURS, SLSQP])
        if options.quick
        else race(load(options.half), list(SOLVERS))
    )
    summary = summarise(table)
    print(jn.study.to_markdown(summary))
    jn.study.to_csv(table, options.out / f"{options.half}.csv")
    report = jn.study.Report("Small constrained problems").table(summary, f"The {options.half} half")
    report.figure(jn.study.plot_performance_profile(table, "cost"), "Cost").table(table, "Every run")
    report.save(options.out / "report.html")
    return report


if __name__ == "__main__":
    main()
