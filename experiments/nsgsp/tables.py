"""Tables 7 to 17: the functions, the constrained problems and the designs."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

import jaxopt_nsg as jn
import problems
from experiments.nsgsp import published
from experiments.nsgsp.protocol import AS_PRINTED, Output, recommended

ONE_VALLEY = {"rosenbrock", "sphere", "zakharov", "exponential", "eason_fenton"}
"""The others have several local minima, and also get a global solver."""
INFERRED_WEIGHTS = {"bracken_mccormick": 200, "himmelblau_constrained": 500, "three_bar_truss": 20_000}
"""Penalty weights that give the paper's values, which it does not state."""
COLUMNS = ["f*", "solved", "best", "median", "mean", "worst", "sd", "cost", "note", "f at x", "maxcv", "x"]
DETAILS = """Published rows come first. Ours describe f over all runs, feasible or not; cost is the median.
best, x and maxcv belong to the best run, feasible ones first. For a published point, "f at x" and
maxcv are computed here."""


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

    output.page.heading("The 21 functions (Table 7)").text(
        "The paper's sd is really a variance. It has no row for eason_fenton. Most of these functions have "
        "their minimum at the centre of the box; none of the solvers starts there."
    )
    compare(output, "functions", suite, runs)
    output.page.heading("Effect sizes")
    output.table(
        "effect_sizes",
        _effect_sizes(suite, runs, second),
        "Cohen's d of f. The first two columns compare two batches of one method, as the paper does, and so "
        "show only repeatability. The others compare the method as printed with each solver: positive "
        "means that the solver ends lower.",
    )


def constrained(output: Output) -> None:
    output.page.heading("The constrained problems (Tables 8 and 9)")
    _under_constraints(output, "constrained", output.some(problems.suite("nsgsp_constrained")))


def designs(output: Output) -> None:
    output.page.heading("The engineering designs (Tables 10 to 17)").text(
        "The vessel's thicknesses are continuous, with lower bounds at the best multiples of 0.0625, "
        "since the paper's method cannot keep to a grid. The next part solves the true problem."
    )
    _under_constraints(output, "designs", output.some(problems.suite("nsgsp_designs")[::-1])[::-1])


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


def compare(output: Output, name: str, suite: Sequence[jn.Problem], runs: pd.DataFrame) -> None:
    """The published rows beside ours: an overview, and then every statistic."""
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


def _under_constraints(output: Output, name: str, suite: Sequence[jn.Problem]) -> None:
    wrapped = {column: jn.augmented_lagrangian(inner) for column, inner in recommended().items()}
    runs = output.study(suite, {AS_PRINTED: jn.published.nsgsp(), **wrapped}, atol=0, rtol=1e-4)
    compare(output, name, suite, runs)
    output.table(
        f"{name}_penalised",
        pd.DataFrame({p.name: _penalised_minimum(p) for p in suite if p.name in INFERRED_WEIGHTS}).T,
        "Where published values below f* come from: they are minima of f + weight × Σ violation².",
        shown=True,
    )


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


def _penalised_minimum(problem: jn.Problem) -> dict[str, float]:
    weight = INFERRED_WEIGHTS[problem.name]
    result = jn.minimize(
        problem.fun,
        problem.x0,
        jn.penalty(weight=weight),
        bounds=problem.bounds,
        constraints=problem.constraints,
    )
    # Each multiplier is 2 × weight × its row's violation.
    penalty = np.sum(result.multipliers**2) / (4 * weight)
    return {
        "weight": weight,
        "published": published.figures([problem]).query("method == 'NSGSP'").best.iloc[0],
        "penalised minimum": float(result.fun + penalty),
        "f": float(result.fun),
        "maxcv": float(result.maxcv),
    }
