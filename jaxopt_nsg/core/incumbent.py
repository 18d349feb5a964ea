"""The best point that the finished runs of a global search have found, and what is known of it."""

from dataclasses import replace
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.pytree import pytree
from jaxopt_nsg.core.ledger import Point
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.status import RUNNING, Status, first_status


@pytree
class Incumbent:
    point: Point
    optimality: Array
    status: Array
    """Of the run that ended there, or `RUNNING` if another could still gain."""
    multipliers: Any

    @classmethod
    def unpolished(cls, point: Point, multipliers: Any = None) -> "Incumbent":
        return Incumbent(point, jnp.full_like(point.value, jnp.inf), jnp.int32(RUNNING), multipliers)

    @property
    def is_proven(self) -> Array:
        return self.status == Status.CONVERGED

    def reopened(self) -> Self:
        return replace(self, status=jnp.full_like(self.status, RUNNING))

    def replaces(self, objective: Objective, record: "Incumbent", rounding: Array, margin: Any = 0) -> Array:
        """Whether this is lower by `margin`. Within `rounding`, the one that is proven stationary wins."""
        margin += rounding * (record.is_proven.astype(rounding.dtype) - self.is_proven)
        if not objective.has_open_constraints:
            return self.point.value < record.point.value - margin
        return self.point.beats(replace(record.point, fun=record.point.fun - margin))

    def rounding(self, objective: Objective, first_value: Array) -> Array:
        """A small value may be the difference of terms as large as the first one."""
        level = jnp.maximum(jnp.abs(self.point.value), jnp.abs(first_value) / 8)
        return 64 * objective.model.resolution * jnp.where(jnp.isfinite(level), level, 0)


def verdict(is_proven: Array, status: Array) -> Array:
    """A global search spends its budget, or a whole grid, and has converged if its answer is stationary."""
    is_spent = (status == Status.MAX_STEPS) | (status == Status.MAX_EVALS) | (status == Status.STALLED)
    return first_status((is_spent & is_proven, Status.CONVERGED), otherwise=status)
