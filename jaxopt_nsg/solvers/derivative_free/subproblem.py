"""Minimising the objective's model in the unit ball, subject to the box and the constraints' models."""

from typing import Any, NamedTuple

import numpy as np

from jaxopt_nsg.solvers.derivative_free.model import Quadratics

ELASTIC = 1e3
"""The price of violating a row that the centre violates too, when every function has size 1."""


class Sides(NamedTuple):
    lower: Any
    upper: Any

    def violations(self, changes: np.ndarray | float) -> np.ndarray:
        return np.maximum(np.maximum(self.lower - changes, changes - self.upper), 0)


def in_ball(gradient: np.ndarray, hessian: np.ndarray) -> np.ndarray:
    """The global minimiser, by bisecting the logarithm of the shift in (H + λI) s = -g."""
    curvatures, axes = np.linalg.eigh(hessian)
    slopes, shifted = gradient @ axes, curvatures - min(curvatures[0], 0)
    low, high = 1e-16, 2.0
    for _ in range(30):
        middle = np.sqrt(low * high)
        low, high = (middle, high) if np.linalg.norm(slopes / (shifted + middle)) > 1 else (low, middle)
    step = -slopes / (shifted + high)
    if curvatures[0] < 0:
        # With negative curvature the minimiser is on the sphere, even if the gradient does not point there.
        step[0] = np.copysign(np.sqrt(max(1 - step[1:] @ step[1:], 0)), step[0])
    return axes @ step


def solve(
    models: Quadratics, sides: Sides, matrix: np.ndarray, linear: Sides, guess: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The step and the constraints' multipliers.

    The models have size 1, `sides` limit their changes from the centre, and `linear` limits `matrix @ step`.
    """
    from scipy.optimize import minimize

    free = in_ball(models.gradients[0], models.hessians[0])
    if not sides.violations(models(free)[1:]).any() and not linear.violations(matrix @ free).any():
        return free, np.zeros_like(sides.lower)

    n, reach = matrix.shape[1], np.linalg.norm(matrix, axis=1)
    # Each side that the ball can reach becomes one inequality, `signs * rows(s) <= limits`.
    limits = np.concatenate([sides.upper, linear.upper / reach, -sides.lower, -linear.lower / reach])
    index = np.flatnonzero(limits < 1)
    signs, rows = np.where(index < len(limits) // 2, 1, -1), index % (len(limits) // 2)
    gradients = signs[:, None] * np.vstack([models.gradients[1:], matrix / reach[:, None]])[rows]
    hessians = signs[:, None, None] * np.vstack([models.hessians[1:], np.zeros((len(matrix), n, n))])[rows]
    # The ball is the last inequality.
    near = Quadratics(np.vstack([gradients, np.zeros(n)]), np.vstack([hessians, [2 * np.eye(n)]]))
    limits = np.append(limits[index], 1)

    # The variables are the step, and the price paid for each inequality that the centre violates.
    slack = np.eye(len(limits))[:, limits < 0] / ELASTIC
    own, ones = Quadratics(models.gradients[:1], models.hessians[:1]), np.ones(slack.shape[1])
    step = np.zeros(n) if guess is None else guess
    found = minimize(
        lambda z: (own(z[:n])[0] + ones @ z[n:], np.append(own.slopes(z[:n]), ones)),
        np.append(step, ELASTIC * np.maximum(near(step) - limits, 0)[limits < 0]),
        method="SLSQP",
        jac=True,
        constraints={
            "type": "ineq",
            "fun": lambda z: np.append(limits - near(z[:n]) + slack @ z[n:], z[n:]),
            "jac": lambda z: np.block([[-near.slopes(z[:n]), slack], [np.eye(z.size)[n:]]]),
        },
        options={"ftol": 1e-10, "maxiter": 100},
    )
    step, duals = np.nan_to_num(found.x[:n]), np.nan_to_num(found.multipliers[: len(rows)])
    multipliers = np.bincount(rows, signs * np.clip(duals, 0, ELASTIC), len(sides.lower) + len(matrix))
    return step / max(np.linalg.norm(step), 1), multipliers[: len(sides.lower)]
