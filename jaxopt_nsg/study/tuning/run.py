"""Taguchi tuning: an orthogonal array of a solver's settings, run as one vmapped sweep."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxopt_nsg.backend.tracing import freeze
from jaxopt_nsg.inputs.problem import Problem
from jaxopt_nsg.study.running.cell import PreparedProblem
from jaxopt_nsg.study.running.inputs import Seeds, prepare_problem, read_problems, read_seeds
from jaxopt_nsg.study.table import Accuracy, RunRecord, optima, require, tabulate
from jaxopt_nsg.study.tuning.analysis import Goal, Tuning, signal_to_noise, taguchi_analysis
from jaxopt_nsg.study.tuning.arrays import orthogonal_array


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
    signal_to_noise([1.0, 2.0], goal)
    (name,) = read_problems([problem])
    levels = {factor: list(values) for factor, values in factors.items()}
    array = orthogonal_array([len(values) for values in levels.values()])
    rows = [{factor: levels[factor][i] for factor, i in zip(levels, row, strict=True)} for row in array]
    seeds = read_seeds(seeds, len(rows))
    budget = {"max_evals": max_evals, "max_steps": max_steps, "tol": tol}
    prepared = prepare_problem(name, problem, starts=starts, curve_points=0, **budget)

    runs = _sweep(prepared, [freeze(make_solver(**row)) for row in rows], seeds)
    table = tabulate(runs, Accuracy(feasibility=feasibility))
    require(table, response)
    values = table[response].to_numpy(float)
    if response == "error":
        # An error lost in rounding would have an infinite ratio, which would hide every other row.
        rounding = np.finfo(prepared.evaluator.x0.dtype).eps * np.maximum(1.0, np.abs(optima(table)))
        values = np.maximum(values, rounding)
    values = np.where(table.feasible, values, 0.0 if goal == "larger" else np.inf)
    design = pd.DataFrame(rows, index=pd.RangeIndex(1, len(rows) + 1, name="row"))
    return taguchi_analysis(design, values.reshape(len(rows), -1), goal=goal)._replace(table=table)


def _sweep(prepared: PreparedProblem, solvers: list[Any], seeds: list[int]) -> list[RunRecord]:
    groups: dict[Any, list[int]] = {}
    for row, solver in enumerate(solvers):
        leaves, structure = jax.tree.flatten(solver)
        groups.setdefault((structure, *map(np.shape, leaves)), []).append(row)
    starts = np.stack([prepared.evaluator.start(seed, prepared.settings.starts) for seed in seeds])
    over_seeds = jax.vmap(prepared.solve, (None, 0, 0, None))
    runs = {}
    for rows in groups.values():
        stacked = jax.tree.map(lambda *leaves: jnp.array(leaves), *(solvers[row] for row in rows))
        sweep = jax.jit(jax.vmap(over_seeds, (0, None, None, None), axis_size=len(rows)))
        outputs = sweep(stacked, starts, np.array(seeds, np.uint32), prepared.evaluator.args)
        x, counts, _ = jax.device_get(outputs)
        for i, j in np.ndindex(len(rows), len(seeds)):
            fields = prepared.unpack((x[i, j], counts[i, j], None))
            runs[rows[i], j] = prepared.record(f"row {rows[i] + 1}", seeds[j], **fields)
    return [runs[place] for place in sorted(runs)]
