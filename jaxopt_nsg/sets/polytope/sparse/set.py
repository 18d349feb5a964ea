"""The feasible set by orthogonal projection. The compiled solve calls SciPy's factorisations."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_nsg.backend.host_callback import in_numpy
from jaxopt_nsg.base.numerics import nonzero
from jaxopt_nsg.core.scaling import power_of_two, stretched, visible
from jaxopt_nsg.inputs.bounds import Box
from jaxopt_nsg.inputs.matrices import SparseMatrix
from jaxopt_nsg.sets.polytope.base import FeasibleSet, FeasibleStep
from jaxopt_nsg.sets.polytope.sparse.numpy_side import HostPolytope
from jaxopt_nsg.sets.polytope.sparse.projection import Projector

POINTS_PER_RAY = 8
"""A projection is costly, so several random points share one."""
_projector = lru_cache(maxsize=2)(Projector)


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
