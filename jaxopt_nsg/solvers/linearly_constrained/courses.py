"""What the feasible directions share: each plots a `Course` through a region."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.pytree import pytree, when
from jaxopt_nsg.directions.direction import FeasibleDirection, Move
from jaxopt_nsg.linear.region import Course, Region


@pytree
class Log:
    course: Course
    memory: Any


@dataclass(frozen=True)
class Navigator(FeasibleDirection):
    """A direction bound to one region. Its first state comes from `open`, since that needs a chart."""

    region: Region

    @abstractmethod
    def plot(self, log: Log, move: Move) -> tuple[Log, Any]:
        """The log with the next course, and the multiple of its direction to try first."""

    def empty_memory(self, x: Array) -> Any:
        return None

    def open(self, x: Array, chart: Any) -> Log:
        zeros, inf = jnp.zeros_like(x), jnp.asarray(jnp.inf, x.dtype)
        course = Course(
            zeros, inf, zeros, inf, jnp.zeros_like(self.region.sides.lower), (zeros, zeros), chart
        )
        return Log(course, self.empty_memory(x))

    def init(self, objective: Objective, x: Array) -> None:
        return None

    def turn(self, state: Log, move: Move) -> tuple[Array, Any, Log]:
        log, first = self.plot(state, move)
        return jnp.where(log.course.longest > 0, log.course.direction, 0), first, log

    def reduced(self, state: Log) -> tuple[Array, Array]:
        return state.course.reduced

    def allowed_step(self, state: Log, x: Array, step: Array) -> Array:
        return self.region.nudge(state.course.chart, x, step) - x

    def chart_for(self, log: Log, move: Move) -> Any:
        """A fresh move may come with another scale."""
        return when(move.fresh, lambda chart: self.region.rescaled(chart, move.span), log.course.chart)

    def longest(self, state: Log) -> Array:
        return state.course.longest

    def trial(self, state: Log, x: Array, step: Array) -> Array:
        return jnp.where(jnp.any(step != 0), self.region.arrive(x, step + state.course.repair), x)

    def optimality(self, state: Log, x: Array, gradient: Array, error: Array | None) -> Array:
        # With the multipliers fixed, the Lagrangian's gradient errs no more than the gradient does.
        return state.course.optimality + (0 if error is None else jnp.max(error))


class ToVertex(Navigator):
    """Frank and Wolfe's direction."""

    def plot(self, log: Log, move: Move) -> tuple[Log, float]:
        return Log(
            self.region.to_vertex(self.chart_for(log, move), move.x, move.gradient, move.y, move.span), None
        ), 1.0
