"""The step without a Jacobian: Steihaug's conjugate gradients, on products with J and its transpose."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.numerics import dot, nonzero, norm, row_norms
from jaxopt_nsg.base.pytree import pytree, when
from jaxopt_nsg.core.ledger import Ledger, Point
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.random import uniform
from jaxopt_nsg.core.stopping import relative_tol
from jaxopt_nsg.sets.box import stepped
from jaxopt_nsg.solvers.least_squares.state import (
    FitState,
    Linear,
    Trial,
    allowed_gain,
    is_free,
    norm_of,
    residuals_of,
)

SAMPLES, MEMORY = 4, 0.8
"""Each point estimates the columns' norms from this many random products. Earlier points keep this weight."""
FORCING = 0.1
"""Conjugate gradients stop once the gradient of the model has fallen to this share."""
FIRST_LIMIT, LAST_LIMIT = 16, 4096
"""The limit on their iterations doubles whenever it is reached. So a pass knows its cost beforehand."""


@pytree
class Products:
    limit: Array
    weight: Array
    """Of the estimate of the norms so far."""

    @classmethod
    def blank(cls, objective: Objective) -> "Products":
        return cls(jnp.int32(FIRST_LIMIT), jnp.zeros((), objective.dtype))

    @property
    def cost(self) -> Array:
        return SAMPLES + 2 + 2 * self.limit


class _Iterate(NamedTuple):
    made: Array
    z: Array
    descent: Array
    squared: Array
    direction: Array
    gain: Array
    is_cut: Array


def solve_at(
    objective: Objective, state: FitState, point: Point, push: Callable[[Array], Array], ledger: Ledger
) -> tuple[FitState, Ledger]:
    """The state with the model at `point` and the next trial. `push` multiplies by the unweighted J."""
    x, size, model = point.x, nonzero(norm_of(point)), state.model
    r, weighted = jax.linearize(residuals_of(objective).effective, point.aux.residuals)
    times = lambda s: weighted(push(s))
    transposed = lambda u: jax.linear_transpose(times, x)(u)[0]

    # For u of unit variance, (Jᵀu)ᵢ² has the mean ‖Jᵢ‖².
    key, ledger = ledger.draw_quickly()
    (draws,) = uniform(key, x.dtype, (SAMPLES, r.size))
    samples = jax.lax.map(transposed, jnp.concatenate([r[None], (draws - 0.5) * (12 / SAMPLES) ** 0.5]))
    gradient, earlier = samples[0], MEMORY * model.weight * (state.region.radius > 0)
    squares = jnp.concatenate([samples[1:], jnp.sqrt(earlier) * state.linear.norms[None]])
    norms = row_norms(squares.T) / jnp.sqrt(1 + earlier)
    region = state.region.at(objective, state, point, norms)
    free = is_free(objective, x, gradient)
    linear = Linear(gradient, norms, state.linear.gain, jnp.any(free & (norms == 0)))
    state = replace(state, linear=linear, region=region)

    # In z = D s / ‖r‖ the region is a ball, and the model's values are shares of 2f.
    scale = jnp.where(free, 1 / region.D, 0)
    first = -scale * gradient / size
    squared, negligible = dot(first, first), allowed_gain(objective, state, point) / size**2
    radius = region.radius / size
    tight = jnp.maximum(relative_tol(objective) ** 2, objective.model.resolution)

    def goes_on(it: _Iterate) -> Array:
        # A gain that looks negligible makes a claim, and needs the accurate solution.
        share = jnp.where(it.gain <= negligible, tight, FORCING**2)
        return ~it.is_cut & (it.squared > share * squared) & (it.made < model.limit)

    def iterate(it: _Iterate) -> _Iterate:
        image = times(scale * it.direction)
        curvature, dd, zd = dot(image, image), dot(it.direction, it.direction), dot(it.z, it.direction)
        to_edge = (jnp.sqrt(zd**2 + dd * jnp.maximum(radius**2 - dot(it.z, it.z), 0)) - zd) / dd
        alpha = jnp.minimum(it.squared / curvature, to_edge)
        descent = it.descent - alpha * scale * transposed(image)
        following = dot(descent, descent)
        return _Iterate(
            it.made + 1,
            it.z + alpha * it.direction,
            descent,
            following,
            descent + following / it.squared * it.direction,
            it.gain + alpha * (it.squared - alpha * curvature / 2),
            alpha == to_edge,
        )

    no = jnp.asarray(False)
    start = _Iterate(jnp.int32(0), jnp.zeros_like(x), first, squared, first, 0 * squared, no)
    end = jax.lax.while_loop(goes_on, iterate, start)
    following = stepped(objective.box, x, size * scale * end.z)
    change = times(following - x)
    slope, is_spent = dot(r, change), end.made >= model.limit
    or_twins = lambda dead: dead | _has_twins(samples, free)
    is_deficient = when(end.gain <= negligible, or_twins, linear.is_deficient)
    return replace(
        state,
        linear=Linear(
            gradient, norms, jnp.where(end.is_cut | is_spent, jnp.inf, end.gain * size**2), is_deficient
        ),
        model=Products(jnp.minimum(model.limit * (1 + is_spent), LAST_LIMIT), 1 + earlier),
        trial=Trial(following, -slope - dot(change, change) / 2, slope, size * norm(end.z), no, no),
    ), ledger.charge(gradients=SAMPLES + 2 + 2 * end.made)


def _has_twins(samples: Array, free: Array) -> Array:
    """Whether two columns are parallel, as in a model that is symmetric at this point."""
    ratios = jnp.sort(jnp.where(free, samples[1] / samples[2], jnp.nan))
    return jnp.any(jnp.diff(ratios) <= 1000 * jnp.finfo(ratios.dtype).eps * jnp.abs(ratios[1:]))
