"""Python objects behind numbers, so that one compiled program serves every black box and every callback."""

import itertools
import weakref
from typing import Any

import numpy as np

from jaxopt_nsg.backend.tracing import is_eager

_numbers = itertools.count()
_objects: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()
_pinned: dict[Any, Any] = {}
"""A program that the user compiles may run at any later time, so its objects are kept for good."""


def number_of(item: Any) -> np.int32:
    """Outside `jit`, the number works for as long as the caller holds `item`."""
    number = next(_numbers) % 2**31
    _objects[number] = item if is_eager() else _pinned.setdefault(item, item)
    return np.int32(number)


def look_up(number: Any) -> Any:
    return _objects[int(number)]
