"""What sequential quadratic programming remembers."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.pytree import pytree
from jaxopt_nsg.core.ledger import Point
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.solver import SolverState
from jaxopt_nsg.oracles.intervals import Intervals, Slopes
from jaxopt_nsg.solvers.constrained.kkt import KKT
from jaxopt_nsg.solvers.constrained.linearization import Linearization
from jaxopt_nsg.solvers.constrained.state import constraints_of


@pytree
class Search:
    """A line search on the merit function `f + Σ weight · violation`."""

    step: Array
    correction: Array
    """What takes the end of the step back onto curved constraints, or zeros."""
    share: Array
    """Of the step, for the next trial."""
    weights: Array
    predicted: Array
    """The decrease that the linearization promises for the whole step."""
    trials: Array
    bends: Array
    """What the linearization missed of each constraint at a rejected trial, or zeros."""
    is_forced: Array
    """The next point is taken whatever its value, as the start is."""


@pytree
class Differences:
    """Only for an oracle that estimates."""

    oracle_state: Any
    intervals: Intervals
    measured: Slopes
    """By the last five-point differences."""
    are_due: Array
    """A point has been accepted, and the next pass finds its slopes."""
    are_precise: Array
    """Five-point differences have replaced the oracle, which had led nowhere."""


@pytree
class SQPState(SolverState):
    origin: Array
    first_value: Array
    here: Point
    slopes: Array
    """At `here`: of the objective, and then of each constraint."""
    arrived: Point
    """The last point that the search accepted."""
    lengths: Array
    hessian: Array
    """B, which stands for the Lagrangian's, in the variables `x / lengths`. Zeros until it has a size."""
    is_guess: Array
    """B has seen no step."""
    multipliers: Array
    best_multipliers: Array
    sizes: Array
    curvatures: Array
    """Of each row, as `KKT` and `Linearization` define them."""
    search: Search
    failures: Array
    """Failed searches since the last real progress."""
    level: Array
    """Steps in a row that have gained nothing beyond rounding."""
    restores: Array
    """The objective is left out until a point is feasible."""
    start_size: Array
    differences: Any

    def kkt(self, objective: Objective) -> KKT:
        units, errors, curvatures, yes = self.lengths, None, self.curvatures, jnp.asarray(True)
        if self.differences is not None:
            measured = self.differences.measured
            errors = jnp.where(self.is_conclusive, measured.errors, 0) * units
            curvatures = jnp.where(
                self.is_conclusive, jnp.max((measured.curvature * units) ** 2, 1), curvatures
            )
        linear = Linearization(with_rows(self.here), units, self.slopes * units, errors, curvatures, yes, yes)
        return KKT(objective, constraints_of(objective), linear, self.sizes, self.start_size)

    @property
    def is_conclusive(self) -> Any:
        """Whether the slopes are exact, or come from five-point differences."""
        return True if self.differences is None else self.differences.are_precise


def with_rows(point: Point) -> Point:
    """A point of a problem without constraints gets an empty vector of them."""
    if point.constraints is not None:
        return point
    return replace(
        point, constraints=point.x[:0], maxcv=jnp.zeros_like(point.fun), feasible=jnp.asarray(True)
    )
