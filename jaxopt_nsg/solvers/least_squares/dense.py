"""The step from a whole Jacobian: minimise ‖r + J s‖² + μ ‖D s‖², with the μ that makes ‖D s‖ about Δ.

It works in z = s ‖Jᵢ‖ / ‖r‖, in which r and each column have norm 1, so rank does not depend on the units.
"""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.numerics import nonzero, row_norms
from jaxopt_nsg.base.pytree import pytree
from jaxopt_nsg.core.ledger import Point
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.oracles.jacobian import Jacobian
from jaxopt_nsg.sets.box import stepped
from jaxopt_nsg.solvers.least_squares.state import (
    FitState,
    Linear,
    Trial,
    is_free,
    norm_of,
    residuals_of,
)

OVERSHOOT, MOST_SOLVES = 1.1, 30
"""The search for μ ends once the step is at most this many times Δ, or after this many solves."""
LONGEST_CORRECTION = 0.5
"""As a share of the step."""
SMALL, SHORT = 17, 4095
"""The most columns, and the longest, that loops factor faster than LAPACK does."""


@pytree
class DenseModel:
    jacobian: Jacobian
    R: Array
    """Of the scaled columns of the free variables."""
    projected: Array
    """Qᵀr, scaled."""
    damped: Array
    """The R of the last step's problem, with its damping."""

    @classmethod
    def blank(cls, objective: Objective) -> "DenseModel":
        square = jnp.zeros((objective.size, objective.size), objective.dtype)
        return cls(Jacobian.unknown(objective), square, square[0], square)


def factor(objective: Objective, state: FitState, point: Point, jacobian: Jacobian) -> FitState:
    """The state with the model at `point`."""
    r, weighted = jax.linearize(residuals_of(objective).effective, point.aux.residuals)
    columns = jax.vmap(weighted)(jacobian.columns)
    if objective.box is not None:
        columns = jnp.where((objective.box.lower < objective.box.upper)[:, None], columns, 0)
    gradient, norms = columns @ r, row_norms(columns)
    region = state.region.at(objective, state, point, norms)
    free = is_free(objective, point.x, gradient)
    factors = jnp.where(free & ~region.is_lost(norms) & (norms > 0), 1 / nonzero(norms), 0)
    scaled = jnp.concatenate([columns * factors[:, None], r[None] / nonzero(norm_of(point))])
    both = revealing_r_factor(scaled, jacobian.error)
    R, projected = both[:-1, :-1], both[:-1, -1]
    is_deficient = jnp.any(free & (jnp.max(jnp.abs(R), axis=1) == 0))
    linear = Linear(gradient, norms, point.value * jnp.sum(projected**2), is_deficient)
    return replace(state, linear=linear, region=region, model=DenseModel(jacobian, R, projected, R))


@dataclass(frozen=True)
class _Scaled:
    R: Array
    projected: Array
    weights: Array
    """D in these variables."""
    to_step: Array

    @classmethod
    def of(cls, state: FitState) -> "_Scaled":
        model, norms = state.model, state.linear.norms
        moves = jnp.max(jnp.abs(model.R), axis=0) > 0
        weights = jnp.minimum(state.region.D / nonzero(norms), 1 / jnp.finfo(norms.dtype).eps)
        to_step = jnp.where(moves, norm_of(state.here) / nonzero(norms), 0)
        return cls(model.R, model.projected, jnp.where(moves, weights, 1), to_step)

    def length(self, z: Array) -> Array:
        return row_norms((self.weights * z)[None])[0]

    def damped(self, root_mu: Array, fixed: Any = False, z: Any = 0) -> tuple[Array, Array]:
        """The minimiser, with the `fixed` variables at `z`, and its R."""
        held, index = jnp.where(fixed, z, jnp.zeros_like(self.weights)), jnp.arange(len(self.R))
        damping = jnp.where(index[:, None] == index[None, :], (root_mu * self.weights)[:, None], 0)
        columns = jnp.where(jnp.broadcast_to(fixed, index.shape)[:, None], 0, self.R.T)
        right = jnp.concatenate([self.projected + self.R @ held, jnp.zeros_like(held)])
        both = r_factor(jnp.concatenate([jnp.concatenate([columns, damping], axis=1), right[None]]))
        return jnp.where(fixed, held, -solve(both[:-1, :-1], both[:-1, -1])), both[:-1, :-1]

    def within(self, radius: Array) -> tuple[Array, ...]:
        """√μ, the step and its R. Newton's method on 1 / ‖D z‖ rises to the root from μ = 0 (Hebden)."""

        def newton(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            count, root_mu, z, R = carry
            length = self.length(z)
            rate = row_norms(solve(R, self.weights**2 * (z / length), transposed=True)[None])[0]
            root_mu = jnp.hypot(root_mu, jnp.sqrt(length / radius - 1) / rate)
            return count + 1, root_mu, *self.damped(root_mu)

        is_long = lambda carry: (carry[0] < MOST_SOLVES) & (self.length(carry[2]) > OVERSHOOT * radius)
        start: tuple[Array, ...] = (jnp.int32(0), 0 * radius, -solve(self.R, self.projected), self.R)
        return jax.lax.while_loop(is_long, newton, start)[1:]

    def in_box(self, root_mu: Array, z: Array, R: Array, lower: Array, upper: Array) -> tuple[Array, ...]:
        """Go towards the minimiser, fix the variable that first meets a bound, and solve for the rest."""
        root_mu = jnp.maximum(root_mu, jnp.finfo(z.dtype).eps ** 0.75 / jnp.max(self.weights))

        def fix_one(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            at, z, _, fixed = carry
            side = jnp.clip(z, lower, upper)
            shares = jnp.where(side == z, jnp.inf, (side - at) / nonzero(z - at))
            meets = shares == jnp.min(shares)
            at = jnp.where(meets, side, jnp.clip(at + jnp.min(shares) * (z - at), lower, upper))
            return at, *self.damped(root_mu, fixed | meets, at), fixed | meets

        leaves_box = lambda carry: (
            jnp.any((carry[1] < lower) | (carry[1] > upper)) & jnp.all(jnp.isfinite(carry[1]))
        )
        start: tuple[Array, ...] = (jnp.zeros_like(z), z, R, jnp.zeros(z.shape, bool))
        return jax.lax.while_loop(leaves_box, fix_one, start)[1:3]


def plan(objective: Objective, state: FitState) -> FitState:
    """The state with its next trial."""
    scaled, here = _Scaled.of(state), state.here
    root_mu, z, R = scaled.within(state.region.radius / nonzero(norm_of(here)))
    if objective.box is not None:
        below, above = (room / nonzero(scaled.to_step) for room in objective.room(here.x))
        z, R = scaled.in_box(root_mu, z, R, -below, above)
    change = scaled.R @ z
    slope = 2 * here.value * jnp.sum(scaled.projected * change)
    predicted = -slope - here.value * jnp.sum(change**2)
    x, no = stepped(objective.box, here.x, z * scaled.to_step), jnp.asarray(False)
    trial = Trial(x, predicted, slope, scaled.length(z) * norm_of(here), no, no)
    return replace(state, trial=trial, model=replace(state.model, damped=R))


def missed(objective: Objective, state: FitState, point: Point) -> Array:
    """What the model did not foresee of the effective residuals at `point`."""
    effective, before = residuals_of(objective).effective, state.here.aux.residuals
    r, change = jax.jvp(effective, (before,), ((point.x - state.here.x) @ state.model.jacobian.columns,))
    return effective(point.aux.residuals) - r - change


def corrected(objective: Objective, state: FitState, point: Point) -> tuple[Array, Array]:
    """A second-order correction, which follows a curved valley at no new Jacobian, and its value."""
    scaled, columns, size = _Scaled.of(state), state.model.jacobian.columns, nonzero(norm_of(state.here))
    effective = residuals_of(objective).effective
    weighted = jax.linearize(effective, state.here.aux.residuals)[1]
    (error,) = jax.linear_transpose(weighted, columns[0])(missed(objective, state, point) / size)
    pull = (columns @ error) * scaled.to_step / size
    if objective.box is not None:
        pull = jnp.where(jnp.minimum(*objective.room(point.x)) > 0, pull, 0)
    z = -solve(state.model.damped, solve(state.model.damped, pull, transposed=True))
    x = objective.clip(point.x + z * scaled.to_step)
    r = effective(point.aux.residuals) + weighted((x - point.x) @ columns)
    is_short = scaled.length(z) * size < LONGEST_CORRECTION * state.trial.length
    return x, jnp.where(is_short, jnp.sum(r**2) / 2, jnp.inf)


def r_factor(columns: Array) -> Array:
    """The square R of a matrix that is given by its columns."""
    count, length = columns.shape
    if count <= SMALL and length <= SHORT:
        return _gram_schmidt(columns, 0)
    return jnp.linalg.qr(jnp.pad(columns.T, ((0, max(count - length, 0)), (0, 0))), mode="r")


def revealing_r_factor(columns: Array, negligible: Array) -> Array:
    """As `r_factor`, with a row of zeros for each column within `negligible` of the earlier ones' span."""
    is_small = len(columns) <= SMALL and columns.shape[1] <= SHORT
    return _gram_schmidt(columns if is_small else r_factor(columns).T, negligible)


def _gram_schmidt(columns: Array, negligible: Array | float) -> Array:
    """The modified method. With the right side as the last column it is stable for least squares (Björck)."""
    index = jnp.arange(len(columns), dtype=jnp.int32)

    def eliminate(rest: Array, k: Array) -> tuple[Array, Array]:
        column = rest[k]
        products = rest @ column
        length = jnp.sqrt(products[k])
        over_length = jnp.where(length > negligible, 1 / nonzero(length), 0)
        row = jnp.where(index >= k, products * over_length, 0)
        return rest - (row * over_length)[:, None] * column[None, :], row

    return jax.lax.scan(eliminate, columns, index)[1]


def solve(R: Array, b: Array, *, transposed: bool = False) -> Array:
    """z with R z = b, or Rᵀ z = b. An entry whose pivot is 0 is 0."""
    index, rows = jnp.arange(len(b), dtype=jnp.int32), R.T if transposed else R

    def substitute(z: Array, k: Array) -> tuple[Array, None]:
        pivot = rows[k, k]
        entry = jnp.where(pivot == 0, 0, (b[k] - jnp.sum(rows[k] * z)) / nonzero(pivot))
        return jnp.where(index == k, entry, z), None

    return jax.lax.scan(substitute, jnp.zeros_like(b), index, reverse=not transposed)[0]
