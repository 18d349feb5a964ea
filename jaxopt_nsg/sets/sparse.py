"""The feasible set by orthogonal projection. The compiled solve calls SciPy's factorisations."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_nsg.backend.host_callback import in_numpy
from jaxopt_nsg.base.numerics import nonzero
from jaxopt_nsg.core.scaling import power_of_two, stretched, visible
from jaxopt_nsg.inputs.bounds import Box
from jaxopt_nsg.inputs.constraint_set import contradiction
from jaxopt_nsg.inputs.matrices import SparseMatrix
from jaxopt_nsg.sets.basis import nearness
from jaxopt_nsg.sets.feasible import FeasibleSet, FeasibleStep
from jaxopt_nsg.sets.projection import Projector

FAR = 1e4
LEAVING = 0.3
"""The face is left once the projected step off it is this share of the whole."""
POINTS_PER_RAY = 8
"""A projection is costly, so several random points share one."""
_projector = lru_cache(maxsize=2)(Projector)


class FaceData(NamedTuple):
    """A point's surroundings, in the lifted variables (x, A x). Its *face* moves what is on no side."""

    x: Any
    room: Box
    free: Any
    step: Any
    slopes: Any
    """The Lagrangian's gradient."""
    face_slopes: Any
    face_change: Any
    """The gradient and its last change, projected onto the face; 0 if that failed."""
    repair: Any


@dataclass(frozen=True)
class HostPolytope:
    """Variables and rows are scaled, and multipliers are in the user's units. The work is in float64."""

    projector: Projector
    box: Box
    sides: Box
    dtype: np.dtype

    def largest_in_columns(self) -> np.ndarray:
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

        answer = self._linear_programme(0 * x, self.box, slack, primal_feasibility_tolerance=1e-10)
        if answer.success:
            inside = self.project(np.clip(answer.x[: x.size], *self.box), start - answer.x[: x.size])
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
        self, x: np.ndarray, s: np.ndarray, g: np.ndarray, y: np.ndarray, multipliers: np.ndarray
    ) -> FaceData:
        projector, (room, drift) = self.projector, self._room(x, s)
        free, slopes = (room.lower < 0) & (room.upper > 0), self._slopes(g, multipliers)
        on_face = [projector.within(free, vector) for vector in (slopes, self._padded(y))]
        usable = all(projected.found for projected in on_face)
        repair = projector.within(free, np.zeros_like(slopes), -drift)
        # On a degenerate face the drift may be out of reach, and chasing it would throw the point far off.
        is_small = np.abs(repair.step).max() <= np.finfo(self.dtype).eps ** 0.5 * np.abs(x).max()
        face_slopes, face_change = (usable * projected.step for projected in on_face)
        back = (repair.found or is_small) * repair.step[: x.size]
        return FaceData(x, room, free, projector.lift(s), slopes, face_slopes, face_change, back)

    def next_step(
        self, spectral: np.ndarray, alpha: float, newton: np.ndarray, face: FaceData, multipliers: np.ndarray
    ) -> FeasibleStep:
        """Project `spectral`, which is -α g. If that hardly leaves the face, prefer `newton` within it."""
        projector, x, room, free = self.projector, face.x, face.room, face.free > 0
        step, more, found = projector.project(spectral, room)
        step, more = (step, more / alpha) if found else (np.zeros_like(step), np.zeros_like(more))
        if newton.any() and np.abs(step * ~free).max() <= LEAVING * np.abs(step).max():
            newton, _, found = projector.within(free, newton)
            if found and np.sum(newton * face.slopes) < 0 and _longest(room, newton) >= 1:
                step = newton
        # Going beyond the step's own length multiplies its error, which has to stay a rounding of x.
        trusted = nearness(self.dtype) * max(1, np.abs(x).max()) / np.abs(projector.system @ step).max()
        return FeasibleStep(
            direction=step[: x.size] * projector.units,
            longest=min(_longest(room, step), max(1, trusted)),
            repair=face.repair * projector.units,
            optimality=self._optimality(face.slopes + projector.transposed @ more, room),
            multipliers=multipliers + more * projector.weights,
            set_state=projector.units,
        )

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

    def to_vertex(self, x: np.ndarray, gradient: np.ndarray, box: Box) -> FeasibleStep:
        units, size = self.projector.units, max(np.abs(gradient).max(), np.finfo(float).tiny)
        answer = self._linear_programme(gradient / size, box) if np.isfinite(size) else None
        step, multipliers = np.zeros_like(x), np.zeros_like(self.sides.lower)
        if answer is not None and answer.success:
            # HiGHS is content with a violation of 1e-7.
            step = self.project(x, answer.x[: x.size] - x) - x
            multipliers = -size * answer.eqlin.marginals * self.projector.weights
        optimality = self._optimality(self._slopes(gradient, multipliers), self._room(x)[0])
        return FeasibleStep(step * units, 1.0, np.zeros_like(x), optimality, multipliers, units)

    def _optimality(self, slopes: np.ndarray, room: Box) -> float:
        """The largest of the Lagrangian's slopes, in the user's units, but no more than the room to move."""
        units = np.append(self.projector.units, np.full_like(self.sides.lower, self.projector.units.min()))
        return np.abs(np.clip(-slopes / units, room.lower * units, room.upper * units)).max()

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

        lower = np.append(box.lower, self.sides.lower - slack)
        upper = np.append(box.upper, self.sides.upper + slack)
        rows = {"A_eq": self.projector.system, "b_eq": np.zeros_like(self.sides.lower)}
        return linprog(self._padded(cost), **rows, bounds=np.column_stack([lower, upper]), options=options)


def _longest(room: Box, step: np.ndarray) -> float:
    """The ratio test."""
    return np.min(np.where(step > 0, room.upper, room.lower) / step, where=step != 0, initial=np.inf)


class SparseSet(FeasibleSet):
    """Its state is the units, in which the host does all its work."""

    def _largest_in_columns(self, scale: Array) -> Array:
        return nonzero(self.on_host(HostPolytope.largest_in_columns, scale, (), 0 * scale))

    def first_scale(self, x: Array) -> Array:
        scale = power_of_two(self.objective.lengths(x))
        return stretched(scale, self._largest_in_columns(scale), self.objective.box)

    def find_feasible_within(self, x: Array, scale: Array, box: Box) -> tuple[Array, Array, Array]:
        failed = x / scale, jnp.asarray(False)
        u, found = self.on_host(HostPolytope.find_feasible, scale, (x / scale,), failed, box)
        return self.objective.clip(u * scale), found, scale

    def scale_of(self, set_state: Array) -> Array:
        return set_state

    def rescaled(self, set_state: Array, scale: Array) -> Array:
        scale = power_of_two(scale)
        return visible(scale, self._largest_in_columns(scale))

    def project(self, set_state: Array, x: Array, step: Array) -> Array:
        u = self.on_host(HostPolytope.project, set_state, (x / set_state, step / set_state), x / set_state)
        return self.objective.clip(u * set_state)

    def prox(self, set_state: Array, x: Array, force: Array, move: Array) -> tuple[Array, Array, Array]:
        """`HostPolytope.prox` in the user's units, and whether it was found."""
        inputs, failed = (x / set_state, force / set_state, move / set_state), (x, x, jnp.asarray(False))
        u, left, found = self.on_host(HostPolytope.prox, set_state, inputs, failed)
        return self.objective.clip(u * set_state), left * set_state, found

    def along_equalities(self, set_state: Array, vector: Array) -> Array:
        u = self.on_host(HostPolytope.along_equalities, set_state, (vector * set_state,), 0 * vector)
        return set_state * u

    def to_vertex(self, set_state: Array, x: Array, gradient: Array, box: Box) -> FeasibleStep:
        inputs = (x / set_state, gradient * set_state, Box(*(side / set_state for side in box)))
        return self.on_host(HostPolytope.to_vertex, set_state, inputs, self.no_step(set_state))

    def sample_near(self, set_state: Array, x: Array, key: Array, lengths: Array) -> Array:
        rays = -(-len(lengths) // POINTS_PER_RAY)
        ray_of = np.arange(len(lengths)) % rays
        longest = jax.ops.segment_max(lengths, ray_of, rays)
        steps = longest[:, None] * self._draw(set_state, x, key, rays)
        ends = jax.lax.map(lambda step: self.project(set_state, x, step), steps)
        return x + (lengths / longest[ray_of])[:, None] * (ends[ray_of] - x)

    def random_walk(self, set_state: Array, x: Array, key: Array, lengths: Array) -> Array:
        return self.project(set_state, x, lengths @ self._draw(set_state, x, key, len(lengths)))

    def _draw(self, set_state: Array, x: Array, key: Array, count: int) -> Array:
        return self.gaussians(key, count, jnp.ones(x.size, bool)) * self.reach(set_state, x)

    def on_host(
        self, method: Callable[..., Any], units: Array, inputs: tuple, failed: Any, box: Box | None = None
    ) -> Any:
        """Call a method of `HostPolytope`, in the scaled variables.

        A solve that has already failed may hold anything. It gets `failed`, which has the result's shapes.
        """
        dtype, blocks = self.objective.dtype, self.matrices or [SparseMatrix((1, self.objective.size))]
        box = box or self.objective.bounds
        constants = [block if isinstance(block, SparseMatrix) else None for block in blocks]
        dense = [jnp.asarray(block, dtype) for block in blocks if not isinstance(block, SparseMatrix)]

        def once(inputs: tuple, failed: Any, units: np.ndarray, box: Box, sides: Box, dense: list) -> Any:
            is_finite = all(np.isfinite(array).all() for array in (*inputs[:1], units, *dense))
            if not (is_finite and np.all(box.lower <= box.upper) and np.all(sides.lower <= sides.upper)):
                return failed
            matrix = tuple(constant or SparseMatrix(dense.pop(0)) for constant in constants)
            projector = _projector(matrix, units.tobytes())
            box, sides = Box(*(side / units for side in box)), Box(*(s * projector.weights for s in sides))
            return method(HostPolytope(projector, box, sides, dtype), *inputs)

        return in_numpy(once, (inputs, failed, units, box, self.sides, dense), like=failed)
