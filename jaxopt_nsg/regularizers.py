"""Non-smooth terms for `minimize(regularizer=)`.

A regularizer applies to every leaf of `x0`. To choose, pass a pytree of them, such as
`{"w": l1(0.1), "b": None}`. Two can be added, and a weight can be swept by `jax.vmap`.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_nsg.base import checks
from jaxopt_nsg.base.numerics import nonzero
from jaxopt_nsg.base.pytree import pytree, static, user_function
from jaxopt_nsg.inputs.bounds import flat_side
from jaxopt_nsg.inputs.function import real_scalar
from jaxopt_nsg.inputs.terms import Block, Regularizer, Term

__all__ = ["custom", "group_l1", "l1", "nuclear", "total_variation"]


def l1(weight: Any) -> Regularizer:
    """`sum(weight * |x|)`, which sets variables to exactly 0.

    Args:
        weight: a scalar, or one for each variable, laid out like `x0`.

    Returns:
        A term for `minimize(regularizer=)`.

    Example:
        >>> y = jnp.array([3.0, 0.5])
        >>> distance = lambda x: jnp.sum((x - y) ** 2) / 2
        >>> result = jn.minimize(distance, y, jn.nsg(), regularizer=jn.regularizers.l1(1.0))
        >>> print(result.x.round(3))
        [2. 0.]
    """
    return _L1(jax.tree.map(_read_weight, weight, is_leaf=lambda w: w is None or checks.is_listed_array(w)))


def group_l1(weight: Any, groups: Any = None) -> Regularizer:
    """The sum of the weighted 2-norms of groups of variables, which sets whole groups to 0.

    Args:
        weight: a scalar, or one for each group.
        groups: an integer label for each entry of `x`; or lists of the flat indices in each group, which
            leave other entries free. Left unset, each row of a matrix is a group, and a vector is one.

    Returns:
        A term for `minimize(regularizer=)`.

    Example:
        >>> term = jn.regularizers.group_l1(2.5, groups=[0, 0, 1])
        >>> y = jnp.array([3.0, 4.0, 1.0])
        >>> distance = lambda x: jnp.sum((x - y) ** 2) / 2
        >>> result = jn.minimize(distance, y, jn.nsg(), regularizer=term)
        >>> print(result.x.round(3))
        [1.5 2.  0. ]
    """
    labels, count, covers_all = (None, None, True) if groups is None else _read_groups(groups)
    return _GroupL1(_read_weight(weight), labels, count, covers_all)


def nuclear(weight: float) -> Regularizer:
    """`weight` times the sum of a matrix's singular values, which lowers its rank.

    Args:
        weight: a scalar.

    Returns:
        A term for `minimize(regularizer=)`.

    Example:
        >>> y = jnp.array([[2.0, 1.5], [1.5, 2.0]])
        >>> distance = lambda x: jnp.sum((x - y) ** 2) / 2
        >>> result = jn.minimize(distance, y, jn.nsg(), regularizer=jn.regularizers.nuclear(1.0))
        >>> print(result.x.round(3).tolist())
        [[1.25, 1.25], [1.25, 1.25]]
    """
    return _Nuclear(_read_scalar(weight))


def total_variation(
    weight: float, *, isotropic: bool = True, axes: Sequence[int] | None = None
) -> Regularizer:
    """`weight` times the summed size of the differences between neighbours, which makes `x` piecewise flat.

    Its prox is found by an inner iteration, which costs time and no evaluations.

    Args:
        weight: a scalar.
        isotropic: take the 2-norm of each entry's forward differences along the axes, and not their 1-norm.
        axes: those along which entries are neighbours, such as `(0, 1)` for a colour image. Else all.

    Returns:
        A term for `minimize(regularizer=)`.

    Example:
        >>> y = jnp.array([1.0, 1.0, 4.0, 4.0])
        >>> distance = lambda x: jnp.sum((x - y) ** 2) / 2
        >>> result = jn.minimize(distance, y, jn.nsg(), regularizer=jn.regularizers.total_variation(1.0))
        >>> print(result.x.round(3))
        [1.5 1.5 3.5 3.5]
    """
    axes = None if axes is None else tuple(checks.size("axes", axis, -64, 64) for axis in np.ravel(axes))
    return _TotalVariation(_read_scalar(weight), checks.flag("isotropic", isotropic), axes)


def custom(value: Callable[[Any], Any], prox: Callable[[Any, Array], Any]) -> Regularizer:
    """A convex term of your own.

    Args:
        value: `value(x)` gives the term.
        prox: `prox(x, step)` gives the u that minimises `value(u) + |u - x|² / (2 step)`, for a scalar step.

    Returns:
        A term for `minimize(regularizer=)`.

    Example:
        >>> ridge = jn.regularizers.custom(lambda x: jnp.sum(x**2) / 2, lambda x, step: x / (1 + step))
        >>> y = jnp.array([2.0, 4.0])
        >>> distance = lambda x: jnp.sum((x - y) ** 2) / 2
        >>> result = jn.minimize(distance, y, jn.nsg(), regularizer=ridge)
        >>> print(result.x.round(3))
        [1. 2.]
    """
    return _Custom(checks.function("value", value), checks.function("prox", prox))


@pytree
class _L1(Regularizer):
    weight: Any

    def terms(self, block: Block) -> list[Term]:
        layout, zeros = block.layout, jnp.zeros(block.total, block.layout.dtype)
        whole = block.into(zeros, _usable(flat_side("regularizer: weight", self.weight, 0, layout), block))
        if not any(layout.is_complex):
            soft_threshold = lambda v, step: v - jnp.clip(v, -step * whole, step * whole)
            return [Term(soft_threshold, block.mask(), lambda x: jnp.sum(whole * jnp.abs(x)), whole)]
        # A modulus is the norm of a group of two.
        return [
            _groups(leaf, leaf.of(whole)[:: _parts(leaf)], leaf.layout.size // _parts(leaf))
            for leaf in block.leaves()
        ]


@pytree
class _GroupL1(Regularizer):
    weight: Any
    labels: Any
    """For each entry its group, or `count` if it is free."""
    count: int | None = static()
    covers_all: bool = static()

    def terms(self, block: Block) -> list[Term]:
        return [self._term(leaf) for leaf in block.leaves()]

    def _term(self, leaf: Block) -> Term:
        shape, entries = leaf.layout.shapes[0], leaf.layout.size // _parts(leaf)
        count = int(np.prod(shape[:-1])) if self.count is None else self.count
        if np.shape(self.weight) not in ((), (count,)):
            raise ValueError(f"regularizer: weight has shape {np.shape(self.weight)}, for {count} groups.")
        weights = jnp.broadcast_to(_usable(self.weight, leaf), (count,))
        if self.labels is None:
            return _groups(leaf, weights, count)
        if len(self.labels) > entries or (self.covers_all and len(self.labels) < entries):
            raise ValueError(f"regularizer: groups covers {len(self.labels)} entries, but x has {entries}.")
        labels = jnp.pad(self.labels, (0, entries - len(self.labels)), constant_values=count)
        return _groups(leaf, jnp.append(weights, 0), count + 1, jnp.repeat(labels, _parts(leaf)))


def _groups(block: Block, weights: Array, count: int, labels: Array | None = None) -> Term:
    """Without labels the groups are equal stretches, which need no scatter."""

    def norms(x: Array) -> Array:
        squares = block.of(x) ** 2
        if labels is None:
            return jnp.sqrt(jnp.sum(squares.reshape(count, -1), axis=1))
        return jnp.sqrt(jax.ops.segment_sum(squares, labels, count))

    def prox(v: Array, step: Array) -> Array:
        kept = _kept(norms(v), step * weights)
        spread = jnp.repeat(kept, block.layout.size // count) if labels is None else kept[labels]
        return block.into(v, jnp.where(spread == 0, 0, spread * block.of(v)))

    return Term(prox, block.mask(), lambda x: jnp.sum(weights * norms(x)))


@pytree
class _Nuclear(Regularizer):
    weight: Any

    def terms(self, block: Block) -> list[Term]:
        return [self._term(leaf) for leaf in block.leaves()]

    def _term(self, leaf: Block) -> Term:
        if len(leaf.layout.shapes[0]) < 2:
            raise ValueError(
                f"regularizer: nuclear needs a matrix, got shape {leaf.layout.shapes[0]}. {CHOOSE}"
            )
        weight, matrix = _usable(self.weight, leaf), lambda x: leaf.layout.unflatten(leaf.of(x))

        def prox(v: Array, step: Array) -> Array:
            left, values, right = jnp.linalg.svd(matrix(v), full_matrices=False)
            lowered = jnp.maximum(values - step * weight, 0)
            return leaf.into(v, leaf.layout.flatten((left * lowered[..., None, :]) @ right))

        return Term(prox, leaf.mask(), lambda x: weight * jnp.sum(jnp.linalg.svdvals(matrix(x))))


@pytree
class _TotalVariation(Regularizer):
    weight: Any
    isotropic: bool = static()
    axes: tuple[int, ...] | None = static()

    def terms(self, block: Block) -> list[Term]:
        return [self._term(leaf) for leaf in block.leaves()]

    def _term(self, leaf: Block) -> Term:
        shape, weight = leaf.layout.shapes[0], _usable(self.weight, leaf)
        axes = range(len(shape)) if self.axes is None else self.axes
        if not axes or not all(-len(shape) <= axis < len(shape) for axis in axes):
            raise ValueError(
                f"regularizer: total_variation finds no axes {self.axes or ''} in shape {shape}. {CHOOSE}"
            )

        def differences(x: Array) -> Array:
            """Shaped (axis, part, ...), where a complex entry has two parts."""
            parts = leaf.of(x).reshape(-1, _parts(leaf)).T.reshape(-1, *shape)
            along = sorted({1 + axis % len(shape) for axis in axes})
            at_end = lambda axis: [(0, int(i == axis)) for i in range(parts.ndim)]
            return jnp.stack([jnp.pad(jnp.diff(parts, axis=axis), at_end(axis)) for axis in along])

        def sizes(v: Array) -> Array:
            # Sums over the short leading axes are written out, so that they fuse with what follows.
            squares = sum((v[:, part, None] ** 2 for part in range(v.shape[1])), start=jnp.zeros((), v.dtype))
            return jnp.sqrt(sum(squares, start=jnp.zeros((), v.dtype))[None] if self.isotropic else squares)

        return Term(
            lambda v, step: v * _kept(sizes(v), step * weight),
            leaf.mask(),
            lambda v: weight * jnp.sum(sizes(v)),
            operator=differences,
            squared_norm=4.0 * len(axes),
        )


@pytree
class _Custom(Regularizer):
    value: Callable[[Any], Any] = user_function("x")
    prox: Callable[[Any, Array], Any] = user_function("x", "step")

    def terms(self, block: Block) -> list[Term]:
        def value(x: Array) -> Array:
            given = self.value(block.layout.unflatten(block.of(x)))
            return real_scalar("regularizer: value", given).astype(x.dtype)

        return [Term(*block.trace_map("regularizer: prox", self.prox), value)]


CHOOSE = 'To regularize some leaves only, pass a pytree such as {"w": regularizer, "b": None}.'


def _kept(norms: Array, threshold: Array) -> Array:
    """The share of a vector that is left once its norm is lowered by `threshold`."""
    return jnp.where(threshold == 0, 1, jnp.maximum(norms - threshold, 0) / nonzero(norms))


def _parts(leaf: Block) -> int:
    return 1 + leaf.layout.is_complex[0]


def _usable(weight: Any, block: Block) -> Array:
    """A traced weight cannot be refused, so a negative one fails the run."""
    weight = jnp.asarray(weight, block.layout.dtype)
    return jnp.where(weight >= 0, weight, jnp.nan)


def _read_weight(weight: Any) -> Any:
    weight = checks.real_array("weight", 0 if weight is None else weight)
    if not checks.is_traced(weight) and np.any(is_wrong := ~(np.isfinite(weight) & (weight >= 0))):
        raise ValueError(
            f"weight must be finite and not negative, got {np.asarray(weight)[is_wrong].flat[0]:g}."
        )
    return weight


def _read_scalar(weight: Any) -> Any:
    return _read_weight(checks.real("weight", weight, 0))


def _read_groups(groups: Any) -> tuple[np.ndarray, int, bool]:
    """The labels, the number of groups, and whether every entry has to have a label."""
    if checks.is_traced(groups):
        raise TypeError("groups fixes a shape, so it cannot be traced.")
    is_listed = isinstance(groups, list | tuple) and any(np.ndim(group) for group in groups)
    entries = np.concatenate([np.ravel(group) for group in groups]) if is_listed else np.ravel(groups)
    if entries.dtype.kind not in "iu" or not entries.size:
        raise TypeError(f"groups must hold integers, got {groups!r:.80}.")
    if not is_listed:
        names, labels = np.unique(entries, return_inverse=True)
        return labels, len(names), True
    if entries.min() < 0 or len(np.unique(entries)) < len(entries):
        raise ValueError("groups must not overlap, nor hold negative indices. For overlap, add regularizers.")
    labels = np.full(entries.max() + 1, len(groups))
    labels[entries] = np.repeat(np.arange(len(groups)), [np.size(group) for group in groups])
    return labels, len(groups), False
