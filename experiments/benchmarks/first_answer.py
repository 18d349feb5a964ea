"""The wait for a plain call's first answer, as a multiple of Optimistix's, and the cost of later calls.

Each first answer is timed in a new process, after the imports and with no persistent cache.
"""

import multiprocessing
import statistics
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxopt_nsg as jn
from experiments.benchmarks.linear import peak_megabytes
from experiments.benchmarks.options import parser_for

PEER = "Optimistix"
CALLS = [
    *[("no constraints", n) for n in (2, 6, 30, 1000, 100_000)],
    *[(kind, 6) for kind in ("linear constraint", "nonlinear constraint", "jn.pso_nsg()", "black box")],
]
CLOSURES, REPEATS = 1000, 3


def objective(centre: np.ndarray, xp: Any = jnp) -> Callable[[Any], Any]:
    return lambda x: xp.sum(xp.cosh(x - centre)) + xp.sum((x[1:] - x[:-1]) ** 2)


def solver_for(kind: str, n: int) -> Callable[[np.ndarray], Any]:
    """It solves a new function of the centre that it is given."""
    x0 = np.zeros(n)
    if kind == PEER:
        import optimistix

        method: Any = (optimistix.BFGS if n <= 30 else optimistix.LBFGS)(rtol=1e-8, atol=1e-8)
        return lambda centre: (
            optimistix.minimise(
                lambda x, _: objective(centre)(x), method, jnp.asarray(x0), max_steps=10_000
            ).value
        )
    if kind == "black box":
        return lambda centre: jn.minimize(jn.black_box(objective(centre, np)), x0).x
    options: Any = {
        "no constraints": {},
        "linear constraint": {"constraints": jn.LinearConstraint(np.ones((1, n)), upper=n / 4)},
        "nonlinear constraint": {"constraints": jn.NonlinearConstraint(lambda x: x @ x, upper=n / 16)},
        "jn.pso_nsg()": {"solver": jn.pso_nsg(), "bounds": (-2, 2)},
    }[kind]
    return lambda centre: jn.minimize(objective(centre), x0, **options).x


def seconds_of_calls(kind: str, n: int, count: int) -> list[tuple[float, float]]:
    """The time of each call, and the peak memory after it."""
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    solve, random, measured = solver_for(kind, n), np.random.default_rng(0), []
    # Starting XLA costs everyone the same.
    jax.jit(jnp.sin)(np.ones(1)).block_until_ready()
    for _ in range(count):
        centre, began = random.uniform(0, 1, n), time.perf_counter()
        jax.block_until_ready(solve(centre))
        measured.append((time.perf_counter() - began, peak_megabytes()))
    return measured


def in_new_process(kind: str, n: int, count: int) -> list[tuple[float, float]]:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(seconds_of_calls, (kind, n, count))


def race(kind: str, n: int, repeats: int) -> dict[str, Any]:
    rounds = [(in_new_process(PEER, n, 1), in_new_process(kind, n, 4)) for _ in range(repeats)]
    peer, first = (min(calls[side][0][0] for calls in rounds) for side in (0, 1))
    later = min(seconds for _, ours in rounds for seconds, _ in ours[1:])
    row = {"call": kind, "variables": n, "first, s": first, f"{PEER}, s": peer, "multiple": first / peer}
    return row | {"next function, ms": 1e3 * later, "its multiple": later / peer}


def main(argv: Sequence[str] | None = None) -> jn.study.Report:
    parser = parser_for("first_answer", __doc__)
    parser.add_argument("--repeats", type=int, default=REPEATS, help="processes for each figure")
    options = parser.parse_args(argv)
    calls, closures, repeats = (CALLS[:1], 20, 1) if options.quick else (CALLS, CLOSURES, options.repeats)
    table = pd.DataFrame([race(*call, repeats) for call in calls])
    seconds, peaks = zip(*in_new_process("no constraints", 6, closures + 10)[10:], strict=True)
    loop = (
        f"{closures:,} solves of new closures in 6 variables take {1e3 * statistics.median(seconds):.2f} ms "
        f"each in the median. The peak memory goes from {peaks[0]:.0f} to {peaks[-1]:.0f} MB."
    )
    print(table.to_string(index=False, float_format="{:.3g}".format), loop, sep="\n")
    jn.study.to_csv(table, options.out / "first_answer.csv")
    report = jn.study.Report("The first answer").table(table, loop, digits=3)
    report.save(options.out / "report.html")
    return report


if __name__ == "__main__":
    main()
