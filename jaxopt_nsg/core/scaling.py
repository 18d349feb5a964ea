"""The one scaling: each variable's natural length, which is about how far it must move to matter.

The first guess comes from the box and the start. Slopes and curvature, which change with the units just as
the length does, then correct it. Curvature is passed as its square root, which stays within float32's range.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_nsg.base.numerics import max_abs, nonzero
from jaxopt_nsg.inputs.bounds import Box

CHANCE = 0.01
"""A start's entries share the size of the largest, unless they are smaller than chance would make them."""
CARELESS = 1e6
"""A box this many times the size of the start stands for no bounds."""
WRONG = 30.0
"""A length is replaced once a measurement disagrees with it by this factor."""
FAINT = 1 / 16
"""A column whose largest scaled entry is below this has its variable stretched."""


def first_scale(x: Array, box: Box | None) -> Array:
    """The width of the box, or else the size of the start. A start of zeros says nothing, and gets 1."""
    size = jnp.where(jnp.isfinite(x), jnp.abs(x), 0)
    largest = max_abs(size)
    is_small = (size > 0) & (size < largest * (CHANCE / x.size))
    size = jnp.where(is_small, size, nonzero(largest))
    if box is None:
        return size
    width = box.upper - box.lower
    is_snug = (width > 0) & jnp.isfinite(width) & ((width <= CARELESS * size) | (largest == 0))
    return jnp.where(is_snug, width, size)


def lengths(size: Array, slopes: Array, root_curvature: Array) -> Array:
    """How far each variable must move to change a function by `size`. It is infinite if that is unknown."""
    rate = jnp.maximum(root_curvature / jnp.sqrt(size), jnp.abs(slopes) / size)
    return jnp.where((size > 0) & (rate > 0) & jnp.isfinite(rate), 1 / rate, jnp.inf)


def within(scale: Array, guess: Array, box: Box | None) -> Array:
    """`scale`, no wider than the box, and `guess` where it is unknown."""
    scale = jnp.where(jnp.isfinite(scale) & (scale > 0), scale, guess)
    if box is None:
        return scale
    width = box.upper - box.lower
    return jnp.where(width > 0, jnp.minimum(scale, width), guess)


def scale_from_rows(
    scale: Array, slopes: Array, root_curvature: Array, hidden: Array, least: Array, box: Box | None
) -> Array:
    """The lengths for several functions, one to a row, of which the first is the objective.

    Each row's size is at least `least`. Lengths that this does not prove wrong are kept. No length grows on
    the word of a slope that the objective's `hidden` curvature could end.
    """
    slopes = jnp.abs(slopes)
    newton = jnp.where(root_curvature > 0, slopes / nonzero(root_curvature), 0) ** 2
    sizes = jnp.maximum(least, jnp.max(newton, axis=1))
    known = lengths(sizes[0], slopes[0], root_curvature[0])
    known = jnp.minimum(known, jnp.maximum(scale, lengths(sizes[0], slopes[0], hidden)))
    # A constraint must not look small only because it is nearly met.
    reach = jnp.where(jnp.isfinite(known), within(known, scale, box), 0)[None, :]
    reached = jnp.max(jnp.maximum(slopes * reach, (root_curvature * reach) ** 2), axis=1)
    sizes = jnp.maximum(sizes, reached)
    shortest = jnp.min(lengths(sizes[:, None], slopes, root_curvature), axis=0)
    measured = within(jnp.minimum(shortest, known), scale, box)
    return jnp.where(is_wrong(scale, measured), measured, scale)


def stretched(scale: Array, columns: Array, box: Box | None) -> Array:
    """The first lengths under linear rows. A variable that is faint in all its rows must move further.

    `columns` holds each column's largest entry, once the variables are scaled and each row's largest is 1.
    """
    return power_of_two(within(jnp.where(columns < FAINT, scale / columns, scale), scale, box))


def visible(scale: Array, columns: Array) -> Array:
    """Revised lengths under linear rows, which must leave every column clear of rounding."""
    return power_of_two(scale * jnp.maximum(1, float(jnp.finfo(scale.dtype).eps) ** 0.25 / columns))


def power_of_two(value: Array) -> Array:
    """Rounded down, so that scaling by it rounds nothing."""
    info = jnp.finfo(value.dtype)
    bits = jax.lax.bitcast_convert_type(value, jnp.dtype(f"int{info.bits}"))
    return jax.lax.bitcast_convert_type((bits >> info.nmant) << info.nmant, value.dtype)


def is_wrong(scale: Array, measured: Array) -> Array:
    return jnp.any((measured > WRONG * scale) | (scale > WRONG * measured))


def growth(scale: Array, travel: Array) -> Array:
    """The factor that enlarges `scale`, as a whole, to cover the distance that a run has come."""
    return jnp.maximum(1, max_abs(travel / scale))


def shared(scale: Array, coupled: np.ndarray) -> Array:
    """`scale` with one length for all `coupled` variables."""
    return jnp.where(coupled, max_abs(jnp.where(coupled, scale, 0)), scale)


def generic_direction(x: Array, index: int | Array = 1) -> Array:
    """Entries of size 1/2 to 1, in no pattern that a problem's symmetry could share."""
    irrationals = np.sqrt(np.arange(x.size) * 7.0 + np.pi) % 1
    centred = (jnp.asarray(irrationals, x.dtype) * jnp.asarray(index, x.dtype)) % 1 - 0.5
    return centred + jnp.where(centred < 0, -0.5, 0.5).astype(x.dtype)
