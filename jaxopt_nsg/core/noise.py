"""What is done when two calls at one point may differ: repeating a point, and averaging the iterates."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.numerics import dot
from jaxopt_nsg.base.pytree import pytree, select, when
from jaxopt_nsg.core.ledger import Ceiling, Ledger, Point, Spacing, as_key
from jaxopt_nsg.core.objective import TRIES, Objective
from jaxopt_nsg.core.scaling import generic_direction

REPEATS = 10
"""The fewest noisy values that make one mean."""
COST_PER_REPEAT = 50
"""A longer run can afford a better mean of its answer."""
TARGET_EFFORT = 3
"""A test of the target may take this many times as many values."""
FALSE_ALARM = 1e-6
"""A bound on the chance that one look at a mean puts it below a target that the true value is above."""
FIRST_REPEATS = 9
"""At a method's start, for a first measure of the noise."""
TIES = 6
"""Counts are exact after this many more equal values. Poisson draws of mean 1 tie so once in 650 starts."""
MEMORY = 10
"""The noise level is a running mean over about this many repeats, as it may depend on x."""
LATENESS = 3
"""Iterate k enters the average with weight LATENESS / (k + LATENESS)."""
CLEAR_PROGRESS = 10.0
"""A fall of this many standard deviations makes the earlier iterates not worth averaging."""


class Mean(NamedTuple):
    point: Point
    errors: Array
    """The standard error of each row, and then of each objective of a front, from the scatter alone."""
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
    x, is_front = objective.clip(x), objective.model.is_front
    averaged = lambda point: jnp.append(point.rows, point.aux.residuals) if is_front else point.rows

    def repeat(carry: tuple[Array, Mean, Array]) -> tuple[Array, Mean, Array]:
        calls, (mean, _, count), squares = carry
        # Solvers count their noise keys up from 0; counting down from the top keeps clear of them.
        index = ~(ledger.nfev + calls).astype(jnp.uint32)
        key = jax.random.fold_in(as_key(ledger.noise_key), index) if objective.model.has_key else None
        point = ledger.screened(objective.point_at(x, key))
        drawn, change = averaged(point), averaged(point) - averaged(mean)
        means = jnp.where(count == 0, drawn, averaged(mean) + change / (count + 1).astype(x.dtype))
        squares += jnp.where((count > 0) & point.is_defined, change * (drawn - means), 0)
        rows, objectives = means[: point.rows.size], means[point.rows.size :]
        aux = replace(point.aux, residuals=objectives) if is_front else point.aux
        updated = objective.assemble(x, rows[0], aux, None if point.constraints is None else rows[1:])
        mean = select(point.is_defined | (count == 0), updated, mean)
        count += point.is_defined
        n = count.astype(x.dtype)
        return calls + 1, Mean(mean, jnp.sqrt(squares / jnp.maximum(n * (n - 1), 1)), count), squares

    def goes_on(carry: tuple[Array, Mean, Array]) -> Array:
        calls, mean, _ = carry
        return ~((mean.repeats >= repeats) | until(mean)) & (calls < repeats + spare)

    zero, blank = jnp.int32(0), objective.blank(x)
    zeros = jnp.zeros_like(averaged(blank))
    calls, mean, _ = jax.lax.while_loop(goes_on, repeat, (zero, Mean(blank, zeros, zero), zeros))
    return mean, ledger.charge(values=calls)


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
    if detects:
        is_doubted = ~noisy & point.is_defined & _is_round(point.fun)
        look_beside = lambda carry: _is_noisy_beside(objective, point, carry[1])
        noisy, ledger = when(is_doubted, look_beside, (noisy, ledger))
    unknown = jnp.full_like(point.value, jnp.inf)
    if objective.may_be_noisy:
        ledger = replace(ledger, spacing=Spacing(unknown, unknown))
    if objective.model.traced.calls_host:
        ceiling = Ceiling(-unknown, jnp.int32(0), jnp.zeros_like(unknown))
        ledger = replace(ledger, ceiling=ceiling.after(point.fun[None]))
    return point, replace(ledger, noisy=noisy).remember(point).record(point)


def _is_round(value: Array) -> Array:
    """Whether it could be a count, or a mean of counts."""
    eps = float(jnp.finfo(value.dtype).eps)
    multiples = value * jnp.arange(1, round(eps**-0.25), dtype=value.dtype)
    return jnp.any(jnp.abs(multiples - jnp.round(multiples)) <= 2 * eps * jnp.abs(multiples))


def _is_noisy_beside(objective: Objective, start: Point, ledger: Ledger) -> tuple[Array, Ledger]:
    """Counts may tie by chance. A point beside the start tells them from a smooth function's round value."""
    eps, x = objective.model.resolution, start.x
    step = eps**0.5 * jnp.maximum(objective.lengths(x), jnp.abs(x)) * generic_direction(x)

    def is_settled(mean: Mean) -> Array:
        change = jnp.abs(mean.point.fun - start.fun)
        is_count = (change == 0) | (_is_round(mean.point.fun) & (change > eps**0.25 * jnp.abs(start.fun)))
        return jnp.any(mean.errors > 0) | ((mean.repeats > 0) & ~is_count)

    repeats = jnp.clip(objective.limits.max_evals - ledger.cost, 0, TIES)
    beside = objective.nearest(objective.stepped_inward(x, step))
    mean, ledger = mean_of_repeats(objective, beside, ledger, repeats, until=is_settled)
    return jnp.any(mean.errors > 0), ledger


@pytree
class Noise:
    """The level of the noise, as a method tracks it on its way."""

    variance: Array
    repeats: Array

    @classmethod
    def unknown(cls, zero: Array) -> "Noise":
        return cls(zero, jnp.int32(0))

    @property
    def sigma(self) -> Array:
        return jnp.sqrt(self.variance)

    def cost(self, ledger: Ledger) -> Array:
        return jnp.where(ledger.noisy, jnp.where(self.repeats == 0, FIRST_REPEATS, 1), 0).astype(jnp.int32)

    def measure(self, objective: Objective, point: Point, ledger: Ledger) -> tuple[Point, "Noise", Ledger]:
        """Evaluate the point again. That shows the noise, and replaces a value that may have won by luck."""

        def repeat(_: Array, carry: tuple[Point, Noise, Ledger]) -> tuple[Point, Noise, Ledger]:
            earlier, noise, ledger = carry
            again, ledger = objective.evaluate(point.x, ledger)
            sample = (again.value - earlier.value) ** 2 / 2
            weight = 1 / jnp.minimum(noise.repeats + 1, MEMORY).astype(sample.dtype)
            blended = noise.variance + weight * (sample - noise.variance)
            variance = jnp.where(jnp.isfinite(sample), blended, noise.variance)
            return again, replace(noise, variance=variance, repeats=noise.repeats + 1), ledger

        return jax.lax.fori_loop(jnp.int32(0), self.cost(ledger), repeat, (point, self, ledger))


@pytree
class Average:
    """A running average of noisy iterates, weighted towards the late ones."""

    count: Array
    level: Array
    """The value at the first iterate that it holds."""
    x: Array
    value: Array
    fun: Array
    gradient: Array
    covariance: Array
    """Of the iterates with their gradients."""
    variance: Array
    """Of the gradients, in scaled variables."""

    @classmethod
    def empty(cls, x: Array) -> "Average":
        zero = jnp.zeros((), x.dtype)
        return cls(jnp.int32(0), zero + jnp.inf, x, zero, zero, jnp.zeros_like(x), zero, zero)

    def add(self, point: Point, gradient: Array, sigma: Array, units: Array) -> "Average":
        restarts = point.value < self.level - CLEAR_PROGRESS * sigma
        count = jnp.where(restarts, 0, self.count)
        weight = LATENESS / (count + LATENESS).astype(gradient.dtype)
        blend = lambda old, new: jnp.where(count == 0, new, old + weight * (new - old))
        deviation = jnp.where(count == 0, 0, gradient - self.gradient)
        return Average(
            count + 1,
            jnp.where(restarts, point.value, self.level),
            blend(self.x, point.x),
            blend(self.value, point.value),
            blend(self.fun, point.fun),
            blend(self.gradient, gradient),
            blend(self.covariance, dot(point.x - self.x, deviation)),
            blend(self.variance, dot(deviation * units, deviation * units)),
        )

    def nominee(self, objective: Objective, latest: Point, units: Array) -> Point:
        """The mean iterate, moved against the mean gradient by the secant step that fits their scatter."""
        scale = jnp.where(self.variance > 0, jnp.maximum(self.covariance, 0) / self.variance, 0)
        x = objective.clip(self.x + objective.project_step(self.x, -scale * units * (units * self.gradient)))
        return replace(latest, x=x, value=self.value, fun=self.fun)
