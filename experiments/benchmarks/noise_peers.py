"""Other libraries' solvers for noisy values. Those that know no bounds see the function clipped to them."""

from collections.abc import Callable
from typing import Any

import numpy as np

from experiments.benchmarks.noise_cases import Case

Peer = Callable[[Callable[[np.ndarray], float], np.ndarray, Case, int], np.ndarray]
"""`peer(fun, start, case, seed)` gives its answer."""

DENSE = 32
"""The peers that factorise a matrix at each step run up to this many variables."""
MODEL_POINTS = 500
"""Py-BOBYQA takes milliseconds a point, so it spends its budget on repeats of this many."""


def qiskit_spsa(second_order: bool) -> Peer:
    def solve(fun: Any, start: np.ndarray, case: Case, seed: int) -> np.ndarray:
        from qiskit_algorithms.optimizers import SPSA
        from qiskit_algorithms.utils import algorithm_globals

        algorithm_globals.random_seed = seed
        # It calibrates its gain with 50 values, and evaluates its answer.
        steps = (case.budget - 51) // (4 if second_order else 2)
        return np.asarray(SPSA(steps, second_order=second_order).minimize(fun, start).x)

    return solve


def noisyopt_spsa(calibrated: bool) -> Peer:
    """With its default gains, or with gains set as Spall advises, which its defaults rarely suit."""

    def solve(fun: Any, start: np.ndarray, case: Case, seed: int) -> np.ndarray:
        import noisyopt

        np.random.seed(seed)
        steps, gains = (case.budget - 21) // 2, {}
        if calibrated:
            c = 0.02 * _spread(case).mean()
            signs = np.random.choice([-1, 1], (10, start.size))
            slope = np.mean([abs(fun(start + c * s) - fun(start - c * s)) for s in signs]) / (2 * c)
            gains = {"c": c, "a": c * (1 + 0.01 * steps) ** 0.602 / slope}
        box = None if case.problem.bounds is None else np.transpose(case.problem.bounds)
        return noisyopt.minimizeSPSA(fun, start.copy(), bounds=box, niter=steps, paired=False, **gains).x

    return solve


def cma_es(fun: Any, start: np.ndarray, case: Case, seed: int) -> np.ndarray:
    """With its noise handler, and judged by its mean, as its documentation advises for noise."""
    import cma

    settings: dict[str, Any] = {"maxfevals": case.budget, "seed": seed + 1, "verbose": -9, "verb_log": 0}
    settings |= {"CMA_stds": _spread(case), "CMA_diagonal": start.size > 100}
    if case.problem.bounds is not None:
        settings["bounds"] = list(map(list, case.problem.bounds))
    handler = cma.NoiseHandler(start.size, [1, 1, 30])
    return cma.fmin2(fun, start, 0.25, settings, noise_handler=handler)[1].result.xfavorite


def py_bobyqa(fun: Any, start: np.ndarray, case: Case, seed: int) -> np.ndarray:
    import pybobyqa

    np.random.seed(seed)
    return pybobyqa.solve(
        fun,
        start,
        bounds=case.problem.bounds,
        npt=2 * start.size + 1 if start.size > 10 else None,
        rhobeg=0.1 * _spread(case).min(),
        maxfun=case.budget,
        nsamples=lambda *_: max(1, case.budget // MODEL_POINTS),
        objfun_has_noise=True,
        do_logging=False,
    ).x


def _spread(case: Case) -> np.ndarray:
    """The size of the region that the starts come from, which these peers are told and ours is not."""
    lower, upper = case.problem.region
    return upper - lower


PEERS: dict[str, Peer] = {
    "Qiskit SPSA": qiskit_spsa(False),
    "Qiskit 2-SPSA": qiskit_spsa(True),
    "noisyopt": noisyopt_spsa(False),
    "noisyopt, calibrated": noisyopt_spsa(True),
    "CMA-ES": cma_es,
    "Py-BOBYQA": py_bobyqa,
}
SMALL_ONLY = ("Qiskit 2-SPSA", "Py-BOBYQA")
