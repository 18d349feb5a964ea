"""Opening a folder of format 1 or 2, which knows each problem and solver by one digest."""

import dataclasses
import types
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from jaxopt_nsg.backend.tracing import is_literal, thaw
from jaxopt_nsg.base.recipe import recipe_of
from jaxopt_nsg.inputs.black_box import BlackBox
from jaxopt_nsg.study.identity import bytecode, records
from jaxopt_nsg.study.identity.bytecode import OWN_PACKAGE, is_library
from jaxopt_nsg.study.identity.fingerprint import FORMER_NAMES, Hasher, function_parts, without_addresses
from jaxopt_nsg.study.identity.records import Mismatch, ProblemIdentity, SolverIdentity
from jaxopt_nsg.study.legacy.format_1 import Record, spelt_out
from jaxopt_nsg.study.running.external_solvers import is_peer
from jaxopt_nsg.study.running.problem import PreparedProblem
from jaxopt_nsg.study.table import RunRecord


def migrate(manifest: dict[str, Any]) -> None:
    """Each digest stays in force until a call has matched it, and so can record more."""
    settings, origin = manifest["settings"], {key: manifest[key] for key in ("format", "versions")}
    for kind in ("problems", "solvers"):
        settings[kind] = {name: origin | {"digest": old} for name, old in settings[kind].items()}
    for budget in ("max_evals", "max_steps"):
        if not isinstance(settings[budget], dict):
            settings[budget] = dict.fromkeys(settings["problems"], settings[budget])


def compare_problem(
    problem: ProblemIdentity, earlier: records.Record, runs: list[RunRecord], solvers: dict[str, Any]
) -> Mismatch | None:
    """The digest misses a black box's function, and does not survive an upgrade of JAX."""
    prepared, objective = problem.prepared, problem.functions["objective"]
    is_same = _Reader(earlier["format"]).digest(_problem_parts(prepared)) == earlier["digest"]
    if not is_same:
        facts = prepared.x0.size, prepared.f_star
        is_alike = runs and np.array_equal((runs[0].n, runs[0].f_star), facts, equal_nan=True)
        if not is_alike or earlier["versions"]["jax"] == jax.__version__:
            return Mismatch("")
    elif not objective.calls_host:
        return None
    known = records.best_and_worst(runs) + _starts(prepared, runs, solvers)
    if mismatch := objective.compare_at(known):
        return records.naming("objective", mismatch)
    return None if is_same else Mismatch("was stored under another JAX, and only its values agree", False)


def compare_solver(solver: SolverIdentity, earlier: records.Record) -> Mismatch | None:
    readers = (_Reader(earlier["format"], names) for names in (None, FORMER_NAMES))
    if any(reader.digest(solver.solver) == earlier["digest"] for reader in readers):
        return None
    python = solver.code["versions"].get("python")
    is_upgraded = python and not earlier["versions"]["python"].startswith(f"{python}.")
    return records.INCOMPARABLE if is_upgraded else Mismatch("")


def _starts(
    prepared: PreparedProblem, runs: list[RunRecord], solvers: dict[str, Any]
) -> list[tuple[np.ndarray, float]]:
    """Starts and their values, from the runs that are sure to have evaluated their start first."""
    if prepared.constraints or prepared.grid is not None:
        return []
    plain = [n for n, s in solvers.items() if not (is_peer(s) or getattr(s, "has_projection", False))]
    # A second call at the start tells whether it is noisy.
    firsts = {r.seed: r.curve_fun[0] for r in runs if r.solver in plain and any(r.curve_cost <= 2)}
    points = ((prepared.start(seed), firsts[seed]) for seed in sorted(firsts)[:2])
    lower, upper = prepared.lower, prepared.upper
    return [(x, value) for x, value in points if np.isfinite(value) and np.all((lower <= x) & (x <= upper))]


class _Reader(Hasher):
    def __init__(self, folder_format: int, names: Mapping[str, str] | None = None) -> None:
        super().__init__(names)
        self._spells_out = folder_format == 1

    def _pieces(self, value: Any, ancestors: dict[int, None]) -> Iterator[str | bytes]:
        if self._spells_out and (recipe := recipe_of(value)) is not None:
            value = spelt_out(recipe)
        if isinstance(value, Record):
            yield from (f"<{value.name}", f"<{value.metaclass}", repr(value.name), ">")
            yield from self._pieces(value.fields, ancestors)
            yield ">"
        else:
            yield from super()._pieces(value, ancestors)

    def _class_parts(self, kind: type) -> list[Any]:
        return [kind.__qualname__, *([] if is_library(kind) else bytecode.methods(kind))]

    def _function_parts(self, function: types.FunctionType) -> list[Any]:
        settings = _without(bytecode.variables(function), bytecode.written(function.__code__))
        return function_parts(function, settings)

    def _object_parts(self, value: Any) -> list[Any]:
        kind = type(value)
        if isinstance(value, BlackBox):
            names = ["fun", "outputs", "vectorized", "executor"]
            names += ["on_error"] * (value.on_error != "raise") + ["noisy"] * (value.noisy is not None)
            fields = {name: getattr(value, name) for name in names}
        elif dataclasses.is_dataclass(value):
            fields = {field.name: getattr(value, field.name, None) for field in dataclasses.fields(value)}
        elif is_library(kind) and not kind.__module__.startswith((OWN_PACKAGE, "scipy", "types", "argparse")):
            return [getattr(value, "__name__", None)]
        else:
            fields = getattr(value, "__dict__", {})
        return [kind, _without(fields, bytecode.written_by_methods(kind))]


def _without(named: dict[str, Any], written: set[str]) -> dict[str, Any]:
    return {name: value for name, value in named.items() if name not in written}


def _problem_parts(prepared: PreparedProblem) -> tuple[Any, ...]:
    """All that went into a problem's digest."""
    problem, traced = prepared.problem, prepared.traced_measure()
    functions: Any = (problem.fun, prepared.constraints, problem.has_key, prepared.x_star)
    if traced is not None:
        functions = [without_addresses(str(traced.jaxpr)), traced.constants, *_constants(traced.jaxpr)]
    functions = functions if prepared.grid is None else (functions, problem.grid)
    boxes = prepared.lower, prepared.upper, prepared.start_box
    return functions, prepared.x0, thaw(prepared.args), *boxes, prepared.f_star


def _constants(value: Any) -> Iterator[Any]:
    """The data in a jaxpr and in those nested in it, which its text abbreviates or leaves out."""
    if isinstance(value, tuple | list):
        for item in value:
            yield from _constants(item)
    elif is_literal(value):
        yield np.asarray(value.val)
    elif hasattr(value, "eqns"):
        yield from (c if isinstance(c, jax.Array) else np.asarray(c) for c in getattr(value, "consts", ()))
        for equation in value.eqns:
            yield from _constants([*equation.invars, *equation.params.values()])
