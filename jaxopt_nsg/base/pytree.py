"""Immutable dataclasses that are also pytrees."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp

T = TypeVar("T")


def static(**options: Any) -> Any:
    """Declare a field that fixes a shape or a code path, so that changing it recompiles.

    Args:
        options: those of `dataclasses.field`, such as `default`.

    Returns:
        The field, for a class made with `pytree`.

    Example:
        >>> @jn.extend.pytree
        ... class Settings:
        ...     size: int = jn.extend.static(default=20)
        >>> jax.tree.leaves(Settings())
        []
    """
    return dataclasses.field(metadata={"static": True}, **options)


def user_function(*takes: str, **options: Any) -> Any:
    """Declare a static field for a user's function. `takes` names its arguments, so it can be traced."""
    return dataclasses.field(metadata={"static": True, "takes": takes}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field, static, user_function))
def pytree(cls: type[T]) -> type[T]:
    """Make `cls` a frozen dataclass whose fields are pytree leaves, unless declared `static`.

    Args:
        cls: a class with annotated fields.

    Returns:
        The same class, registered with JAX.

    Example:
        >>> @jn.extend.pytree
        ... class Settings:
        ...     rate: float = 0.5
        >>> jax.tree.leaves(Settings())
        [0.5]
    """
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True)(cls))


def select(condition: Any, if_true: T, if_false: T) -> T:
    """`jnp.where` over two pytrees of one structure; leaves that they share pass through.

    Args:
        condition: a boolean scalar, which may be traced.
        if_true: the pytree to give if it holds.
        if_false: the pytree to give otherwise.

    Returns:
        A pytree of the same structure.

    Example:
        >>> print(jn.extend.select(jnp.array(False), {"x": 1.0}, {"x": 2.0})["x"])
        2.0
    """
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def when(condition: Any, update: Callable[[T], T], value: T) -> T:
    """`update(value)` if `condition` holds, else `value`. Unlike `select`, it skips the work.

    Args:
        condition: a boolean scalar, which may be traced.
        update: a function that keeps the shapes and dtypes of its argument.
        value: any pytree of arrays.

    Returns:
        A pytree like `value`.

    Example:
        >>> print(jn.extend.when(jnp.array(True), lambda x: 2 * x, jnp.ones(2)))
        [2. 2.]
    """
    if isinstance(condition, bool):
        return update(value) if condition else value
    return jax.lax.cond(condition, update, lambda unchanged: unchanged, value)


def when_in_place(condition: Any, update: Callable[[T], T], value: T) -> T:
    """`when`, as a loop of one pass or none. Around a conditional, XLA would copy all that may change."""
    if isinstance(condition, bool):
        return update(value) if condition else value
    once = lambda carry: (jnp.asarray(False), update(carry[1]))
    return jax.lax.while_loop(lambda carry: carry[0], once, (condition, value))[1]
