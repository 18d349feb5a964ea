"""Wilcoxon's signed-rank test, exact with ties too. There SciPy turns to the normal approximation."""

import math

import numpy as np

MOST_FOR_EXACT = 500
"""The work grows with the cube of the count, and beyond this the normal approximation is close."""


def signed_ranks(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The ranks of the sizes of `first - second`, with their signs. Equal pairs drop out."""
    from scipy import stats

    gaps = first[first != second] - second[first != second]
    return np.sign(gaps) * stats.rankdata(np.abs(gaps))


def signed_rank_p(ranks: np.ndarray) -> float:
    """The share of all patterns of signs whose sum of these ranks lies at least as far from zero."""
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
