"""Measuring the slope and the curvature along one direction, with a probe of the right size.

A probe is too short if rounding hides its curvature, and too long if f is not quadratic over it. Probes of a
finite size, unlike second derivatives, also see that a sharp bend ends, and find the edge of a plateau.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.numerics import dot, max_abs, nonzero, row_norms
from jaxopt_nsg.base.pytree import pytree, select
from jaxopt_nsg.core.ledger import Ledger, Point
from jaxopt_nsg.core.stopping import grid_gain, rounding
from jaxopt_nsg.oracles.jacobian import Derivatives
from jaxopt_nsg.supervisor.face import Face, RowFace
from jaxopt_nsg.supervisor.local_problem import LocalProblem

WINDOW = 4.0
"""A probe whose curvature is within this factor of the least that can be resolved is never shortened."""
STRIDE = 32.0
"""The most by which a probe grows at once, and how much an undefined one shrinks."""
FARTHEST = 1e20
"""A direction is flat if it shows nothing over this many times its first probe."""
MOST_TRIES = 64
CLOSED = 1e-6
"""Bisection ends at this relative width, so it finds a well beside a plateau a million times wider."""
GENEROUS = 1000
"""In roundings. A sum of many terms can be this far off, so only a larger change of f is surely real."""
CLEAR = 100
"""In roundings of x: the least curvature of a probe."""
VISIBLE = 20
"""In roundings of f: the least second difference. With 100, `units` loses its float32 valleys."""
QUADRATIC = 1 / 16
"""The share of the curvature that higher terms may be."""


class Sample(NamedTuple):
    """What the probes for one move u show. All but `u` and `y` are changes of f."""

    u: Array
    slope: Array
    """gᵀu."""
    curvature: Array
    """uᵀH u."""
    y: Any
    """H u, if there are gradients."""
    error: Array
    """Of the slope."""
    roughness: Array
    """What a quadratic does not explain, beyond rounding."""
    change: Array
    """At the lowest probe."""
    lowest: Array
    """The move to that probe."""
    aim: Array
    """The least curvature that is clear of rounding."""
    is_defined: Array
    is_resolved: Array
    is_smooth: Array
    has_slope: Array
    """Whether the values themselves show the slope."""
    is_full: Array
    """Whether a longer probe is impossible or useless."""
    oscillates: Any = False
    """Whether the values bend on both sides, and fall again further out, as those of no step or well do."""
    is_masked: Any = False
    """Whether only the rounding that so long a move adds keeps what they show from being resolved."""


class Outcome(NamedTuple):
    is_over: Array
    is_curved: Array
    descends: Array
    """A probe was clearly lower, and the curvature gives no step."""
    is_blocked: Array
    """Between a probe that shows nothing and one that is undefined or rough, there is no other."""


@pytree
class Line:
    direction: Array
    size: Array
    """The multiple of it to probe next."""
    short: Array
    """The largest multiple that was too short, or 0."""
    long: Array
    """The least that was too long, or infinity."""
    roughness: Array
    """At `long`."""
    tries: Array
    is_reversed: Array
    was_blocked: Array

    @classmethod
    def along(cls, direction: Array) -> "Line":
        one, no = jnp.ones((), direction.dtype), jnp.asarray(False)
        return cls(direction, one, 0 * one, one * jnp.inf, one * jnp.inf, jnp.int32(0), no, no)

    def noise_in(self, sample: Sample, size: Array) -> Array:
        """Roughness that stays when the probe shrinks is noise, such as an ODE solver's. Or else 0."""
        stays = (16 * size <= self.long) & (sample.roughness > self.roughness / 4)
        return jnp.where(stays & sample.oscillates, sample.roughness / 2, 0)

    def after(self, sample: Sample, size: Array, allowed: Array, may_reverse: Any) -> tuple["Line", Outcome]:
        """Judge the probe of this `size`. `allowed` is the gain that counts as none."""
        curvature, slope, aim, rough = sample.curvature, jnp.abs(sample.slope), sample.aim, ~sample.is_smooth
        is_lower = sample.change < -4 * allowed
        seen = jnp.maximum(curvature, sample.roughness)
        overshoots = seen > 8 * slope
        may_shrink = seen > jnp.where(sample.is_resolved, WINDOW, 1) * aim
        is_long = rough & may_shrink & (~is_lower | (overshoots & ~sample.is_resolved))
        eps = jnp.finfo(aim.dtype).eps
        ideal = aim * eps ** (-1 / 3)
        if sample.y is None:
            # The rounding of values far above f would hide the slope.
            is_huge = eps * curvature > allowed / (1000 * eps)
        else:
            # Far beyond the minimum, third derivatives spoil the rest of H u, though f stays quadratic.
            is_huge = curvature > ideal * (ideal / aim)
        is_huge &= (curvature > STRIDE * slope) & (slope > 0)
        is_long |= ~sample.is_defined | is_huge
        # A small gain counts only if the probe has passed the minimum, since the curvature may fade beyond.
        stops_early = (curvature < slope) & (slope * (slope / curvature) < 32 * allowed)
        retreats = sample.is_masked & (self.short == 0) & ~is_long
        is_short = (
            ~is_long & ~retreats & (~sample.is_resolved | stops_early | (rough & (curvature < slope / 4)))
        )
        short, long = jnp.where(is_short, size, self.short), jnp.where(is_long, size, self.long)

        at_minimum = jnp.where(is_long & overshoots, slope * (slope / seen), 0)
        wanted = jnp.sqrt(3 * jnp.maximum(aim, at_minimum) / jnp.abs(seen))
        wanted = jnp.where(is_huge & ~rough, jnp.maximum(wanted, jnp.sqrt(ideal / curvature)), wanted)
        factor = jnp.where(is_long, jnp.clip(wanted, CLOSED, 0.5), jnp.clip(wanted, 4, STRIDE))
        factor = jnp.where(is_short & (curvature <= 0), STRIDE, factor)
        factor = jnp.where(sample.is_defined & ~retreats, factor, 1 / STRIDE)
        is_bracketed = (short > 0) & jnp.isfinite(long)
        following = jnp.where(is_bracketed, jnp.sqrt(short) * jnp.sqrt(long), size * factor)

        is_closed = (long <= short * (1 + CLOSED)) | (self.tries >= MOST_TRIES)
        ends = is_closed | (is_short & (sample.is_full | (size > FARTHEST)))
        # Where the bounds allow no longer probe, values that show a part of the aim have to do.
        is_faint = sample.y is None and sample.is_full & (curvature > aim / WINDOW) & (slope < curvature)
        is_curved = (
            sample.is_defined & (sample.is_resolved | is_faint) & (ends | ~(is_long | is_short | retreats))
        )
        is_linear = slope * jnp.finfo(slope.dtype).eps > aim
        descends = ~is_curved & ~is_long & is_lower & (ends | (curvature < -aim) | is_linear)
        reverses = ends & ~is_curved & ~descends & ~self.is_reversed & may_reverse
        is_blocked = jnp.where(self.is_reversed, self.was_blocked, is_closed)
        reverse = replace(Line.along(-self.direction), is_reversed=reverses, was_blocked=is_closed)
        onward = replace(self, size=nonzero(following), short=short, long=long, tries=self.tries + 1)
        roughness = jnp.where(is_long & sample.is_defined, sample.roughness, self.roughness)
        onward = replace(onward, roughness=roughness)
        is_over = is_curved | descends | (ends & ~reverses)
        return select(reverses, reverse, onward), Outcome(is_over, is_curved, descends, is_blocked)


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
