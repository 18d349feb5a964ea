"""A batched function, compiled for one chunk of rows, and threads that take the chunks of a batch in turn."""

import threading
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxopt_nsg.backend.host_callback import with_keys, without_keys
from jaxopt_nsg.backend.tracing import uses_x64


class ChunkedMap:
    """`run(*inputs)`, which maps over the `count` rows of the `mapped` inputs, in chunks of `size` rows."""

    def __init__(
        self, run: Callable[..., Any], inputs: Sequence[Any], mapped: Sequence[bool], count: int, size: int
    ) -> None:
        self.mapped, self.count, self.size, self.x64 = mapped, count, size, uses_x64()
        with_rows = lambda rows, like: jax.ShapeDtypeStruct((rows, *like.shape[1:]), like.dtype)
        kinds = [
            with_rows(size, array) if flag else jax.ShapeDtypeStruct(array.shape, array.dtype)
            for array, flag in zip(inputs, mapped, strict=True)
        ]

        def chunk(*raw: Any) -> list[Any]:
            outputs = run(*with_keys(list(raw), kinds))
            self._outputs = jax.tree.map(lambda output: with_rows(count, output), outputs)
            return jax.tree.leaves(without_keys(outputs))

        self.compiled = jax.jit(chunk).lower(*jax.eval_shape(without_keys, kinds)).compile()
        self.types = jax.tree.leaves(jax.eval_shape(without_keys, self._outputs))
        """Of the flat outputs of a whole batch, with keys as raw words."""

    def unflatten(self, columns: Sequence[Any]) -> Any:
        """What `run` returns, from rows of the flat outputs."""
        return with_keys(jax.tree.unflatten(jax.tree.structure(self._outputs), columns), self._outputs)


class Batch:
    """One call of a `ChunkedMap`, on inputs whose keys are raw words. Any number of threads may `work`."""

    def __init__(self, function: ChunkedMap, inputs: Sequence[Any]) -> None:
        self._function, self._inputs = function, list(zip(inputs, function.mapped, strict=True))
        self._starts, self._lock = iter(range(0, function.count, function.size)), threading.Lock()
        self.columns = [np.empty(kind.shape, kind.dtype) for kind in function.types]
        self.finished = np.zeros(function.count, bool)

    def work(self) -> None:
        """Run chunks until none is left. If one fails, no thread begins another."""
        count, size = self._function.count, self._function.size
        try:
            with jax.enable_x64(self._function.x64):
                for start in iter(self._take, None):
                    # The last chunk is moved back so as to be full.
                    first = min(start, count - size)
                    rows = [array[first : first + size] if flag else array for array, flag in self._inputs]
                    parts = jax.block_until_ready(self._function.compiled(*rows))
                    for column, part in zip(self.columns, parts, strict=True):
                        column[start : start + size] = np.asarray(part)[start - first :]
                    self.finished[start : start + size] = True
        finally:
            self.cancel()

    def cancel(self) -> None:
        """Drop the chunks that no thread has begun."""
        with self._lock:
            self._starts = iter(range(0))

    def _take(self) -> int | None:
        with self._lock:
            return next(self._starts, None)
