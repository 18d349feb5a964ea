"""The Jacobian at the answer of a fit."""

from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.pytree import select, when
from jaxopt_nsg.core.ledger import Ledger, Point
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.solver import Solver
from jaxopt_nsg.oracles.base import Oracle
from jaxopt_nsg.oracles.exact import Autodiff
from jaxopt_nsg.oracles.intervals import ORDER, Intervals, measure
from jaxopt_nsg.oracles.jacobian import Jacobian, first_intervals, measure_jacobian, visit_exactly

T = TypeVar("T")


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
    if not _reports_covariance(objective):
        return 0
    return _jacobian_cost(solver, objective) * (not solver.keeps_jacobian(objective)) + _rows_cost(objective)


def _rows_cost(objective: Objective) -> int:
    rows = objective.constraints
    is_free = rows is None or (rows.values.is_differentiable and not rows.reads_outputs)
    return 0 if is_free else ORDER * objective.size


def _jacobian_cost(solver: Solver, objective: Objective) -> int:
    return ORDER * objective.size if _exact_oracle(solver, objective) is None else 2


def closing_jacobian(
    solver: Solver, objective: Objective, state: Any, point: Point, ledger: Ledger
) -> tuple[Jacobian | None, Ledger]:
    """Of the residuals and then the constraints. It is NaN if the budget does not cover it."""
    if not _reports_covariance(objective):
        return None, ledger
    jacobian, ledger = _of_residuals(solver, objective, state, point, ledger)
    if objective.constraints is None:
        return jacobian, ledger
    slopes, ledger = _of_constraints(objective.pinned(point.x), point, ledger)
    columns = jnp.concatenate([jacobian.columns, slopes.T], axis=1)
    return replace(jacobian, columns=columns, constraints=point.constraints), ledger


def _of_constraints(objective: Objective, point: Point, ledger: Ledger) -> tuple[Array, Ledger]:
    rows, cost = objective.rows, _rows_cost(objective)
    if not cost:
        differentiate = jax.jacfwd if rows.values.has_forward_mode else jax.jacrev
        return differentiate(rows.at)(point.x, None), ledger
    unknown = jnp.full((rows.lower.size, objective.size), jnp.nan, objective.dtype)
    if objective.moving is not None and not objective.moving.size:
        return jnp.zeros_like(unknown), ledger

    def one_round(intervals: Intervals, ledger: Ledger) -> tuple[Array, Intervals, Ledger]:
        found, intervals, ledger = measure(objective, intervals, point, ledger)
        return found.slopes[1:], intervals, ledger

    intervals = Intervals.open(objective.lengths(point.x), jnp.zeros_like(point.rows))
    return _until_settled(objective, one_round, unknown, intervals, point.is_defined, ledger)


def _until_settled(
    objective: Objective, one_round: Any, unknown: T, intervals: Intervals, is_needed: Array, ledger: Ledger
) -> tuple[T, Ledger]:
    is_due = lambda ledger: is_needed & (ORDER * objective.size <= objective.limits.max_evals - ledger.cost)
    begun = replace(intervals, rounds=(~ledger.noisy).astype(jnp.int32))
    start: Any = unknown, begun, ledger, jnp.asarray(True)
    slopes, _, ledger, _ = jax.lax.while_loop(
        lambda carry: is_due(carry[2]) & (carry[3] | ~carry[1].are_settled),
        lambda carry: (*one_round(carry[1], carry[2]), jnp.asarray(False)),
        start,
    )
    return slopes, ledger


def _of_residuals(
    solver: Solver, objective: Objective, state: Any, point: Point, ledger: Ledger
) -> tuple[Jacobian, Ledger]:
    """The solver's own, or one that is paid for now."""
    unknown, oracle = Jacobian.unknown(objective), _exact_oracle(solver, objective)
    is_needed = jnp.isfinite(point.fun)
    if solver.keeps_jacobian(objective):
        x, kept = solver.jacobian(objective, state)
        is_needed &= jnp.any(x != point.x)
        unknown = select(is_needed, unknown, kept)
    cost, objective = _jacobian_cost(solver, objective), objective.pinned(point.x)
    if objective.moving is not None and not objective.moving.size:
        return replace(unknown, columns=jnp.zeros_like(unknown.columns)), ledger
    if oracle is None:
        one_round = partial(measure_jacobian, objective, point)
        intervals = first_intervals(objective, point.x)
        return _until_settled(objective, one_round, unknown, intervals, is_needed, ledger)

    def exactly(carry: tuple[Jacobian, Ledger]) -> tuple[Jacobian, Ledger]:
        _, jacobian, spent = visit_exactly(objective, oracle, point.x, carry[1])
        return jacobian(), spent.charge(gradients=1)

    return when(is_needed & (cost <= objective.limits.max_evals - ledger.cost), exactly, (unknown, ledger))
