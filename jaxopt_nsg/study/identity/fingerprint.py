"""Digests of data and, as a last resort, of Python code. They are the same in every process."""

import dataclasses
import inspect
import sys
import types
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jaxopt_nsg.backend.tracing import Static
from jaxopt_nsg.inputs.black_box import BlackBox
from jaxopt_nsg.study.identity import bytecode
from jaxopt_nsg.study.identity.bytecode import OWN_PACKAGE, is_library, package_of
from jaxopt_nsg.study.identity.hashing import Hasher, signature_parts

TRANSPARENT = (OWN_PACKAGE, "scipy", "types", "argparse", "numpy.poly", "numpy.lib", "optax")
"""The libraries whose objects hold settings. Locks, files and executors have no bearing on results."""


def fingerprint(value: Any, names: Mapping[str, str] | None = None) -> str:
    """A digest of data by its content, and of Python functions by their code and what it refers to.

    Our own solvers and parts count by their public names and settings, which `names` may rename.
    """
    return _Reader(names).digest(value)


def code_record(value: Any) -> dict[str, Any]:
    """Its fingerprint, with the versions of Python and of the libraries that this rests on."""
    reader = _Reader()
    return {"digest": reader.digest(value), "versions": reader.versions}


def has_other_code(earlier: dict[str, Any], now: dict[str, Any]) -> bool:
    """Whether two such records differ for another reason than an upgrade."""
    is_comparable = all(now["versions"].get(name, was) == was for name, was in earlier["versions"].items())
    return is_comparable and earlier["digest"] != now["digest"]


def holds_other_code(solver: Any) -> bool:
    """Whether there is more to it than the names and settings of our own solvers and parts."""
    return bool(code_record(solver)["versions"])


class _Reader(Hasher):
    def __init__(self, names: Mapping[str, str] | None = None) -> None:
        super().__init__(names)
        self.versions: dict[str, str] = {}
        """Of Python if bytecode was read, and of each library whose code or objects were."""
        self._assigned: set[str] = set()

    def _pieces(self, value: Any, ancestors: dict[int, None]) -> Iterator[str | bytes]:
        outer = self._assigned
        yield from super()._pieces(value, ancestors)
        self._assigned = outer

    def _parts(self, value: Any) -> list[Any]:
        if isinstance(value, types.CodeType):
            self.versions["python"] = f"{sys.version_info.major}.{sys.version_info.minor}"
        elif isinstance(value, BlackBox):
            return [value.fun.value]
        elif isinstance(value, Static):
            return [value.value]
        elif isinstance(value, property):
            return [value.fget]
        elif isinstance(value, np.poly1d):
            return [value.coeffs]
        elif not isinstance(value, types.ModuleType):
            package = package_of(value if isinstance(value, type | types.FunctionType) else type(value))
            if version := getattr(sys.modules.get(package), "__version__", None):
                self.versions[package] = str(version)
        return super()._parts(value)

    def _class_parts(self, kind: type) -> list[Any]:
        written = bytecode.written_by_methods(kind) | self._assigned
        attributes = {
            name: member
            for base in reversed(kind.__mro__)
            if not is_library(base)
            for name, member in vars(base).items()
            if not (name.startswith(("__", "_abc_")) or isinstance(member, types.FunctionType))
            and _is_setting(name, member, written)
        }
        return [kind.__qualname__, *([] if is_library(kind) else bytecode.methods(kind)), attributes]

    def _function_parts(self, function: types.FunctionType) -> list[Any]:
        if not (is_library(function) or function.__name__.endswith("init__")):
            # It may count its calls in an attribute of something that it refers to.
            self._assigned = self._assigned | bytecode.assigned(function.__code__)
        settings = _settings(bytecode.variables(function), bytecode.written(function.__code__))
        if package_of(function) == OWN_PACKAGE:
            return [*signature_parts(function), settings]
        return [function.__code__, function.__defaults__, function.__kwdefaults__, settings]

    def _object_parts(self, value: Any) -> list[Any]:
        kind = type(value)
        if dataclasses.is_dataclass(value):
            fields = {field.name: getattr(value, field.name, None) for field in dataclasses.fields(value)}
        elif is_library(kind) and not kind.__module__.startswith(TRANSPARENT):
            return [getattr(value, "__name__", None)]
        else:
            members = inspect.getmembers_static(kind, inspect.ismemberdescriptor)
            slots = {name: getattr(value, name, None) for name, _ in members if not name.startswith("__")}
            attributes = slots | dict(getattr(value, "__dict__", {}))
            fields = {name: item for name, item in attributes.items() if name not in self._assigned}
        return [kind, _settings(fields, bytecode.written_by_methods(kind))]


def _settings(named: dict[str, Any], written: set[str]) -> dict[str, Any]:
    return {name: value for name, value in named.items() if _is_setting(name, value, written)}


def _is_setting(name: str, value: Any, written: set[str]) -> bool:
    # An Optax optimiser is a named tuple, and its `update` changes nothing.
    return name not in written or hasattr(value, "_fields")
