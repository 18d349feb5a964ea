"""The references of the benchmark on real data, and its short form."""

import numpy as np
import pandas as pd
import pytest

pytest.importorskip("statsmodels")
pytest.importorskip("sklearn")

from experiments.benchmarks import real_data
from experiments.benchmarks.real_data_models import HALVES, models
from experiments.benchmarks.real_data_references import KKT_ERROR, reference

pytestmark = pytest.mark.slow


def test_each_half_has_every_family():
    families = [[model.family for model in models().values() if model.half == half] for half in HALVES]
    assert families[0] == families[1] and len(models()) >= 32


@pytest.mark.parametrize("name", models())
def test_a_reference_meets_its_kkt_conditions(name):
    model = models()[name]
    for dtype in real_data.DTYPES:
        solution = reference(model, dtype)
        assert solution.kkt_error <= KKT_ERROR
        assert (solution.active > 0) == (model.family in ("lasso", "bounds", "linear", "nonlinear"))
        assert real_data.judge(model, dtype, solution.x)["right"]
        assert not real_data.judge(model, dtype, np.zeros(model.size))["right"]


def test_the_short_form_has_no_false_success(tmp_path):
    real_data.main(["--quick", "--out", str(tmp_path)])
    runs = pd.read_csv(tmp_path / "runs.csv")
    assert (runs.success & runs.right).groupby(runs.model).any().all()
    assert runs[runs.success & ~runs.right].to_dict("index") == {}


@pytest.mark.parametrize(("name", "count"), [("trend/gdp cubic", 1000), ("lasso/digits", 100)])
def test_neither_rounding_nor_a_kink_passes_for_a_minimum_in_float32(name, count):
    runs = real_data.run(models()[name], "float32", "exact", count)
    assert runs.success.any()
    assert runs[runs.success & ~runs.right].to_dict("index") == {}
