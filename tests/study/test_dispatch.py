"""Waiting for an executor."""

import signal
import threading
import time
from concurrent.futures import Future, ThreadPoolExecutor
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import jaxopt_nsg as jn
from jaxopt_nsg.study.running.cell import dispatch


def test_a_signal_handled_after_the_wait_has_expired_still_ends_the_work():
    endless, pressed = Future(), []

    def press(*_):
        time.sleep(0.3)
        pressed.append(True)

    def check():
        if pressed:
            raise KeyboardInterrupt

    def submit(seeds):
        threading.Timer(0.05, signal.pthread_kill, (threading.get_ident(), signal.SIGUSR1)).start()
        return endless

    rescue = threading.Timer(20, endless.set_result, ([],))
    rescue.start()
    before = signal.signal(signal.SIGUSR1, press)
    try:
        with pytest.raises(KeyboardInterrupt):
            dispatch([(SimpleNamespace(submit=submit), [0])], 1, print, check)
    finally:
        rescue.cancel()
        signal.signal(signal.SIGUSR1, before)
    assert endless.cancelled()


class MortalWorker:
    """Like a Dask worker, it fails a whole slice that holds seed 5, and also the job that waits behind it."""

    def __init__(self, pool):
        self.pool, self.jobs = pool, []

    def submit(self, function, parcel, seeds, *rest):
        is_behind = any(5 in earlier and not job.done() for earlier, job in self.jobs[-1:])

        def work():
            time.sleep(0.05 * (5 in seeds))
            if 5 in seeds or is_behind:
                raise RuntimeError("the worker died")
            return function(parcel, seeds, *rest)

        self.jobs.append((seeds, self.pool.submit(work)))
        return self.jobs[-1][1]


def test_only_the_seed_that_kills_its_worker_counts_as_raised():
    problem, solvers = jn.Problem(lambda x: x @ x, [1.0]), {"stay": lambda task: task.x0}
    with ThreadPoolExecutor(1) as pool, pytest.warns(UserWarning, match="1 of 8 runs raised"):
        table = jn.study.run(problem, solvers, seeds=8, executor=MortalWorker(pool))
    assert list(table.seed[table.status == "RAISED"]) == [5]


def test_threads_follow_the_callers_options_of_jax():
    draw = lambda task: np.asarray(jax.random.normal(jax.random.key(0), (3,)))
    with jax.threefry_partitionable(False):
        table = jn.study.run(jn.Problem(lambda x: x @ x, np.ones(3)), {"draw": draw}, seeds=1)
        np.testing.assert_array_equal(table.x[0], draw(None))
    assert (table.x[0] != draw(None)).all()
