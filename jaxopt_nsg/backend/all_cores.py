"""A batch of solves on every core, where they are no kernel.

XLA runs a loop on one core, and would compile each share of a split batch again. So the batch leaves the
program through a host call, and threads take chunks of it to one compiled function.
"""

import contextvars
import functools
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from jaxopt_nsg.backend.devices import inline_device
from jaxopt_nsg.backend.host_callback import HostBatch, call_host, with_keys, without_keys
from jaxopt_nsg.backend.tracing import uses_x64
from jaxopt_nsg.base.threads import cores

WORTH_A_THREAD, WORTH_A_CHUNK = 250_000, 2_000_000
"""In operations of one pass, summed over seeds. Waking a thread and calling a chunk each take 0.2 ms."""
LARGE = 100_000
"""In entries."""
CHUNKS_PER_CORE = 8
"""Enough that the cores finish together, though seeds differ in cost."""

_is_shared_already = contextvars.ContextVar("is_shared_already", default=False)


class ChunkedMap:
    """`run(*inputs)`, which maps over the rows of the `mapped` inputs, compiled for chunks of `size` rows."""

    def __init__(
        self, run: Callable[..., Any], inputs: Sequence[Any], mapped: Sequence[bool], size: int
    ) -> None:
        self.mapped, self.size, self.x64 = mapped, size, uses_x64()
        self.count = inputs[mapped.index(True)].shape[0]
        with_rows = lambda rows, like: jax.ShapeDtypeStruct((rows, *like.shape[1:]), like.dtype)
        kinds = [
            with_rows(size, array) if flag else jax.ShapeDtypeStruct(array.shape, array.dtype)
            for array, flag in zip(inputs, mapped, strict=True)
        ]

        def chunk(*raw: Any) -> list[Any]:
            outputs = run(*with_keys(list(raw), kinds))
            self._outputs = jax.tree.map(lambda output: with_rows(self.count, output), outputs)
            return jax.tree.leaves(without_keys(outputs))

        # A solve inside a chunk must not share out its seeds again.
        context = contextvars.copy_context()
        context.run(_is_shared_already.set, True)
        self.compiled = context.run(jax.jit(chunk).lower, *jax.eval_shape(without_keys, kinds)).compile()
        self.types = jax.tree.leaves(jax.eval_shape(without_keys, self._outputs))
        """Of the flat outputs of a whole batch, with keys as raw words."""

    def unflatten(self, columns: Sequence[Any]) -> Any:
        """What `run` returns, from rows of the flat outputs."""
        return with_keys(jax.tree.unflatten(jax.tree.structure(self._outputs), columns), self._outputs)


class Batch:
    """One call of a `ChunkedMap`, on inputs whose keys are raw words. Any number of threads may `work`."""

    def __init__(self, function: ChunkedMap, inputs: Sequence[Any]) -> None:
        self._function, self._inputs = function, list(zip(inputs, function.mapped, strict=True))
        self.starts = list(range(0, function.count, function.size))
        """Each chunk's first row. Clearing this drops the chunks that no thread has begun."""
        self._untaken = iter(self.starts)
        self.columns = [np.empty(kind.shape, kind.dtype) for kind in function.types]
        self.finished = np.zeros(function.count, bool)

    def work(self) -> None:
        """Run chunks until none is left. If one fails, no thread begins another."""
        count, size = self._function.count, self._function.size
        try:
            with jax.enable_x64(self._function.x64):
                for start in self._untaken:
                    # The last chunk is moved back so as to be full.
                    first = min(start, count - size)
                    rows = [array[first : first + size] if flag else array for array, flag in self._inputs]
                    parts = jax.block_until_ready(self._function.compiled(*rows))
                    for column, part in zip(self.columns, parts, strict=True):
                        column[start : start + size] = np.asarray(part)[start - first :]
                    self.finished[start : start + size] = True
        finally:
            self.starts.clear()


def chunk_size(seeds: int, operations: int) -> int:
    """All the seeds, unless sharing them out pays."""
    threads = min(cores(), seeds, seeds * operations // WORTH_A_THREAD)
    if threads < 2 or _is_shared_already.get():
        return seeds
    rounds = np.clip(seeds * operations // (threads * WORTH_A_CHUNK), 1, CHUNKS_PER_CORE)
    return -(-seeds // (threads * int(rounds)))


def share_out(run: Callable[..., Any], inputs: Sequence[Any], mapped: Sequence[bool], size: int) -> Any:
    """The outputs of a `ChunkedMap`, from inside a program."""
    with jax.core.eval_context(), jax.default_device(inline_device()):
        function = ChunkedMap(run, inputs, mapped, size)

    def on_host(given: HostBatch) -> list[np.ndarray]:
        with jax.enable_x64(function.x64):
            # Shared data is handed over once, and not with each chunk.
            pairs = zip(given.inputs, function.mapped, strict=True)
            arrays = [
                a if flag or a.size < LARGE else jax.device_put(a, inline_device()) for a, flag in pairs
            ]
        batch = Batch(function, arrays)
        helpers = [_pool().submit(batch.work) for _ in range(min(cores(), len(batch.starts)) - 1)]
        batch.work()
        for helper in helpers:
            if not helper.cancel():
                helper.result()
        return batch.columns

    return function.unflatten(call_host(on_host, without_keys(list(inputs)), function.types))


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(cores(), "jaxopt_nsg")
