"""Statistics on examples small enough to work out by hand."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from jaxopt_nsg import study


def finals(*values):
    return [None if value is None else (value, 10) for value in values]


def test_summary_counts_failed_and_infeasible_runs_in_the_shares_only(table_of):
    table = table_of({("p", "a"): [(0, 10), (0, 30), (3, 100), (-9, 60, 0.5), None], ("p", "b"): [None]})
    a, b = study.summary(table).to_dict("records")
    assert a == pytest.approx(
        {"runs": 5, "solved": 0.4, "feasible": 0.6, "best": 0, "median": 0, "mean": 1, "worst": 3}
        | {"sd": math.sqrt(3), "cost": 30, "expected_cost": (10 + 30 + 100 + 60) / 2, "time": 1}
    )
    assert (b["solved"], b["expected_cost"], math.isnan(b["best"])) == (0, math.inf, True)


def test_judge_reads_the_cost_to_target_off_the_curve(table_of):
    table = table_of({("p", "a"): [(0.5, 10), (0.5, 10, 1e-3), (np.nan, 10)]})
    assert not table.solved.any()
    assert list(study.judge(table, atol=1).cost_to_target) == [10, math.inf, math.inf]
    assert list(study.judge(study.judge(table, atol=100), feasibility=1e-2).cost_to_target) == [
        1,
        1,
        math.inf,
    ]
    assert study.judge(table.assign(noisy=True), atol=100).cost_to_target[0] == 10
    assert list(study.judge(table.assign(f_star=-1000.0), rtol=1.001).solved) == [True, False, False]


def test_without_an_optimum_the_best_feasible_value_stands_in(table_of):
    table = table_of({("p", "a"): [(7, 10), (-1, 10, 0.5)], ("p", "b"): [(5, 10)], ("q", "a"): [(9, 10)]})
    judged = study.judge(table.assign(f_star=np.nan))
    assert list(judged.error) == [2, -6, 0, 0]
    assert list(judged.solved) == [False, False, True, True]


def test_cohens_d():
    assert study.cohens_d([1, 2, 3], [3, 4, 5]) == pytest.approx(-2)
    assert study.cohens_d([0, 2], [4, 4, 4, 4]) == pytest.approx(-3 / math.sqrt(2 / 4))
    # The NSGSP paper's effect size for batches of 50 with six and two equal values that are not zero.
    assert study.cohens_d([1e-200] * 6 + [0] * 44, [1e-200] * 2 + [0] * 48) == pytest.approx(
        0.29515, abs=1e-5
    )
    assert study.cohens_d([0.1] * 3, [0.1] * 7) == 0
    assert study.cohens_d([0.1] * 3, [0.2] * 3) == -math.inf
    assert math.isnan(study.cohens_d([1], [1, 2]))


def test_holm_keeps_order_ties_and_gaps():
    adjusted = study.holm([0.04, 0.01, np.nan, 0.01, 0.03, 0.9])
    np.testing.assert_allclose(adjusted, [0.09, 0.05, np.nan, 0.05, 0.09, 0.9])
    assert list(study.holm([0.6, 0.7])) == [1, 1]


def test_wilcoxon_with_ties_and_failures(table_of):
    table = table_of(
        {
            # Two ties drop out. The signed ranks -1.5, 1.5, -3, -4, -5 give W+ = 1.5, and 3 of the 32
            # patterns of signs give at most that.
            ("p", "a"): finals(1, 3, 1, 1, 1, 2, None),
            ("p", "b"): finals(2, 2, 4, 9, None, 2, None),
            ("q", "a"): finals(1, 1),
            ("q", "b"): finals(1, 1),
        }
    )
    tests = study.wilcoxon(table)
    assert tests[["wins", "ties", "losses"]].to_numpy().tolist() == [[4, 2, 1], [0, 2, 0]]
    np.testing.assert_allclose(tests[["p", "p_holm", "cohens_d"]], [[6 / 32, 12 / 32, np.nan], [1, 1, 0]])
    assert study.wilcoxon(table, baseline="a").loc[("p", "b", "a"), "losses"] == 4


def test_friedman_with_ties_and_failures(table_of):
    values = {"p": (1, 2, 3), "q": (1, 1, None), "r": (5, None, None), "s": (2, 1, 3)}
    table = table_of(
        {(p, s): finals(v) for p, row in values.items() for s, v in zip("abc", row, strict=True)}
    )
    test = study.friedman(table)
    # Rank sums are 5.5, 7 and 11.5, and two tied pairs correct the statistic by 1 - 12 / 96.
    statistic = ((5.5**2 + 7**2 + 11.5**2) / 4 - 48) / (1 - 12 / 96)
    assert test.ranks.to_dict() == {"a": 5.5 / 4, "b": 7 / 4, "c": 11.5 / 4}
    assert (test.statistic, test.p) == pytest.approx((statistic, math.exp(-statistic / 2)))
    assert test.pairs.p_holm["a", "c"] == pytest.approx(3 * 2 * stats.norm.sf(1.5 / math.sqrt(0.5)))
    assert study.friedman(table.assign(fun=1.0, feasible=True))[:2] == (0, 1)


def test_bootstrap_of_a_share_follows_the_binomial_law(table_of):
    table = table_of({("p", "a"): finals(*[0] * 30, *[None] * 70), ("p", "b"): [None]})
    share = study.bootstrap(table, "solved").loc["p", "a"]
    np.testing.assert_allclose(share, stats.binom.ppf([0.5, 0.025, 0.975], 100, 0.3) / 100, atol=0.011)
    np.testing.assert_array_equal(study.bootstrap(table, statistic=np.median), [[0, 0, 0], [np.nan] * 3])


def test_unusable_tables_are_refused(table_of):
    table = table_of({("p", "a"): finals(1), ("p", "b"): finals(2)})
    with pytest.raises(ValueError, match="no column 'funn'"):
        study.summary(table, "funn")
    with pytest.raises(ValueError, match="several rows"):
        study.wilcoxon(pd.concat([table, table]))
    with pytest.raises(ValueError, match="baseline 'z'"):
        study.wilcoxon(table, baseline="z")
    with pytest.raises(ValueError, match="three or more"):
        study.friedman(table)
    with pytest.raises(ValueError, match="no rows"):
        study.summary(table[:0])


@pytest.mark.parametrize("worse", [2, None], ids=["equal gaps", "infinite gaps"])
@pytest.mark.parametrize(("wins", "losses"), [(11, 3), (40, 25), (290, 250)])
def test_wilcoxon_with_tied_gaps_is_the_sign_test(table_of, worse, wins, losses):
    a, b = [1] * wins + [worse] * losses, [worse] * wins + [1] * losses
    (p,) = study.wilcoxon(table_of({("p", "a"): finals(*a), ("p", "b"): finals(*b)})).p
    assert p == pytest.approx(stats.binomtest(wins, wins + losses).pvalue, rel=1e-9 if wins < 100 else 0.1)


def test_wilcoxon_without_ties_is_scipys_exact_test(table_of):
    a, b = np.random.default_rng(0).normal([[10], [10.4]], size=(2, 40))
    (p,) = study.wilcoxon(table_of({("p", "a"): finals(*a), ("p", "b"): finals(*b)})).p
    assert p == pytest.approx(stats.wilcoxon(a, b, method="exact").pvalue)


def test_copies_of_one_run_count_once(table_of):
    cells = {("p", name): [(fun, 5)] * 10 for name, fun in {"A": 1.0, "B": 2.0, "C": 3.0}.items()}
    copied = lambda cells: table_of(cells).assign(x=0.0)
    table = copied(cells)
    assert study.wilcoxon(table)[["wins", "p"]].to_numpy().tolist() == [[1, 1]] * 3
    assert study.friedman(table).statistic == pytest.approx(2), "k - 1, for one block"
    assert [entry.mark for entry in study.comparison(table, baseline="A").loc["p"]] == ["", "≈", "≈"]
    varied = copied(cells | {("p", "A"): [(1.0, cost) for cost in range(5, 15)]})
    assert study.wilcoxon(varied).p.tolist() == [2 / 2**10, 2 / 2**10, 1]


@pytest.mark.parametrize("value", ["fun", "error"])
def test_solved_runs_tie(table_of, value):
    errors = {"A": 1e-30, "B": 1e-20, "C": 1e-3}
    table = table_of({("p", name): [(error * k, k) for k in range(1, 9)] for name, error in errors.items()})
    assert study.wilcoxon(table, value).p.tolist() == [1, 2 / 2**8, 2 / 2**8]
    assert study.friedman(table, value).ranks.to_dict() == {"A": 1.5, "B": 1.5, "C": 3}
    assert study.wilcoxon(study.judge(table, atol=0), value).wins.tolist() == [8] * 3
