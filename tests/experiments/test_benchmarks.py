"""The short forms of the races. They check the answers, never the times."""

import pandas as pd
import pytest

from experiments import demo
from experiments.benchmarks import __main__ as every_benchmark
from experiments.benchmarks import local

pytestmark = pytest.mark.usefixtures("quick_compilation")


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
    every_benchmark.main(["--quick", "--out", str(tmp_path), "--only", "cutest", "noise"])
    page = (tmp_path / "report.html").read_text()
    assert "<h1>CUTEst</h1>" in page and "<h1>Noise</h1>" in page
    assert pd.read_csv(tmp_path / "cutest" / "report.csv").solved.all()
    assert pd.read_csv(tmp_path / "noise" / "errors.csv")["jn.nsgsp()"].item() < 0.1
