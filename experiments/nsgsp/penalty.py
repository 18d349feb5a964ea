"""The penalty weights behind the paper's values, which it does not state."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

import jaxopt_nsg as jn
from experiments.nsgsp import published

INFERRED_WEIGHTS = {
    # The penalised minimum is the paper's value, and lies at its point.
    "bracken_mccormick": 200,
    "three_bar_truss": 20_000,
    # The penalised minimum rounds to the paper's value, which is all that the weight was fitted to.
    "himmelblau_constrained": 500,
    "g04": 500_000,
    "pressure_vessel_nsgsp_discrete": 1_300_000,
    "spring": 0.1879,
    "speed_reducer": 2_000_000,
}
"""A penalised minimum is never above the true optimum, so no weight fits the paper's g07 and g09."""
CAPTION = """The paper's values below the true optimum are minima of the objective plus a weight times the
summed squares of the violations. The method as printed runs with these weights. Where the paper's value lies
above the optimum no weight can be inferred, and the method keeps its default of 200."""


def as_printed(problem: jn.Problem) -> Any:
    if problem.name in INFERRED_WEIGHTS:
        return jn.published.nsgsp(weight=INFERRED_WEIGHTS[problem.name])
    return jn.published.nsgsp()


def minima(suite: Sequence[jn.Problem]) -> pd.DataFrame:
    rows = {problem.name: _minimum(problem) for problem in suite if problem.name in INFERRED_WEIGHTS}
    return pd.DataFrame(rows).T.rename_axis("problem")


def _minimum(problem: jn.Problem) -> dict[str, float]:
    weight = INFERRED_WEIGHTS[problem.name]
    result = jn.minimize(
        problem.fun,
        problem.x_star,
        jn.penalty(weight=weight),
        bounds=problem.bounds,
        constraints=problem.constraints,
    )
    # Each multiplier is 2 × weight × its row's violation.
    penalty = np.sum(result.multipliers**2) / (4 * weight)
    return {
        "weight": weight,
        "published": published.figures([problem]).query("method == 'NSGSP'").best.iloc[0],
        "penalised minimum": float(result.fun + penalty),
        "f": float(result.fun),
        "maxcv": float(result.maxcv),
    }
