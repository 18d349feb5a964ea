"""The short forms of the races. They check the answers, never the times."""

import functools
import json
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

from experiments import demo
from experiments.benchmarks import __main__ as every_benchmark
from experiments.benchmarks import local, units, units_cases

pytestmark = pytest.mark.slow

ENTRIES = {entry.name: entry for entry in units.ENTRIES}


def test_the_demo_prints_its_table_and_saves_its_plot(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(demo, "PROBLEMS", {"branin": 2})
    demo.main(["--out", str(tmp_path)])
    rows = [line.split("|") for line in capsys.readouterr().out.splitlines() if line.startswith("| branin")]
    assert [float(row[3]) for row in rows] == [1, 1, 1, 1]
    assert (tmp_path / "convergence.png").read_bytes().startswith(b"\x89PNG")


def test_every_local_racer_solves_rosenbrock(tmp_path):
    pytest.importorskip("optimistix"), pytest.importorskip("jaxopt")
    local.main(["--quick", "--out", str(tmp_path)])
    table = pd.read_csv(tmp_path / "problems.csv")
    assert table.solver.nunique() == 7
    assert (table.solved == 1).all()


def test_benchmarks_share_one_report(tmp_path):
    pytest.importorskip("noisyopt"), pytest.importorskip("cma")
    every_benchmark.main(["--quick", "--out", str(tmp_path), "--only", "cutest", "nist", "units", "noise"])
    page = (tmp_path / "report.html").read_text()
    assert all(f"<h1>{title}</h1>" in page for title in ("CUTEst", "NIST", "Units", "Noise"))
    assert pd.read_csv(tmp_path / "nist" / "runs.csv").solved.all()
    assert pd.read_csv(tmp_path / "units" / "runs.csv").query("dtype == 'float64'")["restated success"].all()
    assert pd.read_csv(tmp_path / "cutest" / "report.csv").solved.all()
    assert pd.read_csv(tmp_path / "noise" / "errors.csv")["jn.nsgsp()"].item() < 0.1


def test_the_races_of_fits_and_of_sparse_recovery(tmp_path):
    every_benchmark.main(["--quick", "--out", str(tmp_path), "--only", "fits", "sparse_recovery"])
    assert (pd.read_csv(tmp_path / "fits" / "batches.csv").solved == 1).all()
    networks = pd.read_csv(tmp_path / "fits" / "networks.csv")
    np.testing.assert_allclose(networks.fun, networks.fun.min(), rtol=1e-6)
    products = pd.read_csv(tmp_path / "sparse_recovery" / "products.csv")
    assert products["ends well"].all() and (products.ours < products.FISTA).all()


def test_the_races_on_grids_and_fronts(tmp_path):
    every_benchmark.main(["--quick", "--out", str(tmp_path), "--only", "discrete", "mixint", "fronts"])
    assert (pd.read_csv(tmp_path / "discrete" / "designs.csv").solved == 1).all()
    assert pd.read_csv(tmp_path / "mixint" / "runs.csv").query("solver == 'ours'").met.item() == 100
    assert pd.read_csv(tmp_path / "fronts" / "fronts.csv")["exact gradients"].item() < 0.05


def test_the_races_for_few_evaluations(tmp_path):
    names = ["hock_schittkowski", "more_wild", "simulations"]
    every_benchmark.main(["--quick", "--out", str(tmp_path), "--only", *names])
    constrained, unconstrained, designs = (pd.read_csv(tmp_path / name / "report.csv") for name in names)
    assert constrained.solved.all() and np.isfinite(designs.calls).all()
    assert unconstrained.query("solver == 'default'").solved.all()


def test_a_sample_of_random_units_keeps_the_successes_and_claims_no_false_one():
    sample = {
        "bfgs, autodiff, none": "float32",
        "lbfgs, central, bounds": "float32",
        "nsgsp, full SPSA, bounds": "float64",
        "nsg, autodiff, projection": "float64",
        "augmented_lagrangian, autodiff, nonlinear": "float32",
        "reduced_gradient, autodiff, dense": "float64",
    }
    runs = [units.run(ENTRIES[name], dtype, 240, seed=1) for name, dtype in sample.items()]
    table = pd.concat(runs, ignore_index=True)
    assert table["plain success"].mean() >= 0.95
    assert table[table["plain success"]]["restated success"].mean() >= 0.99
    assert table[table["plain false"] | table["restated false"]].to_dict("index") == {}


TRAPS = json.loads(Path(__file__).with_name("traps.json").read_text())
UNSOLVED = (
    "a careless box makes a violation look small",
    "a nudge lands on a higher plateau",
    "rounding of the rows lowers a far vertex",
    "rounding hides the slope of a valley's floor",
)
"""Their solvers do not reach the answer, and must not claim to. Every other trap must end in success."""


@functools.cache
def compiled(solver):
    return jax.jit(jax.vmap(functools.partial(units.solve, ENTRIES[solver])))


def sprung(name):
    """Whether the trap's solve claims success, and its error as a share of the error at the start."""
    trap = TRAPS[name]
    fields = dict(trap["statement"])
    function = np.array([list(units_cases.FUNCTIONS).index(fields.pop("function"))])
    case = units_cases.Statement(function, **{key: np.array([v], trap["dtype"]) for key, v in fields.items()})
    result = compiled(trap["solver"])(case, np.array([trap["seed"]]))
    error = units_cases.excess(case, result.x) / units_cases.excess(case, case.x0)
    return result.success.item(), abs(error.item())


@pytest.mark.xdist_group("traps")
@pytest.mark.parametrize("name", [name for name in TRAPS if name not in UNSOLVED])
def test_a_trap_in_odd_units_is_solved(name):
    success, error = sprung(name)
    assert success and error <= units.ACCURACY[TRAPS[name]["dtype"]]


@pytest.mark.xdist_group("traps")
@pytest.mark.parametrize("name", UNSOLVED)
def test_a_trap_beyond_its_solver_brings_no_false_success(name):
    success, error = sprung(name)
    assert not success or error <= units.ACCURACY[TRAPS[name]["dtype"]]


def test_the_first_answer_and_the_overhead_are_measured(tmp_path):
    every_benchmark.main(["--quick", "--out", str(tmp_path), "--only", "first_answer", "overhead"])
    assert pd.read_csv(tmp_path / "first_answer" / "first_answer.csv").call.tolist() == ["no constraints"]
    overhead = pd.read_csv(tmp_path / "overhead" / "overhead.csv")
    assert overhead["C solves"].item() == overhead["jn.nsg() solves"].item() == 1
