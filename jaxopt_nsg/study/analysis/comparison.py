"""The table of results that a paper prints: a row per problem and a column per solver."""

import dataclasses
import math
from typing import Literal

import numpy as np
import pandas as pd

from jaxopt_nsg.base import checks
from jaxopt_nsg.study.analysis.statistics import paired, signed_ranks, wilcoxon
from jaxopt_nsg.study.table import run_kinds, scores, tied_scores

_STATISTICS = {"mean": "mean ± standard deviation", "median": "median [first quartile, third quartile]"}


@dataclasses.dataclass(frozen=True)
class Entry:
    """One solver on one problem. Each output formats it in its own way."""

    centre: float
    spread: tuple[float, ...]
    """The standard deviation, or the two quartiles. It is empty for a single run."""
    counted: int
    runs: int
    is_best: bool = False
    mark: str = ""
    note: str = ""
    """What the entries mean. Unlike a DataFrame's `attrs`, it survives any selection or join."""

    def statistics(self, digits: int | None) -> str:
        form = ("{}", "{} ± {}", "{} [{}, {}]")[len(self.spread)]
        return form.format(*(_significant(value, digits) for value in (self.centre, *self.spread)))

    def text(self, digits: int | None = None, bold: str = "{}") -> str:
        shown = self.statistics(digits) if self.counted else "–"
        share = f" ({self.counted}/{self.runs})" * (self.counted < self.runs)
        return f"{bold.format(shown) if self.is_best else shown}{share} {self.mark}".rstrip()

    def __repr__(self) -> str:
        return self.text(3, "*{}*")


def _significant(value: float, digits: int | None) -> str:
    """Rounded to `digits` if given, with a power of ten only below 0.0001 or above a million."""
    text = repr(value) if digits is None else f"{value:.{digits}g}"
    return f"{float(text):.0f}" if "e+" in text and abs(value) < 1e6 else text


def comparison(
    table: pd.DataFrame,
    value: str = "fun",
    *,
    statistic: Literal["mean", "median"] = "mean",
    baseline: str | None = None,
    alpha: float = 0.05,
) -> pd.DataFrame:
    """Lay out a study as a paper would, for `to_latex`, `to_markdown` or `Report.table`.

    An entry describes the runs that ended feasible with a finite `value`, and says how many those are if
    some did not. The best entry of a row is bold: of those with the largest share of such runs, the one with
    the lowest mean or median.

    Args:
        table: the table of a study.
        value: the column to compare, in which lower is better.
        statistic: "mean" gives the mean ± the sample standard deviation, and "median" the median with the
            first and third quartiles.
        baseline: a solver against which each other is marked: + if it is significantly better, − if it is
            significantly worse, and ≈ otherwise. The test is `wilcoxon`, corrected over the whole table.
        alpha: the level of significance of those marks.

    Returns:
        A DataFrame with a row per problem and a column per solver. It can be sliced, renamed or transposed.

    Example:
        >>> import pandas as pd
        >>> table = pd.DataFrame({"solver": list("AAABBB"), "seed": [0, 1, 2] * 2, "fun": [1, 2, 3, 2, 4, 6]})
        >>> table = table.assign(problem="p", feasible=True)
        >>> print(jn.study.to_markdown(jn.study.comparison(table)).splitlines()[2])
        | p       | **2 ± 1** | 4 ± 2 |
    """
    checks.one_of("statistic", statistic, _STATISTICS)
    alpha, wide = checks.fraction("alpha", alpha), scores(table, value)
    if pd.api.types.is_bool_dtype(table[value]):
        raise ValueError(f"value must be a column of numbers in which lower is better, not {value!r}.")
    note = f"Entries are the {_STATISTICS[statistic]} over seeds, with the best of each problem in bold."
    if np.isinf(wide).any(axis=None):
        is_cost = value == "cost_to_target"
        outcome = "reached the target" if is_cost else "ended with a feasible, finite result"
        note += f" (k/n): only k of the n runs {outcome}, and only those count."
    marks = {}
    if baseline is not None:
        tied, kinds = tied_scores(table, value), run_kinds(table, value)
        for (problem, solver, _), p in wilcoxon(table, value, baseline=baseline).p_holm.items():
            ranks = signed_ranks(*paired(tied, kinds, problem, [solver, baseline]))
            marks[problem, solver] = "≈" if p > alpha else "+" if ranks.sum() < 0 else "−"
        note += (
            f" +, − and ≈: better than, worse than and not significantly different from {baseline}, by "
            f"Wilcoxon's signed-rank test with Holm's correction at the level {alpha:g}."
        )
    rows = {}
    for problem, runs in wide.groupby("problem", sort=False):
        entries = {solver: _entry(runs[solver].dropna().to_numpy(), statistic) for solver in runs}
        counted = {s: entry for s, entry in entries.items() if entry.counted}
        order = {s: (-entry.counted / entry.runs, entry.centre) for s, entry in counted.items()}
        best = {solver for solver in order if order[solver] == min(order.values())}
        rows[problem] = {
            s: dataclasses.replace(entry, is_best=s in best, mark=marks.get((problem, s), ""), note=note)
            for s, entry in entries.items()
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis(index="problem", columns="solver")


def _entry(values: np.ndarray, statistic: str) -> Entry:
    # Sorting makes equal samples give equal means, whatever the order of their seeds.
    finite = np.sort(values[np.isfinite(values)])
    if finite.size < 2:
        centre, spread = finite[0] if finite.size else math.nan, []
    elif statistic == "mean":
        # Measuring from one of the values keeps rounding from giving a constant sample a spread.
        centre, spread = finite[0] + np.mean(finite - finite[0]), [np.std(finite - finite[0], ddof=1)]
    else:
        centre, *spread = np.quantile(finite, [0.5, 0.25, 0.75])
    return Entry(float(centre), tuple(map(float, spread)), finite.size, values.size)
