"""A long batch of any function on every core, which keeps its finished rows after Ctrl-C."""

import concurrent.futures
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxopt_nsg.backend.all_cores import on_one_core
from jaxopt_nsg.backend.host_callback import original_errors, with_keys, without_keys
from jaxopt_nsg.backend.tracing import is_eager, trace, uses_x64
from jaxopt_nsg.base import checks
from jaxopt_nsg.base.threads import Threads, cores, deferred_interrupt

CHUNKS_PER_WORKER = 32
"""Enough that the workers finish together, and few enough that Python's share stays small."""
LARGEST_CHUNK = 4096
POLL_SECONDS = 0.1


def parallel_vmap(fun: Callable[..., Any], *, workers: int | None = None) -> Callable[..., Any]:
    """Like `jax.jit(jax.vmap(fun))`, on all cores: `jn.parallel_vmap(solve)(keys)`.

    Every argument is mapped over its first axis. After Ctrl-C, the `KeyboardInterrupt` holds the outputs of
    the rows that were finished in `.result`, and their numbers in `.rows`. Under `jit` it is `jax.vmap`.

    Args:
        fun: a function of one row of each argument.
        workers: the number of threads. Left unset it is one per core, or just one if `fun` calls a black box
            or a callback, which may not be safe to share.

    Returns:
        A function of the stacked arguments, which gives the stacked outputs.

    Example:
        >>> print(jn.parallel_vmap(lambda x: x @ x)(jnp.eye(3)))
        [1. 1. 1.]
    """
    one = jax.jit(checks.function("fun", fun))
    workers = None if workers is None else checks.size("workers", workers, most=4096)

    @functools.lru_cache(maxsize=16)
    def plan(tree: Any, row: tuple[Any, ...], count: int, x64: bool) -> _Plan:
        return _Plan(one, tree.unflatten(row), count, workers)

    def mapped(*inputs: Any) -> Any:
        if not is_eager():
            return jax.vmap(one)(*inputs)
        leaves, tree = jax.tree.flatten(inputs)
        counts = {np.shape(leaf)[:1] for leaf in leaves}
        if len(counts) != 1 or counts & {(), (0,)}:
            shapes = jax.tree.map(np.shape, inputs)
            raise ValueError(
                f"The arguments must be arrays with the same number of rows, got shapes {shapes}."
            )
        canonical = functools.partial(jax.dtypes.canonicalize_dtype, allow_extended_dtype=True)
        row = tuple(jax.ShapeDtypeStruct(leaf.shape[1:], canonical(leaf.dtype)) for leaf in leaves)
        with original_errors():
            return plan(tree, row, len(leaves[0]), uses_x64()).run(inputs)

    return mapped


class _Plan:
    """The function compiled for one size of chunk."""

    def __init__(self, one: Callable[..., Any], row: Any, count: int, workers: int | None) -> None:
        traced = trace(one, *row)
        self.count, self.outputs = count, traced.outputs
        self.workers = workers or (1 if traced.has_callbacks else cores())
        # The last chunk is filled up with repeats, which a black box or a callback would notice.
        share = -(-count // (CHUNKS_PER_WORKER * self.workers))
        self.size = 1 if traced.has_callbacks else min(share, LARGEST_CHUNK)
        chunk = lambda raw: without_keys(jax.vmap(lambda raw: one(*with_keys(raw, row)))(raw))
        with on_one_core():
            self.compiled = jax.jit(chunk).lower(_raw_rows(row, self.size)).compile()

    def run(self, inputs: Any) -> Any:
        inputs, x64 = jax.tree.map(np.asarray, without_keys(inputs)), uses_x64()
        outputs = jax.tree.map(
            lambda like: np.empty(like.shape, like.dtype), _raw_rows(self.outputs, self.count)
        )
        columns, finished = jax.tree.leaves(outputs), np.zeros(self.count, bool)

        def work(start: int) -> None:
            stop = min(start + self.size, self.count)
            rows = np.minimum(np.arange(start, start + self.size), self.count - 1)
            with jax.enable_x64(x64):
                chunk = jax.block_until_ready(self.compiled(jax.tree.map(lambda leaf: leaf[rows], inputs)))
            for column, part in zip(columns, jax.tree.leaves(chunk), strict=True):
                column[start:stop] = np.asarray(part)[: stop - start]
            finished[start:stop] = True

        try:
            _share_out(work, range(0, self.count, self.size), self.workers)
        except KeyboardInterrupt as interrupt:
            rows = np.flatnonzero(finished)
            result = with_keys(jax.tree.map(lambda leaf: leaf[rows], outputs), self.outputs)
            vars(interrupt).update(rows=rows, result=result)
            raise
        return with_keys(jax.device_put(outputs), self.outputs)


def _raw_rows(row: Any, count: int) -> Any:
    stacked = lambda like: jax.ShapeDtypeStruct((count, *like.shape), like.dtype)
    return jax.eval_shape(without_keys, jax.tree.map(stacked, row))


def _share_out(work: Callable[[int], None], items: range, workers: int) -> None:
    with deferred_interrupt() as check_interrupt, Threads(workers) as threads:
        futures = [threads.submit(work, item) for item in items]
        try:
            for future in futures:
                while not concurrent.futures.wait([future], POLL_SECONDS).done:
                    check_interrupt()
                check_interrupt()
                future.result()
        finally:
            for future in futures:
                future.cancel()
