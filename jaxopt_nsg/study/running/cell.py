"""Running one solver on one problem, in slices of seeds that an executor places and schedules."""

import contextlib
import functools
import math
import os
import pickle
import queue
import socket
import threading
import time
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, CancelledError, Future, ThreadPoolExecutor
from typing import Any

import cloudpickle
import jax
import numpy as np

from jaxopt_nsg.backend.native.entry import for_timing
from jaxopt_nsg.backend.tracing import freeze
from jaxopt_nsg.base.threads import Threads
from jaxopt_nsg.study.running.external_solvers import Peer, is_peer
from jaxopt_nsg.study.running.problem import PreparedProblem
from jaxopt_nsg.study.table import RunRecord

SLICE_SECONDS = 1.0
"""About how much work is done between two writes, and so the most that an interruption loses."""
_OVERHEAD_SECONDS = 1e-3
_JAX_OPTIONS = ("enable_x64", "threefry_partitionable", "default_prng_impl", "default_matmul_precision")

Options = tuple[tuple[str, Any], ...]


def jax_options() -> Options:
    """The options of JAX that change a run's numbers. Other threads and processes do not inherit them."""
    return tuple((name, getattr(jax, name).value) for name in _JAX_OPTIONS)


class Cell:
    """Each seed is one call of one compiled function, so its time is its own and no batch affects it."""

    def __init__(self, prepared: PreparedProblem, name: str, solver: Any, executor: Any = None) -> None:
        self.prepared, self.name, self.solver, self._executor = prepared, name, solver, executor
        self._peer = Peer(prepared, solver) if is_peer(solver) else None
        self._lock = threading.Lock()
        self._compiled: Any = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Cell, (self.prepared, self.name, self.solver)

    def submit(self, seeds: list[int]) -> Future[list[RunRecord]]:
        """Start `run` on the executor, under this thread's options of JAX."""
        parcel = self if isinstance(self._executor, Threads | ThreadPoolExecutor) else self._pickled
        return self._executor.submit(_run_cell, parcel, seeds, jax_options(), _this_process())

    def run(self, seeds: list[int]) -> list[RunRecord]:
        """Run the first of `seeds`, and as many more as fit in a slice of time."""
        try:
            self._compile()
        except Exception as error:
            return [self.failure(seed, error) for seed in seeds]
        runs, deadline = [], time.perf_counter() + SLICE_SECONDS
        for seed in seeds:
            try:
                with self.prepared.own_draws(self.name, seed):
                    runs.append(self.prepared.record(self.name, seed, **self._solve(seed)))
            except Exception as error:
                runs.append(self.failure(seed, error))
            if time.perf_counter() > deadline:
                break
        return runs

    def failure(self, seed: int, error: BaseException) -> RunRecord:
        return self.prepared.record(self.name, seed, message=f"{type(error).__name__}: {error}")

    def _compile(self) -> None:
        with self._lock:
            if self._compiled is None and not self._peer:
                began = time.perf_counter()
                self._leaves = jax.device_put(freeze(self.solver))
                with for_timing():
                    self._compiled = self.prepared.traced_solve(self.solver, self._leaves).lower().compile()
                self._compile_time = time.perf_counter() - began

    def _solve(self, seed: int) -> dict[str, Any]:
        if self._peer:
            return self._peer.solve(seed)
        inputs = self._leaves, self.prepared.start(seed), np.uint32(seed), self.prepared.args
        began = time.perf_counter()
        outputs = jax.block_until_ready(self._compiled(*inputs))
        times = {"time": time.perf_counter() - began, "compile_time": self._compile_time}
        return self.prepared.unpack(outputs) | times

    @functools.cached_property
    def _pickled(self) -> bytes:
        """As bytes, a cell is not opened until the worker has the precision that its arrays need."""
        try:
            return cloudpickle.dumps(self)
        except (pickle.PicklingError, TypeError, AttributeError) as error:
            raise TypeError(
                f"Problem {self.prepared.name!r} with solver {self.name!r} cannot be sent to the executor: "
                f"{error}. Open files and locks cannot be sent."
            ) from error


def dispatch(
    work: list[tuple[Cell, list[int]]],
    width: int,
    keep: Callable[[list[RunRecord]], None],
    check: Callable[[], None],
) -> None:
    """Run all the seeds of `work`, which is emptied, and pass each finished slice to `keep`.

    `check` is called several times a second, and may raise to end the work.
    """
    pending: dict[Future[list[RunRecord]], tuple[Cell, list[int]]] = {}
    # A SimpleQueue waits for ever if its timeout expires while Ctrl-C is being handled.
    finished: queue.Queue[Future[list[RunRecord]]] = queue.Queue()
    suspects: list[tuple[Cell, list[int]]] = []

    def start(cell: Cell, seeds: list[int], size: int) -> None:
        for first in range(0, len(seeds), size):
            future = cell.submit(seeds[first : first + size])
            pending[future] = cell, seeds[first : first + size]
            future.add_done_callback(finished.put)

    try:
        parts = math.ceil(width / max(1, len(work)))
        while work:  # Dropping each cell here lets its compiled code go as soon as it has run.
            check()
            cell, seeds = work.pop(0)
            start(cell, seeds, math.ceil(len(seeds) / parts))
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
            cell, seeds = pending[future]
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
                        start(cell, seeds, 1)
                    else:
                        suspects.append((cell, seeds))
                    continue
                runs = [cell.failure(seeds[0], error)]
            keep(runs)
            del pending[future]
            start(cell, seeds[len(runs) :], _slice_size(runs))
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
