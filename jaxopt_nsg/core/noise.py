"""Fresh evaluations of a point, for when the solver's own values are missing or may be luck."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.pytree import select
from jaxopt_nsg.core.ledger import Ledger, Point, as_key
from jaxopt_nsg.core.objective import TRIES, Objective

REPEATS = 10
"""How many noisy values make one mean."""


def mean_of_repeats(
    objective: Objective, x: Array, ledger: Ledger, repeats: Any, spare: Any = 0
) -> tuple[Point, Array, Ledger]:
    """The point with the mean of `repeats` new values, and the standard error of each of its rows.

    Up to `spare` calls that fail are made again. With no repeats the point is blank.
    """
    x = objective.clip(x)

    def repeat(carry: tuple[Array, Array, Point, Array]) -> tuple[Array, Array, Point, Array]:
        calls, count, mean, squares = carry
        # Solvers count their noise keys up from 0; counting down from the top keeps clear of them.
        index = ~(ledger.nfev + calls).astype(jnp.uint32)
        key = jax.random.fold_in(as_key(ledger.noise_key), index) if objective.model.has_key else None
        point = objective.point_at(x, key)
        change = point.rows - mean.rows
        rows = jnp.where(count == 0, point.rows, mean.rows + change / (count + 1).astype(x.dtype))
        squares += jnp.where((count > 0) & point.is_defined, change * (point.rows - rows), 0)
        updated = objective.assemble(x, rows[0], point.aux, None if point.constraints is None else rows[1:])
        return (
            calls + 1,
            count + point.is_defined,
            select(point.is_defined | (count == 0), updated, mean),
            squares,
        )

    zero, blank = jnp.int32(0), objective.blank(x)
    calls, count, point, squares = jax.lax.while_loop(
        lambda carry: (carry[1] < repeats) & (carry[0] < repeats + spare),
        repeat,
        (zero, zero, blank, jnp.zeros_like(blank.rows)),
    )
    return (
        point,
        jnp.sqrt(squares / jnp.maximum(count * (count - 1), 1).astype(x.dtype)),
        ledger.charge(values=calls),
    )


def evaluate_start(objective: Objective, x: Array, ledger: Ledger, allowed: Any) -> tuple[Point, Ledger]:
    """Evaluate the start. Unless the user has said, a second call shows whether a black box is noisy."""
    stated = {box.noisy for box in objective.black_boxes} or {None}
    detects = objective.may_be_noisy and not objective.model.has_key and None in stated and True not in stated
    budget = jnp.maximum(objective.limits.max_evals, 0)
    repeats = jnp.where(allowed, jnp.minimum(budget, 1 + detects), 0)
    spare = jnp.minimum(budget - repeats, (TRIES - 1) * objective.calls_host)
    point, errors, ledger = mean_of_repeats(objective, x, ledger, repeats, spare)
    noisy = ledger.noisy | jnp.any(errors > 0) | (objective.may_be_noisy and True in stated)
    return point, replace(ledger, noisy=noisy).record(point)
