"""The best point that the finished runs of a global search have found, and what is known of it."""

from dataclasses import replace
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.pytree import pytree
from jaxopt_nsg.core.ledger import Point
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.status import RUNNING, Status, first_status
from jaxopt_nsg.inputs.constraint_set import ROUNDINGS


@pytree
class Incumbent:
    point: Point
    optimality: Array
    status: Array
    """Of the run that ended there, or `RUNNING` if another could still gain."""
    multipliers: Any = None

    @classmethod
    def unpolished(cls, point: Point, multipliers: Any = None) -> Self:
        return cls(point, jnp.full_like(point.value, jnp.inf), jnp.int32(RUNNING), multipliers)

    @property
    def is_proven(self) -> Array:
        return self.status == Status.CONVERGED

    def reopened(self) -> Self:
        return replace(self, status=jnp.full_like(self.status, RUNNING))

    def yields_to(self, rival: Self, objective: Objective, first_value: Array, margin: Any = 0) -> Array:
        """Whether `rival` is lower by `margin`. Within rounding, the one that is proven stationary wins."""
        rounding = self.rounding(objective, first_value)
        margin += rounding * (self.is_proven.astype(rounding.dtype) - rival.is_proven)
        if not objective.has_open_constraints:
            return rival.point.value < self.point.value - margin
        if rival.multipliers is not None:
            # Further out, linear rows are rounded more coarsely, and a point may owe its value to that.
            further = jnp.maximum(jnp.abs(rival.point.x) - jnp.abs(self.point.x), 0)
            worth = jnp.abs(rival.multipliers) @ objective.rows.terms(further)
            margin += ROUNDINGS * jnp.finfo(worth.dtype).eps * jnp.where(jnp.isfinite(worth), worth, 0)
        return rival.point.beats(replace(self.point, fun=self.point.fun - margin))

    def rounding(self, objective: Objective, first_value: Array) -> Array:
        """A small value may be the difference of terms as large as the first one."""
        level = jnp.maximum(jnp.abs(self.point.value), jnp.abs(first_value) / 8)
        return 64 * objective.model.resolution * jnp.where(jnp.isfinite(level), level, 0)

    def verdict(self, status: Array) -> Array:
        """A global search spends its budget or a whole grid, and has converged if this is stationary."""
        is_spent = (status == Status.MAX_STEPS) | (status == Status.MAX_EVALS) | (status == Status.STALLED)
        return first_status((is_spent & self.is_proven, Status.CONVERGED), otherwise=status)
