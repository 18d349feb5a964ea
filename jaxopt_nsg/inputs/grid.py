"""Discrete variables: reading `integrality` and `grid`, and moving between values and their indices."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_nsg.base import checks
from jaxopt_nsg.base.pytree import pytree, static
from jaxopt_nsg.inputs.bounds import Box, flat_side
from jaxopt_nsg.inputs.variables import Layout

LARGEST_TABLE = 2**24


@pytree
class Grid:
    """The allowed values of each discrete variable, numbered in order. A continuous one is its own index."""

    spacing: Any
    """1 for a variable that has a list, or is continuous."""
    table: Any
    """A row of values for each variable that has a list, filled up with its last. None if there are none."""
    rows: Any
    """Each variable's row, or -1."""
    first: Any
    last: Any
    """The range of the indices, which may be infinite."""
    box: Box
    """The bounds, drawn in to the values at those indices."""
    discrete: tuple[bool, ...] = static()
    relax: bool = static()

    @property
    def is_discrete(self) -> np.ndarray:
        return np.array(self.discrete)

    def index(self, x: Array) -> Array:
        """Of the nearest allowed value."""
        index = jnp.where(self.is_discrete, jnp.round(x / self.spacing), x)
        if self.table is not None:
            values = jnp.asarray(self.table)[self.rows]
            passed = jnp.sum(x[:, None] > (values[:, :-1] + values[:, 1:]) / 2, axis=1).astype(x.dtype)
            index = jnp.where((self.rows >= 0) & ~jnp.isnan(x), passed, index)
        return jnp.clip(index, self.first, self.last)

    def value(self, index: Array) -> Array:
        index = jnp.clip(index, self.first, self.last)
        return jnp.clip(_values(jnp, self, index), *self.box)

    def nearest(self, x: Array) -> Array:
        return self.value(self.index(x))

    def gaps(self) -> Array:
        """The mean distance between a variable's values, and 0 if it is continuous."""
        mean = (self.box.upper - self.box.lower) / jnp.maximum(self.last - self.first, 1)
        return jnp.where(self.is_discrete, jnp.where(self.rows >= 0, mean, self.spacing), 0)


def _values(xp: Any, grid: Any, index: Any) -> Any:
    # An index of -0 would give a value with other bits than 0 has.
    multiples = xp.where(index == 0, 0, index * grid.spacing)
    if grid.table is None:
        return multiples
    column = xp.clip(xp.nan_to_num(index), 0, grid.table.shape[1] - 1).astype(np.int32)
    return xp.where((grid.rows >= 0) & ~xp.isnan(index), xp.asarray(grid.table)[grid.rows, column], multiples)


def read_grid(integrality: Any, grid: Any, relax: Any, box: Box | None, layout: Layout) -> Grid | None:
    """None if every variable is continuous."""
    relax = checks.flag("relax", relax)
    if integrality is None and grid is None:
        return None
    if checks.is_traced((integrality, grid)):
        raise TypeError("integrality and grid decide what is compiled, so they cannot be traced.")
    if any(layout.is_complex):
        raise TypeError("integrality and grid take real variables only, and x0 is complex.")
    entries = _entries(grid, layout)
    for i in np.flatnonzero(_read_integrality(integrality, layout)):
        if np.ndim(entries[i]) or entries[i] not in (0, 1):
            raise ValueError(f"Variable {i} has both integrality and a grid of its own. Give it one of them.")
        entries[i] = 1.0
    discrete = tuple(bool(np.ndim(entry) or entry) for entry in entries)
    if not any(discrete):
        return None
    lists = [entry for entry in entries if np.ndim(entry)]
    width = max(map(len, lists), default=0)
    if width * layout.size > LARGEST_TABLE:
        raise ValueError(f"grid: the longest list times the variables must be at most {LARGEST_TABLE:,}.")
    table = np.array([np.pad(values, (0, width - len(values)), "edge") for values in lists], layout.dtype)
    has_list = np.array([np.ndim(entry) > 0 for entry in entries])
    spacing = np.array([1 if np.ndim(entry) else entry or 1 for entry in entries], layout.dtype)
    rows = np.where(has_list, np.cumsum(has_list) - 1, -1).astype(np.int32)
    far = np.full(layout.size, math.inf, layout.dtype)
    unbounded = Grid(spacing, table if lists else None, rows, -far, far, Box(-far, far), discrete, relax)
    return _within(unbounded, box or unbounded.box)


def _within(grid: Grid, box: Box) -> Grid:
    """A value within rounding of a bound counts as inside, as 3 × 0.1 does below 0.3."""
    xp = jnp if checks.is_traced(box) else np
    slack = 4 * np.finfo(grid.spacing.dtype).eps
    lower, upper = box.lower * (1 - slack * xp.sign(box.lower)), box.upper * (1 + slack * xp.sign(box.upper))
    first, last = xp.ceil(lower / grid.spacing), xp.floor(upper / grid.spacing)
    if grid.table is not None:
        values, has_list = grid.table[grid.rows], grid.rows >= 0
        is_new = np.diff(values, prepend=-np.inf) > 0
        first = xp.where(has_list, xp.sum(is_new & (values < lower[:, None]), axis=1), first)
        last = xp.where(has_list, xp.sum(is_new & (values <= upper[:, None]), axis=1) - 1, last)
    first, last = (
        xp.where(grid.is_discrete, index, side).astype(grid.spacing.dtype)
        for index, side in zip((first, last), box, strict=True)
    )
    is_empty = first > last
    if xp is np and is_empty.any():
        i = int(np.argmax(is_empty))
        raise ValueError(
            f"bounds: variable {i} has no point of its grid in [{box.lower[i]:g}, {box.upper[i]:g}]."
        )
    low, high = (xp.clip(_values(xp, grid, index), *box) for index in (first, last))
    # Traced bounds cannot be refused. Crossed ones fail the run.
    drawn = Box(xp.where(is_empty, math.inf, low), xp.where(is_empty, -math.inf, high))
    return Grid(grid.spacing, grid.table, grid.rows, first, last, drawn, grid.discrete, grid.relax)


def _read_integrality(integrality: Any, layout: Layout) -> np.ndarray:
    as_numbers = jax.tree.map(lambda leaf: checks.real_array("integrality", leaf), integrality)
    flags = flat_side("integrality", as_numbers, 0, layout)
    if not np.all((flags == 0) | (flags == 1)):
        raise ValueError("integrality must hold True or False, or 1 or 0, for each variable.")
    return flags


def _entries(grid: Any, layout: Layout) -> list[Any]:
    """For each variable its spacing, or its values."""
    if (leaves := layout.subtrees(grid)) is not None:
        return [entry for entries in map(_leaf_entries, leaves, layout.sizes) for entry in entries]
    if isinstance(grid, dict):
        raise ValueError(f"grid must be a scalar or a pytree like x0, {layout.tree}.")
    return _leaf_entries(grid, layout.size)


def _leaf_entries(given: Any, size: int) -> list[Any]:
    if given is None or checks.is_number(given):
        return [_entry(given)] * size
    if not isinstance(given, list | tuple | range | np.ndarray | Array):
        raise TypeError(f"grid must hold spacings or lists of values, got {given!r:.80}.")
    given = np.ravel(given) if getattr(given, "size", None) == size else given
    if size == 1 and len(given) != 1:
        given = [given]
    if len(given) != size:
        raise ValueError(
            f"grid has {len(given)} entries for {size} variables. For one list of values that they all "
            f"share, write [values] * {size}."
        )
    return list(map(_entry, given))


def _entry(given: Any) -> Any:
    if given is None or checks.is_number(given):
        return checks.real("grid: a spacing", 0 if given is None else given, 0, np.finfo(float).max)
    values = checks.real_array("grid: a list", given)
    if values.ndim != 1 or not values.size or not np.all(np.isfinite(values)) or np.any(np.diff(values) <= 0):
        raise ValueError(f"grid: a list must hold finite values in rising order, got {given!r:.80}.")
    return values
