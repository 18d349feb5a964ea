"""Digests of data and, as a last resort, of Python code.

They are the same in every process. Folders store them, so they must not change.
"""

import dataclasses
import enum
import functools
import hashlib
import inspect
import itertools
import re
import sys
import types
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator, Mapping
from pathlib import PurePath
from typing import Any

import jax
import numpy as np

from jaxopt_nsg.backend.host_callback import without_keys
from jaxopt_nsg.backend.tracing import Static
from jaxopt_nsg.base.recipe import recipe_of
from jaxopt_nsg.identity import bytecode
from jaxopt_nsg.identity.bytecode import OWN_PACKAGE, is_library, package_of

FORMER_NAMES = {"cma_share": "scouting"}
"""Settings that a folder may have recorded under a name that has since gone."""
TRANSPARENT = (OWN_PACKAGE, "scipy", "types", "argparse", "numpy.poly", "numpy.lib", "optax")
"""The libraries whose objects hold settings. Locks, files and executors have no bearing on results."""
QUICK = 20_000
"""This many parts are read in about 20 ms."""


def without_addresses(text: str) -> str:
    return re.sub(r" at 0x[0-9a-fA-F]+", "", text)


class Hasher(ABC):
    """It reads data by its content. Each format says what counts of a class, a function or an object."""

    def __init__(self, names: Mapping[str, str] | None = None) -> None:
        self._names = names or {}

    def digest(self, value: Any, most: int | None = None) -> str:
        """It raises `OverflowError` if `value` has more than `most` parts."""
        digest, pieces = hashlib.sha256(), self._pieces(value, {})
        for piece in itertools.islice(pieces, most):
            data = piece if isinstance(piece, bytes) else piece.encode(errors="backslashreplace")
            digest.update(b"%d:" % len(data) + data)
        if next(pieces, None) is not None:
            raise OverflowError(f"The value has more than {most} parts.")
        return digest.hexdigest()[:32]

    def _pieces(self, value: Any, ancestors: dict[int, None]) -> Iterator[str | bytes]:
        if (recipe := recipe_of(value)) is not None:
            # 100 and 100.0 are one setting.
            settings = {name: float(v) if type(v) is int else v for name, v in recipe.settings.items()}
            value = recipe.name, {self._names.get(name, name): v for name, v in settings.items()}
        elif isinstance(value, types.FunctionType) and package_of(value) == OWN_PACKAGE:
            value = inspect.unwrap(value)
        elif isinstance(value, jax.Array):
            value = without_keys(value)
        if isinstance(value, np.ndarray | np.generic | jax.Array) and value.dtype != object:
            yield from (f"{value.dtype}{value.shape}", np.asarray(value).tobytes())
        elif value is None or isinstance(
            value, int | float | complex | str | bytes | range | enum.Enum | PurePath
        ):
            yield repr(value)
        elif id(value) in ancestors:
            yield "cycle"
        else:
            yield f"<{type(value).__qualname__}"
            for part in self._parts(value):
                yield from self._pieces(part, ancestors | {id(value): None})
            yield ">"

    def _parts(self, value: Any) -> list[Any]:
        if isinstance(value, Mapping):
            return sorted(value.items(), key=lambda item: without_addresses(repr(item[0])))
        if isinstance(value, tuple | list):
            return list(value)
        if isinstance(value, set | frozenset):
            return sorted(map(self.digest, value))
        if isinstance(value, np.ndarray):
            return value.ravel().tolist()
        if isinstance(value, types.ModuleType):
            return [value.__name__]
        if isinstance(value, type):
            return self._class_parts(value)
        if isinstance(value, types.CodeType):
            return [value.co_code, value.co_consts, value.co_names]
        if isinstance(value, types.FunctionType):
            return self._function_parts(value)
        if isinstance(value, types.MethodType):
            return [value.__func__, value.__self__]
        if isinstance(value, functools.partial):
            return [value.func, value.args, value.keywords]
        if dataclasses.is_dataclass(value):
            return self._object_parts(value)
        if hasattr(value, "__wrapped__"):
            return [value.__wrapped__]
        if hasattr(value, "tocoo"):
            matrix = value.tocoo()
            return [matrix.shape, matrix.row, matrix.col, matrix.data]
        if hasattr(value, "to_numpy"):
            return [value.to_numpy()]
        return self._object_parts(value) if jax.tree_util.all_leaves([value]) else jax.tree.leaves(value)

    @abstractmethod
    def _class_parts(self, kind: type) -> list[Any]: ...

    @abstractmethod
    def _function_parts(self, function: types.FunctionType) -> list[Any]: ...

    @abstractmethod
    def _object_parts(self, value: Any) -> list[Any]: ...


def function_parts(function: types.FunctionType, settings: dict[str, Any]) -> list[Any]:
    """Our own functions count by name and defaults, apart from `scale`, which the first release lacked."""
    if package_of(function) != OWN_PACKAGE:
        return [function.__code__, function.__defaults__, function.__kwdefaults__, settings]
    keywords = function.__kwdefaults__ and {n: v for n, v in function.__kwdefaults__.items() if n != "scale"}
    return [function.__qualname__, function.__defaults__, keywords, settings]


def fingerprint(value: Any, names: Mapping[str, str] | None = None) -> str:
    """A digest of data by its content, and of Python functions by their code and what it refers to.

    Our own solvers and parts count by their public names and settings, which `names` may rename.
    """
    return _Reader(names).digest(value)


def code_record(value: Any) -> dict[str, Any]:
    """Its fingerprint, with the versions of Python and libraries it rests on. Our own solvers have none."""
    reader = _Reader()
    return {
        "digest": reader.digest(value),
        "entries": _EntryReader().digest(value),
        "versions": reader.versions,
    }


def foreign_code(tree: Any) -> Hashable:
    """A key for the users' classes and functions in a frozen pytree, with the values that they refer to.

    `jax.jit` knows them by identity alone, and so would miss a change in a global variable that they read.
    """
    found: list[Any] = []

    def visit(structure: Any) -> None:
        if (node := structure.node_data()) is not None:
            kind, settings = node
            values = [settings.value] if isinstance(settings, Static) else jax.tree.leaves(settings)
            found.extend([] if is_library(kind) else [kind])
            found.extend(value for value in values if callable(value) and not isinstance(value, type))
        for child in structure.children():
            visit(child)

    visit(jax.tree.structure(tree))
    try:
        return _EntryReader().digest(found) if found else None
    except (jax.errors.TracerArrayConversionError, RuntimeError):  # What cannot be read counts as changed.
        return object()


def quick_digest(value: Any) -> np.uint32:
    """One odd word of a fingerprint, or 0 if `value` cannot be read in a moment."""
    try:
        return np.uint32(int(_EntryReader().digest(value, QUICK)[:8], 16) | 1)
    except Exception:  # It reads whatever a simulator refers to, and that must not end a solve.
        return np.uint32(0)


def has_other_code(earlier: dict[str, Any], now: dict[str, Any]) -> bool:
    """Whether two such records differ for another reason than an upgrade."""
    is_comparable = all(now["versions"].get(name, was) == was for name, was in earlier["versions"].items())
    return is_comparable and not is_same_code(earlier, now)


def is_same_code(earlier: dict[str, Any], now: dict[str, Any]) -> bool:
    """The first folders of format 3 have no digest of `entries`."""
    return all(earlier[name] == now[name] for name in ("digest", "entries") if name in earlier)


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
        elif package_of(type(value)) == OWN_PACKAGE and hasattr(value, "__wrapped__"):
            return [value.__wrapped__]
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
        return function_parts(function, self._settings_of(function))

    def _settings_of(self, function: types.FunctionType) -> dict[str, Any]:
        return _settings(bytecode.variables(function), bytecode.written(function.__code__))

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


class _EntryReader(_Reader):
    """Of a dict to which a function writes under fixed keys, it reads the other entries too."""

    def _settings_of(self, function: types.FunctionType) -> dict[str, Any]:
        variables, settings = bytecode.variables(function), super()._settings_of(function)
        for name, keys in bytecode.written_keys(function.__code__).items():
            if isinstance(entries := variables.get(name), dict):
                settings[name] = {key: value for key, value in entries.items() if key not in keys}
        return settings


def _settings(named: dict[str, Any], written: set[str]) -> dict[str, Any]:
    return {name: value for name, value in named.items() if _is_setting(name, value, written)}


def _is_setting(name: str, value: Any, written: set[str]) -> bool:
    # An Optax optimiser is a named tuple, and its `update` changes nothing.
    return name not in written or hasattr(value, "_fields")
