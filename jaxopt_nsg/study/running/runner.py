"""Running a study: problems × solvers × seeds under one budget."""

import contextlib
import inspect
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Literal, NamedTuple

import pandas as pd
from tqdm import tqdm

from jaxopt_nsg.base import checks
from jaxopt_nsg.base.files import PathLike
from jaxopt_nsg.base.threads import Threads, cores, deferred_interrupt
from jaxopt_nsg.core.solver import Solver
from jaxopt_nsg.identity.fingerprint import without_addresses
from jaxopt_nsg.inputs.problem import Problem
from jaxopt_nsg.solvers.population.base import Population
from jaxopt_nsg.study.running.cell import Cell, dispatch, jax_options
from jaxopt_nsg.study.running.external_solvers import is_peer
from jaxopt_nsg.study.running.problem import PreparedProblem
from jaxopt_nsg.study.running.resume import resume
from jaxopt_nsg.study.storage.folder import BUDGETS, Folder, Runs, assemble, locked
from jaxopt_nsg.study.storage.records import versions
from jaxopt_nsg.study.table import RAISED, Accuracy, RunRecord

MAX_RUNS = 1_000_000
_SEED_LIMIT = 2**31

Problems = Problem | Iterable[Problem] | Mapping[str, Problem]
Seeds = int | Iterable[int]
Budget = int | float | Callable[[Problem], int] | None


class _Pool(NamedTuple):
    executor: Any
    """One of `concurrent.futures`, or None for our own threads."""
    width: int
    """About how many jobs it takes."""
    is_default: bool = False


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
    rerun = _read_rerun(rerun, [*solvers, *problems], folder is not None)
    pool = _read_executor(executor, workers)
    accuracy = Accuracy(float(atol), float(rtol), float(feasibility))
    shared: dict[str, Any] = {
        "starts": starts,
        "tol": None if tol is None else float(tol),
        "curve_points": curve_points and checks.size("curve_points", curve_points, 4),
        "noise_samples": checks.size("noise_samples", noise_samples, 1),
        "stop_at_target": bool(stop_at_target),
    }
    prepared = {
        name: PreparedProblem(name, problem, max_evals, max_steps, accuracy=accuracy, **shared)
        for name, problem in problems.items()
    }
    options = dict(jax_options())
    settings = {
        "problems": list(problems),
        "solvers": list(solvers),
        "seeds": seeds,
        "descriptions": {name: without_addresses(repr(solver)) for name, solver in solvers.items()},
        **{budget: {name: getattr(prepared[name], budget) for name in problems} for budget in BUDGETS},
        "float64": options.pop("enable_x64"),
        **{f"jax_{name}": value for name, value in options.items()},
        **shared,
        **vars(accuracy),
    }
    with contextlib.nullcontext() if folder is None else locked(folder) as store:
        runs = resume(store, settings, prepared, solvers, rerun) if store else {}
        try:
            _run_missing(runs, store, prepared, solvers, seeds, pool, progress)
        except KeyboardInterrupt:
            call = "the call without rerun" if rerun else "the same call"
            place = f", and in {store.path}, from where {call} resumes" if store else ""
            interrupted = Interrupted(f"{len(runs)} finished runs are in this exception's .table{place}.")
            interrupted.table = assemble(runs, settings, versions()) if runs else None
            raise interrupted from None

    table = assemble(runs, settings, versions())
    if not (raised := table[table.status == RAISED]).empty:
        first = raised.iloc[0]
        warnings.warn(
            f"{len(raised)} of {len(table)} runs raised, and have the status {RAISED}. The first is "
            f"{first.solver!r} on {first.problem!r}, with {first.message}",
            stacklevel=2,
        )
    return table


def _run_missing(
    runs: Runs,
    store: Folder | None,
    prepared: dict[str, PreparedProblem],
    solvers: dict[str, Any],
    seeds: list[int],
    pool: _Pool,
    progress: bool | None,
) -> None:
    """Add to `runs`, and to the folder, each run that they lack."""

    def keep(finished: list[RunRecord]) -> None:
        runs.update((run.key, run) for run in finished)
        if store:
            store.write(finished)
        bar.update(len(finished))

    total = len(prepared) * len(solvers) * len(seeds)
    is_hidden = None if progress is None else not progress  # With None, tqdm draws only on a terminal.
    bar = tqdm(initial=len(runs), total=total, unit="run", disable=is_hidden, smoothing=0)
    with bar, Threads(pool.width if pool.executor is None else 0) as threads, Threads(1) as one_thread:
        for_jax = threads if pool.executor is None else pool.executor
        # Simulators and other libraries' solvers often keep global state, which threads would mix.
        for_python = one_thread if pool.is_default and pool.width > 1 else for_jax
        work = []
        for name in list(prepared):
            problem = prepared.pop(name)  # Only its cells hold it, so that its compiled code goes with them.
            in_jax = problem.traced_measure() is not None
            for label, solver in solvers.items():
                if missing := [seed for seed in seeds if (name, label, seed) not in runs]:
                    executor = for_jax if in_jax and not is_peer(solver) else for_python
                    work.append((Cell(problem, label, solver, executor), missing))
        with deferred_interrupt() as check:
            dispatch(work, pool.width, keep, check)


def read_problems(problems: Problems) -> dict[str, Problem]:
    given = problems.values() if isinstance(problems, Mapping) else problems
    listed = list(given) if isinstance(given, Iterable) else [given]
    if others := [type(problem).__name__ for problem in listed if not isinstance(problem, Problem)]:
        raise TypeError(f"problems must be made with jn.Problem(fun, x0), but one is a {others[0]}.")
    names = (p.name or getattr(p.fun, "__name__", "<lambda>").replace("<lambda>", "problem") for p in listed)
    return _named("problems", problems if isinstance(problems, Mapping) else names, listed)


def read_solvers(solvers: Mapping[str, Any]) -> dict[str, Any]:
    if not isinstance(solvers, Mapping):
        raise TypeError('solvers must be a dict of names and solvers, such as {"NSG": jn.nsg()}.')
    for name, solver in solvers.items():
        if is_peer(solver):
            if str(getattr(solver, "__module__", "")).startswith("jaxopt_nsg."):
                raise TypeError(f"solvers[{name!r}] makes a solver, so call it: add () after its name.")
            try:
                inspect.signature(solver).bind(None)
            except TypeError:
                raise TypeError(
                    f"solvers[{name!r}] is a function, so it must take one argument: a Task."
                ) from None
        elif solver is not None and not isinstance(solver, Solver | Population):
            raise TypeError(
                f"solvers[{name!r}] must be a solver such as jn.nsg(), a function of a Task, or None for "
                f"the default, not a {type(solver).__name__}."
            )
    return _named("solvers", solvers, solvers.values())


def read_seeds(seeds: Seeds, cells: int) -> list[int]:
    given: Any = seeds if isinstance(seeds, Iterable) else range(checks.size("seeds", seeds))
    given = given if hasattr(given, "__len__") else list(given)
    if len(given) * cells > MAX_RUNS:
        raise ValueError(f"seeds makes {len(given) * cells:,} runs, and a study holds up to {MAX_RUNS:,}.")
    chosen = [checks.size("Each of seeds", seed, 0, _SEED_LIMIT - 1) for seed in given]
    if not chosen or len(set(chosen)) < len(chosen):
        raise ValueError("seeds must be a count, or one or more different integers.")
    return chosen


def _read_rerun(rerun: str | Iterable[str], names: list[str], has_folder: bool) -> set[str]:
    if not isinstance(rerun, Iterable):
        raise TypeError(
            f"rerun must be the name of a solver or a problem, or a list of names, got {rerun!r}."
        )
    given = [rerun] if isinstance(rerun, str) else rerun
    chosen = {checks.one_of("rerun", str(name), names) for name in given}
    if chosen and not has_folder:
        raise ValueError("rerun replaces rows in a folder, so it needs folder=.")
    return chosen


def _read_executor(executor: Any, workers: int | None) -> _Pool:
    if executor is None:
        return _Pool(
            None, cores() if workers is None else checks.size("workers", workers, 1), workers is None
        )
    if workers is not None:
        raise ValueError("Give workers or executor, not both: an executor has its own number of workers.")
    if hasattr(executor, "get_executor"):  # A Dask client.
        return _Pool(executor.get_executor(pure=False), max(1, sum(executor.nthreads().values())))
    if not hasattr(executor, "submit"):
        raise TypeError(f"executor must be a concurrent.futures executor or a Dask client, not {executor!r}.")
    checks.not_forking(executor)
    return _Pool(executor, getattr(executor, "_max_workers", cores()))


def _named(kind: str, names: Iterable[Any], values: Iterable[Any]) -> dict[str, Any]:
    counts = Counter(map(str, names))
    if not counts:
        raise ValueError(f"{kind} is empty.")
    if repeated := [name for name, count in counts.items() if count > 1]:
        raise ValueError(f"Several {kind} are called {repeated[0]!r}. Pass a dict with a name for each.")
    return dict(zip(counts, values, strict=True))
