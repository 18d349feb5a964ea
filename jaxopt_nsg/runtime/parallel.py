"""A long batch of any function on every core, which keeps its finished rows after Ctrl-C."""

import concurrent.futures
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxopt_nsg.backend.all_cores import Batch, ChunkedMap
from jaxopt_nsg.backend.host_callback import original_errors, without_keys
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
    def plan(tree: Any, kinds: tuple[Any, ...], x64: bool) -> tuple[ChunkedMap, int]:
        row = [jax.ShapeDtypeStruct(kind.shape[1:], kind.dtype) for kind in kinds]
        has_callbacks = trace(one, *tree.unflatten(row)).has_callbacks
        threads, count = workers or (1 if has_callbacks else cores()), kinds[0].shape[0]
        # The last chunk may repeat rows, which a black box or a callback would notice.
        size = 1 if has_callbacks else min(-(-count // (CHUNKS_PER_WORKER * threads)), LARGEST_CHUNK)
        run = lambda *leaves: jax.vmap(one)(*tree.unflatten(leaves))
        return ChunkedMap(run, kinds, [True] * len(kinds), size), threads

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
        return _run(*plan(tree, tuple(map(jax.typeof, leaves)), uses_x64()), leaves)

    return mapped


@original_errors()
def _run(function: ChunkedMap, workers: int, leaves: list[Any]) -> Any:
    """This thread only waits, so that Ctrl-C can act while a chunk is running."""
    batch = Batch(function, list(map(np.asarray, without_keys(leaves))))
    try:
        with deferred_interrupt() as check_interrupt, Threads(workers) as threads:
            for future in [threads.submit(batch.work) for _ in range(workers)]:
                while not concurrent.futures.wait([future], POLL_SECONDS).done:
                    check_interrupt()
                check_interrupt()
                future.result()
    except KeyboardInterrupt as interrupt:
        batch.starts.clear()
        rows = np.flatnonzero(batch.finished)
        result = function.unflatten([column[rows] for column in batch.columns])
        vars(interrupt).update(rows=rows, result=result)
        raise
    return function.unflatten(jax.device_put(batch.columns))
