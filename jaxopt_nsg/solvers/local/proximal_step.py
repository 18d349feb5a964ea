"""The spectral step under a regularizer or in a convex set: the path x(t) = prox(x - t α g, t α).

That is SpaRSA, of Wright, Nowak and Figueiredo. Each trial is itself a value of the prox, so its zeros are
exact. The gradient mapping (x - x(t)) / (t α) takes the place of the gradient in a claim.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.numerics import dot, max_abs, nonzero
from jaxopt_nsg.base.pytree import when
from jaxopt_nsg.core.proximal import Prox, Proximal, prox_share
from jaxopt_nsg.directions.base import Move
from jaxopt_nsg.directions.spectral import CorrectedSpectral, Spectral
from jaxopt_nsg.solvers.local.parts import DescentState, Parts, Target

INNER_STEPS, INNER_SHARE = 10, 0.1
"""A quasi-Newton model gets this many steps, or until its gradient mapping has fallen to this share."""


def turn(parts: Parts, state: DescentState, move: Move) -> tuple[Array, Any, Target]:
    """The slope of the path, the direction's new state, and x(1). The move is in the user's units."""
    x, gradient, proximal, units = move.x, move.gradient, parts.proximal, parts.units(state)
    assert isinstance(parts.direction, Spectral)
    prox = lambda step, steps: proximal(x + step, steps).x - x
    slopes = jnp.abs(move.slopes()) + proximal.pull(move.span)
    scaled = replace(move, prox=prox if proximal.is_exact else None, free_slopes=slopes)
    scaled = scaled.in_units(units, 1 / units)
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
    optimality = max_abs(mapping * (1 if parts.objective.units is None else units))
    return (slope, direction_state, Target(target, optimality))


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


def point_on_path(parts: Parts, state: DescentState, t: Array) -> Array:
    """x(t)."""
    units = parts.units(state)
    steps = t * state.direction_state.scale * units * units
    nearer = lambda _: _prox(parts, state, state.x - steps * state.gradient, steps).x_or(state.x)
    return when((t > 0) & (t != 1), nearer, jnp.where(t > 0, state.target.prox.x_or(state.x), state.x))


def _prox(parts: Parts, state: DescentState, z: Array, steps: Array) -> Prox:
    return parts.proximal(z, steps, state.target.prox.duals, prox_share(parts.objective))
