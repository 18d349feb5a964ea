"""Kiran's study of 4 directions × 6 line searches on 13 functions, plain and guarded, beside its results."""

import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

import jaxopt_nsg as jn
import problems
from experiments.common import legend_below, panels
from experiments.paper_report import PaperReport, arguments, count, in_words, listing, share
from experiments.textbook import DIRECTIONS, Textbook, Variant

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PUBLISHED = Path(__file__).parent / "published" / "line_searches.csv"
TOLERANCES = (1e-4, 1e-3)
VARIANTS = ("plain", "guarded")
SEARCHES = {
    "BC": jn.line_searches.backtracking(),
    "ABC": jn.line_searches.armijo(),
    "GC": jn.line_searches.goldstein(),
    "WWC": jn.line_searches.weak_wolfe(),
    "SWC": jn.line_searches.weak_wolfe(),
    "LM": jn.line_searches.golden_section(),
}
MAX_EVALS = 100_000
ACCURACY = 0.01
NAMES = {
    "SD": "steepest descent",
    "FR": "Fletcher-Reeves",
    "PR": "Polak-Ribière",
    "HS": "Hestenes-Stiefel",
    "BC": "backtracking",
    "ABC": "Armijo",
    "GC": "Goldstein",
    "WWC": "weak Wolfe",
    "SWC": "strong Wolfe",
    "LM": "exact search",
}
WORDS = (
    NAMES
    | {f"{d}-{s}": f"{NAMES[d]} with {NAMES[s]}" for d, s in itertools.product(DIRECTIONS, SEARCHES)}
    | {"solved": "functions solved"}
)
PROTOCOL = f"""There are no seeds: every run is deterministic, and is made once from the paper's start. Its
budget is {MAX_EVALS:,} values, and its cost counts every value, those of the central differences included.
The directions are steepest descent and three conjugate gradient methods. The exact search finds a local
minimum along the direction.

A run is solved if |g| / (1 + |f|) reaches the tolerance within that budget, at a value within {ACCURACY} of
the optimum. A plain run ends on an uphill direction or a failed search. A guarded run restarts from steepest
descent, and takes the longest step that a failed search found too short. The paper omits most of its
settings, so its figures cannot be matched exactly."""


def combination(direction: str, search: str, variant: str) -> Textbook:
    guarded = np.bool_(variant == "guarded")
    # The strong conditions are met by bisection like the others, where `strong_wolfe` would interpolate.
    most_ascent = 0.9 if search == "SWC" else np.inf
    line_search = Variant(SEARCHES[search], most_ascent, settles=guarded & (search != "LM"))
    return Textbook(np.int32(DIRECTIONS.index(direction)), guarded, line_search)


def solve(problem: jn.Problem, tol: float, variant: str, direction: str, search: str) -> dict[str, Any]:
    """One row of a study's table. It is made here because `solved` depends on why the run stopped."""
    assert problem.f_star is not None
    solver = combination(direction, search, variant)
    result = jn.minimize(problem.fun, problem.x0, solver, tol=tol, max_evals=MAX_EVALS)
    stopped, error = bool(result.success), float(result.fun - problem.f_star)
    return {
        **{"tol": tol, "variant": variant, "direction": direction, "search": search},
        **{"problem": problem.name, "solver": f"{direction}-{search}", "seed": 0},
        **{"solved": stopped and error <= ACCURACY, "error": error, "cost": int(result.nfev)},
        "nit": int(result.nit),
        "ending": "stop rule" if stopped else jn.Status(int(result.status)).name,
    }


def run(suite: Sequence[jn.Problem], tol: float) -> pd.DataFrame:
    cases = itertools.product(suite, [tol], VARIANTS, DIRECTIONS, SEARCHES)
    return pd.DataFrame(itertools.starmap(solve, cases))


def rankings(table: pd.DataFrame, tol: float) -> pd.DataFrame:
    """Successive exclusion: the paper's, then ours in each variant."""
    paper = pd.read_csv(PUBLISHED, comment="#", index_col="combination").query("tol == @tol")
    columns = [paper.drop(columns="tol").astype("Int64").add_prefix("paper ")]
    for variant, runs in table.groupby("variant", sort=False):
        columns.append(jn.study.successive_exclusion(runs, "cost").add_prefix(f"{variant} "))
    return pd.concat(columns, axis=1).rename_axis("combination")


def solved_counts(runs: pd.DataFrame) -> pd.DataFrame:
    return runs.pivot_table("solved", "direction", "search", aggfunc="sum", sort=False)


def describe(page: jn.study.Report, runs: pd.DataFrame, title: str) -> None:
    costs = runs.assign(cost=runs.cost.where(runs.solved, np.inf))
    costs = costs.pivot_table("cost", "solver", "problem", sort=False)
    page.heading(title)
    page.table(in_words(solved_counts(runs), WORDS), f"Functions solved, of {runs.problem.nunique()}.")
    page.figure(plot_profiles(runs, "ratio"), "Performance profile: wins at the left edge.")
    page.figure(plot_profiles(runs, "budget"), "Data profile: what a given budget solves.")
    page.table(in_words(costs, WORDS), "The cost of each run, which is infinite if it did not solve.")


def plot_profiles(table: pd.DataFrame, against: str) -> "Figure":
    """A row of panels per variant and a panel per direction, since 24 curves cannot be told apart."""
    profile_of, label = {
        "ratio": (jn.study.performance_profile, "cost / lowest cost"),
        "budget": (jn.study.data_profile, "cost in values"),
    }[against]
    variants = table.groupby("variant", sort=False)
    figure, axes = panels(len(DIRECTIONS), len(variants), side=2.8, sharex=True, sharey=True, squeeze=False)
    profiles = {variant: profile_of(runs, "cost") for variant, runs in variants}
    end = 2 * max(profile.index.max() for profile in profiles.values())
    for row, (variant, profile) in zip(axes, profiles.items(), strict=True):
        profile.loc[end] = profile.iloc[-1]
        for panel, direction in zip(row, DIRECTIONS, strict=True):
            for search in SEARCHES:
                panel.step(profile.index, profile[f"{direction}-{search}"], where="post", label=NAMES[search])
            panel.set(title=f"{NAMES[direction]}, {variant}", xscale="log", ylim=(-0.02, 1.02))
        row[0].set_ylabel("share of functions solved")
    for panel in axes[-1]:
        panel.set_xlabel(label)
    legend_below(figure, axes[0, 0])
    return figure


def summarise(report: PaperReport, table: pd.DataFrame, ranking: pd.DataFrame, tol: float) -> None:
    leaders = lambda column: listing(
        WORDS[name] for name in ranking.index[ranking[column].eq(1).fillna(False)]
    )
    # A combination that solves nothing has no rank, and counts as the last.
    ranks = ranking[["paper rank", "plain rank"]].astype(float).fillna(len(ranking))
    inexact = table[(table.direction != "SD") & (table.search != "LM")]
    plain, guarded = (inexact[inexact.variant == variant] for variant in VARIANTS)
    report.findings += [
        f"On {count(table.problem.nunique(), 'function')} at a tolerance of {tol:g}, the first in our "
        f"ranking of the plain runs by cost is {leaders('plain rank')}. In the paper it is "
        f"{leaders('paper rank')}. Spearman's correlation between the paper's ranking and ours is "
        f"{ranks.corr('spearman').iloc[0, 1]:.2f}.",
        f"Without the exact search, conjugate gradients solved {share(plain.solved)} plain runs. With "
        f"restarts from steepest descent, in the guarded runs, they solved {share(guarded.solved)}.",
    ]
    counts = {variant: solved_counts(runs) for variant, runs in table.groupby("variant", sort=False)}
    report.summarise(
        in_words(pd.concat(counts, names=["variant"]), WORDS),
        f"Functions solved, of {table.problem.nunique()}, at a tolerance of {tol:g}.",
        plot_profiles(table, "ratio"),
        "Performance profiles at that tolerance. The left edge shows speed, and the right edge reliability.",
    )


def main(argv: Sequence[str] | None = None) -> None:
    parser = arguments("line_searches", __doc__, quick="only the first function and tolerance")
    options = parser.parse_args(argv)
    report = PaperReport("Descent directions and line searches", parser, options, PROTOCOL, WORDS)

    most, tables = 1 if options.quick else None, []
    for tol in TOLERANCES[:most]:
        table = run(problems.suite("line_search_study")[:most], tol)
        ranking = rankings(table, tol)
        tables.append(table)
        if tol == TOLERANCES[0]:
            summarise(report, table, ranking, tol)
        report.page.heading(f"Tolerance {tol:g}: beside the paper")
        caption = (
            f"The ranking at a tolerance of {tol:g}. Those that are cheapest on most functions take the next "
            "rank and leave, and wins are then counted again."
        )
        report.table(f"ranking_{tol:g}", ranking, caption, shown=True)
        for variant, runs in table.groupby("variant", sort=False):
            describe(report.page, runs, f"Tolerance {tol:g}: {variant}")
    jn.study.to_csv(pd.concat(tables, ignore_index=True), options.out / "runs.csv")
    report.finish()


if __name__ == "__main__":
    main()
