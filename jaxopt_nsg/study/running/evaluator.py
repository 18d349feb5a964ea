"""A problem as a study sees it: where each seed starts, and what a returned point is really worth."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_nsg.backend.tracing import Traced, freeze, thaw, trace
from jaxopt_nsg.core.proximal import Proximal
from jaxopt_nsg.inputs.bounds import read_box
from jaxopt_nsg.inputs.constraint_set import read_constraints, trace_constraints
from jaxopt_nsg.inputs.function import trace_model
from jaxopt_nsg.inputs.grid import read_grid
from jaxopt_nsg.inputs.problem import Problem
from jaxopt_nsg.inputs.terms import set_terms
from jaxopt_nsg.inputs.variables import read_start

# Seeds are below 2**31, so no solver is ever given this key.
_NOISE_SEED = 2**32 - 1


class Evaluator:
    """Evaluates flat points by itself, so that no solver's word is taken for its result."""

    def __init__(self, problem: Problem, noise_samples: int = 1) -> None:
        self.problem = problem
        self.noise_samples = noise_samples
        x0, self.layout = read_start(problem.x0)
        self.x0 = np.asarray(x0)
        args = problem.args if isinstance(problem.args, tuple) else (problem.args,)
        self.args = jax.device_put(freeze(args))
        self.lower, self.upper = self._box(problem.bounds)
        self.grid = read_grid(None, problem.grid, True, read_box(problem.bounds, self.layout), self.layout)
        self.start_box = self._box(problem.bounds if problem.start_box is None else problem.start_box)
        self.constraints = read_constraints(problem.constraints)
        x_star = problem.x_star
        self.x_star = None if x_star is None else np.asarray(read_start(x_star)[0], self.x0.dtype)
        self.f_star = math.nan if problem.f_star is None else float(problem.f_star)
        self._measure = jax.jit(self._value_and_violation)

    def start(self, seed: int, starts: str) -> np.ndarray:
        """The flat start of `seed`. A variable without two finite sides to draw between keeps its `x0`."""
        if starts == "x0":
            return self.x0
        drawn = np.isfinite(self.start_box).all(axis=0)
        low, high = np.where(drawn, self.start_box, 0.0)
        point = np.clip(np.random.default_rng(seed).uniform(low, high), self.lower, self.upper)
        return np.where(drawn, point, self.x0).astype(self.x0.dtype)

    def value(self, x: jax.Array, key: jax.Array, args: tuple[Any, ...]) -> jax.Array:
        has_key = self.problem.has_key
        model = trace_model(self.problem.fun, self.layout, thaw(args), has_aux=False, has_key=has_key)
        return model(x, key if has_key else None)[0]

    def violation(self, x: jax.Array) -> jax.Array:
        excess = jnp.maximum(jnp.maximum(self.lower - x, x - self.upper), 0).max()
        if constraints := trace_constraints(self.constraints, self.layout):
            excess = jnp.maximum(excess, constraints.violations(constraints.at(x, None)).max(initial=0))
        if self.grid is not None:
            excess = jnp.maximum(excess, jnp.abs(x - self.grid.nearest(x)).max())
        if sets := set_terms(self.constraints, self.layout):
            excess = jnp.maximum(excess, Proximal(tuple(sets), None).distance(x))
        return excess

    def measure(self, x: np.ndarray) -> tuple[float, float]:
        """The objective and the largest violation at `x`."""
        value, violation = np.asarray(self._measure(x, self.args))
        return float(value), float(violation)

    def slack(self, x: jax.Array) -> jax.Array:
        """Two numbers that follow every constraint, met or not: weighted sums of slack and of violation."""
        gaps = [jnp.zeros(1, x.dtype)]
        if constraints := trace_constraints(self.constraints, self.layout):
            values = constraints.at(x, None)
            for side, sign in ((constraints.lower, 1), (constraints.upper, -1)):
                gaps.append(jnp.where(jnp.isfinite(side), sign * (values - side), 0))
        if sets := set_terms(self.constraints, self.layout):
            gaps.append(-Proximal(tuple(sets), None).distance(x)[None])
        rows = jnp.concatenate(gaps)
        rows = rows * (1 + _spread(rows.size)).astype(rows.dtype)
        return jnp.stack([jnp.maximum(rows, 0).sum(), jnp.minimum(rows, 0).sum()])

    def probes(self) -> np.ndarray:
        """Three points within the bounds: `x0`, and two in the start box or else near `x0`."""
        x0 = self.x0.astype(float)
        drawn, reach = np.isfinite(self.start_box).all(axis=0), np.where(x0 == 0, 1, np.abs(x0)) / 2
        low, high = np.where(drawn, self.start_box, [x0 - reach, x0 + reach])
        points = np.vstack([x0, low + (high - low) * _spread(2 * x0.size).reshape(2, -1)])
        points = np.clip(points, self.lower, self.upper).astype(self.x0.dtype)
        return points if self.grid is None else np.array([self.grid.nearest(point) for point in points])

    def traced_measure(self) -> Traced | None:
        """The program of `measure`. None if some of it runs outside JAX, or if it cannot be traced."""
        try:
            traced = trace(self._value_and_violation, self.x0, self.args)
        except Exception:  # The runs will meet the same error, and report it.
            return None
        return None if traced.calls_host else traced

    def _value_and_violation(self, x: jax.Array, args: tuple[Any, ...]) -> jax.Array:
        key = jax.random.key(np.uint32(_NOISE_SEED))

        def mean(point: jax.Array) -> jax.Array:
            keys = jax.random.split(key, self.noise_samples)
            return jax.lax.map(lambda key: self.value(point, key, args), keys).mean()

        if not self.problem.has_key:
            value = self.value(x, key, args)
        elif self.x_star is None or self.problem.f_star is None:
            value = mean(x)
        else:
            # The same draws at the optimum cancel the noise: wholly, if it is additive.
            value = mean(x) - mean(jnp.asarray(self.x_star)) + self.f_star
        return jnp.stack([value, self.violation(x)])

    def _box(self, bounds: Any) -> np.ndarray:
        box = read_box(bounds, self.layout) or (-np.inf, np.inf)
        return np.array([np.broadcast_to(side, self.x0.shape) for side in box], float)


def _spread(count: int) -> np.ndarray:
    """Distinct numbers in (0, 1). Unlike a random generator's, they are the same under every NumPy."""
    return np.arange(1, count + 1) * (math.sqrt(5) - 1) / 2 % 1
