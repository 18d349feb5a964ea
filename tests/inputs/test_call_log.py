"""No call is lost, whether the function, the process or the disk gives out."""

import json
import resource
import signal
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import rosen

import jaxopt_nsg as jn
from jaxopt_nsg.inputs.call_log import digest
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
        solve(crashing_at(call), log=tmp_path / "calls.jsonl", version=1)
    if call > 2:
        assert caught.value.result.fun <= rosen(START) and call - 6 <= caught.value.result.nfev < call
    fun = Logged(rosen)
    result = solve(fun, log=tmp_path / "calls.jsonl", version=1)
    assert_same(result, solve(rosen))
    assert len(fun.points) == result.nfev - (call - 1)


def test_pandas_reads_each_call_and_a_skipped_exception_is_tried_again(tmp_path):
    log, fun = tmp_path / "calls.jsonl", crashing_at(4)
    with pytest.warns(RuntimeWarning, match="licence"):
        first = solve(fun, log=log, on_error="skip", version="mesh 2")
    table = pd.read_json(log, lines=True, precise_float=True)
    np.testing.assert_array_equal(np.stack(table.x), fun.points)
    assert table.fun.isna().tolist() == [i == 3 for i in range(first.nfev)] and "licence" in table.error[3]
    assert table["repeat"][:2].tolist() == [0, 1]
    mended = Logged(rosen)
    assert_same(solve(mended, log=log, version="mesh 2"), solve(rosen))
    np.testing.assert_array_equal(mended.points[0], fun.points[3])
    assert_same(solve(crashing_at(1), log=log, version="mesh 2"), solve(rosen))


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_function_that_always_raises_is_shown_once_and_leaves_the_log_usable(tmp_path, vectorized):
    settings = {"log": tmp_path / "calls.jsonl", "on_error": "skip", "vectorized": vectorized}
    with pytest.warns(RuntimeWarning, match="ZeroDivisionError") as shown:
        assert solve(lambda x: 1 / 0, **settings).status == jn.Status.NON_FINITE
    assert len(shown) == 1
    assert solve(lambda x: rosen(x.T), **settings).fun < rosen(START)


def test_noise_replays_draw_for_draw(tmp_path):
    rng = np.random.default_rng(0)
    noisy = lambda x: rosen(x) + rng.normal()
    first = solve(noisy, 80, log=tmp_path / "calls.jsonl")
    with pytest.raises(ValueError, match=r"noisy values.*version="):
        solve(noisy, 80, log=tmp_path / "calls.jsonl")
    with pytest.raises(ValueError, match="other code"):
        solve(crashing_at(1), 80, log=tmp_path / "calls.jsonl", version=1)
    assert_same(solve(noisy, 80, log=tmp_path / "calls.jsonl", version=1), first)


def test_other_args_are_other_calls(tmp_path):
    fun = Logged(lambda x, shift: rosen(x - shift))
    box = jn.black_box(fun, log=tmp_path / "calls.jsonl")
    assert [box(START, shift) for shift in (0.0, 1.0)] == [rosen(START), rosen(START - 1)]
    assert len(fun.points) == 2


@pytest.mark.parametrize("lost", [1, 2, 40, 150])
def test_a_line_that_was_cut_short_costs_at_most_that_call(tmp_path, lost):
    log = tmp_path / "calls.jsonl"
    expected, whole = solve(rosen, log=log, version=1), log.read_bytes()
    log.write_bytes(whole[:-lost])
    fun = Logged(rosen)
    assert_same(solve(fun, log=log, version=1), expected)
    assert len(fun.points) == (lost > 1) and log.read_bytes().rstrip() == whole.rstrip()


def test_a_killed_process_loses_nothing(tmp_path):
    script = """
import itertools, os, signal, sys, jax, jaxopt_nsg as jn
from scipy.optimize import rosen
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_disable_most_optimizations", True)
calls = itertools.count(1)
fun = lambda x: os.kill(os.getpid(), signal.SIGKILL) if next(calls) == 21 else rosen(x)
jn.minimize(jn.black_box(fun, log=sys.argv[1], version=1), [-1.2, 1.0], jn.nsg(), max_evals=40)
"""
    log, fun = tmp_path / "calls.jsonl", Logged(rosen)
    assert subprocess.run([sys.executable, "-c", script, log]).returncode == -signal.SIGKILL
    result = solve(fun, log=log, version=1)
    assert_same(result, solve(rosen))
    assert len(fun.points) == result.nfev - 20


FORMAT_1 = Path(__file__).parents[1] / "formats" / "calls.jsonl"
ENTRY = json.loads(FORMAT_1.read_text().splitlines()[0])


def test_a_log_of_format_1_replays(tmp_path):
    (tmp_path / "calls.jsonl").write_bytes(FORMAT_1.read_bytes())
    with pytest.raises(ValueError, match=r"holds 24\.2 for a call that now gives 25\.(2|19)"):
        solve(lambda x: rosen(x) + 1, 2, log=tmp_path / "calls.jsonl")
    fun = Logged(rosen)
    assert solve(fun, 2, log=tmp_path / "calls.jsonl").fun == 24.2
    assert len(fun.points) == 1, "one call checks the function"


def test_format_1_serves_named_args_after_one_check(tmp_path):
    log, fun = tmp_path / "calls.jsonl", Logged(lambda x, named: rosen(x) + named.get("a", 0))
    stored = ENTRY | {"args": digest([np.float64(1)]), "fun": 25.2, "version": 1}
    log.write_text("".join(json.dumps(stored | {"repeat": repeat}) + "\n" for repeat in range(2)))
    run = lambda named: jn.minimize(
        jn.black_box(fun, log=log, version=1), START, SOLVER, args=named, max_evals=2
    )
    assert (run({"a": 1.0}).fun, len(fun.points)) == (25.2, 1)
    with pytest.raises(ValueError, match="now gives 24"):
        run({"b": 1.0})


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x,fun\n1,2\n", "not a log of calls"),
        ('{"x": 1}', "not a log of calls"),
        (json.dumps(ENTRY | {"version": "old"}), "version='old'"),
        (json.dumps(ENTRY | {"format": 3}), "Upgrade"),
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


def test_without_a_version_the_code_and_one_value_must_be_the_same(tmp_path):
    log, deck = tmp_path / "calls.jsonl", tmp_path / "deck"
    simulator = lambda gain: Logged(lambda x: rosen(x) + float(deck.read_text()) + gain * (x[0] > 0))
    deck.write_text("0")
    first, whole, same = solve(simulator(0), log=log), log.read_bytes(), simulator(0)
    assert_same(solve(same, log=log), first)
    assert len(same.points) == 1
    with pytest.raises(ValueError, match=r"other code.*version="):
        solve(simulator(1), log=log)
    assert_same(solve(rosen, log=log, version="tidied"), first)
    deck.write_text("1e-9")
    for version in (None, "tidied"):
        with pytest.raises(ValueError, match="the function has changed"):
            solve(simulator(0), log=log, version=version)
    assert log.read_bytes() == whole


def test_the_names_and_gaps_in_args_count(tmp_path):
    box = jn.black_box(lambda x, *args: float(len(repr(args)) + repr(args).find("3")), log=tmp_path / "log")
    for args in [({"a": 3.0},), ({"bc": 3.0},), (None, 3.0), (3.0, None), (3.0,), ([3.0],)]:
        assert box(START, *args) == box.__wrapped__(START, *args)


RESAVED = {
    "CR": lambda raw: raw.replace(b"\n", b"\r"),
    "CRLF": lambda raw: raw.replace(b"\n", b"\r\n"),
    "BOM": lambda raw: b"\xef\xbb\xbf" + raw,
    "blank lines": lambda raw: raw.replace(b"\n", b" \n\n"),
    "no last line end": bytes.rstrip,
    "compact": lambda raw: raw.replace(b", ", b",").replace(b": ", b":"),
}


@pytest.mark.parametrize("resave", RESAVED.values(), ids=RESAVED)
def test_a_log_as_an_editor_saves_it_loses_nothing(tmp_path, resave):
    log = tmp_path / "calls.jsonl"
    first = solve(rosen, 20, log=log, version=1)
    log.write_bytes(resaved := resave(log.read_bytes()))
    fun = Logged(rosen)
    result = solve(fun, log=log, version=1)
    assert len(fun.points) == result.nfev - first.nfev and log.read_bytes().startswith(resaved)
    assert_same(solve(crashing_at(1), log=log, version=1), solve(rosen))


def test_a_log_that_pandas_has_rounded_is_refused(tmp_path):
    log = tmp_path / "calls.jsonl"
    solve(rosen, log=log, version="a")
    pd.read_json(log, lines=True).to_json(log, orient="records", lines=True)
    with pytest.raises(ValueError, match="rounds"):
        solve(rosen, log=log, version="a")


def test_a_value_can_be_told_again_after_a_full_disk(tmp_path):
    start = lambda: jn.ask_tell(START, SOLVER, noisy=False, log=tmp_path / "calls.jsonl")
    run, limits = start(), resource.getrlimit(resource.RLIMIT_FSIZE)
    ((number, x),) = run.ask()
    resource.setrlimit(resource.RLIMIT_FSIZE, (60, limits[1]))
    try:
        with pytest.raises(OSError, match="too large"):
            run.tell(number, rosen(x))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    run.tell(number, rosen(x))
    assert start().result().fun == rosen(START)


@pytest.mark.slow
def test_two_processes_of_which_one_is_killed_lose_no_call(tmp_path):
    script = """
import itertools, sys, numpy as np, jaxopt_nsg as jn
box = jn.black_box(lambda x: x[0], log=sys.argv[1], version=1)
for i in itertools.count(int(sys.argv[2]), 2):
    print(int(box(np.full(3000, float(i)))), flush=True)
"""
    log = tmp_path / "calls.jsonl"
    log.write_text('{"kind": "jaxopt-nsg call", "for')
    start = lambda first: subprocess.Popen([sys.executable, "-c", script, log, first], stdout=subprocess.PIPE)
    writers, returned = [start("0"), start("1")], []
    for writer in writers:
        returned += [int(writer.stdout.readline()) for _ in range(50)]
    for writer in writers:
        returned += [int(writer.stdout.readline()) for _ in range(50)]
        writer.kill()
        returned += map(int, writer.communicate()[0].split())
    box = jn.black_box(lambda x: pytest.fail("A call was lost."), log=log, version=1)
    with jax.enable_x64(False):
        assert [box(np.full(3000, float(i))) for i in returned] == returned
