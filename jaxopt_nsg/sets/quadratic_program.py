"""Small dense quadratic programs, by the dual active-set method of Goldfarb and Idnani (1983).

    minimise ½ dᵀB d + gᵀd + Σ capᵢ · (violation of lowerᵢ ≤ aᵢᵀd ≤ upperᵢ),  with d in a box.

A row's multiplier never exceeds its cap, so rows that contradict each other still give a step. Everything is
a product with a vector or a change of rank one, which compiles into the solve's one kernel.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.numerics import max_abs, nonzero
from jaxopt_nsg.base.pytree import when
from jaxopt_nsg.inputs.bounds import Box


class Rows(NamedTuple):
    matrix: Array
    lower: Array
    upper: Array
    caps: Array
    rounding: Array
    """The violations that count as none."""


class _ActiveSet(NamedTuple):
    """In the variables u = R⁻¹d, where B is the identity, with rows of unit length."""

    u: Array
    multipliers: Array
    sides: Array
    """1 for a row that is held at its upper side, -1 at its lower, and 0 for one that is not held."""
    duals: Array
    """The rows of the pseudo-inverse of the held rows, and zeros for the others."""
    changes_left: Array


def inverse_root(hessian: Array) -> Array:
    """R with RᵀBR = I, by Gram-Schmidt in B's inner product. A pivot that rounding has spoilt is raised."""
    n, eps = len(hessian), jnp.finfo(hessian.dtype).eps

    def conjugate(k: Array, columns: Array) -> Array:
        column, index = columns[k], jnp.arange(n)
        image = hessian @ column
        diagonal = jnp.sum(hessian * jnp.eye(n, dtype=hessian.dtype), 1)
        pivot = jnp.maximum(column @ image, 4 * eps * (column**2 @ diagonal))
        shares = jnp.where(index > k, columns @ image / pivot, 0)
        return jnp.where((index == k)[:, None], column * pivot**-0.5, columns - shares[:, None] * column)

    return jax.lax.fori_loop(0, n, conjugate, jnp.eye(n, dtype=hessian.dtype)).T


def solve_qp(
    root: Array, gradient: Array, rows: Rows, box: Box | None, precision: Any = 0
) -> tuple[Array, Array]:
    """The step and the rows' multipliers, which are positive at an upper side.

    `root` is `inverse_root(B)`. Rows whose directions agree within `precision` count as dependent.
    """
    count, eps = len(rows.matrix), jnp.finfo(root.dtype).eps
    rows = rows._replace(matrix=jax.lax.map(lambda row: row @ root, rows.matrix))
    if box is not None:
        hard = Rows(root, *box, jnp.full_like(gradient, jnp.inf), jnp.zeros_like(gradient))
        rows = jax.tree.map(lambda *both: jnp.concatenate(both), rows, hard)
    if not len(rows.matrix):
        return root @ -(gradient @ root), rows.caps
    largest = nonzero(jnp.max(jnp.abs(rows.matrix), axis=1))
    norms = largest * nonzero(jnp.sqrt(jnp.sum((rows.matrix / largest[:, None]) ** 2, axis=1)))
    rows = Rows(
        rows.matrix / norms[:, None],
        rows.lower / norms,
        rows.upper / norms,
        rows.caps * norms,
        rows.rounding / norms,
    )
    u = -(gradient @ root)
    rows = rows._replace(rounding=rows.rounding + 8 * eps * max_abs(u))
    none = jnp.zeros_like(norms)
    start = _ActiveSet(u, none, none, jnp.zeros_like(rows.matrix), jnp.int32(10 + 5 * (len(norms) + u.size)))
    change = lambda active: _change(active, rows, jnp.maximum(precision, 16 * eps))
    found = jax.lax.while_loop(lambda active: active.changes_left > 0, change, start)

    # The steps have left the rounding of the first, which may have been far longer than their sum.
    left = jnp.where(found.sides > 0, rows.upper, rows.lower) - rows.matrix @ found.u
    step = root @ (found.u + jnp.where(found.sides != 0, left, 0) @ found.duals)
    if box is not None:
        held = found.sides[count:]
        step = jnp.where(held > 0, box.upper, jnp.where(held < 0, box.lower, jnp.clip(step, *box)))
    return step, (found.multipliers / norms)[:count]


def _change(active: _ActiveSet, rows: Rows, precision: Array) -> _ActiveSet:
    """Move one row's multiplier until that row is met, or some multiplier reaches 0 or its cap."""
    u, multipliers, sides, duals, changes_left = active
    levels = rows.matrix @ u
    above, below = levels - rows.upper, levels - rows.lower
    gaps = jnp.where((multipliers > 0) | ((multipliers == 0) & (above > 0)), above, below)
    gaps = jnp.where((multipliers == 0) & (above <= 0) & (below >= 0), 0, gaps)
    is_capped = jnp.abs(multipliers) >= rows.caps
    is_open = (sides == 0) & ~(is_capped & (gaps * multipliers > 0))
    urgency = jnp.where(is_open & (jnp.abs(gaps) > rows.rounding + precision * max_abs(u)), jnp.abs(gaps), 0)
    # A row whose multiplier is on its way comes first. Then those nearest d = 0 are the likeliest to stay.
    side = jnp.where(gaps > 0, rows.upper, -rows.lower)
    # A capped row that has come to be met moves towards its other side, which may be infinite.
    distance = jnp.where(jnp.isfinite(side), jnp.maximum(side, 0), 0)
    priority = urgency / nonzero(distance + 1e-6 * urgency)
    p = jnp.argmax(jnp.where((urgency > 0) & (multipliers != 0) & ~is_capped, jnp.inf, priority))

    def move() -> _ActiveSet:
        is_p, sign = jnp.arange(len(gaps)) == p, jnp.sign(gaps[p])

        def orthogonalised(z: Array, shares: Any) -> tuple[Array, Array]:
            more = duals @ z
            return z - more @ rows.matrix, shares + more

        z, shares = orthogonalised(rows.matrix[p], 0)
        # Doing it twice keeps z accurate when the row is nearly dependent.
        has_cancelled = z @ z < jnp.finfo(z.dtype).eps ** 0.125
        z, shares = when(has_cancelled, lambda both: orthogonalised(*both), (z, shares))
        squared = z @ z
        is_dependent = squared <= precision**2
        to_meet = jnp.where(is_dependent, jnp.inf, jnp.abs(gaps[p]) / squared)

        rates = sign * (is_p - shares)
        pressed = jnp.where(is_p, jnp.sign(jnp.where(multipliers == 0, sign, multipliers)), sides)
        grows = (rates * pressed > 0) | (rows.lower == rows.upper)
        ends = jnp.where(grows, jnp.sign(rates) * rows.caps, 0)
        moves = (pressed != 0) & (jnp.abs(rates) > precision)
        to_end = jnp.where(moves, jnp.maximum((ends - multipliers) / rates, 0), jnp.inf)
        k = jnp.argmin(to_end)
        meets, t = to_meet <= to_end[k], jnp.minimum(to_meet, to_end[k])
        is_k = (jnp.arange(len(gaps)) == k) & ~meets

        def drop() -> Array:
            dual = duals[k] / nonzero(max_abs(duals[k]))
            return jnp.where(is_k[:, None], 0, duals - (duals @ dual / nonzero(dual @ dual))[:, None] * dual)

        is_finite = jnp.isfinite(t)
        t = jnp.where(is_finite, t, 0)
        return _ActiveSet(
            u - jnp.where(is_dependent, 0, t * sign) * z,
            jnp.where(is_k, ends, multipliers + t * rates),
            jnp.where(is_k, 0, jnp.where(is_p & meets & is_finite, pressed, sides)),
            jax.lax.cond(meets & is_finite, lambda: duals + (is_p - shares)[:, None] * (z / squared), drop),
            jnp.where(is_finite, changes_left - 1, 0),
        )

    return jax.lax.cond(urgency[p] > 0, move, lambda: active._replace(changes_left=jnp.int32(0)))
