"""What the formulas share: dtypes, guarded kinks, and objectives that carry data."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

T = TypeVar("T", bound="ComparedByValue")


def as_vector(x: Any) -> Array:
    """`x` as a flat floating array; lists and integers are promoted."""
    x = jnp.asarray(x)
    if x.ndim != 1:
        raise ValueError(f"x must be a flat vector, not of shape {x.shape}; use jax.vmap for a batch")
    return x if jnp.issubdtype(x.dtype, jnp.inexact) else x.astype(float)


def formula(fun: Callable[[Array], Array]) -> Callable[[Any], Array]:
    """Let `fun` assume that its argument is a flat floating array."""

    @functools.wraps(fun)
    def checked(x: Any) -> Array:
        return fun(as_vector(x))

    return checked


def constant(values: Any, x: Array) -> np.ndarray:
    """`values` in the dtype of `x`, so that they never widen a float32 computation."""
    return np.asarray(values, dtype=x.dtype)


def root(square: Array) -> Array:
    """The square root, with slope 0 at 0, where automatic differentiation would give NaN."""
    zero = square == 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, square)))


def magnitude(x: Array) -> Array:
    """The absolute value, with slope 0 at 0, where JAX's has slope 1."""
    return x * jax.lax.stop_gradient(jnp.sign(x))


class ComparedByValue:
    """For dataclasses that hold arrays: equal data makes equal objectives, so JAX traces them once."""

    @functools.cached_property
    def _fingerprint(self) -> tuple[Any, ...]:
        values = (getattr(self, field.name) for field in dataclasses.fields(self))  # type: ignore[arg-type]
        return tuple(_hashable(value) for value in values)

    @property
    def nbytes(self) -> int:
        """The size of the arrays held, here and in a wrapped objective."""
        return sum(getattr(value, "nbytes", 0) for value in vars(self).values())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, type(self)) and self._fingerprint == other._fingerprint

    def __hash__(self) -> int:
        return hash(self._fingerprint)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_fingerprint"}


def _hashable(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return value.shape, value.tobytes()
    try:
        hash(value)
    except TypeError:
        return id(value)
    return value


_many_small = functools.lru_cache(maxsize=256)(lambda fun: fun)
_few_large = functools.lru_cache(maxsize=4)(lambda fun: fun)


def interned(fun: T) -> T:
    """A recent object that equals `fun`, or else `fun`, for caches that go by identity."""
    return (_many_small if fun.nbytes < 2**20 else _few_large)(fun)
