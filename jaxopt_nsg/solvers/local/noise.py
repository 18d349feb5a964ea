"""What a descent method tracks when two calls at one point differ."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.numerics import dot
from jaxopt_nsg.base.pytree import pytree
from jaxopt_nsg.core.ledger import Ledger, Point
from jaxopt_nsg.core.objective import Objective

FIRST_REPEATS = 9
"""At the start, for a first measure of the noise."""
MEMORY = 10
"""The noise level is a running mean over about this many repeats, as it may depend on x."""
LATENESS = 3
"""Iterate k enters the average with weight LATENESS / (k + LATENESS)."""
CLEAR_PROGRESS = 10.0
"""A fall of this many standard deviations makes the earlier iterates not worth averaging."""


@pytree
class Noise:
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
