"""What the parts share: the budget, the solvers of each column, and where results go."""

import argparse
from collections.abc import Sequence
from typing import Any, TypeVar

import pandas as pd

import jaxopt_nsg as jn
from experiments.paper_report import PaperReport

T = TypeVar("T")

MAX_EVALS = 100_000
AS_PRINTED = "as printed"
TITLE = "NSGSP: the nonmonotone spectral gradient method with simultaneous perturbation"
PROTOCOL = """Each solver has {seeds} seeds on each problem, and each run a budget of {budget:,} evaluations,
unless its section says otherwise. A value and an exact gradient each count as one evaluation, and a run's
cost is their number. A run starts at a uniform point of the box. It has solved its problem if it ends within
1e-4 of the true optimum (relative to it, under constraints) and violates no constraint by more than 1e-6.
The paper states no starts, budget or penalty weight, so its figures cannot be matched exactly.

"As printed" is jn.published.nsgsp(), with the penalty weight that we infer for each problem. "SPSA" is
jn.nsgsp(), our form of the method; SPSA stands for simultaneous perturbation stochastic approximation.
"Finite differences" and "exact gradients" are the nonmonotone spectral gradient method (NSG), jn.nsg(), on
those gradients. Under constraints these three run inside jn.augmented_lagrangian. "PSO-NSG" is the global
solver jn.pso_nsg(), which is stopped once it has solved its problem."""
WORDS = {
    "autodiff": "exact gradients",
    "differences": "finite differences",
    "sigma": "standard deviation of the noise",
    "best oracle": "best estimate inside NSG",
    "BELOW f*": "below the true optimum",
    "below f* by rounding": "below it only by rounding",
    "sn": "signal-to-noise ratio",
    "y": "response",
    "c": "probe width",
    "decrease": "sufficient decrease",
    "df": "degrees of freedom",
    "ss": "sum of squares",
    "ms": "mean square",
    "F": "F ratio",
    "p": "p-value",
}


def recommended() -> dict[str, Any]:
    return {"SPSA": jn.nsgsp(), "differences": jn.nsg(oracle=jn.finite_difference()), "autodiff": jn.nsg()}


class Output(PaperReport):
    """The report, with the settings of this run. `groups` holds the runs for the main table."""

    def __init__(self, parser: argparse.ArgumentParser, options: argparse.Namespace) -> None:
        self.seeds: int = options.seeds
        self.quick: bool = options.quick
        self.groups: dict[str, pd.DataFrame] = {}
        super().__init__(TITLE, parser, options, PROTOCOL.format(seeds=self.seeds, budget=MAX_EVALS), WORDS)

    def some(self, items: Sequence[T]) -> Sequence[T]:
        return items[:1] if self.quick else items

    def study(self, problems: Any, solvers: dict[str, Any], **settings: Any) -> pd.DataFrame:
        settings = {"seeds": self.seeds, "max_evals": MAX_EVALS, "curve_points": 0, **settings}
        return jn.study.run(problems, dict(self.some(list(solvers.items()))), **settings)

    def runs(self, name: str, table: pd.DataFrame) -> None:
        columns = ["problem", "solver", "seed", "fun", "error", "maxcv", "solved", "status", "cost"]
        jn.study.to_csv(table[columns], self.folder / f"{name}_runs.csv")
