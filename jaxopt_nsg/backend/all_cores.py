"""A batch of solves on every core.

XLA runs a loop on one core, and would compile each share of a split batch again. So the batch leaves the
program through a host call, and threads take chunks of it to one compiled function.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jaxlib import xla_client

from jaxopt_nsg.backend.chunked_map import Batch, ChunkedMap
from jaxopt_nsg.backend.host_callback import HostBatch, call_host, without_keys
from jaxopt_nsg.base.threads import cores

WORTH_A_THREAD, WORTH_A_CHUNK = 250_000, 2_000_000
"""In operations of one pass, summed over seeds. Waking a thread and calling a chunk each take 0.2 ms."""
LARGE = 100_000
"""In entries."""
CHUNKS_PER_CORE = 8
"""Enough that the cores finish together, though seeds differ in cost."""

_is_shared_already = contextvars.ContextVar("is_shared_already", default=False)


@contextlib.contextmanager
def on_one_core() -> Iterator[None]:
    """For compiling a batch whose caller has threads of its own."""
    token = _is_shared_already.set(True)
    try:
        yield
    finally:
        _is_shared_already.reset(token)


def chunk_size(seeds: int, operations: int) -> int:
    """All the seeds, unless sharing them out pays."""
    threads = min(cores(), seeds, seeds * operations // WORTH_A_THREAD)
    if threads < 2 or _is_shared_already.get():
        return seeds
    rounds = np.clip(seeds * operations // (threads * WORTH_A_CHUNK), 1, CHUNKS_PER_CORE)
    return -(-seeds // (threads * int(rounds)))


def share_out(
    run: Callable[..., list[Any]], inputs: Sequence[Any], mapped: Sequence[bool], count: int, size: int
) -> Any:
    """`run(*inputs)`, which maps over the `count` rows of the `mapped` inputs, in chunks of `size` rows."""
    with jax.core.eval_context(), jax.default_device(_device()):
        function = ChunkedMap(run, inputs, mapped, count, size)
    on_host = functools.partial(_run_batch, function)
    return function.unflatten(call_host(on_host, without_keys(list(inputs)), function.types))


def _run_batch(function: ChunkedMap, given: HostBatch) -> list[np.ndarray]:
    with jax.enable_x64(function.x64):
        # Shared data is handed over once, and not with each chunk.
        inputs = [
            array if flag or array.size < LARGE else jax.device_put(array, _device())
            for array, flag in zip(given.inputs, function.mapped, strict=True)
        ]
    batch, chunks = Batch(function, inputs), -(-function.count // function.size)
    helpers = [_pool().submit(batch.work) for _ in range(min(cores(), chunks) - 1)]
    batch.work()
    for helper in helpers:
        if not helper.cancel():
            helper.result()
    return batch.columns


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(cores(), "jaxopt_nsg")


@functools.cache
def _device() -> Any:
    """Its client runs a program in the thread that calls it, so no chunk waits behind the program outside."""
    client: Any = xla_client.make_cpu_client(asynchronous=False)
    return client.devices()[0]
