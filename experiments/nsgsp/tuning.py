"""Tables 1 to 3: the Taguchi experiment."""

import pandas as pd

import jaxopt_nsg as jn
import problems
from experiments.nsgsp import published
from experiments.nsgsp.protocol import AS_PRINTED, MAX_EVALS, Output
from experiments.paper_report import listing

FACTORS: dict[str, list[float]] = {
    "memory": [5, 10, 20],
    "c": [1e-4, 1e-2, 1.0],
    "decrease": [1e-4, 1e-2, 0.99],
}
SYMBOLS = {"memory": "M", "c": "c", "decrease": "γ"}
ADOPTED = {"memory": 10, "c": 1e-2, "decrease": 1e-4}


def run(output: Output) -> None:
    printed = published.read("nsgsp_taguchi", index_col="row")
    again = jn.study.taguchi_analysis(printed[list(FACTORS)], printed.y)
    analyses = {"published y, analysed here": again}
    if not output.quick:
        analyses[AS_PRINTED] = jn.study.taguchi(
            problems.get("branin"),
            jn.published.nsgsp,
            FACTORS,
            seeds=output.seeds,
            max_evals=MAX_EVALS,
            response="fun",
        )

    output.page.heading("Taguchi tuning (Tables 1 to 3)").text(
        "The memory is the paper's M, the probe width its c, and the sufficient decrease its γ. "
        "The paper does not name the function; its responses "
        "fit Branin's. Its third level of γ is 1, which the method does not allow, so our runs use 0.99."
    )
    side_by_side = lambda paper, part: _flat(
        {"published": paper, **{k: getattr(a, part) for k, a in analyses.items()}}
    )
    output.table("tuning_rows", side_by_side(printed, "rows"), "The L9 array. Ratios are in decibels.")
    output.table(
        "tuning_anova",
        side_by_side(published.read("nsgsp_anova", index_col="source"), "anova"),
        "Main-effects analysis of variance. The published percentages follow no standard formula.",
    )
    choices = {
        "adopted by the paper": ADOPTED,
        **{name: analysis.best for name, analysis in analyses.items()},
    }
    output.table(
        "tuning_best",
        pd.DataFrame(choices).T.rename_axis("choice"),
        "The levels with the best mean ratio.",
        shown=True,
    )
    levels = lambda choice: listing(f"{symbol} = {choice[name]:g}" for name, symbol in SYMBOLS.items())
    output.findings.append(
        f"The paper's own tuning data select {levels(again.best)}, and it adopts {levels(ADOPTED)}. "
        f"The smallest p-value of any effect is {again.anova.p.min():.2f}."
    )
    for name, analysis in analyses.items():
        figure = jn.study.plot_main_effects(analysis)
        output.figure(
            f"main_effects_{'published' if analysis is again else 'ours'}", figure, f"Main effects: {name}."
        )


def _flat(frames: dict[str, pd.DataFrame]) -> pd.DataFrame:
    return pd.concat([frame.add_suffix(f" ({name})") for name, frame in frames.items()], axis=1)
