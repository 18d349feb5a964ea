"""A descent's gradients: their cost, and what of them to believe when they are estimates or noisy."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.numerics import dot, max_abs, nonzero
from jaxopt_nsg.base.pytree import select
from jaxopt_nsg.core.ledger import Ledger, Point
from jaxopt_nsg.oracles.base import Estimate, Site
from jaxopt_nsg.solvers.local.state import DescentState, Parts

CLEAR_CHANGE = 4.0
"""A change of the gradient shows curvature only if it is this many times its noise."""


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
    units, box = (
        state.units if parts.feasible_direction is not None else parts.units(state),
        parts.objective.box,
    )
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
