"""What a solve has spent and seen. Solvers inside solvers share one ledger."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.numerics import GOLDEN, finite_or_inf
from jaxopt_nsg.base.pytree import pytree, select

CRASH, NOISY_CRASH = 1e2, 1e6
"""A value that repeats stands for a crash if it is this many times any other. Rare draws may be large."""


@pytree
class Point:
    """An evaluated point. Without constraints, the three fields that describe them are None."""

    x: Array
    """Flat, in the user's units."""
    value: Array
    """What the solver minimises: `fun`, or a merit function of it. Infinite where that is not finite."""
    fun: Array
    """The objective's value, as it was returned."""
    aux: Any
    """Its second output, or None."""
    constraints: Any = None
    """The values of all rows."""
    maxcv: Any = None
    """Their largest violation."""
    feasible: Any = None
    """Whether every violation counts as none."""
    smooth: Any = None
    """`fun` without the regularizer, or None if there is none."""

    def beats(self, other: "Point") -> Array:
        """The order of the record: feasible points by `fun`, then the others by their violation."""
        mine, theirs = finite_or_inf(self.fun), finite_or_inf(other.fun)
        if self.maxcv is None:
            return mine < theirs
        my_excess, their_excess = self.excess, other.excess
        return (my_excess < their_excess) | ((my_excess == their_excess) & (mine < theirs))

    @property
    def rows(self) -> Array:
        """`fun`, and then the constraints."""
        first = self.fun[None]
        return first if self.constraints is None else jnp.concatenate([first, self.constraints])

    @property
    def outputs(self) -> tuple[Array, Any, Any]:
        """What the user's functions have returned."""
        return self.fun, self.aux, self.constraints

    @property
    def is_defined(self) -> Array:
        """Whether all of those are finite."""
        return jnp.all(jnp.isfinite(self.rows))

    @property
    def excess(self) -> Array:
        """The violation beyond what counts as feasible; infinite where `fun` is not finite."""
        violation = 0 if self.maxcv is None else jnp.where(self.feasible, 0, finite_or_inf(self.maxcv))
        return jnp.where(jnp.isfinite(self.fun), violation, jnp.inf).astype(self.fun.dtype)

    def reaches(self, target: Array) -> Array:
        """Whether the point is feasible and `fun` is at most `target`."""
        reached = jnp.isfinite(self.fun) & (self.fun <= target)
        return reached if self.feasible is None else reached & self.feasible


@pytree
class Spacing:
    """How finely values differ. Counts of a few events often tie, which must not pass for exactness."""

    latest: Array
    least: Array
    """The least gap between two values in a row, or infinity."""

    def after(self, values: Array) -> "Spacing":
        earlier = jnp.concatenate([self.latest[None], finite_or_inf(values)])
        gaps = jnp.abs(jnp.where(jnp.isfinite(values), values, 0) - earlier[:-1])
        is_gap = jnp.isfinite(values) & (gaps > 0)
        return Spacing(earlier[-1], jnp.minimum(self.least, jnp.min(jnp.where(is_gap, gaps, jnp.inf))))


@pytree
class Ceiling:
    """The highest value so far. Where a simulator crashes, it may return a large constant in place of NaN."""

    value: Array
    repeats: Array
    others: Array
    """The largest magnitude of any other value."""

    def after(self, values: Array) -> "Ceiling":
        values = jnp.append(jnp.where(jnp.isfinite(values), values, -jnp.inf), self.value)
        top = jnp.max(values)
        repeats = jnp.sum(values[:-1] == top, dtype=jnp.int32) + self.repeats * (top == self.value)
        others = jnp.max(jnp.where(jnp.isfinite(values) & (values < top), jnp.abs(values), self.others))
        return Ceiling(top, repeats, jnp.maximum(others, self.others))

    def marks_crash(self, value: Array, noisy: Array) -> Array:
        is_large = (self.others > 0) & (self.value / jnp.where(noisy, NOISY_CRASH, CRASH) > self.others)
        return (value == self.value) & (self.repeats > 1) & is_large


@pytree
class Probed:
    """The best probe of a black box. Solvers do not steer by it, but a dear call must not be lost."""

    point: Point
    first_value: Array

    def after(self, points: Point) -> "Probed":
        if self.point.maxcv is None:
            points = replace(points, constraints=None, maxcv=None, feasible=None)
        elif points.maxcv is None:
            return self
        # A probe may be just outside a constraint, and owe its value to that.
        is_inside = points.maxcv is None or points.maxcv == 0
        lowest = lowest_of(replace(points, value=jnp.where(is_inside, finite_or_inf(points.fun), jnp.inf)))
        return replace(self, point=select(lowest.value < self.point.value, lowest, self.point))


@pytree
class Ledger:
    """The counts, the random streams and the record."""

    nfev: Array
    """Values computed."""
    njev: Array
    """Exact gradients computed."""
    best: Point
    """The record. Under noise a low value may be luck, so only the driver's fresh evaluations enter it."""
    noisy: Array
    """Whether two calls at one point differ."""
    key: Array
    """The solver's stream, as raw key data so that a state is plain arrays."""
    noise_key: Array
    """The stream of the keys that `fun` is given."""
    noise_draws: Array
    """How many noise keys solvers have used. Watching a run does not advance it, so the path is the same."""
    spacing: Any = None
    """None unless values may be noisy."""
    memory: Any = None
    """None unless a black box has discrete variables, or all are discrete."""
    ceiling: Any = None
    """None unless the objective is a black box."""
    probed: Any = None
    """None unless the objective is a black box, whose outputs tell whether a probe is feasible."""

    @classmethod
    def open(cls, key: Array, blank: Point, noisy: bool) -> "Ledger":
        """The ledger of a solve that has evaluated nothing."""
        zero = jnp.zeros((), jnp.int32)
        # Flipping the bits gives the noise its own stream without the cost of a split.
        return cls(zero, zero, blank, jnp.asarray(noisy), key, ~key, zero)

    @property
    def cost(self) -> Array:
        """What `max_evals` limits."""
        return self.nfev + self.njev

    def charge(self, *, values: Any = 0, gradients: Any = 0) -> "Ledger":
        """Count work that did not go through `objective.evaluate` or its kin."""
        return replace(self, nfev=self.nfev + values, njev=self.njev + gradients)

    def count(self, values: Array) -> "Ledger":
        """Charge for these values of `fun`."""
        spacing = None if self.spacing is None else self.spacing.after(values)
        ceiling = None if self.ceiling is None else self.ceiling.after(values)
        return replace(self, spacing=spacing, ceiling=ceiling).charge(values=len(values))

    def screened(self, points: Point) -> Point:
        """One counted point or a batch, with NaN for each that has returned the constant of a crash."""
        if self.ceiling is None:
            return points
        crashed = self.ceiling.marks_crash(points.fun, self.noisy)

        def undefined(leaf: Array) -> Array:
            rows = jnp.expand_dims(crashed, range(crashed.ndim, leaf.ndim))
            return jnp.where(rows, jnp.nan, leaf) if jnp.issubdtype(leaf.dtype, jnp.inexact) else leaf

        fun, aux, values = jax.tree.map(undefined, points.outputs)
        value = jnp.where(crashed, jnp.inf, points.value)
        return replace(points, value=value, fun=fun, aux=aux, constraints=values)

    @property
    def quantum(self) -> Any:
        """The step between discrete values. For continuous ones it soon falls to nothing."""
        return 0 if self.spacing is None else jnp.where(jnp.isinf(self.spacing.least), 0, self.spacing.least)

    def remember(self, point: Point, is_new: Any = True) -> "Ledger":
        """Keep the outputs of a new point, unless they are noisy or the call has failed."""
        if self.memory is None:
            return self
        is_kept = is_new & point.is_defined & ~self.noisy
        return replace(self, memory=self.memory.after(point.x, point.outputs, is_new, is_kept))

    def with_probes(self, points: Point) -> "Ledger":
        """Keep the best of a batch that does not enter the record."""
        return self if self.probed is None else replace(self, probed=self.probed.after(points))

    def record(self, point: Point) -> "Ledger":
        """Keep `point` if it beats the record, and values are not noisy."""
        return replace(self, best=select(point.beats(self.best) & ~self.noisy, point, self.best))

    def draw(self) -> tuple[Array, "Ledger"]:
        """A fresh key for the solver's own random choices."""
        kept, given = jax.random.split(as_key(self.key))
        return given, replace(self, key=jax.random.key_data(kept))

    def draw_quickly(self) -> tuple[Array, "Ledger"]:
        """As `draw`, with no split: the first word counts the draws, and the second is the seed's."""
        data = jnp.stack([self.key[0] + GOLDEN, self.key[1]])
        return as_key(data), replace(self, key=data)


def as_key(data: Array) -> Array:
    return jax.random.wrap_key_data(data, impl="threefry2x32")


def lowest_of(points: Point) -> Point:
    index = jnp.argmin(points.value)
    return jax.tree.map(lambda leaf: leaf[index], points)
