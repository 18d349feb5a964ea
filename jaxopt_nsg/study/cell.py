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

from jaxopt_nsg.core.history import History
from jaxopt_nsg.core.problem import Problem
from jaxopt_nsg.core.solver import Solver
from jaxopt_nsg.core.status import Status, describe
from jaxopt_nsg.core.tracing import freeze, thaw
from jaxopt_nsg.minimize import minimize
from jaxopt_nsg.study.peers import Functions, Task, run_peer
from jaxopt_nsg.study.referee import Referee
from jaxopt_nsg.study.table import Run

SLICE_SECONDS = 1.0
"""About how much work is done between two writes, and so the most that an interruption loses."""


@dataclasses.dataclass(frozen=True)
class Rules:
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


class Arena:
    """A problem under its rules. Solvers that differ only in their leaves share its compilation."""

    def __init__(self, name: str, problem: Problem, rules: Rules) -> None:
        self.name, self.rules = name, rules
        self.referee = Referee(problem, rules.noise_samples)
        self.jitted = jax.jit(self.solve)

    def __reduce__(self) -> tuple[Any, ...]:
        return Arena, (self.name, self.referee.problem, self.rules)

    def minimize(self, solver: Any, x0: Any, seed: Any, args: tuple[Any, ...], history: Any) -> Any:
        problem = self.referee.problem
        return minimize(
            problem.fun,
            self.referee.layout.unflatten(x0),
            thaw(solver),
            args=thaw(args),
            bounds=problem.bounds,
            constraints=problem.constraints,
            has_key=problem.has_key,
            key=jax.random.key(seed),
            history=history,
            **self.rules.limits,
        )

    def solve(self, solver: Any, x0: jax.Array, seed: jax.Array, args: tuple[Any, ...]) -> tuple[Any, ...]:
        """One run, packed into few arrays, since fetching each takes as long as a small solve."""
        points = self.rules.curve_points
        result = self.minimize(solver, x0, seed, args, History(capacity=points) if points else False)
        length, curve = 0, None
        if points:
            history = result.history
            length, curve = history.length, (history.cost, jnp.stack([history.fun, history.maxcv]))
        counts = jnp.array([result.status, result.success, result.nit, result.nfev, result.njev, length])
        return self.referee.layout.flatten(result.x), counts, curve

    def unpack(self, outputs: tuple[Any, ...]) -> dict[str, Any]:
        """The fields of a `Run` from what `solve` returned."""
        x, counts, curve = jax.tree.map(np.asarray, outputs)
        status, success, nit, nfev, njev, length = map(int, counts)
        fields = {"x": x.copy(), "success": bool(success), "nit": nit, "nfev": nfev, "njev": njev}
        if length:
            cost, (fun, maxcv) = curve[0][:length], curve[1][:, :length]
            changes = np.append(True, (fun[1:] != fun[:-1]) | (maxcv[1:] != maxcv[:-1]))
            changes[-1] = True
            kept = np.array([cost, fun, maxcv], float)[:, changes]
            fields |= {"curve_cost": kept[0], "curve_fun": kept[1], "curve_maxcv": kept[2]}
        message = describe(status, x.dtype, njev > 0, self.rules.tol is not None)
        return fields | {"status": Status(status).name, "message": message}

    def record(self, solver: str, seed: int, **fields: Any) -> Run:
        """A run, with the referee's own measure of its `x` if it has one."""
        referee = self.referee
        if "x" in fields:
            fields["fun"], fields["maxcv"] = referee.measure(fields["x"])
        return Run(
            self.name, solver, seed, referee.x0.size, referee.f_star, referee.problem.has_key, **fields
        )


class Cell:
    """Each seed is one call of one compiled function, so its time is its own and no batch affects it."""

    def __init__(self, arena: Arena, name: str, solver: Any) -> None:
        self.arena, self.name, self.solver = arena, name, solver
        self._lock = threading.Lock()
        self._compiled: Any = None
        self._compile_time = math.nan
        self._functions = Functions(arena.referee)

    def __reduce__(self) -> tuple[Any, ...]:
        return Cell, (self.arena, self.name, self.solver)

    def run(self, seeds: Sequence[int], x64: bool) -> list[Run]:
        """Run the first of `seeds`, and as many more as fit in a slice of time."""
        with jax.enable_x64(x64):
            try:
                self._compile()
            except Exception as error:
                return [self.failure(seed, error) for seed in seeds]
            runs, deadline = [], time.perf_counter() + SLICE_SECONDS
            for seed in seeds:
                try:
                    runs.append(self.arena.record(self.name, seed, **self._solve(seed)))
                except Exception as error:
                    runs.append(self.failure(seed, error))
                if time.perf_counter() > deadline:
                    break
            return runs

    def failure(self, seed: int, error: BaseException) -> Run:
        return self.arena.record(self.name, seed, message=f"{type(error).__name__}: {error}")

    def _compile(self) -> None:
        with self._lock:
            if self._compiled is None and not is_peer(self.solver):
                began, referee = time.perf_counter(), self.arena.referee
                self._leaves = jax.device_put(freeze(self.solver))
                lowered = self.arena.jitted.lower(self._leaves, referee.x0, np.uint32(0), referee.args)
                self._compiled = lowered.compile()
                self._compile_time = time.perf_counter() - began

    def _solve(self, seed: int) -> dict[str, Any]:
        referee, rules = self.arena.referee, self.arena.rules
        x0 = referee.start(seed, rules.starts)
        if is_peer(self.solver):
            return run_peer(self.solver, Task(self._functions, x0, seed, rules.limits, rules.feasibility))
        began = time.perf_counter()
        outputs = jax.block_until_ready(self._compiled(self._leaves, x0, np.uint32(seed), referee.args))
        times = {"time": time.perf_counter() - began, "compile_time": self._compile_time}
        return self.arena.unpack(outputs) | times


def is_peer(solver: Any) -> bool:
    """Whether `solver` is a plain function of a `Task`, rather than something for `minimize`."""
    return callable(solver) and not isinstance(solver, Solver)
