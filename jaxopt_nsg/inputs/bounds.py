"""Reading bounds, in any accepted spelling, into two flat vectors."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_nsg.base.checks import is_number, is_traced
from jaxopt_nsg.inputs.constraints import Bounds
from jaxopt_nsg.inputs.variables import Layout, read_start


class Box(NamedTuple):
    lower: Any
    upper: Any


def read_bounds(bounds: Any, x0: Any) -> Box | None:
    """The box that `bounds` describes for the variables `x0`, or None if it bounds nothing."""
    return read_box(bounds, read_start(x0)[1])


def read_box(bounds: Any, layout: Layout) -> Box | None:
    if bounds is None:
        return None
    low, high = _sides(bounds, layout.size)
    lower = flat_side("bounds: lower", low, -math.inf, layout)
    upper = flat_side("bounds: upper", high, math.inf, layout)
    if is_traced((lower, upper)):
        return _round_inward(jnp, lower, upper, layout.dtype)
    empty = ~(lower <= upper) | (lower == math.inf) | (upper == -math.inf)
    if empty.any():
        i = int(np.argmax(empty))
        cause = "lower is above upper" if lower[i] > upper[i] else "no number lies between them"
        raise ValueError(f"bounds: variable {i} has lower {lower[i]:g} and upper {upper[i]:g}; {cause}.")
    if np.isinf(lower).all() and np.isinf(upper).all():
        return None
    with np.errstate(over="ignore"):
        return _round_inward(np, lower, upper, layout.dtype)


def read_scale(scale: Any, layout: Layout) -> Any:
    """One positive scale for each variable, spelt like a side of the box."""
    if scale is None:
        return None
    flat = flat_side("scale", scale, math.nan, layout)
    is_usable = (flat >= np.finfo(layout.dtype).tiny) & (flat <= np.finfo(layout.dtype).max)
    if is_traced(flat):
        # It cannot be refused, so an unusable one fails the run as a start of NaN does.
        return jnp.where(is_usable, flat, jnp.nan).astype(layout.dtype)
    if not is_usable.all():
        i = int(np.argmin(is_usable))
        raise ValueError(
            f"scale must be positive and finite in {layout.dtype}, but variable {i} has {flat[i]:g}."
        )
    return flat.astype(layout.dtype)


def _lists_numbers(value: Any, count: int) -> bool:
    is_list = type(value) in (list, tuple) and len(value) == count
    return is_list and all(v is None or is_number(v) for v in value)


def _sides(bounds: Any, n: int) -> tuple[Any, Any]:
    if isinstance(bounds, Bounds):
        return bounds.lower, bounds.upper
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        return bounds.lb, bounds.ub
    if isinstance(bounds, np.ndarray | jax.Array) and bounds.ndim > 0:
        rows = list(bounds) if is_traced(bounds) else bounds.tolist()
        bounds = list(map(list, rows)) if bounds.shape[1:] == (2,) else rows
    if not isinstance(bounds, list | tuple):
        raise TypeError(f"bounds must be (lower, upper), jn.Bounds or a list of (low, high), got {bounds!r}.")
    if bounds and all(_lists_numbers(pair, 2) for pair in bounds):
        scipy_form = isinstance(bounds, list) and all(isinstance(pair, tuple) for pair in bounds)
        if not scipy_form and len(bounds) == n == 2 and not _is_open_per_variable(bounds):
            (a, b), (c, d) = bounds
            raise ValueError(
                f"bounds is ambiguous for two variables. Write jn.Bounds([{a}, {b}], [{c}, {d}]) for "
                f"(lower, upper), or the list of tuples [({a}, {b}), ({c}, {d})] for one (low, high) each."
            )
        if len(bounds) == n:
            return [pair[0] for pair in bounds], [pair[1] for pair in bounds]
        if scipy_form or len(bounds) != 2:
            raise ValueError(f"bounds has {len(bounds)} (low, high) pairs, but x0 has {n} variables.")
    if len(bounds) != 2:
        raise ValueError(f"bounds must be a pair (lower, upper), got {len(bounds)} items.")
    return bounds[0], bounds[1]


def _is_open_per_variable(pairs: Any) -> bool:
    """Whether the first pair is open above or the second below, which makes no sense for (lower, upper)."""
    (_, high), (low, _) = pairs
    is_open = lambda side, far: side is None or (not is_traced(side) and side == far)
    return is_open(high, math.inf) or is_open(low, -math.inf)


def filled(side: Any, missing: float) -> Any:
    return jax.tree.map(lambda entry: missing if entry is None else entry, side, is_leaf=lambda e: e is None)


def flat_side(name: str, side: Any, missing: float, layout: Layout, like: str = "x0") -> Any:
    """One number for each flat entry, from a scalar, an array or a pytree. None stands for `missing`."""
    xp = jnp if is_traced(side) else np

    def flat(value: Any, shape: tuple[int, ...], is_complex: bool = False) -> Any:
        if is_complex:
            # A real side holds for both parts.
            parts = (xp.real(value), xp.imag(value)) if xp.iscomplexobj(value) else (value, value)
            return xp.stack([flat(part, shape) for part in parts], -1).reshape(-1)
        array = xp.asarray(filled(value, missing))
        if array.dtype.kind not in "iuf":
            raise TypeError(f"{name} must hold real numbers, got {value!r}.")
        return spread(name, array.astype(float), shape, like)

    if layout.is_array and not isinstance(side, dict):
        return flat(side, layout.shapes[0], layout.is_complex[0])
    if _lists_numbers(side, layout.size) or side is None or is_number(side) or hasattr(side, "shape"):
        return flat(side, (layout.size,))
    if (leaves := layout.subtrees(side)) is None:
        raise ValueError(
            f"{name} must be a scalar or a pytree like {like}, {layout.tree}, got {jax.tree.structure(side)}."
        )
    return xp.concatenate(list(map(flat, leaves, layout.shapes, layout.is_complex)))


def spread(name: str, array: Any, shape: tuple[int, ...], like: str) -> Any:
    """One number for each entry of `shape`, from a vector of as many or from an array that broadcasts."""
    xp = jnp if isinstance(array, jax.Array) else np
    if array.size == math.prod(shape) and array.squeeze().ndim <= 1:
        return array.reshape(-1)
    try:
        return xp.broadcast_to(array.reshape(()) if array.size == 1 else array, shape).reshape(-1)
    except ValueError:
        raise ValueError(
            f"{name} has shape {array.shape}, which does not fit the shape {shape} of {like}."
        ) from None


def _round_inward(xp: Any, lower: Any, upper: Any, dtype: np.dtype) -> Box:
    """Cast to `dtype` without widening the box, unless it would then hold no number."""
    low, high = lower.astype(dtype), upper.astype(dtype)
    if lower.dtype == upper.dtype == dtype:
        return Box(low, high)

    def next_float(value: Any, needed: Any, towards: float) -> Any:
        fixed = jax.lax.stop_gradient(value) if xp is jnp else value
        fixed = xp.where(needed, fixed, 0)
        return value + xp.where(needed, xp.nextafter(fixed, dtype.type(towards)) - fixed, 0)

    inner_low = next_float(low, (low < lower) & xp.isfinite(low), math.inf)
    inner_high = next_float(high, (high > upper) & xp.isfinite(high), -math.inf)
    fits = inner_low <= inner_high
    return Box(xp.where(fits, inner_low, low), xp.where(fits, inner_high, high))
