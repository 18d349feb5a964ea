"""Noisy objectives, against noisyopt's SPSA and CMA-ES."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd

import jaxopt_nsg as jn
import problems
from experiments.benchmarks.options import parser_for

FUNCTIONS = [
    ("sphere", 30, None),
    ("ellipsoid", 10, 1),
    ("rosenbrock", 2, None),
    ("branin", 2, None),
    ("colville", 4, None),
    ("hartmann3", 3, None),
    ("exponential", 10, None),
    ("griewank", 10, None),
]
"""Each with its size and the key of its rotation. All are shifted."""
SIGMAS = (0.01, 0.1, 1.0)
OURS = "jn.nsgsp()"

Peer = Callable[[Callable[[np.ndarray], float], np.ndarray, int, int], np.ndarray]
"""`peer(fun, start, budget, seed)` searches the unit box."""


def noisyopt_spsa(calibrated: bool) -> Peer:
    """With its default gains, or with gains set as Spall advises, which its defaults rarely suit."""

    def solve(fun: Any, start: np.ndarray, budget: int, seed: int) -> np.ndarray:
        import noisyopt

        np.random.seed(seed)
        steps, gains = (budget - 21) // 2, {}
        if calibrated:
            c = 0.02
            signs = np.random.choice([-1, 1], (10, start.size))
            slope = np.mean([abs(fun(start + c * s) - fun(start - c * s)) for s in signs]) / (2 * c)
            gains = {"c": c, "a": 0.02 * (1 + 0.01 * steps) ** 0.602 / slope}
        box = [(0, 1)] * start.size
        return noisyopt.minimizeSPSA(fun, start.copy(), bounds=box, niter=steps, paired=False, **gains).x

    return solve


def cma_es(fun: Any, start: np.ndarray, budget: int, seed: int) -> np.ndarray:
    """With its noise handler, and judged by its mean, as its documentation advises for noise."""
    import cma

    settings = {"bounds": [0, 1], "maxfevals": budget, "seed": seed + 1, "verbose": -9, "verb_log": 0}
    _, strategy = cma.fmin2(
        fun, start, 0.25, settings, noise_handler=cma.NoiseHandler(start.size, [1, 1, 30])
    )
    return strategy.result.xfavorite


PEERS = {"noisyopt": noisyopt_spsa(False), "noisyopt, calibrated": noisyopt_spsa(True), "CMA-ES": cma_es}


def median_errors(problem: jn.Problem, sigma: float, seeds: int, budget: int) -> dict[str, float]:
    lower, upper = problem.bounds
    starts = np.random.default_rng(0).uniform(size=(seeds, lower.size))
    place = lambda unit: lower + np.clip(unit, 0, 1) * (upper - lower)
    exact = jax.jit(problem.fun).lower(lower).compile()
    noisy = problems.noisy(problem, sigma).fun

    def ours(x0: Any, seed: Any) -> Any:
        return jn.minimize(
            noisy, x0, jn.nsgsp(), bounds=problem.bounds, key=seed, has_key=True, max_evals=budget
        ).x

    def peer_answer(peer: Peer, seed: int) -> np.ndarray:
        noise = np.random.default_rng(seed)
        return place(
            peer(lambda u: float(exact(place(u))) + sigma * noise.normal(), starts[seed], budget, seed)
        )

    answers = {OURS: np.asarray(jax.vmap(ours)(place(starts), np.arange(seeds)))}
    answers |= {name: np.array([peer_answer(peer, s) for s in range(seeds)]) for name, peer in PEERS.items()}
    return {name: float(np.median([exact(x) - problem.f_star for x in xs])) for name, xs in answers.items()}


def main(argv: Sequence[str] | None = None) -> jn.study.Report:
    options = parser_for("noise", __doc__).parse_args(argv)
    jax.config.update("jax_enable_x64", True)
    functions, sigmas, seeds, budget = (
        (FUNCTIONS[3:4], (0.1,), 1, 300) if options.quick else (FUNCTIONS, SIGMAS, 9, 10_000)
    )
    table = pd.DataFrame(
        {
            (f"{name}-{n}", sigma): median_errors(
                problems.get(name, n, shift=7, rotate=turn), sigma, seeds, budget
            )
            for name, n, turn in functions
            for sigma in sigmas
        }
    ).T.rename_axis(["problem", "sigma"])
    rivals = {"the better noisyopt": table.filter(like="noisyopt").min(axis=1), "CMA-ES": table["CMA-ES"]}
    wins = [f"{name} in {(table[OURS] < errors).sum()}" for name, errors in rivals.items()]
    verdict = f"Median true error of {seeds} seeds at {budget:,} values. "
    verdict += f"Of {len(table)} cases we beat {' and '.join(wins)}."
    print(jn.study.to_markdown(table, digits=2), verdict, sep="\n")
    jn.study.to_csv(table, options.out / "errors.csv")
    report = jn.study.Report("Noise").table(table, verdict, digits=2)
    report.save(options.out / "report.html")
    return report


if __name__ == "__main__":
    main()
