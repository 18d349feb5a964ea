"""A move for many variables, where random candidates almost never gain: follow the smoothed gradient."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_nsg.base.numerics import max_abs
from jaxopt_nsg.base.pytree import select
from jaxopt_nsg.core import random
from jaxopt_nsg.core.ledger import Ledger, Point, lowest_of
from jaxopt_nsg.oracles.base import Oracle
from jaxopt_nsg.sets.polytope.base import FeasibleSet

SAMPLES = 32
"""Gradients along the chord."""
WIDTHS = (0.25, 0.5)
"""The range of the chord's half length, as a share of each variable's reach."""
LEGS = 8
POINTS_PER_LEG = 8
"""The scan projects the end of each leg, and evaluates this many points on the way there."""


@dataclass(frozen=True)
class SmoothedGradient:
    """Average the gradient over a long random chord, then scan the feasible path that it points along."""

    feasible_set: FeasibleSet
    oracle: Oracle

    def cost(self, x: Array) -> Any:
        objective = self.feasible_set.objective
        gradient = self.oracle.cost(objective, self.oracle.init(objective, x))
        return SAMPLES * (1 + gradient) + LEGS * POINTS_PER_LEG

    def run(self, set_state: Any, x: Array, key: Array, ledger: Ledger) -> tuple[Array, Ledger]:
        """The lowest point of the scan."""
        feasible_set, reach = self.feasible_set, self.feasible_set.reach(set_state, x)
        (draws,) = random.uniform(key, x.dtype, (x.size + 1,))
        half = jnp.sign(draws[1:] - 0.5) * reach * (WIDTHS[0] + draws[0] * (WIDTHS[1] - WIDTHS[0]))
        project = lambda step: feasible_set.project(set_state, x, step)
        start, end = jax.lax.map(project, jnp.stack([-half, half]))
        gradient, ledger = self._mean_gradient(start, end, ledger)
        direction = feasible_set.along_equalities(set_state, -gradient)
        direction /= max_abs(direction / jnp.where(reach > 0, reach, jnp.inf))
        direction = jnp.where(jnp.isfinite(direction), direction, 0)
        return self._scan(set_state, (start + end) / 2, direction, ledger)

    def _mean_gradient(self, start: Array, end: Array, ledger: Ledger) -> tuple[Array, Ledger]:
        objective, oracle = self.feasible_set.objective, self.oracle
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

    def _scan(self, set_state: Any, origin: Array, direction: Array, ledger: Ledger) -> tuple[Array, Ledger]:
        objective = self.feasible_set.objective
        along_leg = (np.arange(1, POINTS_PER_LEG + 1) / POINTS_PER_LEG).astype(origin.dtype)

        def leg(carry: tuple[Array, Point, Ledger], share: Array) -> tuple[tuple[Array, Point, Ledger], None]:
            start, best, ledger = carry
            end = self.feasible_set.project(set_state, origin, share * direction)
            xs = start[None, :] + along_leg[:, None] * (end - start)[None, :]
            point, ledger = evaluate_lowest(self.feasible_set, xs, ledger)
            return (end, select(point.value < best.value, point, best), ledger), None

        shares = jnp.arange(1, LEGS + 1, dtype=origin.dtype) / LEGS
        _, best, ledger = jax.lax.scan(leg, (origin, objective.blank(origin), ledger), shares)[0]
        return best.x, ledger


def evaluate_lowest(feasible_set: FeasibleSet, xs: Array, ledger: Ledger) -> tuple[Point, Ledger]:
    """Evaluate feasible points as one batch."""
    objective = feasible_set.objective
    if objective.merit is not None:
        points, ledger = objective.evaluate_many(xs, ledger)
        return lowest_of(points), ledger
    # Only the lowest needs its constraints' values, and a product for all would not fit in one kernel.
    points, ledger = replace(objective, constraints=None).probe(xs, ledger)
    lowest = lowest_of(points)
    values = None if objective.constraints is None else objective.constraints.at(lowest.x, lowest.aux)
    point = objective.assemble(lowest.x, lowest.fun, lowest.aux, values)
    return point, ledger.record(point)
