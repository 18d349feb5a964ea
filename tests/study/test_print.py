"""Tables and figures for a paper."""

import math
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxopt_nsg as jn
from jaxopt_nsg import study
from jaxopt_nsg.study.running.cell import Cell

STEP = study.math(r"\|s\|") + " & $5"


@pytest.fixture
def table(table_of):
    """With seven seeds, a clean sweep has p = 2 / 2**7, and three times that after Holm's correction."""
    values = {
        "base": [10, 20, 30, 40, 50, 60, 70],
        STEP: [1, 2, 3, 4, 5, 6, 7],
        "worse": [2000, 2000, 2000, 2000, 2000, 2000, 2000],
        "fails": [0, 0, 0, None, None, None, None],
    }
    return table_of({("p", s): [None if v is None else (v, 10) for v in row] for s, row in values.items()})


def test_a_latex_table_has_rules_a_caption_the_best_in_bold_and_marks(table):
    frame = study.comparison(table, baseline="base")
    lines = study.to_latex(frame, digits=3, caption="50% of " + STEP, label="tab:a_b").splitlines()
    assert lines[:4] == [
        r"\begin{table}",
        r"\centering",
        r"\caption{50\% of $\|s\|$ \& \$5}",
        r"\label{tab:a_b}",
    ]
    top, header, middle, row, bottom = lines[lines.index(r"\toprule") :][:5]
    assert (top, middle, bottom) == (r"\toprule", r"\midrule", r"\bottomrule")
    assert header == r"problem & base & $\|s\|$ \& \$5 & worse & fails \\"
    # The deviation of 1, ..., 7 is the root of 14 / 3. A solver that fails is not the best for its luck.
    assert row.removesuffix(r" \\").split(" & ")[1:] == [
        r"$40 \pm 21.6$",
        r"{\boldmath$4 \pm 2.16$} $^{+}$",
        r"$2000 \pm 0$ $^{-}$",
        r"$0 \pm 0$ (3/7) $^{\approx}$",
    ]
    assert "Wilcoxon" in lines[-2]


def test_a_wide_table_has_each_spread_on_its_own_line(table):
    frame = study.comparison(table.assign(fun=table.fun * 1e-9), statistic="median")
    assert (
        r"$4{\times}10^{-8}$\\[-2pt]{\scriptsize$[2.5{\times}10^{-8},\,5.5{\times}10^{-8}]$}"
        in study.to_latex(frame)
    )
    assert r"$4{\times}10^{-8}\;[2.5{\times}10^{-8},\," in study.to_latex(frame[["base"]])


def test_quartiles_in_markdown_and_csv(table):
    frame = study.comparison(table, statistic="median", baseline="base", alpha=0.04)[[STEP, "base"]]
    header, _, row, _, note = study.to_markdown(frame).splitlines()
    assert r"$\Vert s\Vert $ \& \$5" in header
    assert [cell.strip() for cell in row.split("|")[2:4]] == ["**4 [2.5, 5.5]** ≈", "40 [25, 55]"]
    assert "quartile" in note
    assert study.to_csv(frame).splitlines() == [
        r"problem,$\|s\|$ & $5,base",
        'p,"4.0 [2.5, 5.5] ≈","40.0 [25.0, 55.0]"',
    ]


def test_solvers_that_tie_are_all_bold_and_one_without_a_result_has_a_dash(table_of):
    frame = study.comparison(table_of({("p", "a"): [(1, 10)], ("p", "b"): [(1, 10)], ("p", "c"): [None]}))
    assert r"p & {\boldmath$1$} & {\boldmath$1$} & -- (0/1) \\" in study.to_latex(frame)


def test_a_formula_survives_a_folder_and_is_typeset_in_a_legend(tmp_path):
    study.run(jn.Problem(lambda x: x @ x, [0.0]), {STEP: lambda task: task.x0}, seeds=1, folder=tmp_path)
    figure = study.plot_performance_profile(study.load(tmp_path))
    figure.canvas.draw()
    assert figure.legends[0].get_texts()[0].get_text() == r"$\|s\|$ & \$5"


def test_greek_letters_in_plain_names_reach_pdflatex_as_commands():
    assert r"$\lambda$ $\leq$ $\Sigma$" in study.to_latex(pd.DataFrame({"λ ≤ Σ": [1]}))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda table: study.math("$x$"), "no \\$"),
        (lambda table: study.math("}{"), "paired braces"),
        (lambda table: study.math("5%"), "bare %"),
        (lambda table: study.to_latex(table, label="a"), "give a caption"),
        (lambda table: study.to_latex(table, caption="a", label="a}b"), "label must"),
        (lambda table: study.comparison(table, statistic="mode"), "statistic"),
        (lambda table: study.comparison(table, "solved"), "lower is better"),
        (lambda table: study.plot_critical_difference(table, alpha=5), "alpha"),
    ],
)
def test_bad_arguments_are_named(table, call, message):
    with pytest.raises(ValueError, match=message):
        call(table)


@pytest.mark.parametrize("plot", [study.plot_convergence, study.plot_performance_profile])
def test_curves_differ_in_more_than_colour(table_of, plot):
    table = table_of({("p", str(i)): [(0, 10 + i)] for i in range(10)})
    lines = plot(table).legends[0].legend_handles
    assert len({line.get_marker() for line in lines}) == 10
    assert len({line.get_linestyle() for line in lines[:4]}) == 4


def test_the_critical_difference_joins_the_ranks_within_it(table_of):
    def bars(problems):
        table = table_of({(str(p), s): [(i, 10)] for p in range(problems) for i, s in enumerate("abcd")})
        ruler, *lines = study.plot_critical_difference(table).axes[0].lines
        return np.ptp(ruler.get_xdata()), [list(x.get_xdata()) for x in lines if x.get_linewidth() > 2]

    # Tables of Nemenyi's test give q = 2.569 for four solvers at the level 0.05.
    assert bars(10) == (pytest.approx(2.569 * math.sqrt(20 / 60), abs=1e-3), [[1, 2], [2, 3], [3, 4]])
    assert bars(30)[1] == []
    assert bars(2)[1] == [[1, 4]]


@pytest.mark.slow
def test_the_example_writes_its_outputs_and_runs_only_a_new_seed(tmp_path, monkeypatch):
    """On one problem, with the new rule and two solvers that need no compilation."""
    script = Path(__file__).parents[2] / "examples" / "new_step_rule.py"
    assert len(script.read_text().splitlines()) <= 40
    run, solve, made = study.run, Cell._solve, []

    def cheaply(suite, solvers, seeds, **options):
        assert (len(suite), len(solvers)) == (10, 4)
        few = dict([*solvers.items()][:1], stay=lambda task: task.x0, halve=lambda task: task.x0 / 2)
        return run(suite[:1], few, seeds=len(made) // 3 + 1, **options)

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(study, "run", cheaply)
    monkeypatch.setattr(Cell, "_solve", lambda cell, seed: made.append(seed) or solve(cell, seed))
    for _ in range(2):
        table = runpy.run_path(str(script))["table"]
    assert made == [0, 0, 0, 1, 1, 1]
    assert list(table.solved) == [True] * 2 + [False] * 4
    assert {"costs.tex", "profile.pdf", "ranks.pdf", "test.md"} <= {p.name for p in tmp_path.glob("*/*")}


def test_a_solver_that_was_not_run_on_a_problem_is_not_its_best(table_of):
    frame = study.comparison(table_of({("p", "a"): [(1, 10)], ("q", "a"): [(2, 10)], ("q", "b"): [(1, 10)]}))
    assert study.to_csv(frame).splitlines()[1:] == ["p,1.0,–", "q,2.0,1.0"]
    assert frame.map(lambda entry: entry.is_best).to_numpy().tolist() == [[True, False], [False, True]]
