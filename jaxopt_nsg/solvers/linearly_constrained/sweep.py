"""A move for many variables, where random candidates almost never gain: follow the smoothed gradient."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_nsg.core.ledger import Ledger, Point
from jaxopt_nsg.core.pytree import select
from jaxopt_nsg.core.vectors import max_abs
from jaxopt_nsg.linear.region import Region
from jaxopt_nsg.oracles.oracle import Oracle

SAMPLES = 32
WIDTHS = (0.25, 0.5)
"""The range of the chord's half length, as a share of each variable's reach."""
LEGS = 8
POINTS_PER_LEG = 8


@dataclass(frozen=True)
class Sweep:
    """Average the gradient over a long random chord, then scan the feasible path that it points along."""

    region: Region
    oracle: Oracle

    def cost(self, x: Array) -> Any:
        objective = self.region.objective
        return (
            SAMPLES * (1 + self.oracle.cost(objective, self.oracle.init(objective, x)))
            + LEGS * POINTS_PER_LEG
        )

    def run(self, chart: Any, x: Array, key: Array, ledger: Ledger) -> tuple[Array, Ledger]:
        """The lowest point of the scan."""
        region, reach = self.region, self.region.reach(chart, x)
        draws = region.uniform(key, (x.size + 1,))
        half = jnp.sign(draws[1:] - 0.5) * reach * (WIDTHS[0] + draws[0] * (WIDTHS[1] - WIDTHS[0]))
        start, end = jax.lax.map(lambda step: region.pull_in(chart, x, step), jnp.stack([-half, half]))
        gradient, ledger = self._mean_gradient(start, end, ledger)
        direction = region.along_equalities(chart, -gradient)
        direction /= max_abs(direction / jnp.where(reach > 0, reach, jnp.inf))
        return self._scan(chart, (start + end) / 2, jnp.where(jnp.isfinite(direction), direction, 0), ledger)

    def _mean_gradient(self, start: Array, end: Array, ledger: Ledger) -> tuple[Array, Ledger]:
        objective, oracle = self.region.objective, self.oracle
        shares = (jnp.arange(SAMPLES, dtype=start.dtype) + 0.5) / SAMPLES

        def add(carry: tuple[Array, Ledger], share: Array) -> tuple[tuple[Array, Ledger], None]:
            total, ledger = carry
            x = objective.clip(start + share * (end - start))
            site, ledger = oracle.visit(objective, x, ledger)
            estimate, _, ledger = oracle.estimate(objective, site, oracle.init(objective, x), ledger)
            # A window that fades out smoothly lets far less of a ripple through than a flat one.
            term = jnp.sin(jnp.pi * share) ** 4 * estimate.gradient
            return (total + jnp.where(jnp.isfinite(term), term, 0), ledger), None

        return jax.lax.scan(add, (jnp.zeros_like(start), ledger), shares)[0]

    def _scan(self, chart: Any, origin: Array, direction: Array, ledger: Ledger) -> tuple[Array, Ledger]:
        objective = self.region.objective
        along_leg = (np.arange(1, POINTS_PER_LEG + 1) / POINTS_PER_LEG).astype(origin.dtype)

        def leg(carry: tuple[Array, Point, Ledger], share: Array) -> tuple[tuple[Array, Point, Ledger], None]:
            start, best, ledger = carry
            end = self.region.pull_in(chart, origin, share * direction)
            xs = start[None, :] + along_leg[:, None] * (end - start)[None, :]
            point, ledger = lowest_of(self.region, xs, ledger)
            return (end, select(point.value < best.value, point, best), ledger), None

        shares = jnp.arange(1, LEGS + 1, dtype=origin.dtype) / LEGS
        _, best, ledger = jax.lax.scan(leg, (origin, objective.blank(origin), ledger), shares)[0]
        return best.x, ledger


def lowest_of(region: Region, xs: Array, ledger: Ledger) -> tuple[Point, Ledger]:
    """Evaluate feasible points as one batch."""
    objective = region.objective
    # Only the lowest needs its constraints' values, and a product for all would not fit in one kernel.
    points, ledger = replace(objective, constraints=None).probe(jax.vmap(objective.clip)(xs), ledger)
    lowest = jax.tree.map(lambda leaf: leaf[jnp.argmin(points.value)], points)
    values = None if objective.constraints is None else objective.constraints.values(lowest.x)
    point = objective.assemble(lowest.x, lowest.fun, lowest.aux, values)
    return point, ledger.record(point)
