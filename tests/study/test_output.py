"""Exports, plots and reports, in which names stay plain text."""

import csv
import io
import json
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest

from jaxopt_nsg import study

NAMES = ["<b>x</b>", "=1+1", "a_b & 50%", "../x", r"$\oops$", '_"é"|[1]\n#']


@pytest.fixture
def table(table_of):
    return table_of({(p, s): [(0, 10 + i), (1, 20), None] for p in NAMES[::4] for i, s in enumerate(NAMES)})


def test_csv_keeps_numbers_and_defuses_formulas(tmp_path):
    frame = pd.DataFrame({"@name": NAMES, "value": -1 / 3, "x": [np.linspace(0, 1, 2000)] * len(NAMES)})
    text = study.to_csv(frame, tmp_path / "new" / "table.csv")
    assert (tmp_path / "new" / "table.csv").read_bytes() == text.encode()
    header, *rows = csv.reader(io.StringIO(text))
    assert header == ["'@name", "value", "x"]
    assert [row[0] for row in rows] == [name.replace("=", "'=") for name in NAMES]
    assert float(rows[0][1]) == -1 / 3
    assert json.loads(rows[0][2]) == list(frame.x[0])


def test_latex():
    frame = pd.DataFrame({"a_b": [1.5e-7, np.inf, np.nan, -2, 1e20, 0]}, index=pd.Index(NAMES, name="50%"))
    assert study.to_latex(frame).splitlines()[2:-2] == [
        r"50\% & a\_b \\",
        r"\hline",
        r"\textless{}b\textgreater{}x\textless{}/b\textgreater{} & $1.5 \times 10^{-7}$ \\",
        r"=1+1 & $\infty$ \\",
        r"a\_b \& 50\% &  \\",
        r"../x & $-2$ \\",
        r"\$\textbackslash{}oops\$ & $1 \times 10^{20}$ \\",
        r'\_"é"\textbar{}{[}1{]} \# & $0$ \\',
    ]


def test_markdown():
    frame = pd.DataFrame({"name": ["<b>", "_a_b|"], "value": [1234.5678, 2]})
    assert study.to_markdown(frame, digits=5).splitlines() == [
        "| name    |  value |",
        "| ------- | -----: |",
        r"| \<b\>   | 1234.6 |",
        r"| \_a_b\| |      2 |",
    ]


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.texts.append(data)


def test_report_is_one_file_of_plain_text_and_embedded_figures(table, tmp_path):
    name = NAMES[0]
    report = study.Report(name).heading(name).text(name).table(pd.Series({name: 1}, name=name), name)
    path = (
        report.study(table).figure(study.plot_data_profile(table), f'">{name}').save(tmp_path / "report.html")
    )
    page = Page(path)
    assert list(tmp_path.iterdir()) == [path]
    assert not {"b", "script", "link"} & {tag for tag, _ in page.tags}
    assert {" ".join(name.split()) for name in NAMES} | {"ValueError: =1+1"} <= set(page.texts)
    assert [a["src"][:14] for tag, a in page.tags if tag == "img"] == ["data:image/png"] * 4


def test_report_of_a_study_in_which_everything_raised(table_of, tmp_path):
    table = table_of({("p", solver): [None, None] for solver in "abc"})
    assert "Runs that raised" in Page(study.report(table, tmp_path / "report.html")).texts


def test_convergence_is_the_median_of_the_best_feasible_values(table_of):
    figure = study.plot_convergence(table_of({("p", "_a"): [(1, 4), (2, 8), (0.5, 2, 1.0)]}))
    cost, median = figure.axes[0].lines[0].get_data()
    assert dict(zip(cost, median, strict=True)) == dict.fromkeys(range(1, 8), 100) | {8: 2}
    assert [text.get_text() for text in figure.legends[0].get_texts()] == ["_a"]


def test_joined_tables_keep_the_accuracy_of_each_row(table_of, tmp_path):
    table = table_of({("p", "a"): [(0.5, 10)]})
    joined = pd.concat([table, study.judge(table.assign(problem="q"), atol=1)])
    assert list(study.judge(joined).solved) == [False, True]
    text = "".join(Page(study.report(joined, tmp_path / "report.html")).texts)
    assert "f* ≤ 0.0001 with" in text
    assert "f* ≤ 1 with" in text


def test_a_solver_without_a_feasible_point_has_no_curve_beside_one_that_has(table_of):
    figure = study.plot_convergence(table_of({("p", "fails"): [None], ("p", "works"): [(2, 8)]}))
    figure.canvas.draw()
    assert [line.get_ydata()[-1] for line in figure.axes[0].lines[::2]] == [np.inf, 2]


def test_an_index_that_is_data_is_written():
    seconds = pd.Series({10: 0.1, 1000: 7.0}, name="seconds")
    assert study.to_csv(seconds).split() == ["index,seconds", "10,0.1", "1000,7.0"]
    assert study.to_csv(seconds.reset_index(drop=True)).split() == ["seconds", "0.1", "7.0"]


def test_mathematical_symbols_become_commands_that_latex_has():
    heading = study.to_latex(pd.DataFrame({"‖∇f‖ ≪ √x₀ 10⁻⁶": [1]})).splitlines()[2]
    assert heading.replace("$", "") == r"\Vert\nablaf\Vert \ll \surdx_{0} 10^{-}^{6} \\"


def test_a_file_that_is_written_again_keeps_its_mode_and_its_link(tmp_path):
    paper, link = tmp_path / "paper.csv", tmp_path / "link.csv"
    paper.touch(0o600)
    link.symlink_to(paper)
    text = study.to_csv(pd.DataFrame({"a": [1]}), link)
    assert link.is_symlink() and paper.read_bytes() == text.encode() and paper.stat().st_mode & 0o777 == 0o600
