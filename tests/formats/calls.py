"""The calls behind the stored files in this folder.

Each release that changes a format runs `python -m tests.formats.calls FOLDER` once, and keeps what it
writes. Files that are here are never written again. `version_N` holds saved results of format N, and the
study folders and the log of the same release.
"""

import math
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import sparse

import jaxopt_nsg as jn

CENTRE = np.array([1.0, -2.0, 0.5])
START = np.array([-2.0, 2.0, 2.5])
ROW = np.ones((1, 3))
PLANE = jn.LinearConstraint(ROW, lower=1)
ON_PLANE = CENTRE + 0.5
"""The minimiser under `PLANE`, where the multiplier is -sinh(1/2)."""
CURVED = jn.NonlinearConstraint(lambda x: jnp.sum(x), lower=1)
DRAWS = np.random.default_rng(0)


def bowl(x):
    return jnp.sum(jnp.cosh(x - CENTRE))


def noisy_bowl(x, key):
    return bowl(x) + 1e-3 * jax.random.normal(key)


def numpy_bowl(x):
    return np.sum(np.cosh(x - CENTRE))


def noisy_numpy_bowl(x):
    return numpy_bowl(x) + 1e-3 * DRAWS.normal()


def residuals(x):
    """Half the sum of their squares is the bowl, since cosh(t) = 1 + 2 sinh(t/2)²."""
    return jnp.append(2 * jnp.sinh((x - CENTRE) / 2), 6**0.5)


def two_bowls(x):
    """Their Pareto set is the segment from `CENTRE` to `CENTRE + 1`."""
    return jnp.stack([bowl(x), bowl(x - 1)])


class Run(NamedTuple):
    solver: Any
    cost: int
    """The most that it had spent when it was saved."""
    options: dict[str, Any] = {}  # noqa: RUF012
    fun: Callable[..., Any] = bowl
    door: Callable[..., jn.Result] = jn.minimize
    minimiser: Any = None
    """Where it is neither `CENTRE` nor `ON_PLANE`."""


NOISY, LASSO = {"has_key": True}, {"regularizer": jn.regularizers.l1(0.75)}
SHRUNK = np.sign(CENTRE) * np.maximum(np.abs(CENTRE) - np.arcsinh(0.75), 0)
"""The minimiser under `LASSO`."""
GRID = {"grid": [1, [-3, -2, 0, 2], 0]}

FIRST_RUNS = {
    "default": Run(None, 7),
    "default-history": Run(None, 7, {"history": jn.History(fields=["x", "step"], capacity=8)}),
    "default-noisy": Run(None, 60, NOISY, noisy_bowl),
    "default-linear": Run(None, 5, {"constraints": PLANE}),
    "default-sparse": Run(None, 5, {"constraints": jn.LinearConstraint(sparse.csr_array(ROW), lower=1)}),
    "default-nonlinear": Run(None, 45, {"constraints": CURVED, "history": jn.History(capacity=8)}),
    "lbfgs-differences": Run(jn.lbfgs(oracle=jn.finite_difference()), 25),
    "conjugate-gradient": Run(jn.conjugate_gradient(), 7),
    "nsg-one-pair": Run(jn.nsg(oracle=jn.spsa()), 25),
    "spall": Run(jn.spall(), 60),
    "adam": Run(jn.from_optax(optax.adam(0.1)), 20),
    "pso": Run(jn.pso(particles=8), 30),
    "pso_nsg": Run(jn.pso_nsg(generations=2, cma_share=0.3), 90),
    "multistart-constrained": Run(jn.multistart(jn.augmented_lagrangian()), 150, {"constraints": CURVED}),
    "fixed-penalty": Run(jn.penalty(weight=1e4), 9, {"constraints": CURVED}),
    "sprgb": Run(jn.sprgb(candidates=4), 30, {"constraints": PLANE}),
    "frank-wolfe": Run(jn.frank_wolfe(), 60, {"constraints": PLANE}),
    "published-nsg": Run(jn.published.nsg(), 7),
    "published-pso_nsg": Run(jn.published.pso_nsg(particles=8), 200),
    "published-sprgb": Run(jn.published.sprgb(candidates=4), 150, {"constraints": PLANE}),
}
RUNS = FIRST_RUNS | {
    "default-black-box": Run(None, 15, fun=jn.black_box(numpy_bowl)),
    "default-black-box-late": Run(None, 1000, fun=jn.black_box(numpy_bowl)),
    "default-black-box-noisy": Run(None, 400, fun=jn.black_box(noisy_numpy_bowl)),
    "default-black-box-constrained": Run(None, 15, {"constraints": CURVED}, jn.black_box(numpy_bowl)),
    "default-proximal": Run(None, 7, LASSO, minimiser=SHRUNK),
    "default-grid": Run(None, 40, GRID),
    "bfgs": Run(jn.bfgs(), 7),
    "bfgs-grid": Run(jn.bfgs(), 12, GRID),
    "sqp": Run(jn.sqp(), 7, {"constraints": CURVED}),
    "augmented-lagrangian": Run(jn.augmented_lagrangian(), 45, {"constraints": CURVED}),
    "levenberg-marquardt": Run(jn.levenberg_marquardt(), 12, {}, residuals, jn.least_squares),
    "levenberg-marquardt-matrix-free": Run(
        jn.levenberg_marquardt(matrix_free=True), 100, {}, residuals, jn.least_squares
    ),
    "nsgsp": Run(jn.nsgsp(), 40),
    "nsgsp-noisy": Run(jn.nsgsp(), 200, NOISY, noisy_bowl),
    "second-order-spsa": Run(jn.second_order_spsa(), 100),
    "cma_es": Run(jn.cma_es(), 40),
    "hopping": Run(jn.hopping(), 60),
    "pareto": Run(None, 150, {"points": 5}, two_bowls, jn.pareto),
    "published-rgb": Run(jn.published.rgb(), 60, {"constraints": PLANE}),
    "published-nsgsp": Run(jn.published.nsgsp(), 25),
}
STORED_RUNS = {"version_1": FIRST_RUNS, "version_2": RUNS}


def solve(name, **more):
    run = RUNS[name]
    return run.door(run.fun, START, run.solver, bounds=(-3, 3), key=5, **run.options, **more)


def stopped(name):
    """A run that its budget ends before the solver would, even where the solver has become quicker."""
    cost = RUNS[name].cost
    while (result := solve(name, max_evals=cost)).status != jn.Status.MAX_EVALS:
        cost = min(cost, int(result.nfev + result.njev)) - 2
    return result


def simulation(x, shift):
    return numpy_bowl(x - shift), {"total": np.sum(x)}


def logged(path, fun=simulation):
    returns = (0.0, {"total": 0.0})
    return jn.black_box(fun, returns=returns, log=path, version="mesh 2")


def solve_logged(box, **more):
    return jn.minimize(box, START, args=(0.25,), bounds=(-3, 3), has_aux=True, **more)


def every_kind_of_solver():
    """Each public maker with its defaults, and with each of its settings changed.

    The stored folders recorded each `cma_share` under its former name, `scouting`, except the one of 0.4.
    """
    searches, published = jn.line_searches, jn.published
    forward, armijo = jn.finite_difference(1), searches.armijo()
    parts = {"oracle": forward, "line_search": armijo}
    oracles = [
        *(jn.autodiff(), jn.user_gradient(math.cos), jn.finite_difference(4, width=0.1), jn.spsa()),
        jn.spsa("full", width=1, decay=0.2, common_noise=True),
    ]
    other_searches = [
        searches.nonmonotone(memory=3, decrease=0.1, max_trials=9),
        searches.zhang_hager(weight=0.5, decrease=0.1, max_trials=9),
        searches.strong_wolfe(decrease=0.1, curvature=0.5, max_trials=9),
        searches.weak_wolfe(decrease=0.1, curvature=0.5, max_trials=9),
        searches.armijo(decrease=0.1, shrink=0.3, max_trials=9),
        searches.backtracking(shrink=0.3, max_trials=9),
        searches.goldstein(decrease=0.1, max_trials=9),
        searches.golden_section(tolerance=0.1, decrease=0.2, max_trials=9),
        searches.bisection(tolerance=0.1, relative=0.2, max_trials=9),
    ]
    makers = [
        *(jn.nsg, jn.nsgsp, jn.bfgs, jn.lbfgs, jn.conjugate_gradient, jn.steepest_descent, jn.spall),
        *(jn.pso, jn.pso_nsg, jn.hopping, jn.multistart, jn.augmented_lagrangian, jn.penalty),
        *(jn.reduced_gradient, jn.frank_wolfe, jn.sprgb),
        *(published.nsg, published.nsgsp, published.pso_nsg, published.rgb, published.sprgb),
    ]
    solvers = [
        None,
        *(make() for make in makers),
        *(jn.bfgs(oracle=oracle) for oracle in oracles),
        *(jn.steepest_descent(line_search=search) for search in other_searches),
        jn.nsg(**parts, step="bb1", projection=abs),
        jn.nsgsp(**parts, step=math.hypot),
        jn.lbfgs(**parts, memory=3),
        jn.conjugate_gradient(**parts, beta="polak_ribiere"),
        jn.spall(oracle=forward, a=1, c=2, stability=3, alpha=1, gamma=0.2, blocking=True, averaging=True),
        jn.spall(horizon=100),
        jn.from_optax(optax.GradientTransformation(abs, max), oracle=forward, averaging=True),
        jn.pso(particles=5, topology="ring", constriction=0.5, cognitive=1, social=2, velocity_limit=0.1),
        jn.pso(inertia=math.cos, straight=0, positions=np.ones((50, 2))),
        jn.pso_nsg(**parts, swarm=jn.pso(), generations=3, cma_share=0.5, patience=4, polish_steps=5),
        jn.hopping(jn.nsg(), patience=4, polish_steps=5),
        jn.multistart(**parts, polish_steps=5),
        jn.augmented_lagrangian(jn.nsg(), weight=1, growth=2, inner_steps=3),
        jn.augmented_lagrangian(oracle=forward),
        jn.penalty(weight=1),
        jn.penalty(jn.nsg(), weight=1, growth=2, inner_steps=3),
        jn.penalty(growth=2),
        jn.reduced_gradient(**parts),
        jn.frank_wolfe(**parts),
        jn.sprgb(**parts, candidates=3, variance=2, patience=4),
        published.nsg(oracle=forward, memory=3, decrease=0.1, step="bb2"),
        published.nsgsp(memory=3, decrease=0.1, step="bb2", c=1, weight=2),
        published.pso_nsg(oracle=forward, particles=5, generations=6, interval=3, polish_steps=7),
        published.rgb(**parts),
        published.sprgb(**parts, candidates=3, variance=2),
        # Each is known by its place in this list, so those of later releases come last.
        *(jn.sqp(), jn.levenberg_marquardt(), jn.second_order_spsa(), jn.cma_es()),
        jn.pso_nsg(swarm=jn.cma_es(), cma_share=0.4),
        jn.penalty(jn.pso_nsg(cma_share=0.2)),
        jn.sqp(oracle=forward),
        jn.levenberg_marquardt(oracle=forward, matrix_free=False),
        jn.second_order_spsa(math.hypot, oracle=jn.spsa(), blocking=True),
        jn.cma_es(sigma=0.5, population=6),
    ]
    return {f"s{i}": solver for i, solver in enumerate(solvers)}


def study(folder, solvers=None, **options):
    """Its problem is a built-in function, which has the same digest under every Python and JAX."""
    problem = jn.Problem(jn.black_box(math.fsum), np.zeros(2), name="sum", bounds=(-1, 2), f_star=-2)
    solvers = solvers or {"default": None, "nsg": jn.nsg(step="bb1"), "swarm": jn.pso(particles=6)}
    return jn.study.run(problem, solvers, seeds=2, max_evals=200, folder=folder, workers=1, **options)


def write(folder):
    for name in RUNS:
        jn.save(folder / "results" / f"{name}.npz", stopped(name))
    solve_logged(logged(folder / "calls.jsonl"), max_evals=12)
    study(folder / "finished")
    study(folder / "unfinished")
    for cell in (folder / "unfinished").glob("cells/p0-s1-*"):
        cell.unlink()
    study(folder / "every_solver", every_kind_of_solver())
    for cell in (folder / "every_solver").glob("cells/*"):
        cell.unlink()


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    write(Path(sys.argv[1]))
