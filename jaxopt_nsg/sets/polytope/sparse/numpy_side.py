"""The sparse feasible set in NumPy: each method is one call from the compiled solve."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from jaxopt_nsg.inputs.bounds import Box
from jaxopt_nsg.inputs.constraint_set import contradiction
from jaxopt_nsg.inputs.matrices import SparseMatrix
from jaxopt_nsg.sets.polytope.dense.scaled_rows import nearness
from jaxopt_nsg.sets.polytope.sparse.projection import Projector

FAR = 1e4


class FaceData(NamedTuple):
    """A point's surroundings, in the lifted variables (x, A x). Its *face* moves what is on no side."""

    room: Box
    step: Any
    slopes: Any
    """The Lagrangian's gradient."""
    face_slopes: Any
    face_change: Any
    """The gradient and its last change, projected onto the face; 0 if that failed."""
    repair: Any


@lru_cache(maxsize=2)
def projector_for(blocks: tuple[SparseMatrix, ...], units: bytes) -> Projector:
    from scipy import sparse

    matrix = sparse.vstack([block.csr for block in blocks], format="csr")
    return Projector(sparse.csr_array(matrix @ sparse.diags_array(np.frombuffer(units))))


@dataclass(frozen=True)
class HostPolytope:
    """Variables and rows are scaled, and multipliers are in the user's units. The work is in float64."""

    projector: Projector
    box: Box
    sides: Box
    dtype: np.dtype

    def largest_in_columns(self, _: np.ndarray) -> np.ndarray:
        rows = abs(self.projector.rows)
        largest = rows.max(axis=1).toarray().reshape(-1, 1)
        return rows.multiply(1 / np.where(largest > 0, largest, 1)).max(axis=0).toarray().ravel()

    def find_feasible(self, start: np.ndarray) -> tuple[np.ndarray, bool]:
        x = np.clip(start, *self.box)
        room, drift = self._room(x)
        # Rows that differ only by rounding meet far away, where rounding would excuse anything.
        farthest = FAR * max(np.abs(x).max(), np.abs(drift).max())
        # A long step leaves a rounding error of its own size, which a second projection removes.
        for _ in range(2):
            step, _, found = self.projector.project(np.zeros_like(room.lower), room, -drift)
            if not found:
                break
            x = self._moved(x, step)
            room, drift = self._room(x)
        slack = self._allowed(np.minimum(np.abs(x), farthest), start)
        if np.all(self._violations(x) <= slack):
            return x, True

        no_cost = np.zeros_like(x)
        inside = self._linear_programme(no_cost, self.box, slack, primal_feasibility_tolerance=1e-10).x
        if inside is not None:
            inside = self.project(np.clip(inside, *self.box), start - inside)
            if np.all(self._violations(inside) <= slack + self._allowed(inside, start)):
                return inside, True
        violation = lambda x: np.nan_to_num((self._violations(x) + self._allowed(x, start)).max(), nan=np.inf)
        return min(start, self._moved(x, step), key=violation), False

    def _violations(self, x: np.ndarray) -> np.ndarray:
        values = self.projector.rows @ x
        return np.maximum(np.maximum(self.sides.lower - values, values - self.sides.upper), 0)

    def _allowed(self, x: np.ndarray, start: np.ndarray) -> np.ndarray:
        """The violations that show no contradiction."""
        return contradiction(self.dtype) * self._terms(x) + 1e-14 * max(np.abs(x).max(), np.abs(start).max())

    def face(
        self,
        x: np.ndarray,
        step: np.ndarray,
        gradient: np.ndarray,
        change: np.ndarray,
        multipliers: np.ndarray,
    ) -> FaceData:
        projector, (room, drift) = self.projector, self._room(x, step)
        free, slopes = (room.lower < 0) & (room.upper > 0), self._slopes(gradient, multipliers)
        on_face = [projector.within(free, vector) for vector in (slopes, self._padded(change))]
        usable = all(projected.found for projected in on_face)
        repair = projector.within(free, np.zeros_like(slopes), -drift)
        # On a degenerate face the drift may be out of reach, and chasing it would throw the point far off.
        is_small = np.abs(repair.step).max() <= np.finfo(self.dtype).eps ** 0.5 * np.abs(x).max()
        face_slopes, face_change = (usable * projected.step for projected in on_face)
        back = (repair.found or is_small) * repair.step[: x.size]
        return FaceData(room, projector.lift(step), slopes, face_slopes, face_change, back)

    def project_steps(self, step: np.ndarray, on_face: np.ndarray, room: Box) -> tuple[np.ndarray, ...]:
        """Two lifted steps made feasible, the second within the face; each is 0 if that fails.

        Also the first one's multipliers, what they add to a gradient, and the residual of each step.
        """
        step, multipliers, found = self.projector.project(step, room)
        step, multipliers = (array if found else np.zeros_like(array) for array in (step, multipliers))
        on_face, _, found = self.projector.within((room.lower < 0) & (room.upper > 0), on_face)
        steps = step, on_face if found else np.zeros_like(step)
        residuals = np.array([np.abs(self.projector.system @ step).max() for step in steps])
        added = self.projector.transposed @ multipliers
        return (*steps, multipliers * self.projector.weights, added, residuals)

    def project(self, x: np.ndarray, step: np.ndarray) -> np.ndarray:
        step, _, found = self.projector.project(self.projector.lift(step), self._room(x)[0])
        return self._moved(x, step) if found else x

    def prox(self, x: np.ndarray, force: np.ndarray, move: np.ndarray) -> tuple[np.ndarray, np.ndarray, bool]:
        """With M = I + AᵀA: the feasible x + s of least ½ ‖s - move‖²_M - force·s, and M (move - s)."""
        projector = self.projector
        step, _, found = projector.project(self._padded(force) + projector.lift(move), self._room(x)[0])
        left = move - step[: x.size]
        return self._moved(x, step), left + (projector.rows @ left) @ projector.rows, found

    def along_equalities(self, vector: np.ndarray) -> np.ndarray:
        free = np.concatenate([lower < upper for lower, upper in (self.box, self.sides)])
        return self.projector.within(free, self._padded(vector)).step[: vector.size]

    def to_vertex(self, x: np.ndarray, gradient: np.ndarray, box: Box) -> tuple[Any, ...]:
        """The step to the lowest vertex in a closed box, the multipliers, the slopes and the room."""
        size = max(np.abs(gradient).max(), np.finfo(float).tiny)
        answer = self._linear_programme(gradient / size, box) if np.isfinite(size) else None
        step, multipliers = np.zeros_like(x), np.zeros_like(self.sides.lower)
        if answer is not None and answer.x is not None:
            # HiGHS is content with a violation of 1e-7.
            step = self.project(x, answer.x - x) - x
            multipliers = -size * answer.eqlin.marginals * self.projector.weights
        return step, multipliers, self._slopes(gradient, multipliers), self._room(x)[0]

    def _room(self, x: np.ndarray, travelled: Any = 0) -> tuple[Box, np.ndarray]:
        """The room, and the drift: how far each row is beyond a side, or off one that it counts as on."""
        values = self.projector.rows @ x
        lower, upper = self.sides
        near = nearness(self.dtype) * self._terms(np.abs(x) + np.abs(travelled))
        wanted = np.where(values <= lower + near, lower, np.where(values >= upper - near, upper, values))
        drift = values - wanted
        is_rounding = np.all(np.abs(drift) <= 2 * np.finfo(self.dtype).eps * self._terms(x))
        pairs = zip(self.box, self.sides, strict=True)
        room = Box(*(np.concatenate([bound - x, side - wanted]) for bound, side in pairs))
        return room, drift * (not is_rounding)

    def _terms(self, x: np.ndarray) -> np.ndarray:
        return self.projector.magnitudes @ self._padded(np.abs(x))

    def _moved(self, x: np.ndarray, step: np.ndarray) -> np.ndarray:
        step, (lower, upper) = step[: x.size], self.box
        inside = np.clip(x + step, lower, upper)
        return np.where(step <= lower - x, lower, np.where(step >= upper - x, upper, inside))

    def _padded(self, vector: np.ndarray) -> np.ndarray:
        return np.pad(vector, (0, len(self.sides.lower)))

    def _slopes(self, gradient: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
        return self._padded(gradient) + self.projector.transposed @ (multipliers / self.projector.weights)

    def _linear_programme(self, cost: np.ndarray, box: Box, slack: Any = 0, **options: Any) -> Any:
        from scipy.optimize import linprog

        bounds = [
            np.concatenate([bound, side + sign * slack])
            for bound, side, sign in zip(box, self.sides, (-1, 1), strict=True)
        ]
        padded, limits = self._padded(cost), np.stack(bounds, axis=1)
        zeros = np.zeros_like(self.sides.lower)
        answer = linprog(padded, A_eq=self.projector.system, b_eq=zeros, bounds=limits, options=options)
        answer.x = answer.x[: cost.size] if answer.success else None
        return answer
