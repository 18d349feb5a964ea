"""Orthogonal projection onto a sparse polytope, on the host.

A point is z = (x, A x), with the rows of A scaled to length 1. So the constraints are a box on z and the
equalities B z = 0, where B = [A, -I]. The projection of a step w is clip(w - Bᵀν) for the right multipliers
ν, and Newton's method finds those with one sparse factorisation for each set of variables left unclipped.
"""

import copy
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from jaxopt_nsg.inputs.bounds import Box
from jaxopt_nsg.inputs.matrices import SparseMatrix

RIDGE = 1e-14
"""Added to the diagonal, so that dependent rows do no harm. Iterating removes its effect."""
ACCURACY = 1e-15
TOLERABLE = 1e-11
"""A residual that is accepted once it stops falling, as a share of the step."""
SMALL_STEP = 1e-4
"""An answer below this share of the given step is mostly rounding, and is judged as if it were this long."""
REFINEMENTS = 6
SHARP_STEPS = 10
SMOOTH_STEPS = 15
SMOOTHINGS = 10.0 ** -np.arange(1, 15)


class Projected(NamedTuple):
    step: np.ndarray
    multipliers: np.ndarray
    found: bool


class Projector:
    """The linear algebra of one matrix, given by its blocks of rows, in the variables `x / units`."""

    def __init__(self, blocks: tuple[SparseMatrix, ...], units: bytes) -> None:
        from scipy import sparse

        self.units = np.frombuffer(units)
        matrix = sparse.vstack([block.csr for block in blocks], format="csr") @ sparse.diags_array(self.units)
        lengths = np.sqrt(matrix.multiply(matrix).sum(axis=1))
        self.weights = 1 / np.where(lengths > 0, lengths, 1)
        self.rows = sparse.csr_array(sparse.diags_array(self.weights) @ matrix)
        self.system = sparse.hstack([self.rows, -sparse.eye_array(len(lengths))], format="csc")
        self.transposed = self.system.T
        self.magnitudes = abs(self.system)
        # One full column would fill B Bᵀ, so such columns border it instead.
        self._is_full = np.diff(self.system.indptr).astype(float) ** 2 > 10 * self.system.nnz + 1e5

    def lift(self, x: np.ndarray) -> np.ndarray:
        return np.concatenate([x, self.rows @ x])

    def within(self, free: np.ndarray, step: np.ndarray, target: Any = 0.0) -> Projected:
        """The nearest step that moves only the free variables and has B step = target."""
        step, multipliers = step * free, np.zeros(len(self.weights))
        size, previous = max(_largest(step), _largest(target)), np.inf
        for done in range(REFINEMENTS + 1):
            residual = self.system @ step - target
            error = _largest(residual)
            if self.is_rounding(residual, step) or error > previous / 2 or done == REFINEMENTS:
                break
            change, previous = self.solve(free, residual), error
            step, multipliers = step - free * (self.transposed @ change), multipliers + change
        return Projected(step, multipliers, error <= TOLERABLE * (_largest(step) + SMALL_STEP * size))

    def is_rounding(self, residual: np.ndarray, step: np.ndarray) -> bool:
        return bool(np.all(np.abs(residual) <= ACCURACY * (self.magnitudes @ np.abs(step))))

    def project(self, step: np.ndarray, room: Box, target: Any = 0.0) -> Projected:
        """The nearest step that lies in the room and has B step = target."""
        answer = _Search(self, step, room, target).sharp(SHARP_STEPS)
        if answer.found:
            return answer
        # Many kinks lie between here and the answer. Rounding them off gives an interior path to it.
        search = _Search(self, step, room, target)
        for share in SMOOTHINGS:
            if not search.smooth(share * search.size):
                break
            if share <= 1e-4 and (answer := copy.copy(search).sharp(6)).found:
                break
        return answer

    def solve(self, mobility: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Solve with B diag(mobility) Bᵀ."""
        return self._factor(mobility.astype(float).tobytes())(right)

    @lru_cache(maxsize=3)  # noqa: B019
    def _factor(self, mobility: bytes, ridge: float = RIDGE) -> Callable[[np.ndarray], np.ndarray]:
        from scipy import sparse
        from scipy.sparse.linalg import splu

        columns = self.system @ sparse.diags_array(np.sqrt(np.frombuffer(mobility)))
        thin, full = columns[:, ~self._is_full], columns[:, self._is_full]
        diagonal = columns.multiply(columns).sum(axis=1)
        matrix = thin @ thin.T + sparse.diags_array(np.where(diagonal > 0, ridge * diagonal, 1))
        size, border = full.shape
        if border:
            matrix = sparse.block_array([[matrix, full], [full.T, -sparse.eye_array(border)]])
        matrix = sparse.csc_array(matrix)
        # Minimum degree gives less fill, but takes quadratic time over a full row.
        has_full_row = np.diff(matrix.indptr).max() > 100 + 10 * size**0.5
        ordering = "COLAMD" if has_full_row else "MMD_AT_PLUS_A"
        try:
            factor = splu(matrix, ordering, 1e-6 if border else 0, options={"SymmetricMode": True})
        except RuntimeError:
            # Rounding has cancelled the ridge of a dependent row exactly.
            if ridge > 1:
                raise
            return self._factor(mobility, 100 * ridge)
        return lambda right: factor.solve(np.pad(right, (0, border)))[:size]


class _Search:
    """Newton's method on the multipliers. `shifted` is w - Bᵀν, kept as a sum to avoid cancellation."""

    def __init__(self, projector: Projector, step: np.ndarray, room: Box, target: Any) -> None:
        self.projector, self.room, self.shifted = projector, room, step
        self.multipliers = np.zeros(len(projector.weights))
        self.target = target + self.multipliers
        is_blocked = np.where(step > 0, room.upper == 0, room.lower == 0)
        self.size = max(_largest(step[~is_blocked]), _largest(self.target))

    def sharp(self, steps: int) -> Projected:
        lower, upper = self.room
        previous = np.inf
        for done in range(steps + 1):
            step = self._clip(self.shifted, 0)
            residual = self.projector.system @ step - self.target
            error, size = _largest(residual), _largest(step) + SMALL_STEP * self.size
            found = error <= TOLERABLE * size
            if not found and _largest(step) <= TOLERABLE * self.size and not self.target.any():
                # At a vertex the answer is 0, and rounding is all that is left of the step.
                return Projected(np.zeros_like(step), self.multipliers, True)
            is_exact = self.projector.is_rounding(residual, step)
            has_settled = found and (error > previous / 2 or error < 1e-3 * ACCURACY * size)
            if is_exact or has_settled or done == steps:
                break
            previous = error
            unclipped = (lower <= self.shifted) & (self.shifted <= upper) & (lower < upper)
            if not self._advance(unclipped, residual, 0):
                break
        return Projected(step, self.multipliers, bool(found))

    def smooth(self, width: float) -> bool:
        """Solve roughly, with the kinks rounded over this width. False if there seems to be no solution."""
        for _ in range(SMOOTH_STEPS):
            residual = self.projector.system @ self._clip(self.shifted, width) - self.target
            if _largest(residual) <= width:
                return True
            lower, upper = (self.shifted - side for side in self.room)
            rise = lambda gap: _bump(gap, width) / np.hypot(gap, 2 * width)
            above, below = (np.where(gap >= 0, 1 - rise(gap), rise(gap)) for gap in (lower, upper))
            mobility = np.where(upper >= 0, rise(upper) - rise(lower), above - below)
            if not self._advance(np.maximum(mobility, 0), residual, width):
                return False
        return _largest(residual) <= 100 * width

    def _advance(self, mobility: np.ndarray, residual: np.ndarray, width: float) -> bool:
        change = self.projector.solve(mobility, residual)
        shift, offset = self.projector.transposed @ change, _dot(change, self.target)
        slope = lambda length: _dot(shift, self._clip(self.shifted - length * shift, width)) - offset
        length = _root(slope, _dot(change, residual))
        if not length > 0:
            return False
        self.shifted, self.multipliers = self.shifted - length * shift, self.multipliers + length * change
        return True

    def _clip(self, step: np.ndarray, width: float) -> np.ndarray:
        clipped = np.minimum(np.maximum(step, self.room.lower), self.room.upper)
        if width == 0:
            return clipped
        return clipped + _bump(step - self.room.lower, width) - _bump(step - self.room.upper, width)


def _bump(gap: np.ndarray, width: float) -> np.ndarray:
    """What turns max(gap, 0) into a hyperbola."""
    return 2 * width**2 / (np.abs(gap) + np.hypot(gap, 2 * width))


def _root(slope: Callable[[float], float], at_zero: float) -> float:
    """Roughly where a falling function crosses zero. It is 1 if that is close enough, and 0 for nowhere."""
    from scipy.optimize import brentq

    if not at_zero > 0:
        return 0.0
    near, far, value = 0.0, 1.0, slope(1.0)
    if abs(value) <= at_zero / 10:
        return far
    while value > 1e-9 * at_zero:
        if far > 1e20:
            return 0.0
        near, far, value = far, 10 * far, slope(10 * far)
    if value >= 0 or not slope(near) > 0:
        return far
    return brentq(slope, near, far, xtol=1e-300, rtol=1e-6, disp=False)


def _dot(a: np.ndarray, b: np.ndarray) -> float:
    # BLAS would wake its threads, which costs far more than the product and competes with XLA's.
    return float(np.einsum("i,i", a, b))


def _largest(values: Any) -> float:
    return float(np.max(np.abs(values), initial=0))
