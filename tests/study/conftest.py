import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot

from jaxopt_nsg.study.table import Accuracy, RunRecord, tabulate

matplotlib.use("agg")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture
def table_of():
    """Build a table from {(problem, solver): [(fun, cost), ...]}, where None is a run that raised."""

    def run(problem, solver, seed, outcome):
        if outcome is None:
            return RunRecord(problem, solver, seed, 1, 0.0, False, message=f"ValueError: {solver}")
        fun, cost, maxcv = (*outcome, 0.0)[:3]
        return RunRecord(
            *(problem, solver, seed, 1, 0.0, False, fun, maxcv, "MAX_EVALS"),
            nfev=cost,
            time=1.0,
            x=np.array([seed]),
            curve_cost=np.array([1.0, cost]),
            curve_fun=np.array([100.0, fun]),
            curve_maxcv=np.array([0.0, maxcv]),
        )

    return lambda cells: tabulate(
        [
            run(*cell, seed, outcome)
            for cell, outcomes in cells.items()
            for seed, outcome in enumerate(outcomes)
        ],
        Accuracy(),
    )


@pytest.fixture(scope="module", autouse=True)
def compiled_as_workers_do(optimised):
    """Tables from other processes are compared bit for bit."""
