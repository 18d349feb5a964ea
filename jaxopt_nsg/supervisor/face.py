"""The *face* at a point: the moves that its active bounds and rows, and the kinks of an l1 term, leave free.

A *quantity* is a variable or a row's value. As in the simplex method, n of them are *members*, which a move u
changes, and the other m are *basic* and follow. Without rows the members are just the variables. Elimination,
unlike an orthogonal projection, loses no accuracy when the variables' scale is wrong.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.numerics import dot, max_abs, nonzero
from jaxopt_nsg.base.pytree import pytree, when
from jaxopt_nsg.core.ledger import Point
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.stopping import projected_slopes
from jaxopt_nsg.inputs.bounds import Box
from jaxopt_nsg.inputs.constraint_set import ROUNDINGS
from jaxopt_nsg.oracles.jacobian import Derivatives
from jaxopt_nsg.sets.box import stepped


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


@pytree
class Face:
    x: Array
    slopes: Array
    """Of f, along the members."""
    box: Box | None
    """The bounds, narrowed under an l1 term to the orthant in which that is linear."""
    room: Box | None
    """How far each member may move down and up."""
    sides: Sides | None
    kinks: Array | None
    """Under an l1 term, what each member's slope loses when it leaves the orthant at 0, or else 0."""

    def crosses_kink(self, share: Array) -> Any:
        """Whether f goes on falling beyond the orthant, by more than this share of the kink."""
        if self.kinks is None:
            return jnp.asarray(False)
        return jnp.any((self.kinks != 0) & (self.slopes / nonzero(self.kinks) > 1 + share))

    def gap(self, counts_losses: Any) -> Any:
        """What f may gain, or also lose, when the active constraints are met exactly."""
        return 0

    @property
    def drift(self) -> Any:
        """How much f changes when rounding moves x off them."""
        return 0

    def drift_over(self, s: Array) -> Any:
        """The share of that which comes from a displacement `s`."""
        return 0

    def expand(self, u: Array) -> Array:
        """The change of x."""
        return u

    def reduce(self, gradient: Array) -> Array:
        return gradient

    def members(self, s: Array) -> Array:
        """The move that changes x by `s`."""
        return s

    def member_sizes(self, sizes: Array) -> Array:
        """How much each member may change when the variables change by at most `sizes`."""
        return sizes

    def variable_sizes(self, sizes: Array) -> Array:
        return sizes

    def is_held(self, slopes: Array) -> Array:
        return jnp.zeros(slopes.shape, bool) if self.sides is None else self.sides.hold(slopes)

    def tangent(self, objective: Objective, slopes: Array, size: Array) -> Array:
        """`slopes` without the part that the face holds. `size` is a change of f clear of rounding."""
        return jnp.where(self.is_held(self.slopes), 0, slopes)

    def closing(self, slopes: Array) -> Array:
        """The move that puts each held member on its side, and each other one in its range."""
        return jnp.zeros_like(slopes)

    def reach(self, u: Array, start: Any = 0) -> Array:
        """The largest multiple of `u` that stays feasible after the move `start`."""
        return self.member_reach(u, start)

    def member_reach(self, u: Array, start: Any = 0) -> Array:
        """The same for the members' own sides."""
        return jnp.asarray(jnp.inf, u.dtype) if self.room is None else _reach(self.room, u, start)

    def clipped(self, u: Array) -> Array:
        """A feasible move like `u`. Unlike `reach`, it lets no one member hold the others back."""
        return u if self.room is None else jnp.clip(u, *_around_zero(self.room))

    def shortened(self, share: Array) -> "Face":
        """The face for this share of a step, on which ever smaller shares lead back to x."""
        return self

    def point(self, objective: Objective, u: Array) -> tuple[Array, Any]:
        """The point after a move, and how much the slopes of a non-smooth term have changed there."""
        return stepped(self.box, self.x, self.expand(u)), 0

    def optimality(self, slopes: Array) -> Array:
        return max_abs(slopes if self.room is None else projected_slopes(slopes, self.room))

    def optimality_after(self, objective: Objective, x: Array, slopes: Array, size: Array) -> Array:
        """At a point nearby, where the members have these slopes."""
        if self.room is None:
            return max_abs(self.tangent(objective, slopes, size))
        moved = self.members(x - self.x)
        return replace(self, room=Box(self.room.lower - moved, self.room.upper - moved)).optimality(slopes)


@pytree
class RowFace(Face):
    tableau: Tableau
    jacobian: Array
    basic_room: Box
    is_settled: Array
    """Whether the pivots found the active set."""

    @property
    def is_row(self) -> Array:
        return self.tableau.members >= self.x.size

    def gap(self, counts_losses: Any) -> Array:
        changes = self.slopes * self.closing(self.slopes)
        total = jnp.sum(jnp.where(counts_losses | (changes < 0), jnp.abs(changes), 0))
        return jnp.where(self.is_settled, total, jnp.inf)

    @property
    def drift(self) -> Array:
        return self.drift_over(self.x)

    def drift_over(self, s: Array) -> Array:
        slopes = jnp.where(self.is_row & self.is_held(self.slopes), jnp.abs(self.slopes), 0)
        return jnp.finfo(slopes.dtype).eps * dot(slopes, self.member_sizes(jnp.abs(s)))

    @property
    def multipliers(self) -> Array:
        held = jnp.where(self.is_held(self.slopes), -self.slopes, 0)
        return jnp.pad(held, (0, len(self.jacobian)))[self.tableau.places[self.x.size :]]

    def expand(self, u: Array) -> Array:
        return self.tableau.expand(u)[: u.size]

    def reduce(self, gradient: Array) -> Array:
        return self.tableau.reduce(gradient)

    def members(self, s: Array) -> Array:
        return self.of_members(s, self.jacobian @ s)

    def of_members(self, variables: Array, rows: Array) -> Array:
        return jnp.concatenate([variables, rows])[self.tableau.members]

    def member_sizes(self, sizes: Array) -> Array:
        return self.of_members(sizes, jnp.abs(self.jacobian) @ sizes)

    def variable_sizes(self, sizes: Array) -> Array:
        return replace(self.tableau, rates=jnp.abs(self.tableau.rates)).expand(sizes)[: sizes.size]

    def closing(self, slopes: Array) -> Array:
        assert self.room is not None
        side = jnp.where(slopes > 0, self.room.lower, self.room.upper)
        return jnp.where(self.is_held(slopes), side, jnp.clip(jnp.zeros_like(side), *self.room))

    def reach(self, u: Array, start: Any = 0) -> Array:
        rates, start = self.tableau.rates, jnp.broadcast_to(start, u.shape)
        return jnp.minimum(self.member_reach(u, start), _reach(self.basic_room, rates @ u, rates @ start))

    def clipped(self, u: Array) -> Array:
        u = Face.clipped(self, u)
        return u * jnp.minimum(_reach(self.basic_room, self.tableau.rates @ u, 0), 1)

    def optimality(self, slopes: Array) -> Array:
        """A row's slope counts as what it adds to the gradient of the Lagrangian."""
        gauge = self.of_members(jnp.ones_like(self.x), jnp.max(jnp.abs(self.jacobian), axis=1))
        return max_abs(jnp.where(self.is_held(self.slopes), 0, slopes * gauge))


def open_face(
    objective: Objective, point: Point, found: Derivatives, sides: Box | None, multipliers: Any
) -> Face:
    """`sides` are those of the rows, and `multipliers` tell which of them are believed to be active."""
    x, gradient, box, kinks = point.x, found.gradient, objective.box, None
    if objective.proximal is not None:
        gradient, box, kinks = _in_orthant(objective, x, gradient)
    if box is None and sides is None:
        return Face(x, gradient, None, None, None, None)
    eps, bounds = jnp.finfo(x.dtype).eps, box or objective.bounds
    room = Box(bounds.lower - x, bounds.upper - x)
    if sides is None:
        at_bounds = Sides(room.lower >= -eps * jnp.abs(x), room.upper <= eps * jnp.abs(x))
        return Face(x, gradient, box, room, at_bounds, kinks)

    jacobian, values, lengths = found.jacobian, point.constraints, objective.lengths(x)
    row_room = Box(sides.lower - values, sides.upper - values)
    near = ROUNDINGS * eps * (jnp.abs(values) + jnp.abs(jacobian) @ jnp.abs(x))
    is_equality = sides[0] == sides[1]
    row_sides = Sides(
        is_equality | (row_room.lower >= -near) | ((multipliers < 0) & jnp.isfinite(sides.lower)),
        is_equality | (row_room.upper <= near) | ((multipliers > 0) & jnp.isfinite(sides.upper)),
    )
    # Solving for the rows leaves a variable some roundings away from its bound.
    close = ROUNDINGS * eps * jnp.maximum(jnp.abs(x), lengths)
    at_sides = Sides(room.lower >= -close, room.upper <= close)
    # A variable that is near a bound would make a poor basic one, since it would block every move.
    clearance = jnp.where(at_sides.lower | at_sides.upper, lengths, jnp.minimum(-room.lower, room.upper))
    weights = jnp.concatenate([jnp.minimum(lengths, clearance), jnp.abs(jacobian) @ lengths])
    room = Box(*map(jnp.concatenate, zip(room, row_room, strict=True)))
    at_sides = Sides(*map(jnp.concatenate, zip(at_sides, row_sides, strict=True)))
    precision = eps ** (2 / 3 if found.errors is None else 1 / 2)
    tableau, is_settled = eliminate(jacobian, gradient, at_sides, weights, precision)
    own, others = (Box(room.lower[i], room.upper[i]) for i in (tableau.members, tableau.basics))
    slopes, at_sides = tableau.reduce(gradient), at_sides.of(tableau.members)
    kinks = None if kinks is None else jnp.pad(kinks, (0, len(jacobian)))[tableau.members]
    return RowFace(x, slopes, box, own, at_sides, kinks, tableau, jacobian, others, is_settled)


def _in_orthant(objective: Objective, x: Array, gradient: Array) -> tuple[Array, Box, Array]:
    """The gradient with the l1 term, the box in which that term is linear, and the kinks at its sides."""
    assert objective.proximal is not None
    weights = replace(objective.proximal, weight=objective.merit_slope).pull(jnp.ones_like(x))
    signs = jnp.where(x != 0, jnp.sign(x), jnp.where(gradient > 0, -1, 1)) * (weights > 0)
    lower, upper = objective.bounds
    kinks = jnp.where((lower < 0) & (upper > 0), 2 * signs * weights, 0)
    lower = jnp.where(signs > 0, jnp.maximum(lower, 0), lower)
    box = Box(lower, jnp.where(signs < 0, jnp.minimum(upper, 0), upper))
    return gradient + signs * weights, box, kinks


def _around_zero(room: Box) -> Box:
    """A violated side stops only the moves that would violate it more."""
    return Box(jnp.minimum(room.lower, 0), jnp.maximum(room.upper, 0))


def _reach(room: Box, u: Array, start: Any) -> Array:
    lower, upper = _around_zero(room)
    ends = (jnp.where(u > 0, upper, lower) - start) / nonzero(u)
    return jnp.maximum(jnp.min(jnp.where(u == 0, jnp.inf, ends)), 0)
