"""What a descent method remembers, and its parts bound to one objective."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.pytree import pytree
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.proximal import Prox, Proximal
from jaxopt_nsg.core.solver import SolverState, opening
from jaxopt_nsg.core.stopping import Extent
from jaxopt_nsg.directions.base import Direction, FeasibleDirection
from jaxopt_nsg.directions.spectral import Spectral
from jaxopt_nsg.line_searches.base import Line, LineSearch
from jaxopt_nsg.oracles.verification import Verified
from jaxopt_nsg.solvers.local.noise import Average, Noise


class Target(NamedTuple):
    """The end of a search that follows a prox."""

    prox: Prox
    optimality: Array
    """The largest entry of the gradient mapping."""


@pytree
class DescentState(SolverState):
    gradient: Array
    direction: Array
    line: Line
    forced_step: Array
    """The step that the next pass takes whatever its value, as at the start. Negative during a search."""
    is_fresh: Array
    """The direction knows no curvature."""
    trials: Array
    lowest_step: Array
    lowest_value: Array
    """The lowest trial of this search, to take should the search fail."""
    idle: Array
    """Steps in a row that have lowered neither the value nor `least_optimality`."""
    least_optimality: Array
    origin: Array
    lengths: Array
    units: Array
    """Of the variables that a scaled direction sees. In them, the slopes at the start are about 1."""
    extent: Extent
    start_value: Array
    """Infinite until the start has been evaluated."""
    direction_state: Any
    search_state: Any
    oracle_state: Any
    target: Any
    """None unless the search follows a prox."""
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


@dataclass(frozen=True)
class Parts:
    objective: Objective
    direction: Direction
    search: LineSearch
    gradients: Verified

    @property
    def feasible_direction(self) -> FeasibleDirection | None:
        return self.direction if isinstance(self.direction, FeasibleDirection) else None

    @property
    def follows_prox(self) -> bool:
        """Other directions than the spectral one search along a straight line to a projected point."""
        return self.objective.proximal is not None and isinstance(self.direction, Spectral)

    @property
    def proximal(self) -> Proximal:
        assert self.objective.proximal is not None
        return replace(self.objective.proximal, weight=self.objective.merit_slope)

    def units(self, state: DescentState) -> Any:
        """Those of the variables that the direction sees."""
        if self.objective.units is not None:
            return self.objective.units
        return state.units if self.direction.takes_scaled_moves else 1

    def first_state(self, x: Array) -> DescentState:
        objective = self.objective
        x = x if objective.projection is None else objective.projection(x)
        zero, one, inf = (jnp.asarray(number, x.dtype) for number in (0, 1, jnp.inf))
        count, lengths, handles_noise = jnp.int32(0), objective.lengths(x), objective.may_be_noisy
        target = None
        if self.follows_prox:
            target = Target(Prox.exact(x, self.proximal.first_duals(x)), inf)
        return DescentState(
            **opening(objective, x),
            gradient=jnp.zeros_like(x),
            direction=jnp.zeros_like(x),
            line=Line(inf, -one, one, inf, zero),
            forced_step=zero,
            is_fresh=jnp.asarray(True),
            trials=count,
            lowest_step=zero,
            lowest_value=inf,
            idle=count,
            least_optimality=inf,
            origin=x,
            lengths=lengths,
            units=lengths,
            extent=Extent.open(objective, x),
            start_value=inf,
            direction_state=self.direction.init(objective, x),
            search_state=self.search.init(zero),
            oracle_state=self.gradients.init(x),
            target=target,
            noise=Noise.unknown(zero) if handles_noise else None,
            average=Average.empty(x) if handles_noise else None,
            confirmations=count if handles_noise else None,
        )
