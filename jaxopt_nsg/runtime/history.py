"""A record of a run, of fixed size however long the run is."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base import checks
from jaxopt_nsg.base.pytree import pytree

LARGEST_HISTORY = 2**28
"""The most numbers that one run's history may hold."""


@jax.tree_util.register_static
@dataclass(frozen=True, kw_only=True)
class History:
    """What `minimize` keeps of a run, beside the best value against cost.

    Args:
        fields: any of "x" (the flat iterate), "step" (the distance it last moved), "optimality", and
            what the solver or its parts `observe`, such as "swarm" and "diversity" for `jn.pso()`.
        stride: keep every `stride`-th step.
        capacity: the number of entries. A full history drops every other entry and doubles its stride.
    """

    fields: Sequence[str] = ()
    stride: int = 1
    capacity: int = 512

    def __post_init__(self) -> None:
        names = (self.fields,) if isinstance(self.fields, str) else tuple(self.fields)
        object.__setattr__(self, "fields", names)
        checks.size("history: stride", self.stride)
        checks.size("history: capacity", self.capacity, least=4)


@pytree
class Trace:
    """`result.history`: the arrays `cost`, `nit`, `fun`, `maxcv` and the chosen fields, one row per entry.

    The first `length` rows are valid, from the start to the result. Later rows repeat the last of them.
    """

    columns: dict[str, Array]
    length: Array

    def __getattr__(self, name: str) -> Array:
        columns = self.__dict__.get("columns", {})
        if name not in columns:
            raise AttributeError(f"This history has {', '.join(columns)} and length, but not {name!r}.")
        return columns[name]


@pytree
class Recorder:
    """A history being written.

    Entry k goes to row k modulo an odd number of rows. Once the spacing has doubled, the entries still
    wanted then keep their rows and each new one lands on an unwanted one, so thinning moves no data.
    """

    columns: dict[str, Array]
    events: Array
    """How many entries have been offered."""
    stride: Array
    spacing: Array

    @classmethod
    def open(cls, settings: History, example: dict[str, Array]) -> "Recorder":
        rows = (settings.capacity - 2) | 1
        numbers = rows * sum(column.size for column in example.values())
        if numbers > LARGEST_HISTORY:
            raise ValueError(
                f"history would hold {numbers:,} numbers, and the limit is {LARGEST_HISTORY:,}. "
                "Lower its capacity or keep fewer fields."
            )
        columns = {name: jnp.zeros((rows, *v.shape), v.dtype) for name, v in example.items()}
        return cls(columns, jnp.int32(0), jnp.int32(settings.stride), jnp.int32(1))

    @property
    def rows(self) -> int:
        return len(self.columns["cost"])

    @property
    def wants_next(self) -> Array:
        return self.events % (self.stride * self.spacing) == 0

    def offer(self, entry: dict[str, Array], happened: Any) -> "Recorder":
        """Count an event if one `happened`, and keep its entry if the stride asks for it."""
        keep = happened & self.wants_next
        index = self.events // self.stride
        row = index % self.rows

        def write(column: Array, value: Array) -> Array:
            old = jax.lax.dynamic_index_in_dim(column, row, keepdims=False)
            return jax.lax.dynamic_update_index_in_dim(column, jnp.where(keep, value, old), row, 0)

        full = keep & (index // self.spacing == self.rows - 1)
        columns = jax.tree.map(write, self.columns, entry)
        spacing = jnp.where(full, 2 * self.spacing, self.spacing)
        return replace(self, columns=columns, events=self.events + happened, spacing=spacing)

    def close(self, last: dict[str, Array], capacity: int) -> Trace:
        """The entries in order, ending with `last`."""
        kept = (self.events - 1) // (self.stride * self.spacing) + 1
        position = jnp.arange(capacity, dtype=jnp.int32)
        order = jnp.clip(position, 0, jnp.maximum(kept - 1, 0)) * self.spacing % self.rows
        repeats_last = (kept > 0) & (self.columns["cost"][order[-1]] == last["cost"])
        length = kept + 1 - repeats_last

        def read(column: Array, final: Any) -> Array:
            is_earlier = jnp.expand_dims(position < length - 1, range(1, column.ndim))
            return jnp.where(is_earlier, column[order], final[None])

        return Trace(jax.tree.map(read, self.columns, last), length)
