"""Black boxes behind numbers, so that one compiled program serves all that have the same shapes."""

import itertools
import weakref
from typing import Any

import jax
import numpy as np

from jaxopt_nsg.backend.tracing import Static, is_eager
from jaxopt_nsg.base.pytree import pytree, static
from jaxopt_nsg.inputs.black_box import BlackBox

_numbers = itertools.count()
_boxes: weakref.WeakValueDictionary[int, BlackBox] = weakref.WeakValueDictionary()
_pinned: dict[BlackBox, BlackBox] = {}
"""A program that the user compiles may run at any later time, so its boxes are kept for good."""


@pytree
class Handle:
    number: Any
    likeness: BlackBox = static()
    """All that a compiled program depends on: the box without its function, its executor and its log."""

    def __call__(self, x: Any, *args: Any) -> Any:
        return self.likeness.call(x, args, self.number, _boxes.__getitem__)


def behind_handles(tree: Any, kept: list[BlackBox]) -> Any:
    """With a `Handle` for each black box among its leaves. They work for as long as `kept` is held."""

    def handle(leaf: Any) -> Any:
        if not isinstance(leaf, BlackBox):
            return leaf
        box = leaf if is_eager() else _pinned.setdefault(leaf, leaf)
        number = next(_numbers) % 2**31
        _boxes[number] = box
        kept.append(box)
        is_parallel = Static(box.executor.value is not None or None)
        likeness = BlackBox(Static(None), box.outputs, box.vectorized, is_parallel, noisy=box.noisy)
        return Handle(np.int32(number), likeness)

    return jax.tree.map(handle, tree) if any(isinstance(a, BlackBox) for a in jax.tree.leaves(tree)) else tree


def begin_logs(boxes: list[BlackBox], calls_made: int) -> None:
    """Tell the logs of these boxes that a solve begins, or continues after `calls_made`."""
    logs = {box.log for box in boxes if box.log is not None}
    paths = [log.path for log in logs]
    if len(set(paths)) < len(paths):
        raise ValueError("log: two black boxes of one solve have the same file. Give each its own.")
    for log in logs:
        log.begin(calls_made)
