"""Handing cells to an executor in slices of seeds. The executor decides what runs where and when."""

import functools
import math
import os
import pickle
import queue
import socket
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future, ThreadPoolExecutor
from typing import Any

from jaxopt_nsg.base.threads import Threads, cores
from jaxopt_nsg.study.running import jax_options
from jaxopt_nsg.study.running.cell import SLICE_SECONDS, Cell
from jaxopt_nsg.study.table import RunRecord

_OVERHEAD_SECONDS = 1e-3

Submit = Callable[[list[int]], "Future[list[RunRecord]]"]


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
    options = jax_options.current()
    if isinstance(executor, Threads | ThreadPoolExecutor):
        return lambda seeds: executor.submit(cell.run, seeds, options)
    # As bytes, the cell is not opened until the worker has the precision that its arrays need.
    parcel, sender = _pack(cell), _this_process()
    return lambda seeds: executor.submit(_run_parcel, parcel, seeds, options, sender)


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
        from cloudpickle import dumps
    except ImportError:
        dumps = pickle.dumps
    try:
        return dumps(cell)
    except (pickle.PicklingError, TypeError, AttributeError) as error:
        raise TypeError(
            f"Problem {cell.prepared.name!r} with solver {cell.name!r} cannot be sent to the executor: "
            f"{error}. Lambdas and local functions need the package cloudpickle; "
            "open files and locks cannot be sent."
        ) from error


def _run_parcel(
    parcel: bytes, seeds: list[int], options: jax_options.Options, sender: tuple[str, int]
) -> list[RunRecord]:
    if sender != _this_process():
        # A black box is called from XLA's own threads, which see only the setting of the whole process.
        jax_options.set_for_process(options)
    return _unpack(parcel, options).run(seeds, options)


@functools.lru_cache(maxsize=16)
def _unpack(parcel: bytes, options: jax_options.Options) -> Cell:
    """The cache lets a worker keep a cell compiled from one slice to the next."""
    with jax_options.in_this_thread(options):
        return pickle.loads(parcel)


def _this_process() -> tuple[str, int]:
    return socket.gethostname(), os.getpid()
