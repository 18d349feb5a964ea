"""The reductions that solvers spend their time in."""

import jax.numpy as jnp
from jax import Array


def dot(a: Array, b: Array) -> Array:
    return jnp.dot(a, b)


def norm(a: Array) -> Array:
    return jnp.sqrt(dot(a, a))


def max_abs(a: Array) -> Array:
    return jnp.max(jnp.abs(a))


def finite_or_inf(value: Array) -> Array:
    """NaN and both infinities rank worst, so that every comparison backs away from them."""
    return jnp.where(jnp.isfinite(value), value, jnp.inf)
