"""The slopes of many functions at once, from any oracle that estimates."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.core.ledger import Ledger, Point
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.oracles.base import Oracle, Site
from jaxopt_nsg.oracles.exact import Autodiff
from jaxopt_nsg.oracles.finite_difference import finite_difference
from jaxopt_nsg.oracles.spsa import in_every_direction

NOISY_WIDTH = 0.05
"""How far probes reach under noise, in lengths."""


def oracle_for_rows(oracle: Oracle | None, objective: Objective) -> Oracle:
    if oracle is None:
        return Autodiff() if objective.is_differentiable else finite_difference(1)
    return in_every_direction(oracle)


def estimate_rows(
    objective: Objective, oracle: Oracle, point: Point, state: Any, ledger: Ledger
) -> tuple[Array, Any, Ledger]:
    """The oracle's slopes of every row, from one set of probes.

    The probes do not depend on which row is read, so `vmap` over the rows evaluates them only once.
    """

    def of_row(row: Array) -> tuple[Array, Any, Ledger]:
        read = lambda fun, values: (fun[None] if values is None else jnp.append(fun, values))[row]
        site = Site(replace(point, value=point.rows[row]))
        estimate, following, spent = oracle.estimate(replace(objective, merit=read), site, state, ledger)
        return estimate.gradient, following, replace(spent, best=None)  # type: ignore[arg-type]

    slopes, states, spent = jax.vmap(of_row, out_axes=(0, 0, None))(jnp.arange(point.rows.size))
    return slopes, jax.tree.map(lambda leaf: leaf[0], states), replace(spent, best=ledger.best)
