"""The box as a global search sees it."""

import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.numerics import nonzero
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.status import Status, first_status
from jaxopt_nsg.inputs.bounds import Box

FRUITLESS = 200
"""A search gives up once this many points have been tried and none has a finite value."""


def require_box(objective: Objective) -> None:
    if objective.box is None:
        raise ValueError(
            "bounds: this solver searches a whole box, so give it finite bounds=(lower, upper). "
            "jn.hopping() and jn.cma_es() need none."
        )


def box_status(objective: Objective) -> Array:
    """Traced bounds cannot be refused, so infinite ones fail the run."""
    lower, upper = objective.bounds
    return first_status((~jnp.all(jnp.isfinite(upper - lower)), Status.NON_FINITE))


def anywhere(box: Box, fractions: Array) -> Array:
    """The points of a finite box at these rows of fractions of its sides."""
    return box.lower[None] + fractions * (box.upper - box.lower)[None]


def inside(box: Box, rows: Array) -> Array:
    """Clip the rows to the box. A NaN goes to the lower bound."""
    lower, upper = (side[None] for side in box)
    return jnp.where(rows > lower, jnp.where(rows < upper, rows, upper), lower)


def place(box: Box, fractions: Array, home: Array, span: Array) -> Array:
    """The point at these fractions of the box's sides. An infinite side is replaced by one around `home`."""
    is_finite = jnp.isfinite(box.upper - box.lower)
    return reflect(box, jnp.where(is_finite, box.lower + fractions * span, home + (2 * fractions - 1) * span))


def reflect(box: Box, x: Array) -> Array:
    """`mirrored`, and exactly inside."""
    return jnp.clip(mirrored(box, x), *box)


def mirrored(box: Box, x: Array) -> Array:
    """`x`, mirrored in the walls until it is inside, up to rounding."""
    lower, upper = box
    beyond, width = jnp.maximum(lower - x, x - upper), upper - lower
    depth = jnp.where(beyond <= width, beyond, width - jnp.abs(beyond % nonzero(2 * width) - width))
    return jnp.where(x < lower, lower + depth, jnp.where(x > upper, upper - depth, x))


def stepped(box: Box | None, x: Array, step: Array) -> Array:
    """`x + step` in the box. A step that was scaled there and back may miss a bound by its own rounding."""
    if box is None:
        return x + step
    beyond = x + step * (1 + 8 * jnp.finfo(x.dtype).eps)
    return jnp.where(beyond <= box.lower, box.lower, jnp.where(beyond >= box.upper, box.upper, x + step))


def in_spans(step: Array, span: Array) -> Array:
    """`step` as a share of each variable's span. A fixed variable has none, and cannot move."""
    return step / jnp.where(span > 0, span, 1)
