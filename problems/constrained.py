"""The five nonlinearly constrained problems of the NSGSP paper, with its misprints corrected."""

import jax.numpy as jnp
from jax import Array

from problems.entry import NSGSP, fixed
from problems.formula import formula


@formula
def bracken_mccormick(x: Array) -> Array:
    x1, x2 = x
    return (x1 - 2) ** 2 + (x2 - 1) ** 2


@formula
def _bracken_mccormick_ellipse(x: Array) -> Array:
    x1, x2 = x
    return jnp.stack([x1**2 / 4 + x2**2 - 1])


@formula
def _bracken_mccormick_line(x: Array) -> Array:
    x1, x2 = x
    return jnp.stack([x1 - 2 * x2 + 1])


@formula
def himmelblau_constrained(x: Array) -> Array:
    x1, x2 = x
    return (x1**2 + x2 - 11) ** 2 + (x1 + x2**2 - 7) ** 2


@formula
def _himmelblau_crescent(x: Array) -> Array:
    x1, x2 = x
    return jnp.stack([(x1 - 0.05) ** 2 + (x2 - 2.5) ** 2 - 4.84, 4.84 - x1**2 - (x2 - 2.5) ** 2])


@formula
def g04(x: Array) -> Array:
    x1, _, x3, _, x5 = x
    return 5.3578547 * x3**2 + 0.8356891 * x1 * x5 + 37.293239 * x1 - 40792.141


@formula
def _g04_limits(x: Array) -> Array:
    x1, x2, x3, x4, x5 = x
    u = 85.334407 + 0.0056858 * x2 * x5 + 0.0006262 * x1 * x4 - 0.0022053 * x3 * x5
    v = 80.51249 + 0.0071317 * x2 * x5 + 0.0029955 * x1 * x2 + 0.0021813 * x3**2
    w = 9.300961 + 0.0047026 * x3 * x5 + 0.0012547 * x1 * x3 + 0.0019085 * x3 * x4
    return jnp.stack([u - 92, -u, v - 110, 90 - v, w - 25, 20 - w])


@formula
def g09(x: Array) -> Array:
    x1, x2, x3, x4, x5, x6, x7 = x
    separate = (x1 - 10) ** 2 + 5 * (x2 - 12) ** 2 + x3**4 + 3 * (x4 - 11) ** 2 + 10 * x5**6
    return separate + 7 * x6**2 + x7**4 - 4 * x6 * x7 - 10 * x6 - 8 * x7


@formula
def _g09_limits(x: Array) -> Array:
    x1, x2, x3, x4, x5, x6, x7 = x
    return jnp.stack(
        [
            2 * x1**2 + 3 * x2**4 + x3 + 4 * x4**2 + 5 * x5 - 127,
            7 * x1 + 3 * x2 + 10 * x3**2 + x4 - x5 - 282,
            23 * x1 + x2**2 + 6 * x6**2 - 8 * x7 - 196,
            4 * x1**2 + x2**2 - 3 * x1 * x2 + 2 * x3**2 + 5 * x6 - 11 * x7,
        ]
    )


@formula
def g07(x: Array) -> Array:
    x1, x2, x3, x4, x5, x6, x7, x8, x9, x10 = x
    coupled = x1**2 + x2**2 + x1 * x2 - 14 * x1 - 16 * x2 + 45
    middle = (x3 - 10) ** 2 + 4 * (x4 - 5) ** 2 + (x5 - 3) ** 2 + 2 * (x6 - 1) ** 2
    return coupled + middle + 5 * x7**2 + 7 * (x8 - 11) ** 2 + 2 * (x9 - 10) ** 2 + (x10 - 7) ** 2


@formula
def _g07_limits(x: Array) -> Array:
    x1, x2, x3, x4, x5, x6, x7, x8, x9, x10 = x
    return jnp.stack(
        [
            4 * x1 + 5 * x2 - 3 * x7 + 9 * x8 - 105,
            10 * x1 - 8 * x2 - 17 * x7 + 2 * x8,
            -8 * x1 + 2 * x2 + 5 * x9 - 2 * x10 - 12,
            3 * (x1 - 2) ** 2 + 4 * (x2 - 3) ** 2 + 2 * x3**2 - 7 * x4 - 120,
            5 * x1**2 + 8 * x2 + (x3 - 6) ** 2 - 2 * x4 - 40,
            x1**2 + 2 * (x2 - 2) ** 2 - 2 * x1 * x2 + 14 * x5 - 6 * x6,
            (x1 - 8) ** 2 / 2 + 2 * (x2 - 4) ** 2 + 3 * x5**2 - x6 - 30,
            -3 * x1 + 6 * x2 + 12 * (x9 - 8) ** 2 - 7 * x10,
        ]
    )


_G09_OPTIMUM = (
    2.33049937287955, 1.95137237289688, -0.47754139238887, 4.36572623365579,
    -0.62448697052682, 1.03813101860796, 1.59422671161187,
)  # fmt: skip
_G07_OPTIMUM = (
    2.17199637125546, 2.36368297369725, 8.77392573847681, 5.09598448794846, 0.99065476496385,
    1.43057397893632, 1.32164420816173, 9.8287258078863, 8.28009167009831, 8.37592666392136,
)  # fmt: skip

ENTRIES = {
    **fixed(
        bracken_mccormick,
        NSGSP,
        (-10, 10),
        9 - 23 * 7**0.5 / 8,
        ((7**0.5 - 1) / 2, (7**0.5 + 1) / 4),
        g=_bracken_mccormick_ellipse,
        h=_bracken_mccormick_line,
    ),
    **fixed(
        himmelblau_constrained,
        NSGSP,
        (0, 6),
        13.5908416919,
        (2.246825836910058, 2.3818634591484007),
        g=_himmelblau_crescent,
    ),
    **fixed(
        g04,
        NSGSP,
        ((78, 33, 27, 27, 27), (102, 45, 45, 45, 45)),
        -30665.5386718,
        (78, 33, 29.995256025682, 45, 36.775812905788),
        g=_g04_limits,
    ),
    **fixed(g09, NSGSP, (-10, 10), 680.630057374, _G09_OPTIMUM, g=_g09_limits),
    **fixed(g07, NSGSP, (-10, 10), 24.3062090682, _G07_OPTIMUM, g=_g07_limits),
}
