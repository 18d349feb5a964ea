"""What the parts share: the budget, the solvers of each column, and where results go."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import pandas as pd

import jaxopt_nsg as jn

if TYPE_CHECKING:
    from matplotlib.figure import Figure

T = TypeVar("T")

MAX_EVALS = 100_000
AS_PRINTED = "as printed"
PROTOCOL = f"""Each run starts at a uniform point of the box and may spend {MAX_EVALS:,} values and exact
gradients. It is solved if f − f* ≤ 1e-4 (on the constrained problems, 1e-4 |f*|) with no violation above
1e-6. The paper states no starts, budget or penalty weight, so its figures cannot be matched exactly.

"{AS_PRINTED}" is jn.published.nsgsp(), with a penalty weight of 200. "SPSA" is jn.nsgsp(). "differences" and
"autodiff" are jn.nsg() with those oracles. Under constraints these three run inside jn.augmented_lagrangian.
"PSO-NSG" is jn.pso_nsg(), which stops once it has solved its problem."""


def recommended() -> dict[str, Any]:
    return {"SPSA": jn.nsgsp(), "differences": jn.nsg(oracle=jn.finite_difference()), "autodiff": jn.nsg()}


@dataclass
class Output:
    """One report, with each of its tables and figures also in a file of its own."""

    folder: Path
    seeds: int
    quick: bool
    page: jn.study.Report = field(default_factory=lambda: jn.study.Report("The NSGSP paper, reproduced"))

    def some(self, items: Sequence[T]) -> Sequence[T]:
        return items[:1] if self.quick else items

    def study(self, problems: Any, solvers: dict[str, Any], **settings: Any) -> pd.DataFrame:
        settings = {"seeds": self.seeds, "max_evals": MAX_EVALS, "curve_points": 0, **settings}
        return jn.study.run(problems, dict(self.some(list(solvers.items()))), **settings)

    def table(self, name: str, frame: pd.DataFrame, caption: str, *, shown: bool = False) -> None:
        self.page.table(frame, caption, digits=8)
        jn.study.to_csv(frame, self.folder / f"{name}.csv")
        if shown:
            print(f"\n{caption}\n{frame.to_string(na_rep='')}", flush=True)

    def runs(self, name: str, table: pd.DataFrame) -> None:
        columns = ["problem", "solver", "seed", "fun", "error", "maxcv", "solved", "status", "cost"]
        jn.study.to_csv(table[columns], self.folder / f"{name}_runs.csv")

    def figure(self, name: str, figure: "Figure", caption: str) -> None:
        figure.savefig(self.folder / f"{name}.png", dpi=130)
        self.page.figure(figure, caption)
