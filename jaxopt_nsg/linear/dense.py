"""The feasible set as a basis over dense rows. All of it is JAX, so the rows may be traced and batched."""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.core.box import Box
from jaxopt_nsg.core.constraint_set import contradiction
from jaxopt_nsg.core.pytree import pytree
from jaxopt_nsg.core.scaling import stretched, visible
from jaxopt_nsg.core.vectors import max_abs
from jaxopt_nsg.linear.basis import Basis, Heading, first_largest
from jaxopt_nsg.linear.polytope import Polytope, largest_in_columns, longest_step
from jaxopt_nsg.linear.region import Course, Region, closed_box, stationarity
from jaxopt_nsg.linear.simplex import hold_equalities, least_violation, lowest_vertex

TRIES_PER_MOVE = 8
"""At a degenerate vertex most random rays are cut to nothing."""


@pytree
class Chart:
    polytope: Polytope
    basis: Basis


@dataclass(frozen=True)
class DenseRegion(Region):
    scaled: bool = True

    def first_scale(self, x: Array) -> Array:
        scale = self.objective.lengths(x)
        return (
            stretched(scale, largest_in_columns(self._matrix, scale), self.objective.box)
            if self.scaled
            else scale
        )

    def enter_within(self, x: Array, scale: Array, box: Box) -> tuple[Array, Array, Chart]:
        polytope = Polytope.build(self._matrix, self.sides, box, scale if self.scaled else None)
        share = contradiction(x.dtype)
        polytope = replace(polytope, nearness=jnp.minimum(polytope.nearness, share))
        start = x / polytope.units
        basis, u = least_violation(polytope, *hold_equalities(polytope, start))
        room = polytope.room(start)
        was_inside = jnp.all((room.lower <= 0) & (room.upper >= 0))
        x = jnp.where(was_inside | ~jnp.all(jnp.isfinite(u)), x, self.arrive(x, (u - start) * polytope.units))

        # The worst row inherits the rounding of the members that it is a combination of.
        u = x / polytope.units
        values, eps = polytope.values(u), jnp.finfo(x.dtype).eps
        violations = jnp.maximum(polytope.lower - values, values - polytope.upper)
        own = share * polytope.terms(jnp.abs(u)) + eps * (polytope.terms(jnp.abs(start)) + max_abs(u))
        worst = first_largest(jnp.where(violations > 0, violations / own, 0))
        inherited = jnp.abs(basis.reduce(polytope.normal(worst))) @ basis.of_members(own)
        is_inside = violations[worst] <= own[worst] + inherited
        return x, is_inside, self._in_units(Chart(polytope, basis), scale)

    def scale_of(self, chart: Chart) -> Array:
        return chart.polytope.units

    def rescaled(self, chart: Chart, scale: Array) -> Chart:
        return self._in_units(chart, visible(scale, largest_in_columns(self._matrix, scale)))

    def _in_units(self, chart: Chart, units: Array) -> Chart:
        polytope = Polytope.build(self._matrix, self.sides, self.box, units if self.scaled else None)
        return Chart(polytope, chart.basis.rescaled(chart.polytope, polytope))

    @property
    def _matrix(self) -> Array:
        dtype = self.objective.dtype
        blocks = [jnp.asarray(matrix, dtype) for matrix in self.matrices if matrix.shape[0]]
        return jnp.concatenate(blocks) if blocks else jnp.zeros((1, self.objective.size), dtype)

    def course(
        self, polytope: Polytope, heading: Heading, x: Array, room: Box, gradient: Array, change: Array
    ) -> Course:
        """The course of a heading. Only a held member's slope is excused, and only with the right sign."""
        basis = heading.basis
        slopes = basis.of_constraints(heading.slopes)
        excused = (basis.sides != 0) & (polytope.is_equality | (basis.sides * slopes <= 0))
        return Course(
            direction=heading.direction * polytope.units,
            longest=longest_step(room, heading.rates),
            repair=basis.repair(polytope, x / polytope.units) * polytope.units,
            optimality=max_abs(jnp.where(excused, 0, slopes * polytope.gauge)),
            multipliers=jnp.where(excused, -slopes * polytope.weights, 0)[polytope.size :],
            reduced=_reduced(Chart(polytope, basis), excused, heading.slopes, gradient, change),
            chart=Chart(polytope, basis),
        )

    def nudge(self, chart: Chart, x: Array, step: Array) -> Array:
        polytope, basis = chart.polytope, chart.basis
        changes = jnp.where(
            basis.of_members(polytope.is_equality), 0, basis.normals @ (step / polytope.units)
        )
        return self._cast(chart, x, polytope.room(x / polytope.units), changes)

    def pull_in(self, chart: Chart, x: Array, step: Array) -> Array:
        inside, found, _ = self.enter_within(self.arrive(x, step), chart.polytope.units, self.box)
        return jnp.where(found, inside, x)

    def along_equalities(self, chart: Chart, vector: Array) -> Array:
        units = chart.polytope.units
        basis, _ = hold_equalities(chart.polytope, jnp.zeros_like(vector))
        return units * basis.expand(basis.metric @ basis.reduce(vector * units))

    def to_vertex(self, chart: Chart, x: Array, gradient: Array, change: Array, reach: Array) -> Course:
        polytope, n = chart.polytope, x.size
        units, box = polytope.units, closed_box(self.box, x, reach)
        closed = replace(
            polytope,
            lower=jnp.concatenate([box.lower / units, polytope.lower[n:]]),
            upper=jnp.concatenate([box.upper / units, polytope.upper[n:]]),
        )
        basis, vertex = lowest_vertex(closed, chart.basis, x / units, gradient * units)
        along_edges, room = basis.reduce(gradient * units), polytope.room(x / units)
        slopes = basis.of_constraints(along_edges)
        excused = jnp.where(slopes > 0, room.lower >= 0, room.upper <= 0)
        return Course(
            direction=vertex * units - x,
            longest=jnp.ones((), x.dtype),
            repair=jnp.zeros_like(x),
            optimality=stationarity(slopes * polytope.gauge, Box(*(side / polytope.gauge for side in room))),
            multipliers=(-slopes * polytope.weights)[n:],
            reduced=_reduced(Chart(polytope, basis), excused, along_edges, gradient, change),
            chart=Chart(polytope, basis),
        )

    def scatter(self, chart: Chart, x: Array, key: Array, lengths: Array) -> Array:
        room = chart.polytope.room(x / chart.polytope.units)
        changes = self._draw(chart, x, key, lengths)
        return jax.lax.map(lambda change: self._cast(chart, x, room, change), changes)

    def wander(self, chart: Chart, x: Array, key: Array, lengths: Array) -> Array:
        changes = self._draw(chart, x, key, jnp.tile(lengths, TRIES_PER_MOVE))

        def move(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            x, tries, moves = carry
            end = self._cast(chart, x, chart.polytope.room(x / chart.polytope.units), changes[tries])
            return end, tries + 1, moves + jnp.any(end != x)

        goes_on = lambda carry: (carry[1] < len(changes)) & (carry[2] < len(lengths))
        return jax.lax.while_loop(goes_on, move, (x, jnp.int32(0), jnp.int32(0)))[0]

    def _draw(self, chart: Chart, x: Array, key: Array, lengths: Array) -> Array:
        """Random changes of the members. A change of 1 moves some variable by its whole reach."""
        polytope, basis = chart.polytope, chart.basis
        reach = self.reach(chart, x) / polytope.units
        speeds = jnp.max(jnp.abs(basis.edges) / jnp.where(reach > 0, reach, jnp.inf)[:, None], axis=0)
        movable = ~basis.of_members(polytope.is_equality) & (speeds > 0)
        draws = self.gaussians(key, len(lengths), movable)
        return draws * lengths[:, None] / jnp.where(movable, speeds, 1)[None, :]

    def _cast(self, chart: Chart, x: Array, room: Box, changes: Array) -> Array:
        """Change the members, inward if they are on a side, and stop at the first constraint in the way."""
        polytope, basis = chart.polytope, chart.basis
        inward = basis.of_members((room.lower >= 0).astype(x.dtype) - (room.upper <= 0))
        direction = basis.expand(jnp.where(inward == 0, changes, inward * jnp.abs(changes)))
        rates = polytope.rates(direction)
        length = jnp.minimum(1, longest_step(room, rates))
        return self.arrive(x, length * jnp.where(rates[: x.size] == 0, 0, direction) * polytope.units)


def _reduced(
    chart: Chart, excused: Array, slopes: Array, gradient: Array, change: Array
) -> tuple[Array, Array]:
    """The parts of the gradient and of its change that move members other than the `excused`."""
    basis, units = chart.basis, chart.polytope.units
    counts = ~basis.of_members(excused)
    slopes = jnp.where(counts, basis.beyond_rounding(slopes, gradient * units), 0)
    return slopes @ basis.normals / units, jnp.where(
        counts, (change * units) @ basis.edges, 0
    ) @ basis.normals / units
