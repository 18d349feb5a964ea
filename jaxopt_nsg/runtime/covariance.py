"""The errors of a fit. Without active bounds or constraints they are those of `scipy.optimize.curve_fit`."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.numerics import nonzero, row_norms
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.inputs.constraint_set import ROUNDINGS
from jaxopt_nsg.inputs.residuals import Residuals
from jaxopt_nsg.runtime.result import Result


def as_fit(result: Result, objective: Objective) -> Result:
    """The result as the user gets it. This follows the solve, so that its kernel needs no LAPACK."""
    residuals = objective.model.residuals
    if residuals is None:
        return result
    r, jacobian = result.aux.residuals, result.jac
    result = replace(result, residuals=residuals.layout.unflatten(r), aux=result.aux.aux)
    if jacobian is None:
        return result
    x, (columns, normals) = objective.model.layout.flatten(result.x), jnp.split(jacobian.columns, [r.size], 1)
    columns = jnp.where(jnp.equal(*objective.pinned(x).bounds)[:, None], 0, columns)
    is_fixed = _at_bounds(objective, x)
    is_active = _active_rows(objective, x, normals, jacobian.constraints, result.multipliers)
    normals = jnp.where(is_fixed[:, None] | ~is_active[None, :], 0, normals)
    free = jnp.where(is_fixed[:, None], 0, columns)
    errors = _covariance(residuals, r, free, normals, jacobian.error, is_fixed)
    # A projection does not tell the slopes of the face that it leads to.
    is_unknown = _touches_set(objective, x, columns @ jax.grad(residuals.cost)(r))
    covariance, stderr = (jnp.where(is_unknown, jnp.nan, part) for part in errors)
    stderr = objective.model.layout.unflatten(stderr)
    return replace(result, jac=columns.T, covariance=covariance, stderr=stderr)


def _at_bounds(objective: Objective, x: Array) -> Array:
    """Solving for the constraints may leave a variable some roundings away from its bound."""
    size = jnp.abs(x) if objective.constraints is None else jnp.maximum(jnp.abs(x), objective.lengths(x))
    return jnp.minimum(*objective.pinned(x).room(x)) <= ROUNDINGS * jnp.finfo(x.dtype).eps * size


def _active_rows(objective: Objective, x: Array, normals: Array, values: Any, multipliers: Any) -> Array:
    rows = objective.constraints
    if rows is None:
        return jnp.zeros(0, bool)
    terms = jnp.nan_to_num(jnp.abs(x) @ jnp.abs(normals)) + jnp.abs(values)
    room = jnp.minimum(values - rows.lower, rows.upper - values)
    share: Any = ROUNDINGS * jnp.finfo(x.dtype).eps
    if multipliers is not None:
        share = jnp.where(multipliers == 0, share, share**0.5)
    return room <= share * terms


def _touches_set(objective: Objective, x: Array, gradient: Array) -> Any:
    """Whether a short step downhill leaves a convex set."""
    if objective.projection is None:
        return False
    x, gradient = jax.lax.stop_gradient((x, objective.free_slopes(x, gradient)))
    length = jnp.finfo(x.dtype).eps ** 0.5 * jnp.max(jnp.maximum(jnp.abs(x), objective.lengths(x)))
    outward = objective.clip(x - length * gradient / nonzero(jnp.max(jnp.abs(gradient))))
    return jnp.max(jnp.abs(objective.projection(outward) - outward)) > length / ROUNDINGS


def _covariance(
    residuals: Residuals, r: Array, columns: Array, normals: Array, error: Array, is_fixed: Array
) -> tuple[Array, Array]:
    """s² Z (ZᵀJᵀWJZ)⁻¹ Zᵀ and the roots of its diagonal.

    W holds the weights and the curvature of the loss, and Z spans the moves that keep the active constraints.
    """
    whitened, columns = residuals.whiten(r), jax.vmap(residuals.whiten)(columns)
    if residuals.fit.loss != "linear":
        _, curvatures = jax.jvp(jax.grad(residuals.summed_loss), (whitened,), (jnp.ones_like(r),))
        columns *= jnp.sqrt(jnp.maximum(curvatures, jnp.finfo(r.dtype).eps))[None, :]
    norms = nonzero(row_norms(jax.lax.stop_gradient(columns)))
    is_known = jnp.all(jnp.isfinite(norms)) & jnp.all(jnp.isfinite(normals))
    columns, normals = (jnp.where(is_known, part / norms[:, None], 0) for part in (columns, normals))
    inverse, rank, excess = _inverse_along(columns, normals, error)

    is_open, spread = (excess > 0) & ~is_fixed, jnp.where(is_fixed, 0, 1 / norms)
    if not residuals.fit.absolute_sigma:
        freedom = (residuals.count - rank).astype(r.dtype)
        spread *= jnp.sqrt(2 * residuals.summed_loss(whitened) / jnp.maximum(freedom, 1))
        is_open |= (freedom < 1) & ~is_fixed
    has_open = is_open[:, None] | is_open[None, :]
    covariance = jnp.where(has_open, jnp.inf, spread[:, None] * inverse * spread[None, :])
    varies = ~is_open & ~is_fixed & (jnp.diag(inverse) > 0)
    stderr = jnp.where(is_open, jnp.inf, varies * spread * jnp.sqrt(jnp.where(varies, jnp.diag(inverse), 1)))
    return jnp.where(is_known, covariance, jnp.nan), jnp.where(is_known, stderr, jnp.nan)


def _inverse_along(columns: Array, normals: Array, error: Array) -> tuple[Array, Array, Array]:
    """`_inverse`, within the null space of the constraints. Across it, the identity stands in for J."""
    if not normals.size:
        return _inverse(columns, error)
    normals /= nonzero(row_norms(jax.lax.stop_gradient(normals.T)))[None, :]
    across = normals @ jnp.linalg.pinv(normals, rtol=jnp.finfo(normals.dtype).eps ** (2 / 3))
    along = jnp.eye(len(columns), dtype=columns.dtype) - across
    inverse, rank, excess = _inverse(jnp.concatenate([along @ columns, across], axis=1), error)
    return along @ inverse @ along, rank - jnp.round(jnp.trace(across)), excess


@jax.custom_jvp
def _inverse(columns: Array, error: Array) -> tuple[Array, Array, Array]:
    """The pseudo-inverse of JᵀJ, the rank, and each variable's share of the null space beyond its error."""
    n, m = columns.shape
    R = jnp.linalg.qr(jnp.pad(columns.T, ((0, max(n - m, 0)), (0, 0))), mode="r")
    _, values, vectors = jnp.linalg.svd(R)
    is_seen = values > error * values[0]
    halves = vectors * jnp.where(is_seen, 1 / nonzero(values), 0)[:, None]
    in_null_space = jnp.sum(jnp.where(is_seen[:, None], 0, vectors**2), axis=0)
    # By Wedin's theorem, the null space turns by at most the error of J over the least singular value seen.
    turn = n**0.5 * error / jnp.min(jnp.where(is_seen, values, jnp.inf))
    excess = in_null_space - jnp.minimum(turn**2, error)
    return halves.T @ halves, jnp.sum(is_seen).astype(columns.dtype), excess


@_inverse.defjvp
def _inverse_tangent(primals: Any, tangents: Any) -> tuple[Any, Any]:
    """JAX's own rule for an SVD fails where two singular values are equal."""
    inverse, rank, excess = outputs = _inverse(*primals)
    half = (inverse @ tangents[0]) @ (inverse @ primals[0]).T
    return outputs, (-half - half.T, jnp.zeros_like(rank), jnp.zeros_like(excess))
