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
JUMPS = 0.2
"""The share of mutations that reach across the span, and so to other pieces of the front."""


def offspring(objective: Objective, xs: Array, values: Array, span: Array, key: Array) -> Array:
    """As many children as `xs` has rows. Their objectives are the columns of `values`, the best first."""
    count, n = xs.shape
    draws = uniform(key, xs.dtype, (RIVALS + 2, count), (3, count), *[(count, n)] * 4)
    picks, (kinds, is_local, jumps), crosses, spreads, mutates, reaches = draws
    # Squaring favours the first, as a tournament would.
    own, anyone, *rivals = (picks**2 * count).astype(jnp.int32)
    distances = jnp.stack([jnp.sum((values[:, rival] - values[:, own]) ** 2, axis=0) for rival in rivals])
    nearest = jnp.argmin(jnp.where(distances > 0, distances, jnp.inf), axis=0)
    partners = xs[jnp.where(is_local < 0.5, jnp.stack(rivals)[nearest, jnp.arange(count)], anyone)]
    parents = xs[own]

    # Each crossed variable lands near one parent or, as often, near the other.
    beta = _bell(spreads, sign=jnp.sign(0.5 - spreads))
    crossed = (parents + partners) / 2 + jnp.where(crosses < 0.25, beta, -beta) * (parents - partners) / 2
    stepped = parents + WEIGHT * (partners - xs[rivals[0]])
    children = jnp.where(kinds[:, None] < DIFFERENCES, stepped, jnp.where(crosses < 0.5, crossed, parents))

    shift = jnp.where(jumps[:, None] < JUMPS, 2 * reaches - 1, jnp.sign(reaches - 0.5) * (1 - _bell(reaches)))
    shift = jnp.where((mutates < 1 / max(n, 2)) & (kinds[:, None] > DIFFERENCES / 2), shift * span[None], 0)
    if objective.grid is None:
        return children + shift
    # A discrete variable that mutates moves by at least a step.
    grid = objective.grid
    index = jax.vmap(grid.index)(children + shift) + jnp.sign(shift) * (crosses % 0.25 < 0.125)
    nudged = jax.vmap(grid.value)(index)
    return jnp.where(grid.is_discrete[None], nudged, children + shift)


def _bell(fractions: Array, sign: Array | int = 1) -> Array:
    """A number in (0, 1] that is mostly near 1, or its inverse."""
    return jnp.exp(sign * jnp.log(2 * jnp.minimum(fractions, 1 - fractions)) / (ETA + 1))
