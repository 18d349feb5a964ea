"""Taguchi's analysis of an orthogonal design: signal-to-noise ratios, main effects and their variance."""

import itertools
import warnings
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxopt_nsg.base import checks
from jaxopt_nsg.study.output.plot_style import Figure, literal, panels, style

Goal = Literal["smaller", "larger", "nominal"]


class Tuning(NamedTuple):
    """The outcome of a Taguchi experiment."""

    rows: pd.DataFrame
    """Each row's levels, with its `mean` response and its ratio `sn`."""
    effects: pd.DataFrame
    """The means of `mean` and `sn` at each level of each factor."""
    anova: pd.DataFrame
    """The main-effects analysis of variance of the rows' mean responses."""
    best: dict[str, Any]
    """The level of each factor with the highest mean `sn`."""
    table: pd.DataFrame | None = None
    """The runs behind the responses, as the table of a study."""


def signal_to_noise(responses: ArrayLike, goal: Goal = "smaller") -> np.ndarray:
    """Taguchi's ratio in decibels along the last axis. Higher is better for every goal.

    It is -10 log10 of mean(y²) for "smaller", of mean(1/y²) for "larger", and of the sample variance
    over the squared mean for "nominal".

    Args:
        responses: the repeated responses of each setting, along the last axis.
        goal: whether the response should be "smaller", "larger", or steady, which is "nominal".

    Returns:
        The ratio of each setting.

    Example:
        >>> float(jn.study.signal_to_noise([10.0, 10.0]))
        -20.0
    """
    y = np.asarray(responses, dtype=float)
    checks.one_of("goal", goal, ("smaller", "larger", "nominal"))
    if goal != "nominal" and (y < 0).any():
        raise ValueError(
            f"The goal {goal!r} squares the responses, so they must not be negative. Use f - f*."
        )
    with np.errstate(divide="ignore", over="ignore"):
        if goal == "nominal":
            return -10 * np.log10(y.var(axis=-1, ddof=1) / y.mean(axis=-1) ** 2)
        return -10 * np.log10(np.mean(y ** (2 if goal == "smaller" else -2), axis=-1))


def taguchi_analysis(design: pd.DataFrame, responses: ArrayLike, *, goal: Goal = "smaller") -> Tuning:
    """Analyse the responses of an orthogonal design, wherever they were measured.

    Args:
        design: a row per setting and a column of levels per factor. It must be orthogonal.
        responses: one response or several for each row of `design`.
        goal: whether the response should be "smaller", "larger", or steady, which is "nominal".

    Returns:
        A `Tuning`, with the `rows`, the main `effects`, their `anova` and the `best` level of each factor.

    Example:
        >>> import pandas as pd
        >>> design = pd.DataFrame({"memory": [5, 5, 10, 10], "step": ["bb1", "bb2", "bb1", "bb2"]})
        >>> tuning = jn.study.taguchi_analysis(design, [4.0, 3.0, 2.0, 1.5])
        >>> tuning.best
        {'memory': 10, 'step': 'bb2'}
    """
    design = pd.DataFrame(design)
    y = np.asarray(responses, dtype=float)
    if y.ndim not in (1, 2) or len(y) != len(design) or np.isnan(y).any():
        raise ValueError(
            f"responses needs {len(design)} rows, like design, and no NaN. Its shape is {y.shape}."
        )
    y = y.reshape(len(design), -1)
    coded = {factor: pd.factorize(design[factor], use_na_sentinel=False) for factor in design}
    for a, b in itertools.combinations(coded, 2):
        counts = pd.crosstab(coded[a][0], coded[b][0]).to_numpy()
        if (counts * len(design) != np.outer(counts.sum(axis=1), counts.sum(axis=0))).any():
            raise ValueError(f"design is not orthogonal in {a!r} and {b!r}, so their effects would mix.")
    outcome = pd.DataFrame({"mean": y.mean(axis=1), "sn": signal_to_noise(y, goal)}, index=design.index)
    if not np.isfinite(outcome.sn).all():
        warnings.warn(
            f"Rows {list(design.index[~np.isfinite(outcome.sn)])} have no finite signal-to-noise ratio, "
            "which decides the effect of every level in them.",
            stacklevel=2,
        )
    effects, best = [], {}
    for factor, (codes, _) in coded.items():
        means = outcome.groupby(codes).mean()
        levels = design[factor].iloc[np.unique(codes, return_index=True)[1]].tolist()
        effects += [(factor, level, *row) for level, row in zip(levels, means.to_numpy(), strict=True)]
        best[factor] = levels[means.sn.fillna(-np.inf).argmax()]
    return Tuning(
        pd.concat([design, outcome], axis=1),
        pd.DataFrame(effects, columns=["factor", "level", "mean", "sn"], dtype=object).astype(
            {"mean": float, "sn": float}
        ),
        _anova({factor: codes for factor, (codes, _) in coded.items()}, outcome["mean"]),
        best,
    )


def _anova(codes: dict[str, np.ndarray], y: pd.Series) -> pd.DataFrame:
    from scipy import stats

    with np.errstate(all="ignore"):
        centred = y - y.mean()
        effects = [centred.groupby(code).transform("mean") for code in codes.values()]
        sources = (*effects, centred - sum(effects), centred)
        squares = np.array([np.sum(np.square(part.to_numpy())) for part in sources])
        freedom = [code.max() for code in codes.values()]
        left = len(y) - 1 - sum(freedom)
        ratios = squares[:-2] / freedom / (squares[-2] / left if left else np.nan)
        return pd.DataFrame(
            {
                "df": [*freedom, left, len(y) - 1],
                "ss": squares,
                "F": [*ratios, np.nan, np.nan],
                "p": [*stats.f.sf(ratios, freedom, left), np.nan, np.nan],
                "share": squares / squares[-1],
            },
            index=pd.Index([*codes, "error", "total"], name="source"),
        )


def plot_main_effects(tuning: Tuning) -> Figure:
    """The mean signal-to-noise ratio at each level, with a panel per factor. Higher is better.

    Args:
        tuning: the result of `taguchi` or `taguchi_analysis`.

    Returns:
        The Matplotlib figure.

    Example:
        >>> import pandas as pd
        >>> design = pd.DataFrame({"memory": [5, 5, 10, 10], "step": ["bb1", "bb2", "bb1", "bb2"]})
        >>> tuning = jn.study.taguchi_analysis(design, [4.0, 3.0, 2.0, 1.5])
        >>> [panel.get_xlabel() for panel in jn.study.plot_main_effects(tuning).axes]
        ['memory', 'step']
    """
    figure, axes = panels(len(tuning.best), sharey=True)
    for panel, (factor, levels) in zip(axes, tuning.effects.groupby("factor", sort=False), strict=True):
        panel.axhline(levels.sn.mean(), color="grey", linewidth=1, linestyle="--")
        panel.plot(range(len(levels)), levels.sn, **style(0))
        labels = [f"{level:.4g}" if isinstance(level, float) else literal(level) for level in levels.level]
        panel.set_xticks(range(len(levels)), labels)
        panel.set(xlabel=literal(factor), xlim=(-0.3, len(levels) - 0.7))
    axes[0].set_ylabel("mean signal-to-noise ratio (dB)")
    return figure
