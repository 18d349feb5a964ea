"""The active rows of the constraints, solved for as many of the variables.

A *quantity* is a variable or a row's value. As in the simplex method, n of them are *members*, which can be
set freely, and the other m are *basic* and follow. Elimination, unlike an orthogonal projection, loses no
accuracy when the variables' scale is wrong.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.numerics import nonzero
from jaxopt_nsg.base.pytree import pytree, when


class Sides(NamedTuple):
    """Which quantities are at their lower side, and which at their upper."""

    lower: Array
    upper: Array

    def of(self, index: Array) -> "Sides":
        return Sides(self.lower[index], self.upper[index])

    def hold(self, slopes: Array) -> Array:
        """Those that a step against these slopes would take out of their range."""
        return (self.lower & (self.upper | (slopes > 0))) | (self.upper & (slopes < 0))


@pytree
class Tableau:
    members: Array
    basics: Array
    places: Array
    """Of each quantity, among the members followed by the basics."""
    rates: Array
    """The derivatives of the basics by the members."""

    def expand(self, u: Array) -> Array:
        """The changes of all quantities, given those of the members."""
        return jnp.concatenate([u, self.rates @ u])[self.places]

    def reduce(self, gradient: Array) -> Array:
        """The slopes along the members."""
        padded = jnp.pad(gradient, (0, self.basics.size))
        return padded[self.members] + padded[self.basics] @ self.rates

    def pivoted(self, i: Array, j: Array, precision: float) -> "Tableau":
        """With basic i and member j exchanged. An entry that cancels to within `precision` is 0."""
        is_i, is_j = jnp.arange(self.basics.size) == i, jnp.arange(self.members.size) == j
        row = jnp.where(is_j, 1, -self.rates[i]) / self.rates[i, j]
        kept, added = jnp.where(is_j[None], 0, self.rates), self.rates[:, j, None] * row[None]
        rates = jnp.where(jnp.abs(kept + added) <= precision * jnp.abs(added), 0, kept + added)
        place = jnp.asarray(self.members.size + i, jnp.int32)
        return Tableau(
            jnp.where(is_j, self.basics[i], self.members),
            jnp.where(is_i, self.members[j], self.basics),
            jnp.where(self.places == j, place, jnp.where(self.places == place, j, self.places)),
            jnp.where(is_i[:, None], row[None], rates),
        )


def eliminate(
    jacobian: Array, gradient: Array, sides: Sides, weights: Array, precision: float
) -> tuple[Tableau, Array]:
    """Pivot until no basic at a side blocks a member that may move. Also tell whether that was reached.

    `weights` say how far each quantity can usefully move, and choose the pivots.
    """
    m, n = jacobian.shape
    quantities = jnp.arange(n + m, dtype=jnp.int32)

    def pivot(carry: tuple[Tableau, Array, Array]) -> tuple[Tableau, Array, Array]:
        tableau, count, _ = carry
        own, others, slopes = sides.of(tableau.members), sides.of(tableau.basics), tableau.reduce(gradient)
        is_inside = ~own.lower & ~own.upper
        is_released = ~own.hold(slopes) & (jnp.abs(slopes) > precision * _terms(tableau, gradient))
        moves = tableau.rates * jnp.where(own.lower, 1, -1)[None]
        is_blocked = ((moves < 0) & others.lower[:, None]) | ((moves > 0) & others.upper[:, None])
        is_inner = is_inside[None] & (moves != 0) & (others.lower | others.upper)[:, None]
        # A member at a side becomes basic only at a degenerate point, when no other can.
        counts = jnp.where(jnp.any(is_inner), is_inner, is_blocked & is_released[None])
        sizes = jnp.abs(moves) * weights[tableau.members][None] / nonzero(weights[tableau.basics])[:, None]
        best = jax.lax.argmax(jnp.where(counts, sizes, -1).ravel(), 0, jnp.int32)
        goes_on = jnp.any(counts)
        exchange = lambda tableau: tableau.pivoted(best // n, best % n, precision)
        return when(goes_on, exchange, tableau), count + 1, goes_on

    first = Tableau(quantities[:n], quantities[n:], quantities, jacobian)
    start: Any = (first, jnp.int32(0), jnp.asarray(True))
    tableau, _, cycles = jax.lax.while_loop(lambda c: c[2] & (c[1] < 3 * (n + m)), pivot, start)
    return tableau, ~cycles


def _terms(tableau: Tableau, gradient: Array) -> Array:
    """The size of what each reduced slope is summed from."""
    return replace(tableau, rates=jnp.abs(tableau.rates)).reduce(jnp.abs(gradient))
