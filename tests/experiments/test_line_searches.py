import numpy as np
import pandas as pd
import pytest

import problems
from experiments import line_searches

pytestmark = pytest.mark.slow


def test_the_quick_form_writes_the_report_and_the_tables(tmp_path):
    line_searches.main(["--quick", "--out", str(tmp_path)])

    runs = pd.read_csv(tmp_path / "runs.csv")
    assert len(runs) == 2 * 4 * 6
    # The function is a convex quadratic in two variables.
    assert runs[runs.variant == "guarded"].solved.all()
    assert (runs[(runs.search == "LM") & (runs.direction != "SD")].nit == 2).all()

    ranking = pd.read_csv(tmp_path / "ranking_0.0001.csv", index_col="combination")
    assert len(ranking) == 24
    assert ranking.loc["SD-GC", ["paper rank", "paper wins", "paper solved"]].tolist() == [1, 4, 9]
    page = (tmp_path / "report.html").read_text()
    assert page.count('alt="Performance profile:') == page.count('alt="Data profile') == 2
    opening = page[: page.index("<table")]
    assert all(fact in opening for fact in ("they solved 15 of 15", "a quick run", "no seeds", "100,000"))


def test_a_run_costs_what_the_protocol_says():
    problem = problems.get("coupled_quadratic")
    x, cost = np.array([-3.0, -3.0]), 1 + 4
    value = lambda x: x[0] ** 2 + 4 * x[1] ** 2 + 2 * x[0] * x[1]
    while np.linalg.norm(g := np.array([[2, 2], [2, 8]]) @ x) > 1e-4 * (1 + value(x)):
        halvings = next(k for k in range(60) if value(x - g / 2**k) <= value(x) - 1e-4 * g @ g / 2**k)
        x, cost = x - g / 2**halvings, cost + 1 + halvings + 4

    row = line_searches.solve(problem, 1e-4, "plain", "SD", "ABC")
    assert (row["solved"], row["cost"]) == (True, cost)
    assert row["error"] == pytest.approx(value(x), rel=1e-4)


def test_a_low_value_without_the_stop_rule_is_not_solved(monkeypatch):
    monkeypatch.setattr(line_searches, "MAX_EVALS", 100)
    row = line_searches.solve(problems.get("coupled_quadratic"), 1e-12, "plain", "SD", "ABC")
    assert row["error"] < line_searches.ACCURACY
    assert (row["solved"], row["ending"]) == (False, "MAX_EVALS")
