"""The optimality conditions at a solution, and how the solution moves when the problem does."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.sparse.linalg import cg

from jaxopt_nsg.base.numerics import max_abs, nonzero

LARGEST_DENSE = 1000
"""With more variables the Hessian is not formed, and conjugate gradients solve with it."""


class Residuals(NamedTuple):
    """What vanishes at a solution, or its change."""

    gradient: Array
    """Of the Lagrangian."""
    gaps: Array
    """Each constraint's value less its active side."""
    shift: Array
    """Each active bound less its variable."""


class KKTSystem:
    """The conditions linearised at a point, for a fixed choice of active bounds and constraints.

    Its matrices act on `x / scales`, since a projection would otherwise mix the variables' units.
    """

    is_isolated: Any
    is_saddle: Any

    def __init__(
        self,
        unscaled_times: Callable[[Array], Array],
        jacobian: Array,
        active: Array,
        free: Array,
        scales: Array,
    ) -> None:
        self.free, self.scales = free, scales
        self.hessian_times = lambda v: scales * unscaled_times(scales * v)
        self.jacobian = jnp.where(active[:, None], jacobian * scales[None, :], 0)
        rows = jnp.where(free[None, :], self.jacobian, 0)
        norms = nonzero(jax.lax.stop_gradient(jnp.linalg.norm(rows, axis=1)))
        # It is a pseudo-inverse, so that a constraint may repeat another.
        self.inverse = jnp.linalg.pinv(rows / norms[:, None]) / norms[None, :]
        self.has_repeats = jnp.sum(self.inverse * rows.T) < jnp.sum(active) - 0.5

        def along(v: Array) -> Array:
            return jnp.where(free, v, 0) - self.inverse @ (rows @ jnp.where(free, v, 0))

        irregular = jnp.where(free, jnp.cos(jnp.arange(free.size, dtype=rows.dtype)), 0)
        typical = jax.lax.stop_gradient(max_abs(jnp.where(free, self.hessian_times(irregular), 0)))
        typical = jnp.where(typical > 0, typical, 1)
        # Normal to the feasible directions the curvature is arbitrary. A positive one makes this invertible.
        reduced = lambda v: along(self.hessian_times(along(v))) + typical * (v - along(v))
        make = _dense_solver if free.size <= LARGEST_DENSE else _iterative_solver
        solve, self.is_isolated, self.is_saddle = make(reduced, free.size, rows.dtype)
        self.solve = lambda b: along(jax.lax.custom_linear_solve(reduced, along(b), solve, symmetric=True))

    def step(self, residuals: Residuals, *, moves_set: bool = True) -> tuple[Array, Array]:
        """The changes of x and of the multipliers that cancel `residuals`, to first order."""
        across, gradient = jnp.zeros_like(residuals.gradient), residuals.gradient * self.scales
        if moves_set:
            shift = residuals.shift / self.scales
            across = shift - self.inverse @ (residuals.gaps + self.jacobian @ shift)
            gradient += self.hessian_times(across)
        along = -self.solve(gradient)
        dx = (across + along) * self.scales
        if len(self.jacobian) == 0:
            return dx, jnp.zeros_like(residuals.gaps)
        return dx, -jnp.where(self.free, gradient + self.hessian_times(along), 0) @ self.inverse


def _dense_solver(times: Callable[[Array], Array], size: int, dtype: Any) -> tuple[Any, Array, Array]:
    matrix = jax.lax.stop_gradient(jax.lax.map(times, jnp.eye(size, dtype=dtype), batch_size=32))
    diagonal = jnp.abs(jnp.diag(matrix))
    scale = jnp.where(diagonal > 0, diagonal, 1) ** -0.5
    values, vectors = jnp.linalg.eigh(scale[:, None] * matrix * scale[None, :])
    is_isolated = values[0] > jnp.finfo(dtype).eps ** 0.7 * values[-1]
    # Along a flat valley, an inexact solution shows a slightly negative curvature.
    is_saddle = values[0] < -0.01 * max_abs(values)
    values = jnp.where(is_isolated, values, 1)
    return lambda _, b: scale * (vectors @ ((scale * b) @ vectors / values)), is_isolated, is_saddle


def _iterative_solver(times: Callable[[Array], Array], size: int, dtype: Any) -> tuple[Any, bool, bool]:
    accuracy = jnp.finfo(dtype).eps ** 0.75

    def solve(times: Callable[[Array], Array], b: Array) -> Array:
        x, _ = cg(times, b, tol=accuracy)
        is_solved = (jnp.linalg.norm(times(x) - b) <= 100 * accuracy * jnp.linalg.norm(b)) & (x @ b >= 0)
        return jnp.where(is_solved, x, jnp.nan)

    return solve, True, False
