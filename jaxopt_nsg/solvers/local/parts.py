"""What a descent remembers, and its parts on one objective: above all, which gradients to believe."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.numerics import dot, max_abs, nonzero
from jaxopt_nsg.base.pytree import pytree, select
from jaxopt_nsg.core.ledger import Ledger, Point
from jaxopt_nsg.core.noise import Average, Noise
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.proximal import Prox, Proximal
from jaxopt_nsg.core.solver import SolverState, opening
from jaxopt_nsg.core.stopping import Extent
from jaxopt_nsg.directions.base import Direction
from jaxopt_nsg.directions.feasible import FeasibleDirection
from jaxopt_nsg.directions.spectral import Spectral
from jaxopt_nsg.line_searches.base import Line, LineSearch
from jaxopt_nsg.oracles.base import Estimate, Site
from jaxopt_nsg.oracles.verification import Verified

CLEAR_CHANGE = 4.0
"""A change of the gradient shows curvature only if it is this many times its noise."""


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


def gradient_cost(parts: Parts, state: DescentState, ledger: Ledger) -> Any:
    repeats = 0 if state.noise is None else state.noise.cost(ledger)
    return parts.gradients.cost(state.oracle_state) + repeats


def gradient_if(
    wanted: Array, parts: Parts, site: Site, state: DescentState, ledger: Ledger
) -> tuple[Point, Estimate, DescentState, Ledger]:
    # Probes never change the record, nor the point unless it is noisy, so neither passes through the branch.
    def estimate() -> tuple[Any, ...]:
        here, point, noise, spent = site, None, state.noise, ledger
        if noise is not None:
            point, noise, spent = noise.measure(parts.objective, site.point, spent)
            here = replace(site, point=point, noise=noise.sigma)
        estimate, oracle_state, spent = parts.gradients.estimate(here, state.oracle_state, spent)
        return point, estimate, oracle_state, noise, replace(spent, best=None)  # type: ignore[arg-type]

    def skip() -> tuple[Any, ...]:
        point, nothing = None if state.noise is None else site.point, parts.gradients.blank(state.x)
        return point, nothing, state.oracle_state, state.noise, replace(ledger, best=None)  # type: ignore[arg-type]

    point, result, oracle_state, noise, spent = jax.lax.cond(wanted, estimate, skip)
    state = replace(state, oracle_state=oracle_state, noise=noise)
    return site.point if point is None else point, result, state, replace(spent, best=ledger.best)


def working_gradient(parts: Parts, estimate: Estimate, state: DescentState) -> Array:
    """The gradient to search by. A sketch, unlike the unbiased estimate, has the right slope."""
    if estimate.sketch is None:
        return estimate.gradient
    # In scaled variables too, it has to point along the direction that was explored.
    units = parts.units(state)
    explored = estimate.sketch / nonzero(max_abs(estimate.sketch)) / units
    explored /= nonzero(max_abs(explored))
    sketch = explored * (dot(estimate.sketch, explored * units) / nonzero(dot(explored, explored))) / units
    return jnp.where(parts.gradients.is_whole(state.oracle_state), estimate.gradient, sketch)


def nominate(
    parts: Parts, state: DescentState, point: Point, estimate: Estimate, optimality: Array, claims: Array
) -> DescentState:
    """The lowest point so far, or under noise the average. A claimed point wins within rounding."""
    is_best = point.value <= state.best.value + jnp.where(claims, 32 * state.line.slack, 0)
    nominated = select(is_best, (point, optimality), (state.best, state.optimality))
    if state.noise is not None:
        units = parts.units(state)
        state = replace(state, average=state.average.add(point, estimate.gradient, state.noise.sigma, units))
        averaged = state.average.nominee(parts.objective, point, units), jnp.full_like(optimality, jnp.inf)
        nominated = select(state.noisy & ~claims, averaged, nominated)
    return replace(state, best=nominated[0], optimality=nominated[1])


def gradient_change(
    parts: Parts, state: DescentState, point: Point, estimate: Estimate, s: Array, y: Array
) -> tuple[Array, Any]:
    """The change of the gradient, and whether it is more than noise."""
    units = state.units if parts.feasible_direction is not None else parts.units(state)
    box = parts.objective.box
    if estimate.sketch is not None:
        # Two sketches explore unrelated directions, so the curvature comes from the values instead.
        second = 2 * (point.value - state.line.value - dot(s, state.gradient))
        scaled = s / units
        curvature = second / jnp.maximum(dot(scaled, scaled), jnp.finfo(s.dtype).tiny)
        is_clear = jnp.abs(second) > CLEAR_CHANGE * (state.line.slack + dot(jnp.abs(s), estimate.error))
        return curvature * scaled / units, is_clear
    if box is not None:
        y = jnp.where((s == 0) & ((point.x == box.lower) | (point.x == box.upper)), 0, y)
    if estimate.error is None:
        return y, True
    change, error = y * units, estimate.error * units
    return y, dot(change, change) >= 2 * CLEAR_CHANGE**2 * dot(error, error)
