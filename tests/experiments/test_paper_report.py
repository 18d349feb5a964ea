"""What every paper's report says of itself. Nothing here compiles a solver."""

import pandas as pd
import pytest

from experiments.nsgsp import summary
from experiments.paper_report import WORDS, PaperReport, arguments, in_words

pytestmark = pytest.mark.slow


def start(*argv):
    parser = arguments("trial", "", quick="")
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--parts", nargs="+", default=["a", "b"])
    return PaperReport("Trial", parser, parser.parse_args(map(str, argv)), "The budget is 7.", {})


@pytest.mark.parametrize(
    ("argv", "statement"),
    [
        ([], "This was the full run"),
        (["--seeds", 20], "This was the full run"),
        (["--quick"], "This was a quick run"),
        (["--seeds", 2, "--parts", "b"], "differs from the full run by --seeds 2 --parts b."),
    ],
)
def test_only_the_default_options_make_a_full_run(tmp_path, argv, statement):
    report = start("--out", tmp_path, *argv)
    report.page.heading("A detail")
    report.findings.append("Found last.")
    page = report.save().read_text()
    assert page.index("Found last.") < page.index(statement) < page.index("budget") < page.index("A detail")


def test_an_interrupted_report_says_what_it_lacks(tmp_path):
    assert "unfinished: it lacks a and b." in start("--out", tmp_path).save(missing=["a", "b"]).read_text()


def test_a_file_in_place_of_the_folder_is_refused(tmp_path, capsys):
    (tmp_path / "file").touch()
    with pytest.raises(SystemExit):
        start("--out", tmp_path / "file")
    assert "error: --out:" in capsys.readouterr().err


def test_headers_are_spelt_out_and_problems_keep_their_names():
    frame = pd.DataFrame({"problem": ["f"], "n": 2, "f*": 0, "paper f": 1, "f at x": 2, "maxcv": 3})
    readable = in_words(frame.set_index(["problem", "n"]), WORDS).reset_index()
    assert readable.iloc[0].to_dict() == {
        **{"problem": "f", "variables": 2, "true optimum": 0, "paper's value": 1},
        **{"value at the printed point": 2, "largest violation": 3},
    }


def test_a_finding_counts_the_runs_that_it_is_given():
    runs = pd.DataFrame(
        {"problem": list("abab"), "solver": ["as printed"] * 2 + ["SPSA"] * 2, "solved": [1, 0, 1, 1]}
    )
    expected = "On 2 designs, NSGSP as printed solved 1 of 2 runs and our NSGSP 2 of 2."
    assert summary.solved(runs, "design") == expected
