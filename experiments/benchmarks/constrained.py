"""The default constrained solver beside SciPy's SLSQP and trust-constr and slsqp-jax, from 50 starts."""

import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxopt_nsg as jn
import problems
from experiments.benchmarks.options import parser_for
from experiments.benchmarks.timing import Timing, time_call, time_in_turn, time_jitted
from experiments.common import value_and_violation

NAMES = ("g04", "g07", "g09", "spring", "pressure_vessel", "speed_reducer", "three_bar_truss")
STARTS = 50
ACCURACY = 1e-6
"""A run is solved if no violation exceeds this, nor does the relative error of its value."""
OURS = "default"
JAX_PEER_SCALINGS, JAX_PEER_STARTS = ("uniform", "balanced"), 5
PEERS = ("SLSQP", "trust-constr")


def race_ours(problem: jn.Problem, starts: np.ndarray, solver: Any) -> Timing:
    options = {"bounds": problem.bounds, "constraints": problem.constraints}
    solve = lambda x0, seed: jn.minimize(problem.fun, x0, solver, key=seed, **options).x
    return time_jitted(jax.vmap(solve), starts, np.arange(len(starts)))


def race_scipy(problem: jn.Problem, starts: np.ndarray, method: str) -> Timing:
    """With jitted exact derivatives, which for trust-constr include the Hessians."""
    from scipy import optimize

    (constraint,) = problem.constraints
    assert np.all(constraint.upper == 0) and np.all(np.isinf(constraint.lower))
    x, rows = starts[0], np.zeros(jax.eval_shape(constraint.fun, starts[0]).shape)
    began = time.perf_counter()
    fun, gradient = _compiled(problem.fun, x), _compiled(jax.grad(problem.fun), x)
    slack = lambda x: -constraint.fun(x)
    values, jacobian = _compiled(slack, x), _compiled(jax.jacfwd(slack), x)
    if method == "SLSQP":
        settings = {
            "constraints": {"type": "ineq", "fun": values, "jac": jacobian},
            # ftol is absolute, and its default of 1e-6 stops short on the spring.
            "options": {"maxiter": 1000, "ftol": 1e-9},
        }
    else:
        curvature = _compiled(jax.hessian(lambda x, v: jnp.dot(v, slack(x))), x, rows)
        settings = {
            "constraints": optimize.NonlinearConstraint(values, 0, np.inf, jacobian, curvature),
            "hess": _compiled(jax.hessian(problem.fun), x),
        }
    compile_seconds = time.perf_counter() - began
    bounds = optimize.Bounds(*problem.bounds)

    def solve(x0: np.ndarray) -> np.ndarray:
        try:
            return optimize.minimize(fun, x0, method=method, jac=gradient, bounds=bounds, **settings).x
        except (ValueError, np.linalg.LinAlgError):
            return np.full_like(x0, np.nan)

    with warnings.catch_warnings(action="ignore"):
        timing = time_call(lambda: np.array([solve(x0) for x0 in starts]))
    return timing._replace(compile_seconds=compile_seconds)


def race_slsqp_jax(problem: jn.Problem, starts: np.ndarray, scaling: str) -> Timing:
    """With one of its own scalings, which it cannot make under `jit`, and so makes at the first start.

    It can take a second for a start, so it gets a few and its time is scaled.
    """
    import optimistix
    import slsqp_jax

    (constraint,) = problem.constraints
    slack = lambda x, _: -jnp.atleast_1d(constraint.fun(x))
    scaled = slsqp_jax.auto_scaled_problem(
        lambda x, _: problem.fun(x),
        jnp.asarray(starts[0]),
        args=None,
        has_aux=False,
        ineq_constraint_fn=slack,
        scaling_config=slsqp_jax.resolve_scaling_mode(scaling),
    )
    solver = slsqp_jax.SLSQP(
        ineq_constraint_fn=scaled.ineq_constraint_fn,
        n_ineq_constraints=jax.eval_shape(slack, starts[0], None).size,
        bounds=jnp.stack(problem.bounds, axis=1),
        config=slsqp_jax.SLSQPConfig(slsqp_jax.ToleranceConfig(atol=scaled.factors.atol_internal)),
    )
    solve = lambda x0: (
        optimistix.minimise(scaled.fn, solver, x0, has_aux=True, max_steps=100, throw=False).value
    )
    few = starts[:JAX_PEER_STARTS]
    timing = time_jitted(lambda starts: jax.lax.map(solve, starts), few, patience=1.0)
    return timing._replace(seconds=timing.seconds * len(starts) / len(few))


def race(problem: jn.Problem, count: int, with_others: bool, with_jax_peer: bool) -> list[dict[str, Any]]:
    starts = np.stack([np.random.default_rng(seed).uniform(*problem.bounds) for seed in range(count)])
    timings = {OURS: race_ours(problem, starts, None)}
    for scaling in JAX_PEER_SCALINGS * with_jax_peer:
        timings[f"slsqp-jax, {scaling}"] = race_slsqp_jax(problem, starts, scaling)
    if with_others:
        timings["augmented_lagrangian"] = race_ours(problem, starts, jn.augmented_lagrangian())
        timings["augmented_lagrangian(nsgsp)"] = race_ours(
            problem, starts, jn.augmented_lagrangian(jn.nsgsp())
        )
    timings |= {method: race_scipy(problem, starts, method) for method in PEERS}
    rivals = (
        OURS,
        *["augmented_lagrangian"] * with_others,
        min(PEERS, key=lambda method: timings[method].seconds),
    )
    again = time_in_turn([timings[name] for name in rivals], repeats=count)
    timings |= dict(zip(rivals, again, strict=True))
    rows = []
    for solver, timing in timings.items():
        values, violations = np.array([value_and_violation(problem, x) for x in np.asarray(timing.output)]).T
        errors = np.where(violations <= ACCURACY, np.abs(values / problem.f_star - 1), np.inf)
        rows.append(
            {
                **{"problem": problem.name, "solver": solver},
                **{"solved": np.mean(errors <= ACCURACY), "within 1e-4": np.mean(errors <= 1e-4)},
                "ms": 1e3 * timing.seconds,
                "ms with compilation": 1e3 * (timing.seconds + timing.compile_seconds),
                "speed-up": min(timings[method].seconds for method in PEERS) / timing.seconds,
            }
        )
    return rows


def _compiled(function: Callable[..., Any], *examples: Any) -> Callable[..., np.ndarray]:
    compiled = jax.jit(function).lower(*examples).compile()
    return lambda *inputs: np.array(compiled(*inputs))


def main(argv: Sequence[str] | None = None) -> jn.study.Report:
    parser = parser_for("constrained", __doc__)
    parser.add_argument("--default-only", action="store_true", help="leave out our other solvers")
    options = parser.parse_args(argv)
    options.out.mkdir(parents=True, exist_ok=True)
    jax.config.update("jax_enable_x64", True)
    names, count = (NAMES[-1:], 2) if options.quick else (NAMES, STARTS)
    rows = []
    for name in names:
        print(f"Racing on {name}", flush=True)
        rows += race(
            problems.get(name), count, not (options.quick or options.default_only), not options.quick
        )
    table = pd.DataFrame(rows).set_index(["problem", "solver"])
    caption = f"Times are for all {count} starts; the speed-up is over the faster of SciPy's two."
    print(caption, jn.study.to_markdown(table, digits=4), sep="\n")
    jn.study.to_csv(table, options.out / "constrained.csv")
    report = jn.study.Report("Nonlinear constraints").table(table, caption, digits=4)
    report.save(options.out / "report.html")
    return report


if __name__ == "__main__":
    main()
