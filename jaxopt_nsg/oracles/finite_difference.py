"""Gradients by finite differences, one variable at a time."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.core import checks
from jaxopt_nsg.core.ledger import Ledger
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.pytree import static
from jaxopt_nsg.core.recipe import maker, part
from jaxopt_nsg.oracles.oracle import Estimate, Oracle, Site
from jaxopt_nsg.oracles.probing import (
    ProbeState,
    ProbingOracle,
    batch_size,
    finest_width,
    nonzero,
    room,
    value_error,
)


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


def differences(
    objective: Objective, site: Site, ledger: Ledger, order: int, width: Array
) -> tuple[Estimate, Array, Ledger]:
    """The estimate, and each probe's change of value, shaped (variable, probe).

    Where the central stencil would leave the box, a one-sided one of the same order points inward.
    """
    x, n = site.point.x, objective.size
    below, above = room(objective, x)
    needed = max(CENTRAL[order].offsets) * width
    fits = (above >= needed) & ((below >= needed) | (order == 1))
    inward = jnp.where(above >= below, 1, -1) * jnp.minimum(width, jnp.maximum(above, below) / order)
    # Rounding the width to what x can represent keeps that error out of the quotient.
    h = (x + jnp.where(fits, width, inward)) - x

    def table(column: int) -> Array:
        central, one_sided = (jnp.array([s[order][column]], x.dtype) for s in (CENTRAL, ONE_SIDED))
        return jnp.where(fits[:, None], central, one_sided)

    shifts, weights = table(0) * h[:, None], table(1)
    size = batch_size(n, order * n)

    def probe_batch(ledger: Ledger, batch: tuple[Array, Array]) -> tuple[Ledger, Array]:
        variables, shifts = batch
        is_moved = variables[:, None, None] == jnp.arange(n, dtype=jnp.int32)[None, None, :]
        probes = x[None, :] + jnp.where(is_moved, shifts[:, :, None], 0).reshape(-1, n)
        points, ledger = objective.probe(jax.vmap(objective.clip)(probes), ledger)
        return ledger, points.value

    batches = jnp.arange(n, dtype=jnp.int32).reshape(-1, size), shifts.reshape(-1, size, order)
    ledger, values = jax.lax.scan(probe_batch, ledger, batches)
    changes = values.reshape(n, order) - site.point.value
    over_h = jnp.where(h == 0, 0, 1 / nonzero(h))
    gradient = sum(weights[:, j] * changes[:, j] for j in range(order)) * over_h
    spread = jnp.sqrt(
        sum(weights[:, j] ** 2 for j in range(order)) + sum(weights[:, j] for j in range(order)) ** 2
    )
    return Estimate(gradient, value_error(objective, site) * spread * jnp.abs(over_h)), changes, ledger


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
        if self.width is not None:
            estimate, _, ledger = differences(
                objective, site, ledger, self.order, jnp.full_like(x, self.width)
            )
            return estimate, state, ledger
        wide = jnp.where(site.noise > 0, state.share * objective.span(x), 0)
        width = jnp.maximum(wide, finest_width(objective, x, WIDTH_POWER[self.order]))
        estimate, changes, ledger = differences(objective, site, ledger, self.order, width)
        if objective.may_be_noisy:
            bends = 2 * changes[:, 0] if self.order == 1 else changes[:, 0] + changes[:, 1]
            state = self.adapt(objective, state, site, jnp.mean(jnp.abs(bends)))
        return estimate, state, ledger

    def follow(self, objective: Objective, state: ProbeState, x: Array, step: Array) -> ProbeState:
        return state


@maker()
def finite_difference(order: int = 2, *, width: float | None = None) -> Oracle:
    """Finite differences. One gradient costs `order` values per variable.

    Args:
        order: 1 (forward), 2 (central) or 4 (five-point).
        width: a fixed step. Left unset, it is scaled to the dtype and to each variable, and widened when
            the objective is noisy.
    """
    width = None if width is None else checks.positive("width", width)
    return FiniteDifference(int(checks.one_of("order", order, CENTRAL)), width)
