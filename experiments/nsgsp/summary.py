"""The findings, main table and main figure of the runs on the paper's problems."""

import pandas as pd

from experiments.common import plot_solved
from experiments.nsgsp.protocol import AS_PRINTED, Output
from experiments.paper_report import count, listing, share

NAMES = {
    AS_PRINTED: "NSGSP as printed",
    "SPSA": "our NSGSP",
    "differences": "NSG on finite differences",
    "autodiff": "NSG on exact gradients",
    "PSO-NSG": "our PSO-NSG",
}


def solved(runs: pd.DataFrame, noun: str) -> str:
    """A sentence with each solver's count of solved runs."""
    counts = runs.groupby("solver", sort=False).solved.agg(share)
    (first, its), *others = [(NAMES[str(solver)], text) for solver, text in counts.items()]
    clauses = [f"{first} solved {its} runs", *(f"{solver} {text}" for solver, text in others)]
    return f"On {count(runs.problem.nunique(), noun)}, {listing(clauses)}."


def update(output: Output) -> None:
    if not output.groups:
        return
    runs = pd.concat(output.groups, names=["problems", None]).reset_index("problems")
    runs["solver"] = runs.solver.map(NAMES)
    table = runs.groupby(["problems", "solver"], sort=False).solved.agg(share).unstack(sort=False)
    output.summarise(
        table, "The runs that solved their problem.", plot_solved(runs), "The share of runs solved."
    )
