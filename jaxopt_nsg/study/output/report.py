"""One self-contained HTML page of headings, text, tables and figures."""

from __future__ import annotations

import base64
import io
import json
from pathlib import Path
from typing import Self

import pandas as pd

from jaxopt_nsg.base.files import PathLike, write_atomically
from jaxopt_nsg.study.analysis.statistics import friedman, summary, wilcoxon
from jaxopt_nsg.study.output.export import Frame, html_text, to_html
from jaxopt_nsg.study.output.plot_style import Figure
from jaxopt_nsg.study.output.plots import plot_convergence, plot_data_profile, plot_performance_profile
from jaxopt_nsg.study.table import RAISED, require, scores

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2530; background: #fff; max-width: 84rem;
       margin: 2rem auto; padding: 0 1rem; }
h2 { margin-top: 2.5rem; border-bottom: 1px solid #d5dbe1; }
p, figcaption { max-width: 48rem; }
figure { margin: 1.5rem 0; }
figcaption { color: #55616e; font-size: 0.9rem; margin: 0.4rem 0; }
img { max-width: 100%; }
.scroll { overflow: auto; max-height: 80vh; }
table { border-collapse: collapse; font-size: 0.85rem; font-variant-numeric: tabular-nums; }
th, td { padding: 0.2rem 0.6rem; text-align: left; }
th { position: sticky; top: 0; background: #e6ebf0; }
tbody tr:nth-child(even) { background: #f4f6f8; }
.number { text-align: right; white-space: nowrap; }
@media print { .scroll { max-height: none; } }
"""
_PROBLEMS_PER_FIGURE = 12
_MOST_SOLVERS_FOR_ALL_PAIRS = 5


class Report:
    """A page built from the top down. Each method adds to it and returns it. All text is plain text.

    Args:
        title: the heading of the page.

    Example:
        >>> import tempfile
        >>> page = jn.study.Report("Step rules").heading("Findings").text("BB1 < BB2")
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     "BB1 &lt; BB2" in page.save(f"{folder}/page.html").read_text("utf-8")
        True
    """

    def __init__(self, title: str = "Study") -> None:
        self._title = html_text(title)
        self._blocks: list[str] = []

    def heading(self, text: str) -> Self:
        """Start a section."""
        return self._add(f"<h2>{html_text(text)}</h2>")

    def text(self, text: str) -> Self:
        """Add paragraphs, which blank lines separate."""
        return self._add("\n".join(f"<p>{html_text(paragraph)}</p>" for paragraph in text.split("\n\n")))

    def table(self, frame: Frame, caption: str = "", *, digits: int = 6) -> Self:
        """Add any DataFrame or Series, with `digits` significant digits."""
        return self._captioned(f'<div class="scroll">{to_html(frame, digits)}</div>', caption)

    def figure(self, figure: Figure, caption: str = "") -> Self:
        """Add a Matplotlib figure, and close its window. It can still be saved."""
        from matplotlib import pyplot

        image = io.BytesIO()
        figure.savefig(image, format="png", dpi=130, metadata={"Software": None})
        pyplot.close(figure)
        source = "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()
        width = round(100 * figure.get_figwidth())
        return self._captioned(f'<img alt="{html_text(caption)}" width="{width}" src="{source}">', caption)

    def study(self, table: pd.DataFrame) -> Self:
        """Add the standard sections: summary, convergence, profiles, tests, exceptions and settings."""
        require(table, "problem", "solver", "seed", "solved", "status", "message", "f_star", "noisy")
        self.heading("Summary").text(_what_is_measured(table)).table(
            summary(table),
            "solved and feasible are shares of the runs; best to sd describe f over the feasible ones. "
            "cost (values plus gradients) and time (seconds, without compilation) are medians. "
            "expected_cost is the cost spent per run that reached the target.",
        )
        self.heading("Convergence")
        problems = table.problem.unique()
        for first in range(0, len(problems), _PROBLEMS_PER_FIGURE):
            runs = table[table.problem.isin(problems[first : first + _PROBLEMS_PER_FIGURE])]
            self.figure(plot_convergence(runs), "The median over seeds, in a band between the quartiles.")
        if table.solver.nunique() > 1 and not scores(table, "fun").dropna().empty:
            self._comparisons(table)
        if not (raised := table[table.status == RAISED]).empty:
            counts = raised.groupby(["problem", "solver", "message"], sort=False).size()
            self.heading("Runs that raised").table(counts.rename("runs"))
        if settings := json.loads(table.attrs.get("settings", "{}")):
            values = pd.Series({name: str(value) for name, value in settings.items()}, name="value")
            self.heading("Settings and versions").table(values.rename_axis("name"))
        return self

    def include(self, other: Report) -> Self:
        """Add all of another report, under its title."""
        return self._add("\n".join([f"<h1>{other._title}</h1>", *other._blocks]))

    def save(self, path: PathLike) -> Path:
        """Write the page to the file `path`, and return that path."""
        page = (
            '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
            '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
            f"<title>{self._title}</title>\n<style>{_STYLE}</style>\n</head>\n<body>\n<h1>{self._title}</h1>\n"
        )
        return write_atomically(path, (page + "\n".join(self._blocks) + "\n</body>\n</html>\n").encode())

    def _comparisons(self, table: pd.DataFrame) -> None:
        self.heading("Profiles").text("A case is a problem with a seed. Higher is better.")
        self.figure(plot_performance_profile(table), "Performance profile: wins at the left edge.")
        self.figure(plot_data_profile(table), "Data profile: what a given budget solves.")
        solvers, leader = table.solver.nunique(), None
        if solvers > 2 or table.seed.nunique() > 1:
            self.heading("Tests on the final value")
        if solvers > 2:
            test = friedman(table)
            caption = f"Friedman's test: statistic {test.statistic:.4g}, p = {test.p:.3g}."
            self.table(test.ranks, caption, digits=3)
            leader = test.ranks.index[0] if solvers > _MOST_SOLVERS_FOR_ALL_PAIRS else None
        if table.seed.nunique() > 1:
            self.table(
                wilcoxon(table, baseline=leader),
                "Wilcoxon's test, paired by seed. A win is a seed on which solver ends lower than other. "
                "Solved runs tie. p_holm corrects for the number of rows.",
                digits=3,
            )

    def _captioned(self, content: str, caption: str) -> Self:
        return self._add(f"<figure>{content}<figcaption>{html_text(caption)}</figcaption></figure>")

    def _add(self, block: str) -> Self:
        self._blocks.append(block)
        return self


def report(table: pd.DataFrame, path: PathLike, *, title: str = "Study") -> Path:
    """Write the standard report of a study as one HTML file that needs no other.

    Args:
        table: the table of a study.
        path: the file to write.
        title: the heading of the page.

    Returns:
        The path of the file.

    Example:
        >>> import tempfile
        >>> problem = jn.Problem(lambda x: x @ x, [1.0, 2.0], f_star=0)
        >>> probe = lambda task: min(task.x0, task.x0 / 100, key=task.fun)
        >>> table = jn.study.run(problem, {"probe": probe}, seeds=1)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     "0 of 1 runs solved" in jn.study.report(table, f"{folder}/report.html").read_text("utf-8")
        True
    """
    return Report(title).study(table).save(path)


def _what_is_measured(table: pd.DataFrame) -> str:
    tests = [
        f"f − f* ≤ {atol:g}{f' + {rtol:g} |f*|' if rtol else ''} with no violation above {feasibility:g}"
        for atol, rtol, feasibility in table[["atol", "rtol", "feasibility"]].drop_duplicates().to_numpy()
    ]
    text = f"{table.solved.sum()} of {len(table)} runs solved their problem: {', or '.join(tests)}."
    if unknown := list(table.problem[table.f_star.isna()].unique()):
        text += f" The lowest value found stands in for f* on: {', '.join(unknown)}."
    if noisy := list(table.problem[table.noisy].unique()):
        text += f" f is a mean of fresh evaluations at the returned point on: {', '.join(noisy)}."
    return text
