"""The two-variable functions of the line-search study."""

from math import pi

import jax.numpy as jnp
from jax import Array

from problems.formula import formula, magnitude


@formula
def coupled_quadratic(x: Array) -> Array:
    a, b = x
    return a**2 + 4 * b**2 + 2 * a * b


@formula
def quadratic_sine(x: Array) -> Array:
    a, b = x
    return 3 * a**2 - jnp.sin(b)


@formula
def beale(x: Array) -> Array:
    a, b = x
    return (1.5 - a + a * b) ** 2 + (2.25 - a + a * b**2) ** 2 + (2.625 - a + a * b**3) ** 2


@formula
def booth(x: Array) -> Array:
    a, b = x
    return (a + 2 * b - 7) ** 2 + (2 * a + b - 5) ** 2


@formula
def matyas(x: Array) -> Array:
    a, b = x
    return 0.26 * (a**2 + b**2) - 0.48 * a * b


@formula
def easom(x: Array) -> Array:
    a, b = x
    return -jnp.cos(a) * jnp.cos(b) * jnp.exp(-((a - pi) ** 2) - (b - pi) ** 2)


@formula
def mccormick(x: Array) -> Array:
    """Unbounded below, through a chain of local minima that differ by pi."""
    a, b = x
    return jnp.sin(a + b) + (a - b) ** 2 - 1.5 * a + 2.5 * b + 1


@formula
def quartic(x: Array) -> Array:
    a, b = x
    return 5 * a**4 + 6 * b**4 - 6 * a**2 + 2 * a * b + 5 * b**2 + 15 * a - 7 * b + 13


@formula
def schwefel_2_21(x: Array) -> Array:
    a, b = magnitude(x)
    return jnp.maximum(a, b)


@formula
def schwefel_2_22(x: Array) -> Array:
    a, b = magnitude(x)
    return a + b + a * b


@formula
def brown(x: Array) -> Array:
    a, b = x**2
    return a ** (b + 1) + b ** (a + 1)


@formula
def shifted_l1(x: Array) -> Array:
    return jnp.sum(magnitude(x - 1))
