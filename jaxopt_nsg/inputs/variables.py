"""The user's variables: any pytree outside, one flat floating vector inside."""

import math
import numbers
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_nsg.base.checks import is_number, is_traced


@dataclass(frozen=True)
class Layout:
    """Where each leaf of the user's pytree lies in the flat vector. A complex entry is a pair of reals."""

    tree: Any
    shapes: tuple[tuple[int, ...], ...]
    dtype: np.dtype
    is_complex: tuple[bool, ...]

    @classmethod
    def of(cls, tree: Any, dtype: Any) -> "Layout":
        leaves, structure = jax.tree.flatten(tree)
        is_complex = tuple(jnp.issubdtype(jnp.result_type(leaf), jnp.complexfloating) for leaf in leaves)
        return cls(structure, tuple(map(np.shape, leaves)), np.dtype(dtype), is_complex)

    @property
    def sizes(self) -> list[int]:
        leaves = zip(self.shapes, self.is_complex, strict=True)
        return [math.prod(shape) * (1 + pair) for shape, pair in leaves]

    @property
    def size(self) -> int:
        return sum(self.sizes)

    def flatten(self, tree: Any, name: str = "x") -> Any:
        """The flat vector of a pytree laid out like `x0`; `name` says whose it is, should it differ."""
        leaves, structure = jax.tree.flatten(as_vector(tree) if self.is_array else tree)
        shapes = tuple(map(jnp.shape, leaves))
        if (structure, shapes) != (self.tree, self.shapes):
            raise ValueError(
                f"{name} must be laid out like x0, with shapes {self.tree.unflatten(self.shapes)}, "
                f"got {jax.tree.unflatten(structure, shapes)}."
            )
        xp = jnp if any(isinstance(leaf, jax.Array) for leaf in leaves) else np
        reals = (
            xp.stack([xp.real(leaf), xp.imag(leaf)], -1) if pair else leaf
            for leaf, pair in zip(leaves, self.is_complex, strict=True)
        )
        parts = [xp.asarray(leaf, self.dtype).reshape(-1) for leaf in reals]
        return parts[0] if len(parts) == 1 else xp.concatenate(parts)

    def unflatten(self, x: Array) -> Any:
        ends = np.cumsum(self.sizes).tolist()
        parts = [x] if len(ends) == 1 else [x[a:b] for a, b in zip([0, *ends[:-1]], ends, strict=True)]
        marked = zip(parts, self.is_complex, strict=True)
        parts = [jax.lax.complex(*p.reshape(-1, 2).T) if pair else p for p, pair in marked]
        return self.tree.unflatten([p.reshape(shape) for p, shape in zip(parts, self.shapes, strict=True)])

    def subtrees(self, tree: Any) -> list[Any] | None:
        """What `tree` holds in the place of each leaf. None if it has another structure, or x0 has none."""
        try:
            return None if self.is_array else self.tree.flatten_up_to(tree)
        except ValueError:
            return None

    @property
    def example(self) -> Any:
        """The shapes and dtypes of the user's pytree."""
        dtypes = [np.result_type(self.dtype, 1j) if pair else self.dtype for pair in self.is_complex]
        return self.tree.unflatten(map(jax.ShapeDtypeStruct, self.shapes, dtypes))

    @property
    def is_array(self) -> bool:
        return jax.tree_util.treedef_is_leaf(self.tree)


def as_vector(value: Any) -> Any:
    """A plain list or tuple of numbers as one vector; anything else as it is."""
    if type(value) in (list, tuple) and value and all(map(is_number, value)):
        return jnp.asarray(value) if is_traced(value) else np.asarray(value)
    return value


def read_start(x0: Any) -> tuple[Any, Layout]:
    """The flat start and its layout. Integers and Python floats take the dtype of the other leaves."""
    leaves, tree = jax.tree.flatten(as_vector(x0))
    leaves = [leaf if isinstance(leaf, jax.Array | numbers.Number) else np.asarray(leaf) for leaf in leaves]
    for leaf in leaves:
        dtype = leaf.dtype if hasattr(leaf, "dtype") else np.asarray(leaf).dtype
        if not any(jnp.issubdtype(dtype, kind) for kind in (jnp.number, jnp.bool_)):
            raise TypeError(f"x0 must hold numbers, got dtype {dtype}.")
    dtype = jnp.finfo(jnp.result_type(float, *leaves)).dtype
    if jnp.finfo(dtype).bits < 32:
        raise TypeError(f"x0 must be float32 or float64, got {dtype}, which is too coarse for a line search.")
    layout = Layout.of(jax.tree.unflatten(tree, leaves), dtype)
    if layout.size == 0:
        raise ValueError("x0 holds no variables.")
    return layout.flatten(jax.tree.unflatten(tree, leaves)), layout
