"""Checks of users' settings. A traced value passes, since it has no value yet."""

import difflib
import math
import numbers
from collections.abc import Collection
from typing import Any

import jax
import numpy as np

LARGEST_COUNT = 2**31 - 2**24
"""Counters are 32-bit integers; the margin leaves room to add the cost of a step."""


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def real(
    name: str, value: Any, low: float = -math.inf, high: float = math.inf, *, strict: bool = False
) -> Any:
    """A real scalar between `low` and `high`; with `strict`, equal to neither."""
    array = value if isinstance(value, jax.Array) else np.asarray(value)
    if array.shape != () or np.dtype(array.dtype).kind not in "iuf":
        raise TypeError(f"{name} must be a real number, got {value!r}. To try many values, use jax.vmap.")
    if is_traced(value):
        return value * 1.0
    number = float(value)
    if not (low < number < high if strict else low <= number <= high):
        interval = f"({low:g}, {high:g})" if strict else f"[{low:g}, {high:g}]"
        raise ValueError(f"{name} must lie in {interval}, got {number:g}.")
    return number


def is_number(value: Any) -> bool:
    return isinstance(value, numbers.Number) or getattr(value, "shape", None) == ()


def is_listed_array(value: Any) -> bool:
    """Whether it is a list of numbers, or a list of such lists, and so one array rather than a pytree."""
    return type(value) in (list, tuple) and all(is_number(item) or is_listed_array(item) for item in value)


def real_array(name: str, value: Any, kinds: str = "biuf") -> Any:
    """As floats. `kinds` are those of NumPy's dtypes that it accepts."""
    try:
        array = jax.numpy.asarray(value) if is_traced(value) else np.asarray(value)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in kinds:
        raise TypeError(f"{name} must be a real number or an array of them, got {value!r:.80}.")
    return array * 1.0


def positive(name: str, value: Any) -> Any:
    return real(name, value, 0, strict=True)


def fraction(name: str, value: Any) -> Any:
    return real(name, value, 0, 1, strict=True)


def size(name: str, value: Any, least: int = 1, most: int = LARGEST_COUNT) -> int:
    """An integer that fixes a shape, and so cannot be traced."""
    if is_traced(value):
        raise TypeError(f"{name} fixes a shape, so it must be a Python integer and cannot be traced.")
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}.")
    if not least <= int(value) <= most:
        raise ValueError(f"{name} must be between {least} and {most:,}, got {value}.")
    return int(value)


def count(name: str, value: Any, least: int = 0) -> Any:
    """A whole number that may be traced. `1e5` is one, and infinity is the largest."""
    number = real(name, value, least)
    if is_traced(number):
        return jax.numpy.minimum(value, LARGEST_COUNT).astype(np.int32)
    if math.isfinite(number) and number != int(number):
        raise ValueError(f"{name} must be a whole number, got {value!r}.")
    return np.int32(min(number, LARGEST_COUNT))


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, got {value!r}.")
    return bool(value)


def one_of(name: str, value: Any, choices: Collection[Any]) -> Any:
    if isinstance(value, str | numbers.Integral) and not isinstance(value, bool) and value in choices:
        return value
    close = difflib.get_close_matches(str(value), [c for c in choices if isinstance(c, str)], n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}.{hint}")


def instance(name: str, value: Any, kind: type, example: str) -> Any:
    """A part such as a solver or an oracle; the usual slip is to pass its maker uncalled."""
    if isinstance(value, kind):
        return value
    if callable(value) and hasattr(value, "__name__"):
        raise TypeError(f"{name} got the function {value.__name__} itself. Call it, as in {example}.")
    raise TypeError(f"{name} must be of type {kind.__name__}, such as {example}, got {value!r}.")


def not_forking(executor: Any) -> None:
    if hasattr(executor, "_mp_context") and executor._mp_context.get_start_method() == "fork":
        raise ValueError(
            "executor starts its processes by fork, which deadlocks JAX. "
            "Create it with mp_context=multiprocessing.get_context('spawn')."
        )


def function(name: str, value: Any) -> Any:
    if not callable(value):
        raise TypeError(f"{name} must be callable, got {value!r}.")
    return value
