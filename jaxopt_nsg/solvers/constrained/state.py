"""What the method of multipliers remembers."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.pytree import pytree, static
from jaxopt_nsg.core.ledger import Point
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.solver import SolverState
from jaxopt_nsg.inputs.constraint_set import ConstraintSet
from jaxopt_nsg.oracles.intervals import Intervals

VISIT, NEIGHBOUR, LINEARIZE, SOLVE = range(4)
"""The phases: evaluate the point, evaluate its neighbour, linearize and judge it, run the inner solver."""


@pytree
class PenaltySchedule:
    """The user's settings for the merit function."""

    weight: Any
    growth: Any
    uses_multipliers: bool = static()
    """Whether multipliers shift the penalty, which makes it an augmented Lagrangian."""
    scales: bool = static()
    """Whether `weight` belongs to the scaled problem, not to the user's."""


@pytree
class Subproblem:
    """The problem that the inner solver is set."""

    sizes: Array
    """Of the objective and then each constraint, which are divided by them."""
    multipliers: Array
    """In the user's units."""
    weight: Array
    units: Array
    tol: Array
    first_step: Array
    steps: Array
    most_steps: Array
    """How far `steps` may grow."""
    feasibility_phase: Array
    """Whether the objective is left out, to find a feasible point first."""

    def objective(self, objective: Objective, schedule: PenaltySchedule, kept: Any = None) -> Objective:
        """The objective as the inner solver sees it. Rows that it has `kept` by itself need no penalty."""
        weights, shifts = self._penalty(schedule)
        weights = weights if kept is None else jnp.where(kept, 0, weights)

        def merit(fun: Array, values: Array) -> Array:
            overshoot = objective.rows.overshoot(values, shifts) / self.sizes[1:]
            # The rows have size 1, so adding 1 tells a line search how much rounding to expect.
            weight = jnp.where(self.feasibility_phase, 0, 1 / self.sizes[0])
            return 1 + weight * fun + 0.5 * jnp.sum(weights * overshoot**2)

        limits = replace(objective.limits, tol=self.tol, max_steps=self.steps)
        scaled = replace(objective, units=self.units, scale=self.units)
        return replace(scaled, merit=merit, limits=limits, first_step=self.first_step)

    def implied_multipliers(self, rows: ConstraintSet, values: Array, schedule: PenaltySchedule) -> Array:
        """Those whose Lagrangian has the merit function's gradient, in the user's units."""
        weights, shifts = self._penalty(schedule)
        return weights * (rows.overshoot(values, shifts) / self.sizes[1:]) * (self.sizes[0] / self.sizes[1:])

    def _penalty(self, schedule: PenaltySchedule) -> tuple[Array, Any]:
        """The rows' weights in the scaled problem, and the shifts of their values."""
        sizes, ratios = self.sizes[1:], self.sizes[1:] / self.sizes[0]
        weights = self.weight if schedule.scales else 2 * self.weight * sizes * ratios
        return weights, self.multipliers * ratios * (sizes / weights) if schedule.uses_multipliers else 0


@pytree
class OuterState(SolverState):
    phase: Array
    here: Point
    nearby: Point
    inner: Any
    subproblem: Subproblem
    anchor: Array
    """Where the last subproblem started."""
    solved: Array
    """`x` comes straight from an inner solve."""
    gap: Array
    """After the last subproblem; infinite before the first of an attempt."""
    least_error: Array
    idle: Array
    """How many subproblems in a row have failed to halve that error."""
    corrected_gap: Array
    """The gap that the last Newton step set out to close, or 0 if `x` does not come from one."""
    confirmations: Array
    restarts: Array
    best_multipliers: Array
    rows_contradict: Array
    origin: Array
    start_size: Array
    lengths: Array
    intervals: Intervals
    measures_scale: Array
    """The next linearization takes differences, whatever the oracle."""

    def afresh(self) -> "OuterState":
        """For a new attempt, which has made no progress yet."""
        inf = jnp.full_like(self.gap, jnp.inf)
        return replace(self, gap=inf, least_error=inf, idle=jnp.int32(0))
