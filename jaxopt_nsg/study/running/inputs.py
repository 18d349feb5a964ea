"""Reading and checking the arguments of a study."""

import inspect
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

from jaxopt_nsg.base import checks
from jaxopt_nsg.core.solver import Solver
from jaxopt_nsg.inputs.problem import Problem
from jaxopt_nsg.solvers.population.base import Population
from jaxopt_nsg.study.running.cell import PreparedProblem, RunSettings, is_peer

MAX_RUNS = 1_000_000
_SEED_LIMIT = 2**31

Problems = Problem | Iterable[Problem] | Mapping[str, Problem]
Seeds = int | Iterable[int]


def read_problems(problems: Problems) -> dict[str, Problem]:
    given: list[Any] = [problems]
    if isinstance(problems, Mapping):
        given = list(problems.values())
    elif isinstance(problems, Iterable):
        given = list(problems)
    for problem in given:
        if not isinstance(problem, Problem):
            raise TypeError(
                f"problems must be made with jn.Problem(fun, x0), but one is a {type(problem).__name__}."
            )
    if isinstance(problems, Mapping):
        return _named("problems", list(problems), given)
    names = [p.name or getattr(p.fun, "__name__", "<lambda>").replace("<lambda>", "problem") for p in given]
    return _named("problems", names, given)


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
    return _named("solvers", list(solvers), list(solvers.values()))


def read_seeds(seeds: Seeds, cells: int) -> list[int]:
    given: Any = seeds if isinstance(seeds, Iterable) else range(checks.size("seeds", seeds))
    given = given if hasattr(given, "__len__") else list(given)
    if len(given) * cells > MAX_RUNS:
        raise ValueError(f"seeds makes {len(given) * cells:,} runs, and a study holds up to {MAX_RUNS:,}.")
    chosen = [checks.size("Each of seeds", seed, 0, _SEED_LIMIT - 1) for seed in given]
    if not chosen or len(set(chosen)) < len(chosen):
        raise ValueError("seeds must be a count, or one or more different integers.")
    return chosen


def read_rerun(rerun: str | Iterable[str], names: list[str], has_folder: bool) -> set[str]:
    if not isinstance(rerun, Iterable):
        raise TypeError(
            f"rerun must be the name of a solver or a problem, or a list of names, got {rerun!r}."
        )
    given = [rerun] if isinstance(rerun, str) else rerun
    chosen = {checks.one_of("rerun", str(name), names) for name in given}
    if chosen and not has_folder:
        raise ValueError("rerun replaces rows in a folder, so it needs folder=.")
    return chosen


def prepare_problem(name: str, problem: Problem, **given: Any) -> PreparedProblem:
    """`problem` under the `RunSettings` given, where a budget may be a function of the problem."""
    for budget in ("max_evals", "max_steps"):
        if (value := given.get(budget)) is not None:
            given[budget] = int(checks.count(budget, value(problem) if callable(value) else value, 1))
    if given.get("tol") is not None:
        given["tol"] = checks.real("tol", given["tol"], 0)
    settings = RunSettings(**given)
    checks.one_of("starts", settings.starts, ("random", "x0"))
    try:
        return PreparedProblem(name, problem, settings)
    except Exception as error:
        error.add_note(f"This is about the problem {name!r}.")
        raise


def _named(kind: str, names: list[Any], values: list[Any]) -> dict[str, Any]:
    counts = Counter(map(str, names))
    if not counts:
        raise ValueError(f"{kind} is empty.")
    if repeated := [name for name, count in counts.items() if count > 1]:
        raise ValueError(f"Several {kind} are called {repeated[0]!r}. Pass a dict with a name for each.")
    return dict(zip(counts, values, strict=True))
