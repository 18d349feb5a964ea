"""The report of a paper's experiment: its findings, how the run was made, and then the detail."""

import argparse
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import pandas as pd

import jaxopt_nsg as jn
from experiments.common import keep_compiled_solves

if TYPE_CHECKING:
    from matplotlib.figure import Figure

WORDS = {
    "cost": "median cost",
    "f at x": "value at the printed point",
    "f": "value",
    "f*": "true optimum",
    "fun": "value",
    "maxcv": "largest violation",
    "n": "variables",
    "paper": "paper's",
    "sd": "standard deviation",
    "solved": "share solved",
    "x": "point",
}
"""What a reader sees in place of the short names that programs find in the CSV files."""


class PaperReport:
    """One HTML report in `--out`, with each table and figure also in a file of its own.

    Making it creates that folder, keeps compiled solves there, and switches JAX to double precision.
    """

    def __init__(
        self,
        title: str,
        parser: argparse.ArgumentParser,
        options: argparse.Namespace,
        protocol: str,
        words: Mapping[str, str],
    ) -> None:
        self.folder: Path = options.out
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            parser.error(f"--out: {error}")
        jax.config.update("jax_enable_x64", True)
        keep_compiled_solves(self.folder)
        self.findings: list[str] = []
        self.page = jn.study.Report("The results in detail")
        self._title, self._protocol, self._words = title, protocol, WORDS | dict(words)
        self._extent = extent(parser, options)
        self._summary: tuple[pd.DataFrame, Figure, str, str] | None = None

    def table(
        self, name: str, frame: pd.DataFrame, caption: str, *, digits: int = 8, shown: bool = False
    ) -> None:
        """Add a table, and write it to `name`.csv. A table that is `shown` is printed too."""
        readable = in_words(frame, self._words)
        self.page.table(readable, caption, digits=digits)
        jn.study.to_csv(frame, self.folder / f"{name}.csv")
        if shown:
            print(f"\n{caption}\n{jn.study.to_markdown(readable, digits=digits)}", flush=True)

    def figure(self, name: str, figure: "Figure", caption: str) -> None:
        figure.savefig(self.folder / f"{name}.png", dpi=130)
        self.page.figure(figure, caption)

    def summarise(self, table: pd.DataFrame, caption: str, figure: "Figure", figure_caption: str) -> None:
        """Set the main table and figure, which follow the findings as they are given."""
        self._summary = table, figure, caption, figure_caption
        jn.study.to_markdown(table, self.folder / "summary.md")
        figure.savefig(self.folder / "summary.png", dpi=130)

    def save(self, missing: Sequence[str] = ()) -> Path:
        """Write the report. `missing` names the parts that have yet to run."""
        unfinished = [f"This report is unfinished: it lacks {listing(missing)}."] if missing else []
        page = jn.study.Report(self._title).heading("Findings").text("\n\n".join(unfinished + self.findings))
        software = f"It used jaxopt-nsg {jn.__version__} and JAX {jax.__version__}, in double precision."
        page.heading("How this run was made").text(f"{self._extent} {software}\n\n{self._protocol}")
        if self._summary is not None:
            table, figure, caption, figure_caption = self._summary
            page.heading("Main results").table(table, caption).figure(figure, figure_caption)
        return page.include(self.page).save(self.folder / "report.html")

    def finish(self) -> None:
        print("", *self.findings, self._extent, f"Report: {self.save()}", sep="\n\n")


def arguments(name: str, description: str | None, quick: str) -> argparse.ArgumentParser:
    """The options that every paper's experiment has."""
    parser = argparse.ArgumentParser(prog=f"python -m experiments.{name}", description=description)
    parser.add_argument("--out", type=Path, default=Path("results", name), help="where results go")
    parser.add_argument("--quick", action="store_true", help=quick)
    return parser


def extent(parser: argparse.ArgumentParser, options: argparse.Namespace) -> str:
    """Say whether this is the full run, which is the one with every option but `--out` at its default."""
    if options.quick:
        return "This was a quick run, which only shows that the experiment works. Do not quote its figures."
    changed = [
        f"--{name} {' '.join(value) if isinstance(value, list) else value}"
        for name, value in vars(options).items()
        if name != "out" and value != parser.get_default(name)
    ]
    if changed:
        return f"This was not a quick run, but it differs from the full run by {' '.join(changed)}."
    return "This was the full run, not a quick one."


def in_words(frame: pd.DataFrame, words: Mapping[str, str]) -> pd.DataFrame:
    """Spell out the short names in a table's headers, row labels and cells. Problems keep their names."""
    choices = "|".join(map(re.escape, sorted(words, key=len, reverse=True)))
    pattern = re.compile(rf"(?<![\w.])(?:{choices})(?![\w*])")

    def spell(label: Any) -> Any:
        return pattern.sub(lambda match: words[match[0]], label) if isinstance(label, str) else label

    frame = frame.replace({column: dict(words) for column in frame if frame[column].dtype.kind == "O"})
    if frame.columns.name != "problem":
        frame = frame.rename(columns=spell)
    for level, name in enumerate(frame.index.names):
        if name != "problem":
            frame = frame.rename(index=spell, level=level)
    return frame.rename_axis([spell(name) for name in frame.index.names])


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def share(solved: pd.Series) -> str:
    """A count of runs, since a rounded percentage can hide a failure."""
    return f"{int(solved.sum()):,} of {len(solved):,}"


def listing(names: Any) -> str:
    *others, last = list(names)
    return f"{', '.join(others)} and {last}" if others else last
