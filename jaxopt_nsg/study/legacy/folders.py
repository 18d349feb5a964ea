"""Opening a folder of format 1 or 2, and comparing a call with the digests that it holds."""

from typing import Any

import jax
import numpy as np

from jaxopt_nsg.study.identity import records
from jaxopt_nsg.study.identity.hashing import FORMER_NAMES
from jaxopt_nsg.study.identity.records import Mismatch, ProblemIdentity, Record, SolverIdentity
from jaxopt_nsg.study.legacy.digests import LegacyReader, problem_parts
from jaxopt_nsg.study.running.cell import PreparedProblem, is_peer
from jaxopt_nsg.study.table import RunRecord


def migrate(manifest: dict[str, Any]) -> None:
    """Each digest stays in force until a call has matched it, and so can record more."""
    settings, origin = manifest["settings"], {key: manifest[key] for key in ("format", "versions")}
    for kind in ("problems", "solvers"):
        settings[kind] = {name: origin | {"digest": old} for name, old in settings[kind].items()}
    for budget in ("max_evals", "max_steps"):
        if not isinstance(settings[budget], dict):
            settings[budget] = dict.fromkeys(settings["problems"], settings[budget])


def compare_problem(
    problem: ProblemIdentity, earlier: Record, runs: list[RunRecord], solvers: dict[str, Any]
) -> Mismatch | None:
    """The digest misses a black box's function, and does not survive an upgrade of JAX."""
    evaluator, objective = problem.prepared.evaluator, problem.functions["objective"]
    is_same = LegacyReader(earlier["format"]).digest(problem_parts(evaluator)) == earlier["digest"]
    if not is_same:
        facts = evaluator.x0.size, evaluator.f_star
        is_alike = runs and np.array_equal((runs[0].n, runs[0].f_star), facts, equal_nan=True)
        if not is_alike or earlier["versions"]["jax"] == jax.__version__:
            return Mismatch("")
    elif not objective.calls_host:
        return None
    known = records.best_and_worst(runs) + _starts(problem.prepared, runs, solvers)
    if mismatch := objective.compare_at(known):
        return records.naming("objective", mismatch)
    return None if is_same else Mismatch("was stored under another JAX, and only its values agree", False)


def compare_solver(solver: SolverIdentity, earlier: Record) -> Mismatch | None:
    readers = (LegacyReader(earlier["format"], names) for names in (None, FORMER_NAMES))
    if any(reader.digest(solver.solver) == earlier["digest"] for reader in readers):
        return None
    python = solver.code["versions"].get("python")
    is_upgraded = python and not earlier["versions"]["python"].startswith(f"{python}.")
    return records.INCOMPARABLE if is_upgraded else Mismatch("")


def _starts(
    prepared: PreparedProblem, runs: list[RunRecord], solvers: dict[str, Any]
) -> list[tuple[np.ndarray, float]]:
    """Starts and their values, from the runs that are sure to have evaluated their start first."""
    evaluator, starts = prepared.evaluator, prepared.settings.starts
    if evaluator.constraints or evaluator.grid is not None:
        return []
    plain = [n for n, s in solvers.items() if not (is_peer(s) or getattr(s, "has_projection", False))]
    # A second call at the start tells whether it is noisy.
    firsts = {r.seed: r.curve_fun[0] for r in runs if r.solver in plain and any(r.curve_cost <= 2)}
    points = ((evaluator.start(seed, starts), firsts[seed]) for seed in sorted(firsts)[:2])
    lower, upper = evaluator.lower, evaluator.upper
    return [(x, value) for x, value in points if np.isfinite(value) and np.all((lower <= x) & (x <= upper))]
