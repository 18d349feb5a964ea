"""Gradients by finite differences, one variable at a time."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_nsg.base import checks
from jaxopt_nsg.base.numerics import reciprocal
from jaxopt_nsg.base.pytree import static
from jaxopt_nsg.base.recipe import maker, part
from jaxopt_nsg.core.ledger import Ledger, Point
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.oracles.base import Estimate, Oracle, Site
from jaxopt_nsg.oracles.probing import ProbeState, ProbingOracle, batch_size, finest_width, value_error


class Stencil(NamedTuple):
    """The derivative is the sum of `weight * (f(x + offset * h) - f(x)) / h`."""

    offsets: tuple[float, ...]
    weights: tuple[float, ...]


ONE_SIDED = {
    1: Stencil((1,), (1,)),
    2: Stencil((1, 2), (2, -1 / 2)),
    4: Stencil((1, 2, 3, 4), (4, -3, 4 / 3, -1 / 4)),
}
CENTRAL = {
    1: ONE_SIDED[1],
    2: Stencil((1, -1), (1 / 2, -1 / 2)),
    4: Stencil((1, -1, 2, -2), (2 / 3, -2 / 3, -1 / 12, 1 / 12)),
}
WIDTH_POWER = {1: 1 / 2, 2: 1 / 3, 4: 1 / 4}
"""The default width is the rounding error to this power."""


class Table(NamedTuple):
    """Probes along each axis, of one function or of several."""

    values: Array
    """At the point itself, one for each function."""
    changes: Array
    """Shaped (function, variable, probe)."""
    h: Array
    weights: Array
    is_central: Array
    fills_box: Array

    @property
    def slopes(self) -> Array:
        weighted = sum(w[None, :] * self.changes[..., j] for j, w in enumerate(self.weights.T))
        return weighted * reciprocal(self.h)[None, :]

    def error(self, value_error: Array) -> Array:
        """Of the slopes, given that of a value."""
        spread = jnp.sqrt(sum(w**2 for w in self.weights.T) + sum(w for w in self.weights.T) ** 2)
        return value_error * spread[None, :] * jnp.abs(reciprocal(self.h))[None, :]


def probe_axes(
    objective: Objective, point: Point, ledger: Ledger, order: int, width: Array, *, rows: bool = False
) -> tuple[Table, Ledger]:
    """Probe `point.value`, or with `rows` f and each constraint.

    Where the central stencil would leave the box, a one-sided one of the same order points inward.
    """
    x, n = point.x, objective.size
    read = lambda point: point.rows if rows else point.value[None]
    below, above = objective.room(x)
    needed = max(CENTRAL[order].offsets) * width
    fits = (above >= needed) & ((below >= needed) | (order == 1))
    widest = jnp.maximum(above, below) / order
    inward = jnp.where(above >= below, 1, -1) * jnp.minimum(width, widest)
    # Rounding the width to what x can represent keeps that error out of the quotient.
    h = (x + jnp.where(fits, width, inward)) - x

    def stencil(column: int) -> Array:
        central, one_sided = (jnp.array([s[order][column]], x.dtype) for s in (CENTRAL, ONE_SIDED))
        return jnp.where(fits[:, None], central, one_sided)

    moving = np.arange(n, dtype=np.int32) if objective.moving is None else objective.moving.astype(np.int32)
    count = len(moving)
    size = batch_size(count, order * n)

    def probe_batch(ledger: Ledger, batch: tuple[Array, Array]) -> tuple[Ledger, Array]:
        places, shifts = batch
        variables = places if count == n else jnp.asarray(moving)[places]
        is_moved = variables[:, None, None] == jnp.arange(n, dtype=jnp.int32)[None, None, :]
        probes = x[None, :] + jnp.where(is_moved, shifts[:, :, None], 0).reshape(-1, n)
        points, ledger = objective.probe_retrying(probes, ledger, later=order * (count - 1 - places[-1]))
        return ledger, jax.vmap(read)(points)

    shifts, values = stencil(0) * h[:, None], read(point)
    shifts = (shifts if count == n else shifts[moving]).reshape(-1, size, order)
    batches = jnp.arange(count, dtype=jnp.int32).reshape(-1, size)
    ledger, found = jax.lax.scan(probe_batch, ledger, (batches, shifts))
    changes = jnp.moveaxis(found.reshape(count, order, -1), -1, 0) - values[:, None, None]
    if count < n:
        is_probed = np.isin(np.arange(n), moving)
        changes = jnp.where(is_probed[None, :, None], changes[:, np.cumsum(is_probed) - 1], 0)
    return Table(values, changes, h, stencil(1), fits, ~fits & (width >= widest)), ledger


@part
class FiniteDifference(ProbingOracle):
    order: int = static()
    width: Any

    def cost(self, objective: Objective, state: ProbeState) -> int:
        return self.order * objective.size

    def estimate(
        self, objective: Objective, site: Site, state: ProbeState, ledger: Ledger
    ) -> tuple[Estimate, ProbeState, Ledger]:
        x = site.point.x
        if self.width is None:
            wide = jnp.where(site.noise > 0, state.share * objective.lengths(x), 0)
            width = jnp.maximum(wide, finest_width(objective, x, WIDTH_POWER[self.order]))
        else:
            width = jnp.full_like(x, self.width)
        table, ledger = probe_axes(objective, site.point, ledger, self.order, width)
        if self.width is None and objective.may_be_noisy:
            changes = table.changes[0]
            bends = 2 * changes[:, 0] if self.order == 1 else changes[:, 0] + changes[:, 1]
            state = self.adapt(objective, state, site, jnp.mean(jnp.abs(bends)), jnp.mean(jnp.abs(changes)))
        return Estimate(table.slopes[0], table.error(value_error(objective, site))[0]), state, ledger


@maker()
def finite_difference(order: int = 2, *, width: float | None = None) -> Oracle:
    """Finite differences. One gradient costs `order` values per variable.

    Args:
        order: 1 (forward), 2 (central) or 4 (five-point).
        width: a fixed step. Left unset, it is scaled to the dtype and to each variable, and widened when
            the objective is noisy.

    Returns:
        An oracle, for a solver's `oracle=`.

    Example:
        >>> f = lambda x: jnp.sum(x**2)
        >>> value, gradient = jn.value_and_grad(f, jn.finite_difference(order=4))(jnp.array([1.0, 2.0]))
        >>> print(gradient.round(3))
        [2. 4.]
    """
    width = None if width is None else checks.positive("width", width)
    return FiniteDifference(int(checks.one_of("order", order, CENTRAL)), width)
