"""What a folder records of each function, problem and solver, and how a later call is compared with that.

A JAX function is known by its traced program with its data. A black box is known by its `version`, or else by
its bytecode and its values at a few points. A program is comparable only under the same packages, and
bytecode only under the same Python, so after an upgrade the values decide.
"""

import dataclasses
import functools
import hashlib
import platform
from collections.abc import Callable, Iterable, Iterator
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_nsg.backend.tracing import Traced, freeze, thaw, trace
from jaxopt_nsg.base.version import __version__
from jaxopt_nsg.identity.fingerprint import (
    FORMER_NAMES,
    code_record,
    fingerprint,
    has_other_code,
    is_same_code,
    without_addresses,
)
from jaxopt_nsg.inputs.black_box import boxes_in
from jaxopt_nsg.study.running.external_solvers import is_peer
from jaxopt_nsg.study.running.problem import PreparedProblem
from jaxopt_nsg.study.table import RunRecord

Record = dict[str, Any]


class Mismatch(NamedTuple):
    """A change that was found or, unless `is_change`, the reason why one cannot be ruled out."""

    reason: str
    is_change: bool = True


OTHER_PROGRAM = Mismatch("computes something else, or holds other data")
NOISY = Mismatch("is noisy, so no value can show that it is the same. If it is, give jn.black_box a version=")
INCOMPARABLE = Mismatch("has code that cannot be compared across these versions", is_change=False)
_LABELS = {"name", "debug_info"}
_FUNCTIONS = {"objective": "an objective", "constraints": "a constraint"}
_DATA = str | int | float | complex | np.ndarray | np.generic | jax.Array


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
        self._has_versions = bool(self._boxes) and all(b.version is not None for b in self._boxes)
        is_costly_or_noisy = any(box.noisy or box.version is not None for box in self._boxes)
        self._may_evaluate = self._program is not None and not is_costly_or_noisy

    def record(self, earlier: Record | None = None) -> Record:
        """`earlier` is a record that it is known to match, whose values are then not paid for again."""
        values = earlier["values"] if earlier else self._repeatable_values()
        needs_code = self.calls_host and not self._has_versions
        return {
            "program": self._program,
            "environment": environment(),
            "boxes": self._labels(),
            "values": values,
            "code": code_record(self._source) if needs_code else None,
        }

    def compare(self, earlier: Record) -> Mismatch | None:
        is_first_label = self._has_versions and earlier["boxes"] == self._labels(with_versions=False)
        if earlier["boxes"] != (labels := self._labels()) and not is_first_label:
            was, now = (" and ".join(each) or "no black box" for each in (earlier["boxes"], labels))
            return Mismatch(f"had {was} and now has {now}")
        is_same_program = earlier["program"] == self._program
        if not is_same_program and earlier["environment"] == environment():
            return OTHER_PROGRAM
        if (self._has_versions and not is_first_label) or (is_same_program and not self.calls_host):
            return None
        has_values = earlier["values"] is not None and (self._may_evaluate or is_first_label)
        if has_values:
            mismatch = self._disagreement(np.array(earlier["values"], float), self._values)
            if mismatch or is_first_label:
                return mismatch
        if earlier["code"] is not None and has_other_code(earlier["code"], code_record(self._source)):
            advice = ". If it computes the same as before, give jn.black_box a version=" * has_values
            return Mismatch(f"has other code, or other values in it{advice}")
        if has_values or is_first_label:
            return None
        if not self._boxes:
            return Mismatch("cannot be checked by evaluating it again", is_change=False)
        # Without noise, the stored answers will serve.
        return NOISY if self._repeatable_values() is None else None

    def compare_at(self, known: list[tuple[np.ndarray, float]]) -> Mismatch | None:
        """Evaluate it again at points whose values the stored runs hold."""
        for x, was in known if self._may_evaluate else ():
            now = self._at(x)
            mismatch = np.isfinite(now).all() and self._disagreement(np.array([was]), now)
            # Unless a second call agrees with the first, the difference is noise.
            if mismatch and not self._disagreement(now, self._at(x)):
                return mismatch
        return None

    def _labels(self, with_versions: bool = True) -> list[str]:
        labels = {(box.version if with_versions else None, box.noisy) for box in self._boxes}
        return sorted(f"a black box with version={version!r}, noisy={noisy}" for version, noisy in labels)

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

    def _disagreement(self, was: np.ndarray, now: np.ndarray) -> Mismatch | None:
        """Values that are not finite are passed over, since a simulator may fail now and then."""
        if not (both := np.isfinite(was) & np.isfinite(now)).any():
            return Mismatch("fails at the points where it had values")
        # A value near zero carries the rounding of the function's usual size.
        sizes = np.abs(self._values[np.isfinite(self._values)])
        usual = np.median(sizes) if sizes.size else 0.0
        was, now = was[both], now[both]
        differs = np.abs(was - now) > np.finfo(self._points.dtype).eps ** (2 / 3) * (np.abs(was) + usual)
        if differs.any():
            return Mismatch(f"gives {now[differs][0]:.12g} at a point where it gave {was[differs][0]:.12g}")
        return None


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


class ProblemIdentity:
    def __init__(self, prepared: PreparedProblem) -> None:
        self.prepared = prepared
        problem, points, args = prepared.problem, prepared.probes(), prepared.args
        objective = lambda x, args: prepared.value(x, jax.random.key(0), args)
        self.functions = {"objective": FunctionIdentity(objective, args, (problem.fun, thaw(args)), points)}
        if prepared.constraints:
            slack = lambda x, _: prepared.slack(x)
            self.functions["constraints"] = FunctionIdentity(slack, (), prepared.constraints, points)
        data = {
            "x0": prepared.x0,
            "args": [leaf for leaf in jax.tree.leaves(thaw(args)) if isinstance(leaf, _DATA)],
            "bounds": (prepared.lower, prepared.upper),
            "start_box": prepared.start_box,
            "constraints": len(prepared.constraints),
            "grid": problem.grid,
            "has_key": bool(problem.has_key),
            "f_star": prepared.f_star,
            "x_star": prepared.x_star if problem.has_key else None,
        }
        self._data = {name: fingerprint(value) for name, value in data.items()}

    def record(self, earlier: Record | None = None) -> Record:
        earlier = earlier or {}
        return {"data": self._data} | {n: f.record(earlier.get(n)) for n, f in self.functions.items()}

    def compare(self, earlier: Record, runs: list[RunRecord]) -> Mismatch | None:
        """With the record of an earlier problem. `runs` are its stored runs that have an exact value."""
        if changed := [name for name, digest in self._data.items() if earlier["data"][name] != digest]:
            return Mismatch(f"differs in {' and '.join(changed)}")
        mismatches = {name: function.compare(earlier[name]) for name, function in self.functions.items()}
        if not mismatches["objective"] and (objective := self.functions["objective"]).calls_host:
            mismatches["objective"] = objective.compare_at(best_and_worst(runs))
        named = [naming(name, mismatch) for name, mismatch in mismatches.items() if mismatch]
        return max(named, key=lambda mismatch: mismatch.is_change, default=None)

    @property
    def calls_host(self) -> bool:
        return any(function.calls_host for function in self.functions.values())

    @functools.cached_property
    def traceable(self) -> PreparedProblem:
        """The problem itself or, if it leaves JAX, one of the same shape on which to trace a solver."""
        if not self.calls_host:
            return self.prepared
        problem = dataclasses.replace(self.prepared.problem, fun=_sum_of_squares, constraints=())
        return dataclasses.replace(self.prepared, problem=problem)


class SolverIdentity:
    """Our own solvers are known by the calls that made them. One with other code in it is also traced."""

    def __init__(self, solver: Any, problems: dict[str, ProblemIdentity]) -> None:
        self.solver, self._problems, self.code = solver, problems, code_record(solver)

    def record(self, earlier: Record | None = None) -> Record:
        is_comparable = earlier is not None and earlier.get("environment") == environment()
        programs = earlier["programs"] if earlier and is_comparable else {}
        return {"code": self.code, "environment": environment(), "programs": programs | self._programs}

    def compare(self, earlier: Record, unchanged: set[str]) -> Mismatch | None:
        """The program of a solve holds its problem, so only those of `unchanged` problems are compared."""
        if earlier["environment"] == environment():
            common = unchanged & earlier["programs"].keys() & self._programs.keys()
            if any(earlier["programs"][name] != self._programs[name] for name in common):
                return OTHER_PROGRAM
            # On a stand-in for a black box, a solver may leave some of its settings unused.
            if not all(self._problems[name].calls_host for name in common):
                return None
        was_renamed = (
            earlier["code"]["digest"] == fingerprint(self.solver, FORMER_NAMES) != self.code["digest"]
        )
        if is_same_code(earlier["code"], self.code) or was_renamed:
            return None
        is_changed = has_other_code(earlier["code"], self.code)
        return Mismatch("has other code or settings") if is_changed else INCOMPARABLE

    @functools.cached_property
    def _programs(self) -> dict[str, str]:
        if is_peer(self.solver) or not self.code["versions"]:
            return {}
        programs = {name: self._program(problem.traceable) for name, problem in self._problems.items()}
        return {name: program for name, program in programs.items() if program is not None}

    def _program(self, prepared: PreparedProblem) -> str | None:
        try:
            leaves = jax.device_put(freeze(self.solver))
            # JAX keeps this trace, so the runs do not pay for it again.
            closed = prepared.traced_solve(self.solver, leaves).jaxpr
        except Exception:  # The runs will meet the same error, and report it.
            return None
        is_hidden = Traced(closed.jaxpr, [], None).calls_host
        return None if is_hidden else program_digest(closed, jax.tree.leaves(leaves))


def naming(function: str, mismatch: Mismatch) -> Mismatch:
    return mismatch._replace(reason=f"has {_FUNCTIONS[function]} that {mismatch.reason}")


def best_and_worst(runs: list[RunRecord]) -> list[tuple[np.ndarray, float]]:
    ordered = sorted(runs, key=lambda run: run.fun)
    return [(run.x, run.fun) for run in ordered[:: max(1, len(runs) - 1)]]


def _sum_of_squares(x: Any, *_: Any) -> Any:
    return sum(jnp.sum(jnp.abs(leaf) ** 2) for leaf in jax.tree.leaves(x))


def program_digest(jaxpr: Any, data: Iterable[Any] = ()) -> str:
    """Of a jaxpr and its `data`. Names and source lines are left out, so that renaming changes nothing."""

    @functools.cache
    def digest(program: Any) -> str:
        return hashlib.sha256("\n".join(lines(program)).encode()).hexdigest()

    def describe(value: Any) -> str:
        if hasattr(value, "eqns"):
            return digest(value)
        if isinstance(value, tuple | list):
            return f"({','.join(map(describe, value))})"
        if isinstance(value, set | frozenset):
            return str(sorted(map(describe, value)))
        if isinstance(value, np.ndarray | jax.Array):
            return _content(value)
        return "" if callable(value) else without_addresses(repr(value))

    def lines(program: Any) -> Iterator[str]:
        yield from map(_content, getattr(program, "consts", ()))
        program = getattr(program, "jaxpr", program)
        numbers: dict[Any, int] = {}

        def define(variables: Iterable[Any]) -> str:
            return str([(numbers.setdefault(v, len(numbers)), str(v.aval)) for v in variables])

        def use(atoms: Iterable[Any]) -> str:
            return str([_content(atom.val) if hasattr(atom, "val") else numbers[atom] for atom in atoms])

        yield define([*program.constvars, *program.invars])
        for equation in program.eqns:
            params = {name: describe(v) for name, v in sorted(equation.params.items()) if name not in _LABELS}
            yield f"{equation.primitive.name}{params}{use(equation.invars)}{define(equation.outvars)}"
        yield use(program.outvars)

    return fingerprint([describe(jaxpr), *map(_content, data)])


def _content(value: Any) -> str:
    return fingerprint(value if isinstance(value, jax.Array) else np.asarray(value))


def versions() -> dict[str, str]:
    def version(package: str) -> str:
        try:
            return metadata.version(package)
        except metadata.PackageNotFoundError:
            return "unknown"

    others = {package: version(package) for package in ("jax", "jaxlib", "optax", "numpy", "scipy")}
    return {"python": platform.python_version(), "jaxopt-nsg": __version__} | others


@functools.cache
def environment() -> str:
    """A digest of all that decides what a given function traces to.

    It holds the library's own source, which changes between releases in an install from git.
    """
    digest = hashlib.sha256(f"{versions()}{jax.default_backend()}".encode())
    for path in sorted(Path(__file__).parents[2].rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:32]
