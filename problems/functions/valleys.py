"""Test functions of a few variables, most of them with many valleys."""

from math import pi

import jax.numpy as jnp
import numpy as np
from jax import Array

from problems.formula import constant, formula, root


@formula
def aluffi_pentini(x: Array) -> Array:
    a, b = x
    return a**4 / 4 - a**2 / 2 + a / 10 + b**2 / 2


@formula
def bohachevsky1(x: Array) -> Array:
    a, b = x
    return a**2 + 2 * b**2 + 0.3 * (1 - jnp.cos(3 * pi * a)) + 0.4 * (1 - jnp.cos(4 * pi * b))


@formula
def branin(x: Array) -> Array:
    a, b = x
    valley = b - 5.1 / (4 * pi**2) * a**2 + 5 / pi * a - 6
    return valley**2 + 10 * (1 - 1 / (8 * pi)) * jnp.cos(a) + 10


@formula
def six_hump_camel(x: Array) -> Array:
    a, b = x
    return 4 * a**2 - 2.1 * a**4 + a**6 / 3 + a * b - 4 * b**2 + 4 * b**4


@formula
def shubert(x: Array) -> Array:
    j = constant(np.arange(1, 6)[None], x)
    a, b = jnp.sum(j * jnp.cos((j + 1) * x[:, None] + j), axis=1)
    return a * b


@formula
def shubert_sum(x: Array) -> Array:
    j = constant(np.arange(1, 6)[None], x)
    return -jnp.sum(j * jnp.sin((j + 1) * x[:, None] + j))


@formula
def pen_holder(x: Array) -> Array:
    a, b = x
    height = jnp.cos(a) * jnp.cos(b) * jnp.exp(jnp.abs(1 - root(a**2 + b**2) / pi))
    return -jnp.exp(-1 / jnp.abs(height))


@formula
def bird(x: Array) -> Array:
    a, b = x
    sine, cosine = jnp.sin(a), jnp.cos(b)
    return sine * jnp.exp((1 - cosine) ** 2) + cosine * jnp.exp((1 - sine) ** 2) + (a - b) ** 2


@formula
def eason_fenton(x: Array) -> Array:
    """Infinite on both axes."""
    a, b = x
    return (12 + a**2 + (1 + b**2) / a**2 + ((a * b) ** 2 + 100) / (a * b) ** 4) / 10


@formula
def colville(x: Array) -> Array:
    a, b, c, d = x
    valleys = 100 * (b - a**2) ** 2 + (1 - a) ** 2 + 90 * (d - c**2) ** 2 + (1 - c) ** 2
    return valleys + 10.1 * ((b - 1) ** 2 + (d - 1) ** 2) + 19.8 * (b - 1) * (d - 1)


@formula
def sine_sphere(x: Array) -> Array:
    s = jnp.sum(x**2)
    return jnp.sin(s) ** 2 + s


@formula
def goldstein_price(x: Array) -> Array:
    a, b = x
    # The usual polynomial in two new variables, in which rounding cannot take it below 3.
    u, v = a + b + 1, 2 * a - 3 * b - 3
    return (1 + u**2 * (3 * u**2 - 20 * u + 36)) * (3 + v**2 * (3 * v**2 + 20 * v + 36))


@formula
def schaffer_f6(x: Array) -> Array:
    s = jnp.sum(x**2)
    return 0.5 + (jnp.sin(root(s)) ** 2 - 0.5) / (1 + 0.001 * s) ** 2


@formula
def powell_badly_scaled(x: Array) -> Array:
    """Reaches 3e87 in its box, so it overflows float32."""
    a, b = x
    return (1e4 * a * b - 1) ** 2 + (jnp.exp(-a) + jnp.exp(-b) - 1.0001) ** 2
