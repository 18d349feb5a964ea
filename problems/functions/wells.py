"""Shekel's and Hartmann's functions: sums of wells at tabulated places."""

import jax.numpy as jnp
from jax import Array

from problems.formula import constant, formula

_SHEKEL_CENTRES = (
    (4, 4, 4, 4), (1, 1, 1, 1), (8, 8, 8, 8), (6, 6, 6, 6), (3, 7, 3, 7), (2, 9, 2, 9), (5, 5, 3, 3),
)  # fmt: skip
_SHEKEL_WIDTHS = (0.1, 0.2, 0.2, 0.4, 0.4, 0.6, 0.3)

_HARTMANN_DEPTHS = (1, 1.2, 3, 3.2)
_HARTMANN3_RATES = ((3, 10, 30), (0.1, 10, 35), (3, 10, 30), (0.1, 10, 35))
_HARTMANN3_CENTRES = (
    (0.3689, 0.1170, 0.2673),
    (0.4699, 0.4387, 0.7470),
    (0.1091, 0.8732, 0.5547),
    (0.03815, 0.5743, 0.8828),
)
_HARTMANN6_RATES = (
    (10, 3, 17, 3.5, 1.7, 8),
    (0.05, 10, 17, 0.1, 8, 14),
    (3, 3.5, 1.7, 10, 17, 8),
    (17, 8, 0.05, 10, 0.1, 14),
)
_HARTMANN6_CENTRES = (
    (0.1312, 0.1696, 0.5569, 0.0124, 0.8283, 0.5886),
    (0.2329, 0.4135, 0.8307, 0.3736, 0.1004, 0.9991),
    (0.2348, 0.1451, 0.3522, 0.2883, 0.3047, 0.6650),
    (0.4047, 0.8828, 0.8732, 0.5743, 0.1091, 0.0381),
)

_Table = tuple[tuple[float, ...], ...]


def _shekel(x: Array, wells: int) -> Array:
    squares = jnp.sum((x[None] - constant(_SHEKEL_CENTRES[:wells], x)) ** 2, axis=1)
    return -jnp.sum(1 / (squares + constant(_SHEKEL_WIDTHS[:wells], x)))


def _hartmann(x: Array, rates: _Table, centres: _Table) -> Array:
    squares = jnp.sum(constant(rates, x) * (x[None] - constant(centres, x)) ** 2, axis=1)
    return -jnp.sum(constant(_HARTMANN_DEPTHS, x) * jnp.exp(-squares))


@formula
def shekel5(x: Array) -> Array:
    return _shekel(x, 5)


@formula
def shekel7(x: Array) -> Array:
    return _shekel(x, 7)


@formula
def hartmann3(x: Array) -> Array:
    return _hartmann(x, _HARTMANN3_RATES, _HARTMANN3_CENTRES)


@formula
def hartmann6(x: Array) -> Array:
    return _hartmann(x, _HARTMANN6_RATES, _HARTMANN6_CENTRES)
