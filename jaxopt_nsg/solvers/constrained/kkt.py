"""The problem linearized at a point, and how nearly that meets the Karush-Kuhn-Tucker conditions."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.numerics import dot, max_abs, nonzero
from jaxopt_nsg.core.ledger import Point
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.proximal import prox_share
from jaxopt_nsg.core.scaling import generic_direction
from jaxopt_nsg.core.stopping import projected_slopes
from jaxopt_nsg.inputs.bounds import Box
from jaxopt_nsg.inputs.constraint_set import ConstraintSet
from jaxopt_nsg.oracles.intervals import NOISY_WIDTH

CURVATURE_SHARE = 0.01
"""A row's size is its slope here or, if that is more, what its curvature adds over this many units."""
GAP_WEIGHT = 100.0
"""A gap to a side or bound that holds x costs f in first order, so it counts this much more than a slope."""
CLEARLY = 1e-3
"""A share of the objective's size."""
MOST_ITERATIONS = 200


@dataclass(frozen=True)
class Linearization:
    """Row 0 is the objective, and the others are the constraints. Derivatives are by `x / units`."""

    point: Point
    units: Array
    slopes: Array
    curvatures: Array
    """The size of each row's second derivative along one generic direction."""
    errors: Any = None
    """How far rounding may have moved each slope; None if they are exact."""
    is_finite: Any = True


def neighbour(objective: Objective, x: Array, noisy: Array) -> Array:
    """The point whose values show the curvature of the rows."""
    step = _reach(objective, noisy) * objective.lengths(x) * generic_direction(x)
    return objective.nearest(objective.stepped_inward(x, step))


def linearize(
    objective: Objective, point: Point, nearby: Point, slopes: Array, errors: Any, noisy: Array
) -> Linearization:
    """Linearize at `point`, given its evaluated `neighbour` and its slopes in the user's units."""
    x, units = point.x, objective.lengths(point.x)
    below, above = objective.room(x)
    slopes = jnp.where((below + above > 0)[None, :], slopes, 0)
    is_finite = jnp.all(jnp.isfinite(slopes))
    slopes = jnp.where(jnp.isfinite(slopes), slopes, 0)
    change = objective.smooth_part(nearby)[1].rows - objective.smooth_part(point)[1].rows
    curvatures = 2 * jnp.abs(change - slopes @ (nearby.x - x)) / _reach(objective, noisy) ** 2
    curvatures = jnp.where(jnp.isfinite(curvatures), curvatures, 0)
    errors = None if errors is None else errors * units[None, :]
    return Linearization(point, units, slopes * units[None, :], curvatures, errors, is_finite)


def _reach(objective: Objective, noisy: Array) -> Array:
    return jnp.where(noisy, NOISY_WIDTH, objective.model.resolution**0.25).astype(objective.dtype)


@dataclass(frozen=True)
class KKT:
    """Multipliers and gaps are *scaled*: they belong to the problem with each row divided by its size."""

    objective: Objective
    linear: Linearization
    earlier_sizes: Array
    """A row that is flat here keeps the size that it had."""
    start_size: Array

    @cached_property
    def rows(self) -> ConstraintSet:
        return replace(self.objective.rows, sizes=self.sizes[1:])

    @cached_property
    def sizes(self) -> Array:
        steepest = jnp.max(jnp.abs(self.linear.slopes), axis=1)
        sizes = jnp.maximum(steepest, CURVATURE_SHARE * self.linear.curvatures)
        if self.objective.proximal is not None:
            pull = max_abs(self.objective.proximal.pull(self.linear.units) * self.linear.units)
            sizes = jnp.concatenate([sizes[:1] + pull, sizes[1:]])
        return jnp.where(sizes > jnp.finfo(sizes.dtype).tiny, sizes, self.earlier_sizes)

    @cached_property
    def gradient(self) -> Array:
        return self.linear.slopes[0] / self.sizes[0]

    @cached_property
    def jacobian(self) -> Array:
        return self.linear.slopes[1:] / self.sizes[1:, None]

    @cached_property
    def room(self) -> tuple[Array, Array]:
        below, above = self.objective.room(self.linear.point.x)
        return below / self.linear.units, above / self.linear.units

    @cached_property
    def is_free(self) -> Array:
        return jnp.minimum(*self.room) > self.objective.model.resolution**0.5

    @cached_property
    def to_user(self) -> Array:
        """The factors that take scaled multipliers to the user's units."""
        return self.sizes[0] / self.sizes[1:]

    @cached_property
    def violation(self) -> Array:
        return max_abs(self.rows.violations(self.linear.point.constraints) / self.sizes[1:])

    @cached_property
    def terms(self) -> Array:
        """The size of the terms that each constraint's value is summed from."""
        linear = self.linear
        # Without this cap, rounding would excuse any contradiction at a point that has run far enough.
        farthest = self.start_size * jnp.finfo(linear.units.dtype).eps ** -0.5
        return jnp.abs(linear.slopes[1:]) @ (jnp.minimum(jnp.abs(linear.point.x), farthest) / linear.units)

    @cached_property
    def point(self) -> Point:
        """The point, whose feasibility allows for the rounding of large terms."""
        return self.rejudged(replace(self.linear.point, feasible=True))

    @cached_property
    def allowance(self) -> Array:
        """The scaled slope that counts as 1 against `tol`, per variable.

        That is 1 in the user's units, but at most the objective's own size and not far below it. A slope
        that a bound holds is no part of that size.
        """
        slopes = jnp.abs(self.gradient)
        by_curvature = CURVATURE_SHARE * self.linear.curvatures[0] / self.sizes[0]
        own = jnp.maximum(max_abs(slopes * self.is_free), by_curvature)
        own = jnp.maximum(jnp.where(own > 0, own, 1), slopes)
        return jnp.clip(self.linear.units / self.sizes[0], self.objective.model.resolution**0.125 * own, own)

    def gaps(self, multipliers: Array) -> Array:
        """How far each row is above the side that its multiplier presses on, or else beyond its range."""
        values, rows = self.linear.point.constraints, self.rows
        side = jnp.where(multipliers > 0, rows.upper, rows.lower)
        return jnp.where(multipliers == 0, rows.overshoot(values), values - side) / self.sizes[1:]

    def residual(self, multipliers: Array) -> Array:
        """The Lagrangian's projected gradient, entry by entry, as large as rounding allows it to be."""
        slope, errors = self.gradient + multipliers @ self.jacobian, self.linear.errors
        if errors is None:
            return self._projected(slope)
        error = errors[0] / self.sizes[0] + jnp.abs(multipliers / self.sizes[1:]) @ errors[1:]
        return jnp.maximum(self._projected(slope + error), self._projected(slope - error))

    def stationarity(self, multipliers: Array) -> Array:
        return max_abs(self.residual(multipliers) / self.allowance)

    def optimality(self, multipliers: Array) -> Array:
        """With the slackness, which is zero when only rows that are at a side have multipliers."""
        gaps = GAP_WEIGHT * jnp.abs(self.gaps(multipliers))
        slackness = max_abs(jnp.minimum(jnp.abs(multipliers) / jnp.min(self.allowance), gaps))
        return jnp.maximum(self.stationarity(multipliers), slackness)

    def fitted(self, multipliers: Array) -> Array:
        """The multipliers nearest these that best cancel the gradient, free of the penalty's noise."""
        is_equality = self.rows.lower == self.rows.upper
        matrix = self._held(is_equality | (multipliers != 0), multipliers)
        slope = self.gradient + multipliers @ self.jacobian
        slope = slope * self.is_free if self.objective.proximal is None else self._mapping(slope)
        fitted = multipliers + _least_squares(matrix.T, -slope)
        fitted = jnp.where(is_equality | (fitted * multipliers > 0), fitted, 0)
        return jnp.where(self.stationarity(fitted) <= self.stationarity(multipliers), fitted, multipliers)

    def correction(self, multipliers: Array) -> Array:
        """Newton's shortest step, in units, onto the sides that hold x or that it violates."""
        gaps = self.gaps(multipliers)
        is_held = (self.rows.lower == self.rows.upper) | (multipliers != 0) | (gaps != 0)
        return _least_squares(self._held(is_held, multipliers), -gaps)

    def only_rounding(self, violations: Array) -> Array:
        """Whether these violations are too small to show that the rows contradict each other."""
        rounding = self.rows.rounding(self.point.constraints, self.terms)
        return jnp.all(violations <= rounding + self.objective.model.resolution * self.sizes[1:])

    def rejudged(self, point: Point) -> Point:
        """An earlier point, no longer feasible if the rows have turned out too small for its violation."""
        return replace(point, feasible=point.feasible & self.rows.is_feasible(point.constraints, self.terms))

    def is_above(self, earlier: Point, share: Any = CLEARLY) -> Array:
        """Whether the point is clearly above an `earlier` feasible one, as on a distant plateau."""
        margin = share * self.sizes[0] + 64 * self.objective.model.resolution * jnp.abs(earlier.fun)
        return (earlier.excess == 0) & (self.point.fun > earlier.fun + margin)

    def _held(self, is_held: Array, multipliers: Array) -> Array:
        """The slopes of these rows, along the face that the bounds and the prox leave free."""
        if self.objective.proximal is None:
            return jnp.where(is_held[:, None] & self.is_free[None, :], self.jacobian, 0)
        slope, width = self.gradient + multipliers @ self.jacobian, self.objective.model.resolution**0.25
        shifts = jnp.concatenate([jnp.zeros_like(slope)[None], width * self.jacobian])
        mapped = jax.lax.map(lambda shift: self._mapping(slope + shift), shifts)
        return jnp.where(is_held[:, None], (mapped[1:] - mapped[:1]) / width, 0)

    def _mapping(self, slope: Array) -> Array:
        """The gradient mapping of a scaled slope, for a regularizer or convex sets."""
        assert self.objective.proximal is not None
        x, reach = self.linear.point.x, self.linear.units / GAP_WEIGHT
        steps = reach * (self.linear.units / self.sizes[0])
        found = self.objective.proximal(x - reach * slope, steps, None, prox_share(self.objective))
        return (x - found.x) / reach

    def _projected(self, slope: Array) -> Array:
        if self.objective.proximal is not None:
            return jnp.abs(self._mapping(slope))
        below, above = self.room
        return projected_slopes(slope, Box(-GAP_WEIGHT * below, GAP_WEIGHT * above))


def _least_squares(matrix: Array, target: Array) -> Array:
    """The shortest minimiser of `|matrix @ z - target|`, for entries of size 1 at most.

    Conjugate gradients cope with dependent rows and, unlike a factorisation, fit in one kernel.
    """
    if not matrix.size:
        return target @ matrix
    size = nonzero(max_abs(target))
    target = target / size
    negligible = (16 * jnp.finfo(target.dtype).eps) ** 2 * dot(target, target)
    most = min(2 * min(matrix.shape) + 2, MOST_ITERATIONS)

    def iterate(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        count, z, rest, direction, squared = carry
        image = matrix @ direction
        length = squared / nonzero(dot(image, image))
        rest = rest - length * image
        descent = rest @ matrix
        following = dot(descent, descent)
        return count + 1, z + length * direction, rest, descent + following / squared * direction, following

    descent = target @ matrix
    start: tuple[Array, ...] = (jnp.int32(0), jnp.zeros_like(descent), target, descent, dot(descent, descent))
    return size * jax.lax.while_loop(lambda c: (c[0] < most) & (c[4] > negligible), iterate, start)[1]
