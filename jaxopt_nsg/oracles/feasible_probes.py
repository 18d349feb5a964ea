"""Probes of a black box that keep linear constraints, for solvers whose iterates keep them.

An oracle moves along the axes. Here axis i stands for the direction vᵢ = P eᵢ ± κᵢ d, where P projects onto
the equalities, d enters all inequalities that are nearly active, and κᵢ is the least that keeps vᵢ from
leaving one. The slopes along these give P ∇f. Nothing can be learnt across an equality, so its multiplier
stays unknown.
"""

from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_nsg.backend.host_callback import in_numpy
from jaxopt_nsg.core.ledger import Point
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.inputs.bounds import Box
from jaxopt_nsg.inputs.constraints import LinearConstraint
from jaxopt_nsg.oracles.base import Estimate

MOST_VARIABLES, MOST_ROWS = 200, 2000
"""The directions come from dense factorisations. In larger problems, probes keep only the bounds."""
NEAR = 1e-2
"""In lengths: an inequality this near would leave too little room for probes."""
PARALLEL = 1e-10


class Directions(NamedTuple):
    columns: Any
    """The vᵢ."""
    to_gradient: Any
    """Takes the slopes along them to P ∇f."""
    below: Any
    above: Any
    """How far a probe may go against each, and along it."""


def keeps_rows(objective: Objective) -> bool:
    rows = objective.constraints
    if rows is None or not (objective.has_open_constraints and objective.model.traced.calls_host):
        return False
    is_small = objective.size <= MOST_VARIABLES and rows.lower.size <= MOST_ROWS
    return is_small and all(isinstance(part, LinearConstraint) for part in rows.parts)


@dataclass(frozen=True)
class AlongRows(Objective):
    """The objective at `origin + columns @ (x - origin)`, in a box within which that point is feasible."""

    origin: Any = None
    whole: Any = None
    directions: Any = None

    @classmethod
    def around(cls, objective: Objective, point: Point, moves_all: bool) -> "AlongRows":
        """For an oracle that moves one variable at a time, or that `moves_all`."""
        rows, x, lengths = objective.constraints, point.x, objective.lengths(point.x)
        assert rows is not None
        identity = jnp.eye(x.size, dtype=x.dtype)
        matrix = jnp.concatenate([jax.lax.map(lambda axis: rows.at(axis, None), identity).T, identity])
        levels = jnp.concatenate([point.constraints, x])
        lower, upper = map(jnp.concatenate, zip((rows.lower, rows.upper), objective.bounds, strict=True))
        rounding = 32 * jnp.finfo(x.dtype).eps * (jnp.abs(matrix) @ jnp.maximum(jnp.abs(x), lengths))
        inputs = (matrix, levels - lower, upper - levels, rounding, lengths)
        found = in_numpy(_directions, inputs, like=Directions(identity, identity, x, x))
        share = 1 / x.size if moves_all else 1
        own = {field.name: getattr(objective, field.name) for field in fields(Objective)}
        own |= {"box": Box(x - share * found.below, x + share * found.above), "scale": lengths}
        return cls(**own, origin=x, whole=objective, directions=found)

    def point_at(self, x: Array, key: Array | None) -> Point:
        moved = self.whole.clip(self.origin + self.directions.columns @ (x - self.origin))
        return replace(self.whole.point_at(moved, key), x=x)

    def in_axes(self, estimate: Estimate) -> Estimate:
        """The curvatures stay those along the directions, which are near the axes."""
        matrix = self.directions.to_gradient
        sketch = None if estimate.sketch is None else matrix @ estimate.sketch
        return Estimate(matrix @ estimate.gradient, jnp.abs(matrix) @ estimate.error, sketch)


def _directions(
    matrix: np.ndarray, below: np.ndarray, above: np.ndarray, rounding: np.ndarray, lengths: np.ndarray
) -> Directions:
    """For the rows `-below <= matrix @ step <= above`. The work is in lengths, with normals of length 1."""
    n, norms = len(lengths), np.tile(np.linalg.norm(matrix * lengths, axis=1), 2)
    slacks = np.concatenate([above, below])
    slacks = np.where(slacks <= np.tile(rounding, 2), 0, slacks) / norms
    normals = np.vstack([matrix, -matrix]) * lengths / norms[:, None]
    normals, slacks = normals[np.isfinite(slacks)], slacks[np.isfinite(slacks)]
    projector, inward, is_near = _interior(normals, slacks)

    signs, entering = np.where(inward < 0, -1, 1), -normals[is_near] @ inward
    kappa = np.max(normals[is_near] @ projector * signs / entering[:, None], axis=0, initial=0)
    columns = projector + np.outer(inward, signs * kappa)
    to_gradient = np.eye(n) - np.outer(signs * kappa, inward) / (1 + np.abs(inward) @ kappa)
    rates = normals @ columns
    room = lambda rates: np.min(
        np.where(rates > PARALLEL, slacks[:, None] / rates, np.inf), 0, initial=np.inf
    )
    rooms = (np.where(np.diag(projector) > PARALLEL, room(sign * rates), 0) * lengths for sign in (-1, 1))
    ratios = lengths[:, None] / lengths
    return Directions(columns * ratios, to_gradient / ratios, *rooms)


def _interior(normals: np.ndarray, slacks: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """P, d, and the rows that d enters.

    d is opposite the shortest mean of their normals (Lawson and Hanson, chapter 23). If that is zero, the
    rows in the mean enclose nothing, and are equalities. Or else they are a thin slab, and one of them is not
    near.
    """
    from scipy.linalg import null_space
    from scipy.optimize import nnls

    n, is_near, is_equality = normals.shape[1], slacks < NEAR, np.zeros(len(slacks), bool)
    while True:
        basis = null_space(normals[is_equality], rcond=PARALLEL) if is_equality.any() else np.eye(n)
        projector = basis @ basis.T
        is_near &= np.linalg.norm(normals @ basis, axis=1) > PARALLEL
        if not is_near.any():
            return projector, np.zeros(n), is_near
        near, index = normals[is_near] @ projector, np.flatnonzero(is_near)
        near /= np.linalg.norm(near, axis=1, keepdims=True)
        weights, _ = nnls(np.vstack([near.T, np.ones(len(near))]), np.eye(n + 1)[n], maxiter=50 * len(near))
        if np.linalg.norm(mean := weights @ near) > 1e-6:
            return projector, -mean, is_near
        involved = index[weights > 1e-6]
        if slacks[involved].max() > 0:
            is_near[involved[np.argmax(slacks[involved])]] = False
        else:
            is_equality[involved] = True
