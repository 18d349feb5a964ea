"""Test functions of any number of variables."""

from math import e, pi

import jax.numpy as jnp
import numpy as np
from jax import Array

from problems.formula import constant, formula, magnitude, root

_SCHWEFEL_DEPTH = 418.9828872724338


@formula
def sphere(x: Array) -> Array:
    return jnp.sum(x**2)


@formula
def ellipsoid(x: Array) -> Array:
    return jnp.sum(constant(np.linspace(1, 100, x.size), x) * x**2)


@formula
def zakharov(x: Array) -> Array:
    s = jnp.sum(constant(np.arange(1, x.size + 1) / 2, x) * x)
    return jnp.sum(x**2) + s**2 + s**4


@formula
def exponential(x: Array) -> Array:
    return jnp.exp(jnp.sum(x**2) / 2)


@formula
def rosenbrock(x: Array) -> Array:
    """The chained form: each variable is tied to the next."""
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


@formula
def extended_rosenbrock(x: Array) -> Array:
    """Independent pairs."""
    a, b = x.reshape(-1, 2).T
    return jnp.sum(100 * (b - a**2) ** 2 + (1 - a) ** 2)


@formula
def powell_singular(x: Array) -> Array:
    a, b, c, d = x.reshape(-1, 4).T
    return jnp.sum((a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4)


@formula
def styblinski_tang(x: Array) -> Array:
    return jnp.sum(x**4 - 16 * x**2 + 5 * x) / 2


@formula
def griewank(x: Array) -> Array:
    frequencies = constant(np.arange(1, x.size + 1) ** -0.5, x)
    return 1 - jnp.prod(jnp.cos(frequencies * x)) + jnp.sum(x**2) / 4000


@formula
def rastrigin(x: Array) -> Array:
    # 10 - 10 cos(2 pi x), written so that nothing cancels near the optimum.
    return jnp.sum(x**2 + 20 * jnp.sin(pi * x) ** 2)


@formula
def cosine_mixture(x: Array) -> Array:
    return jnp.sum(x**2 - 0.1 * jnp.cos(5 * pi * x))


@formula
def ackley(x: Array) -> Array:
    # Written with expm1, so that the optimum is exactly 0.
    radius = root(jnp.mean(x**2))
    return -20 * jnp.expm1(-0.2 * radius) - e * jnp.expm1(-2 * jnp.mean(jnp.sin(pi * x) ** 2))


@formula
def schwefel(x: Array) -> Array:
    return jnp.sum(_SCHWEFEL_DEPTH - x * jnp.sin(root(magnitude(x))))
