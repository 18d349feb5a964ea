import pandas as pd
import pytest

from experiments import pso_nsg
from experiments.benchmarks import bbob, swarms

pytestmark = pytest.mark.slow


def test_the_experiment_sets_our_figures_beside_the_papers(tmp_path, monkeypatch):
    monkeypatch.setattr(pso_nsg, "METHODS", {pso_nsg.RECOMMENDED: pso_nsg.METHODS[pso_nsg.RECOMMENDED]})
    pso_nsg.main(["--seeds", "2", "--problems", "S3A4", "--out", str(tmp_path)])
    table = pd.read_csv(tmp_path / "table_3.csv", index_col="solver")
    assert table.loc[pso_nsg.PRINTED, "paper mean"] == 1.7e-10
    assert table.loc[pso_nsg.RECOMMENDED, "position_error"] < 1e-4
    assert table.loc[pso_nsg.FITTED, "position_error"] < 1e-4
    assert pd.read_csv(tmp_path / "noisy_networks.csv").position_error.between(1e-3, 0.1).all()
    opening = (tmp_path / "report.html").read_text().split("<table")[0]
    assert "our PSO-NSG solved 2 of 2 runs" in opening
    assert "differs from the full run by --seeds 2 --problems S3A4" in opening


def test_every_published_row_names_a_problem_that_is_run():
    names = {p.name for suite in ("pso_nsg", "pso_nsg_boxes") for p in pso_nsg.problems.suite(suite)}
    assert set(pd.read_csv(pso_nsg.PUBLISHED, comment="#").problem) == names - {"S500A50"}


def test_the_swarm_race_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    swarms.main(["--quick", "--out", "out"])
    table = pd.read_csv("out/swarms.csv", index_col=["problem", "solver"])
    assert table["median f"].drop("floor", level="solver").max() < 0.1
    assert [path.name for path in tmp_path.iterdir()] == ["out"]


def test_the_bbob_race_runs_and_resumes(tmp_path):
    bbob.main(
        ["--quick", "--out", str(tmp_path), "--solvers", "pso_nsg", "pso_nsg_without_cma", "basinhopping"]
    )
    table = pd.read_csv(tmp_path / "runs.csv")
    assert table.calls.max() <= 200
    assert table.query("solver == 'basinhopping' and function == 1").met.item() == 100
    bbob.main(["--quick", "--out", str(tmp_path)])
    again = pd.read_csv(tmp_path / "runs.csv")
    pd.testing.assert_frame_equal(again.head(6), table.head(6))
    assert again.solver.nunique() == 6
