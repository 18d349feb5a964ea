"""Digests of data and of Python code that are the same in every process."""

import dataclasses
import enum
import functools
import hashlib
import inspect
import re
import sys
import types
from collections.abc import Callable, Iterator, Mapping
from pathlib import PurePath
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxopt_nsg.backend.tracing import Static, trace
from jaxopt_nsg.base.recipe import recipe_of
from jaxopt_nsg.inputs.black_box import BlackBox
from jaxopt_nsg.study.storage import bytecode
from jaxopt_nsg.study.storage.bytecode import OWN_PACKAGE, is_library, package_of
from jaxopt_nsg.study.storage.format_1 import Record, spelt_out

_LATER_KEYWORDS = {"scale"}
"""Arguments that our functions have gained since the first release. They must not change a digest."""


def fingerprint(value: Any) -> str:
    """A digest of data by its content, and of Python functions by their code and what it refers to.

    Our own solvers and parts count by their public names and settings.
    """
    return Reader().digest(value)


def holds_other_code(solver: Any) -> bool:
    """Whether there is more to it than the names and settings of our own solvers and parts."""
    reader = Reader()
    reader.digest(solver)
    return bool(reader.versions)


def without_addresses(text: str) -> str:
    return re.sub(r" at 0x[0-9a-fA-F]+", "", text)


def printed_program(function: Callable[..., Any], *inputs: Any) -> list[Any] | None:
    """What `function` computes, as formats 1 and 2 knew it; None if it does some of it outside JAX."""
    try:
        traced = trace(function, *inputs)
    except Exception:  # The runs will meet the same error, and report it.
        return None
    if traced.calls_host:
        return None
    return [without_addresses(str(traced.jaxpr)), traced.constants, *_constants(traced.jaxpr)]


def _constants(value: Any) -> Iterator[Any]:
    """The data in a jaxpr and in those nested in it, which its text abbreviates or leaves out."""
    if isinstance(value, tuple | list):
        for item in value:
            yield from _constants(item)
    elif isinstance(value, core.Literal):
        yield np.asarray(value.val)
    elif hasattr(value, "eqns"):
        yield from (c if isinstance(c, jax.Array) else np.asarray(c) for c in getattr(value, "consts", ()))
        for equation in value.eqns:
            yield from _constants([*equation.invars, *equation.params.values()])


class EarlierReader:
    """Takes digests as folders of format 1 or 2 did. What it reads must not change."""

    transparent: tuple[str, ...] = (OWN_PACKAGE, "scipy", "types", "argparse")
    """The libraries whose objects hold settings. Locks, files and executors have no bearing on results."""

    def __init__(self, folder_format: int = 2) -> None:
        self._spells_out = folder_format == 1

    def digest(self, value: Any) -> str:
        digest = hashlib.sha256()
        for piece in self._pieces(value, {}):
            data = piece if isinstance(piece, bytes) else piece.encode(errors="backslashreplace")
            digest.update(b"%d:" % len(data) + data)
        return digest.hexdigest()[:32]

    def _pieces(self, value: Any, ancestors: dict[int, None]) -> Iterator[str | bytes]:
        if (recipe := recipe_of(value)) is not None:
            # 100 and 100.0 are one setting.
            settings = {name: float(v) if type(v) is int else v for name, v in recipe.settings.items()}
            value = spelt_out(recipe) if self._spells_out else (recipe.name, settings)
        elif isinstance(value, types.FunctionType) and package_of(value) == OWN_PACKAGE:
            value = inspect.unwrap(value)
        if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            value = jax.random.key_data(value)
        if isinstance(value, np.ndarray | np.generic | jax.Array) and value.dtype != object:
            yield from (f"{value.dtype}{value.shape}", np.asarray(value).tobytes())
        elif value is None or isinstance(
            value, int | float | complex | str | bytes | range | enum.Enum | PurePath
        ):
            yield repr(value)
        elif id(value) in ancestors:
            yield "cycle"
        elif isinstance(value, Record):
            yield from (f"<{value.name}", f"<{value.metaclass}", repr(value.name), ">")
            yield from self._pieces(value.fields, ancestors)
            yield ">"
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
        return self._object_parts(value)

    def _class_parts(self, kind: type) -> list[Any]:
        return [kind.__qualname__, *([] if is_library(kind) else bytecode.methods(kind))]

    def _object_parts(self, value: Any) -> list[Any]:
        kind = type(value)
        if dataclasses.is_dataclass(value):
            fields = {
                field.name: getattr(value, field.name, None)
                for field in dataclasses.fields(value)
                if _counts(field, value)
            }
        elif hasattr(value, "__wrapped__"):
            return [value.__wrapped__]
        elif hasattr(value, "tocoo"):
            matrix = value.tocoo()
            return [matrix.shape, matrix.row, matrix.col, matrix.data]
        elif hasattr(value, "to_numpy"):
            return [value.to_numpy()]
        elif not jax.tree_util.all_leaves([value]):
            return jax.tree.leaves(value)
        elif is_library(kind) and not kind.__module__.startswith(self.transparent):
            return [getattr(value, "__name__", None)]
        else:
            fields = self._attributes(value)
        written = bytecode.written_by_methods(kind)
        return [
            kind,
            {name: field for name, field in fields.items() if self._is_setting(name, field, written)},
        ]

    def _attributes(self, value: Any) -> dict[str, Any]:
        return getattr(value, "__dict__", {})

    def _is_setting(self, name: str, value: Any, written: set[str]) -> bool:
        return name not in written

    def _function_parts(self, function: types.FunctionType) -> list[Any]:
        written, used = bytecode.written(function.__code__), bytecode.variables(function)
        settings = {name: item for name, item in used.items() if self._is_setting(name, item, written)}
        if package_of(function) != OWN_PACKAGE:
            return [function.__code__, function.__defaults__, function.__kwdefaults__, settings]
        keywords = function.__kwdefaults__ and {
            name: default for name, default in function.__kwdefaults__.items() if name not in _LATER_KEYWORDS
        }
        return [function.__qualname__, function.__defaults__, keywords, settings]


class Reader(EarlierReader):
    """Also reads black boxes, class attributes, slots and more libraries, and notes what it rests on."""

    transparent = (*EarlierReader.transparent, "numpy.poly", "numpy.lib", "optax")

    def __init__(self) -> None:
        super().__init__()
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
            and self._is_setting(name, member, written)
        }
        return [*super()._class_parts(kind), attributes]

    def _attributes(self, value: Any) -> dict[str, Any]:
        members = inspect.getmembers_static(type(value), inspect.ismemberdescriptor)
        slots = {name: getattr(value, name, None) for name, _ in members if not name.startswith("__")}
        attributes = slots | dict(super()._attributes(value))
        return {name: item for name, item in attributes.items() if name not in self._assigned}

    def _is_setting(self, name: str, value: Any, written: set[str]) -> bool:
        # An Optax optimiser is a named tuple, and its `update` changes nothing.
        return name not in written or hasattr(value, "_fields")

    def _function_parts(self, function: types.FunctionType) -> list[Any]:
        if not (is_library(function) or function.__name__.endswith("init__")):
            # It may count its calls in an attribute of something that it refers to.
            self._assigned = self._assigned | bytecode.assigned(function.__code__)
        return super()._function_parts(function)


def _counts(field: dataclasses.Field[Any], owner: Any) -> bool:
    """A field that a class of ours has gained must leave the digests in earlier folders as they were."""
    when = field.metadata.get("fingerprint")
    return when is None or (when == "unless default" and getattr(owner, field.name) != field.default)
