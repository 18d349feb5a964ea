"""No call is lost, whether the function, the process or the disk gives out."""

import json
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import rosen

import jaxopt_nsg as jn
from tests.functions import Logged

START = np.array([-1.2, 1.0])
SOLVER = jn.nsg()


def solve(fun, calls=40, **settings):
    return jn.minimize(jn.black_box(fun, **settings), START, SOLVER, max_evals=calls)


def assert_same(result, expected):
    np.testing.assert_array_equal(result.x, expected.x)
    assert (result.fun, result.nfev, result.status) == (expected.fun, expected.nfev, expected.status)


def crashing_at(call):
    def fun(x):
        if len(logged.points) == call:
            raise OSError("the licence server is down")
        return rosen(x)

    logged = Logged(fun)
    return logged


@pytest.mark.parametrize("call", [1, 2, 5, 23])
def test_a_crashed_solve_pays_only_for_what_it_lacks(tmp_path, call):
    with pytest.raises(OSError, match="licence") as caught:
        solve(crashing_at(call), log=tmp_path / "calls.jsonl")
    if call > 2:
        assert caught.value.result.fun <= rosen(START) and call - 6 <= caught.value.result.nfev < call
    fun = Logged(rosen)
    result = solve(fun, log=tmp_path / "calls.jsonl")
    assert_same(result, solve(rosen))
    assert len(fun.points) == result.nfev - (call - 1)


def test_pandas_reads_each_call_and_failures_replay_as_failures(tmp_path):
    log, fun = tmp_path / "calls.jsonl", crashing_at(4)
    first = solve(fun, log=log, on_error="skip", version="mesh 2")
    table = pd.read_json(log, lines=True, precise_float=True)
    np.testing.assert_array_equal(np.stack(table.x), fun.points)
    assert table.fun.isna().tolist() == [i == 3 for i in range(first.nfev)] and "licence" in table.error[3]
    assert table["repeat"][:2].tolist() == [0, 1]
    assert_same(solve(crashing_at(1), log=log, version="mesh 2"), first)


def test_noise_replays_draw_for_draw(tmp_path):
    rng = np.random.default_rng(0)
    noisy = lambda x: rosen(x) + rng.normal()
    first = solve(noisy, 80, log=tmp_path / "calls.jsonl")
    assert_same(solve(crashing_at(1), 80, log=tmp_path / "calls.jsonl"), first)


def test_other_args_are_other_calls(tmp_path):
    fun = Logged(lambda x, shift: rosen(x - shift))
    box = jn.black_box(fun, log=tmp_path / "calls.jsonl")
    assert [box(START, shift) for shift in (0.0, 1.0)] == [rosen(START), rosen(START - 1)]
    assert len(fun.points) == 2


@pytest.mark.parametrize("lost", [1, 2, 40, 150])
def test_a_line_that_was_cut_short_costs_at_most_that_call(tmp_path, lost):
    log = tmp_path / "calls.jsonl"
    expected, whole = solve(rosen, log=log), log.read_bytes()
    log.write_bytes(whole[:-lost])
    fun = Logged(rosen)
    assert_same(solve(fun, log=log), expected)
    assert len(fun.points) == (lost > 1) and log.read_bytes().rstrip() == whole.rstrip()


def test_a_killed_process_loses_nothing(tmp_path):
    script = """
import itertools, os, signal, sys, jax, jaxopt_nsg as jn
from scipy.optimize import rosen
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_disable_most_optimizations", True)
calls = itertools.count(1)
fun = lambda x: os.kill(os.getpid(), signal.SIGKILL) if next(calls) == 21 else rosen(x)
jn.minimize(jn.black_box(fun, log=sys.argv[1]), [-1.2, 1.0], jn.nsg(), max_evals=40)
"""
    log, fun = tmp_path / "calls.jsonl", Logged(rosen)
    assert subprocess.run([sys.executable, "-c", script, log]).returncode == -signal.SIGKILL
    result = solve(fun, log=log)
    assert_same(result, solve(rosen))
    assert len(fun.points) == result.nfev - 20


FORMAT_1 = Path(__file__).parents[1] / "formats" / "calls.jsonl"
ENTRY = json.loads(FORMAT_1.read_text().splitlines()[0])


def test_a_log_of_format_1_replays(tmp_path):
    (tmp_path / "calls.jsonl").write_bytes(FORMAT_1.read_bytes())
    assert solve(crashing_at(1), 2, log=tmp_path / "calls.jsonl").fun == 24.2


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x,fun\n1,2\n", "not a log of calls"),
        ('{"x": 1}', "not a log of calls"),
        (json.dumps(ENTRY | {"version": "old"}), "version='old'"),
        (json.dumps(ENTRY | {"format": 2}), "Upgrade"),
        (json.dumps(ENTRY | {"shapes": "float64[3] -> float64[]"}), r"calls of float64\[3\]"),
        (json.dumps(ENTRY)[:50] + "\n" + json.dumps(ENTRY), "line 1 .* damaged"),
    ],
)
def test_any_other_file_is_refused_untouched(tmp_path, content, message):
    log = tmp_path / "calls.jsonl"
    log.write_text(content)
    with pytest.raises(ValueError, match=message):
        solve(crashing_at(1), log=log)
    assert log.read_text() == content
