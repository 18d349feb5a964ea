"""How a folder knows a problem or a solver again, by the evidence that `function_identity` ranks."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_nsg.backend.tracing import Traced, freeze, thaw
from jaxopt_nsg.study.running.cell import PreparedProblem, is_peer
from jaxopt_nsg.study.running.function_identity import (
    OTHER_PROGRAM,
    Finding,
    FunctionIdentity,
    Record,
    code_record,
    has_other_code,
)
from jaxopt_nsg.study.storage.fingerprint import EarlierReader, fingerprint, holds_other_code
from jaxopt_nsg.study.storage.program import program_digest
from jaxopt_nsg.study.storage.versions import environment
from jaxopt_nsg.study.table import RunRecord

_INCOMPARABLE = Finding("has code that cannot be compared across these versions", is_change=False)
_FUNCTIONS = {"objective": "an objective", "constraints": "a constraint"}
_DATA = str | int | float | complex | np.ndarray | np.generic | jax.Array


class ProblemIdentity:
    def __init__(self, prepared: PreparedProblem) -> None:
        self.prepared, evaluator = prepared, prepared.evaluator
        problem, points, args = evaluator.problem, evaluator.probes(), evaluator.args
        objective = lambda x, args: evaluator.value(x, jax.random.key(0), args)
        self._functions = {"objective": FunctionIdentity(objective, args, (problem.fun, thaw(args)), points)}
        if evaluator.constraints:
            slack = lambda x, _: evaluator.slack(x)
            self._functions["constraints"] = FunctionIdentity(slack, (), evaluator.constraints, points)
        data = {
            "x0": evaluator.x0,
            "args": [leaf for leaf in jax.tree.leaves(thaw(args)) if isinstance(leaf, _DATA)],
            "bounds": (evaluator.lower, evaluator.upper),
            "start_box": evaluator.start_box,
            "constraints": len(evaluator.constraints),
            "grid": problem.grid,
            "has_key": bool(problem.has_key),
            "f_star": evaluator.f_star,
            "x_star": evaluator.x_star if problem.has_key else None,
        }
        self._data = {name: fingerprint(value) for name, value in data.items()}

    def record(self, earlier: Record | None = None) -> Record:
        earlier = earlier or {}
        return {"data": self._data} | {n: f.record(earlier.get(n)) for n, f in self._functions.items()}

    def compare(self, earlier: Record, runs: list[RunRecord], solvers: dict[str, Any]) -> Finding | None:
        """With the record of an earlier problem, whose stored `runs` these are."""
        runs = [run for run in runs if np.isfinite(run.fun) and not run.noisy]
        if "digest" in earlier:
            return self._compare_digest(earlier, runs, solvers)
        if changed := [name for name, digest in self._data.items() if earlier["data"][name] != digest]:
            return Finding(f"differs in {' and '.join(changed)}")
        findings = {name: function.compare(earlier[name]) for name, function in self._functions.items()}
        if not findings["objective"] and (objective := self._functions["objective"]).calls_host:
            findings["objective"] = objective.compare_at(_best_and_worst(runs))
        named = [_naming(name, finding) for name, finding in findings.items() if finding]
        return max(named, key=lambda finding: finding.is_change, default=None)

    def _compare_digest(
        self, earlier: Record, runs: list[RunRecord], solvers: dict[str, Any]
    ) -> Finding | None:
        """A digest of format 1 or 2 misses a black box's function, and does not survive an upgrade of JAX."""
        evaluator, objective = self.prepared.evaluator, self._functions["objective"]
        is_same = EarlierReader(earlier["format"]).digest(evaluator.identity()) == earlier["digest"]
        if not is_same:
            facts = evaluator.x0.size, evaluator.f_star
            is_alike = runs and np.array_equal((runs[0].n, runs[0].f_star), facts, equal_nan=True)
            if not is_alike or earlier["versions"]["jax"] == jax.__version__:
                return Finding("")
        elif not objective.calls_host:
            return None
        if finding := objective.compare_at(_best_and_worst(runs) + self._starts(runs, solvers)):
            return _naming("objective", finding)
        return None if is_same else Finding("was stored under another JAX, and only its values agree", False)

    def _starts(self, runs: list[RunRecord], solvers: dict[str, Any]) -> list[tuple[np.ndarray, float]]:
        """Starts and their values, from the runs that are sure to have evaluated their start first."""
        evaluator, starts = self.prepared.evaluator, self.prepared.settings.starts
        if evaluator.constraints or evaluator.grid is not None:
            return []
        plain = [n for n, s in solvers.items() if not (is_peer(s) or getattr(s, "has_projection", False))]
        # A second call at the start tells whether it is noisy.
        firsts = {r.seed: r.curve_fun[0] for r in runs if r.solver in plain and any(r.curve_cost <= 2)}
        points = ((evaluator.start(seed, starts), firsts[seed]) for seed in sorted(firsts)[:2])
        lower, upper = evaluator.lower, evaluator.upper
        return [
            (x, value) for x, value in points if np.isfinite(value) and np.all((lower <= x) & (x <= upper))
        ]

    @property
    def calls_host(self) -> bool:
        return any(function.calls_host for function in self._functions.values())

    @functools.cached_property
    def traceable(self) -> PreparedProblem:
        """The problem itself or, if it leaves JAX, one of the same shape on which to trace a solver."""
        if not self.calls_host:
            return self.prepared
        problem = dataclasses.replace(self.prepared.evaluator.problem, fun=_sum_of_squares, constraints=())
        return PreparedProblem(self.prepared.name, problem, self.prepared.settings)


class SolverIdentity:
    """Our own solvers are known by the calls that made them. One with other code in it is also traced."""

    def __init__(self, solver: Any, problems: dict[str, ProblemIdentity]) -> None:
        self._solver, self._problems, self._code = solver, problems, code_record(solver)

    def record(self, earlier: Record | None = None) -> Record:
        is_comparable = earlier is not None and earlier.get("environment") == environment()
        programs = earlier["programs"] if earlier and is_comparable else {}
        return {"code": self._code, "environment": environment(), "programs": programs | self._programs}

    def compare(self, earlier: Record, unchanged: set[str]) -> Finding | None:
        """The program of a solve holds its problem, so only those of `unchanged` problems are compared."""
        if "digest" in earlier:
            if EarlierReader(earlier["format"]).digest(self._solver) == earlier["digest"]:
                return None
            python = self._code["versions"].get("python")
            is_upgraded = python and not earlier["versions"]["python"].startswith(f"{python}.")
            return _INCOMPARABLE if is_upgraded else Finding("")
        if earlier["environment"] == environment():
            common = unchanged & earlier["programs"].keys() & self._programs.keys()
            if any(earlier["programs"][name] != self._programs[name] for name in common):
                return OTHER_PROGRAM
            # On a stand-in for a black box, a solver may leave some of its settings unused.
            if not all(self._problems[name].calls_host for name in common):
                return None
        if has_other_code(earlier["code"], self._code):
            return Finding("has other code or settings")
        return None if earlier["code"]["digest"] == self._code["digest"] else _INCOMPARABLE

    @functools.cached_property
    def _programs(self) -> dict[str, str]:
        if is_peer(self._solver) or not holds_other_code(self._solver):
            return {}
        programs = {name: self._program(problem.traceable) for name, problem in self._problems.items()}
        return {name: program for name, program in programs.items() if program is not None}

    def _program(self, prepared: PreparedProblem) -> str | None:
        try:
            leaves = jax.device_put(freeze(self._solver))
            # JAX keeps this trace, so the runs do not pay for it again.
            closed = prepared.traced_solve(self._solver, leaves).jaxpr
        except Exception:  # The runs will meet the same error, and report it.
            return None
        is_hidden = Traced(closed.jaxpr, [], None).calls_host
        return None if is_hidden else program_digest(closed, jax.tree.leaves(leaves))


def _naming(function: str, finding: Finding) -> Finding:
    return finding._replace(reason=f"has {_FUNCTIONS[function]} that {finding.reason}")


def _best_and_worst(runs: list[RunRecord]) -> list[tuple[np.ndarray, float]]:
    ordered = sorted(runs, key=lambda run: run.fun)
    return [(run.x, run.fun) for run in ordered[:: max(1, len(runs) - 1)]]


def _sum_of_squares(x: Any, *_: Any) -> Any:
    return sum(jnp.sum(jnp.abs(leaf) ** 2) for leaf in jax.tree.leaves(x))
