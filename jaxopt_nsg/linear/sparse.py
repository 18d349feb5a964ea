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
from jaxopt_nsg.core.scaling import power_of_two, stretched, visible
from jaxopt_nsg.core.vectors import max_abs
from jaxopt_nsg.linear.host import HostPolytope, Survey, generator, projector_for
from jaxopt_nsg.linear.projection import TOLERABLE
from jaxopt_nsg.linear.region import Course, Region, closed_box, stationarity


@dataclass(frozen=True)
class SparseRegion(Region):
    """Its chart is the units, in which the host does all its work."""

    def first_scale(self, x: Array) -> Array:
        scale = power_of_two(self.objective.lengths(x))
        return stretched(scale, self._largest_in_columns(scale), self.objective.box)

    def _largest_in_columns(self, scale: Array) -> Array:
        (columns,) = self._on_host(HostPolytope.largest_in_columns, scale, (scale,), (scale,))
        return jnp.where(columns > 0, columns, 1)

    def enter_within(self, x: Array, scale: Array, box: Box) -> tuple[Array, Array, Array]:
        u, found = self._on_host(HostPolytope.enter, scale, (x / scale,), (x, jnp.asarray(False)), box)
        return self.objective.clip(u * scale), found, scale

    def scale_of(self, chart: Array) -> Array:
        return chart

    def rescaled(self, chart: Array, scale: Array) -> Array:
        scale = power_of_two(scale)
        return visible(scale, self._largest_in_columns(scale))

    def survey(
        self, chart: Array, x: Array, step: Array, gradient: Array, change: Array, multipliers: Array
    ) -> Survey:
        """In the scaled variables."""
        like = (*[self.lifted_zeros] * 6, x)
        inputs = (x, step, gradient, change, multipliers)
        return Survey(*self._on_host(HostPolytope.survey, chart, inputs, like))

    def project(self, chart: Array, step: Array, on_face: Array, room: Box) -> list[Array]:
        """In the scaled and lifted variables."""
        like = (step, step, self.sides.lower, step, jax.ShapeDtypeStruct((2,), step.dtype))
        return self._on_host(HostPolytope.project, chart, (step, on_face, *room), like)

    def optimality(self, chart: Array, slopes: Array, room: Box) -> Array:
        """Of the Lagrangian's scaled and lifted gradient, in the user's units."""
        units = jnp.pad(chart, (0, slopes.size - chart.size), constant_values=jnp.min(chart))
        return stationarity(slopes / units, Box(room.lower * units, room.upper * units))

    def pull_in(self, chart: Array, x: Array, step: Array) -> Array:
        (u,) = self._on_host(HostPolytope.pull_in, chart, (x / chart, step / chart), (x,))
        return self.objective.clip(u * chart)

    def nudge(self, chart: Array, x: Array, step: Array) -> Array:
        return self.pull_in(chart, x, step)

    def along_equalities(self, chart: Array, vector: Array) -> Array:
        return chart * self._on_host(HostPolytope.along_equalities, chart, (vector * chart,), (vector,))[0]

    def to_vertex(self, chart: Array, x: Array, gradient: Array, change: Array, reach: Array) -> Course:
        like = (x, self.sides.lower, *[self.lifted_zeros] * 3, x)
        inputs = (x / chart, gradient * chart, *(side / chart for side in closed_box(self.box, x, reach)))
        step, multipliers, slopes, lower, upper, free = self._on_host(
            HostPolytope.to_vertex, chart, inputs, like
        )
        return Course(
            direction=step * chart,
            longest=jnp.ones((), x.dtype),
            repair=jnp.zeros_like(x),
            optimality=self.optimality(chart, slopes, Box(lower, upper)),
            multipliers=multipliers,
            reduced=(beyond_rounding(free, gradient * chart) / chart, change),
            chart=chart,
        )

    # The host also makes the random draws, since JAX's generator is slow to compile.
    def scatter(self, chart: Array, x: Array, key: Array, lengths: Array) -> Array:
        points = jax.ShapeDtypeStruct((len(lengths), x.size), x.dtype)
        inputs = (x / chart, jax.random.key_data(key), lengths, self.reach(chart, x) / chart)
        return self._on_host(HostPolytope.scatter, chart, inputs, (points,))[0] * chart[None, :]

    def wander(self, chart: Array, x: Array, key: Array, lengths: Array) -> Array:
        inputs = (x / chart, jax.random.key_data(key), lengths, self.reach(chart, x) / chart)
        return self._on_host(HostPolytope.wander, chart, inputs, (x,))[0] * chart

    def uniform(self, key: Array, shape: tuple[int, ...]) -> Array:
        dtype = self.objective.dtype
        draw = lambda count, seeds, _: [
            np.array([generator(seed).random(shape) for seed in seeds[0].reshape(count, -1)], dtype)
        ]
        return call_host(draw, [jax.random.key_data(key)], [jax.ShapeDtypeStruct(shape, dtype)])[0]

    @property
    def lifted_zeros(self) -> Array:
        return jnp.zeros(self.objective.size + self.sides.lower.size, self.objective.dtype)

    def _on_host(
        self,
        method: Callable[..., Any],
        units: Array,
        inputs: Sequence[Array],
        like: Sequence[Any],
        box: Box | None = None,
    ) -> list[Array]:
        """Call a method of `HostPolytope`, whose results are shaped `like` these."""
        dtype, given = self.objective.dtype, len(inputs)
        blocks = self.matrices or [SparseMatrix((1, self.objective.size))]
        constants = [block if isinstance(block, SparseMatrix) else None for block in blocks]
        dense = [jnp.asarray(block, dtype) for block in blocks if not isinstance(block, SparseMatrix)]
        outputs = [jax.ShapeDtypeStruct(array.shape, array.dtype) for array in like]

        def once(arrays: list[np.ndarray]) -> Sequence[Any]:
            scale, low, high, lower, upper, *matrices = arrays[given:]
            # A solve that has already failed may hold anything, and must only get an answer of some kind.
            is_sound = all(np.isfinite(array).all() for array in (arrays[0], scale, *matrices))
            if not (is_sound and np.all(low <= high) and np.all(lower <= upper)):
                return [arrays[0] if method is HostPolytope.enter else 0, *[0] * (len(outputs) - 1)]
            matrix = tuple(constant or SparseMatrix(matrices.pop(0)) for constant in constants)
            polytope = HostPolytope(
                projector_for(matrix, scale.tobytes()),
                Box(low / scale, high / scale),
                Box(lower, upper),
                dtype,
            )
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

        return call_host(rows, [*inputs, units, *(box or self.box), *self.sides, *dense], outputs)


def beyond_rounding(slopes: Array, gradient: Array) -> Array:
    """The slopes that a projection of `gradient` can tell from 0."""
    accuracy = max(TOLERABLE, 4 * float(jnp.finfo(slopes.dtype).eps))
    return jnp.where(jnp.abs(slopes) > accuracy * max_abs(gradient), slopes, 0)
