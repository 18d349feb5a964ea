"""A generation's new points: simulated binary crossover with polynomial mutation, or a difference step."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.random import uniform

ETA = 20
"""The distribution index of both of Deb's operators."""
DIFFERENCES, WEIGHT = 0.25, 0.5
"""The share of points that step by this weight times a difference, which follows coupled variables."""
RIVALS = 6
"""Half of the parents take the nearest of this many partners."""


def offspring(objective: Objective, xs: Array, values: Array, span: Array, key: Array) -> Array:
    """One child for each row of `xs`, whose objectives are the columns of `values`."""
    count, n = xs.shape
    picks, (kinds, is_local), crosses, spreads, mutates, reaches = uniform(
        key, xs.dtype, (RIVALS + 1, count), (2, count), *[(count, n)] * 4
    )
    picks = (picks * count).astype(jnp.int32)
    distances = sum((row[picks[1:]] - row[None, :]) ** 2 for row in values)
    nearest = jnp.argmin(jnp.where(distances > 0, distances, jnp.inf), axis=0)
    partners = xs[jnp.where(is_local < 0.5, picks[1 + nearest, jnp.arange(count)], picks[0])]

    # Each crossed variable lands near one parent or, as often, near the other.
    beta = _bell(spreads) ** jnp.where(spreads < 0.5, 1, -1)
    crossed = (xs + partners) / 2 + jnp.where(crosses < 0.25, beta, -beta) * (xs - partners) / 2
    stepped = xs + WEIGHT * (partners - xs[picks[1]])
    children = jnp.where(kinds[:, None] < DIFFERENCES, stepped, jnp.where(crosses < 0.5, crossed, xs))

    shift = jnp.sign(reaches - 0.5) * (1 - _bell(reaches)) * span[None]
    shift = jnp.where((mutates < 1 / max(n, 2)) & (kinds[:, None] > DIFFERENCES / 2), shift, 0)
    if objective.grid is None:
        return children + shift
    # A discrete variable that mutates moves by at least a step.
    grid = objective.grid
    nudged = jax.vmap(grid.value)(
        jax.vmap(grid.index)(children + shift) + jnp.sign(shift) * (crosses % 0.25 < 0.125)
    )
    return jnp.where(grid.is_discrete[None], nudged, children + shift)


def _bell(fractions: Array) -> Array:
    """A number in (0, 1] that is mostly near 1."""
    return jnp.exp(jnp.log(2 * jnp.minimum(fractions, 1 - fractions)) / (ETA + 1))
