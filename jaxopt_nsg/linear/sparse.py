"""The feasible set by orthogonal projection. The compiled solve calls SciPy's factorisations."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_nsg.core.box import Box
from jaxopt_nsg.core.host import call_host
from jaxopt_nsg.core.matrices import SparseMatrix
from jaxopt_nsg.linear.host import HostPolytope, Survey, generator, projector_for
from jaxopt_nsg.linear.region import Course, Region, closed_box, stationarity


@dataclass(frozen=True)
class SparseRegion(Region):
    """It has no use for a chart."""

    def enter(self, x: Array) -> tuple[Array, Array, None]:
        x, found = self._on_host(HostPolytope.enter, (x,), (x, jnp.asarray(False)))
        return self.objective.clip(x), found, None

    def survey(self, x: Array, step: Array, gradient: Array, change: Array, multipliers: Array) -> Survey:
        like = (*[self.lifted_zeros] * 6, x)
        return Survey(*self._on_host(HostPolytope.survey, (x, step, gradient, change, multipliers), like))

    def project(self, step: Array, on_face: Array, room: Box) -> list[Array]:
        like = (step, step, self.sides.lower, step, jax.ShapeDtypeStruct((2,), step.dtype))
        return self._on_host(HostPolytope.project, (step, on_face, *room), like)

    def pull_in(self, chart: None, x: Array, step: Array) -> Array:
        return self.objective.clip(self._on_host(HostPolytope.pull_in, (x, step), (x,))[0])

    def along_equalities(self, chart: None, vector: Array) -> Array:
        return self._on_host(HostPolytope.along_equalities, (vector,), (vector,))[0]

    def to_vertex(self, chart: None, x: Array, gradient: Array) -> Course:
        like = (x, self.sides.lower, *[self.lifted_zeros] * 3)
        step, multipliers, slopes, *room = self._on_host(
            HostPolytope.to_vertex, (x, gradient, *closed_box(self.box, x)), like
        )
        optimality = stationarity(slopes, Box(*room))
        return Course(step, jnp.ones((), x.dtype), jnp.zeros_like(x), optimality, multipliers, None)

    # The host also makes the random draws, since JAX's generator is slow to compile.
    def scatter(self, chart: None, x: Array, key: Array, lengths: Array) -> Array:
        points = jax.ShapeDtypeStruct((len(lengths), x.size), x.dtype)
        inputs = (x, jax.random.key_data(key), lengths, self.reach(x))
        return self._on_host(HostPolytope.scatter, inputs, (points,))[0]

    def wander(self, chart: None, x: Array, key: Array, lengths: Array) -> Array:
        return self._on_host(
            HostPolytope.wander, (x, jax.random.key_data(key), lengths, self.reach(x)), (x,)
        )[0]

    def uniform(self, key: Array, shape: tuple[int, ...]) -> Array:
        draw = lambda _, seed: generator(seed).random(shape)
        return self._on_host(
            draw, (jax.random.key_data(key),), (jax.ShapeDtypeStruct(shape, self.objective.dtype),)
        )[0]

    @property
    def lifted_zeros(self) -> Array:
        return jnp.zeros(self.objective.size + self.sides.lower.size, self.objective.dtype)

    def _on_host(
        self, method: Callable[..., Any], inputs: Sequence[Array], like: Sequence[Any]
    ) -> list[Array]:
        """Call a method of `HostPolytope`, whose results are shaped `like` these."""
        dtype, given = self.objective.dtype, len(inputs)
        blocks = self.matrices or [SparseMatrix((1, self.objective.size))]
        constants = [block if isinstance(block, SparseMatrix) else None for block in blocks]
        dense = [jnp.asarray(block, dtype) for block in blocks if not isinstance(block, SparseMatrix)]
        outputs = [jax.ShapeDtypeStruct(array.shape, array.dtype) for array in like]

        def once(arrays: list[np.ndarray]) -> Sequence[Any]:
            low, high, lower, upper, *matrices = arrays[given:]
            # A solve that has already failed may hold anything, and must only get an answer of some kind.
            is_sound = all(np.isfinite(array).all() for array in (arrays[0], *matrices))
            if not (is_sound and np.all(low <= high) and np.all(lower <= upper)):
                return [arrays[0] if method is HostPolytope.enter else 0, *[0] * (len(outputs) - 1)]
            matrix = tuple(constant or SparseMatrix(matrices.pop(0)) for constant in constants)
            polytope = HostPolytope(projector_for(matrix), Box(low, high), Box(lower, upper), dtype)
            results = method(polytope, *arrays[:given])
            return results if isinstance(results, tuple) else [results]

        def rows(count: int, arrays: Sequence[np.ndarray], is_batched: tuple[bool, ...]) -> list[np.ndarray]:
            stacks = [np.empty((count, *output.shape), output.dtype) for output in outputs]
            for lane in range(count):
                own = [a[lane] if flag else a for a, flag in zip(arrays, is_batched, strict=True)]
                with np.errstate(all="ignore"):
                    for stack, result in zip(stacks, once([np.asarray(a, float) for a in own]), strict=True):
                        stack[lane] = result
            return stacks

        return call_host(rows, [*inputs, *self.box, *self.sides, *dense], outputs)
