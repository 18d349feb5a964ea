"""What a descent method tracks when two calls at one point differ."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.core.ledger import Ledger, Point
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.pytree import pytree

FIRST_REPEATS = 9
MEMORY = 10
"""The noise level is a running mean over about this many repeats, as it may depend on x."""
CLEAR_PROGRESS = 10.0
"""A fall of this many standard deviations makes the earlier iterates not worth averaging."""


@pytree
class Noise:
    variance: Array
    repeats: Array
    averaged: Array
    """How many iterates the average holds."""
    level: Array
    """The value at the first of them."""
    confirmations: Array
    """How many gradients in a row have looked stationary."""

    @classmethod
    def unknown(cls, zero: Array) -> "Noise":
        count = jnp.int32(0)
        return cls(zero, count, count, zero + jnp.inf, count)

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
            variance = jnp.where(
                jnp.isfinite(sample), noise.variance + weight * (sample - noise.variance), noise.variance
            )
            return again, replace(noise, variance=variance, repeats=noise.repeats + 1), ledger

        return jax.lax.fori_loop(jnp.int32(0), self.cost(ledger), repeat, (point, self, ledger))

    def average(self, mean: Point, point: Point) -> tuple[Point, "Noise"]:
        """The running average with one more iterate, weighted towards the late ones."""
        restarts = point.value < self.level - CLEAR_PROGRESS * self.sigma
        count = jnp.where(restarts, 0, self.averaged)
        weight = 4 / (count + 4).astype(point.x.dtype)
        blend = lambda old, new: jnp.where(count == 0, new, old + weight * (new - old))
        mean = replace(
            point,
            x=blend(mean.x, point.x),
            value=blend(mean.value, point.value),
            fun=blend(mean.fun, point.fun),
        )
        return mean, replace(self, averaged=count + 1, level=jnp.where(restarts, point.value, self.level))
