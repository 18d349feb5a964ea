"""The short forms of the races. They check the answers, never the times."""

import jax
import numpy as np
import pandas as pd
import pytest

from experiments import demo
from experiments.benchmarks import __main__ as every_benchmark
from experiments.benchmarks import local, units, units_cases

pytestmark = pytest.mark.usefixtures("quick_compilation")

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


# Each is the solver, the dtype, and the count, seed and index of the draw.
TRAPS = {
    "a secant climbs an exponential wall": ("conjugate_gradient, autodiff, bounds", "float64", 1320, 2, 783),
    "a nudge lands on a higher plateau": ("spall, one pair, bounds", "float64", 1320, 2, 883),
    "wide differences see only a trend": ("augmented_lagrangian, autodiff, dense", "float32", 1320, 2, 712),
    "a decay rate leaps onto its plateau": ("lbfgs, central, bounds", "float32", 240, 1, 70),
    "curvature is left over from far away": ("bfgs, autodiff, none", "float32", 480, 1, 344),
}


@pytest.mark.parametrize("trap", TRAPS)
def test_a_wrong_first_length_brings_no_false_success(trap):
    name, dtype, count, seed, index = TRAPS[trap]
    entry = ENTRIES[name]
    drawn = units_cases.draw(count, entry.constraint, entry.boxes or ("open",), np.dtype(dtype), seed)[1]
    case = jax.tree.map(lambda field: field[index : index + 1], drawn)
    result = jax.jit(jax.vmap(lambda statement: units.solve(entry, statement, index)))(case)
    error = units_cases.excess(case, result.x) / units_cases.excess(case, case.x0)
    assert error.item() <= units.ACCURACY[dtype] or not result.success.item()
