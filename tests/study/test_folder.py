"""The folder of a study: resuming, damage, and refusing to mix."""

import dataclasses
import json
import os
import runpy
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxopt_nsg as jn
from jaxopt_nsg import study
from jaxopt_nsg.identity.fingerprint import fingerprint
from tests.formats import calls

TIMES = ["time", "compile_time"]
CALLS = []


def bowl(data, power=2):
    return jax.jit(lambda x: jnp.sum((x - data) ** power))


def halve(task):
    CALLS.append((task.problem.name, task.seed))
    task.fun(task.x0)
    return task.x0 / 2


DATA = np.linspace(0, 1, 2000)
PROBLEM = jn.Problem(bowl(DATA), np.zeros(2000), bounds=(-1, 1), name="../x")
STUDY = {"problems": [PROBLEM], "solvers": {"../../<b>": halve}, "seeds": 3, "workers": 1}


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file() and path.suffix != ".lock")
    return {path: path.read_bytes() for path in files}


def assert_same(first, second):
    pd.testing.assert_frame_equal(first.drop(columns=TIMES), second.drop(columns=TIMES), check_exact=True)


def test_a_finished_study_is_read_back_and_stays_inside_its_folder(tmp_path):
    folder = tmp_path / "a" / "b" / "study"
    table = study.run(**STUDY, folder=folder)
    CALLS.clear()
    pd.testing.assert_frame_equal(study.run(**STUDY, folder=folder), table, check_exact=True)
    pd.testing.assert_frame_equal(study.load(folder), table, check_exact=True)
    assert CALLS == []
    assert {path.parent for path in contents(tmp_path)} == {folder, folder / "cells"}
    assert json.loads((folder / "study.json").read_text())["versions"]["jax"] == jax.__version__


@pytest.mark.parametrize("kept", [0, 0.5, 0.99])
def test_a_truncated_cell_is_named_and_rerun(tmp_path, kept):
    settings = STUDY | {
        "problems": [PROBLEM, dataclasses.replace(PROBLEM, name="second")],
        "folder": tmp_path,
    }
    table = study.run(**settings)
    cell = min(tmp_path.glob("cells/p1-*"))
    cell.write_bytes(cell.read_bytes()[: int(kept * cell.stat().st_size)])
    CALLS.clear()
    with pytest.warns(UserWarning, match=cell.name):
        assert len(study.load(tmp_path)) < len(table)
    with pytest.warns(UserWarning, match=cell.name):
        assert_same(study.run(**settings), table)
    assert {name for name, _ in CALLS} == {"second"}
    assert cell.with_suffix(".damaged").exists()


def test_a_cell_of_another_study_is_not_mixed_in(tmp_path):
    study.run(**STUDY, folder=tmp_path / "a")
    study.run(**STUDY, starts="x0", folder=tmp_path / "b")
    for cell in tmp_path.glob("b/cells/*"):
        cell.replace(tmp_path / "a" / "cells" / f"a{cell.name}")
    with pytest.warns(UserWarning, match="another study"):
        assert study.load(tmp_path / "a").x[0].any()


def test_runs_that_raised_are_tried_again(tmp_path):
    licence = tmp_path / "licence"
    settings = STUDY | {"solvers": {"a": lambda task: licence.read_text() and task.x0}, "folder": tmp_path}
    with pytest.warns(UserWarning, match="3 of 3 runs raised"):
        study.run(**settings)
    assert study.load(tmp_path).message.str.startswith("FileNotFoundError").all()
    licence.write_text("granted")
    assert set(study.run(**settings).status) == set(study.load(tmp_path).status) == {"RETURNED"}


def test_a_cell_with_an_unknown_compression_is_damaged(tmp_path):
    table = study.run(**STUDY, folder=tmp_path)
    cell = min(tmp_path.glob("cells/*"))
    content = bytearray(cell.read_bytes())
    content[content.index(b"PK\x01\x02") + 10] = 99
    cell.write_bytes(content)
    with pytest.warns(UserWarning, match="damaged"):
        assert_same(study.run(**STUDY, folder=tmp_path), table)


def test_a_study_grows_by_only_what_is_new(tmp_path):
    study.run(**STUDY, folder=tmp_path)
    second, twin = dataclasses.replace(PROBLEM, name="second"), {"twin": halve}
    steps = [
        ({"seeds": 4}, [("../x", 3)]),
        ({"seeds": [1]}, []),
        ({"solvers": twin, "seeds": 1}, [("../x", 0)]),
        ({"problems": [second, PROBLEM], "seeds": 2}, [("second", 0), ("second", 1)]),
    ]
    for change, new in steps:
        alone = study.run(**STUDY | change)
        CALLS.clear()
        assert_same(study.run(**STUDY | change, folder=tmp_path), alone)
        assert new == CALLS
    assert len(study.load(tmp_path)) == 4 + 1 + 2
    with pytest.raises(ValueError, match=r"solvers\['twin'\] has changed"):
        study.run(**STUDY | {"solvers": {"twin": lambda task: task.x0}}, folder=tmp_path)


def test_a_changed_solver_runs_again_alone_and_its_old_rows_are_kept(tmp_path):
    def run(share, **options):
        solvers = {"halve": halve, "mine": lambda task: task.x0 * share}
        return study.run(**STUDY | {"solvers": solvers}, folder=tmp_path, **options)

    old = run(0.25)
    with pytest.raises(ValueError, match=r"rerun=\['mine'\]"):
        run(0.125)
    CALLS.clear()
    new = run(0.125, rerun="mine")
    assert CALLS == []
    np.testing.assert_array_equal(np.stack(new.x[3:]), np.stack(old.x[3:]) / 2)
    assert_same(study.load(tmp_path / "replaced" / "1"), old[3:].reset_index(drop=True))
    assert_same(run(0.125), new)
    run(0.125, rerun=["../x"], max_evals=5)
    assert len(CALLS) == 3 and len(study.load(tmp_path / "replaced" / "2")) == 6
    with pytest.raises(ValueError, match="Did you mean 'mine'"):
        run(0.125, rerun="mien")


def test_a_solver_that_only_raised_may_be_mended(tmp_path):
    with pytest.warns(UserWarning, match="raised"):
        study.run(**STUDY | {"solvers": {"a": lambda task: task.x1}}, folder=tmp_path)
    assert set(study.run(**STUDY | {"solvers": {"a": halve}}, folder=tmp_path).status) == {"RETURNED"}


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    study.run(**STUDY, folder=folder)
    return folder


@pytest.mark.parametrize(
    "change",
    [
        {"max_evals": 100},
        {"tol": 1e-3},
        {"starts": "x0"},
        {"solvers": {"../../<b>": lambda task: task.x0 / 3}},
        {"problems": dataclasses.replace(PROBLEM, fun=bowl(DATA, 4))},
        {"problems": dataclasses.replace(PROBLEM, fun=bowl(DATA + 1e-12 * (np.arange(2000) == 999)))},
        {"problems": dataclasses.replace(PROBLEM, bounds=(-1, 2))},
        {"problems": dataclasses.replace(PROBLEM, constraints=jn.NonlinearConstraint(jnp.sum, 0, 1))},
    ],
)
def test_changed_settings_are_named_and_change_nothing(finished, change):
    before = contents(finished)
    with pytest.raises(ValueError, match=f"other settings: {next(iter(change))}"):
        study.run(**STUDY | change, folder=finished)
    assert contents(finished) == before


def test_a_change_of_precision_or_of_random_numbers_is_refused(finished):
    with jax.threefry_partitionable(False), pytest.raises(ValueError, match="partitionable was True"):
        study.run(**STUDY, folder=finished)
    with jax.enable_x64(False), pytest.raises(ValueError, match="float64 was True and is False"):
        study.run(**STUDY, folder=finished)


def test_fingerprints_follow_settings_and_not_counters():
    def simulator(options):
        calls, log, tally = 0, [], {"calls": 0}

        def simulate(x):
            nonlocal calls
            calls += 1
            tally["calls"] += 1
            log.append(x)
            return x * options["gain"]

        return simulate

    used = simulator({"gain": 2})
    used(1.0)
    assert fingerprint(used) == fingerprint(simulator({"gain": 2})) != fingerprint(simulator({"gain": 3}))
    solvers = [jn.nsg(), jn.nsg(line_search=jn.line_searches.nonmonotone(memory=3)), jn.bfgs(), jn.nsgsp()]
    solvers += [jax.tree.map(lambda leaf: leaf * 1.5, jn.nsg())]
    solvers += [jn.nsg(oracle=jn.user_gradient(simulator({"gain": gain}))) for gain in (2, 3)]
    assert len(set(map(fingerprint, solvers))) == len(solvers)
    assert fingerprint(jn.nsg()) == fingerprint(solvers[0])


@pytest.mark.parametrize(("text", "message"), [('{"format": 4}', "newer format 4"), ('{"form', "damaged")])
def test_a_newer_or_damaged_folder_is_refused(tmp_path, text, message):
    (tmp_path / "study.json").write_text(text)
    for use in (study.load, lambda folder: study.run(**STUDY, folder=folder)):
        with pytest.raises(ValueError, match=message):
            use(tmp_path)
    assert contents(tmp_path) == {tmp_path / "study.json": text.encode()}


def test_a_folder_of_format_1_opens():
    table = study.load(Path(__file__).with_name("format_1"))
    assert table[["problem", "solver", "seed", "fun", "cost"]].to_numpy().tolist() == [
        ["square", "halve", 0, 4, 1]
    ]
    assert (list(table.x[0]), list(table.curve_fun[0])) == ([2], [16, 16])


def test_a_released_folder_grows_and_warns_of_mixed_versions(tmp_path):
    folder = shutil.copytree(Path(calls.__file__).with_name("version_1") / "finished", tmp_path / "study")
    before = study.load(folder)
    with pytest.warns(UserWarning, match="begun with"):
        calls.study(folder, {"stay": lambda task: task.x0})
    with pytest.warns(UserWarning, match=f"mixes runs of jaxopt-nsg 0.1.0 and {jn.__version__}"):
        table = study.load(folder)
    assert list(table.version) == ["0.1.0"] * 6 + [jn.__version__] * 2
    pd.testing.assert_frame_equal(table[:6], before)
    with pytest.warns(UserWarning, match="mixes"):
        study.wilcoxon(table)
    with pytest.warns(UserWarning, match="begun with"):
        pd.testing.assert_frame_equal(calls.study(folder), before)


SCRIPT = """
import os, signal, sys, time
from pathlib import Path
import jax, jax.numpy as jnp, numpy as np
import jaxopt_nsg as jn
from jaxopt_nsg import study

def last(task):
    if os.environ.get("STALL"):
        while not list(Path(sys.argv[1]).glob("cells/*.npz")):
            time.sleep(0.01)
        print("stalled", flush=True)
        on_host = lambda x: jax.pure_callback(np.cos, jax.ShapeDtypeStruct((), x.dtype), x)
        jax.lax.while_loop(lambda x: x < 2, on_host, 0.0).block_until_ready()
    return task.x0

def run(folder):
    problem = jn.Problem(lambda x: jnp.sum(jnp.cosh(x - jnp.arange(3))), [0, 0, 0], bounds=(-3, 3))
    return study.run(problem, {"nsgsp": jn.nsgsp(), "last": last}, seeds=4, folder=folder, workers=1)

if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job starts with it ignored.
    jax.config.update("jax_enable_x64", True)
    try:
        run(sys.argv[1])
    except study.Interrupted as interrupted:
        print(len(interrupted.table))
        raise
"""


@pytest.fixture(scope="module")
def script(tmp_path_factory):
    path = tmp_path_factory.mktemp("script") / "script.py"
    path.write_text(SCRIPT)
    run = runpy.run_path(str(path))["run"]
    return path, run, run(None)


@pytest.mark.slow
@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGINT])
def test_a_study_ended_inside_an_endless_solve_resumes_to_the_unbroken_table(script, how, tmp_path):
    path, run, unbroken = script
    environment = os.environ | {"STALL": "1", "PYTHONPATH": str(Path(jn.__file__).parents[1])}
    with subprocess.Popen(
        [sys.executable, path, tmp_path], stdout=subprocess.PIPE, env=environment
    ) as process:
        try:
            assert process.stdout.readline() == b"stalled\n"
            time.sleep(0.5)
            process.send_signal(how)
            assert process.wait(timeout=30) in (1, -how)  # Not an abort.
        finally:
            process.kill()
        kept = study.load(tmp_path)
        assert process.stdout.read() == (b"%d\n" % len(kept) if how == signal.SIGINT else b"")
    assert 0 < len(kept) < len(unbroken)
    resumed = run(tmp_path)
    assert_same(resumed, unbroken)
    assert resumed.time[0] == kept.time[0]


def test_a_simulator_resumes_until_its_parameters_change(tmp_path):
    def settings(gain):
        def simulate(x):
            CALLS.append(x)
            return np.sum(gain * np.square(x))

        fun = lambda x: jax.pure_callback(simulate, jax.ShapeDtypeStruct((), x.dtype), x)
        return STUDY | {"problems": jn.Problem(fun, [2.0]), "folder": tmp_path}

    assert list(study.run(**settings(3.0)).fun) == [3, 3, 3]
    made = len(CALLS)
    assert len(study.run(**settings(3.0))) == 3
    assert len(CALLS) <= made + 5, "three points of the problem's, and two of the runs'"
    with pytest.raises(ValueError, match="problems"):
        study.run(**settings(4.0))


def test_each_run_of_a_noisy_black_box_with_a_log_has_its_own_draws(tmp_path):
    generator = np.random.default_rng(0)

    def run(seeds, folder):
        box = jn.black_box(lambda x: x @ x + generator.normal(), log=tmp_path / "calls.jsonl", version=1)
        mean = lambda task: task.x0 * np.mean([task.fun(task.x0) for _ in range(2)])
        return study.run(
            jn.Problem(box, [1.0]), {"a": mean, "b": mean}, seeds=seeds, folder=tmp_path / folder
        )

    run(2, "grown")
    table = run(4, "grown")
    assert table.fun.nunique() == 8
    assert list(run(4, "replayed").fun) == list(table.fun)


@pytest.mark.slow
def test_a_second_process_is_refused_until_the_first_is_killed(tmp_path):
    script = """
import sys, time, jax, jaxopt_nsg as jn
jax.config.update("jax_enable_x64", True)
def hang(task):
    print("running", flush=True)
    time.sleep(600)
solvers = {"halve": lambda task: task.x0 / 2, "hang": hang}
jn.study.run(jn.Problem(lambda x: x @ x, [2.0], name="p"), solvers, seeds=2, folder=sys.argv[1])
"""
    problem = jn.Problem(lambda x: x @ x, [2.0], name="p")
    second = lambda: study.run(problem, {"stay": lambda task: task.x0}, seeds=2, folder=tmp_path)
    with subprocess.Popen([sys.executable, "-c", script, tmp_path], stdout=subprocess.PIPE) as first:
        try:
            assert first.stdout.readline() == b"running\n"
            with pytest.raises(OSError, match="another call is writing"):
                second()
            while not list(tmp_path.glob("cells/*.npz")):
                time.sleep(0.05)
        finally:
            first.kill()
    second()
    table = study.load(tmp_path)
    assert list(zip(table.solver, table.fun, strict=True)) == [("halve", 1)] * 2 + [("stay", 4)] * 2
