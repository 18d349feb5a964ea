"""How a folder knows a problem or a solver again: a record in JSON, and a comparison with an earlier one.

The best evidence that applies is used. That is the traced program with its data, then a black box's
`version`, then values at a few points, and last the bytecode. A program is comparable only under the same
packages, and bytecode only under the same Python, so after an upgrade the next kind of evidence decides.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_nsg.backend.tracing import Traced, freeze, thaw, trace
from jaxopt_nsg.inputs.black_box import BlackBox, boxes_in
from jaxopt_nsg.study.running.cell import PreparedProblem, is_peer
from jaxopt_nsg.study.storage.fingerprint import EarlierReader, Reader, fingerprint, holds_other_code
from jaxopt_nsg.study.storage.program import program_digest
from jaxopt_nsg.study.storage.versions import environment
from jaxopt_nsg.study.table import RunRecord

Record = dict[str, Any]
_FUNCTIONS = {"objective": "an objective", "constraints": "a constraint"}
_DATA = str | int | float | complex | np.ndarray | np.generic | jax.Array


class Finding(NamedTuple):
    """A change that was found or, unless `is_change`, the reason why one cannot be ruled out."""

    reason: str
    is_change: bool = True


class FunctionIdentity:
    """A problem's objective or its constraints, as `function(x, args)`. `source` is the Python behind it."""

    def __init__(self, function: Callable[..., Any], args: Any, source: Any, points: np.ndarray) -> None:
        self._jitted, self._args, self._source, self._points = jax.jit(function), args, source, points
        self._program, self._boxes, self.calls_host = None, [], False
        try:
            traced = trace(function, points[0], args)
        except Exception:  # The runs will meet the same error, and report it.
            pass
        else:
            self._program = _program_with_gradient(traced, points[0], args)
            self._boxes, self.calls_host = boxes_in(traced), traced.calls_host
        self._has_versions = bool(self._boxes) and None not in map(_version, self._boxes)
        # A log would only replay what it holds.
        is_dear_or_noisy = self._has_versions or any(b.noisy or b.log is not None for b in self._boxes)
        self._may_evaluate = self._program is not None and not is_dear_or_noisy

    def record(self, earlier: Record | None = None) -> Record:
        """`earlier` is a record that it is known to match, whose values are then not paid for again."""
        values = earlier["values"] if earlier else self._repeatable_values()
        needs_code = self.calls_host and values is None and not self._has_versions
        return {
            "program": self._program,
            "environment": environment(),
            "boxes": self._labels(),
            "values": values,
            "code": _code(self._source) if needs_code else None,
        }

    def compare(self, earlier: Record) -> Finding | None:
        if earlier["boxes"] != (labels := self._labels()):
            was, now = (" and ".join(each) or "no black box" for each in (earlier["boxes"], labels))
            return Finding(f"had {was} and now has {now}")
        is_same_program = earlier["program"] == self._program
        if not is_same_program and earlier["environment"] == environment():
            return Finding("computes something else, or holds other data")
        if self._has_versions or (is_same_program and not self.calls_host):
            return None
        if earlier["values"] is not None and self._may_evaluate:
            return self._disagreement(np.array(earlier["values"], float), self._values)
        if earlier["code"] is not None and _has_other_code(earlier["code"], _code(self._source)):
            return Finding("has other code, or other values in it")
        advice = ". Give jn.black_box a version=" if self.calls_host else ""
        return Finding(f"cannot be checked by evaluating it again{advice}", is_change=False)

    def compare_at(self, known: list[tuple[np.ndarray, float]]) -> Finding | None:
        """Evaluate a black box again at points whose values the stored runs hold."""
        for x, was in known if self.calls_host and self._may_evaluate else ():
            now = self._at(x)
            finding = np.isfinite(now).all() and self._disagreement(np.array([was]), now)
            # Unless a second call agrees with the first, the difference is noise.
            if finding and not self._disagreement(now, self._at(x)):
                return finding
        return None

    def _labels(self) -> list[str]:
        return sorted({f"a black box with version={_version(b)!r}, noisy={b.noisy}" for b in self._boxes})

    def _at(self, x: np.ndarray) -> np.ndarray:
        try:
            return np.array(self._jitted(x, self._args), float, ndmin=1)
        except Exception:  # A simulator may fail at a point that no run visits.
            return np.full(jax.eval_shape(self._jitted, x, self._args).size, np.nan)

    @functools.cached_property
    def _values(self) -> np.ndarray:
        return np.array([self._at(x) for x in self._points])

    def _repeatable_values(self) -> list[list[float | None]] | None:
        if not (self._may_evaluate and np.isfinite(self._values).any()):
            return None
        if self.calls_host and self._disagreement(self._values, np.array(list(map(self._at, self._points)))):
            return None
        return [[value if np.isfinite(value) else None for value in row] for row in self._values.tolist()]

    def _disagreement(self, was: np.ndarray, now: np.ndarray) -> Finding | None:
        """Values that are not finite are passed over, since a simulator may fail now and then."""
        if not (both := np.isfinite(was) & np.isfinite(now)).any():
            return Finding("fails at the points where it had values")
        # A value near zero carries the rounding of the function's usual size.
        sizes = np.abs(self._values[np.isfinite(self._values)])
        usual = np.median(sizes) if sizes.size else 0.0
        was, now = was[both], now[both]
        differs = np.abs(was - now) > np.finfo(self._points.dtype).eps ** (2 / 3) * (np.abs(was) + usual)
        if differs.any():
            return Finding(f"gives {now[differs][0]:.12g} at a point where it gave {was[differs][0]:.12g}")
        return None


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
        runs = sorted((run for run in runs if np.isfinite(run.fun) and not run.noisy), key=lambda r: r.fun)
        best_and_worst = runs[:: max(1, len(runs) - 1)]
        findings, known = {}, [(run.x, run.fun) for run in best_and_worst]
        if "digest" in earlier:
            known += self._starts(runs, solvers)
            if (
                EarlierReader(earlier["format"]).digest(self.prepared.evaluator.identity())
                != earlier["digest"]
            ):
                return Finding("")
        elif changed := [name for name, digest in self._data.items() if earlier["data"][name] != digest]:
            return Finding(f"differs in {' and '.join(changed)}")
        else:
            findings = {name: function.compare(earlier[name]) for name, function in self._functions.items()}
        if not findings.get("objective"):
            findings["objective"] = self._functions["objective"].compare_at(known)
        named = [f._replace(reason=f"has {_FUNCTIONS[n]} that {f.reason}") for n, f in findings.items() if f]
        return max(named, key=lambda finding: finding.is_change, default=None)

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

    @functools.cached_property
    def traceable(self) -> PreparedProblem:
        """The problem itself or, if it leaves JAX, one of the same shape on which to trace a solver."""
        if not any(function.calls_host for function in self._functions.values()):
            return self.prepared
        problem = dataclasses.replace(self.prepared.evaluator.problem, fun=_sum_of_squares, constraints=())
        return PreparedProblem(self.prepared.name, problem, self.prepared.settings)


class SolverIdentity:
    """Our own solvers are known by the calls that made them. One with other code in it is also traced."""

    def __init__(self, solver: Any, problems: dict[str, ProblemIdentity]) -> None:
        self._solver, self._problems, self._code = solver, problems, _code(solver)

    def record(self, earlier: Record | None = None) -> Record:
        is_comparable = earlier is not None and earlier.get("environment") == environment()
        programs = earlier["programs"] if earlier and is_comparable else {}
        return {"code": self._code, "environment": environment(), "programs": programs | self._programs}

    def compare(self, earlier: Record, unchanged: set[str]) -> Finding | None:
        """The program of a solve holds its problem, so only those of `unchanged` problems are compared."""
        if "digest" in earlier:
            is_same = EarlierReader(earlier["format"]).digest(self._solver) == earlier["digest"]
            return None if is_same else Finding("")
        if earlier["environment"] == environment() and (
            common := unchanged & earlier["programs"].keys() & self._programs.keys()
        ):
            is_same = all(earlier["programs"][name] == self._programs[name] for name in common)
            return None if is_same else Finding("computes something else, or holds other data")
        if _has_other_code(earlier["code"], self._code):
            return Finding("has other code or settings")
        if earlier["code"]["digest"] != self._code["digest"]:
            return Finding("has code that cannot be compared across these versions", is_change=False)
        return None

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


def _version(box: BlackBox) -> str | int | float | None:
    return None if box.log is None else box.log.version


def _program_with_gradient(traced: Traced, x: np.ndarray, args: Any) -> str:
    """A derivative rule of the user's own shows only in the program of the gradient."""
    digest = program_digest(traced.jaxpr, traced.constants)
    if not any(equation.primitive.name.startswith("custom_") for equation in traced.equations()):
        return digest
    try:
        gradient = trace(jax.grad(lambda x, args: traced(x, args).sum()), x, args)
    except Exception:  # It has no gradient.
        return digest
    return fingerprint([digest, program_digest(gradient.jaxpr, gradient.constants)])


def _code(value: Any) -> Record:
    reader = Reader()
    return {"digest": reader.digest(value), "versions": reader.versions}


def _has_other_code(earlier: Record, now: Record) -> bool:
    """Whether the digests differ for another reason than an upgrade."""
    is_comparable = all(now["versions"].get(name, was) == was for name, was in earlier["versions"].items())
    return is_comparable and earlier["digest"] != now["digest"]


def _sum_of_squares(x: Any, *_: Any) -> Any:
    return sum(jnp.sum(jnp.abs(leaf) ** 2) for leaf in jax.tree.leaves(x))
