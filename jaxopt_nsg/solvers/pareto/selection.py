"""Which points to keep. Objectives come as rows, each divided by its range.

The measure is that of IGD+ (Ishibuchi and others): the *loss* of p to q is ‖max(q - p, 0)‖, how much is
given up by offering q in place of p. It is 0 if q dominates p, so no sorting into fronts is needed, and a
point that is better only by a hair, and far worse otherwise, counts for little.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

UNPROVEN = 0.7
"""A point that is not known to be stationary counts as filling only this share of its gap."""
DOMINATED, INFEASIBLE, UNDEFINED = -1e3, -2e3, -4e3
"""The scores of each kind of point lie above these."""
TIE_BREAK = 0.01
"""The weight of the other objectives in the search for one objective's least value."""
EVENNESS = 0.1
"""The share of the plain distance in the last choice. The loss alone would leave the tails bare."""
SWEEPS = 3
FEW_POINTS = 100
"""Up to this many, every choice looks at all the points. The time for that grows with their cube."""
SACRIFICE = 1.15
"""The front consists of stationary points alone if they cover the archive within this factor as well."""


def _loss(q: Array, p: Array) -> Array:
    """The first axis is the objective's. Where q dominates p it is negative, by the mean of the gains."""
    excess = [a - b for a, b in zip(q, p, strict=True)]
    loss, mean = jnp.sqrt(sum(jnp.maximum(each, 0) ** 2 for each in excess)), sum(excess) / len(excess)
    return jnp.where(loss > 0, loss, jnp.where(mean < 0, mean, DOMINATED))


def _first_largest(scores: Array) -> Array:
    index = jnp.arange(len(scores), dtype=jnp.int32)
    return jnp.min(jnp.where(scores == jnp.max(scores), index, len(scores) - 1))


def order(values: Array, violation: Array, is_stationary: Array, count: int) -> Array:
    """The `count` points to keep. Each loses the most to those before it, so any first few are spread.

    Infeasible points follow by their violation, which is infinite where a point is undefined.
    """
    is_feasible, index = violation == 0, jnp.arange(len(violation), dtype=jnp.int32)
    values = jnp.where(is_feasible[None], jnp.clip(values, DOMINATED / 4, -DOMINATED / 4), 0)
    fixed = jnp.where(jnp.isinf(violation), UNDEFINED, INFEASIBLE - jnp.log(violation))
    weights = jnp.where(is_stationary, 1, UNPROVEN).astype(values.dtype)

    def take(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        scores, chosen = carry
        loss = _loss(values[:, chosen], values)
        weighted = jnp.where(loss > 0, weights * loss, loss)
        scores = jnp.where(is_feasible, jnp.minimum(scores, weighted), scores)
        scores = jnp.where(index == chosen, -jnp.inf, scores)
        return (scores, _first_largest(scores)), chosen

    first = _first_largest(jnp.where(is_feasible, -jnp.sum(values, axis=0) / len(values), fixed))
    return jax.lax.scan(take, (jnp.where(is_feasible, jnp.inf, fixed), first), length=count)[1]


def front(
    raw: Array, values: Array, is_feasible: Array, is_stationary: Array, count: int
) -> tuple[Array, Array]:
    """The `count` points that best stand for all that are not dominated, and which of them are valid."""
    index = jnp.arange(len(is_feasible), dtype=jnp.int32)
    no_worse = functools.reduce(jnp.logical_and, (row[:, None] <= row[None, :] for row in raw))
    # Of equal points the stationary one stays, or else the first.
    rank = jnp.where(is_stationary, index - len(index), index)
    beats = is_feasible[:, None] & no_worse & (~no_worse.T | (rank[:, None] < rank[None, :]))
    stands = is_feasible & ~jnp.any(beats, axis=0)
    values = jnp.where(stands[None], values, 0)
    plain = jnp.sqrt(sum((row[:, None] - row[None, :]) ** 2 for row in values))
    distances = jnp.maximum(_loss(values[:, :, None], values[:, None, :]), 0) + EVENNESS * plain
    distances = jnp.where(stands[None, :], distances, 0).astype(jnp.float32)
    tilted = values + TIE_BREAK * jnp.sum(values, axis=0)[None]

    choose = lambda allowed: _medoids(distances, tilted, allowed, count)
    chosen, valid, costs = jax.lax.map(choose, jnp.stack([stands, stands & is_stationary]))
    is_enough = (jnp.sum(valid[1]) == jnp.sum(valid[0])) & (costs[1] <= SACRIFICE * costs[0])
    return jnp.where(is_enough, chosen[1], chosen[0]), jnp.where(is_enough, valid[1], valid[0])


def _medoids(distances: Array, tilted: Array, allowed: Array, count: int) -> tuple[Array, Array, Array]:
    """Each objective's least point, then greedy additions, then a few sweeps of Lloyd's method."""
    index, far = jnp.arange(len(allowed), dtype=jnp.int32), 2 * jnp.max(distances)
    least = jnp.argmin(jnp.where(allowed[None], tilted, jnp.inf), axis=1).astype(jnp.int32)
    stride = math.ceil((count / FEW_POINTS) ** 2)

    def add(carry: Any, place: Array) -> tuple[Any, Any]:
        nearest, is_open = carry
        tried = index
        if stride > 1:
            # Of many points it tries a sample, as in stochastic greedy selection, and the worst served.
            farthest = _first_largest(jnp.where(is_open, nearest, -jnp.inf))
            tried = jnp.append((index[::stride] + place) % len(index), farthest)
        totals = jnp.minimum(distances[tried], nearest[None, :]) @ jnp.ones_like(nearest)
        extreme = least[jnp.minimum(place, len(least) - 1)]
        is_extreme = (place < len(least)) & is_open[extreme]
        best = tried[_first_largest(jnp.where(is_open[tried], -totals, -jnp.inf))]
        chosen = jnp.where(is_extreme, extreme, best)
        valid = is_open[chosen]
        nearest = jnp.where(valid, jnp.minimum(nearest, distances[chosen]), nearest)
        return (nearest, is_open & (index != chosen)), (chosen, valid, is_extreme)

    start = jnp.full(len(allowed), far), allowed
    _, (chosen, valid, is_extreme) = jax.lax.scan(add, start, jnp.arange(count, dtype=jnp.int32))
    to_chosen = lambda chosen: jnp.where(valid[:, None], distances[chosen], far)

    def sweep(_: Array, chosen: Array) -> Array:
        owner = jnp.argmin(to_chosen(chosen), axis=0)
        totals = jnp.sum(jnp.where(owner[:, None] == owner[None, :], distances, 0), axis=1)
        is_member = (owner[None, :] == jnp.arange(count)[:, None]) & allowed[None, :]
        is_member &= ~jnp.any((index[None, :] == chosen[:, None]) & valid[:, None], axis=0)[None, :]
        totals = jnp.where(is_member | (index[None, :] == chosen[:, None]), totals[None, :], jnp.inf)
        return jnp.where(is_extreme | ~valid, chosen, jnp.argmin(totals, axis=1).astype(jnp.int32))

    chosen = jax.lax.fori_loop(0, SWEEPS, sweep, chosen)
    return chosen, valid, jnp.sum(jnp.min(to_chosen(chosen), axis=0))
