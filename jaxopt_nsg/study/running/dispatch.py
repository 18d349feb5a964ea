"""Handing cells to an executor in slices of seeds. The executor decides what runs where and when."""

import contextlib
import functools
import math
import os
import pickle
import queue
import socket
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future, ThreadPoolExecutor
from typing import Any

import cloudpickle
import jax

from jaxopt_nsg.base.threads import Threads, cores
from jaxopt_nsg.study.running.cell import SLICE_SECONDS, Cell
from jaxopt_nsg.study.table import RunRecord

_OVERHEAD_SECONDS = 1e-3
_JAX_OPTIONS = ("enable_x64", "threefry_partitionable", "default_prng_impl", "default_matmul_precision")

Options = tuple[tuple[str, Any], ...]
Submit = Callable[[list[int]], "Future[list[RunRecord]]"]


def jax_options() -> Options:
    """The options of JAX that change a run's numbers. Other threads and processes do not inherit them."""
    return tuple((name, getattr(jax, name).value) for name in _JAX_OPTIONS)


def read_executor(executor: Any) -> tuple[Executor, int]:
    """A `concurrent.futures` executor from one or from a Dask client, and about how many jobs it takes."""
    if hasattr(executor, "get_executor"):
        return executor.get_executor(pure=False), max(1, sum(executor.nthreads().values()))
    if not hasattr(executor, "submit"):
        raise TypeError(f"executor must be a concurrent.futures executor or a Dask client, not {executor!r}.")
    if hasattr(executor, "_mp_context") and executor._mp_context.get_start_method() == "fork":
        raise ValueError(
            "executor starts its processes by fork, which deadlocks JAX. "
            "Create it with mp_context=multiprocessing.get_context('spawn')."
        )
    return executor, getattr(executor, "_max_workers", cores())


def submitter(executor: Executor, cell: Cell) -> Submit:
    """A function that starts seeds of `cell` on `executor`, under this thread's options of JAX."""
    options, sender = jax_options(), _this_process()
    # As bytes, the cell is not opened until the worker has the precision that its arrays need.
    parcel = cell if isinstance(executor, Threads | ThreadPoolExecutor) else _pack(cell)
    return lambda seeds: executor.submit(_run_cell, parcel, seeds, options, sender)


def dispatch(
    work: list[tuple[Cell, Submit, list[int]]],
    width: int,
    keep: Callable[[list[RunRecord]], None],
    check: Callable[[], None],
) -> None:
    """Run all the seeds of `work`, which is emptied, and pass each finished slice to `keep`.

    `check` is called several times a second, and may raise to end the work.
    """
    pending: dict[Future[list[RunRecord]], tuple[Cell, Submit, list[int]]] = {}
    # A SimpleQueue waits for ever if its timeout expires while Ctrl-C is being handled.
    finished: queue.Queue[Future[list[RunRecord]]] = queue.Queue()
    suspects: list[tuple[Cell, Submit, list[int]]] = []

    def start(cell: Cell, submit: Submit, seeds: list[int], size: int) -> None:
        for first in range(0, len(seeds), size):
            future = submit(seeds[first : first + size])
            pending[future] = cell, submit, seeds[first : first + size]
            future.add_done_callback(finished.put)

    try:
        parts = math.ceil(width / max(1, len(work)))
        while work:  # Dropping each cell here lets its compiled code go as soon as it has run.
            check()
            cell, submit, seeds = work.pop(0)
            start(cell, submit, seeds, math.ceil(len(seeds) / parts))
        is_alone = False
        while pending or suspects:
            check()
            if not pending:
                is_alone = True
                start(*suspects.pop(), 1)
            try:
                future = finished.get(timeout=SLICE_SECONDS / 4)
            except queue.Empty:
                continue
            cell, submit, seeds = pending[future]
            try:
                runs = future.result()
            except (BrokenExecutor, CancelledError):
                raise
            except Exception as error:  # Such as Dask giving up on a run that keeps killing its workers.
                if not is_alone:
                    # It takes with it the rest of its slice, and whatever waits on that worker. So each seed
                    # gets a slice of its own, and is blamed only if it fails with nothing else running.
                    del pending[future]
                    if len(seeds) > 1:
                        start(cell, submit, seeds, 1)
                    else:
                        suspects.append((cell, submit, seeds))
                    continue
                runs = [cell.failure(seeds[0], error)]
            keep(runs)
            del pending[future]
            start(cell, submit, seeds[len(runs) :], _slice_size(runs))
    finally:
        for future in pending:
            future.cancel()
        for future in pending:
            if future.done() and not future.cancelled() and future.exception() is None:
                keep(future.result())


def _slice_size(runs: list[RunRecord]) -> int:
    """How many more such runs fill a slice. Their count is no guide if compilation took much of theirs."""
    seconds = sum(run.time for run in runs) / len(runs) + _OVERHEAD_SECONDS
    return len(runs) if math.isnan(seconds) else max(len(runs), int(SLICE_SECONDS / seconds))


def _pack(cell: Cell) -> bytes:
    try:
        return cloudpickle.dumps(cell)
    except (pickle.PicklingError, TypeError, AttributeError) as error:
        raise TypeError(
            f"Problem {cell.prepared.name!r} with solver {cell.name!r} cannot be sent to the executor: "
            f"{error}. Open files and locks cannot be sent."
        ) from error


def _run_cell(
    cell: Cell | bytes, seeds: list[int], options: Options, sender: tuple[str, int]
) -> list[RunRecord]:
    is_other_process = sender != _this_process()
    with contextlib.ExitStack() as stack:
        for name, value in options:
            stack.enter_context(getattr(jax, name)(value))
            if is_other_process:
                # A black box is called from XLA's own threads, which see only the setting of the process.
                jax.config.update(f"jax_{name}", value)
        return (_unpack(cell, options) if isinstance(cell, bytes) else cell).run(seeds)


@functools.lru_cache(maxsize=16)
def _unpack(parcel: bytes, options: Options) -> Cell:
    """The cache lets a worker keep a cell compiled from one slice to the next, under the same `options`."""
    return pickle.loads(parcel)


def _this_process() -> tuple[str, int]:
    return socket.gethostname(), os.getpid()
