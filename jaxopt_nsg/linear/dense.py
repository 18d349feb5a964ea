"""The feasible set as a basis over dense rows. All of it is JAX, so the rows may be traced and batched."""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.core.box import Box
from jaxopt_nsg.core.pytree import pytree
from jaxopt_nsg.core.vectors import max_abs
from jaxopt_nsg.linear.basis import Basis, Heading
from jaxopt_nsg.linear.polytope import Polytope, leniency, longest_step, nearness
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

    def enter(self, x: Array) -> tuple[Array, Array, Chart]:
        blocks = [jnp.asarray(matrix, x.dtype) for matrix in self.matrices if matrix.shape[0]]
        matrix = jnp.concatenate(blocks) if blocks else jnp.zeros((1, x.size), x.dtype)
        polytope = Polytope.build(matrix, self.sides, self.box, x, scaled=self.scaled)
        start = x / polytope.units
        basis, u = least_violation(polytope, *hold_equalities(polytope, start))
        room = polytope.room(start)
        was_inside = jnp.all((room.lower <= 0) & (room.upper >= 0))
        x = jnp.where(was_inside | ~jnp.all(jnp.isfinite(u)), x, self.arrive(x, (u - start) * polytope.units))

        u = x / polytope.units
        values, rounding = polytope.values(u), polytope.rounding(jnp.abs(u) + jnp.abs(start))
        allowed = rounding * (leniency(x.dtype) / nearness(x.dtype))
        is_inside = jnp.all((values >= polytope.lower - allowed) & (values <= polytope.upper + allowed))
        return x, is_inside, Chart(polytope, basis)

    def course(self, polytope: Polytope, heading: Heading, x: Array, room: Box) -> Course:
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
            chart=Chart(polytope, basis),
        )

    def pull_in(self, chart: Chart, x: Array, step: Array) -> Array:
        inside, found, _ = self.enter(self.arrive(x, step))
        return jnp.where(found, inside, x)

    def along_equalities(self, chart: Chart, vector: Array) -> Array:
        units = chart.polytope.units
        basis, _ = hold_equalities(chart.polytope, jnp.zeros_like(vector))
        return units * basis.expand(basis.metric @ basis.reduce(vector * units))

    def to_vertex(self, chart: Chart, x: Array, gradient: Array) -> Course:
        polytope, n = chart.polytope, x.size
        units, box = polytope.units, closed_box(self.box, x)
        closed = replace(
            polytope,
            lower=jnp.concatenate([box.lower / units, polytope.lower[n:]]),
            upper=jnp.concatenate([box.upper / units, polytope.upper[n:]]),
        )
        basis, vertex = lowest_vertex(closed, chart.basis, x / units, gradient * units)
        slopes, room = basis.of_constraints(basis.reduce(gradient * units)), polytope.room(x / units)
        return Course(
            direction=vertex * units - x,
            longest=jnp.ones((), x.dtype),
            repair=jnp.zeros_like(x),
            optimality=stationarity(slopes * polytope.gauge, Box(*(side / polytope.gauge for side in room))),
            multipliers=(-slopes * polytope.weights)[n:],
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
        reach = self.reach(x) / polytope.units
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
