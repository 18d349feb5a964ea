"""Studies in other processes, which start in float32, give the table of a serial run."""

import multiprocessing
import os
import signal
from concurrent.futures import ProcessPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxopt_nsg as jn
from jaxopt_nsg import study

pytestmark = pytest.mark.slow

TIMES = ["time", "compile_time"]


def make_study(marker=None):
    centre = jnp.array([0.1, 0.2, 0.3])

    def mortal(task):
        if marker and task.seed == 2 and not marker.exists():
            marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return task.x0

    problem = jn.Problem(lambda x: jnp.sum(jnp.cosh(x - centre)), jnp.zeros(3), bounds=(-3, 3), f_star=3)
    return {"problems": problem, "solvers": {"nsgsp": jn.nsgsp(), "mortal": mortal}, "seeds": 4}


@pytest.fixture(scope="module")
def serial():
    table = study.run(**make_study(), workers=1).drop(columns=TIMES)
    assert table.x[0].dtype == "float64"
    return table


def test_a_process_pool(serial):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        table = study.run(**make_study(), executor=pool)
    pd.testing.assert_frame_equal(table.drop(columns=TIMES), serial, check_exact=True)


def test_a_forking_pool_is_refused():
    with (
        ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool,
        pytest.raises(ValueError, match="spawn"),
    ):
        study.run(**make_study(), executor=pool)


def test_a_dask_cluster_that_loses_a_worker(serial, tmp_path):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path)}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    marker = tmp_path / "killed"
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        cluster.get_client() as client,
    ):
        table = study.run(**make_study(marker), executor=client, folder=tmp_path / "study")
        with jax.threefry_partitionable(False):
            noise = jn.Problem(lambda x, key: jax.random.normal(key, (3,)) @ x, jnp.ones(3), has_key=True)
            stay = {"stay": lambda task: task.x0}
            here, there = (study.run(noise, stay, seeds=1, executor=each).fun[0] for each in (None, client))
        assert here == there != study.run(noise, stay, seeds=1).fun[0]
        box = jn.black_box(lambda x: np.random.default_rng().normal(), executor=client)
        assert len(set(jax.vmap(box)(np.zeros((4, 1))).tolist())) == 4, "equal calls were taken for one"
    assert marker.exists()
    pd.testing.assert_frame_equal(table.drop(columns=TIMES), serial, check_exact=True)
