"""The table of a study: one row per run, and the outside test of whether a run solved its problem."""

import dataclasses
import math
import warnings
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxopt_nsg.base import checks
from jaxopt_nsg.base.version import __version__

RAISED = "RAISED"
"""The status of a run that ended in an exception."""

CURVE_COLUMNS = ("curve_cost", "curve_fun", "curve_maxcv")
ARRAY_COLUMNS = ("x", *CURVE_COLUMNS)
_FIRST_COLUMNS = ("problem", "solver", "seed", "fun", "error", "solved", "cost", "cost_to_target", "status")


class RunRecord(NamedTuple):
    """What is measured and stored of one run. The defaults describe a run that raised."""

    problem: str
    solver: str
    seed: int
    n: int
    f_star: float
    noisy: bool
    fun: float = math.nan
    maxcv: float = math.nan
    status: str = RAISED
    success: bool = False
    message: str = ""
    nit: int = 0
    nfev: int = 0
    njev: int = 0
    time: float = math.nan
    compile_time: float = math.nan
    x: np.ndarray = np.empty(0)
    curve_cost: np.ndarray = np.empty(0)
    curve_fun: np.ndarray = np.empty(0)
    curve_maxcv: np.ndarray = np.empty(0)
    version: str = __version__

    @property
    def key(self) -> tuple[str, str, int]:
        return self.problem, self.solver, self.seed


@dataclasses.dataclass(frozen=True)
class Accuracy:
    """Solved means `maxcv <= feasibility` and `fun - f_star <= atol + rtol * abs(f_star)`."""

    atol: float = 1e-4
    rtol: float = 0.0
    feasibility: float = 1e-6

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            checks.real(name, value, 0)


def target(accuracy: Any, f_star: Any) -> Any:
    """The highest value that counts as solved, by an `Accuracy` or by each row of a table."""
    return f_star + accuracy.atol + accuracy.rtol * abs(f_star)


def tabulate(runs: Iterable[RunRecord], accuracy: Accuracy) -> pd.DataFrame:
    """The judged table of `runs`, in their order."""
    table = pd.DataFrame(list(runs))
    return judge(table.assign(cost=table.nfev + table.njev), **vars(accuracy))


def judge(
    table: pd.DataFrame,
    *,
    atol: float | None = None,
    rtol: float | None = None,
    feasibility: float | None = None,
) -> pd.DataFrame:
    """A copy of `table` with `feasible`, `error`, `solved` and `cost_to_target` at another accuracy.

    What is left unset stays as the table has it. Where a problem has no `f_star`, the lowest feasible
    value in the table stands in for it.

    Args:
        table: the table of a study.
        atol: a run is solved if it is feasible and `fun - f_star <= atol + rtol * abs(f_star)`.
        rtol: the relative part of that test.
        feasibility: the largest violation of a constraint that counts as feasible.

    Returns:
        The new table. Nothing is run again.

    Example:
        >>> problem = jn.Problem(lambda x: x @ x, [1.0, 2.0], f_star=0)
        >>> probe = lambda task: min(task.x0, task.x0 / 100, key=task.fun)
        >>> table = jn.study.run(problem, {"probe": probe}, seeds=1)
        >>> table.solved.tolist(), jn.study.judge(table, atol=1e-3).solved.tolist()
        ([False], [True])
    """
    require(table, "problem", "fun", "maxcv", "f_star", "cost", "noisy", *CURVE_COLUMNS)
    given = {"atol": atol, "rtol": rtol, "feasibility": feasibility}
    # Columns, unlike `attrs`, stay true when tables of different accuracy are joined.
    judged = table.assign(**{name: checks.real(name, v, 0) for name, v in given.items() if v is not None})
    require(judged, *given)
    judged["feasible"] = np.isfinite(judged.fun) & (judged.maxcv <= judged.feasibility)
    optimum = optima(judged)
    targets = target(judged, optimum)
    judged["error"] = judged.fun - optimum
    judged["solved"] = judged.feasible & (judged.fun <= targets)
    judged["cost_to_target"] = list(map(_cost_to_target, judged.itertuples(), targets))
    first = [column for column in _FIRST_COLUMNS if column in judged]
    last = [column for column in ARRAY_COLUMNS if column in judged]
    return judged[first + [column for column in judged if column not in first + last] + last]


def optima(table: pd.DataFrame) -> np.ndarray:
    """For each row, the problem's `f_star`, or else the lowest feasible value found on that problem."""
    found = table.fun.where(table.feasible).groupby(table.problem.to_numpy()).transform("min")
    return np.where(table.f_star.isna(), found, table.f_star)


def _cost_to_target(run: Any, highest: float) -> float:
    if not run.solved:
        return math.inf
    reached = (run.curve_fun <= highest) & (run.curve_maxcv <= run.feasibility)
    # A noisy curve can dip below the target by luck, so only the judged end of the run counts.
    return float(run.cost if run.noisy or not reached.any() else run.curve_cost[reached.argmax()])


def require(table: pd.DataFrame, *columns: str) -> None:
    """Refuse a table that is empty or lacks one of `columns`."""
    if not isinstance(table, pd.DataFrame):
        raise TypeError(f"table must be the DataFrame of a study, not a {type(table).__name__}.")
    if missing := [column for column in columns if column not in table]:
        raise ValueError(f"The table has no column {missing[0]!r}. It has {list(table.columns)}.")
    if table.empty:
        raise ValueError("The table has no rows.")


def warn_of_versions(table: pd.DataFrame) -> None:
    if "version" in table and len(used := sorted(map(str, table["version"].dropna().unique()))) > 1:
        warnings.warn(
            f"The table mixes runs of jaxopt-nsg {' and '.join(used)}, whose solvers may differ. "
            "Its column `version` tells them apart.",
            stacklevel=4,
        )


def scores(table: pd.DataFrame, value: str, counts: str = "feasible") -> pd.DataFrame:
    """`value` with a row per problem and seed and a column per solver.

    It is infinite where the value is NaN or the column `counts` is false, and NaN where there is no run.
    """
    keys = ["problem", "seed", "solver"]
    require(table, *keys, value, counts)
    warn_of_versions(table)
    if (repeated := table.duplicated(keys)).any():
        raise ValueError(
            f"The table has several rows for {table[repeated].iloc[0][keys].to_dict()}. "
            "Select one study, or give the solvers of each study their own names."
        )
    score = np.where(table[counts] & table[value].notna(), table[value], np.inf)
    wide = table[keys].assign(score=score).pivot(index=keys[:2], columns="solver", values="score")
    cases = pd.MultiIndex.from_frame(table[keys[:2]].drop_duplicates())
    return wide.reindex(index=cases)[list(table.solver.unique())]


def tied_scores(table: pd.DataFrame, value: str) -> pd.DataFrame:
    """`scores` for a test of significance. Errors within the study's accuracy are no evidence, and tie."""
    require(table, "problem", value)
    if value in ("fun", "error") and "solved" in table:
        worst = table[value].where(table.solved).groupby(table.problem.to_numpy()).transform("max")
        table = table.assign(**{value: np.where(table.solved, worst, table[value])})
    return scores(table, value)


def run_kinds(table: pd.DataFrame, value: str) -> pd.DataFrame:
    """Laid out like `scores`, with equal numbers for copies of one run. Only `x` can show a copy."""
    kinds = np.arange(len(table))
    if "x" in table:
        columns = [table[name] for name in (value, "cost", *ARRAY_COLUMNS) if name in table]
        as_text = lambda *run: str([np.asarray(field).tolist() for field in run])
        kinds = pd.factorize(pd.Series(map(as_text, *columns)))[0]
    return scores(table[["problem", "seed", "solver"]].assign(kind=kinds, feasible=True), "kind")


def shared(wide: pd.DataFrame) -> pd.DataFrame:
    """The rows of `scores` that every solver ran."""
    if (complete := wide.dropna()).empty:
        raise ValueError(f"No problem and seed was run by all of the solvers {list(wide.columns)}.")
    return complete
