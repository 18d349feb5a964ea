"""The state of a descent method."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.core.pytree import pytree
from jaxopt_nsg.core.solver import SolverState, opening
from jaxopt_nsg.core.vectors import max_abs
from jaxopt_nsg.line_searches.search import Line
from jaxopt_nsg.solvers.descent.parts import Parts
from jaxopt_nsg.solvers.noise import Average, Noise


@pytree
class DescentState(SolverState):
    gradient: Array
    direction: Array
    line: Line
    landing: Array
    """The step of the next pass if that is a landing, and otherwise negative."""
    forget: Array
    """The direction starts afresh at the next point."""
    trials: Array
    lowest_step: Array
    lowest_value: Array
    """The lowest trial of this search, to land on should the search fail."""
    failures: Array
    """Failed searches since the last real progress that no better gradient could mend."""
    idle: Array
    least_optimality: Array
    start_value: Array
    """Infinite until the start has been evaluated."""
    start_size: Array
    direction_state: Any
    search_state: Any
    oracle_state: Any
    noise: Any
    average: Any
    confirmations: Any
    """How many gradients in a row have looked stationary. The last three fields are None without noise."""

    @property
    def at_start(self) -> Array:
        return jnp.isinf(self.start_value)

    @property
    def noisy(self) -> Array:
        return jnp.asarray(False) if self.noise is None else self.noise.variance > 0


def first_state(parts: Parts, x: Array) -> DescentState:
    objective = parts.objective
    x = x if objective.projection is None else objective.projection(x)
    zero, one, inf = (jnp.asarray(number, x.dtype) for number in (0, 1, jnp.inf))
    count = jnp.int32(0)
    handles_noise = objective.may_be_noisy and parts.safeguarded
    return DescentState(
        **opening(objective, x),
        gradient=jnp.zeros_like(x),
        direction=jnp.zeros_like(x),
        line=Line(inf, -one, one, inf, zero),
        landing=zero,
        forget=jnp.asarray(True),
        trials=count,
        lowest_step=zero,
        lowest_value=inf,
        failures=count,
        idle=count,
        least_optimality=inf,
        start_value=inf,
        start_size=jnp.maximum(1, max_abs(x)),
        direction_state=parts.direction.init(objective, x),
        search_state=parts.search.init(zero),
        oracle_state=parts.gradients.init(x),
        noise=Noise.unknown(zero) if handles_noise else None,
        average=Average.empty(x) if handles_noise else None,
        confirmations=count if handles_noise else None,
    )
