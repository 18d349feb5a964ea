"""What a release stored still opens and continues, and what it named is still there."""

import json
import shutil
from pathlib import Path

import chex
import jax
import numpy as np
import pandas as pd
import pytest

import jaxopt_nsg as jn
from tests.formats import calls, signatures

pytestmark = [
    pytest.mark.filterwarnings("ignore:.*was begun with other versions"),
    pytest.mark.filterwarnings("ignore:The table mixes runs"),
]

HERE = Path(__file__).parent
VERSION_1 = HERE / "version_1"
each_version = pytest.mark.parametrize("version", calls.STORED_RUNS)


SAVED = [(version, name) for version, runs in calls.STORED_RUNS.items() for name in runs]
# The versions of one run share a worker, which then compiles its solve once.
SAVED_POINTS = [
    pytest.param(version, name, marks=pytest.mark.xdist_group(f"saved-{name}"))
    for version, name in SAVED
    if name != "pareto"
]


@pytest.mark.parametrize(("version", "name"), SAVED)
def test_a_saved_run_opens_whole(version, name):
    run, saved = calls.RUNS[name], jn.load(HERE / version / "results" / f"{name}.npz")
    assert 0 < saved.nfev + saved.njev <= run.cost
    assert saved.message and repr(saved).startswith("Result")
    if version != "version_1":
        assert saved.status == jn.Status.MAX_EVALS and not saved.success
    if name == "pareto":
        assert saved.x.shape == (5, 3) and saved.stationary.shape == (5,) and saved.valid.any()
        np.testing.assert_allclose(saved.fun[saved.valid], jax.vmap(calls.two_bowls)(saved.x[saved.valid]))
    else:
        value = calls.numpy_bowl(saved.x) + 0.75 * np.sum(np.abs(saved.x)) * ("regularizer" in run.options)
        assert saved.fun == pytest.approx(value, abs=1e-2 if "noisy" in name else 1e-12)
    if run.door is jn.least_squares:
        np.testing.assert_allclose(saved.residuals, calls.residuals(saved.x))
    assert (saved.multipliers is not None) == ("constraints" in run.options)
    assert (saved.history is not None) == ("history" in run.options)


@pytest.mark.slow
@pytest.mark.parametrize(("version", "name"), SAVED_POINTS)
def test_a_saved_run_continues_to_the_minimiser(version, name):
    """The path is free, since a state that has been redesigned continues from its best point."""
    run, saved = calls.RUNS[name], jn.load(HERE / version / "results" / f"{name}.npz")
    minimiser = calls.ON_PLANE if "constraints" in run.options else calls.CENTRE
    result = calls.solve(name, state=saved.state, max_evals=20_000)
    np.testing.assert_allclose(result.x, minimiser if run.minimiser is None else run.minimiser, atol=0.02)
    assert result.nfev > saved.nfev and result.njev >= saved.njev and result.nit >= saved.nit
    if "constraints" in run.options:
        np.testing.assert_allclose(result.multipliers, -np.sinh(0.5), atol=0.02)
    if "history" in run.options:
        assert result.history.fun[0] == pytest.approx(float(calls.bowl(calls.START)))

    unmoved = calls.solve(name, state=saved.state, max_evals=int(saved.nfev + saved.njev))
    assert unmoved.nit == saved.nit
    assert unmoved.fun <= saved.fun + 0.01


@pytest.mark.slow
def test_a_saved_front_continues_to_the_pareto_set():
    saved = jn.load(HERE / "version_2" / "results" / "pareto.npz")
    result = calls.solve("pareto", state=saved.state, max_evals=20_000)
    assert result.success and result.valid.all() and result.nfev > saved.nfev
    shifts = result.x - calls.CENTRE
    assert np.ptp(shifts, axis=1).max() < 0.02
    np.testing.assert_allclose(shifts[np.array([0, -1]), 0], [0, 1], atol=0.02)

    unmoved = calls.solve("pareto", state=saved.state, max_evals=int(saved.nfev + saved.njev))
    np.testing.assert_allclose(unmoved.fun, saved.fun)


def test_an_old_state_that_is_saved_again_or_batched_still_continues(tmp_path):
    jn.save(tmp_path / "again", jn.load(VERSION_1 / "results" / "default.npz"))
    states = jax.tree.map(lambda leaf: np.stack([leaf, leaf]), jn.load(tmp_path / "again").state)
    assert jax.vmap(lambda state: calls.solve("default", state=state))(states).success.all()
    with pytest.raises(ValueError, match=r"jax\.vmap"):
        calls.solve("default", state=states)


def test_an_old_state_of_another_call_is_refused():
    state = jn.load(VERSION_1 / "results" / "default-linear.npz").state
    for fun, x0 in [(calls.bowl, calls.START), (lambda x: x @ x, np.ones(4))]:
        with pytest.raises(ValueError, match="different call"):
            jn.minimize(fun, x0, state=state)


@each_version
@pytest.mark.parametrize(("name", "stored"), [("finished", 6), ("unfinished", 4)])
def test_a_study_folder_resumes_and_keeps_its_rows(version, name, stored, tmp_path):
    folder = shutil.copytree(HERE / version / name, tmp_path / name)
    before = jn.study.load(folder)
    table = calls.study(folder)
    assert (len(before), len(table)) == (stored, 6)
    pd.testing.assert_frame_equal(table[table.solver.isin(before.solver)].reset_index(drop=True), before)
    np.testing.assert_allclose(table.fun, -2)


@each_version
def test_a_study_folder_knows_every_solver_and_setting_again(version, tmp_path, monkeypatch):
    monkeypatch.setattr("jaxopt_nsg.study.running.runner.dispatch", lambda *work: None)
    monkeypatch.setattr(
        "jaxopt_nsg.study.running.runner.assemble", lambda *runs: pd.DataFrame({"status": []})
    )
    folder, solvers = (
        shutil.copytree(HERE / version / "every_solver", tmp_path / "s"),
        calls.every_kind_of_solver(),
    )
    calls.study(folder, solvers)
    with pytest.raises(ValueError, match=r"other settings: solvers\['s1'\] has changed(;|\.) (?!solvers)"):
        calls.study(folder, solvers | {"s1": jn.nsg(step="bb1")})


def test_a_setting_that_was_recorded_under_a_former_name_is_still_compared(tmp_path):
    folder = shutil.copytree(HERE / "version_2" / "every_solver", tmp_path / "s")
    solvers = calls.every_kind_of_solver()
    (name,) = (name for name, solver in solvers.items() if "cma_share=0.2" in repr(solver))
    with pytest.raises(ValueError, match="has changed"):
        calls.study(folder, {name: jn.penalty(jn.pso_nsg(cma_share=0.3))})


@pytest.mark.slow
def test_a_log_replays_each_call_and_a_solve_adds_only_what_it_lacks(tmp_path):
    log = Path(shutil.copy(HERE / "version_2" / "calls.jsonl", tmp_path))
    stored = log.read_text()
    entries = [json.loads(line) for line in stored.splitlines()]
    box = calls.logged(log, lambda x, shift: pytest.fail("A call in the log was made again."))
    for entry in (entry for entry in entries if entry["repeat"] == 0):
        x = np.array(entry["x"])
        chex.assert_trees_all_close(box(x, np.float64(0.25)), calls.simulation(x, 0.25), rtol=1e-14)

    made = []
    result = calls.solve_logged(
        calls.logged(log, lambda *inputs: made.append(1) or calls.simulation(*inputs))
    )
    assert result.success and len(made) < result.nfev
    np.testing.assert_allclose(result.x, calls.CENTRE + 0.25, atol=1e-4)
    assert log.read_text().startswith(stored)
    assert len(log.read_text().splitlines()) == len(entries) + len(made)


def test_a_solver_prints_as_the_call_that_made_it():
    text = "jn.multistart(inner=jn.nsg(oracle=jn.spsa(pairs='full'), step='bb1'), polish_steps=7)"
    assert repr(eval(text)) == text
    assert repr(jn.published.nsg(memory=10)) == "jn.published.nsg()"
    assert "armijo" not in repr(jax.tree.map(lambda leaf: leaf / 2, jn.line_searches.armijo()))


def test_no_released_name_or_argument_has_gone():
    current = signatures.public_names()
    for name, released in json.loads(signatures.RELEASED.read_text()).items():
        assert name in current
        now = {parameter[0]: (place, *parameter[1:]) for place, parameter in enumerate(current[name])}
        for place, (argument, kind, default) in enumerate(released):
            assert argument in now, name
            assert now[argument][1] == kind and (kind == "KEYWORD_ONLY" or now[argument][0] == place), name
            assert default is None or now[argument][2] == default, (name, argument)
        added = now.keys() - {parameter[0] for parameter in released}
        assert [argument for argument in added if now[argument][2] is None] == [], name
