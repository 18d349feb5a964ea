"""Digests of problems and solvers that are the same in every process, and change when they do."""

import dataclasses
import dis
import enum
import functools
import hashlib
import inspect
import re
import sysconfig
import types
from collections.abc import Callable, Iterator, Mapping
from pathlib import PurePath
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxopt_nsg.backend.tracing import trace
from jaxopt_nsg.base.recipe import recipe_of
from jaxopt_nsg.study.storage.format_1 import Record, spelt_out

_MUTATORS = {"add", "append", "clear", "extend", "pop", "put", "setdefault", "update", "write"}
_OWN_PACKAGE = __name__.partition(".")[0]
_LATER_KEYWORDS = {"scale"}
"""Arguments that our functions have gained since the first release. They must not change a digest."""


def fingerprint(value: Any, *, format_1: bool = False) -> str:
    """A digest of data by its content, and of Python functions by their code and what it refers to.

    Our own solvers and parts count by their public names and settings, or with `format_1` as they once did.
    """
    digest = hashlib.sha256()
    for piece in _pieces(value, {}, format_1):
        data = piece if isinstance(piece, bytes) else piece.encode(errors="backslashreplace")
        digest.update(b"%d:" % len(data) + data)
    return digest.hexdigest()[:32]


def computation(function: Callable[..., Any], *inputs: Any) -> list[Any] | None:
    """What `function` computes, with its constants; None if it does some of it outside JAX."""
    try:
        traced = trace(function, *inputs)
    except Exception:  # The runs will meet the same error, and report it.
        return None
    if traced.calls_host:
        return None
    return [without_addresses(str(traced.jaxpr)), traced.constants, *_constants(traced.jaxpr)]


def without_addresses(text: str) -> str:
    return re.sub(r" at 0x[0-9a-fA-F]+", "", text)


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


def _pieces(value: Any, ancestors: dict[int, None], format_1: bool) -> Iterator[str | bytes]:
    if (recipe := recipe_of(value)) is not None:
        # 100 and 100.0 are one setting.
        settings = {name: float(v) if type(v) is int else v for name, v in recipe.settings.items()}
        value = spelt_out(recipe) if format_1 else (recipe.name, settings)
    elif isinstance(value, types.FunctionType) and _is_ours(value):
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
        yield from _pieces(value.fields, ancestors, format_1)
        yield ">"
    else:
        yield f"<{type(value).__qualname__}"
        for part in _parts(value):
            yield from _pieces(part, ancestors | {id(value): None}, format_1)
        yield ">"


def _parts(value: Any) -> list[Any]:
    if isinstance(value, Mapping):
        return sorted(value.items(), key=lambda item: without_addresses(repr(item[0])))
    if isinstance(value, tuple | list):
        return list(value)
    if isinstance(value, set | frozenset):
        return sorted(map(fingerprint, value))
    if isinstance(value, np.ndarray):
        return value.ravel().tolist()
    if isinstance(value, types.ModuleType):
        return [value.__name__]
    if isinstance(value, type):
        methods = [] if _is_library(value) else _methods(value)
        return [value.__qualname__, *methods]
    if isinstance(value, types.CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if isinstance(value, types.FunctionType):
        return _function_parts(value)
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    return _object_parts(value)


def _object_parts(value: Any) -> list[Any]:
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
    elif _is_library(kind) and not kind.__module__.startswith((_OWN_PACKAGE, "scipy", "types", "argparse")):
        # Locks, files, executors and the like have state, but no bearing on the results.
        return [getattr(value, "__name__", None)]
    else:
        fields = getattr(value, "__dict__", {})
    working = [] if _is_library(kind) else [m for m in _methods(kind) if not m.__name__.endswith("init__")]
    written = {name for method in working for name in _written(method.__code__)}
    return [kind, {name: field for name, field in fields.items() if name not in written}]


def _counts(field: dataclasses.Field[Any], owner: Any) -> bool:
    """A field that a class of ours has gained must leave the digests in earlier folders as they were."""
    when = field.metadata.get("fingerprint")
    return when is None or (when == "unless default" and getattr(owner, field.name) != field.default)


def _function_parts(function: types.FunctionType) -> list[Any]:
    code = function.__code__
    used = {}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        try:
            used[name] = cell.cell_contents
        except ValueError:  # The variable is not assigned yet.
            continue
    if not _is_library(function):
        names = [step.argval for step in _instructions(code) if step.opname == "LOAD_GLOBAL"]
        used |= {name: function.__globals__[name] for name in names if name in function.__globals__}
        # A function reached as `module.function` is as much part of the code as one imported by name.
        attributes = {
            step.argval for step in _instructions(code) if step.opname in ("LOAD_ATTR", "LOAD_METHOD")
        }
        for name, module in list(used.items()):
            if isinstance(module, types.ModuleType) and not _is_library(module):
                used[name] = {key: vars(module)[key] for key in attributes & vars(module).keys()}
    written = _written(code)
    settings = {name: item for name, item in used.items() if name not in written}
    if not _is_ours(function):
        return [code, function.__defaults__, function.__kwdefaults__, settings]
    keywords = function.__kwdefaults__ and {
        name: default for name, default in function.__kwdefaults__.items() if name not in _LATER_KEYWORDS
    }
    return [function.__qualname__, function.__defaults__, keywords, settings]


def _is_ours(function: types.FunctionType) -> bool:
    return str(function.__module__).partition(".")[0] == _OWN_PACKAGE


def _methods(kind: type) -> list[types.FunctionType]:
    members = (member for _, member in inspect.getmembers_static(kind))
    return [m for m in members if isinstance(m, types.FunctionType) and not _is_library(m)]


def _is_library(value: Any) -> bool:
    """Whether this is installed code, which a version number identifies."""
    module = value if isinstance(value, types.ModuleType) else inspect.getmodule(value)
    if module is None or module.__name__ in ("__main__", "__mp_main__"):
        return False
    is_function = isinstance(value, types.FunctionType)
    file = value.__code__.co_filename if is_function else getattr(module, "__file__", None)
    return (
        file is None
        or file.startswith((sysconfig.get_path("stdlib"), "<frozen"))
        or not {"site-packages", "dist-packages"}.isdisjoint(PurePath(file).parts)
        or module.__name__.partition(".")[0] == _OWN_PACKAGE
    )


def _instructions(code: types.CodeType) -> list[dis.Instruction]:
    nested = [step for c in code.co_consts if isinstance(c, types.CodeType) for step in _instructions(c)]
    return [*dis.get_instructions(code), *nested]


def _written(code: types.CodeType) -> set[str]:
    """The names that `code` itself changes: counters, logs and caches, which are not settings."""
    steps = _instructions(code)
    return {
        step.argval
        for step, second, third in zip(steps, steps[1:], steps[2:], strict=False)
        if step.opname in ("STORE_GLOBAL", "STORE_DEREF", "STORE_ATTR")
        or (
            step.opname in ("LOAD_GLOBAL", "LOAD_DEREF", "LOAD_ATTR")
            and (
                (second.opname in ("LOAD_ATTR", "LOAD_METHOD") and second.argval in _MUTATORS)
                or (second.opname.startswith("LOAD") and third.opname in ("STORE_SUBSCR", "COPY"))
            )
        )
    }
