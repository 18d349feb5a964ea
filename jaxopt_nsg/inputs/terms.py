"""Regularizers and convex sets as terms h(K x) of the flat variables, each known by its proximal map."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_nsg.backend.tracing import trace
from jaxopt_nsg.base.pytree import pytree
from jaxopt_nsg.inputs.constraints import ConvexSet
from jaxopt_nsg.inputs.function import suggesting_black_box
from jaxopt_nsg.inputs.variables import Layout


@dataclass(frozen=True)
class Term:
    prox: Callable[[Array, Any], Array]
    """`prox(v, step)` minimises h(u) + ‖u - v‖² / (2 step)."""
    touched: np.ndarray
    """The variables that the term depends on."""
    value: Callable[[Array], Array] | None = None
    """h. A set has none."""
    weights: Array | None = None
    """Only for h = Σ weightᵢ |xᵢ|, whose prox takes a step for each variable."""
    operator: Callable[[Array], Array] | None = None
    """K, unless it is the identity."""
    squared_norm: float = 1.0
    """Of K, or more."""

    def image(self, x: Array) -> Array:
        return x if self.operator is None else self.operator(x)


@dataclass(frozen=True)
class Block:
    """A subtree of the variables, which is a stretch of the flat vector."""

    layout: Layout
    start: int
    total: int

    def of(self, x: Array) -> Array:
        return x[self.start : self.start + self.layout.size]

    def into(self, x: Any, part: Array) -> Array:
        return jnp.concatenate([x[: self.start], part, x[self.start + self.layout.size :]])

    def mask(self, inside: Any = True) -> np.ndarray:
        mask = np.zeros(self.total, bool)
        mask[self.start : self.start + self.layout.size] = inside
        return mask

    def split(self, prefix: Any) -> Iterator["Block"]:
        """One block for each leaf of the tree structure `prefix`."""
        layout, start = self.layout, self.start
        for subtree in prefix.flatten_up_to(layout.example):
            part = Layout.of(subtree, layout.dtype)
            yield Block(part, start, self.total)
            start += part.size

    def leaves(self) -> Iterator["Block"]:
        return self.split(self.layout.tree)

    def trace_map(self, name: str, function: Callable[[Any, Array], Any]) -> tuple[Any, np.ndarray]:
        """A user's `function(x, step)` on whole flat vectors, and the variables that it may change.

        Those are all but the leaves that it hands back untouched.
        """
        layout = self.layout
        changed: list[bool] = []

        def flat(x: Array, step: Array) -> Array:
            given = layout.unflatten(x)
            before, returned = jax.tree.leaves(given), function(given, step)
            result = jnp.asarray(layout.flatten(returned, f"{name}'s result"))
            after = [returned] if layout.is_array else jax.tree.leaves(returned)
            changed.extend(a is not b for a, b in zip(before, after, strict=True))
            return result

        like = lambda *shape: jax.ShapeDtypeStruct(shape, layout.dtype)
        with suggesting_black_box(name):
            traced = trace(flat, like(layout.size), like())
        whole = lambda x, step: self.into(x, traced(self.of(x), jnp.asarray(step, x.dtype)))
        return whole, self.mask(np.repeat(changed, layout.sizes))


class Regularizer(ABC):
    """A term that is added to the objective. It is a pytree of its weights, and two can be added."""

    @abstractmethod
    def terms(self, block: Block) -> list[Term]: ...

    def __add__(self, other: "Regularizer") -> "Regularizer":
        return Sum((self, other)) if isinstance(other, Regularizer) else NotImplemented


@pytree
class Sum(Regularizer):
    parts: tuple[Regularizer, ...]

    def terms(self, block: Block) -> list[Term]:
        return [term for part in self.parts for term in part.terms(block)]


Placed = tuple[Regularizer, Block]


def read_regularizer(regularizer: Any, layout: Layout) -> list[Placed]:
    """Each regularizer in the pytree, with the block that it acts on."""
    if regularizer is None:
        return []
    is_entry = lambda node: node is None or isinstance(node, Regularizer)
    entries, prefix = jax.tree.flatten(regularizer, is_leaf=is_entry)
    for entry in entries:
        if not is_entry(entry):
            raise TypeError(
                "regularizer must come from jn.regularizers, as in jn.regularizers.l1(0.1), or be a pytree "
                f"of those like x0, got {entry!r:.80}."
            )
    try:
        blocks = list(Block(layout, 0, layout.size).split(prefix))
    except ValueError:
        raise ValueError(
            f"regularizer must be one regularizer, or a pytree like x0, {layout.tree}, got {prefix}. "
            "To combine two, add them."
        ) from None
    return [(entry, block) for entry, block in zip(entries, blocks, strict=True) if entry is not None]


def set_term(name: str, projection: Callable[[Any], Any], layout: Layout) -> Term:
    return Term(*Block(layout, 0, layout.size).trace_map(name, lambda x, step: projection(x)))


def set_terms(constraints: tuple[Any, ...], layout: Layout) -> list[Term]:
    return [
        set_term(f"constraints[{i}].projection", part.projection, layout)
        for i, part in enumerate(constraints)
        if isinstance(part, ConvexSet)
    ]
