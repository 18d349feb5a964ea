"""The eleven medium, linearly constrained problems of the SPRGB paper, with its misprints corrected."""

from collections.abc import Sequence
from math import inf, pi, sqrt

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_nsg import LinearConstraint
from problems.entry import SPRGB, fixed
from problems.formula import constant, formula

_Rows = Sequence[tuple[Sequence[float], float]]

# The paper prints the last value as 250; the classical optimum needs 260.
_HS105_VALUES = (
    95, 105, 110, 115, 120, 125, 130, 135, 140, 145, 150, 155, 160, 165, 170, 175, 180, 185, 190, 195,
    200, 205, 210, 215, 220, 230, 235, 240, 245, 260,
)  # fmt: skip
_HS105_COUNTS = (
    1, 1, 4, 4, 15, 15, 15, 13, 21, 12, 17, 4, 20, 8, 17, 8, 6, 6, 7, 4, 3, 3, 8, 1, 6, 5, 1, 7, 1, 2,
)  # fmt: skip
_HS112_ENERGIES = (-6.089, -17.164, -34.054, -5.914, -24.721, -14.986, -24.1, -10.708, -26.662, -22.179)

_SUPPLY = (8, 24, 20, 24, 16, 12)
_DEMAND = (29, 41, 13, 21)
_UNIT_COSTS = (
    (300, 270, 460, 800),
    (740, 600, 540, 380),
    (300, 490, 380, 760),
    (430, 250, 390, 600),
    (210, 830, 470, 680),
    (360, 290, 400, 310),
)
_DISCOUNTS = ((7, 4, 6, 8), (12, 9, 14, 7), (13, 12, 8, 4), (7, 9, 16, 8), (4, 10, 21, 13), (17, 9, 8, 4))


def _rows(*, equal: _Rows = (), at_most: _Rows = ()) -> LinearConstraint:
    """One constraint from (coefficients, right-hand side) pairs, the equalities first."""
    matrix, upper = (np.array(part, dtype=np.float64) for part in zip(*equal, *at_most, strict=True))
    return LinearConstraint(matrix, np.where(np.arange(upper.size) < len(equal), upper, -inf), upper)


@formula
def hs48(x: Array) -> Array:
    x1, x2, x3, x4, x5 = x
    return (x1 - 1) ** 2 + (x2 - x3) ** 2 + (x4 - x5) ** 2


def _hs48_rows() -> LinearConstraint:
    equal = [
        ((1, 1, 1, 1, 1), 5),
        ((0, 0, 1, -2, -2), -3),
    ]
    return _rows(equal=equal)


@formula
def hs62(x: Array) -> Array:
    x1, x2, x3 = x
    first = jnp.log((x1 + x2 + x3 + 0.03) / (0.09 * x1 + x2 + x3 + 0.03))
    second = jnp.log((x2 + x3 + 0.03) / (0.07 * x2 + x3 + 0.03))
    third = jnp.log((x3 + 0.03) / (0.13 * x3 + 0.03))
    return -32.174 * (255 * first + 280 * second + 290 * third)


def _hs62_rows() -> LinearConstraint:
    return _rows(equal=[((1, 1, 1), 1)])


@formula
def hs105(x: Array) -> Array:
    """The negative log-likelihood of a mixture of three normal distributions."""
    weights = jnp.stack([x[0], x[1], 1 - x[0] - x[1]])[:, None]
    means, deviations = x[2:5, None], x[5:, None]
    exponents = -(((constant([_HS105_VALUES], x) - means) / deviations) ** 2) / 2
    # Far from every mean the densities would underflow float32.
    largest = jax.lax.stop_gradient(jnp.max(exponents, axis=0))
    mixture = jnp.sum(weights / deviations * jnp.exp(exponents - largest[None]), axis=0) / sqrt(2 * pi)
    return -jnp.sum(constant(_HS105_COUNTS, x) * (largest + jnp.log(mixture)))


def _hs105_rows() -> LinearConstraint:
    return _rows(at_most=[((1, 1, 0, 0, 0, 0, 0, 0), 1)])


@formula
def hs112(x: Array) -> Array:
    """The free energy of a chemical mixture."""
    return jnp.sum(x * (constant(_HS112_ENERGIES, x) + jnp.log(x / jnp.sum(x))))


def _hs112_rows() -> LinearConstraint:
    equal = [
        ((1, 2, 2, 0, 0, 1, 0, 0, 0, 1), 2),
        ((0, 0, 0, 1, 2, 1, 1, 0, 0, 0), 1),
        ((0, 0, 1, 0, 0, 0, 1, 1, 2, 1), 1),
    ]
    return _rows(equal=equal)


@formula
def horst_concave(x: Array) -> Array:
    return -(jnp.sum(constant((1, 0.5, 0.667, 0.75, 0.8), x) * x) ** 1.5)


def _horst_rows() -> LinearConstraint:
    at_most = [
        ((0.795137, 0.225733, 0.371307, 0.225064, 0.878756), 4.242372),
        ((-0.905037, -0.638848, -0.13443, -0.921211, 0.15037), -1.78522),
        ((0.905037, 0.248231, 0.278197, 0.376265, -0.597468), 3.21356),
        ((0.762043, -0.304755, -0.012345, -0.394012, -0.792129), 1.205676),
        ((0.564347, 0.746523, -0.822105, -0.892331, -0.922916), -0.891062),
        ((-0.954276, -0.196016, 0.242, 0.797813, -0.147119), -0.066698),
        ((0.747682, 0.912055, -0.529338, 0.243496, 0.279402), 2.286079),
        ((-0.109599, 0.727219, -0.741781, -0.058455, 0.74947), 0.521564),
        ((0.209106, -0.074202, -0.022484, -0.144214, -0.735169), -0.730516),
    ]
    return _rows(at_most=at_most)


@formula
def levy_montalvo(x: Array) -> Array:
    offset = (x - 1) / 4
    ripple = 10 * jnp.sin(pi * offset) ** 2
    return pi / 10 * (ripple[0] + jnp.sum(offset[:-1] ** 2 * (1 + ripple[1:])) + offset[-1] ** 2)


def _levy_montalvo_rows() -> LinearConstraint:
    at_most = [
        ((3, 1, 0, 0, 2, 0, 1, 0, -1, 6), 120),
        ((2, 4, 0, 7, 3, 0, 0, 1, 0, 0), 57),
        ((0, 0, 0, 0, 1, 0, 0, 2, 0, -1), 10),
        ((0, 0, 1, 0, 0, 0, 0, 1, 0, 2), 42),
        ((0, 0, 0, 1, 0, 0, 0, 0, 1, 1), 23),
    ]
    return _rows(at_most=at_most)


@formula
def bilinear(x: Array) -> Array:
    x1, x2, x3, x4 = x
    return x1 - x2 - x3 + (x1 - x2) * (x4 - x3)


def _bilinear_rows() -> LinearConstraint:
    at_most = [
        ((1, 4, 0, 0), 8),
        ((4, 1, 0, 0), 12),
        ((3, 4, 0, 0), 12),
        ((0, 0, 2, 1), 8),
        ((0, 0, 1, 2), 8),
        ((0, 0, 1, 1), 5),
    ]
    return _rows(at_most=at_most)


@formula
def concave_box(x: Array) -> Array:
    return -jnp.sum(x**2 + x / 2)


def _concave_box_rows() -> LinearConstraint:
    at_most = [
        ((2, 0, 0, 0, 0, -1, 1, 0, 0, 0), 3),
        ((0, 0, 1, 0, -1, 0, 1, 0, 0, 0), 1.5),
        ((0, 0, 0, 3, 0, 0, 0, 0, -2, 1), 2.2),
        ((0, 1, 0, 0, 0, 0, 0, 0, 1, -1), 2.3),
        ((0, 0, 0, 0, 1, 2, 0, 0, -1, 0), 2.7),
        ((0, 0, 1, 0, 0, 0, 0, 2, 0, -1), 3),
    ]
    return _rows(at_most=at_most)


@formula
def concave_transport(x: Array) -> Array:
    """The cost of a 6 by 4 table of flows, flattened by rows, with a discount for volume."""
    return jnp.sum(x * (constant(_UNIT_COSTS, x).ravel() - constant(_DISCOUNTS, x).ravel() * x))


def _transport_rows() -> LinearConstraint:
    """Column sums, then row sums: ten rows of rank nine."""
    sums = np.vstack([np.tile(np.eye(4), 6), np.repeat(np.eye(6), 4, axis=1)])
    return _rows(equal=list(zip(sums, _DEMAND + _SUPPLY, strict=True)))


@formula
def antenna(x: Array) -> Array:
    """The highest side lobe of a symmetric array of 15 elements; it has kinks."""
    phases = 2 * pi * np.sin(np.radians(8.5 + 0.5 * np.arange(1, 164)))
    pattern = 1 + 2 * jnp.sum(jnp.cos(constant(phases[None], x) * x[:, None]), axis=0)
    return jnp.max(jnp.abs(pattern)) / 15


def _antenna_rows(spacing: float, ties: _Rows = ()) -> LinearConstraint:
    gaps = np.eye(7, k=-1) - np.eye(7)
    return _rows(equal=[((0, 0, 0, 0, 0, 0, 1), 3.5), *ties], at_most=[(gap, -spacing) for gap in gaps])


ENTRIES = {
    **fixed(
        hs48, SPRGB, None, 0.0,
        (1,) * 5,
        x0=(2, 1.5, 0, 1.5, 0),
        linear=_hs48_rows, start_box=(-5, 5),
    ),
    **fixed(
        hs62, SPRGB, (0, 1), -26272.51448732,
        (0.6178126920151, 0.3282022217509, 0.05398508623397),
        x0=(0.7, 0.2, 0.1),
        linear=_hs62_rows,
    ),
    **fixed(
        hs105, SPRGB,
        ((0.001, 0.001, 100, 130, 170, 5, 5, 5), (0.499, 0.499, 180, 210, 240, 25, 25, 25)),
        1138.410663672,
        (
            0.4270396501522, 0.3971113146353, 163.89480232, 130.8964824329, 218.6846155261,
            16.61630186768, 12.15906616578, 20.01920196985,
        ),
        x0=(0.1, 0.2, 180, 160, 210, 11.2, 13.2, 15.8),
        linear=_hs105_rows,
    ),
    **fixed(
        hs112, SPRGB, (1e-6, inf), -47.76109085937,
        (
            0.04066808709768, 0.1477303542827, 0.7831533537285, 0.001414220084233, 0.4852466488813,
            0.0006931718631165, 0.02739931029011, 0.01794727991169, 0.03731436552638, 0.09687132501698,
        ),
        x0=(1.4, 0.1, 0.1, 0.6, 0.1, 0.1, 0.1, 0.5, 0.1, 0.1),
        linear=_hs112_rows, start_box=(1e-6, 1),
    ),
    **fixed(
        horst_concave, SPRGB, (0, inf), -21.13046036797,
        (0.4096432466037, 5.601116681524, 6.135399681147, 0, 0.4258016748075),
        x0=(2.928723, 0, 0.857287, 0.249422, 1.751548),
        linear=_horst_rows, start_box=(0, 7),
    ),
    **fixed(
        levy_montalvo, SPRGB, (0, (6, 6, 8, 8, 6, 10, 10, 8, 8, 8)), 0.0,
        (1,) * 10,
        x0=0,
        linear=_levy_montalvo_rows,
    ),
    **fixed(
        bilinear, SPRGB, (0, inf), -13.0,
        (3, 0, 4, 0),
        x0=0,
        linear=_bilinear_rows, start_box=(0, 4),
    ),
    **fixed(
        concave_box, SPRGB, (-1, 1), -15.0,
        (1,) * 10,
        x0=0,
        linear=_concave_box_rows,
    ),
    **fixed(
        concave_transport, SPRGB, (0, inf), 15639.0,
        (6, 2, 0, 0, 0, 3, 0, 21, 20, 0, 0, 0, 0, 24, 0, 0, 3, 0, 13, 0, 0, 12, 0, 0),
        x0=2,
        linear=_transport_rows, start_box=(0, 24),
    ),
    **fixed(
        antenna, SPRGB, None, 0.0755117315995,
        (0.375, 0.7841512623169, 1.169039330239, 1.638292399231, 2.117999586235, 2.758847503915, 3.5),
        x0=(0.5, 1, 1.5, 2, 2.5, 3, 3.5),
        linear=lambda: _antenna_rows(0.375), start_box=(0, 3.5),
    ),
    **fixed(
        antenna, SPRGB, None, 0.1018308887587,
        (0.4, 0.8198390734953, 1.219839073495, 1.693985308586, 2.093985308586, 2.693985308586, 3.5),
        x0=(0.5, 1, 1.5, 2, 2.5, 3, 3.5),
        linear=lambda: _antenna_rows(0.4, [((0, 0, 0, -1, 0, 1, 0), 1)]), start_box=(0, 3.5),
        name="antenna_tied",
    ),
}  # fmt: skip
