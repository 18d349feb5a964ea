import collections
import json
import os
import pickle
import subprocess
import sys
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_nsg as jn
from tests.contract.roster import KINDS_OF_STATE

FORMAT_1 = Path(__file__).with_name("format_1.npz")
"""`solve(max_steps=2)` as the first release saved it. Never write it again after that release."""
START = {"a": 0.0, "b": (np.zeros(2), [np.ones((1, 1))])}


def bowl(x):
    value = (x["a"] - 1) ** 2 + jnp.sum(jnp.cosh(x["b"][0] - 2)) + jnp.sum(x["b"][1][0] ** 2)
    return value, {"twice": 2 * x["a"], "half": x["a"].astype(jnp.bfloat16)}


def solve(x0=START, **options):
    return jn.minimize(bowl, x0, jn.nsg(), has_aux=True, history=jn.History(capacity=8), **options)


@pytest.fixture
def saved(tmp_path):
    jn.save(tmp_path / "run", solve(max_steps=2))
    return tmp_path / "run"


@pytest.mark.slow
def test_every_solver_continues_exactly_in_a_new_process(tmp_path):
    for half in ("first", "second"):
        command = [sys.executable, "-m", "tests.runtime.resuming", half, str(tmp_path)]
        subprocess.run(command, check=True, cwd=Path(__file__).parents[2])
    for name in KINDS_OF_STATE:
        unbroken, stopped, continued = (
            jn.load(tmp_path / f"{name}.{part}") for part in ("unbroken", "stopped", "continued")
        )
        assert 0 < stopped.nfev < unbroken.nfev, name
        chex.assert_trees_all_equal(continued, unbroken, custom_message=name)


def test_a_result_comes_back_whole(saved):
    loaded, result = jn.load(saved), solve(max_steps=2)
    public = lambda r: (r.x, r.fun, r.status, r.nit, r.nfev, r.aux, r.history, r.multipliers)
    chex.assert_trees_all_equal(public(loaded), public(result), strict=True)
    assert repr(loaded) == repr(result)


def test_format_1_still_opens_and_continues():
    loaded = jn.load(FORMAT_1)
    assert (loaded.nit, loaded.status) == (2, jn.Status.MAX_STEPS)
    np.testing.assert_allclose(loaded.fun, bowl(loaded.x)[0])
    np.testing.assert_allclose(loaded.history.fun[0], 2 + 2 * np.cosh(2))
    result = solve(max_steps=100, state=loaded.state)
    assert result.success and result.fun == pytest.approx(2)


def test_a_batch_of_states_continues_under_vmap(tmp_path):
    fun = lambda x: jnp.sum(jnp.cosh(x * jnp.array([1, 3])))
    run = jax.vmap(lambda x0, steps, state: jn.minimize(fun, x0, max_steps=steps, state=state), (0, None, 0))
    starts = np.array([[1.0, 2.0], [-2.0, 0.5]])
    jn.save(tmp_path / "batch", run(starts, 2, None).state)
    state = jn.load(tmp_path / "batch")
    chex.assert_trees_all_close(run(starts, 5, state), run(starts, 5, None), rtol=1e-10)
    with pytest.raises(ValueError, match=r"jax\.vmap"):
        jn.minimize(fun, starts[0], state=state)


def test_own_classes_come_back_as_dicts(saved):
    point = collections.namedtuple("Point", "u v")(np.ones(2), {3: np.zeros(1)})
    jn.save(saved, jn.Result(**vars(jn.load(saved)) | {"x": point}))
    chex.assert_trees_all_equal(jn.load(saved).x, point._asdict())


def test_a_state_of_another_call_is_refused(saved):
    state = jn.load(saved).state
    with pytest.raises(ValueError, match="different call"):
        jn.minimize(lambda x: x @ x, np.ones(4), jn.lbfgs(), state=state)
    with jax.enable_x64(False), pytest.raises(ValueError, match="jax_enable_x64"):
        solve(state=state)


@pytest.mark.parametrize(
    ("offset", "byte"), [(10, 99), (8, 1), (6, 255)], ids=["method", "cipher", "release"]
)
def test_a_zip_header_that_names_something_unknown_is_damage(saved, offset, byte):
    content = bytearray(saved.read_bytes())
    content[content.index(b"PK\x01\x02") + offset] = byte
    saved.write_bytes(content)
    with pytest.raises(ValueError, match="truncated or damaged"):
        jn.load(saved)


def test_truncated_and_damaged_files_are_named(saved):
    whole = saved.read_bytes()
    middle = whole.index(b'"fields"')
    for content in (b"", whole[:1], whole[:300], whole[:-20], whole[:middle] + b"?" + whole[middle + 1 :]):
        saved.write_bytes(content)
        with pytest.raises(ValueError, match="run is truncated or damaged"):
            jn.load(saved)


def test_foreign_and_newer_files_are_named(tmp_path):
    path = tmp_path / "file.npz"
    for write in (lambda: path.write_bytes(pickle.dumps([1])), lambda: np.savez(path, x=np.ones(2))):
        write()
        with pytest.raises(ValueError, match=r"not written by jn\.save"):
            jn.load(path)
    manifest = json.dumps({"kind": "jaxopt-nsg result", "format": 99}).encode()
    np.savez(path, manifest=np.frombuffer(manifest, np.uint8))
    with pytest.raises(ValueError, match=r"format 99.*Upgrade"):
        jn.load(path)


def test_a_failed_save_leaves_the_old_file(saved, monkeypatch):
    def full_disk(_):
        raise OSError("No space left on device")

    before = saved.read_bytes()
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        jn.save(saved, solve(max_steps=3))
    assert saved.read_bytes() == before and list(saved.parent.iterdir()) == [saved]
