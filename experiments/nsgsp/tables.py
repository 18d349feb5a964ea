"""Tables 7 to 17: the functions, the constrained problems and the designs."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

import jaxopt_nsg as jn
import problems
from experiments.nsgsp import penalty, published, summary
from experiments.nsgsp.protocol import AS_PRINTED, Output, recommended
from experiments.paper_report import listing, share

ONE_VALLEY = {"rosenbrock", "sphere", "zakharov", "exponential", "eason_fenton"}
"""The others have several local minima, and also get a global solver."""
COLUMNS = ["f*", "solved", "best", "median", "mean", "worst", "sd", "cost", "note", "f at x", "maxcv", "x"]
DETAILS = """Published rows come first. Ours describe the final value over all runs, feasible or not. The best
value, the point and the violation belong to the best run, with feasible runs ranked first. The value and the
violation at a published point are computed here."""


def functions(output: Output) -> None:
    suite = output.some(problems.suite("nsgsp_sizes"))
    printed = {AS_PRINTED: jn.published.nsgsp()}
    # The paper's effect size compares two batches of its own method.
    twice = output.study(suite, printed, seeds=2 * output.seeds)
    first, second = twice[twice.seed < output.seeds], twice[twice.seed >= output.seeds]
    studies = [first, output.study(suite, recommended())]
    if not output.quick:
        valleys = [problem for problem in suite if problem.name not in ONE_VALLEY]
        studies.append(output.study(valleys, {"PSO-NSG": jn.pso_nsg()}, stop_at_target=True))
    runs = pd.concat(studies, ignore_index=True)

    one_valley = runs.problem.isin(ONE_VALLEY)
    output.groups["functions with one minimum"] = runs[one_valley]
    output.groups["functions with several minima"] = runs[~one_valley]
    finding = summary.solved(runs[runs.solver != "PSO-NSG"], "unconstrained problem")
    if not (searched := runs[runs.solver == "PSO-NSG"]).empty:
        finding += (
            f" On the {searched.problem.nunique()} with several minima, the global solver PSO-NSG solved "
            f"{share(searched.solved)}."
        )
    output.findings.append(f"{finding} The paper reports 100% wherever it gives a rate.")

    output.page.heading("The test functions (Table 7)").text(
        "The paper's standard deviation is really a variance. It has no row for eason_fenton. Many of "
        "these functions have their minimum at the centre of the box; no solver starts there."
    )
    compare(output, "functions", suite, runs)
    output.page.heading("Effect sizes")
    output.table(
        "effect_sizes",
        _effect_sizes(suite, runs, second),
        "Cohen's d of the final value. The first two columns compare two batches of one method, as the "
        "paper does, and so show only repeatability. The others compare the method as printed with each "
        "solver: positive means that the solver ends lower.",
    )


def constrained(output: Output) -> None:
    output.page.heading("The constrained problems (Tables 8 and 9)")
    suite = output.some(problems.suite("nsgsp_constrained"))
    _under_constraints(output, "constrained", "constrained problem", suite)


def designs(output: Output) -> None:
    output.page.heading("The engineering designs (Tables 10 to 17)").text(
        "The vessel's thicknesses are continuous, with lower bounds at the best multiples of 0.0625, "
        "since the paper's method cannot keep to a grid. The next part solves the true problem."
    )
    suite = output.some(problems.suite("nsgsp_designs")[::-1])[::-1]
    _under_constraints(output, "designs", "engineering design", suite)


def discrete(output: Output) -> None:
    output.page.heading("Designs with discrete variables").text(
        "The vessels have plates in multiples of 0.0625. The default solver stops once it has solved its "
        "problem, to a relative error of 1e-6."
    )
    suite = output.some(problems.suite("discrete")[::-1])[::-1]
    runs = output.study(suite, {"default": None}, atol=0, rtol=1e-6, stop_at_target=True)
    rows = _statistics(runs).set_index("problem")
    rows["f*"] = pd.Series({problem.name: problem.f_star for problem in suite})
    shown = rows[["f*", "solved", "best", "median", "worst", "cost", "x"]]
    output.table("discrete", shown, "The share solved, and the median cost.", shown=True)
    output.runs("discrete", runs)
    output.findings.append(f"With discrete variables, the default solver solved {share(runs.solved)} runs.")


def compare(output: Output, name: str, suite: Sequence[jn.Problem], runs: pd.DataFrame) -> None:
    """The published rows beside ours, in brief and in full. Values that cannot hold join the last finding."""
    paper, ours = published.figures(suite), _statistics(runs)
    order = {problem.name: place for place, problem in enumerate(suite)}
    rows = pd.concat([paper, ours]).sort_values("problem", key=lambda names: names.map(order), kind="stable")
    rows["f*"] = rows.problem.map({problem.name: problem.f_star for problem in suite})

    claims = paper[paper.method == "NSGSP"].groupby("problem")[["best", "note", "solved"]].first()
    shares = runs.pivot_table("solved", "problem", "solver", sort=False)
    overview = pd.concat(
        [rows.groupby("problem", sort=False)[["f*"]].first(), claims.add_prefix("published "), shares], axis=1
    )
    caption = "The paper's best value, and the share of runs that each solver solved."
    output.table(f"{name}_overview", overview.dropna(axis=1, how="all"), caption, shown=True)
    details = rows.set_index(["problem", "solver"]).reindex(columns=COLUMNS)
    output.table(name, details.dropna(axis=1, how="all"), DETAILS)
    output.runs(name, runs)
    if below := list(paper.query("method == 'NSGSP' and note == 'BELOW f*'").problem.unique()):
        output.findings[-1] += f" The paper's value is below the true optimum for {listing(below)}."


def _under_constraints(output: Output, name: str, noun: str, suite: Sequence[jn.Problem]) -> None:
    wrapped = {column: jn.augmented_lagrangian(inner) for column, inner in recommended().items()}
    studies = [
        output.study(problem, {AS_PRINTED: penalty.as_printed(problem), **wrapped}, atol=0, rtol=1e-4)
        for problem in suite
    ]
    output.groups[f"{noun}s"] = runs = pd.concat(studies, ignore_index=True)
    output.findings.append(summary.solved(runs, noun))
    compare(output, name, suite, runs)
    output.table(f"{name}_penalised", penalty.minima(suite), penalty.CAPTION, shown=True)


def _statistics(runs: pd.DataFrame) -> pd.DataFrame:
    cell = ["problem", "solver"]
    spread = jn.study.summary(runs.assign(feasible=True))
    ranked = runs.assign(excess=runs.maxcv.where(~runs.feasible, 0)).sort_values(["excess", "fun"])
    best = ranked.drop_duplicates(cell).set_index(cell)
    points = best.x.map(lambda x: " ".join(f"{entry:.7g}" for entry in x) if np.size(x) <= 10 else "")
    return spread.assign(best=best.fun, maxcv=best.maxcv, x=points).reset_index()


def _effect_sizes(suite: Sequence[jn.Problem], runs: pd.DataFrame, second: pd.DataFrame) -> pd.DataFrame:
    paper = published.figures(suite).query("method == 'NSGSP'").set_index("problem").cohens_d
    sizes = {}
    for name, batches in runs.groupby("problem", sort=False):
        values = dict(list(batches.groupby("solver", sort=False).fun))
        printed = values.pop(AS_PRINTED)
        sizes[name] = {
            "published": paper.get(name),
            AS_PRINTED: jn.study.cohens_d(printed, second.fun[second.problem == name]),
            **{f"against {solver}": jn.study.cohens_d(printed, other) for solver, other in values.items()},
        }
    return pd.DataFrame(sizes, dtype=float).T.rename_axis("problem")
