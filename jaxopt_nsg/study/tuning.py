"""Taguchi's method of tuning: an orthogonal array of settings, one vmapped sweep, and its main effects."""

import itertools
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, NamedTuple, get_args

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy
from numpy.typing import ArrayLike

from jaxopt_nsg.backend.tracing import freeze
from jaxopt_nsg.base import checks
from jaxopt_nsg.inputs.problem import Problem
from jaxopt_nsg.study.output.plot_style import Figure, literal, panels, style
from jaxopt_nsg.study.running.problem import PreparedProblem
from jaxopt_nsg.study.running.runner import Seeds, read_problems, read_seeds
from jaxopt_nsg.study.table import Accuracy, RunRecord, optima, require, tabulate

MAX_ROWS = 256
_PRODUCTS_IN_GF4 = np.array([[0, 0, 0, 0], [0, 1, 2, 3], [0, 2, 3, 1], [0, 3, 1, 2]])
# Any two columns differ by 0, 1 and 2 (modulo 3) equally often.
_DIFFERENCE_SCHEME = np.array(
    [
        [0, 0, 0, 0, 0, 0],
        [0, 0, 1, 1, 2, 2],
        [0, 1, 0, 2, 1, 2],
        [0, 2, 2, 1, 1, 0],
        [0, 1, 2, 0, 2, 1],
        [0, 2, 1, 2, 0, 1],
    ]
)
_L18 = np.array([[*divmod(i, 3), *(_DIFFERENCE_SCHEME[i] + shift) % 3] for i, shift in np.ndindex(6, 3)])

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
    checks.one_of("goal", goal, get_args(Goal))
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
    coded = {factor: pd.factorize(design[factor], use_na_sentinel=False)[0] for factor in design}
    for a, b in itertools.combinations(coded, 2):
        counts = pd.crosstab(coded[a], coded[b]).to_numpy()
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
    for factor, codes in coded.items():
        means = outcome.groupby(codes).mean()
        levels = design[factor].iloc[np.unique(codes, return_index=True)[1]].tolist()
        effects += [(factor, level, *row) for level, row in zip(levels, means.to_numpy(), strict=True)]
        best[factor] = levels[means.sn.fillna(-np.inf).argmax()]
    # As objects, levels that are integers stay so beside those that are not.
    by_level = pd.DataFrame(effects, columns=["factor", "level", "mean", "sn"], dtype=object)
    by_level = by_level.astype({"mean": float, "sn": float})
    return Tuning(pd.concat([design, outcome], axis=1), by_level, _anova(coded, outcome["mean"]), best)


def _anova(codes: dict[str, np.ndarray], y: pd.Series) -> pd.DataFrame:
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
                "p": [*scipy.stats.f.sf(ratios, freedom, left), np.nan, np.nan],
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


def taguchi(
    problem: Problem,
    make_solver: Callable[..., Any],
    factors: Mapping[str, Sequence[Any]],
    *,
    seeds: Seeds = 10,
    starts: Literal["random", "x0"] = "random",
    max_evals: int | None = None,
    max_steps: int | None = None,
    tol: float | None = None,
    feasibility: float = Accuracy.feasibility,
    response: str = "error",
    goal: Goal = "smaller",
) -> Tuning:
    """Run `make_solver(**levels)` for each row of an orthogonal array, and analyse the main effects.

    Rows whose solvers differ only in real-valued settings are one vmapped call, and each level of a setting
    that fixes a shape compiles again.

    Args:
        problem: the `Problem` to tune on.
        make_solver: a function from the factors, as keywords, to a solver.
        factors: the levels of each keyword of `make_solver`.
        seeds: as in `run`.
        starts: as in `run`.
        max_evals: as in `run`.
        max_steps: as in `run`.
        tol: as in `run`.
        feasibility: as in `run`.
        response: a column of a study's table, such as "error", "fun" or "cost". A run that ends infeasible
            has the worst possible one.
        goal: whether the response should be "smaller", "larger", or steady, which is "nominal".

    Returns:
        A `Tuning`, with the `rows`, the main `effects`, their `anova` and the `best` level of each factor.
        Its `table` holds the runs.

    Example:
        >>> problem = jn.Problem(lambda x: x @ x, [1.0, 2.0], f_star=0)
        >>> descent = lambda rate: jn.spall(oracle=jn.autodiff(), a=rate)
        >>> jn.study.taguchi(problem, descent, {"rate": [0.001, 1.0]}, seeds=1, max_steps=20).best
        {'rate': 1.0}
    """
    checks.one_of("goal", goal, get_args(Goal))
    (name,) = read_problems([problem])
    levels = {factor: list(values) for factor, values in factors.items()}
    array = orthogonal_array([len(values) for values in levels.values()])
    rows = [{factor: levels[factor][i] for factor, i in zip(levels, row, strict=True)} for row in array]
    seeds = read_seeds(seeds, len(rows))
    prepared = PreparedProblem(name, problem, max_evals, max_steps, tol, starts)

    runs = _sweep(prepared, [freeze(make_solver(**row)) for row in rows], seeds)
    table = tabulate(runs, Accuracy(feasibility=feasibility))
    require(table, response)
    values = table[response].to_numpy(float)
    if response == "error":
        # An error lost in rounding would have an infinite ratio, which would hide every other row.
        rounding = np.finfo(prepared.x0.dtype).eps * np.maximum(1.0, np.abs(optima(table)))
        values = np.maximum(values, rounding)
    values = np.where(table.feasible, values, 0.0 if goal == "larger" else np.inf)
    design = pd.DataFrame(rows, index=pd.RangeIndex(1, len(rows) + 1, name="row"))
    return taguchi_analysis(design, values.reshape(len(rows), -1), goal=goal)._replace(table=table)


def _sweep(prepared: PreparedProblem, solvers: list[Any], seeds: list[int]) -> list[RunRecord]:
    groups: dict[Any, list[int]] = {}
    for row, solver in enumerate(solvers):
        leaves, structure = jax.tree.flatten(solver)
        groups.setdefault((structure, *map(np.shape, leaves)), []).append(row)
    starts = np.stack([prepared.start(seed) for seed in seeds])
    over_seeds = jax.vmap(prepared.solve, (None, 0, 0, None))
    runs = {}
    for rows in groups.values():
        stacked = jax.tree.map(lambda *leaves: jnp.array(leaves), *(solvers[row] for row in rows))
        sweep = jax.jit(jax.vmap(over_seeds, (0, None, None, None), axis_size=len(rows)))
        outputs = sweep(stacked, starts, np.array(seeds, np.uint32), prepared.args)
        x, counts, _ = jax.device_get(outputs)
        for i, j in np.ndindex(len(rows), len(seeds)):
            fields = prepared.unpack((x[i, j], counts[i, j], None))
            runs[rows[i], j] = prepared.record(f"row {rows[i] + 1}", seeds[j], **fields)
    return [runs[place] for place in sorted(runs)]


def orthogonal_array(levels: Sequence[int]) -> np.ndarray:
    """A small orthogonal array, with a column for each entry of `levels`, numbered from 0.

    `[3, 3, 3]` gives L9. Equal counts of 2, 3, 4, 5 or 7 levels give L4, L8, L9, L16, L25, L27 and so
    on; five to seven factors of 3 levels, or up to seven with one of 2, give L18. Any other mixture
    gives the full factorial design. There are at most 256 rows.

    Args:
        levels: the number of levels of each factor.

    Returns:
        An array of integers, with a row per setting and a column per factor.

    Example:
        >>> jn.study.orthogonal_array([3, 3, 3]).shape
        (9, 3)
    """
    levels = list(levels)
    if not levels or min(levels) < 2:
        raise ValueError(f"An orthogonal array needs factors of two or more levels, not {levels}.")
    threes, twos = levels.count(3), levels.count(2)
    if threes + twos == len(levels) and (5 if twos == 0 else 3) <= threes <= 7 and twos <= 1:
        columns = iter(_L18.T[1:])
        return np.column_stack([_L18[:, 0] if count == 2 else next(columns) for count in levels])
    size = levels[0]
    is_field = len(set(levels)) == 1 and size in (2, 3, 4, 5, 7)
    digits = next(k for k in itertools.count(1) if (size**k - 1) // (size - 1) >= len(levels))
    counts = [size] * digits if is_field else levels
    if np.prod(counts, dtype=float) > MAX_ROWS:
        raise ValueError(
            f"Factors with {levels} levels need more than {MAX_ROWS} rows. "
            "Use fewer, or give each the same number of levels: 2, 3, 4, 5 or 7."
        )
    factorial = np.array(list(np.ndindex(*counts)))
    return _linear_forms(factorial, size)[:, : len(levels)] if is_field else factorial


def _linear_forms(rows: np.ndarray, size: int) -> np.ndarray:
    """Each linear form of the rows over the field of `size` elements, up to a constant factor."""
    forms = rows[[any(row) and row[row > 0][0] == 1 for row in rows], ::-1]
    if size == 4:
        return np.bitwise_xor.reduce(_PRODUCTS_IN_GF4[rows[:, None], forms[None]], axis=2)
    return rows @ forms.T % size
