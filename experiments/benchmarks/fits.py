"""The speed of fits: batches of small ones against Optimistix, and a large network against SciPy."""

import multiprocessing
import resource
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy.optimize
import scipy.sparse
from jax import Array

import jaxopt_nsg as jn
import problems
from experiments.benchmarks.options import parser_for
from experiments.benchmarks.timing import time_in_turn, time_jitted

NOISE = 0.02
SOLVED = 1e-6
"""A fit is solved if its value is within this share of the lowest that any solver found."""


class Curve(NamedTuple):
    model: Callable[[Array, Array], Array]
    typical: tuple[float, ...]
    """The start. Each curve's own parameters lie within 25% of it."""
    points: int


CURVES = {
    "decay": Curve(lambda p, t: p[0] * jnp.exp(-p[1] * t) + p[2], (2, 4, 0.5), 50),
    "saturation": Curve(lambda p, t: p[0] * t / (p[1] + t), (2, 0.2), 20),
    "peak": Curve(lambda p, t: p[0] * jnp.exp(-(((t - p[1]) / p[2]) ** 2)) + p[3], (2, 0.5, 0.15, 0.3), 100),
    "damped wave": Curve(
        lambda p, t: p[0] * jnp.exp(-p[1] * t) * jnp.cos(p[2] * t + p[3]) + p[4], (2, 2, 12, 0.5, 0.3), 100
    ),
}


STARTS: dict[str, Callable[[Any, np.random.Generator], np.ndarray]] = {
    "classical scaling": lambda network, _: network.scaling_start(),
    "off by 0.02": lambda network, random: random.normal(network.truth, 0.02).ravel(),
    "random": lambda network, random: random.random(network.truth.size),
}
NETWORK_SOLVERS = ("ours", "SciPy, Jacobian by hand", "SciPy, jac_sparsity")


def race_batch(name: str, count: int) -> list[dict[str, Any]]:
    import optimistix

    curve, random = CURVES[name], np.random.default_rng(0)
    t, x0 = jnp.linspace(0, 1, curve.points), jnp.array(curve.typical, float)
    truths = x0 * random.uniform(0.75, 1.25, (count, x0.size))
    data = jax.vmap(curve.model, (0, None))(truths, t) + NOISE * random.normal(size=(count, curve.points))
    residuals = lambda p, y: curve.model(p, t) - y

    def theirs(y: Array) -> Array:
        solver: Any = optimistix.LevenbergMarquardt(rtol=1e-5, atol=1e-8)
        return optimistix.least_squares(residuals, solver, x0, y, throw=False).value

    ours = lambda y: jn.least_squares(residuals, x0, args=(y,))
    racers: dict[str, Callable[[Array], Any]] = {
        "ours": jax.vmap(lambda y: ours(y).x),
        "ours, with stderr": jax.vmap(lambda y: (lambda fit: (fit.x, fit.stderr))(ours(y))),
        "Optimistix, vmap": jax.vmap(theirs),
        "Optimistix, map": lambda ys: jax.lax.map(theirs, ys),
        "Optimistix, batches of 32": lambda ys: jax.lax.map(theirs, ys, batch_size=32),
    }
    timings = time_in_turn([time_jitted(racer, data, repeats=1) for racer in racers.values()], patience=2)
    values = np.array(
        [jnp.sum(jax.vmap(residuals)(jax.tree.leaves(t.output)[0], data) ** 2, 1) for t in timings]
    )
    solved = np.mean(values <= np.nanmin(values, axis=0) * (1 + SOLVED), axis=1)
    best_peer = min(timing.seconds for timing in timings[2:])
    return [
        {
            "curve": name,
            "solver": solver,
            "solved": share,
            "µs per fit": 1e6 * timing.seconds / count,
            "speed-up": best_peer / timing.seconds,
            "compile s": timing.compile_seconds,
        }
        for solver, timing, share in zip(racers, timings, solved, strict=True)
    ]


def scipy_network(network: problems.SensorNetwork, x0: np.ndarray, by_hand: bool) -> Any:
    """With residuals in NumPy, and a sparse Jacobian that is written out or comes from `jac_sparsity`."""
    edges = np.vstack([network.sensor_edges, network.anchor_edges + np.array([0, network.n_sensors, 0])])
    tails, heads, m = edges[:, 0].astype(int), edges[:, 1].astype(int), len(edges)
    columns = np.column_stack([2 * tails, 2 * tails + 1, 2 * heads, 2 * heads + 1]).ravel()

    def offsets(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        points = np.vstack([x.reshape(-1, 2), network.anchors])
        across = points[tails] - points[heads]
        return across, np.hypot(*across.T)

    def jacobian(x: np.ndarray) -> Any:
        across, lengths = offsets(x)
        entries = (np.hstack([across, -across]) / np.maximum(lengths, 1e-300)[:, None]).ravel()
        whole = scipy.sparse.csr_array(
            (entries, columns, 4 * np.arange(m + 1)), (m, x.size + network.anchors.size)
        )
        return whole[:, : x.size]

    derivatives = {"jac": jacobian} if by_hand else {"jac_sparsity": jacobian(x0 + np.arange(x0.size)) != 0}
    return scipy.optimize.least_squares(lambda x: offsets(x)[1] - edges[:, 2], x0, **derivatives)


def solve_network(solver: str, sensors: int, start: str) -> dict[str, Any]:
    """It runs in a fresh process, whose peak memory is then its own."""
    jax.config.update("jax_enable_x64", True)
    network = problems.SensorNetwork.random(
        1, sensors=sensors, anchors=sensors // 10, radio_range=2.5 / sensors**0.5, noise=0.05
    )
    x0, began = STARTS[start](network, np.random.default_rng(0)), time.perf_counter()
    if solver != "ours":
        found = scipy_network(network, x0, by_hand=solver == "SciPy, Jacobian by hand")
        x, fun, success = found.x, found.cost, found.success
    else:
        result = jn.least_squares(network.residuals, x0)
        x, fun, success = np.asarray(result.x), float(result.fun), bool(result.success)
    return {
        "start": start,
        "solver": solver,
        "seconds": time.perf_counter() - began,
        "success": success,
        "fun": fun,
        "position error": network.position_error(x),
        "MB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
    }


def main(argv: Sequence[str] | None = None) -> jn.study.Report:
    options = parser_for("fits", __doc__).parse_args(argv)
    jax.config.update("jax_enable_x64", True)
    sensors, starts = (150, list(STARTS)[:1]) if options.quick else (5000, list(STARTS))
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        runs = [(solver, sensors, start) for start in starts for solver in NETWORK_SOLVERS]
        networks = pd.DataFrame([pool.submit(solve_network, *run).result() for run in runs])
    names, count = (["saturation"], 32) if options.quick else (list(CURVES), 2048)
    batches = pd.DataFrame([row for name in names for row in race_batch(name, count)])
    report = jn.study.Report("Fits")
    for name, table, caption in [
        ("batches", batches, "Small fits"),
        ("networks", networks, "Noisy networks"),
    ]:
        print(jn.study.to_markdown(table, digits=6))
        jn.study.to_csv(table, options.out / f"{name}.csv")
        report.table(table, caption)
    report.save(options.out / "report.html")
    return report


if __name__ == "__main__":
    main()
