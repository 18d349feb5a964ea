"""Performance and data profiles. A case is a problem with a seed; an unsolved run costs infinity."""

import numpy as np
import pandas as pd

from jaxopt_nsg.study.table import require, scores, shared


def performance_profile(table: pd.DataFrame, cost: str = "cost_to_target") -> pd.DataFrame:
    """The share of cases that each solver solves within a ratio of the lowest cost on that case.

    There is a row for each ratio at which a share rises. The first, at 1, is the share of wins, where a
    tie counts for all who are in it. A case that nobody solves stays in the denominator.

    Args:
        table: the table of a study. A case is a problem with a seed.
        cost: the column that holds the cost, such as "cost_to_target", "cost" or "time".

    Returns:
        A DataFrame indexed by the ratio, with a column of shares per solver.

    Example:
        >>> import pandas as pd
        >>> table = pd.DataFrame({"problem": list("ppqq"), "solver": list("ABAB"), "cost": [10, 20, 60, 20]})
        >>> table = table.assign(seed=0, solved=True)
        >>> jn.study.performance_profile(table, "cost")["A"].to_dict()
        {1.0: 0.5, 2.0: 0.5, 3.0: 1.0}
    """
    return _shares(_ratios(_costs(table, cost)), "ratio", always=[1.0])


def data_profile(
    table: pd.DataFrame, cost: str = "cost_to_target", *, per_dimension: bool = False
) -> pd.DataFrame:
    """The share of cases that each solver solves within a budget, with a row wherever a share rises.

    Args:
        table: the table of a study. A case is a problem with a seed.
        cost: the column that holds the cost, such as "cost_to_target", "cost" or "time".
        per_dimension: measure the budget in units of n + 1 evaluations, for n variables.

    Returns:
        A DataFrame indexed by the budget, with a column of shares per solver.

    Example:
        >>> import pandas as pd
        >>> table = pd.DataFrame({"problem": list("ppqq"), "solver": list("ABAB"), "cost": [10, 20, 60, 20]})
        >>> table = table.assign(seed=0, solved=True)
        >>> jn.study.data_profile(table, "cost")["A"].to_dict()
        {10.0: 0.5, 20.0: 0.5, 60.0: 1.0}
    """
    if per_dimension:
        require(table, cost, "n")
        table = table.assign(**{cost: table[cost] / (table.n + 1)})
    return _shares(_costs(table, cost), "budget", always=[])


def successive_exclusion(table: pd.DataFrame, cost: str = "cost_to_target") -> pd.DataFrame:
    """Rank first the solvers with most wins, remove them, and rank the rest again without them.

    `wins` counts the cases won in the round in which the solver left, and `solved` all those it solved.
    A solver that solves nothing has no rank.

    Args:
        table: the table of a study. A case is a problem with a seed.
        cost: the column that holds the cost, such as "cost_to_target", "cost" or "time".

    Returns:
        A DataFrame indexed by solver, best first, with the columns `rank`, `wins` and `solved`.

    Example:
        >>> import pandas as pd
        >>> table = pd.DataFrame({"solver": list("ABC"), "cost": [30, 10, 20]})
        >>> table = table.assign(problem="p", seed=0, solved=True)
        >>> list(jn.study.successive_exclusion(table, "cost").index)
        ['B', 'C', 'A']
    """
    remaining = costs = _costs(table, cost)
    ranking = pd.DataFrame({"rank": pd.NA, "wins": 0, "solved": np.isfinite(costs).sum()}, dtype="Int64")
    for rank in range(1, len(ranking) + 1):
        wins = (_ratios(remaining) == 1).sum()
        if not wins.any():
            break
        leaders = wins.index[wins == wins.max()]
        ranking.loc[leaders, ["rank", "wins"]] = rank, wins.max()
        remaining = remaining.drop(columns=leaders)
    return ranking.sort_values("rank", kind="stable")


def _costs(table: pd.DataFrame, cost: str) -> pd.DataFrame:
    costs = shared(scores(table, cost, counts="solved"))
    if (costs < 0).any(axis=None):
        raise ValueError(f"cost must name a column without negative values, which {cost!r} has.")
    return costs


def _ratios(costs: pd.DataFrame) -> pd.DataFrame:
    lowest = costs.min(axis=1)
    return costs.div(lowest, axis=0).mask(costs.eq(lowest, axis=0), 1.0).where(np.isfinite(costs), np.inf)


def _shares(values: pd.DataFrame, name: str, always: list[float]) -> pd.DataFrame:
    array = values.to_numpy()
    steps = np.union1d(array[np.isfinite(array)], always)
    counts = np.column_stack([np.searchsorted(np.sort(column), steps, side="right") for column in array.T])
    return pd.DataFrame(counts / len(array), index=pd.Index(steps, name=name), columns=values.columns)
