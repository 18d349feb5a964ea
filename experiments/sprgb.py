"""The SPRGB paper's tables: its figures beside its methods as printed, ours, Frank-Wolfe and trust-constr."""

import argparse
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

PUBLISHED = Path(__file__).parent / "published"
ACCURACY, FEASIBILITY = 1e-4, 1e-9
CANDIDATES = (1, 10, 100)
HARD_PROBLEMS = ("levy_montalvo", "concave_transport")
PEER_SECONDS = 10
PROTOCOL = f"""Every run starts at the problem's x0 and uses exact gradients. It is solved if its violation is
at most {FEASIBILITY:g} and f − f* ≤ {ACCURACY:g} |f*|, or ≤ {ACCURACY:g} where f* is 0. f* is the true
optimum, which several of the paper's values lie below. The printed methods get 500 iterations and the
paper's number of candidates. trust-constr stands in for the paper's interior-point method, and gets
{PEER_SECONDS} s. A cost counts values and gradients; the paper's counts seem to omit its differences. Times
exclude compilation. Values and costs are medians over the seeds."""


def trust_constr(task: jn.study.Task) -> Any:
    from scipy import optimize

    deadline = time.monotonic() + PEER_SECONDS
    solve = functools.partial(
        optimize.minimize,
        task.value_and_grad,
        task.x0,
        jac=True,
        method="trust-constr",
        constraints=task.constraints,
        callback=lambda intermediate_result: time.monotonic() > deadline,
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
        "as printed": lambda count: jn.published.sprgb(candidates=count),
        "sprgb, no restarts": lambda count: jn.sprgb(candidates=count, patience=0),
        "sprgb": lambda count: jn.sprgb(candidates=count),
    }
    solvers = {f"{label}, {count}": make(count) for label, make in methods.items() for count in counts}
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


def main(argv: Sequence[str] | None = None) -> dict[str, pd.DataFrame]:
    parser = argparse.ArgumentParser(prog="python -m experiments.sprgb", description=__doc__)
    parser.add_argument("--seeds", type=int, default=10, help="runs of each random method on each problem")
    parser.add_argument("--out", type=Path, default=Path("results/sprgb"), help="where results go")
    parser.add_argument("--quick", action="store_true", help="only Tables 2 and 3, on one problem")
    options = parser.parse_args(argv)
    if options.seeds < 1:
        parser.error("--seeds must be at least 1")
    options.out.mkdir(parents=True, exist_ok=True)
    jax.config.update("jax_enable_x64", True)

    suite = [problems.get("bilinear")] if options.quick else problems.suite("sprgb_medium")
    runs, tables = medium(suite, options.seeds)
    jn.study.to_csv(runs.drop(columns=runs.filter(like="curve").columns), options.out / "runs.csv")
    page = jn.study.Report("Reduced gradient with stochastic perturbation").text(PROTOCOL)

    def show(title: str, table: pd.DataFrame) -> None:
        print(f"\n{title}\n{table.to_string(float_format='{:.7g}'.format, na_rep='')}", flush=True)
        jn.study.to_csv(table, options.out / f"{title.lower().replace(' ', '_')}.csv")
        page.heading(title).table(table, digits=7)

    for title, table in tables.items():
        show(title, table)
    if not options.quick:
        show("Number of candidates", effect_of_candidates(HARD_PROBLEMS, CANDIDATES, options.seeds))
        show("Tables 4 to 6", large(pd.read_csv(PUBLISHED / "sprgb_large.csv", comment="#")))
    print(f"\nReport: {page.save(options.out / 'report.html')}")
    return tables


if __name__ == "__main__":
    main()
