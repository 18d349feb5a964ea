"""Fresh evaluations of a point, for when the solver's own values are missing or may be luck."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.pytree import select
from jaxopt_nsg.core.ledger import Ledger, Point, Spacing, as_key
from jaxopt_nsg.core.objective import TRIES, Objective

REPEATS = 10
"""The fewest noisy values that make one mean."""
COST_PER_REPEAT = 50
"""A longer run can afford a better mean of its answer."""
TARGET_EFFORT = 3
"""A test of the target may take this many times as many values."""
FALSE_ALARM = 1e-6
"""A bound on the chance that one look at a mean puts it below a target that the true value is above."""


class Mean(NamedTuple):
    point: Point
    errors: Array
    """The standard error of each row, from the scatter alone."""
    repeats: Array

    def stderr(self, ledger: Ledger) -> Array:
        """Of `fun`. Discrete values that all tie may still have missed one step."""
        count = jnp.maximum(self.repeats, 1).astype(self.errors.dtype)
        error = jnp.hypot(self.errors[0], ledger.quantum / count)
        return jnp.where(ledger.noisy, jnp.where(self.repeats > 1, error, jnp.inf), 0)


def repeats_after(cost: Any) -> Array:
    return jnp.maximum(REPEATS, cost // COST_PER_REPEAT)


def mean_of_repeats(
    objective: Objective,
    x: Array,
    ledger: Ledger,
    repeats: Any,
    spare: Any = 0,
    until: Callable[[Mean], Any] = lambda mean: False,
) -> tuple[Mean, Ledger]:
    """The mean of `repeats` new values at `x`, or of as many as make `until(mean)` hold.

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
        mean = select(point.is_defined | (count == 0), updated, mean)
        return calls + 1, count + point.is_defined, mean, squares

    def errors(count: Array, squares: Array) -> Array:
        n = count.astype(x.dtype)
        return jnp.sqrt(squares / jnp.maximum(n * (n - 1), 1))

    def goes_on(carry: tuple[Array, Array, Point, Array]) -> Array:
        calls, count, mean, squares = carry
        is_enough = (count >= repeats) | until(Mean(mean, errors(count, squares), count))
        return ~is_enough & (calls < repeats + spare)

    zero, blank = jnp.int32(0), objective.blank(x)
    start = (zero, zero, blank, jnp.zeros_like(blank.rows))
    calls, count, point, squares = jax.lax.while_loop(goes_on, repeat, start)
    return Mean(point, errors(count, squares), count), ledger.charge(values=calls)


def measure_against_target(
    objective: Objective, x: Array, ledger: Ledger, most: Any
) -> tuple[Mean, Array, Ledger]:
    """Repeat `x` until its mean is surely below the target, or is above it. Tell whether it is below."""
    target = objective.limits.target

    def is_below(mean: Mean) -> Array:
        n = jnp.maximum(mean.repeats, 2).astype(x.dtype)
        # Student's t exceeds this with a chance below FALSE_ALARM. The second term covers a run of ties.
        t = jnp.sqrt((n - 1) * (FALSE_ALARM ** (-2 / (n - 1)) - 1))
        margin = t * mean.errors[0] - math.log(FALSE_ALARM) * ledger.quantum / n
        is_sure = (mean.repeats >= REPEATS) & mean.point.reaches(target - margin)
        return jnp.where(ledger.noisy, is_sure, mean.point.reaches(target))

    is_decided = lambda mean: is_below(mean) | ((mean.repeats >= REPEATS) & (mean.point.fun > target))
    mean, spent = mean_of_repeats(objective, x, ledger, most, until=is_decided)
    return mean, is_below(mean), spent


def evaluate_start(objective: Objective, x: Array, ledger: Ledger, allowed: Any) -> tuple[Point, Ledger]:
    """Evaluate the start. Unless the user has said, a second call shows whether a black box is noisy."""
    stated = {box.noisy for box in objective.black_boxes} or {None}
    detects = objective.may_be_noisy and not objective.model.has_key and None in stated and True not in stated
    budget = jnp.maximum(objective.limits.max_evals, 0)
    repeats = jnp.where(allowed, jnp.minimum(budget, 1 + detects), 0)
    spare = jnp.minimum(budget - repeats, (TRIES - 1) * objective.calls_host)
    (point, errors, _), ledger = mean_of_repeats(objective, x, ledger, repeats, spare)
    noisy = ledger.noisy | jnp.any(errors > 0) | (objective.may_be_noisy and True in stated)
    unknown = jnp.full_like(point.value, jnp.inf)
    spacing = Spacing(unknown, unknown) if objective.may_be_noisy else None
    return point, replace(ledger, noisy=noisy, spacing=spacing).remember(point).record(point)
