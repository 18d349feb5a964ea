"""Running a study: problems × solvers × seeds under one budget."""

import contextlib
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Literal

import pandas as pd
from tqdm import tqdm

from jaxopt_nsg.base import checks
from jaxopt_nsg.base.files import PathLike
from jaxopt_nsg.base.threads import Threads, cores, deferred_interrupt
from jaxopt_nsg.inputs.problem import Problem
from jaxopt_nsg.study.folder import BUDGETS, Folder, assemble, by_key
from jaxopt_nsg.study.identity.fingerprint import without_addresses
from jaxopt_nsg.study.identity.records import versions
from jaxopt_nsg.study.running.cell import Cell, PreparedProblem, is_peer
from jaxopt_nsg.study.running.dispatch import dispatch, jax_options, read_executor, submitter
from jaxopt_nsg.study.running.inputs import (
    Problems,
    Seeds,
    prepare_problem,
    read_problems,
    read_rerun,
    read_seeds,
    read_solvers,
)
from jaxopt_nsg.study.running.resume import resume
from jaxopt_nsg.study.table import RAISED, Accuracy, RunRecord, target

Budget = int | float | Callable[[Problem], int] | None


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during a study. `table` holds the runs that had finished, or is None if none had."""

    table: pd.DataFrame | None = None


def run(
    problems: Problems,
    solvers: Mapping[str, Any],
    *,
    seeds: Seeds = 10,
    starts: Literal["random", "x0"] = "random",
    max_evals: Budget = None,
    max_steps: Budget = None,
    tol: float | None = None,
    atol: float = Accuracy.atol,
    rtol: float = Accuracy.rtol,
    feasibility: float = Accuracy.feasibility,
    stop_at_target: bool = False,
    curve_points: int = 256,
    noise_samples: int = 100,
    folder: PathLike | None = None,
    rerun: str | Iterable[str] = (),
    workers: int | None = None,
    executor: Any = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Run every solver on every problem from every seed, and return a table with one row per run.

    Args:
        problems: a `Problem`, several, or a dict that names them.
        solvers: a dict of names and solvers. Each is what `minimize` takes, or a function of a `Task`.
        seeds: how many, or which. A seed fixes the start and the key, alike for every solver.
        starts: "random" draws in the problem's `start_box` or bounds, where finite; "x0" never draws.
        max_evals: each run's budget of values and gradients, or a function of the problem that gives it.
        max_steps: each run's most iterations, or a function of the problem that gives them.
        tol: as in `minimize`.
        atol: a run has solved its problem if it is feasible and `fun - f_star <= atol + rtol * abs(f_star)`.
        rtol: the relative part of that test.
        feasibility: the largest violation of a constraint that counts as feasible.
        stop_at_target: end each run once it has solved its problem, which makes `cost_to_target` exact.
        curve_points: the most entries in a run's best-so-far curve; 0 records none.
        noise_samples: how many fresh evaluations measure the answer to a noisy problem.
        folder: where finished runs are stored. A later call runs only what is missing there, and refuses a
            problem, solver or setting that has changed.
        rerun: the names of solvers or problems to run again, changed or not. Their old rows move to
            `replaced/<number>` inside the folder.
        workers: the number of threads. By default there is one per core, and code outside JAX (black
            boxes, solvers that are plain functions) is run one at a time.
        executor: a `concurrent.futures` executor or a Dask client to use instead of threads.
        progress: whether to show a bar. By default it is shown on a terminal.

    Returns:
        A pandas table with a row for each problem, solver and seed of this call. Its main columns are `fun`,
        `error`, `solved`, `cost`, `cost_to_target` and `status`. A run that raised has the status "RAISED".

    Example:
        >>> problem = jn.Problem(lambda x: jnp.sum((x - 1) ** 2), [0.0, 0.0], bounds=(-2, 2), f_star=0)
        >>> table = jn.study.run(problem, {"NSG": jn.nsg()}, seeds=3, max_evals=100)
        >>> table.solved.tolist()
        [True, True, True]
    """
    problems, solvers = read_problems(problems), read_solvers(solvers)
    seeds = read_seeds(seeds, len(problems) * len(solvers))
    rerun = read_rerun(rerun, [*solvers, *problems], folder is not None)
    accuracy = Accuracy(float(atol), float(rtol), float(feasibility))
    if workers is not None and executor is not None:
        raise ValueError("Give workers or executor, not both: an executor has its own number of workers.")
    width = cores() if workers is None else checks.size("workers", workers, 1)
    if executor is not None:
        executor, width = read_executor(executor)
    shared = {
        "starts": starts,
        "tol": None if tol is None else float(tol),
        "feasibility": accuracy.feasibility,
        "curve_points": curve_points and checks.size("curve_points", curve_points, 4),
        "noise_samples": checks.size("noise_samples", noise_samples, 1),
    }
    prepared_problems = {
        name: prepare_problem(
            name,
            problem,
            max_evals=max_evals,
            max_steps=max_steps,
            target=_target(name, problem, accuracy) if stop_at_target else None,
            **shared,
        )
        for name, problem in problems.items()
    }
    settings = _settings(prepared_problems, solvers)
    settings |= shared | vars(accuracy) | {"seeds": seeds, "stop_at_target": bool(stop_at_target)}
    store = None if folder is None else Folder(folder, accuracy)
    runs = resume(store, settings, prepared_problems, solvers, rerun) if store else {}

    total = len(problems) * len(solvers) * len(seeds)
    is_hidden = None if progress is None else not progress  # With None, tqdm draws only on a terminal.
    with contextlib.ExitStack() as stack:
        bar = tqdm(initial=len(runs), total=total, unit="run", disable=is_hidden, smoothing=0)
        stack.enter_context(bar)
        for_jax = for_python = executor
        if executor is None:
            for_jax = stack.enter_context(Threads(width))
            # Simulators and other libraries' solvers often keep global state, which threads would mix.
            for_python = stack.enter_context(Threads(1)) if workers is None and width > 1 else for_jax

        def keep(finished: list[RunRecord]) -> None:
            runs.update(by_key(finished))
            if store:
                store.write(finished)
            bar.update(len(finished))

        work = []
        for name in problems:
            prepared = prepared_problems.pop(name)
            in_jax = prepared.evaluator.traced_measure() is not None
            for label, solver in solvers.items():
                if missing := [seed for seed in seeds if (name, label, seed) not in runs]:
                    cell = Cell(prepared, label, solver)
                    pool = for_jax if in_jax and not is_peer(solver) else for_python
                    work.append((cell, submitter(pool, cell), missing))
        try:
            with deferred_interrupt() as check:
                dispatch(work, width, keep, check)
        except KeyboardInterrupt:
            call = "the call without rerun" if rerun else "the same call"
            place = f", and in {store.path}, from where {call} resumes" if store else ""
            interrupted = Interrupted(f"{len(runs)} finished runs are in this exception's .table{place}.")
            interrupted.table = assemble(runs, settings, accuracy, versions()) if runs else None
            raise interrupted from None

    table = assemble(runs, settings, accuracy, versions())
    if not (raised := table[table.status == RAISED]).empty:
        first = raised.iloc[0]
        warnings.warn(
            f"{len(raised)} of {len(table)} runs raised, and have the status {RAISED}. The first is "
            f"{first.solver!r} on {first.problem!r}, with {first.message}",
            stacklevel=2,
        )
    return table


def _target(name: str, problem: Problem, accuracy: Accuracy) -> float:
    if problem.f_star is None:
        raise ValueError(f"stop_at_target needs the f_star of every problem, and {name!r} has none.")
    return target(accuracy, float(problem.f_star))


def _settings(prepared_problems: dict[str, PreparedProblem], solvers: dict[str, Any]) -> dict[str, Any]:
    budgets = {
        budget: {name: getattr(prepared.settings, budget) for name, prepared in prepared_problems.items()}
        for budget in BUDGETS
    }
    options = dict(jax_options())
    return {
        "problems": list(prepared_problems),
        "solvers": list(solvers),
        "descriptions": {name: without_addresses(repr(solver)) for name, solver in solvers.items()},
        **budgets,
        "float64": options.pop("enable_x64"),
        **{f"jax_{name}": value for name, value in options.items()},
    }
