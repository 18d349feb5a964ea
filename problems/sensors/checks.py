"""Checks of the tables that describe a sensor network."""

from typing import Any

import numpy as np

MAX_POINTS = 1_000_000
MAX_EDGES = 20_000_000


def table(name: str, values: Any, columns: tuple[int, ...], row: str) -> np.ndarray:
    """`values` as a read-only float64 matrix of finite numbers, with one of the given widths."""
    try:
        if np.iscomplexobj(values):
            raise TypeError("they are complex")
        rows = np.array(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be rows of real numbers, each {row}: {error}") from None
    if rows.size == 0:
        rows = rows.reshape(0, columns[0])
    if rows.ndim != 2 or rows.shape[1] not in columns:
        raise ValueError(f"{name} must be rows, each {row}; got shape {rows.shape}")
    refuse_rows(name, rows, ~np.isfinite(rows).all(axis=1), "is not finite")
    rows.flags.writeable = False
    return rows


def edges(name: str, values: Any, other_end: str) -> np.ndarray:
    """`values` as rows of two indices and a distance."""
    rows = table(name, values, (3,), f"(sensor, {other_end}, distance)")
    if len(rows) > MAX_EDGES:
        raise ValueError(f"{name} must have at most {MAX_EDGES:,} rows; got {len(rows):,}")
    ends = rows[:, :2]
    refuse_rows(name, rows, (ends % 1 != 0).any(axis=1), "has an index that is not a whole number")
    refuse_rows(name, rows, (ends < 0).any(axis=1), "has a negative index")
    refuse_rows(name, rows, (ends >= MAX_POINTS).any(axis=1), f"has an index of {MAX_POINTS:,} or more")
    refuse_rows(name, rows, rows[:, 2] < 0, "has a negative distance")
    return rows


def refuse_rows(name: str, rows: np.ndarray, bad: Any, fault: str) -> None:
    """Raise for the first row that is `bad`."""
    if bad.any():
        first = int(np.argmax(bad))
        shown = ", ".join(f"{value:g}" for value in rows[first])
        raise ValueError(f"{name}[{first}] = ({shown}) {fault}")
