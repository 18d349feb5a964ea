"""Running one solver on one problem, seed by seed."""

import dataclasses
import math
import threading
import time
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_nsg.backend.tracing import freeze, thaw
from jaxopt_nsg.core.solver import Solver
from jaxopt_nsg.core.status import Status, describe
from jaxopt_nsg.inputs.problem import Problem
from jaxopt_nsg.minimize import minimize
from jaxopt_nsg.runtime.history import History
from jaxopt_nsg.study.identity.fingerprint import holds_other_code
from jaxopt_nsg.study.running.evaluator import Evaluator
from jaxopt_nsg.study.running.external_solvers import Functions, Task, run_peer
from jaxopt_nsg.study.table import RunRecord

SLICE_SECONDS = 1.0
"""About how much work is done between two writes, and so the most that an interruption loses."""

_trace_context = jax.make_user_context()
"""Its value is part of the key of JAX's caches."""


@dataclasses.dataclass(frozen=True)
class RunSettings:
    """What every run on one problem has in common."""

    starts: str = "random"
    max_evals: int | None = None
    max_steps: int | None = None
    tol: float | None = None
    target: float | None = None
    feasibility: float = 1e-6
    curve_points: int = 256
    noise_samples: int = 100

    @property
    def limits(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("max_evals", "max_steps", "tol", "target")}


class PreparedProblem:
    """A problem under its settings. Solvers that differ only in their leaves share its compilation."""

    def __init__(self, name: str, problem: Problem, settings: RunSettings) -> None:
        self.name, self.settings = name, settings
        self.evaluator = Evaluator(problem, settings.noise_samples)
        self.jitted = jax.jit(self.solve)
        self._token = object()

    def __reduce__(self) -> tuple[Any, ...]:
        return PreparedProblem, (self.name, self.evaluator.problem, self.settings)

    def minimize(self, solver: Any, x0: Any, seed: Any, args: tuple[Any, ...], history: Any) -> Any:
        return minimize(
            self.evaluator.problem,
            self.evaluator.layout.unflatten(x0),
            thaw(solver),
            args=thaw(args),
            key=jax.random.key(seed),
            history=history,
            **self.settings.limits,
        )

    def solve(self, solver: Any, x0: jax.Array, seed: jax.Array, args: tuple[Any, ...]) -> tuple[Any, ...]:
        """One run, packed into few arrays, since fetching each takes as long as a small solve."""
        points = self.settings.curve_points
        result = self.minimize(solver, x0, seed, args, History(capacity=points) if points else False)
        length, curve = 0, None
        if points:
            history = result.history
            length, curve = history.length, (history.cost, jnp.stack([history.fun, history.maxcv]))
        counts = jnp.array([result.status, result.success, result.nit, result.nfev, result.njev, length])
        return self.evaluator.layout.flatten(result.x), counts, curve

    def traced_solve(self, solver: Any, leaves: Any) -> Any:
        """JAX would reuse an earlier study's trace of a user's solver, though a global in it had changed."""
        with _trace_context(self._token if holds_other_code(solver) else None):
            return self.jitted.trace(leaves, self.evaluator.x0, np.uint32(0), self.evaluator.args)

    def unpack(self, outputs: tuple[Any, ...]) -> dict[str, Any]:
        """The fields of a `RunRecord` from what `solve` returned."""
        x, counts, curve = jax.tree.map(np.asarray, outputs)
        status, success, nit, nfev, njev, length = map(int, counts)
        fields = {"x": x.copy(), "success": bool(success), "nit": nit, "nfev": nfev, "njev": njev}
        if length:
            cost, (fun, maxcv) = curve[0][:length], curve[1][:, :length]
            changes = np.append(True, (fun[1:] != fun[:-1]) | (maxcv[1:] != maxcv[:-1]))
            changes[-1] = True
            kept = np.array([cost, fun, maxcv], float)[:, changes]
            fields |= {"curve_cost": kept[0], "curve_fun": kept[1], "curve_maxcv": kept[2]}
        message = describe(status, x.dtype, njev > 0, self.settings.tol is not None)
        return fields | {"status": Status(status).name, "message": message}

    def record(self, solver: str, seed: int, **fields: Any) -> RunRecord:
        """A run, with the evaluator's own measure of its `x` if it has one."""
        evaluator = self.evaluator
        if "x" in fields:
            fields["fun"], fields["maxcv"] = evaluator.measure(fields["x"])
        facts = evaluator.x0.size, evaluator.f_star, evaluator.problem.has_key
        return RunRecord(self.name, solver, seed, *facts, **fields)


class Cell:
    """Each seed is one call of one compiled function, so its time is its own and no batch affects it."""

    def __init__(self, prepared: PreparedProblem, name: str, solver: Any) -> None:
        self.prepared, self.name, self.solver = prepared, name, solver
        self._lock = threading.Lock()
        self._compiled: Any = None
        self._compile_time = math.nan
        self._functions = Functions(prepared.evaluator)

    def __reduce__(self) -> tuple[Any, ...]:
        return Cell, (self.prepared, self.name, self.solver)

    def run(self, seeds: Sequence[int]) -> list[RunRecord]:
        """Run the first of `seeds`, and as many more as fit in a slice of time."""
        try:
            self._compile()
        except Exception as error:
            return [self.failure(seed, error) for seed in seeds]
        runs, deadline = [], time.perf_counter() + SLICE_SECONDS
        for seed in seeds:
            try:
                runs.append(self.prepared.record(self.name, seed, **self._solve(seed)))
            except Exception as error:
                runs.append(self.failure(seed, error))
            if time.perf_counter() > deadline:
                break
        return runs

    def failure(self, seed: int, error: BaseException) -> RunRecord:
        return self.prepared.record(self.name, seed, message=f"{type(error).__name__}: {error}")

    def _compile(self) -> None:
        with self._lock:
            if self._compiled is None and not is_peer(self.solver):
                began = time.perf_counter()
                self._leaves = jax.device_put(freeze(self.solver))
                self._compiled = self.prepared.traced_solve(self.solver, self._leaves).lower().compile()
                self._compile_time = time.perf_counter() - began

    def _solve(self, seed: int) -> dict[str, Any]:
        evaluator, settings = self.prepared.evaluator, self.prepared.settings
        x0 = evaluator.start(seed, settings.starts)
        if is_peer(self.solver):
            task = Task(self._functions, x0, seed, settings.limits, settings.feasibility)
            return run_peer(self.solver, task)
        began = time.perf_counter()
        outputs = jax.block_until_ready(self._compiled(self._leaves, x0, np.uint32(seed), evaluator.args))
        times = {"time": time.perf_counter() - began, "compile_time": self._compile_time}
        return self.prepared.unpack(outputs) | times


def is_peer(solver: Any) -> bool:
    """Whether `solver` is a plain function of a `Task`, rather than something for `minimize`."""
    return callable(solver) and not isinstance(solver, Solver)
