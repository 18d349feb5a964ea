"""A batch of solves on every core.

XLA runs a loop on one core, and would compile each share of a split batch again. So the batch leaves the
program through a host call, and threads take chunks of it to one compiled function.
"""

import contextlib
import contextvars
import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jaxlib import xla_client

from jaxopt_nsg.backend.host_callback import call_host, with_keys, without_keys
from jaxopt_nsg.backend.tracing import uses_x64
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
    with_rows = lambda rows, like: jax.ShapeDtypeStruct((rows, *like.shape[1:]), like.dtype)
    kinds = [
        with_rows(size, array) if flag else jax.ShapeDtypeStruct(array.shape, array.dtype)
        for array, flag in zip(inputs, mapped, strict=True)
    ]
    results: list[Any] = []

    def chunk(*raw: Any) -> list[Any]:
        outputs = run(*with_keys(list(raw), kinds))
        results.extend(with_rows(count, output) for output in outputs)
        return without_keys(outputs)

    with jax.core.eval_context(), jax.default_device(_device()):
        compiled = jax.jit(chunk).lower(*jax.eval_shape(without_keys, kinds)).compile()
    types = jax.eval_shape(without_keys, results)
    batch = functools.partial(_run_batch, compiled, mapped, size, types, uses_x64())
    return with_keys(call_host(batch, without_keys(list(inputs)), types), results)


def _run_batch(
    compiled: Any,
    mapped: Sequence[bool],
    size: int,
    types: list[Any],
    x64: bool,
    _: int,
    inputs: Any,
    __: Any,
) -> list[np.ndarray]:
    outputs = [np.empty(kind.shape, kind.dtype) for kind in types]
    count = len(outputs[0])
    starts, lock = iter(range(0, count, size)), threading.Lock()
    with jax.enable_x64(x64):
        # Shared data is handed over once, and not with each chunk.
        inputs = [
            array if flag or array.size < LARGE else jax.device_put(array, _device())
            for array, flag in zip(inputs, mapped, strict=True)
        ]

    def take() -> int | None:
        with lock:
            return next(starts, None)

    def work() -> None:
        with jax.enable_x64(x64):
            for start in iter(take, None):
                # The last chunk is moved back so as to be full.
                first = min(start, count - size)
                rows = [
                    a[first : first + size] if flag else a for a, flag in zip(inputs, mapped, strict=True)
                ]
                for whole, part in zip(outputs, compiled(*rows), strict=True):
                    whole[start : start + size] = np.asarray(part)[start - first :]

    helpers = [_pool().submit(work) for _ in range(min(cores(), -(-count // size)) - 1)]
    try:
        work()
    finally:
        # After Ctrl-C, the helpers should find nothing left.
        list(iter(take, None))
    for helper in helpers:
        if not helper.cancel():
            helper.result()
    return outputs


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(cores(), "jaxopt_nsg")


@functools.cache
def _device() -> Any:
    """Its client runs a program in the thread that calls it, so no chunk waits behind the program outside."""
    client: Any = xla_client.make_cpu_client(asynchronous=False)
    return client.devices()[0]
