"""The SPRGB paper's tables: its figures beside its methods as printed, ours, Frank-Wolfe and trust-constr."""

import functools
import time
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import pandas as pd

import jaxopt_nsg as jn
import problems
from experiments.common import plot_solved
from experiments.paper_report import PaperReport, arguments, count, listing, share

PUBLISHED = Path(__file__).parent / "published"
ACCURACY, FEASIBILITY = 1e-4, 1e-9
CANDIDATES = (1, 10, 100)
HARD_PROBLEMS = ("levy_montalvo", "concave_transport")
PEER_SECONDS = 10
TITLE = "SPRGB: stochastic perturbation of the reduced gradient method with bisection"
PROTOCOL = f"""The two random methods have {{seeds}} on each medium problem and one on each large problem. The
others are deterministic, and run once. The budget of the printed methods is 500 iterations, with the paper's
number of perturbations in each. Our methods and Frank-Wolfe run to their own stopping rules, within their
default limits. SciPy's trust-constr stands in for the paper's interior-point method, and gets {PEER_SECONDS}
seconds of processor time.

Every run starts at the problem's own start and uses exact gradients. It has solved its problem if it violates
no constraint by more than {FEASIBILITY:g} and ends within {ACCURACY:g} of the true optimum, relative to it
unless it is 0. A run's cost is its number of values and gradients; the paper's counts seem to omit its finite
differences. Times exclude compilation. Values and costs are medians over the seeds.

RGB is the reduced gradient method with bisection, and SPRGB adds random perturbations to it. Their printed
forms are in jn.published, and ours are jn.reduced_gradient() and jn.sprgb()."""
WORDS = {
    "reduced_gradient": "our reduced gradient",
    "sprgb": "our SPRGB",
    "FW": "Frank-Wolfe",
    "IP": "interior point",
    "s": "seconds",
    "solved": "runs solved",
}
CAPTIONS = {
    "Runs solved": "The number of runs that solved each medium problem.",
    "Table 2 values": "The final value, in the paper and here.",
    "Table 3 iterations": "The number of iterations, in the paper and here.",
    "Table 3 costs": "The number of evaluations, in the paper and here.",
    "Table 3 seconds": "Seconds, on the paper's machine and on this one.",
    "Number of candidates": "The number after each method is how many perturbations it draws at a time.",
    "Tables 4 to 6": "The large problems. The slower methods run only at each problem's smallest size.",
}


def trust_constr(task: jn.study.Task) -> Any:
    from scipy import optimize

    deadline = time.thread_time() + PEER_SECONDS
    solve = functools.partial(
        optimize.minimize,
        task.value_and_grad,
        task.x0,
        jac=True,
        method="trust-constr",
        constraints=task.constraints,
        callback=lambda intermediate_result: time.thread_time() > deadline,
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return solve(bounds=task.bounds)
        except ValueError:
            # It has left the bounds, and met a NaN there.
            return solve(bounds=optimize.Bounds(task.lower, task.upper, keep_feasible=True))


def run(problem: jn.Problem, solvers: dict[str, Any], seeds: int) -> pd.DataFrame:
    assert problem.f_star is not None
    atol = ACCURACY * (abs(problem.f_star) or 1)
    table = jn.study.run(
        problem, solvers, seeds=seeds, starts="x0", atol=atol, feasibility=FEASIBILITY, curve_points=0
    )
    # Each problem compiles its own solvers, which no later one uses.
    jax.clear_caches()
    return table


def compare(problem: jn.Problem, candidates: int, seeds: int) -> pd.DataFrame:
    """All the methods. Only the two random ones need several seeds."""
    fixed = {
        "Frank-Wolfe": jn.frank_wolfe(),
        "trust-constr": trust_constr,
        "RGB as printed": jn.published.rgb(),
        "reduced_gradient": jn.reduced_gradient(),
    }
    random = {"SPRGB as printed": jn.published.sprgb(candidates=candidates), "sprgb": jn.sprgb()}
    return pd.concat([run(problem, fixed, 1), run(problem, random, seeds)], ignore_index=True)


def medium(suite: Sequence[jn.Problem], seeds: int) -> tuple[pd.DataFrame, dict[str, pd.DataFrame]]:
    paper = pd.read_csv(PUBLISHED / "sprgb_medium.csv", comment="#")
    candidates = paper.dropna().set_index("problem").candidates
    runs = pd.concat(compare(problem, int(candidates[problem.name]), seeds) for problem in suite)
    ours = lambda column, how: runs.pivot_table(column, "problem", "solver", aggfunc=how, sort=False)

    def beside(theirs: str, column: str) -> pd.DataFrame:
        printed = paper.pivot_table(theirs, "problem", "method", sort=False).add_prefix("paper ")
        return printed.join(ours(column, "median"), how="right")

    solved, values = ours("solved", "sum"), beside("fun", "fun")
    solved.loc["all"], solved.loc["out of"] = solved.sum(), ours("solved", "size").sum()
    values.insert(0, "f*", runs.groupby("problem").f_star.first())
    return runs, {
        "Runs solved": solved.astype(int),
        "Table 2 values": values,
        "Table 3 iterations": beside("iterations", "nit"),
        "Table 3 costs": beside("evaluations", "cost"),
        "Table 3 seconds": beside("seconds", "time"),
    }


def effect_of_candidates(names: Sequence[str], counts: Sequence[int], seeds: int) -> pd.DataFrame:
    """Without restarts, `sprgb` shows what the candidates alone achieve."""
    methods = {
        "as printed": lambda k: jn.published.sprgb(candidates=k),
        "sprgb, no restarts": lambda k: jn.sprgb(candidates=k, patience=0),
        "sprgb": lambda k: jn.sprgb(candidates=k),
    }
    solvers = {f"{label}, {k}": make(k) for label, make in methods.items() for k in counts}
    runs = pd.concat(run(problems.get(name), solvers, seeds) for name in names)
    return runs.groupby(["problem", "solver"], sort=False).agg(
        solved=("solved", "sum"), cost=("cost", "median")
    )


def large(paper: pd.DataFrame) -> pd.DataFrame:
    """Ours at every size. The dense and the slow methods run at each problem's smallest size only."""
    rows = []
    for name, sizes in paper.groupby("problem", sort=False):
        for size in sizes.itertuples():
            problem, is_smallest = problems.get(name, size.n), size.n == sizes.n.min()
            if is_smallest:
                (sparse,) = problem.constraints
                dense = jn.LinearConstraint(sparse.A.toarray(), sparse.lower, sparse.upper)
                printed = {"SPRGB as printed": jn.published.sprgb(candidates=size.candidates)}
                others = [run(replace(problem, constraints=dense), printed, 1)]
                others.append(
                    run(problem, {"Frank-Wolfe": jn.frank_wolfe(), "trust-constr": trust_constr}, 1)
                )
            runs = pd.concat([run(problem, {"sprgb": jn.sprgb()}, 1), *(others if is_smallest else [])])
            row = {
                "problem": name,
                "n": size.n,
                "f*": problem.f_star,
                "paper f": size.fun,
                "paper s": size.seconds,
            }
            for ours in runs.itertuples():
                row |= {f"{ours.solver} f": ours.fun, f"{ours.solver} s": ours.time}
            rows.append(row)
    return pd.DataFrame(rows).set_index(["problem", "n"])


def below_optimum(printed: pd.Series, optimum: pd.Series) -> list[str]:
    """The problems whose printed value is lower than rounding to four decimals or five digits explains."""
    return list(printed.index[printed < optimum - ACCURACY * optimum.abs().clip(lower=1)])


def summarise(report: PaperReport, runs: pd.DataFrame, values: pd.DataFrame) -> None:
    runs = runs.assign(solver=runs.solver.replace(WORDS))
    methods = runs.groupby("solver", sort=False)
    solved = methods.solved.agg(share)
    report.findings.append(
        f"On {count(runs.problem.nunique(), 'medium problem')}, SPRGB as printed solved "
        f"{solved['SPRGB as printed']} runs and our SPRGB {solved['our SPRGB']}. Of the local methods, "
        + listing(f"{name} solved {text}" for name, text in solved.items() if "SPRGB" not in name)
        + "."
    )
    if below := below_optimum(values["paper SPRGB"], values["f*"]):
        report.findings.append(f"The paper's value is below the true optimum for {listing(below)}.")
    always = runs.groupby(["solver", "problem"]).solved.all().groupby("solver").agg(share)
    cost = methods.cost.median().map("{:,.0f}".format)
    table = pd.DataFrame({"runs solved": solved, "problems solved in every run": always, "median cost": cost})
    report.summarise(
        table.loc[solved.index].rename_axis("method"),
        "The medium problems. The cost is that of a whole run, solved or not.",
        plot_solved(runs),
        "The share of runs solved.",
    )


def large_finding(table: pd.DataFrame) -> str:
    optimum = table["f*"]
    reached = table["sprgb f"] <= optimum + ACCURACY * optimum.abs().replace(0, 1)
    return (
        f"On the large problems, with up to {table.index.get_level_values('n').max():,} variables, our SPRGB "
        f"reached the optimal value in {share(reached)} cases."
    )


def main(argv: Sequence[str] | None = None) -> dict[str, pd.DataFrame]:
    parser = arguments("sprgb", __doc__, quick="only Tables 2 and 3, on one problem")
    parser.add_argument("--seeds", type=int, default=10, help="runs of each random method on each problem")
    options = parser.parse_args(argv)
    if options.seeds < 1:
        parser.error("--seeds must be at least 1")
    report = PaperReport(TITLE, parser, options, PROTOCOL.format(seeds=count(options.seeds, "seed")), WORDS)

    suite = [problems.get("bilinear")] if options.quick else problems.suite("sprgb_medium")
    runs, tables = medium(suite, options.seeds)
    jn.study.to_csv(runs.drop(columns=runs.filter(like="curve").columns), options.out / "runs.csv")
    summarise(report, runs, tables["Table 2 values"])

    def show(title: str, table: pd.DataFrame) -> None:
        report.page.heading(title)
        report.table(title.lower().replace(" ", "_"), table, CAPTIONS[title], digits=7, shown=True)

    for title, table in tables.items():
        show(title, table)
    if not options.quick:
        show("Number of candidates", effect_of_candidates(HARD_PROBLEMS, CANDIDATES, options.seeds))
        sizes = large(pd.read_csv(PUBLISHED / "sprgb_large.csv", comment="#"))
        show("Tables 4 to 6", sizes)
        report.findings.append(large_finding(sizes))
    report.finish()
    return tables


if __name__ == "__main__":
    main()
