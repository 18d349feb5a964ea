"""The basis of the reduced gradient and simplex methods. Its updates have rank one, and need no LAPACK.

n of the polytope's constraints, the *members*, serve as coordinates: they are the non-basic variables and
slacks of the textbook. A member is either *held* on one of its sides or free to move. A row that depends on
held ones never changes, so it never blocks a step and never becomes a member.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.numerics import max_abs, nonzero
from jaxopt_nsg.base.pytree import pytree, when
from jaxopt_nsg.core.scaling import power_of_two
from jaxopt_nsg.inputs.bounds import Box

AT_LOWER, AT_UPPER = -1, 1


def nearness(dtype: Any) -> float:
    """A value this close to a side, relative to its terms, is on that side."""
    return float(jnp.finfo(dtype).eps) ** 0.8


def least_pivot(dtype: Any) -> float:
    """A rate of change below this share of the largest is taken for rounding."""
    return float(jnp.finfo(dtype).eps) ** 0.625


@pytree
class Polytope:
    """`lower <= values(u) <= upper` in the variables `u = x / units`. The n bounds come first, then the rows.

    All scales are powers of two, so that scaling rounds nothing.
    """

    rows: Array
    lower: Array
    upper: Array
    units: Array
    weights: Array
    """What each of the user's constraints was multiplied by."""
    gauge: Array
    """Turns a slope along a scaled constraint into the units of the user's gradient."""
    nearness: Array

    @classmethod
    def build(cls, matrix: Array, sides: Box, box: Box, units: Array | None) -> "Polytope":
        """With no `units`, the rows are not scaled either."""
        row_weights = jnp.ones_like(sides.lower)
        if units is None:
            units = jnp.ones_like(box.lower)
        else:
            row_weights = 1 / power_of_two(_largest(matrix * units[None, :], axis=1))
        weights = jnp.concatenate([1 / units, row_weights])
        sizes = jnp.concatenate([jnp.ones_like(units), _largest(matrix, axis=1)])
        lower, upper = (weights * jnp.concatenate(pair) for pair in zip(box, sides, strict=True))
        scaled = row_weights[:, None] * matrix * units[None, :]
        near = jnp.asarray(nearness(units.dtype), units.dtype)
        return cls(scaled, lower, upper, units, weights, weights * sizes, near)

    @property
    def size(self) -> int:
        return self.units.size

    @property
    def is_equality(self) -> Array:
        return self.lower == self.upper

    def values(self, u: Array) -> Array:
        return jnp.concatenate([u, self.rows @ u])

    def combine(self, shares: Array) -> Array:
        """The sum of the constraints' normals, each times its share."""
        return shares[: self.size] + shares[self.size :] @ self.rows

    def normal(self, index: Array) -> Array:
        row = jax.lax.dynamic_index_in_dim(self.rows, jnp.maximum(index - self.size, 0), keepdims=False)
        return jnp.where(index < self.size, jnp.arange(self.size, dtype=jnp.int32) == index, row)

    def terms(self, sizes: Array) -> Array:
        return jnp.concatenate([sizes, jnp.abs(self.rows) @ sizes])

    def rounding(self, sizes: Array) -> Array:
        """How far rounding may have moved each value, at a point computed from terms of these sizes."""
        own, eps = self.nearness * self.terms(sizes), jnp.finfo(sizes.dtype).eps
        return own + jnp.minimum(4 * eps, self.nearness / 4) * jnp.max(sizes)

    def room(self, u: Array, travelled: Any = 0) -> Box:
        """How far each value may fall and rise. It is exactly 0 on a side, and of the wrong sign beyond."""
        values, rounding = self.values(u), self.rounding(jnp.abs(u) + jnp.abs(travelled))
        gaps = (side - values for side in (self.lower, self.upper))
        return Box(*(jnp.where(jnp.abs(gap) <= rounding, 0, gap) for gap in gaps))

    def rates(self, direction: Array) -> Array:
        """How fast each value changes along a direction, without what is only rounding."""
        rates = self.values(direction)
        return jnp.where(jnp.abs(rates) > least_pivot(rates.dtype) * max_abs(direction), rates, 0)


def longest_step(room: Box, rates: Array) -> Array:
    """The ratio test."""
    steps = jnp.where(rates > 0, room.upper, room.lower) / nonzero(rates)
    return jnp.maximum(jnp.min(jnp.where(rates == 0, jnp.inf, steps)), 0)


def largest_in_columns(matrix: Array, scale: Array) -> Array:
    scaled = matrix * scale[None, :]
    return _largest(scaled / _largest(scaled, axis=1)[:, None], axis=0)


def _largest(matrix: Array, axis: int) -> Array:
    largest = jnp.max(jnp.abs(matrix), axis=axis)
    return jnp.where(largest > 0, largest, 1)


@pytree
class Basis:
    members: Array
    slots: Array
    """Each constraint's place among the members, if it is one."""
    sides: Array
    """For each constraint, `AT_LOWER` or `AT_UPPER` if it is held, and otherwise 0."""
    normals: Array
    """The members' normals, as rows."""
    edges: Array
    """The inverse of `normals`: column j moves member j alone."""
    metric: Array
    """An inverse Hessian in the members' coordinates, zero for the held ones."""

    @classmethod
    def of_bounds(cls, polytope: Polytope) -> "Basis":
        eye = jnp.eye(polytope.size, dtype=polytope.rows.dtype)
        members, every = indices(polytope.size), indices(polytope.lower.size)
        sides = jnp.zeros_like(polytope.lower)
        return cls(members, jnp.minimum(every, polytope.size - 1), sides, eye, eye, eye)

    @property
    def held(self) -> Array:
        return self.of_members(self.sides) != 0

    @property
    def lengths(self) -> Array:
        return jnp.sqrt(jnp.ones_like(self.edges[0]) @ self.edges**2)

    def of_members(self, per_constraint: Array) -> Array:
        return _take(per_constraint, self.members)

    def of_constraints(self, per_member: Array) -> Array:
        """The inverse of `of_members`, with 0 for the others."""
        is_member = _take(self.members, self.slots) == indices(self.slots.size)
        return jnp.where(is_member, _take(per_member, self.slots), 0)

    # Both solves are refined once, which removes the error that pivots leave in `edges`.
    def reduce(self, gradient: Array) -> Array:
        """The slope along each edge: the reduced gradient."""
        slopes = gradient @ self.edges
        return slopes + (gradient - slopes @ self.normals) @ self.edges

    def beyond_rounding(self, slopes: Array, gradient: Array) -> Array:
        rounding = 16 * jnp.finfo(slopes.dtype).eps * (jnp.abs(gradient) @ jnp.abs(self.edges))
        return jnp.where(jnp.abs(slopes) > rounding, slopes, 0)

    def expand(self, changes: Array) -> Array:
        """The step that changes the members by this much."""
        step = self.edges @ changes
        return step + self.edges @ (changes - self.normals @ step)

    def repair(self, polytope: Polytope, u: Array) -> Array:
        """The small step that puts the held members back on their sides."""
        wanted = self.of_members(jnp.where(self.sides == AT_UPPER, polytope.upper, polytope.lower))
        return self.edges @ jnp.where(self.held, wanted - self.normals @ u, 0)

    def relocated(self, polytope: Polytope, room: Box) -> "Basis":
        """The basis at another point, holding only what is still on its side. Its metric is stale."""
        stays = polytope.is_equality | jnp.where(self.sides == AT_UPPER, room.upper <= 0, room.lower >= 0)
        return replace(self, sides=jnp.where(stays, self.sides, 0))

    def rescaled(self, old: Polytope, new: Polytope) -> "Basis":
        """The same members, once the polytope has other units. Its metric is stale."""
        columns, rows = new.units / old.units, self.of_members(new.weights / old.weights)
        factors = rows[:, None] * columns[None, :]
        return replace(self, normals=self.normals * factors, edges=self.edges / factors.T)

    def plain_metric(self) -> Array:
        """The metric in which every free edge has length 1."""
        return jnp.diag(jnp.where(self.held, 0, self.lengths**-2))

    def swap(self, index: Array, normal: Array, rates: Array, slot: Array) -> "Basis":
        """Pivot: constraint `index`, which changes at `rates` along the edges, takes the place `slot`."""
        here = indices(rates.size) == slot
        edge = jax.lax.dynamic_index_in_dim(self.edges, slot, axis=1, keepdims=False) / rates[slot]
        return replace(
            self,
            members=jnp.where(here, index, self.members),
            slots=jnp.where(indices(self.slots.size) == index, slot, self.slots),
            normals=jnp.where(here[:, None], normal[None, :], self.normals),
            edges=jnp.where(here[None, :], edge[:, None], self.edges - jnp.outer(edge, rates)),
        )

    def hold(self, polytope: Polytope, index: Array, side: Array) -> "Basis":
        """Hold a constraint, in place of the free member with the largest pivot. The metric follows."""
        normal = polytope.normal(index)
        rates = self.reduce(normal)
        slot = first_largest(jnp.where(self.held, -1, jnp.abs(rates)))
        image = self.metric @ rates
        weight = image @ rates
        metric = self.metric - jnp.outer(image, image) * jnp.where(weight > 0, 1 / weight, 0)
        others = indices(rates.size) != slot
        new_sides = jnp.where(indices(self.sides.size) == index, side, self.sides).astype(self.sides.dtype)
        kept_metric = jnp.where(others[:, None] & others[None, :], metric, 0)
        return replace(self.swap(index, normal, rates, slot), sides=new_sides, metric=kept_metric)


@pytree
class ReducedDirection:
    basis: Basis
    slopes: Array
    """The reduced gradient."""
    direction: Array
    rates: Array
    """How fast each constraint changes along `direction`."""


def feasible_direction(
    polytope: Polytope, basis: Basis, room: Box, gradient: Array, scale: Array
) -> ReducedDirection:
    """A feasible descent direction, or 0 at a stationary point. Released members enter the metric at `scale`.

    Each round releases members whose multiplier has the wrong sign, and holds one constraint that would
    block the step at once. At a degenerate vertex that could cycle, so after a while the choices follow
    Bland's rule, which cannot.
    """
    n, count = polytope.size, polytope.lower.size
    patience, most_rounds = n + 10, 50 * count + 100

    def try_once(carry: tuple[ReducedDirection, Array, Array]) -> tuple[ReducedDirection, Array, Array]:
        reduced, rounds, _ = carry
        basis, is_bland = reduced.basis, rounds >= patience
        slopes = basis.reduce(gradient)
        clear = basis.beyond_rounding(slopes, gradient)
        basis = _release(polytope, basis, clear, scale, rounds == 0, is_bland)
        direction = basis.expand(-basis.metric @ clear)
        rates = jnp.where(basis.sides == 0, polytope.rates(direction), 0)

        blocking = jnp.abs(rates) * jnp.where(rates > 0, room.upper <= 0, room.lower >= 0)
        strongest = jnp.max(blocking)
        index = first_largest(jnp.where(is_bland, jnp.minimum(blocking, 1e-3 * strongest), blocking))
        blocked = strongest > 0
        basis = when(blocked, lambda basis: basis.hold(polytope, index, jnp.sign(rates[index])), basis)
        direction = jnp.where(blocked | (basis.sides[:n] != 0), 0, direction)
        return ReducedDirection(basis, slopes, direction, rates), rounds + 1, blocked

    zero = jnp.zeros_like(gradient)
    no_direction = ReducedDirection(basis, zero, zero, jnp.zeros_like(polytope.lower))
    start = (no_direction, jnp.int32(0), jnp.asarray(True))
    return jax.lax.while_loop(lambda carry: carry[2] & (carry[1] < most_rounds), try_once, start)[0]


def _release(
    polytope: Polytope, basis: Basis, slopes: Array, scale: Array, is_first: Array, is_bland: Array
) -> Basis:
    """Free held members whose slope is steeper than any free one's: several at first, then one at a time."""
    lengths, sides = basis.lengths, basis.of_members(basis.sides)
    gains = jnp.where(basis.of_members(polytope.is_equality), 0, sides * slopes / lengths)
    steepest_free = jnp.max(jnp.where(sides == 0, jnp.abs(slopes) / lengths, 0))
    is_candidate = gains > jnp.where(is_bland, 1e3, 1) * steepest_free
    rank = jnp.where(is_bland, -basis.members.astype(gains.dtype), gains)
    single = indices(gains.size) == first_largest(jnp.where(is_candidate, rank, -jnp.inf))
    freed = is_candidate & jnp.where(is_first, gains >= jnp.max(gains) / 2, single)
    return replace(
        basis,
        sides=jnp.where(basis.of_constraints(freed) != 0, 0, basis.sides),
        metric=basis.metric + jnp.diag(jnp.where(freed, scale / lengths**2, 0)),
    )


def hold_equalities(polytope: Polytope, u: Array) -> tuple[Basis, Array]:
    """A basis that holds the independent equalities, and the nearest point that meets them."""

    def hold_next(carry: tuple[Basis, Array, Array]) -> tuple[Basis, Array, Array]:
        basis, u, waiting = carry
        index = first_largest(waiting)
        normal = polytope.normal(index)
        rates = basis.reduce(normal)

        def hold(pair: tuple[Basis, Array]) -> tuple[Basis, Array]:
            image = basis.metric @ rates
            step = basis.edges @ image * (polytope.lower[index] - normal @ u) / (image @ rates)
            return basis.hold(polytope, index, jnp.asarray(AT_LOWER)), u + step

        is_new = max_abs(jnp.where(basis.held, 0, rates)) > least_pivot(u.dtype) * max_abs(rates)
        return *when(is_new, hold, (basis, u)), waiting & (jnp.arange(waiting.size) != index)

    start = Basis.of_bounds(polytope), u, polytope.is_equality
    basis, u, _ = jax.lax.while_loop(lambda carry: jnp.any(carry[2]), hold_next, start)
    return basis, u + basis.repair(polytope, u)


def _phase_one(polytope: Polytope, basis: Basis, room: Box) -> tuple[Array, Box]:
    """The gradient of the sum of the violations, and the room in which no met constraint is broken."""
    below, above = (basis.sides == 0) & (room.lower > 0), (basis.sides == 0) & (room.upper < 0)
    # A violated constraint may get worse, and stops the step when it is met.
    lower = jnp.where(below, -jnp.inf, jnp.where(above, room.upper, room.lower))
    upper = jnp.where(above, jnp.inf, jnp.where(below, room.lower, room.upper))
    return polytope.combine(above.astype(lower.dtype) - below), Box(lower, upper)


def simplex(polytope: Polytope, basis: Basis, u: Array, cost: Array | None = None) -> tuple[Basis, Array]:
    """Minimise `cost @ u` from a feasible point, or with no `cost` the sum of the violations."""
    most_steps = 50 * polytope.lower.size + 100

    def pivot(carry: tuple[Basis, Array, Array, Array]) -> tuple[Basis, Array, Array, Array]:
        basis, u, travelled, steps = carry
        room = polytope.room(u, travelled)
        gradient, room = _phase_one(polytope, basis, room) if cost is None else (cost, room)
        reduced = feasible_direction(polytope, basis, room, gradient, jnp.ones((), u.dtype))
        length = longest_step(room, reduced.rates)
        step = jnp.where(jnp.isfinite(length), length * reduced.direction, 0)
        u = u + step + reduced.basis.repair(polytope, u + step)
        # A step widens the tolerance for being on a side, so the loop ends only after two passes without one.
        goes_on = (max_abs(step) > 0) | (max_abs(travelled) > 0)
        basis = replace(reduced.basis, metric=reduced.basis.plain_metric())
        return basis, u, step, jnp.where(goes_on, steps + 1, most_steps)

    start = basis, u, jnp.zeros_like(u), jnp.int32(0)
    return jax.lax.while_loop(lambda carry: carry[3] < most_steps, pivot, start)[:2]


def indices(size: int) -> Array:
    return jnp.arange(size, dtype=jnp.int32)


def first_largest(values: Array) -> Array:
    return jax.lax.argmax(values, 0, jnp.int32)


def _take(values: Array, places: Array) -> Array:
    return values.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)
