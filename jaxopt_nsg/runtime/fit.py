"""The result of a fit: its Jacobian, and the covariance that follows `scipy.optimize.curve_fit`."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.numerics import nonzero, row_norms
from jaxopt_nsg.base.pytree import select, when
from jaxopt_nsg.core.ledger import Ledger, Point
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.solver import Solver
from jaxopt_nsg.inputs.residuals import Residuals
from jaxopt_nsg.oracles.base import Oracle
from jaxopt_nsg.oracles.exact import Autodiff
from jaxopt_nsg.oracles.intervals import ORDER
from jaxopt_nsg.oracles.jacobian import Jacobian, first_intervals, measure_jacobian, visit_exactly
from jaxopt_nsg.runtime.result import Result


def _reports_covariance(objective: Objective) -> bool:
    residuals = objective.model.residuals
    if residuals is None:
        return False
    is_wanted = residuals.fit.covariance
    return residuals.is_small(objective.size) if is_wanted is None else is_wanted


def _exact_oracle(solver: Solver, objective: Objective) -> Oracle | None:
    """A solver that estimates its gradients may do so because JAX's are wrong, as for a table look-up."""
    named = [oracle for oracle in solver.oracles if oracle is not None]
    if named:
        return named[0] if named[0].exact else None
    return Autodiff() if objective.is_differentiable else None


def closing_cost(solver: Solver, objective: Objective) -> int:
    """The least that the Jacobian at the answer costs."""
    is_needed = _reports_covariance(objective) and not solver.keeps_jacobian(objective)
    return _jacobian_cost(solver, objective) if is_needed else 0


def _jacobian_cost(solver: Solver, objective: Objective) -> int:
    return ORDER * objective.size if _exact_oracle(solver, objective) is None else 2


def closing_jacobian(
    solver: Solver, objective: Objective, state: Any, point: Point, ledger: Ledger
) -> tuple[Jacobian | None, Ledger]:
    """The solver's own, or one that is paid for now. It is NaN if the budget does not cover that."""
    if not _reports_covariance(objective):
        return None, ledger
    unknown, oracle = Jacobian.unknown(objective), _exact_oracle(solver, objective)
    is_needed = jnp.isfinite(point.fun)
    if solver.keeps_jacobian(objective):
        x, kept = solver.jacobian(objective, state)
        is_needed &= jnp.any(x != point.x)
        unknown = select(is_needed, unknown, kept)
    cost, objective = _jacobian_cost(solver, objective), objective.pinned(point.x)
    if objective.moving is not None and not objective.moving.size:
        return replace(unknown, columns=jnp.zeros_like(unknown.columns)), ledger
    is_due = lambda ledger: is_needed & (cost <= objective.limits.max_evals - ledger.cost)
    if oracle is not None:

        def exactly(carry: tuple[Jacobian, Ledger]) -> tuple[Jacobian, Ledger]:
            _, jacobian, spent = visit_exactly(objective, oracle, point.x, carry[1])
            return jacobian(), spent.charge(gradients=1)

        return when(is_due(ledger), exactly, (unknown, ledger))
    intervals = replace(first_intervals(objective, point.x), rounds=(~ledger.noisy).astype(jnp.int32))
    jacobian, _, ledger, _ = jax.lax.while_loop(
        lambda carry: is_due(carry[2]) & (carry[3] | ~carry[1].are_settled),
        lambda carry: (*measure_jacobian(objective, point, carry[1], carry[2]), jnp.asarray(False)),
        (unknown, intervals, ledger, jnp.asarray(True)),
    )
    return jacobian, ledger


def as_fit(result: Result, objective: Objective) -> Result:
    """The result as the user gets it. This follows the solve, since LAPACK would end its fast path."""
    residuals = objective.model.residuals
    if residuals is None:
        return result
    r, jacobian = result.aux.residuals, result.jac
    result = replace(result, residuals=residuals.layout.unflatten(r), aux=result.aux.aux)
    if jacobian is None:
        return result
    is_fixed = jnp.equal(*objective.pinned(objective.model.layout.flatten(result.x)).bounds)
    columns = jnp.where(is_fixed[:, None], 0, jacobian.columns)
    covariance, stderr = _covariance(residuals, r, columns, jacobian.error, is_fixed)
    stderr = objective.model.layout.unflatten(stderr)
    return replace(result, jac=columns.T, covariance=covariance, stderr=stderr)


def _covariance(
    residuals: Residuals, r: Array, columns: Array, error: Array, is_fixed: Array
) -> tuple[Array, Array]:
    """s² (JᵀWJ)⁻¹ and the roots of its diagonal. W holds the weights and the curvature of the loss."""
    whitened, columns = residuals.whiten(r), jax.vmap(residuals.whiten)(columns)
    if residuals.fit.loss != "linear":
        _, curvatures = jax.jvp(jax.grad(residuals.summed_loss), (whitened,), (jnp.ones_like(r),))
        columns *= jnp.sqrt(jnp.maximum(curvatures, jnp.finfo(r.dtype).eps))[None, :]
    norms = nonzero(row_norms(jax.lax.stop_gradient(columns)))
    is_known = jnp.all(jnp.isfinite(norms))
    inverse, rank, excess = _inverse(jnp.where(is_known, columns / norms[:, None], 0), error)

    is_open, spread = (excess > 0) & ~is_fixed, jnp.where(is_fixed, 0, 1 / norms)
    if not residuals.fit.absolute_sigma:
        freedom = (residuals.count - rank).astype(r.dtype)
        spread *= jnp.sqrt(2 * residuals.summed_loss(whitened) / jnp.maximum(freedom, 1))
        is_open |= (freedom < 1) & ~is_fixed
    has_open = is_open[:, None] | is_open[None, :]
    covariance = jnp.where(has_open, jnp.inf, spread[:, None] * inverse * spread[None, :])
    variances = jnp.where(is_open | is_fixed, 1, jnp.diag(inverse))
    stderr = jnp.where(is_open, jnp.inf, spread * jnp.sqrt(variances))
    return jnp.where(is_known, covariance, jnp.nan), jnp.where(is_known, stderr, jnp.nan)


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
