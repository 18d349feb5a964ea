"""Linear programmes on a basis: a feasible point, and the lowest vertex."""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.numerics import max_abs
from jaxopt_nsg.base.pytree import when
from jaxopt_nsg.inputs.bounds import Box
from jaxopt_nsg.sets.polytope.dense.basis import AT_LOWER, Basis, feasible_direction, first_largest
from jaxopt_nsg.sets.polytope.dense.scaled_rows import Polytope, least_pivot, longest_step


def hold_equalities(polytope: Polytope, u: Array) -> tuple[Basis, Array]:
    """A basis that holds the independent equalities, and the nearest point that meets them."""

    def hold_next(carry: tuple[Basis, Array, Array]) -> tuple[Basis, Array, Array]:
        basis, u, waiting = carry
        index = first_largest(waiting)
        normal = polytope.normal(index)
        rates = basis.reduce(normal)

        def hold(pair: tuple[Basis, Array]) -> tuple[Basis, Array]:
            image = basis.metric @ rates
            step = basis.edges @ image * (polytope.lower[index] - normal @ u) / (image @ rates)
            return basis.hold(polytope, index, jnp.asarray(AT_LOWER)), u + step

        is_new = max_abs(jnp.where(basis.held, 0, rates)) > least_pivot(u.dtype) * max_abs(rates)
        return *when(is_new, hold, (basis, u)), waiting & (jnp.arange(waiting.size) != index)

    start = Basis.of_bounds(polytope), u, polytope.is_equality
    basis, u, _ = jax.lax.while_loop(lambda carry: jnp.any(carry[2]), hold_next, start)
    return basis, u + basis.repair(polytope, u)


def least_violation(polytope: Polytope, basis: Basis, u: Array) -> tuple[Basis, Array]:
    """Phase one: lower the sum of the violations, and never break a constraint that is met."""

    def aim(basis: Basis, room: Box) -> tuple[Array, Box]:
        below, above = (basis.sides == 0) & (room.lower > 0), (basis.sides == 0) & (room.upper < 0)
        # A violated constraint may get worse, and stops the step when it is met.
        lower = jnp.where(below, -jnp.inf, jnp.where(above, room.upper, room.lower))
        upper = jnp.where(above, jnp.inf, jnp.where(below, room.lower, room.upper))
        return polytope.combine(above.astype(u.dtype) - below), Box(lower, upper)

    return _simplex(polytope, basis, u, aim)


def lowest_vertex(polytope: Polytope, basis: Basis, u: Array, gradient: Array) -> tuple[Basis, Array]:
    """Minimise `gradient @ u` over a bounded polytope, from a feasible point."""
    basis = basis.relocated(polytope, polytope.room(u))
    plain = replace(basis, metric=basis.plain_metric())
    return _simplex(polytope, plain, u, lambda _, room: (gradient, room))


def _simplex(
    polytope: Polytope, basis: Basis, u: Array, aim: Callable[[Basis, Box], tuple[Array, Box]]
) -> tuple[Basis, Array]:
    """Go downhill as far as the room allows, again and again. `aim` gives the gradient and the room."""
    most_steps = 50 * polytope.lower.size + 100

    def pivot(carry: tuple[Basis, Array, Array, Array]) -> tuple[Basis, Array, Array, Array]:
        basis, u, travelled, steps = carry
        gradient, room = aim(basis, polytope.room(u, travelled))
        reduced = feasible_direction(polytope, basis, room, gradient, jnp.ones((), u.dtype))
        length = longest_step(room, reduced.rates)
        step = jnp.where(jnp.isfinite(length), length * reduced.direction, 0)
        u = u + step + reduced.basis.repair(polytope, u + step)
        # A step widens the tolerance for being on a side, so the loop ends only after two passes without one.
        goes_on = (max_abs(step) > 0) | (max_abs(travelled) > 0)
        basis = replace(reduced.basis, metric=reduced.basis.plain_metric())
        return basis, u, step, jnp.where(goes_on, steps + 1, most_steps)

    start = basis, u, jnp.zeros_like(u), jnp.int32(0)
    return jax.lax.while_loop(lambda carry: carry[3] < most_steps, pivot, start)[:2]
