"""The one stopping test. It does not change with the units of x or f, or with a constant added to f.

With D the decrease made so far, a point passes if for every variable

    |gᵢ| · max(√(D / Hᵢᵢ), |xᵢ - x0ᵢ|) ≤ τ D.

The first length makes it a test of the decrease that a Newton step predicts. The second guards against
curvature that a kink or a narrow valley has exaggerated. Next to a bound it is enough that the slope times
the distance to it is at most τ² D.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.numerics import dot, max_abs, nonzero
from jaxopt_nsg.base.pytree import pytree, select
from jaxopt_nsg.core.ledger import Point
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.inputs.bounds import Box

LOOSEST = 0.1
"""The largest τ. A larger `tol` can only be meant in the user's units."""
MEMORY = 0.25
"""What each step leaves of the s·y of earlier ones."""
COARSER = 100.0
"""The first change of f that a probe sees may be this many times the rounding."""
FURTHER_STEPS = 10
"""Once this many steps have gained nothing, a run without `tol` gives up on the gradient's bound."""
SLOW_STEPS = 1000
"""So does one that still gains, this long after twice the steps that it took to pass the test."""
PER_TOL = {"float64": 10.0, "float32": 0.3}
"""τ over `tol`. Float32's default `tol` is too coarse a share for an ill-conditioned problem."""
CONFIRMATIONS = 3
"""How many gradients in a row must vanish, when each is a random draw."""
DIVERGED = 1e15
"""A run is unbounded once x has grown this many times, or the value has fallen by its square."""
DIVERGING = 1e-3
"""A far point is no sign of that unless it still promises this share of the decrease so far."""
WORST, PRINTED = 0.72, 0.6
"""τ / 10 to these powers applies to an estimate with its whole error against it, and where a paper stops."""


class Verdict(NamedTuple):
    passes: Array
    """The slopes that stand out from their error pass."""
    passes_at_worst: Array
    """So do those that the error may hide."""
    gain: Array
    """The decrease that counts as none."""


@pytree
class Allowance:
    gain: Array
    """The most that a Newton step in one variable may be predicted to gain."""
    first_order: Array
    """The most that a slope times the distance travelled may be."""


@pytree
class Evidence:
    """What a run has seen of its function."""

    origin: Array
    first_value: Array
    """Infinite until `origin` has been evaluated."""
    root_curvature: Array
    """√Hᵢᵢ, or less."""
    recent: Array
    """s·y of the last few steps."""
    is_concave: Array
    quantum: Array
    """The least change of f that a probe could see, or 0."""
    drift: Array
    """How much f changes when rounding moves x off its constraints."""

    @classmethod
    def open(cls, x: Array) -> "Evidence":
        zero = jnp.zeros((), x.dtype)
        return cls(x, zero + jnp.inf, jnp.zeros_like(x), zero, jnp.asarray(False), zero, zero)

    def after_step(self, s: Array, y: Array, change: Array, error: Array, negligible: Array) -> "Evidence":
        """Learn from a step `s`, which changed the gradient by `y` and the tested slopes by `change`.

        On a convex function Hᵢᵢ ≥ yᵢ² / s·y and 1 / H⁻¹ᵢᵢ ≤ s·y / sᵢ², by the Cauchy-Schwarz inequality.
        So every step bounds every variable's curvature, in whatever units. A step whose s·y is `negligible`
        may have been lost in rounding, and lowers nothing. One that is far smaller still raises nothing.
        """
        sy = dot(jnp.abs(s), jnp.abs(y))
        root = jnp.sqrt(sy)
        is_real = sy > jnp.finfo(sy.dtype).eps * negligible
        least = jnp.maximum(jnp.abs(change) - error, 0) * jnp.where(is_real, 1 / nonzero(root), 0)
        most = jnp.where(sy > negligible, root, jnp.inf) / jnp.abs(s)
        return replace(
            self,
            root_curvature=jnp.maximum(least, jnp.minimum(self.root_curvature, most)),
            recent=jnp.where(sy > 0, jnp.maximum(sy, MEMORY * self.recent), self.recent),
            is_concave=jnp.where(sy > 0, dot(s, y) < 0, self.is_concave),
        )

    def after_estimate(
        self, objective: Objective, value: Array, estimate: Any, s: Array, y: Array, conclusive: Any
    ) -> "Evidence":
        """Learn from the step if gradients are exact, and otherwise only from `conclusive` differences."""
        if estimate.curvature is not None:
            return select(conclusive, self.measured(estimate.curvature), self)
        error = 4 * objective.model.resolution * jnp.abs(estimate.gradient)
        return self.after_step(s, y, y, error, negligible(objective, self.decrease(objective, value)))

    def held_by_constraints(self, x: Array, slopes: Array) -> "Evidence":
        return replace(self, drift=jnp.finfo(x.dtype).eps * dot(jnp.abs(slopes), jnp.abs(x)))

    def measured(self, curvature: Array) -> "Evidence":
        """With the curvature that differences have found, given as a root with its sign."""
        return replace(self, root_curvature=jnp.abs(curvature), is_concave=jnp.min(curvature) < 0)

    def rounding(self, objective: Objective, value: Array) -> Array:
        return jnp.maximum(objective.model.resolution * jnp.abs(value), self.quantum / COARSER) + self.drift

    def decrease(self, objective: Objective, value: Array) -> Array:
        """D, which is never 0."""
        least = jnp.maximum(self.rounding(objective, value), jnp.finfo(value.dtype).tiny)
        decrease = self.first_value - value
        if objective.first_value is not None:
            decrease = jnp.minimum(decrease, jnp.abs(objective.first_value - value))
        return jnp.maximum(decrease, least)

    def travel(self, x: Array) -> Array:
        return x - self.origin

    def grid_gain(self, x: Array) -> Array:
        """The gain that is left at the floating-point number nearest a minimiser."""
        steps = self.root_curvature * (jnp.finfo(x.dtype).eps * x)
        return dot(steps, steps)

    def newton_gain(self, slopes: Array) -> Array:
        return max_abs(jnp.where(slopes != 0, slopes / self.root_curvature, 0)) ** 2

    def is_lost_in_rounding(self, objective: Objective, point: Point, gain: Array) -> Array:
        return gain <= COARSER * (self.rounding(objective, point.value) + self.grid_gain(point.x))

    def has_not_gained(self, objective: Objective, value: Array) -> Array:
        return self.first_value - value <= 4 * self.rounding(objective, value)

    def is_adrift(self, point: Point, held: Array) -> Array:
        """Whether the run has gone so far that rounding off the constraints, whose slopes are `held`, may
        be all that it has gained."""
        added = jnp.finfo(held.dtype).eps * dot(jnp.abs(held), jnp.abs(self.travel(point.x)))
        return added > jnp.maximum(self.drift / 2, (self.first_value - point.value) / 4)

    def promises_more(self, objective: Objective, value: Array, slopes: Array) -> Array:
        return self.newton_gain(slopes) > self.decrease(objective, value) * DIVERGING

    def unexplored(self, objective: Objective, x: Array, gradient: Array) -> Array:
        """The variables that could move but have no slope, and never moved or have reached a plateau."""
        is_flat = (gradient == 0) & ((x == self.origin) | (self.root_curvature == 0))
        return is_flat if objective.box is None else is_flat & (objective.box.lower < objective.box.upper)

    def test(
        self,
        objective: Objective,
        point: Point,
        gradient: Array,
        slopes: Array,
        error: Array | None,
        *,
        gives_up: Any,
        has_failed: Any,
        may_be_valley: bool = False,
        is_printed: bool = False,
    ) -> Verdict:
        """Test the `slopes`, which are the `gradient` less what constraints hold, and may be off by `error`.

        A run that `gives_up` gains nothing more by further steps. It `has_failed` if a search of its own has.
        A line-search method also gives up on the floor of a narrow valley, so its point `may_be_valley`.
        """
        x, share = point.x, tau(objective)
        rounding, decrease = self.rounding(objective, point.value), self.decrease(objective, point.value)

        def allowance(share: Array, grid_gain: Array, hidden_gain: Array, hidden: Array) -> Allowance:
            floor = jnp.where(gives_up, grid_gain + jnp.where(has_failed, self.drift, 0), 0)
            first_order = share * decrease + jnp.sqrt(floor) * jnp.sqrt(decrease) + hidden
            return Allowance(share**2 * decrease + floor + hidden_gain, first_order)

        widest = jnp.maximum(share, (share / 10) ** (PRINTED if is_printed else WORST))
        loosest = allowance(widest, self.grid_gain(x), rounding, 2.5 * rounding)
        # A valley may hold thousands of times one variable's gain. There rounding excuses little of it,
        # unless it rivals D, and least when the slopes are estimates, whose errors may cancel them.
        hidden = jnp.where(has_failed, rounding, 0)
        hidden_gain = hidden * (hidden / decrease / 3 if may_be_valley else 1 / 30)
        on_grid = self.grid_gain(x) / (4 if may_be_valley and error is not None else 1)
        strict = allowance(share, on_grid, hidden_gain, hidden / 2)
        allowed = loosest if is_printed else strict

        if error is None:
            passes = self._passes(objective, x, slopes, allowed)
            return Verdict(passes, passes, allowed.gain)
        clear = jnp.maximum(jnp.abs(slopes) - (0.5 if may_be_valley else 1.5) * error, 0)
        passes = self._passes(objective, x, jnp.sign(slopes) * clear, allowed)
        sides = (
            self._passes(objective, x, gradient + e, select(gives_up, loosest, allowed))
            for e in (error, -error)
        )
        return Verdict(passes, passes & next(sides) & next(sides), allowed.gain)

    def _passes(self, objective: Objective, x: Array, slopes: Array, allowed: Allowance) -> Array:
        size, room = jnp.abs(slopes), objective.room_downhill(x, slopes)
        passes = size <= self.root_curvature * jnp.sqrt(allowed.gain)
        passes &= size * jnp.abs(self.travel(x)) <= allowed.first_order
        return jnp.all(passes if room is None else passes | (size * room <= allowed.gain))


def tau(objective: Objective) -> Array:
    tol = jnp.maximum(objective.limits.tol, jnp.finfo(objective.dtype).eps ** 0.75)
    return jnp.minimum(PER_TOL[objective.dtype.name] * tol, LOOSEST)


def negligible(objective: Objective, decrease: Array) -> Array:
    """An s·y that may have been lost in rounding."""
    return (tau(objective) / 10) ** 2 * decrease


def projected_slopes(slopes: Array, room: Box) -> Array:
    """The sizes of a Lagrangian's slopes, but no more than the `room` to step against them."""
    return jnp.abs(jnp.clip(-slopes, jnp.minimum(room.lower, 0), jnp.maximum(room.upper, 0)))


def size_of_start(objective: Objective, x: Array) -> Array:
    return jnp.maximum(max_abs(objective.lengths(x)), max_abs(x))


def has_run_off(x: Array, start_size: Array) -> Array:
    return max_abs(x) > DIVERGED * start_size


def has_plunged(value: Array, first_size: Array) -> Array:
    return value < -(DIVERGED**2) * first_size
