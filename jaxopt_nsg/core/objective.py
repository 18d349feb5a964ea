"""The counted objective: all that a solver knows of a problem."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_nsg.backend.tracing import Traced
from jaxopt_nsg.base.numerics import finite_or_inf
from jaxopt_nsg.base.pytree import pytree, select, when
from jaxopt_nsg.core.ledger import Ledger, Point, as_key
from jaxopt_nsg.core.proximal import Proximal
from jaxopt_nsg.core.scaling import first_scale, shared
from jaxopt_nsg.inputs.black_box import BlackBox, boxes_in
from jaxopt_nsg.inputs.bounds import Box
from jaxopt_nsg.inputs.constraint_set import ConstraintSet
from jaxopt_nsg.inputs.function import Model
from jaxopt_nsg.inputs.grid import Grid
from jaxopt_nsg.inputs.terms import Term


@pytree
class Limits:
    """When to stop. All are traced, and the budgets are totals that include a resumed run's past."""

    tol: Array
    max_steps: Array
    max_evals: Array
    target: Any = None
    requires_tol: Any = False
    """Whether the user gave `tol`, so that no success may exceed it."""


TRIES = 3
"""How often a black box is called at a point that is needed, before it counts as undefined there."""


@dataclass(frozen=True)
class Objective:
    """A function of a flat vector, with its box and its limits. Every evaluation goes through a ledger.

    A solver that wraps another hands it a changed copy, made with `dataclasses.replace`.
    """

    model: Model
    """The user's function, traced. Calling it directly is not counted."""
    limits: Limits
    """`tol`, `max_steps`, `max_evals` and `target`."""
    box: Box | None = None
    """None if no variable has a bound. `bounds` always gives vectors."""
    constraints: ConstraintSet | None = None
    """All rows as `lower <= values(x) <= upper`, or None."""
    merit: Callable[[Array, Any], Array] | None = None
    """Minimise `merit(fun, constraint_values)` in place of `fun`."""
    projection: Callable[[Array], Array] | None = None
    """Onto the convex sets, within the box."""
    units: Array | None = None
    """Search, and measure optimality, in the variables `x / units`."""
    first_step: Array | None = None
    """How far the first step should go, as a share of `lengths`, when a wrapping solver knows."""
    watched: bool = False
    """A history is being kept, so a nested driver hands back control after each pass."""
    pause: Array | None = None
    """The cost at which every driver hands back control, so that a long solve can be interrupted."""
    scale: Array | None = None
    """Each variable's natural length, as far as it is known."""
    coupled: Any = None
    """The variables that `projection` may change. It measures in their units, so they share a length."""
    proximal: Proximal | None = None
    """The regularizer and the convex sets. `fun` includes the first, and gradients leave it out."""
    grid: Grid | None = None
    """Of the discrete variables. Every point is moved onto it before it is evaluated."""
    moving: np.ndarray | None = None
    """The variables that differences need to probe, if the box fixes the others."""
    scalarize: Callable[[Array], Array] | None = None
    """For several objectives: makes `fun` from their values."""

    @property
    def size(self) -> int:
        """The number of variables."""
        return self.model.layout.size

    @property
    def dtype(self) -> np.dtype:
        """That of the variables, which every real number in a state should have."""
        return self.model.layout.dtype

    @property
    def may_be_noisy(self) -> bool:
        """False when two calls at one point cannot differ, so that noise handling is not even compiled."""
        return self.model.has_key or self.model.traced.calls_host

    @property
    def calls_host(self) -> bool:
        """Whether values come from outside JAX, where a call is dear and may fail by chance."""
        return any(function.calls_host for function in self.functions)

    @property
    def black_boxes(self) -> list[BlackBox]:
        """Those that the objective and the constraints call."""
        return [box for function in self.functions for box in boxes_in(function)]

    @property
    def has_workers(self) -> bool:
        """Whether an executor shares out the calls of a batch."""
        return any(box.executor.value is not None for box in self.black_boxes)

    @property
    def has_open_constraints(self) -> bool:
        """Whether there are constraints that no outer solver has folded into the value."""
        return self.constraints is not None and self.merit is None

    @property
    def functions(self) -> list[Traced]:
        """The user's objective, and the constraints if there are any."""
        return [self.model.traced, *([] if self.constraints is None else [self.constraints.values])]

    @property
    def is_differentiable(self) -> bool:
        """Whether JAX can differentiate the objective and all constraints."""
        return all(function.is_differentiable for function in self.functions)

    @property
    def bounds(self) -> Box:
        """The flat vectors `(lower, upper)`, which are infinite where there is no bound."""
        far = jnp.full(self.size, jnp.inf, self.dtype)
        return Box(-far, far) if self.box is None else Box(*map(jnp.asarray, self.box))

    @property
    def rows(self) -> ConstraintSet:
        """`constraints`, or a set of no rows."""
        none = jnp.zeros(0, self.dtype)
        return self.constraints or ConstraintSet((), (), self.model.traced, none, none, none)

    @property
    def is_regularized(self) -> bool:
        """Whether `fun` includes a regularizer."""
        return self.proximal is not None and self.proximal.has_value

    def with_terms(self, terms: list[Term]) -> "Objective":
        """With a regularizer and convex sets."""
        if not terms:
            return self
        proximal = Proximal(tuple(terms), self.box)
        projection = None if proximal.sets is None else proximal.sets.project
        return replace(self, proximal=proximal, projection=projection, coupled=proximal.coupled)

    def smooth_part(self, point: Point) -> tuple["Objective", Point]:
        """The objective and its point without the regularizer, whose kinks would mislead differences."""
        if not self.is_regularized:
            return self, point
        smooth = replace(self, proximal=None)
        return smooth, smooth.assemble(point.x, point.smooth, point.aux, point.constraints)

    def pinned(self, x: Array) -> "Objective":
        """The problem in the continuous variables, with the discrete ones fixed as in `x`."""
        if self.grid is None:
            return self
        box = Box(*(jnp.where(self.grid.is_discrete, x, side) for side in self.bounds))
        return replace(self, grid=None, box=box, moving=np.flatnonzero(~self.grid.is_discrete))

    def nearest(self, x: Array) -> Array:
        """The point of the box and the convex sets that is nearest `x`."""
        return self.clip(x) if self.projection is None else self.projection(x)

    def clip(self, x: Array) -> Array:
        """The point of the box, and of the grid, that is nearest `x`."""
        if self.grid is not None:
            return self.grid.nearest(x)
        if self.box is None:
            return x
        lower, upper = self.box
        return jnp.where(x < lower, lower, jnp.where(x > upper, upper, x))

    def room(self, x: Array) -> tuple[Array, Array]:
        """The distances down and up to the bounds."""
        return x - self.bounds.lower, self.bounds.upper - x

    def project_step(self, x: Array, step: Array) -> Array:
        """The step from `x` to the allowed point nearest `x + step`."""
        if self.projection is not None:
            return self.projection(x + step) - x
        # Clipping the step, not the point, keeps a step that is small beside x from rounding to nothing.
        return step if self.box is None else jnp.clip(step, self.box.lower - x, self.box.upper - x)

    def projected_gradient(self, x: Array, gradient: Array) -> Array:
        """Zero at a stationary point, and the gradient itself away from the bounds."""
        if self.units is not None:
            return -self.project_step(x, -gradient * self.units**2) / self.units
        projected = -self.project_step(x, -gradient)
        if self.projection is None:
            return projected
        lost_to_rounding = (x - gradient) == x
        return jnp.where(lost_to_rounding, gradient, projected)

    def with_steps(self, steps: Any) -> "Objective":
        """For an inner run of at most `steps` iterations."""
        return replace(self, limits=replace(self.limits, max_steps=jnp.asarray(steps, jnp.int32)))

    def lengths(self, x: Array) -> Array:
        """Each variable's natural length, which is never 0."""
        lengths = first_scale(x, self.box) if self.scale is None else self.scale
        return lengths if self.coupled is None else shared(lengths, self.coupled)

    def room_downhill(self, x: Array, slopes: Array) -> Array | None:
        """How far each variable may move against its slope."""
        return None if self.box is None else jnp.where(slopes > 0, x - self.box.lower, self.box.upper - x)

    def free_slopes(self, x: Array, gradient: Array) -> Array:
        """The gradient, less the entries that a bound holds."""
        room = self.room_downhill(x, gradient)
        return gradient if room is None else jnp.where(room > 0, gradient, 0)

    def stepped_inward(self, x: Array, step: Array) -> Array:
        """`x + step`, with the entries that would leave the box reversed."""
        return self.clip(jnp.where(self.clip(x + step) == x + step, x + step, x - step))

    def span(self, x: Array) -> Array:
        """How far a search may look: across the box, or where that is infinite over a length or `|x|`."""
        free = jnp.maximum(self.lengths(x), jnp.abs(x))
        if self.box is None:
            return free
        width = self.box.upper - self.box.lower
        return jnp.where(jnp.isfinite(width), width, free)

    def blank(self, x: Array) -> Point:
        """A point that has not been evaluated. Any finite evaluation beats it."""
        inf = jnp.asarray(jnp.inf, self.dtype)
        aux = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), self.model.traced.outputs[1])
        point = Point(x, inf, inf, aux, smooth=inf if self.is_regularized else None)
        if self.constraints is None:
            return point
        values = jnp.zeros_like(self.constraints.lower)
        return replace(point, constraints=values, maxcv=inf, feasible=jnp.asarray(False))

    def evaluate(self, x: Array, ledger: Ledger) -> tuple[Point, Ledger]:
        """Count one evaluation, and offer the point to the record. `x` is clipped to the box first."""
        key, ledger = self.noise_keys(ledger)
        point, ledger = self._counted(self.clip(x), key, ledger)
        if self.calls_host:
            # A black box that fails where it has worked before has failed by chance.
            best = ledger.best
            is_known = ~point.is_defined & best.is_defined & jnp.all(point.x == best.x)
            point = select(is_known, self.assemble(best.x, best.fun, best.aux, best.constraints), point)
        return point, ledger.record(point)

    def _counted(self, x: Array, key: Array | None, ledger: Ledger) -> tuple[Point, Ledger]:
        """A point that the ledger remembers costs nothing."""
        if ledger.memory is None:
            point = self.point_at(x, key)
            ledger = ledger.count(point.fun[None])
            return ledger.screened(point), ledger
        place = ledger.memory.find(x)
        is_new = (place < 0) | ledger.noisy
        point = when(is_new, lambda _: self.point_at(x, key), self.assemble(x, *ledger.memory.at(place)))
        ledger = select(is_new, ledger.count(point.fun[None]), ledger).remember(point, is_new)
        return ledger.screened(point), ledger

    def evaluate_many(self, xs: Array, ledger: Ledger) -> tuple[Point, Ledger]:
        """`evaluate` for each row of `xs`, as one batch."""
        points, ledger = self._probe(xs, ledger, 1)
        least_excess = points.excess == jnp.min(points.excess)
        best = jnp.argmin(jnp.where(least_excess, finite_or_inf(points.fun), jnp.inf))
        return points, ledger.record(jax.tree.map(lambda leaf: leaf[best], points))

    def probe(self, xs: Array, ledger: Ledger, *, sharing: int = 1) -> tuple[Point, Ledger]:
        """Count an evaluation of each row of `xs`, clipped to the box, but keep them out of the record.

        Each run of `sharing` consecutive rows gets the same noise key.
        """
        points, ledger = self._probe(xs, ledger, sharing)
        return points, ledger.with_probes(points)

    def _probe(self, xs: Array, ledger: Ledger, sharing: int) -> tuple[Point, Ledger]:
        keys, ledger = self.noise_keys(ledger, jnp.arange(len(xs), dtype=jnp.int32) // sharing)
        xs = jax.vmap(self.clip)(xs)
        if ledger.memory is None:
            points = self._points_at(xs, keys)
            ledger = ledger.count(points.fun)
            return ledger.screened(points), ledger

        def at_once(ledger: Ledger) -> tuple[Ledger, Point]:
            points = self._points_at(xs, keys)
            remember = lambda ledger, point: (ledger.remember(point), None)
            return jax.lax.scan(remember, ledger.count(points.fun), points)[0], points

        def in_turn(ledger: Ledger) -> tuple[Ledger, Point]:
            return jax.lax.scan(lambda ledger, row: self._counted(*row, ledger)[::-1], ledger, (xs, keys))

        # Only a batch of new and distinct points can go to an executor whole.
        are_distinct = jnp.sum(jnp.all(xs[:, None] == xs[None], axis=2)) == len(xs)
        are_new = are_distinct & jnp.all(jax.vmap(ledger.memory.find)(xs) < 0)
        ledger, points = jax.lax.cond(are_new | ledger.noisy, at_once, in_turn, ledger)
        return ledger.screened(points), ledger

    def _points_at(self, xs: Array, keys: Any) -> Point:
        if all(function.vectorizes_exactly for function in self.functions):
            return jax.vmap(self.point_at)(xs, keys)
        return jax.lax.map(lambda row: self.point_at(*row), (xs, keys))

    def probe_retrying(
        self, xs: Array, ledger: Ledger, *, later: Any = 0, sharing: int = 1
    ) -> tuple[Point, Ledger]:
        """`probe`, which retries a black box where it fails, if the budget covers `later` calls too."""
        points, ledger = self._probe(xs, ledger, sharing)
        if not self.calls_host:
            return points, ledger
        has_failed = lambda points, tries: ~jax.vmap(lambda point: point.is_defined)(points) & (tries < TRIES)

        def goes_on(carry: tuple[Point, Array, Ledger]) -> Array:
            return jnp.any(has_failed(*carry[:2])) & (self.limits.max_evals - carry[2].cost > later)

        def retry(carry: tuple[Point, Array, Ledger]) -> tuple[Point, Array, Ledger]:
            points, tries, ledger = carry
            i = jnp.argmax(has_failed(points, tries))
            key, ledger = self.noise_keys(ledger)
            again = ledger.screened(self.point_at(points.x[i], key))
            points = jax.tree.map(lambda rows, row: rows.at[i].set(row), points, again)
            return points, tries.at[i].add(1), ledger.charge(values=1).remember(again)

        points, _, ledger = jax.lax.while_loop(goes_on, retry, (points, jnp.ones(len(xs), jnp.int32), ledger))
        return points, ledger.with_probes(points)

    def noise_keys(self, ledger: Ledger, offsets: Array | None = None) -> tuple[Any, Ledger]:
        """A fresh key for `fun`, or one per offset; None if it takes no key."""
        if not self.model.has_key:
            return None, ledger
        key_at = lambda offset: jax.random.fold_in(as_key(ledger.noise_key), ledger.noise_draws + offset)
        keys, used = (key_at(0), 1) if offsets is None else (jax.vmap(key_at)(offsets), len(offsets))
        return keys, replace(ledger, noise_draws=ledger.noise_draws + used)

    def point_at(self, x: Array, key: Array | None) -> Point:
        """The bare evaluation. Whoever calls it charges the ledger."""
        fun, aux = self.model(x, key)
        values = None if self.constraints is None else self.constraints.at(x, aux)
        if not self.is_regularized:
            return self.assemble(x, fun, aux, values)
        return replace(self.assemble(x, fun + self._regularizer_at(x), aux, values), smooth=fun)

    def _regularizer_at(self, x: Array) -> Array:
        assert self.proximal is not None
        return self.proximal.value(jax.lax.stop_gradient(x))

    def rows_at(self, x: Array, key: Array | None) -> Array:
        """The constraints alone, uncounted. The objective is called only if they read its outputs."""
        assert self.constraints is not None
        return self.constraints.at(x, self.model(x, key)[1] if self.constraints.reads_outputs else None)

    def merit_of(self, fun: Array, values: Any) -> Array:
        """What is minimised, given the objective's value and the constraints'."""
        return fun if self.merit is None else self.merit(fun, values)

    @property
    def merit_slope(self) -> Any:
        """How much what is minimised changes with `fun`."""
        if self.merit is None:
            return 1
        values = None if self.constraints is None else jnp.zeros_like(self.constraints.lower)
        return jax.grad(self.merit)(jnp.zeros((), self.dtype), values)

    def assemble(self, x: Array, fun: Array, aux: Any, values: Any) -> Point:
        """The point with these raw outputs, valued by this objective's merit function."""
        fun = fun if self.scalarize is None else self.scalarize(aux.residuals)
        smooth = fun - self._regularizer_at(x) if self.is_regularized else None
        point = Point(x, finite_or_inf(self.merit_of(fun, values)), fun, aux, smooth=smooth)
        if self.constraints is None:
            return point
        maxcv = jnp.max(self.constraints.violations(values), initial=0)
        feasible = self.constraints.is_feasible(values, self.constraints.terms(x))
        return replace(point, constraints=values, maxcv=maxcv, feasible=feasible)
