"""Control of the servomotor y' = z, z' = u - z, at a cost of y^2 + r u^2, in the NSGSP paper's two forms."""

from math import sqrt

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_nsg import Problem
from problems.entry import NSGSP, Entry, box, fixed, vector
from problems.formula import constant, formula

POSITION, SPEED = 3.25, 4.95
"""The initial state (y, z)."""
EFFORT = 0.5
"""The weight r of the control."""

_CONTROLS, _TIME_STEP = 20, 1e-4


@formula
def servomotor_lqr(x: Array) -> Array:
    """The cost over all time of the feedback u = -k1 y - k2 z, which is stable for k1 > 0 and k2 > -1."""
    k1, k2 = x
    p12 = (1 + EFFORT * k1**2) / (2 * k1)
    p22 = (2 * p12 + EFFORT * k2**2) / (2 * (1 + k2))
    p11 = (1 + k2) * p12 + k1 * p22 - EFFORT * k1 * k2
    return p11 * POSITION**2 + 2 * p12 * POSITION * SPEED + p22 * SPEED**2


def _euler_response() -> tuple[np.ndarray, np.ndarray]:
    """`(free, forced)`, such that Euler's method gives the positions `free + forced @ u`."""
    steps = np.arange(_CONTROLS + 1)
    coasted = lambda k: 1 - (1 - _TIME_STEP) ** np.maximum(k, 0)
    return POSITION + SPEED * coasted(steps), _TIME_STEP * coasted(steps[:, None] - steps[1:])


@formula
def servomotor_open_loop(x: Array) -> Array:
    """The cost of 20 controls, each held for one step."""
    free, forced = _euler_response()
    positions = constant(free, x) + jnp.sum(constant(forced, x) * x[None], axis=1)
    return 1e-3 * (jnp.sum(positions**2) + EFFORT * jnp.sum(x**2))


def _open_loop(n: int) -> Problem:
    free, forced = _euler_response()
    controls = np.linalg.solve(forced.T @ forced + EFFORT * np.eye(n), -forced.T @ free)
    return Problem(
        servomotor_open_loop,
        vector(-5, n),
        name="servomotor_open_loop",
        bounds=box(-10, 10, n),
        f_star=1e-3 * float(free @ (free + forced @ controls)),
        x_star=controls,
        source=NSGSP,
        variables=tuple(f"u{i + 1}" for i in range(n)),
    )


ENTRIES = {
    **fixed(
        servomotor_lqr,
        NSGSP,
        (0.1, 5),
        49.0849140691,
        (sqrt(2), sqrt(1 + 2 * sqrt(2)) - 1),
        variables=("position_gain", "speed_gain"),
    ),
    "servomotor_open_loop": Entry(_open_loop, _CONTROLS),
}
