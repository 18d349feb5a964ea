"""The model at a point from an oracle that estimates, or from the five-point differences that replace it."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.numerics import row_norms
from jaxopt_nsg.base.pytree import when
from jaxopt_nsg.core.ledger import Ledger, Point
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.oracles.base import Oracle
from jaxopt_nsg.oracles.jacobian import (
    Jacobian,
    estimate_jacobian,
    first_intervals,
    measure_jacobian,
)
from jaxopt_nsg.solvers.least_squares import dense
from jaxopt_nsg.solvers.least_squares.state import (
    Differences,
    FitState,
)
from jaxopt_nsg.solvers.least_squares.trials import Carry


def differentiate(
    objective: Objective, oracle: Oracle, point: Point, state: FitState, ledger: Ledger
) -> Carry:
    differences: Differences = state.differences

    def by_oracle() -> tuple[Jacobian, Differences, Ledger]:
        narrow = replace(objective, scale=first_intervals(objective, point.x).lengths)
        jacobian, following, spent = estimate_jacobian(
            narrow, oracle, point, differences.oracle_state, ledger
        )
        intervals = first_intervals(objective, point.x).having_seen(differences.intervals.sizes)
        intervals = intervals.having_seen(row_norms(point.aux.residuals[None]))
        is_undefined = ~jnp.all(jnp.isfinite(jacobian.columns))
        intervals = replace(intervals, rounds=is_undefined.astype(jnp.int32))
        return jacobian, Differences(following, intervals, is_undefined), spent

    def precisely() -> tuple[Jacobian, Differences, Ledger]:
        jacobian, intervals, spent = measure_jacobian(objective, point, differences.intervals, ledger)
        return jacobian, Differences(differences.oracle_state, intervals, jnp.asarray(True)), spent

    jacobian, differences, ledger = jax.lax.cond(differences.are_precise | ledger.noisy, precisely, by_oracle)
    following = replace(state, differences=differences)
    return when(
        ~seeks_intervals(following), lambda state: dense.factor(objective, state, point, jacobian), following
    ), ledger


def seeks_intervals(state: FitState) -> Array:
    """Whether the differences are still seeking their intervals."""
    return ~state.differences.intervals.are_settled
