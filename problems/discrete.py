"""Designs with discrete variables: vessels, a gear train, the speed reducer, a coil spring, a programme."""

from dataclasses import replace
from math import pi

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_nsg import LinearConstraint, Problem
from problems import designs
from problems.entry import CUSTOMARY, Entry, fixed
from problems.formula import constant, formula

_PLATES = (0.0625, 0.0625, 0, 0)
_WIRES = (
    *(0.009, 0.0095, 0.0104, 0.0118, 0.0128, 0.0132, 0.014, 0.015, 0.0162, 0.0173, 0.018, 0.02, 0.023, 0.025),
    *(0.028, 0.032, 0.035, 0.041, 0.047, 0.054, 0.063, 0.072, 0.08, 0.092, 0.105, 0.12, 0.135, 0.148, 0.162),
    *(0.177, 0.192, 0.207, 0.225, 0.244, 0.263, 0.283, 0.307, 0.331, 0.362, 0.394, 0.4375, 0.5),
)
_COIL = (11.5e6 * 0.283**4 / (8 * 9 * 560)) ** (1 / 3)
"""The diameter at which nine coils of the best wire give just the least working deflection."""
_CENTRE = np.array([2.6, 0.4, 3.5, 4.4, 1.5, 2.3, 3.7, 0.6])
_COUPLING = 0.8 ** np.abs(np.subtract.outer(np.arange(8), np.arange(8)))


@formula
def gear_train(x: Array) -> Array:
    """The squared error of the ratio that four gears give."""
    return (1 / 6.931 - x[0] * x[1] / (x[2] * x[3])) ** 2


@formula
def coil_spring(x: Array) -> Array:
    turns, coil, wire = x
    return pi**2 / 4 * coil * wire**2 * (turns + 2)


@formula
def _coil_spring_limits(x: Array) -> Array:
    """Shear stress, free length, wire size, winding ratio, and deflection under preload and in work."""
    turns, coil, wire = x
    ratio, stiffness = coil / wire, 11.5e6 * wire**4 / (8 * turns * coil**3)
    wahl = (4 * ratio - 1) / (4 * ratio - 4) + 0.615 / ratio
    return jnp.stack(
        [
            8 * wahl * 1000 * coil / (pi * wire**3) - 189_000,
            1000 / stiffness + 1.05 * (turns + 2) * wire - 14,
            0.2 - wire,
            3 - ratio,
            300 / stiffness - 6,
            1.25 - 700 / stiffness,
        ]
    )


@formula
def integer_quadratic(x: Array) -> Array:
    offset = x - constant(_CENTRE, x)
    return offset @ (constant(_COUPLING, x) @ offset)


def _on_grid(name: str, continuous: str, grid: tuple[float, ...], best: str = "") -> dict[str, Entry]:
    """A continuous design with a grid. Its optimum is that of `best`, if the grid moves it."""

    def build(n: int) -> Problem:
        solved = designs.ENTRIES[best or continuous].build(n)
        problem = designs.ENTRIES[continuous].build(n)
        return replace(problem, name=name, grid=grid, f_star=solved.f_star, x_star=solved.x_star)

    return {name: Entry(build, len(grid))}


ENTRIES = {
    **_on_grid("pressure_vessel_grid", "pressure_vessel", _PLATES, best="pressure_vessel_discrete"),
    **_on_grid(
        "pressure_vessel_nsgsp_grid", "pressure_vessel_nsgsp", _PLATES, best="pressure_vessel_nsgsp_discrete"
    ),
    **_on_grid("speed_reducer_grid", "speed_reducer", (0, 0, 1, 0, 0, 0, 0)),
    **fixed(gear_train, CUSTOMARY, (12, 60), (1 / 6.931 - 304 / 2107) ** 2, (16, 19, 43, 49), grid=(1,) * 4),
    **fixed(
        coil_spring,
        CUSTOMARY,
        ((1, 0.6, 0.009), (70, 3, 0.5)),
        pi**2 / 4 * _COIL * 0.283**2 * 11,
        (9, _COIL, 0.283),
        g=_coil_spring_limits,
        variables=("active_coils", "coil_diameter", "wire_diameter"),
        grid=(1, 0, _WIRES),
    ),
    # Its optimum comes from trying every point.
    **fixed(
        integer_quadratic,
        "this project",
        (0, 5),
        0.798367744,
        (3, 0, 4, 5, 0, 3, 3, 1),
        linear=lambda: LinearConstraint(np.array([[3.0, 5, 2, 4, 7, 1, 6, 2]]), -np.inf, 61.0),
        grid=(1,) * 8,
    ),
}
