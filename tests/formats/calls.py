"""The calls behind the stored files in this folder.

Each release that changes a format runs `python -m tests.formats.calls FOLDER` once, and keeps what it
writes. Files that are here are never written again.
"""

import math
import sys
from pathlib import Path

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


def bowl(x):
    return jnp.sum(jnp.cosh(x - CENTRE))


def noisy_bowl(x, key):
    return bowl(x) + 1e-3 * jax.random.normal(key)


RUNS = {
    # name: (solver, the cost at which it was stopped, options)
    "default": (None, 7, {}),
    "default-history": (None, 7, {"history": jn.History(fields=["x", "step"], capacity=8)}),
    "default-noisy": (None, 60, {"has_key": True}),
    "default-linear": (None, 5, {"constraints": PLANE}),
    "default-sparse": (None, 5, {"constraints": jn.LinearConstraint(sparse.csr_array(ROW), lower=1)}),
    "default-nonlinear": (None, 45, {"constraints": CURVED, "history": jn.History(capacity=8)}),
    "lbfgs-differences": (jn.lbfgs(oracle=jn.finite_difference()), 25, {}),
    "conjugate-gradient": (jn.conjugate_gradient(), 7, {}),
    "nsg-one-pair": (jn.nsg(oracle=jn.spsa()), 25, {}),
    "spall": (jn.spall(), 60, {}),
    "adam": (jn.from_optax(optax.adam(0.1)), 20, {}),
    "pso": (jn.pso(particles=8), 30, {}),
    "pso_nsg": (jn.pso_nsg(generations=2, scouting=0.3), 90, {}),
    "multistart-constrained": (jn.multistart(jn.augmented_lagrangian()), 150, {"constraints": CURVED}),
    "fixed-penalty": (jn.penalty(weight=1e4), 9, {"constraints": CURVED}),
    "sprgb": (jn.sprgb(candidates=4), 30, {"constraints": PLANE}),
    "frank-wolfe": (jn.frank_wolfe(), 60, {"constraints": PLANE}),
    "published-nsg": (jn.published.nsg(), 7, {}),
    "published-pso_nsg": (jn.published.pso_nsg(particles=8), 200, {}),
    "published-sprgb": (jn.published.sprgb(candidates=4), 150, {"constraints": PLANE}),
}


def solve(name, **more):
    solver, _, options = RUNS[name]
    fun = noisy_bowl if options.get("has_key") else bowl
    return jn.minimize(fun, START, solver, bounds=(-3, 3), key=5, **options, **more)


def every_kind_of_solver():
    """Each public maker with its defaults, and with each of its settings changed."""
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
        jn.pso_nsg(**parts, swarm=jn.pso(), generations=3, scouting=0.5, patience=4, polish_steps=5),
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
    ]
    return {f"s{i}": solver for i, solver in enumerate(solvers)}


def study(folder, solvers=None, **options):
    """Its problem is a built-in function, which has the same digest under every Python and JAX."""
    problem = jn.Problem(jn.black_box(math.fsum), np.zeros(2), name="sum", bounds=(-1, 2), f_star=-2)
    solvers = solvers or {"default": None, "nsg": jn.nsg(step="bb1"), "swarm": jn.pso(particles=6)}
    return jn.study.run(problem, solvers, seeds=2, max_evals=200, folder=folder, workers=1, **options)


def write(folder):
    for name, (_, cost, _) in RUNS.items():
        jn.save(folder / "results" / f"{name}.npz", solve(name, max_evals=cost))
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
