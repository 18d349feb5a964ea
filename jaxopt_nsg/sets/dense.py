"""The feasible set as a basis over dense rows. All of it is JAX, so the rows may be traced and batched."""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.numerics import max_abs
from jaxopt_nsg.base.pytree import pytree
from jaxopt_nsg.core.scaling import stretched, visible
from jaxopt_nsg.core.stopping import projected_slopes
from jaxopt_nsg.inputs.bounds import Box
from jaxopt_nsg.inputs.constraint_set import contradiction
from jaxopt_nsg.sets.basis import (
    Basis,
    Polytope,
    ReducedDirection,
    hold_equalities,
    largest_in_columns,
    longest_step,
    simplex,
)
from jaxopt_nsg.sets.feasible import FeasibleSet, FeasibleStep

TRIES_PER_MOVE = 8
"""At a degenerate vertex most random rays are cut to nothing."""


@pytree
class BasisState:
    polytope: Polytope
    basis: Basis


@dataclass(frozen=True)
class DenseSet(FeasibleSet):
    scaled: bool = True

    def first_scale(self, x: Array) -> Array:
        scale = self.objective.lengths(x)
        if not self.scaled:
            return scale
        return stretched(scale, largest_in_columns(self._matrix, scale), self.objective.box)

    def find_feasible_within(self, x: Array, scale: Array, box: Box) -> tuple[Array, Array, BasisState]:
        polytope = Polytope.build(self._matrix, self.sides, box, scale if self.scaled else None)
        share = contradiction(x.dtype)
        polytope = replace(polytope, nearness=jnp.minimum(polytope.nearness, share))
        start = x / polytope.units
        basis, u = simplex(polytope, *hold_equalities(polytope, start))
        room = polytope.room(start)
        was_inside = jnp.all((room.lower <= 0) & (room.upper >= 0))
        moved = self.step_in_box(x, (u - start) * polytope.units)
        x = jnp.where(was_inside | ~jnp.all(jnp.isfinite(u)), x, moved)

        # The worst row inherits the rounding of the members that it is a combination of.
        u = x / polytope.units
        values, eps = polytope.values(u), jnp.finfo(x.dtype).eps
        violations = jnp.maximum(polytope.lower - values, values - polytope.upper)
        own = share * polytope.terms(jnp.abs(u)) + eps * (polytope.terms(jnp.abs(start)) + max_abs(u))
        worst = jnp.argmax(jnp.where(violations > 0, violations / own, 0))
        inherited = jnp.abs(basis.reduce(polytope.normal(worst))) @ basis.of_members(own)
        is_feasible = violations[worst] <= own[worst] + inherited
        return x, is_feasible, self._in_units(BasisState(polytope, basis), scale)

    def scale_of(self, set_state: BasisState) -> Array:
        return set_state.polytope.units

    def rescaled(self, set_state: BasisState, scale: Array) -> BasisState:
        return self._in_units(set_state, visible(scale, largest_in_columns(self._matrix, scale)))

    def _in_units(self, set_state: BasisState, units: Array) -> BasisState:
        used = units if self.scaled else None
        polytope = Polytope.build(self._matrix, self.sides, self.objective.bounds, used)
        return BasisState(polytope, set_state.basis.rescaled(set_state.polytope, polytope))

    @property
    def _matrix(self) -> Array:
        dtype = self.objective.dtype
        blocks = [jnp.asarray(matrix, dtype) for matrix in self.matrices if matrix.shape[0]]
        return jnp.concatenate(blocks) if blocks else jnp.zeros((1, self.objective.size), dtype)

    def feasible_step(
        self, polytope: Polytope, reduced: ReducedDirection, x: Array, room: Box
    ) -> FeasibleStep:
        """Only a held member's slope is excused, and only with the right sign."""
        basis = reduced.basis
        slopes = basis.of_constraints(reduced.slopes)
        excused = (basis.sides != 0) & (polytope.is_equality | (basis.sides * slopes <= 0))
        return FeasibleStep(
            direction=reduced.direction * polytope.units,
            longest=longest_step(room, reduced.rates),
            repair=basis.repair(polytope, x / polytope.units) * polytope.units,
            optimality=max_abs(jnp.where(excused, 0, slopes * polytope.gauge)),
            multipliers=jnp.where(excused, -slopes * polytope.weights, 0)[polytope.size :],
            set_state=BasisState(polytope, basis),
        )

    def project(self, set_state: BasisState, x: Array, step: Array) -> Array:
        moved = self.step_in_box(x, step)
        inside, found, _ = self.find_feasible_within(moved, set_state.polytope.units, self.objective.bounds)
        return jnp.where(found, inside, x)

    def along_equalities(self, set_state: BasisState, vector: Array) -> Array:
        units = set_state.polytope.units
        basis, _ = hold_equalities(set_state.polytope, jnp.zeros_like(vector))
        return units * basis.expand(basis.metric @ basis.reduce(vector * units))

    def to_vertex(self, set_state: BasisState, x: Array, gradient: Array, box: Box) -> FeasibleStep:
        polytope, n = set_state.polytope, x.size
        units = polytope.units
        lower = jnp.concatenate([box.lower / units, polytope.lower[n:]])
        upper = jnp.concatenate([box.upper / units, polytope.upper[n:]])
        closed = replace(polytope, lower=lower, upper=upper)
        basis = set_state.basis.relocated(closed, closed.room(x / units))
        basis = replace(basis, metric=basis.plain_metric())
        basis, vertex = simplex(closed, basis, x / units, gradient * units)
        slopes = basis.of_constraints(basis.reduce(gradient * units))
        room = Box(*(side / polytope.gauge for side in polytope.room(x / units)))
        return FeasibleStep(
            direction=vertex * units - x,
            longest=jnp.ones((), x.dtype),
            repair=jnp.zeros_like(x),
            optimality=max_abs(projected_slopes(slopes * polytope.gauge, room)),
            multipliers=(-slopes * polytope.weights)[n:],
            set_state=BasisState(polytope, basis),
        )

    def sample_near(self, set_state: BasisState, x: Array, key: Array, lengths: Array) -> Array:
        room = set_state.polytope.room(x / set_state.polytope.units)
        changes = self._draw(set_state, x, key, lengths)
        return jax.lax.map(lambda change: self._clip_ray(set_state, x, room, change), changes)

    def random_walk(self, set_state: BasisState, x: Array, key: Array, lengths: Array) -> Array:
        changes = self._draw(set_state, x, key, jnp.tile(lengths, TRIES_PER_MOVE))

        def move(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            x, tries, moves = carry
            room = set_state.polytope.room(x / set_state.polytope.units)
            end = self._clip_ray(set_state, x, room, changes[tries])
            return end, tries + 1, moves + jnp.any(end != x)

        goes_on = lambda carry: (carry[1] < len(changes)) & (carry[2] < len(lengths))
        return jax.lax.while_loop(goes_on, move, (x, jnp.int32(0), jnp.int32(0)))[0]

    def _draw(self, set_state: BasisState, x: Array, key: Array, lengths: Array) -> Array:
        """Random changes of the members. A change of 1 moves some variable by its whole reach."""
        polytope, basis = set_state.polytope, set_state.basis
        reach = self.reach(set_state, x) / polytope.units
        speeds = jnp.max(jnp.abs(basis.edges) / jnp.where(reach > 0, reach, jnp.inf)[:, None], axis=0)
        movable = ~basis.of_members(polytope.is_equality) & (speeds > 0)
        draws = self.gaussians(key, len(lengths), movable)
        return draws * lengths[:, None] / jnp.where(movable, speeds, 1)[None, :]

    def _clip_ray(self, set_state: BasisState, x: Array, room: Box, changes: Array) -> Array:
        """Change the members, inward if they are on a side, and stop at the first constraint in the way."""
        polytope, basis = set_state.polytope, set_state.basis
        inward = basis.of_members((room.lower >= 0).astype(x.dtype) - (room.upper <= 0))
        direction = basis.expand(jnp.where(inward == 0, changes, inward * jnp.abs(changes)))
        rates = polytope.rates(direction)
        length = jnp.minimum(1, longest_step(room, rates))
        return self.step_in_box(x, length * jnp.where(rates[: x.size] == 0, 0, direction) * polytope.units)
