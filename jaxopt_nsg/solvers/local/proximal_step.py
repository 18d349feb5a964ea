"""The spectral step under a regularizer or in a convex set: the path x(t) = prox(x - t α g, t α).

That is SpaRSA, of Wright, Nowak and Figueiredo. Each trial is itself a value of the prox, so its zeros are
exact. The stopping test reads the gradient mapping (x - x(t)) / (t α) in place of the gradient.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.numerics import dot, max_abs, nonzero
from jaxopt_nsg.base.pytree import when
from jaxopt_nsg.core.proximal import Prox, Proximal
from jaxopt_nsg.core.scaling import shared
from jaxopt_nsg.core.stopping import tau
from jaxopt_nsg.directions.base import FIRST_STEP, Move
from jaxopt_nsg.directions.spectral import CorrectedSpectral, Spectral
from jaxopt_nsg.solvers.local.parts import Parts
from jaxopt_nsg.solvers.local.state import DescentState, Target

INNER_STEPS, INNER_SHARE = 10, 0.1
"""A quasi-Newton model gets this many steps, or until its gradient mapping has fallen to this share."""


def turn(parts: Parts, state: DescentState, move: Move) -> tuple[Array, Any, Target]:
    """The slope of the path, the direction's new state, and x(1). The move is in the user's units."""
    x, gradient, proximal, units = move.x, move.gradient, parts.proximal, parts.units(state.scale)
    assert isinstance(parts.direction, Spectral)
    prox = lambda step, steps: proximal(x + step, steps).x - x
    slopes = jnp.abs(move.slopes()) + proximal.pull(move.span)
    scaled = replace(move, prox=prox if proximal.is_exact else None, free_slopes=slopes)
    scaled = scaled.in_units(units, parts.per_unit(state.scale))
    if not proximal.is_exact:
        # An inner iteration is too dear, and too rough, to find the face. This y makes each rule BB1.
        scaled = replace(scaled, y=scaled.s * (dot(move.s, move.y) / nonzero(dot(scaled.s, scaled.s))))
    direction_state = parts.direction.with_alpha(state.direction_state, scaled)
    steps = direction_state.scale * units * units
    target = _prox(parts, state, x - steps * gradient, steps)
    # This bounds g·d + h(x + d) - h(x) from above, and does not cancel to rounding as that does.
    mapping = (x - target.x) / steps
    slope = dot(target.x - x, mapping)
    if isinstance(parts.direction, CorrectedSpectral) and proximal.is_exact:
        target = target._replace(x=_quasi_newton_point(proximal, move, steps, target.x, -slope))
    return slope, direction_state, Target(target, max_abs(mapping * (1 if parts.tests else units)))


def _quasi_newton_point(proximal: Proximal, move: Move, steps: Array, first: Array, size: Array) -> Array:
    """Minimise g·d + dᵀB d / 2 + h(x + d) by spectral steps, from the `first`, whose d·d / α is `size`.

    B is the memoryless BFGS matrix, as in the projected quasi-Newton method of Schmidt and others. The steps
    call the prox, and never f. They save about a third of the evaluations.
    """
    x, s, y = move.x, move.s, move.y
    sy, ss = dot(s, y), dot(s, s / steps)
    times_B = lambda d: (d - s * (dot(s, d / steps) / ss)) / steps + y * (dot(y, d) / sy)

    def iterate(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        count, u, moved, gradient, _ = carry
        change = times_B(moved)
        alpha = dot(moved, moved / steps) / dot(moved, change)
        following = proximal(u - alpha * steps * (gradient + change), alpha * steps).x
        following = jnp.where((alpha > 0) & jnp.isfinite(alpha), following, u)
        moved = following - u
        return count + 1, following, moved, gradient + change, dot(moved, moved / steps) / alpha**2

    is_curved = ~move.fresh & move.reliable & (sy > 0)
    goes_on = lambda carry: is_curved & (carry[0] < INNER_STEPS) & (carry[4] > INNER_SHARE**2 * size)
    start: tuple[Array, ...] = (jnp.int32(1), first, first - x, move.gradient, size)
    return jax.lax.while_loop(goes_on, iterate, start)[1]


def point_on_path(parts: Parts, state: DescentState, t: Array, straight: Array) -> Array:
    """x(t). A pass that stays, or only looks, goes to its `straight` point."""
    is_on_path = (t > 0) & jnp.logical_not(state.looks | state.is_on_ray)
    steps = t * _steps(parts, state)
    nearer = lambda _: _prox(parts, state, state.x - steps * state.gradient, steps).x
    return when(is_on_path & (t != 1), nearer, jnp.where(is_on_path, state.target.prox.x, straight))


def free_slopes(
    parts: Parts, state: DescentState, gradient: Array, s: Array, y: Array
) -> tuple[Array, Array]:
    """The gradient mapping and its last change.

    Their step is short enough to stay near, and long enough to outlast the rounding of x, however wrong α is.
    """
    objective, proximal, x = parts.objective, parts.proximal, state.x
    if not proximal.is_exact:
        slopes = (x - state.target.prox.x) / _steps(parts, state)
        is_lost = x - _steps(parts, state) * gradient == x
        return jnp.where(is_lost, objective.free_slopes(x, gradient), slopes), y
    size, eps = (lambda vector: shared(jnp.abs(vector), proximal.coupled)), objective.model.resolution
    reach = jnp.maximum(FIRST_STEP * size(state.evidence.travel(x)), eps ** (2 / 3) * size(x))
    reach = jnp.where(reach > 0, reach, eps**0.5 * state.scale.lengths)
    pull = proximal.pull(state.scale.lengths)

    def mapped(x: Array, gradient: Array) -> Array:
        steps = reach / nonzero(size(jnp.abs(gradient) + pull))
        slopes = (x - proximal(x - steps * gradient, steps).x) / steps
        return jnp.where(proximal.touched, slopes, objective.free_slopes(x, gradient))

    slopes = mapped(x, gradient)
    return slopes, slopes - mapped(x - s, state.gradient - y)


def _steps(parts: Parts, state: DescentState) -> Array:
    units = parts.units(state.scale)
    return state.direction_state.scale * units * units


def _prox(parts: Parts, state: DescentState, z: Array, steps: Array) -> Prox:
    """An inner iteration may be off by τ / 10 of the regularizer, whose error is of first order in x."""
    objective = parts.objective
    decrease = jnp.where(state.at_start, 0, jnp.maximum(state.start_value - state.line.value, 0))
    return parts.proximal(
        z, steps, state.target.prox.duals, tau(objective) / 10, tau(objective) ** 2 * decrease
    )
