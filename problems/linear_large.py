"""The three large problems of the SPRGB paper, at any size, with sparse constraints built in O(n)."""

from math import pi, sin
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_nsg import LinearConstraint, Problem
from problems.entry import SPRGB, Entry, box, vector
from problems.formula import formula
from problems.functions.scalable import rastrigin
from problems.servomotor import EFFORT, POSITION, SPEED

_FREQUENCY = 2 * pi * sin(pi / 20)
_LINK = 0.4

# The servomotor's optimal path shrinks geometrically, and is 0 to rounding after this many steps.
_SETTLING_STEPS = 80


def _equalities(matrix: Any, values: np.ndarray) -> tuple[LinearConstraint]:
    from scipy import sparse

    return (LinearConstraint(sparse.csr_array(matrix), values, values.copy()),)


@formula
def cosine_chain(x: Array) -> Array:
    return jnp.sum(jnp.cos(_FREQUENCY * x))


def _cosine_chain(n: int) -> Problem:
    from scipy import sparse

    x0 = _LINK * np.arange(n - 1, -1, -1)
    # The chain can only slide, and then f = amplitude * cos(frequency * mean(x)).
    amplitude = sin(n * _FREQUENCY * _LINK / 2) / sin(_FREQUENCY * _LINK / 2)
    slide = ((pi if amplitude > 0 else 0) - _FREQUENCY * x0.mean()) % (2 * pi) / _FREQUENCY
    links = sparse.eye_array(n - 1, n) - sparse.eye_array(n - 1, n, k=1)
    return Problem(
        cosine_chain,
        x0,
        name="cosine_chain",
        constraints=_equalities(links, vector(_LINK, n - 1)),
        f_star=-abs(amplitude),
        x_star=x0 + slide,
        source=SPRGB,
    )


def _rastrigin_sum_zero(n: int) -> Problem:
    wave = 4 * np.sin(np.arange(1, n + 1))
    return Problem(
        rastrigin,
        wave - wave.mean(),
        name="rastrigin_sum_zero",
        bounds=box(-5.12, 5.12, n),
        constraints=_equalities(np.ones((1, n)), np.zeros(1)),
        f_star=0.0,
        x_star=np.zeros(n),
        source=SPRGB,
    )


@formula
def servomotor(x: Array) -> Array:
    """`x` holds all positions, then all speeds, then all controls, at time steps of 2."""
    positions, _, controls = x.reshape(3, -1)
    return jnp.sum(positions**2 + EFFORT * controls**2)


def _trapezoid_rule(steps: int) -> tuple[Any, np.ndarray]:
    """The servomotor's dynamics as `matrix @ x = values`."""
    from scipy import sparse

    now, before = sparse.eye_array(steps), sparse.eye_array(steps, k=-1)
    matrix = sparse.block_array([[now - before, -now - before, None], [None, 2 * now, -now - before]])
    values = np.zeros(2 * steps)
    values[0], values[steps] = POSITION, SPEED
    return matrix, values


def _optimal_path(steps: int) -> np.ndarray:
    """Positions, speeds and controls, one row each, from the KKT equations."""
    moving = min(steps, _SETTLING_STEPS)
    matrix, values = _trapezoid_rule(moving)
    rows = matrix.toarray()
    weights = np.diag(np.repeat([1, 0, EFFORT], moving))
    kkt = np.block([[weights, rows.T], [rows, np.zeros((2 * moving, 2 * moving))]])
    solution = np.linalg.solve(kkt, np.concatenate([np.zeros(3 * moving), values]))
    return np.pad(solution[: 3 * moving].reshape(3, moving), ((0, 0), (0, steps - moving)))


def _servomotor(n: int) -> Problem:
    steps = n // 3
    controls = vector(1000, steps)
    speeds = np.concatenate([[(SPEED + controls[0]) / 2], controls[1:]])
    positions = POSITION + 2 * np.cumsum(speeds) - speeds
    path = _optimal_path(steps)
    return Problem(
        servomotor,
        np.concatenate([positions, speeds, controls]),
        name="servomotor",
        constraints=_equalities(*_trapezoid_rule(steps)),
        f_star=float(np.sum(path[0] ** 2 + EFFORT * path[2] ** 2)),
        x_star=path.ravel(),
        source=SPRGB,
    )


ENTRIES = {
    "cosine_chain": Entry(_cosine_chain, 6000, step=1, smallest=2),
    "rastrigin_sum_zero": Entry(_rastrigin_sum_zero, 2000, step=1, smallest=2),
    "servomotor": Entry(_servomotor, 9000, step=3),
}
