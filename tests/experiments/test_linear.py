import multiprocessing
import sys

import numpy as np
import pandas as pd
import pytest

from experiments import sprgb
from experiments.benchmarks import linear

pytestmark = pytest.mark.slow


def test_the_experiment_sets_its_runs_beside_the_papers(tmp_path):
    tables = sprgb.main(["--quick", "--seeds", "2", "--out", str(tmp_path)])
    values = tables["Table 2 values"].loc["bilinear"]
    assert (values["f*"], values["paper RGB"]) == (-13, -8)
    assert values["sprgb"] == pytest.approx(-13)
    assert values.notna().all()
    opening = (tmp_path / "report.html").read_text().split("<table")[0]
    assert all(fact in opening for fact in ("our SPRGB 2 of 2", "a quick run", "2 seeds", "500 iterations"))


def test_rounding_does_not_put_a_published_value_below_the_optimum():
    printed = pd.read_csv(sprgb.PUBLISHED / "sprgb_medium.csv", comment="#", index_col="problem")
    optimum = pd.Series({problem.name: problem.f_star for problem in sprgb.problems.suite("sprgb_medium")})
    assert sprgb.below_optimum(printed.fun[printed.method == "SPRGB"], optimum) == ["hs62", "hs112"]


def test_the_benchmark_judges_every_racer_alike(tmp_path):
    linear.main(["--quick", "--out", str(tmp_path)])
    table = pd.read_csv(tmp_path / "medium.csv")
    assert list(table.solver) == ["reduced_gradient", "SLSQP", "trust-constr"]
    assert (table.solved == 1).all()


@pytest.mark.skipif(sys.platform != "linux", reason="memory is reported on Linux only")
def test_a_run_is_not_charged_for_its_parents_memory():
    np.ones(2**27).sum()
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        assert 0 < pool.apply(linear.peak_megabytes) < 1024 < linear.peak_megabytes()
