"""The feasible set by orthogonal projection. The compiled solve calls SciPy's factorisations."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_nsg.backend.host_callback import in_numpy
from jaxopt_nsg.base.numerics import max_abs
from jaxopt_nsg.core.scaling import power_of_two, stretched, visible
from jaxopt_nsg.core.stopping import projected_slopes
from jaxopt_nsg.inputs.bounds import Box
from jaxopt_nsg.inputs.matrices import SparseMatrix
from jaxopt_nsg.sets.polytope.base import FeasibleSet, FeasibleStep
from jaxopt_nsg.sets.polytope.sparse.numpy_side import HostPolytope, projector_for

POINTS_PER_RAY = 8
"""A projection is costly, so several random points share one."""


@dataclass(frozen=True)
class SparseSet(FeasibleSet):
    """Its state is the units, in which the host does all its work."""

    def first_scale(self, x: Array) -> Array:
        scale = power_of_two(self.objective.lengths(x))
        return stretched(scale, self._largest_in_columns(scale), self.objective.box)

    def _largest_in_columns(self, scale: Array) -> Array:
        columns = self.on_host(HostPolytope.largest_in_columns, scale, (scale,), like=scale)
        return jnp.where(columns > 0, columns, 1)

    def find_feasible_within(self, x: Array, scale: Array, box: Box) -> tuple[Array, Array, Array]:
        like = (x, jnp.asarray(False))
        u, found = self.on_host(HostPolytope.find_feasible, scale, (x / scale,), like, box)
        return self.objective.clip(u * scale), found, scale

    def scale_of(self, set_state: Array) -> Array:
        return set_state

    def rescaled(self, set_state: Array, scale: Array) -> Array:
        scale = power_of_two(scale)
        return visible(scale, self._largest_in_columns(scale))

    def optimality(self, set_state: Array, slopes: Array, room: Box) -> Array:
        """Of the Lagrangian's scaled and lifted gradient, in the user's units."""
        units = jnp.pad(set_state, (0, slopes.size - set_state.size), constant_values=jnp.min(set_state))
        return max_abs(projected_slopes(slopes / units, Box(room.lower * units, room.upper * units)))

    def project(self, set_state: Array, x: Array, step: Array) -> Array:
        u = self.on_host(HostPolytope.project, set_state, (x / set_state, step / set_state), like=x)
        return self.objective.clip(u * set_state)

    def prox(self, set_state: Array, x: Array, force: Array, move: Array) -> tuple[Array, Array, Array]:
        """`HostPolytope.prox` in the user's units, and whether it was found."""
        inputs, like = (x / set_state, force / set_state, move / set_state), (x, x, jnp.asarray(False))
        u, left, found = self.on_host(HostPolytope.prox, set_state, inputs, like)
        return self.objective.clip(u * set_state), left * set_state, found

    def along_equalities(self, set_state: Array, vector: Array) -> Array:
        u = self.on_host(HostPolytope.along_equalities, set_state, (vector * set_state,), like=vector)
        return set_state * u

    def to_vertex(self, set_state: Array, x: Array, gradient: Array, box: Box) -> FeasibleStep:
        zeros = self.lifted_zeros
        like = (x, self.sides.lower, zeros, Box(zeros, zeros))
        inputs = (x / set_state, gradient * set_state, Box(*(side / set_state for side in box)))
        step, multipliers, slopes, room = self.on_host(HostPolytope.to_vertex, set_state, inputs, like)
        longest, optimality = jnp.ones((), x.dtype), self.optimality(set_state, slopes, room)
        return FeasibleStep(step * set_state, longest, jnp.zeros_like(x), optimality, multipliers, set_state)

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

    @property
    def lifted_zeros(self) -> Array:
        return jnp.zeros(self.objective.size + self.sides.lower.size, self.objective.dtype)

    def on_host(
        self,
        method: Callable[..., Any],
        units: Array,
        inputs: Sequence[Any],
        like: Any,
        box: Box | None = None,
    ) -> Any:
        """Call a method of `HostPolytope`, in the scaled variables. Its result is shaped `like` this."""
        dtype, like = self.objective.dtype, jax.tree.map(jax.typeof, like)
        blocks = self.matrices or [SparseMatrix((1, self.objective.size))]
        constants = [block if isinstance(block, SparseMatrix) else None for block in blocks]
        dense = [jnp.asarray(block, dtype) for block in blocks if not isinstance(block, SparseMatrix)]

        def once(given: Sequence[Any], scale: np.ndarray, box: Box, sides: Box, matrices: list[Any]) -> Any:
            # A solve that has already failed may hold anything, and must only get an answer of some kind.
            is_sound = all(np.isfinite(array).all() for array in (given[0], scale, *matrices))
            if not (is_sound and np.all(box.lower <= box.upper) and np.all(sides.lower <= sides.upper)):
                zeros = jax.tree.map(lambda kind: np.zeros(kind.shape), like)
                return (given[0], False) if method is HostPolytope.find_feasible else zeros
            matrix = tuple(constant or SparseMatrix(matrices.pop(0)) for constant in constants)
            projector = projector_for(matrix, scale.tobytes())
            box, sides = Box(*(side / scale for side in box)), Box(*(s * projector.weights for s in sides))
            return method(HostPolytope(projector, box, sides, dtype), *given)

        return in_numpy(once, (inputs, units, box or self.objective.bounds, self.sides, dense), like)
