"""The hash of nested data, which all formats of a folder use. Digests are stored, so it must not change."""

import dataclasses
import enum
import functools
import hashlib
import inspect
import re
import types
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from pathlib import PurePath
from typing import Any

import jax
import numpy as np

from jaxopt_nsg.backend.host_callback import without_keys
from jaxopt_nsg.base.recipe import recipe_of
from jaxopt_nsg.study.identity.bytecode import OWN_PACKAGE, package_of

FORMER_NAMES = {"cma_share": "scouting"}
"""Settings that a folder may have recorded under a name that has since gone."""


def without_addresses(text: str) -> str:
    return re.sub(r" at 0x[0-9a-fA-F]+", "", text)


class Hasher(ABC):
    """It reads data by its content. Each format says what counts of a class, a function or an object."""

    def __init__(self, names: Mapping[str, str] | None = None) -> None:
        self._names = names or {}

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


def signature_parts(function: types.FunctionType) -> list[Any]:
    """Our own functions count by name and defaults, apart from `scale`, which the first release lacked."""
    keywords = function.__kwdefaults__ and {n: v for n, v in function.__kwdefaults__.items() if n != "scale"}
    return [function.__qualname__, function.__defaults__, keywords]
