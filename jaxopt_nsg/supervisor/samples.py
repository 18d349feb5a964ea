"""What probes show of f along a move: from the gradient at its end, or from four values."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.numerics import dot, max_abs, nonzero, row_norms
from jaxopt_nsg.base.pytree import pytree
from jaxopt_nsg.core.ledger import Ledger, Point
from jaxopt_nsg.core.stopping import grid_gain, rounding
from jaxopt_nsg.oracles.jacobian import Derivatives
from jaxopt_nsg.supervisor.face import Face, RowFace
from jaxopt_nsg.supervisor.line import Sample
from jaxopt_nsg.supervisor.local_problem import LocalProblem

GENEROUS = 1000
"""In roundings. A sum of many terms can be this far off, so only a larger change of f is surely real."""
CLEAR = 100
"""In roundings of x: the least curvature of a probe."""
VISIBLE = 20
"""In roundings of f: the least second difference. With 100, `units` loses its float32 valleys."""
QUADRATIC = 1 / 16
"""The share of the curvature that higher terms may be."""


@pytree
class Centre:
    """The point under examination."""

    point: Point
    derivatives: Derivatives
    multipliers: Any
    face: Face
    gap: Array
    """The face's."""
    optimality: Array
    noise: Array
    """How much values near it scatter, or NaN until that is measured."""


@pytree
class Levels:
    """The sizes with which changes of f are compared."""

    grid: Array
    """What the rounding of x adds to f."""
    rounding: Array
    """Of f at the centre, with that."""
    allowed: Array
    """The gain that counts as none."""
    aim: Array
    """The least curvature that a probe must show."""

    @classmethod
    def at(
        cls, problem: LocalProblem, centre: Centre, root_curvature: Array, relative_gain: Array
    ) -> "Levels":
        """`relative_gain` is what the recent progress allows."""
        face, drift = centre.face, centre.face.drift
        grid = grid_gain(face.member_sizes(jnp.abs(face.x)), root_curvature)
        noise = jnp.fmax(centre.noise, 0)
        level = jnp.maximum(rounding(problem.objective, centre.point.value), 2 * noise) + 4 * grid + drift
        least = level / 4 + CLEAR * grid + 16 * (drift + noise) if problem.has_gradients else VISIBLE * level
        return cls(grid, level, jnp.maximum(level, relative_gain), jnp.maximum(least, 4 * relative_gain))


@dataclass(frozen=True)
class Sampler:
    problem: LocalProblem
    centre: Centre
    root_curvature: Array
    """√Hᵢᵢ of the members, as far as it is known."""
    levels: Levels

    @property
    def sure_change(self) -> Array:
        """The least change that the rounding of f alone cannot explain."""
        return GENEROUS * rounding(self.problem.objective, self.centre.point.value)

    @property
    def is_on_grid(self) -> Array:
        """Whether the rounding of x, and neither that of f nor `tol`, sets the gain that counts as none."""
        return (self.levels.grid > self.sure_change) & (8 * self.levels.grid > self.levels.allowed)

    def change(self, point: Point, u: Array) -> Array:
        """Of f, less what it owes to leaving the face: by the curvature of the rows, or by rounding."""
        centre, face = self.centre, self.centre.face
        change, s = point.value - centre.point.value, point.x - face.x
        if self.problem.has_curved_rows:
            nonlinear = point.constraints - centre.point.constraints - centre.derivatives.jacobian @ s
            change += centre.multipliers @ nonlinear
        if isinstance(face, RowFace):
            change -= dot(jnp.where(u == 0, face.slopes, 0), face.members(s))
        return jnp.where(point.is_defined, change, jnp.inf)

    def _added_rounding(self, own_grid: Array, s: Array) -> Array:
        """What a long move adds to the rounding of f. Where its terms cancel, that is of first order."""
        first_order = jnp.sqrt(own_grid) * jnp.sqrt(jnp.abs(self.centre.point.value))
        return 4 * (own_grid + first_order + self.centre.face.drift_over(s))

    def from_gradient(
        self, wanted: Array, point: Point, found: Derivatives, extra_slopes: Any, change: Array
    ) -> Sample:
        """For the probe at `point`, which the move `wanted` led to."""
        centre, face, objective = self.centre, self.centre.face, self.problem.objective
        s, y = point.x - face.x, found.gradient - centre.derivatives.gradient
        u = jnp.where(wanted == 0, 0, face.members(s)) if isinstance(face, RowFace) else s
        if self.problem.has_curved_rows:
            y += centre.multipliers @ (found.jacobian - centre.derivatives.jacobian)
        y = face.reduce(y) + extra_slopes
        # A variable on its bound may have an infinite slope.
        y = jnp.where((u == 0) & ~jnp.isfinite(y), 0, y)
        slope, curvature, eps = dot(face.slopes, u), dot(y, u), objective.model.resolution
        error = 0 * slope if found.errors is None else dot(centre.derivatives.errors, jnp.abs(s))
        own_grid = grid_gain(u, self.root_curvature)
        added = self._added_rounding(own_grid, s)
        level = self.levels.rounding + added
        aim = self.levels.aim + CLEAR * own_grid + 16 * (eps * dot(jnp.abs(face.slopes), jnp.abs(u)) + error)

        # Where large moves cancel, the gradient's own rounding can feign curvature. Values must then agree.
        uncancelled = row_norms((self.root_curvature * u)[None])[0]
        feigned = 16 * uncancelled * jnp.sqrt(self.levels.grid + eps**2 * jnp.abs(centre.point.value))
        is_real = (curvature > feigned) | (change - slope > curvature / 8)
        aim = jnp.maximum(aim, jnp.minimum(feigned, 64 * level))
        trapezoid = slope + curvature / 2
        defect = jnp.where(change == 0, 0, jnp.abs(change - trapezoid))
        # The longest probe along a valley that barely shows must do with less, if the values agree.
        is_full = own_grid > 16 * self.levels.allowed
        values_agree = jnp.abs(change - trapezoid) < curvature / 8
        is_faint = is_full & (curvature > self.levels.aim + 4 * own_grid) & values_agree
        is_sure = jnp.abs(change) > GENEROUS * level
        return Sample(
            u,
            slope,
            curvature,
            y,
            error,
            roughness=defect - GENEROUS * level,
            change=jnp.where(is_sure, change, jnp.maximum(change, trapezoid)) + added,
            lowest=u,
            aim=aim,
            is_defined=jnp.isfinite(change + curvature),
            is_resolved=((curvature >= aim) & is_real) | is_faint,
            is_smooth=defect <= QUADRATIC * jnp.abs(curvature) + 2 * level,
            has_slope=(jnp.abs(slope) > 4 * level) & (jnp.abs(change - slope) < jnp.abs(slope) / 2),
            is_full=is_full,
        )

    def from_values(self, u: Array, is_central: Array, later: Any, ledger: Ledger) -> tuple[Sample, Ledger]:
        """By five-point differences, on both sides of the centre or on one."""
        multiples = jnp.where(is_central, jnp.array([-2, -1, 1, 2]), jnp.array([1, 2, 3, 4])).astype(u.dtype)
        # The move is rounded so that x can represent it.
        u = u if isinstance(self.centre.face, RowFace) else (self.centre.face.x + u) - self.centre.face.x
        changes, ledger = self.changes(multiples[:, None] * u[None], later, ledger)
        p, q, r, s = changes
        a, b, c, d, e = jnp.where(is_central, jnp.stack([p, q, 0 * p, r, s]), jnp.stack([0 * p, p, q, r, s]))
        second, third, fourth = b - 2 * c + d, (e - 2 * d + 2 * b - a) / 2, a - 4 * b + 6 * c - 4 * d + e
        slope = jnp.where(is_central, (d - b) / 2 - third / 6, 4 * b - 3 * c + 4 * d / 3 - e / 4)

        own_grid = grid_gain(2 * u, self.root_curvature)
        added = self._added_rounding(own_grid, self.centre.face.expand(2 * u))
        level = self.levels.rounding + added + self.problem.objective.model.resolution * max_abs(changes)
        higher = jnp.maximum(jnp.abs(third) + jnp.abs(fourth) - 8 * level, 0)
        # The fifth difference is taken to continue the fall from the second to the higher ones.
        odd = jnp.where(is_central, jnp.minimum(jnp.abs(third), higher) / 30, higher / 5)
        truncation = odd * jnp.minimum(higher / nonzero(jnp.abs(second)), 1) ** 2
        quartic = jnp.where(is_central, jnp.clip(fourth / 12, 0, (1 - QUADRATIC) * second), 0)
        curvature = second - jnp.where(higher > 0, jnp.maximum(quartic, 0), 0)
        root_share = jnp.sqrt(self.levels.allowed / (16 * u.size))
        harmless = jnp.sqrt(jnp.abs(second)) * root_share + jnp.abs(slope) / 100

        is_level = jnp.abs(changes) <= 4 * level
        is_flat = is_level[:2].all() | (is_central & (is_level[1:3].all() | is_level[2:].all()))
        bends = jnp.minimum(jnp.abs(a - 2 * b + c), jnp.abs(c - 2 * d + e))
        has_kink = is_central & (fourth < -second / 2 - 8 * level)
        aim = self.levels.aim + VISIBLE * (level - self.levels.rounding)
        return Sample(
            u,
            slope,
            curvature,
            None,
            jnp.where(has_kink, jnp.inf, truncation + jnp.where(is_central, 0.5, 2) * level),
            roughness=jnp.where(higher > QUADRATIC * second, jnp.maximum(second, higher / 12), 0),
            change=jnp.min(changes) + added,
            lowest=multiples[jnp.argmin(changes)] * u,
            aim=aim,
            is_defined=jnp.all(jnp.isfinite(changes)),
            is_resolved=(second >= aim) & ~is_flat,
            is_smooth=(higher <= 2 * QUADRATIC * jnp.abs(second)) & (truncation <= harmless),
            has_slope=(jnp.abs(slope) > 8 * level + higher) & ~is_flat,
            is_full=own_grid > 16 * self.levels.allowed,
            oscillates=is_central & ((a < b) | (e < d)) & (bends > jnp.abs(second) / 8),
            is_masked=(jnp.abs(second) < aim)
            & (jnp.abs(second) > self.levels.aim)
            & (added > self.levels.aim),
        )._replace(slope=jnp.where(is_flat, 0, slope)), ledger

    def changes(self, moves: Array, later: Any, ledger: Ledger) -> tuple[Array, Ledger]:
        """`change` for each row of `moves`, as one batch."""
        objective, face = self.problem.objective, self.centre.face
        xs = jax.vmap(lambda u: face.point(objective, u)[0])(moves)
        points, ledger = objective.probe_retrying(xs, ledger, later=later)
        return jax.vmap(self.change)(points, moves), ledger
