"""What a solve by rounds remembers."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.core.constraint_set import ConstraintSet
from jaxopt_nsg.core.ledger import Point
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.pytree import pytree, static
from jaxopt_nsg.core.solver import SolverState

VISIT, NEIGHBOUR, REVIEW, SOLVE = range(4)
"""The phases: evaluate the point, evaluate its neighbour, survey and judge it, run the inner solver."""


@pytree
class Schedule:
    """The user's settings for the merit function."""

    weight: Any
    growth: Any
    shifts: bool = static()
    """Whether multipliers shift the penalty, which makes it an augmented Lagrangian."""
    scales: bool = static()
    """Whether `weight` belongs to the scaled problem, not to the user's."""


@pytree
class Round:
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
    seeks: Array
    """Whether the objective is left out, to find a feasible point first."""

    def pose(self, objective: Objective, schedule: Schedule) -> Objective:
        """The objective as the inner solver sees it."""
        weights, shifts = self._penalty(schedule)

        def merit(fun: Array, values: Array) -> Array:
            overshoot = constraints_of(objective).overshoot(values, shifts) / self.sizes[1:]
            # The rows have size 1, so adding 1 tells a line search how much rounding to expect.
            return (
                1 + jnp.where(self.seeks, 0, 1 / self.sizes[0]) * fun + 0.5 * jnp.sum(weights * overshoot**2)
            )

        limits = replace(objective.limits, tol=self.tol, max_steps=self.steps)
        return replace(
            objective,
            merit=merit,
            limits=limits,
            units=self.units,
            scale=self.units,
            first_step=self.first_step,
        )

    def implied_multipliers(self, rows: ConstraintSet, values: Array, schedule: Schedule) -> Array:
        """Those whose Lagrangian has the merit function's gradient, in the user's units."""
        weights, shifts = self._penalty(schedule)
        return weights * (rows.overshoot(values, shifts) / self.sizes[1:]) * (self.sizes[0] / self.sizes[1:])

    def _penalty(self, schedule: Schedule) -> tuple[Array, Any]:
        """The rows' weights in the scaled problem, and the shifts of their values."""
        sizes, ratios = self.sizes[1:], self.sizes[1:] / self.sizes[0]
        weights = self.weight if schedule.scales else 2 * self.weight * sizes * ratios
        return weights, self.multipliers * ratios * (sizes / weights) if schedule.shifts else 0


@pytree
class Attempt:
    """The progress since the start, or since the last restart."""

    gap: Array
    """After the last round; infinite before the first."""
    least_error: Array
    idle: Array
    """How many rounds in a row have failed to halve that error."""

    @classmethod
    def open(cls, x: Array) -> "Attempt":
        inf = jnp.asarray(jnp.inf, x.dtype)
        return cls(inf, inf, jnp.int32(0))

    @property
    def is_gaining(self) -> Array:
        return jnp.isfinite(self.gap) & (self.idle == 0)

    def after_round(self, gap: Array, error: Array) -> "Attempt":
        gains = error < self.least_error / 2
        return Attempt(gap, jnp.where(gains, error, self.least_error), jnp.where(gains, 0, self.idle + 1))


@pytree
class RoundsState(SolverState):
    phase: Array
    here: Point
    nearby: Point
    anchor: Array
    """Where the last round started."""
    start_size: Array
    inner: Any
    solved: Array
    """`x` comes straight from an inner solve."""
    corrected_gap: Array
    """The gap that the last Newton step set out to close, or 0 if `x` does not come from one."""
    polishes: Array
    """How many extra Newton steps were taken from points that already passed."""
    confirmations: Array
    restarts: Array
    round: Round
    attempt: Attempt
    best_multipliers: Array
    scale: Any
    rows_contradict: Array


def constraints_of(objective: Objective) -> ConstraintSet:
    assert objective.constraints is not None
    return objective.constraints
