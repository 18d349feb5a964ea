"""The one digest by which a folder of format 1 or 2 knew each problem and solver."""

import dataclasses
import types
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from jaxopt_nsg.backend.tracing import is_literal, thaw
from jaxopt_nsg.base.recipe import recipe_of
from jaxopt_nsg.inputs.black_box import BlackBox
from jaxopt_nsg.study.identity import bytecode
from jaxopt_nsg.study.identity.bytecode import OWN_PACKAGE, is_library, package_of
from jaxopt_nsg.study.identity.hashing import Hasher, signature_parts, without_addresses
from jaxopt_nsg.study.legacy.format_1 import Record, spelt_out
from jaxopt_nsg.study.running.evaluator import Evaluator


class LegacyReader(Hasher):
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
        if package_of(function) == OWN_PACKAGE:
            return [*signature_parts(function), settings]
        return [function.__code__, function.__defaults__, function.__kwdefaults__, settings]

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


def problem_parts(evaluator: Evaluator) -> tuple[Any, ...]:
    """All that went into a problem's digest."""
    problem, traced = evaluator.problem, evaluator.traced_measure()
    functions: Any = (problem.fun, evaluator.constraints, problem.has_key, evaluator.x_star)
    if traced is not None:
        functions = [without_addresses(str(traced.jaxpr)), traced.constants, *_constants(traced.jaxpr)]
    functions = functions if evaluator.grid is None else (functions, problem.grid)
    boxes = evaluator.lower, evaluator.upper, evaluator.start_box
    return functions, evaluator.x0, thaw(evaluator.args), *boxes, evaluator.f_star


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
