"""A problem as a study sees it: where each seed starts, how it is solved, and what an answer is worth."""

import contextlib
import dataclasses
import functools
import math
import threading
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_nsg.backend.tracing import Static, Traced, freeze, thaw, trace
from jaxopt_nsg.base import checks
from jaxopt_nsg.core.proximal import Proximal
from jaxopt_nsg.core.status import Status, describe
from jaxopt_nsg.identity.fingerprint import code_record
from jaxopt_nsg.inputs.black_box import BlackBox, boxes_in
from jaxopt_nsg.inputs.bounds import read_box
from jaxopt_nsg.inputs.call_log import CallLog
from jaxopt_nsg.inputs.call_site import stays_on_host
from jaxopt_nsg.inputs.constraint_set import read_constraints, trace_constraints
from jaxopt_nsg.inputs.function import trace_model
from jaxopt_nsg.inputs.grid import read_grid
from jaxopt_nsg.inputs.problem import Problem
from jaxopt_nsg.inputs.terms import set_terms
from jaxopt_nsg.inputs.variables import read_start
from jaxopt_nsg.minimize import minimize
from jaxopt_nsg.runtime.history import History
from jaxopt_nsg.study.table import CURVE_COLUMNS, Accuracy, RunRecord, target

# Seeds are below 2**31, so no solver is ever given this key.
_NOISE_SEED = 2**32 - 1
_one_logged_run = threading.Lock()
_trace_context = jax.make_user_context()
"""Its value is part of the key of JAX's caches."""


@dataclasses.dataclass(eq=False)
class PreparedProblem:
    """A problem under the settings of `run`. Its methods take flat points."""

    name: str
    problem: Problem
    max_evals: Any = None
    max_steps: Any = None
    tol: float | None = None
    starts: str = "random"
    stop_at_target: bool = False
    curve_points: int = 0
    noise_samples: int = 100
    accuracy: Accuracy = dataclasses.field(default_factory=Accuracy)

    def __post_init__(self) -> None:
        self.max_evals = self._budget("max_evals", self.max_evals)
        self.max_steps = self._budget("max_steps", self.max_steps)
        self.tol = None if self.tol is None else checks.real("tol", self.tol, 0)
        checks.one_of("starts", self.starts, ("random", "x0"))
        problem = self.problem
        if self.stop_at_target and problem.f_star is None:
            raise ValueError(f"stop_at_target needs the f_star of every problem, and {self.name!r} has none.")
        try:
            x0, self.layout = read_start(problem.x0)
            self.x0 = np.asarray(x0)
            args = problem.args if isinstance(problem.args, tuple) else (problem.args,)
            if isinstance(problem.fun, BlackBox):
                args = jax.tree.map(lambda leaf: Static(leaf) if stays_on_host(leaf) else leaf, args)
            self.args = jax.device_put(freeze(args))
            box = read_box(problem.bounds, self.layout)
            self.lower, self.upper = self._box(problem.bounds)
            self.grid = read_grid(None, problem.grid, True, box, self.layout)
            self.start_box = self._box(problem.bounds if problem.start_box is None else problem.start_box)
            self.constraints = read_constraints(problem.constraints)
            x_star = problem.x_star
            self.x_star = None if x_star is None else np.asarray(read_start(x_star)[0], self.x0.dtype)
            self.f_star = math.nan if problem.f_star is None else float(problem.f_star)
        except Exception as error:
            error.add_note(f"This is about the problem {self.name!r}.")
            raise
        self.target = target(self.accuracy, self.f_star) if self.stop_at_target else None
        self._jitted_solve, self._jitted_measure = jax.jit(self.solve), jax.jit(self._measure)
        self._token = object()

    def __reduce__(self) -> tuple[Any, ...]:
        return PreparedProblem, tuple(getattr(self, field.name) for field in dataclasses.fields(self))

    def start(self, seed: int) -> np.ndarray:
        """The flat start of `seed`. A variable without two finite sides to draw between keeps its `x0`."""
        if self.starts == "x0":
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

    def minimize(self, solver: Any, x0: Any, seed: Any, args: tuple[Any, ...], history: Any) -> Any:
        limits = {name: getattr(self, name) for name in ("max_evals", "max_steps", "tol", "target")}
        options = {"args": thaw(args), "key": jax.random.key(seed), "history": history}
        return minimize(self.problem, self.layout.unflatten(x0), thaw(solver), **options, **limits)

    def solve(self, solver: Any, x0: jax.Array, seed: jax.Array, args: tuple[Any, ...]) -> tuple[Any, ...]:
        """One run, packed into few arrays, since fetching each takes as long as a small solve."""
        points = self.curve_points
        result = self.minimize(solver, x0, seed, args, History(capacity=points) if points else False)
        length, curve = 0, None
        if points:
            history = result.history
            length, curve = history.length, (history.cost, jnp.stack([history.fun, history.maxcv]))
        counts = jnp.array([result.status, result.success, result.nit, result.nfev, result.njev, length])
        return self.layout.flatten(result.x), counts, curve

    def traced_solve(self, solver: Any, leaves: Any) -> Any:
        """JAX would reuse an earlier study's trace of a user's solver, though a global in it had changed."""
        with _trace_context(self._token if code_record(solver)["versions"] else None):
            return self._jitted_solve.trace(leaves, self.x0, np.uint32(0), self.args)

    def unpack(self, outputs: tuple[Any, ...]) -> dict[str, Any]:
        """The fields of a `RunRecord` from what `solve` returned."""
        x, counts, curve = jax.tree.map(np.asarray, outputs)
        status, success, nit, nfev, njev, length = map(int, counts)
        fields = {"x": x.copy(), "success": bool(success), "nit": nit, "nfev": nfev, "njev": njev}
        if length:
            cost, (fun, maxcv) = curve[0][:length], curve[1][:, :length]
            changes = np.append(True, (fun[1:] != fun[:-1]) | (maxcv[1:] != maxcv[:-1]))
            changes[-1] = True
            fields |= zip(CURVE_COLUMNS, np.array([cost, fun, maxcv], float)[:, changes], strict=True)
        message = describe(status, x.dtype, njev > 0, self.tol is not None)
        return fields | {"status": Status(status).name, "message": message}

    def record(self, solver: str, seed: int, **fields: Any) -> RunRecord:
        """A run, whose `x` is measured here so that no solver's word is taken for its result."""
        if "x" in fields:
            fields["fun"], fields["maxcv"] = self._jitted_measure(fields["x"], self.args).tolist()
        return RunRecord(self.name, solver, seed, self.x0.size, self.f_star, self.problem.has_key, **fields)

    @contextlib.contextmanager
    def own_draws(self, solver: str, seed: int) -> Iterator[None]:
        """For one run, so that no log replays another run's noise to it. Such runs are made one at a time."""
        with _one_logged_run if self._noisy_logs else contextlib.nullcontext():
            for log in self._noisy_logs:
                log.begin_run(f"{self.name}, {solver}, seed {seed}")
            try:
                yield
            finally:
                for log in self._noisy_logs:
                    log.begin_run(None)

    @functools.cached_property
    def _noisy_logs(self) -> list[CallLog]:
        boxes = boxes_in(trace(self._measure, self.x0, self.args))
        return [box.log for box in boxes if box.log is not None and box.noisy is not False]

    def traced_measure(self) -> Traced | None:
        """The program that measures an answer. None if it leaves JAX, or cannot be traced."""
        try:
            traced = trace(self._measure, self.x0, self.args)
        except Exception:  # The runs will meet the same error, and report it.
            return None
        return None if traced.calls_host else traced

    def _measure(self, x: jax.Array, args: tuple[Any, ...]) -> jax.Array:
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

    def _budget(self, name: str, given: Any) -> int | None:
        if given is None:
            return None
        return int(checks.count(name, given(self.problem) if callable(given) else given, 1))

    def _box(self, bounds: Any) -> np.ndarray:
        box = read_box(bounds, self.layout) or (-np.inf, np.inf)
        return np.array([np.broadcast_to(side, self.x0.shape) for side in box], float)


def _spread(count: int) -> np.ndarray:
    """Distinct numbers in (0, 1). Unlike a random generator's, they are the same under every NumPy."""
    return np.arange(1, count + 1) * (math.sqrt(5) - 1) / 2 % 1
