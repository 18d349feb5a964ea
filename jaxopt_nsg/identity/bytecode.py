"""What Python code refers to and what it changes, as far as its bytecode tells."""

import dis
import inspect
import sysconfig
import types
from collections import defaultdict
from collections.abc import Iterator
from pathlib import PurePath
from typing import Any

OWN_PACKAGE = __name__.partition(".")[0]
_MUTATORS = {"add", "append", "clear", "extend", "pop", "put", "setdefault", "update", "write"}


def package_of(value: Any) -> str:
    return str(value.__module__).partition(".")[0]


def is_library(value: Any) -> bool:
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
        or module.__name__.partition(".")[0] == OWN_PACKAGE
    )


def methods(kind: type) -> list[types.FunctionType]:
    members = (member for _, member in inspect.getmembers_static(kind))
    return [m for m in members if isinstance(m, types.FunctionType) and not is_library(m)]


def variables(function: types.FunctionType) -> dict[str, Any]:
    """What a function closes over and, unless it is a library's, the globals that it reads."""
    code = function.__code__
    used = {}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        try:
            used[name] = cell.cell_contents
        except ValueError:  # The variable is not assigned yet.
            continue
    if not is_library(function):
        steps = _instructions(code)
        names = [step.argval for step in steps if step.opname == "LOAD_GLOBAL"]
        used |= {name: function.__globals__[name] for name in names if name in function.__globals__}
        # A function reached as `module.function` is as much part of the code as one imported by name.
        attributes = {step.argval for step in steps if step.opname in ("LOAD_ATTR", "LOAD_METHOD")}
        for name, module in list(used.items()):
            if isinstance(module, types.ModuleType) and not is_library(module):
                used[name] = {key: vars(module)[key] for key in attributes & vars(module).keys()}
    return used


def assigned(code: types.CodeType) -> set[str]:
    """The attributes to which `code` assigns."""
    return {step.argval for step in _instructions(code) if step.opname == "STORE_ATTR"}


def written(code: types.CodeType) -> set[str]:
    """The names that `code` itself changes: counters, logs and caches, which are not settings."""
    return {name for name, _ in _writes(code)}


def written_keys(code: types.CodeType) -> dict[str, set[Any]]:
    """The keys of each name that `code` changes only as in `options["seed"] = seed`."""
    keys = defaultdict(set)
    for name, key in _writes(code):
        keys[name].add(key)
    return {name: known for name, known in keys.items() if ... not in known}


def _writes(code: types.CodeType) -> Iterator[tuple[str, Any]]:
    """Each name that is changed, with the key if that is a constant, and otherwise an ellipsis."""
    steps = _instructions(code)
    for step, second, third in zip(steps, steps[1:], steps[2:], strict=False):
        if step.opname in ("STORE_GLOBAL", "STORE_DEREF", "STORE_ATTR"):
            yield step.argval, ...
        elif step.opname in ("LOAD_GLOBAL", "LOAD_DEREF", "LOAD_ATTR"):
            if second.opname in ("LOAD_ATTR", "LOAD_METHOD") and second.argval in _MUTATORS:
                yield step.argval, ...
            elif second.opname.startswith("LOAD") and third.opname in ("STORE_SUBSCR", "COPY"):
                yield step.argval, second.argval if second.opname == "LOAD_CONST" else ...


def written_by_methods(kind: type) -> set[str]:
    """The attributes that change after an instance is made."""
    working = [] if is_library(kind) else [m for m in methods(kind) if not m.__name__.endswith("init__")]
    return {name for method in working for name in written(method.__code__)}


def _instructions(code: types.CodeType) -> list[dis.Instruction]:
    nested = [step for c in code.co_consts if isinstance(c, types.CodeType) for step in _instructions(c)]
    return [*dis.get_instructions(code), *nested]
