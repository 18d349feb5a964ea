"""Tables 1 to 3: the Taguchi experiment."""

import pandas as pd

import jaxopt_nsg as jn
import problems
from experiments.nsgsp import published
from experiments.nsgsp.protocol import AS_PRINTED, MAX_EVALS, Output

FACTORS: dict[str, list[float]] = {
    "memory": [5, 10, 20],
    "c": [1e-4, 1e-2, 1.0],
    "decrease": [1e-4, 1e-2, 0.99],
}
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
        "memory is the paper's M, and decrease its γ. The paper does not name the function; its responses "
        "fit Branin's. Its third level of γ is 1, which the method does not allow, so our runs use 0.99."
    )
    side_by_side = lambda paper, part: _flat(
        {"published": paper, **{k: getattr(a, part) for k, a in analyses.items()}}
    )
    output.table("tuning_rows", side_by_side(printed, "rows"), "The L9 array, with f and its ratio sn in dB.")
    output.table(
        "tuning_anova",
        side_by_side(published.read("nsgsp_anova", index_col="source"), "anova"),
        "Main-effects analysis of variance. The published percentages follow no standard formula.",
    )
    choices = {
        "adopted by the paper": ADOPTED,
        **{name: analysis.best for name, analysis in analyses.items()},
    }
    output.table("tuning_best", pd.DataFrame(choices).T, "The levels with the best mean ratio.", shown=True)
    for name, analysis in analyses.items():
        figure = jn.study.plot_main_effects(analysis)
        output.figure(
            f"main_effects_{'published' if analysis is again else 'ours'}", figure, f"Main effects: {name}."
        )


def _flat(frames: dict[str, pd.DataFrame]) -> pd.DataFrame:
    return pd.concat([frame.add_suffix(f" ({name})") for name, frame in frames.items()], axis=1)
