"""Summaries, effect sizes and significance tests on the table of a study. Lower values are better."""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy
from numpy.typing import ArrayLike

from jaxopt_nsg.base import checks
from jaxopt_nsg.study.table import require, run_kinds, shared, tied_scores, warn_of_versions

MOST_FOR_EXACT = 500
"""The work grows with the cube of the count, and beyond this the normal approximation is close."""


def summary(table: pd.DataFrame, value: str = "fun") -> pd.DataFrame:
    """Summarise the runs of each solver on each problem.

    `solved` and `feasible` are shares of all runs. `best` to `sd` describe `value` over the feasible
    runs. `cost` and `time` are medians. `expected_cost` is all the cost spent before reaching the
    target, failed runs included, per solved run.

    Args:
        table: the table of a study.
        value: the column to describe.

    Returns:
        A DataFrame indexed by problem and solver, with the columns `runs`, `solved`, `feasible`, `best`,
        `median`, `mean`, `worst`, `sd`, `cost`, `expected_cost` and `time`.

    Example:
        >>> problem = jn.Problem(lambda x: x @ x, [1.0, 2.0], f_star=0)
        >>> probe = lambda task: min(task.x0, task.x0 / 100, key=task.fun)
        >>> table = jn.study.run(problem, {"probe": probe}, seeds=1)
        >>> jn.study.summary(table)[["runs", "solved", "cost"]].to_numpy().tolist()
        [[1.0, 0.0, 2.0]]
    """
    require(table, "problem", "solver", value, "feasible", "solved", "cost", "cost_to_target", "time")
    warn_of_versions(table)
    spent = table.cost_to_target.where(table.solved, table.cost)
    runs = table.assign(_value=table[value].where(table.feasible), _spent=spent)
    cells = runs.groupby(["problem", "solver"], sort=False)
    solved = cells.solved.sum()
    return cells.agg(
        runs=("solved", "size"),
        solved=("solved", "mean"),
        feasible=("feasible", "mean"),
        best=("_value", "min"),
        median=("_value", "median"),
        mean=("_value", "mean"),
        worst=("_value", "max"),
        sd=("_value", "std"),
        cost=("cost", "median"),
    ).assign(
        expected_cost=(cells["_spent"].sum() / solved).where(solved > 0, np.inf), time=cells.time.median()
    )


def cohens_d(first: ArrayLike, second: ArrayLike) -> float:
    """The difference of two means in pooled sample standard deviations; 0 for equal constant samples.

    It is NaN if a sample has fewer than two values, or one that is not finite.

    Args:
        first: one sample.
        second: the other.

    Returns:
        Cohen's d, which is negative if `first` has the lower mean.

    Example:
        >>> jn.study.cohens_d([1, 2, 3], [3, 4, 5])
        -2.0
    """
    a, b = np.ravel(first).astype(float), np.ravel(second).astype(float)
    if min(a.size, b.size) < 2 or not (np.isfinite(a).all() and np.isfinite(b).all()):
        return math.nan
    # Measuring from each sample's own first value keeps rounding from giving a constant sample a spread.
    da, db = a - a[0], b - b[0]
    difference = float(a[0] - b[0] + da.mean() - db.mean())
    spread = math.hypot(*(da - da.mean()), *(db - db.mean())) / math.sqrt(a.size + b.size - 2)
    if spread == 0:
        return math.copysign(math.inf, difference) if difference else 0.0
    return difference / spread


def holm(p_values: ArrayLike) -> np.ndarray:
    """Holm's step-down adjustment of a family of p-values, in their order. A NaN is no test, and stays.

    Args:
        p_values: the p-values of all the tests that were made.

    Returns:
        The adjusted p-values, each to be compared with the level of significance.

    Example:
        >>> jn.study.holm([0.04, 0.01, 0.5]).round(2).tolist()
        [0.08, 0.03, 0.5]
    """
    p = np.array(p_values, dtype=float).ravel()
    if ((p < 0) | (p > 1)).any():
        raise ValueError("p_values must lie between 0 and 1.")
    order = np.argsort(p)[: np.count_nonzero(~np.isnan(p))]
    p[order] = np.minimum(np.maximum.accumulate(p[order] * np.arange(order.size, 0, -1)), 1)
    return p


def wilcoxon(table: pd.DataFrame, value: str = "fun", *, baseline: str | None = None) -> pd.DataFrame:
    """Wilcoxon's signed-rank test between solvers on each problem, paired by seed, with Cohen's d.

    A failed or infeasible run loses to any other and ties with its like. In "fun" and "error", solved runs
    tie too. Seeds that tie drop out, and so does one whose runs only repeat another seed's. The p-value is
    exact for up to 500 seeds, even if gaps are equal, and beyond that is the normal approximation.

    Args:
        table: the table of a study.
        value: the column to compare, in which lower is better.
        baseline: the solver to compare each other with. By default every pair is compared.

    Returns:
        A DataFrame indexed by problem, `solver` and `other`. It has the `wins`, `ties` and `losses` of
        `solver`, `cohens_d`, the two-sided `p`, and `p_holm`, which corrects for all its rows.

    Example:
        >>> import pandas as pd
        >>> table = pd.DataFrame({"solver": list("AB") * 6, "fun": [1.0, 2.0] * 6})
        >>> table = table.assign(problem="p", seed=np.arange(12) // 2, feasible=True)
        >>> jn.study.wilcoxon(table).p.tolist()  # Six wins of six: 2 / 2**6.
        [0.03125]
    """
    wide, kinds = tied_scores(table, value), run_kinds(table, value)
    rows = []
    for problem in wide.index.unique("problem"):
        for solver, other in _pairs(list(wide.columns), baseline):
            a, b = paired(wide, kinds, problem, [solver, other])
            if not a.size:
                continue
            p = signed_rank_p(signed_ranks(a, b))
            rows.append((problem, solver, other, sum(a < b), sum(a == b), sum(a > b), cohens_d(a, b), p))
    names = ["problem", "solver", "other", "wins", "ties", "losses", "cohens_d", "p"]
    tests = pd.DataFrame(rows, columns=names).set_index(names[:3])
    return tests.assign(p_holm=holm(tests.p))


class Friedman(NamedTuple):
    """Friedman's test, each solver's mean rank (1 is best), and a test of each difference of ranks."""

    statistic: float
    p: float
    ranks: pd.Series
    pairs: pd.DataFrame


def friedman(table: pd.DataFrame, value: str = "fun", *, baseline: str | None = None) -> Friedman:
    """Friedman's test that three or more solvers rank alike.

    Solvers are ranked on each problem by their median over seeds, or on each seed if there is only one
    problem. Pairs are then compared by a normal test on mean ranks, with Holm's correction.

    Args:
        table: the table of a study.
        value: the column to compare, in which lower is better.
        baseline: the solver to compare each other with in `pairs`. By default every pair is compared.

    Returns:
        A named tuple of the `statistic`, its `p`, each solver's mean rank in `ranks` (1 is best), and the
        tests of the differences of ranks in `pairs`.

    Example:
        >>> import pandas as pd
        >>> table = pd.DataFrame({"problem": list("pppqqq"), "solver": list("ABCABC")})
        >>> table = table.assign(fun=[1, 2, 3, 1, 3, 2], seed=0, feasible=True)
        >>> jn.study.friedman(table).ranks.to_dict()
        {'A': 1.0, 'B': 2.5, 'C': 2.5}
    """
    blocks = friedman_blocks(table, value)
    count, solvers = blocks.shape
    if solvers < 3:
        raise ValueError(f"friedman needs three or more solvers, and the table has {solvers}. Use wilcoxon.")
    ranks = blocks.rank(axis=1)
    all_tied = (ranks.nunique(axis=1) == 1).all()
    statistic, p = (0.0, 1.0) if all_tied else scipy.stats.friedmanchisquare(*ranks.to_numpy().T)
    mean = ranks.mean().rename("mean_rank")
    pairs = _pairs(list(blocks.columns), baseline)
    z = np.array([mean[a] - mean[b] for a, b in pairs]) / math.sqrt(solvers * (solvers + 1) / (6 * count))
    p_pairs = 2 * scipy.stats.norm.sf(np.abs(z))
    index = pd.MultiIndex.from_tuples(pairs, names=["solver", "other"])
    tests = pd.DataFrame({"z": z, "p": p_pairs, "p_holm": holm(p_pairs)}, index=index)
    return Friedman(float(statistic), float(p), mean.sort_values(kind="stable"), tests)


def friedman_blocks(table: pd.DataFrame, value: str) -> pd.DataFrame:
    """The values that are ranked, with a row per block and a column per solver."""
    blocks = shared(tied_scores(table, value))
    has_several = blocks.index.get_level_values("problem").nunique() > 1
    if has_several:
        return blocks.groupby("problem").median()
    return blocks[~run_kinds(table, value).loc[blocks.index].duplicated()]


def paired(wide: pd.DataFrame, kinds: pd.DataFrame, problem: Any, solvers: list[str]) -> np.ndarray:
    """A row of scores for each of these solvers, on the seeds that all ran and that repeat no other."""
    is_new = ~kinds.loc[problem, solvers].duplicated()
    return wide.loc[problem, solvers][is_new].dropna().to_numpy().T


def _pairs(solvers: list[str], baseline: str | None) -> list[tuple[str, str]]:
    if len(solvers) < 2:
        raise ValueError(f"A comparison needs two or more solvers, and the table has only {solvers}.")
    if baseline is None:
        return list(itertools.combinations(solvers, 2))
    if baseline not in solvers:
        raise ValueError(f"baseline {baseline!r} is not among the solvers {solvers}.")
    return [(solver, baseline) for solver in solvers if solver != baseline]


def bootstrap(
    table: pd.DataFrame,
    value: str = "fun",
    *,
    statistic: Callable[..., Any] = np.mean,
    confidence: float = 0.95,
    resamples: int = 2000,
) -> pd.DataFrame:
    """A percentile bootstrap interval of `statistic` for each problem and solver. It is repeatable.

    As in `summary`, only feasible runs count; but a true-or-false column such as `solved` is a share of
    all runs.

    Args:
        table: the table of a study.
        value: the column to describe.
        statistic: a function of a sample, such as `np.median`.
        confidence: the level of the interval.
        resamples: how many samples are drawn.

    Returns:
        A DataFrame indexed by problem and solver, with the `estimate` and its interval from `low` to `high`.

    Example:
        >>> import pandas as pd
        >>> table = pd.DataFrame({"problem": "p", "solver": "A", "fun": [1.0, 3.0], "feasible": True})
        >>> jn.study.bootstrap(table).loc["p", "A"].to_dict()
        {'estimate': 2.0, 'low': 1.0, 'high': 3.0}
    """
    require(table, "problem", "solver", value, "feasible")
    checks.fraction("confidence", confidence)

    def interval(runs: pd.DataFrame) -> pd.Series:
        sample = (runs if runs[value].dtype == bool else runs[runs.feasible])[value].to_numpy(float)
        low = high = math.nan
        if sample.size > 1 and np.isfinite(sample).all():
            low, high = scipy.stats.bootstrap(
                (sample,),
                statistic,
                n_resamples=resamples,
                batch=max(1, 10**6 // sample.size),
                confidence_level=confidence,
                method="percentile",
                rng=np.random.default_rng(0),
            ).confidence_interval
        estimate = statistic(sample) if sample.size else math.nan
        return pd.Series({"estimate": estimate, "low": low, "high": high})

    return table.groupby(["problem", "solver"], sort=False)[list({value, "feasible"})].apply(interval)


def signed_ranks(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The ranks of the sizes of `first - second`, with their signs. Equal pairs drop out."""
    gaps = first[first != second] - second[first != second]
    return np.sign(gaps) * scipy.stats.rankdata(np.abs(gaps))


def signed_rank_p(ranks: np.ndarray) -> float:
    """The share of sign patterns whose sum lies as far from zero. With ties SciPy only approximates it."""
    if ranks.size > MOST_FOR_EXACT:
        return math.erfc(abs(ranks.sum()) / math.sqrt(2 * ranks @ ranks))
    # Tied ranks are multiples of a half.
    doubled = np.rint(2 * ranks).astype(int)
    smaller_sum = min(doubled[doubled > 0].sum(), -doubled[doubled < 0].sum())
    chances = np.zeros(smaller_sum + 1)
    chances[0] = 1
    for rank in np.abs(doubled):
        chances[rank:] = chances[rank:] + chances[:-rank]
        chances /= 2
    return min(1.0, 2 * float(chances.sum()))
