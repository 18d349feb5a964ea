"""A digest of a traced program and its data, which is the same in every process.

Names, source lines and Python callables are left out, so renaming or moving a function changes nothing.
"""

import hashlib
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import numpy as np

from jaxopt_nsg.study.identity.fingerprint import fingerprint
from jaxopt_nsg.study.identity.hashing import without_addresses

_LABELS = {"name", "debug_info"}


def program_digest(jaxpr: Any, data: Iterable[Any] = ()) -> str:
    """Of a jaxpr, with the constants or inputs in `data`."""
    # Holding each jaxpr keeps its `id` from being used again.
    known: dict[int, tuple[Any, str]] = {}

    def describe(value: Any) -> str:
        if hasattr(value, "eqns"):
            if id(value) not in known:
                known[id(value)] = value, hashlib.sha256("\n".join(lines(value)).encode()).hexdigest()
            return known[id(value)][1]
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
