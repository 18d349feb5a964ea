"""Orthogonal arrays: any two columns hold each pair of their levels equally often."""

import itertools
from collections.abc import Sequence

import numpy as np

MAX_ROWS = 256
_PRODUCTS_IN_GF4 = np.array([[0, 0, 0, 0], [0, 1, 2, 3], [0, 2, 3, 1], [0, 3, 1, 2]])
# Any two columns differ by 0, 1 and 2 (modulo 3) equally often.
_DIFFERENCE_SCHEME = np.array(
    [
        [0, 0, 0, 0, 0, 0],
        [0, 0, 1, 1, 2, 2],
        [0, 1, 0, 2, 1, 2],
        [0, 2, 2, 1, 1, 0],
        [0, 1, 2, 0, 2, 1],
        [0, 2, 1, 2, 0, 1],
    ]
)


def orthogonal_array(levels: Sequence[int]) -> np.ndarray:
    """A small orthogonal array, with a column for each entry of `levels`, numbered from 0.

    `[3, 3, 3]` gives L9. Equal counts of 2, 3, 4, 5 or 7 levels give L4, L8, L9, L16, L25, L27 and so
    on; five to seven factors of 3 levels, or up to seven with one of 2, give L18. Any other mixture
    gives the full factorial design. There are at most 256 rows.

    Args:
        levels: the number of levels of each factor.

    Returns:
        An array of integers, with a row per setting and a column per factor.

    Example:
        >>> jn.study.orthogonal_array([3, 3, 3]).shape
        (9, 3)
    """
    levels = list(levels)
    if not levels or min(levels) < 2:
        raise ValueError(f"An orthogonal array needs factors of two or more levels, not {levels}.")
    threes, twos = levels.count(3), levels.count(2)
    if threes + twos == len(levels) and (5 if twos == 0 else 3) <= threes <= 7 and twos <= 1:
        columns = iter(_l18().T[1:])
        return np.column_stack([_l18()[:, 0] if count == 2 else next(columns) for count in levels])
    if len(set(levels)) == 1 and levels[0] in (2, 3, 4, 5, 7):
        size = levels[0]
        digits = next(k for k in itertools.count(1) if (size**k - 1) // (size - 1) >= len(levels))
        return _linear_forms(_factorial([size] * digits, levels), size)[:, : len(levels)]
    return _factorial(levels, levels)


def _factorial(counts: list[int], levels: list[int]) -> np.ndarray:
    if np.prod(counts, dtype=float) > MAX_ROWS:
        raise ValueError(
            f"Factors with {levels} levels need more than {MAX_ROWS} rows. "
            "Use fewer, or give each the same number of levels: 2, 3, 4, 5 or 7."
        )
    return np.array(list(itertools.product(*map(range, counts))))


def _linear_forms(rows: np.ndarray, size: int) -> np.ndarray:
    """Each linear form of the rows over the field of `size` elements, up to a constant factor."""
    forms = rows[[any(row) and row[row > 0][0] == 1 for row in rows], ::-1]
    if size == 4:
        return np.bitwise_xor.reduce(_PRODUCTS_IN_GF4[rows[:, None], forms[None]], axis=2)
    return rows @ forms.T % size


def _l18() -> np.ndarray:
    rows = enumerate(_DIFFERENCE_SCHEME)
    return np.array([[*divmod(i, 3), *(row + shift) % 3] for i, row in rows for shift in range(3)])
