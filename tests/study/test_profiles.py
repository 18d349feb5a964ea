"""Profiles of four solvers on four problems, with a tie, failures and a problem that nobody solves."""

import numpy as np
import pytest

from jaxopt_nsg import study

FAILS = (5, 1)  # Cheap, but not solved.
COSTS = {
    "p": [(0, 10), (0, 10), (0, 40), FAILS],
    "q": [(0, 20), (0, 60), (0, 30), None],
    "r": [None, FAILS, (0, 50), FAILS],
    "s": [FAILS, FAILS, None, FAILS],
}


@pytest.fixture
def table(table_of):
    return table_of({(p, s): [run] for p, row in COSTS.items() for s, run in zip("abcd", row, strict=True)})


def test_performance_profile(table):
    profile = study.performance_profile(table)
    assert list(profile.index) == [1, 1.5, 3, 4]
    assert (4 * profile).to_dict("list") == {"a": [2] * 4, "b": [1, 1, 2, 2], "c": [1, 2, 2, 3], "d": [0] * 4}
    assert profile.equals(study.performance_profile(table, "cost"))


def test_data_profile(table):
    profile = study.data_profile(table)
    assert list(profile.index) == [10, 20, 30, 40, 50, 60]
    np.testing.assert_array_equal(
        4 * profile.T, [[1, 2, 2, 2, 2, 2], [1] * 5 + [2], [0, 0, 1, 2, 3, 3], [0] * 6]
    )
    assert list(study.data_profile(table, per_dimension=True).index) == [5, 10, 15, 20, 25, 30]


def test_successive_exclusion_recomputes_the_wins(table):
    # b and c have one win each, but once a has left, c also wins q.
    ranking = study.successive_exclusion(table)
    assert list(ranking.index) == ["a", "c", "b", "d"]
    assert ranking.fillna(-1).to_numpy().tolist() == [[1, 2, 2], [2, 2, 3], [3, 2, 2], [-1, 0, 0]]


def test_tied_leaders_share_a_rank(table):
    assert list(study.successive_exclusion(table[table.problem == "p"])["rank"].dropna()) == [1, 1, 2]


def test_only_cases_that_every_solver_ran_are_compared(table):
    without_one = table[(table.problem != "s") | (table.solver != "d")]
    assert study.performance_profile(without_one).loc[1, "a"] == pytest.approx(2 / 3)


def test_plots_draw_the_profiles(table):
    (panel,) = study.plot_performance_profile(table).axes
    np.testing.assert_array_equal(
        panel.lines[2].get_xydata()[:4], [[1, 0.25], [1.5, 0.5], [3, 0.5], [4, 0.75]]
    )
    (panel,) = study.plot_data_profile(table).axes
    np.testing.assert_array_equal(panel.lines[0].get_xydata()[1:3], [[10, 0.25], [20, 0.5]])
    for plot in (study.plot_performance_profile, study.plot_data_profile):
        (panel,) = plot(table[table.problem == "s"]).axes
        assert not any(line.get_ydata().any() for line in panel.lines)
