"""A folder notices changed code, and lets unchanged code resume."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import interpolate

import jaxopt_nsg as jn
from jaxopt_nsg import extend, study
from jaxopt_nsg.study.running import runner
from jaxopt_nsg.study.storage import records
from tests.formats import calls


def stay(task):
    return task.x0


def run(folder, fun, solver=stay, **more):
    problem = jn.Problem(fun, [0.5], bounds=(0, 1), name="p", **more)
    return study.run(problem, {"s": solver}, seeds=1, starts="x0", folder=folder)


def upgrade(monkeypatch):
    monkeypatch.setattr(records, "environment", lambda: "another JAX")


def by_class_attribute(gain):
    class Simulator:
        factor = gain

        def __call__(self, x):
            return self.factor * x[0]

    return Simulator()


class Slotted:
    __slots__ = ("gain",)

    def __init__(self, gain):
        self.gain = gain

    def __call__(self, x):
        return self.gain * x[0]


def of_first(function):
    return lambda x: function(x[0])


HIDING_PLACES = {
    "class attribute": by_class_attribute,
    "slots": Slotted,
    "polynomial": lambda gain: of_first(np.polynomial.Polynomial([0, gain])),
    "poly1d": lambda gain: of_first(np.poly1d([gain, 0])),
    "spline": lambda gain: of_first(interpolate.CubicSpline([0, 0.5, 1], [0, gain / 2, gain])),
    "B-spline": lambda gain: of_first(interpolate.make_interp_spline([0, 1], [0, gain], k=1)),
}


@pytest.mark.parametrize("make", HIDING_PLACES.values(), ids=HIDING_PLACES)
def test_a_changed_black_box_or_plain_solver_is_refused(make, tmp_path):
    peer = lambda function: lambda task: function(task.x0) / 4
    for _ in range(2):
        run(tmp_path, jn.black_box(make(2.0)), peer(make(2.0)))
    with pytest.raises(
        ValueError, match=r"'p' has an objective that gives 1\.5 at a point where it gave 1\."
    ):
        run(tmp_path, jn.black_box(make(3.0)), peer(make(2.0)))
    with pytest.raises(ValueError, match=r"solvers\['s'\] has changed"):
        run(tmp_path, jn.black_box(make(2.0)), peer(make(3.0)))


def test_a_black_box_is_known_by_its_code_until_a_version_vouches_for_it(tmp_path):
    dented = lambda depth, **more: jn.black_box(lambda x: x[0] - depth * (0.01 < x[0] < 0.02), **more)
    run(tmp_path, dented(0))
    with pytest.raises(ValueError, match=r"other code.*version="):
        run(tmp_path, dented(1))
    with pytest.raises(ValueError, match="at a point where it gave"):
        run(tmp_path, jn.black_box(lambda x: 2 * x[0], version=1))
    assert list(run(tmp_path, jn.black_box(np.sum, version=1)).fun) == [0.5]


def test_a_setting_beside_one_that_the_solver_writes_is_seen(tmp_path):
    options = {"share": 0.5}

    def shrink(task):
        options["seed"] = task.seed
        return options["share"] * task.x0

    for _ in range(2):
        run(tmp_path, jnp.sum, shrink)
    options["share"] = 0.25
    with pytest.raises(ValueError, match="other code or settings"):
        run(tmp_path, jnp.sum, shrink)


def test_a_black_box_is_known_by_its_values_too(tmp_path):
    deck, folder = tmp_path / "deck", tmp_path / "study"
    deck.write_text("2")
    from_file = jn.black_box(lambda x: float(deck.read_text()) * x[0])
    for _ in range(2):
        run(folder, from_file)
    deck.write_text("2.000001")
    with pytest.raises(ValueError, match="has an objective"):
        run(folder, from_file)
    deck.unlink()
    with pytest.raises(ValueError, match="fails at the points"):
        run(folder, from_file)


def test_a_change_only_near_the_answer_is_refused(tmp_path):
    depth = tmp_path / "depth"
    dented = jn.black_box(lambda x: 1 - float(depth.read_text()) * (x[0] < 0.01))
    depth.write_text("0.5")
    run(tmp_path, dented, lambda task: [0.0])
    depth.write_text("0.25")
    with pytest.raises(ValueError, match=r"gives 0\.75 at a point where it gave 0\.5"):
        run(tmp_path, dented, lambda task: [0.0])


@pytest.mark.parametrize("changed", [lambda x: sum(x) + 1, lambda x: 2 * sum(x) + 2], ids=["all", "the rest"])
def test_a_released_folder_refuses_a_changed_black_box_even_with_the_same_minimum(
    changed, tmp_path, monkeypatch
):
    folder = shutil.copytree(Path(calls.__file__).with_name("version_1") / "finished", tmp_path / "study")
    monkeypatch.setattr(calls, "math", SimpleNamespace(fsum=changed))
    with pytest.raises(ValueError, match="'sum' has an objective that gives"):
        calls.study(folder)


def test_a_changed_black_box_constraint_is_refused_even_where_it_is_met(tmp_path):
    limit = lambda gain: jn.NonlinearConstraint(jn.black_box(Slotted(gain)), upper=10)
    for _ in range(2):
        run(tmp_path, jnp.sum, constraints=limit(2.0))
    with pytest.raises(ValueError, match="has a constraint"):
        run(tmp_path, jnp.sum, constraints=limit(3.0))


def test_a_black_box_with_a_version_is_not_evaluated_to_check_it(tmp_path):
    made = []

    def box(version):
        return jn.black_box(lambda x: made.append(x) or x[0], version=version)

    for _ in range(2):
        run(tmp_path / "study", box("mesh 1"))
    assert len(made) == 1, "the study's own measure of the answer"
    with pytest.raises(ValueError, match=r"version='mesh 1'.* now has .*version='mesh 2'"):
        run(tmp_path / "study", box("mesh 2"))


@pytest.mark.parametrize("noisy", [None, True])
def test_a_noisy_black_box_resumes_once_a_version_vouches_for_it(noisy, tmp_path):
    generator = np.random.default_rng(0)
    box = lambda gain, **more: jn.black_box(lambda x: gain * x[0] + generator.normal(), noisy=noisy, **more)
    first = run(tmp_path, box(2))
    with pytest.raises(ValueError, match=r"is noisy.*version="):
        run(tmp_path, box(2))
    with pytest.raises(ValueError, match="other code"):
        run(tmp_path, box(3))
    assert run(tmp_path, box(2, version=1)).fun.item() == first.fun.item()


def test_a_logged_black_box_is_checked_by_its_values(tmp_path):
    (gain := tmp_path / "gain").write_text("2")
    box = lambda: jn.black_box(lambda x: float(gain.read_text()) * (1 + x[0]), log=tmp_path / "calls")
    assert run(tmp_path / "study", box()).equals(run(tmp_path / "study", box()))
    gain.write_text("3")
    with pytest.raises(ValueError, match="has changed"):
        run(tmp_path / "study", box())


def test_a_jax_function_is_known_by_its_program_and_its_derivative_rule(tmp_path):
    def with_slope(slope, name):
        fun = jax.custom_jvp(lambda x: jnp.sum(x))
        fun.defjvp(lambda x, dx: (fun(*x), slope * jnp.sum(*dx)))
        inner = lambda x: fun(x)
        inner.__name__ = name
        return jax.jit(inner)

    run(tmp_path, with_slope(1.0, "first"))
    run(tmp_path, with_slope(1.0, "renamed"))
    with pytest.raises(ValueError, match="computes something else"):
        run(tmp_path, with_slope(2.0, "first"))


def test_after_an_upgrade_a_jax_function_is_known_by_its_values(tmp_path, monkeypatch):
    run(tmp_path, lambda x: x[0] ** 2)
    upgrade(monkeypatch)
    run(tmp_path, lambda x: x[0] * x[0])
    with pytest.raises(ValueError, match=r"gives 0\.125 at a point where it gave 0\.25"):
        run(tmp_path, lambda x: x[0] ** 3)
    with pytest.raises(ValueError, match="differs in f_star"):
        run(tmp_path, lambda x: x[0] ** 2, f_star=0)


@pytest.mark.filterwarnings("ignore:.*(begun with|mixes runs)")
def test_a_released_folder_knows_its_jax_problem_under_the_same_jax_and_under_another(tmp_path):
    def resume(fun, name, jax_version):
        folder = shutil.copytree(Path(__file__).with_name("format_1_jax"), tmp_path / name)
        manifest = json.loads((folder / "study.json").read_text())
        manifest["versions"]["jax"] = jax_version
        (folder / "study.json").write_text(json.dumps(manifest))
        problem = jn.Problem(fun, [4.0], name="square", f_star=0)
        return study.run(problem, {"stay": stay}, seeds=1, folder=folder)

    if jax.__version__ == "0.10.2":
        assert list(resume(lambda x: x[0] ** 2, "same", jax.__version__).fun) == [16]
    with pytest.raises(ValueError, match="has changed"):
        resume(lambda x: 2 * x[0], "equal at the answer", jax.__version__)
    with pytest.warns(UserWarning, match="another JAX"):
        resume(lambda x: x[0] * x[0], "upgraded", "0.1")
    with pytest.raises(ValueError, match="gives 8 at a point where it gave 4"):
        resume(lambda x: x[0] ** 3, "upgraded and changed", "0.1")


def test_bytecode_of_another_python_is_not_taken_for_a_change(tmp_path):
    run(tmp_path, jnp.sum)
    manifest = json.loads((tmp_path / "study.json").read_text())
    manifest["settings"]["solvers"]["s"]["code"] = {"digest": "other", "versions": {"python": "3.0"}}
    (tmp_path / "study.json").write_text(json.dumps(manifest))
    with pytest.warns(UserWarning, match="cannot be compared"):
        run(tmp_path, jnp.sum)


@pytest.fixture
def nothing_runs(monkeypatch):
    """Solvers are traced and entered in the folder, but not compiled."""
    monkeypatch.setattr(runner, "dispatch", lambda *work: None)
    monkeypatch.setattr(runner, "assemble", lambda *runs: runner.pd.DataFrame({"status": []}))


@pytest.mark.parametrize("fun", [jnp.sum, jn.black_box(np.sum)], ids=["jax", "black box"])
def test_a_changed_optax_optimiser_is_refused(fun, tmp_path, nothing_runs, monkeypatch):
    run(tmp_path, fun, jn.from_optax(optax.adam(1e-4)))
    run(tmp_path, fun, jn.from_optax(optax.adam(learning_rate=1e-4)))
    with pytest.raises(ValueError, match="'s' computes something else"):
        run(tmp_path, fun, jn.from_optax(optax.adam(0.1)))
    upgrade(monkeypatch)
    with pytest.raises(ValueError, match="'s' has other code or settings"):
        run(tmp_path, fun, jn.from_optax(optax.adam(0.1)))


@extend.pytree
class Fixed(extend.Direction):
    def init(self, objective, x):
        return None

    def turn(self, state, move):
        return -float(os.environ["STEP"]) * move.gradient, 1.0, state


FIXED = extend.descent(Fixed(), line_search=jn.line_searches.armijo())


@pytest.mark.slow
def test_a_step_rule_is_known_by_its_program_in_another_process_too(tmp_path, nothing_runs, monkeypatch):
    monkeypatch.setenv("STEP", "0.5")
    script = f"""
import jax
jax.config.update("jax_enable_x64", True)
from tests.study.test_identity import *
runner.dispatch = lambda *work: sys.exit()
run({str(tmp_path)!r}, jnp.sum, FIXED)
"""
    subprocess.run([sys.executable, "-c", script], cwd=Path(__file__).parents[2], check=True)
    run(tmp_path, jnp.sum, FIXED)
    monkeypatch.setenv("STEP", "0.25")
    with pytest.raises(ValueError, match="'s' computes something else"):
        run(tmp_path, jnp.sum, FIXED)
