"""Opening a folder for a call: refusing what has changed, and entering what is new."""

import itertools
import math
import warnings
from collections import defaultdict
from typing import Any

from jaxopt_nsg.study.running.problem import PreparedProblem
from jaxopt_nsg.study.storage import legacy
from jaxopt_nsg.study.storage.folder import BUDGETS, LISTS, Folder, Runs
from jaxopt_nsg.study.storage.records import Mismatch, ProblemIdentity, SolverIdentity, versions
from jaxopt_nsg.study.table import RAISED

Mismatches = dict[tuple[str, str], Mismatch | None]
"""By "problems" or "solvers", and name."""


def resume(
    folder: Folder,
    settings: dict[str, Any],
    prepared: dict[str, PreparedProblem],
    solvers: dict[str, Any],
    rerun: set[str],
) -> Runs:
    """The finished runs that this call need not make. Nothing is written unless the call fits the folder."""
    stored = folder.manifest["settings"]
    problems = {name: ProblemIdentity(problem) for name, problem in prepared.items()}
    identities: dict[str, dict[str, Any]] = {
        "problems": problems,
        "solvers": {name: SolverIdentity(solver, problems) for name, solver in solvers.items()},
    }
    finished = {key: run for key, run in folder.runs.items() if run.status != RAISED}
    known = {}
    for place, (kind, given) in enumerate(identities.items()):
        # What has only ever raised has no result to protect, so it may be mended.
        afresh = rerun | ({key[place] for key in folder.runs} - {key[place] for key in finished})
        known[kind] = {n: stored[kind][n] for n in given if n in stored[kind] and n not in afresh}
    exact = defaultdict(list)
    for run in finished.values():
        if math.isfinite(run.fun) and not run.noisy:
            exact[run.problem].append(run)

    updates = _differences(folder.manifest["versions"], versions())
    if changes := _other_settings(stored, settings, list(known["problems"])):
        raise _refusal(folder, changes, updates, "Choose another folder for this study.")
    mismatches: Mismatches = {}
    for name, record in known["problems"].items():
        problem = problems[name]
        if "digest" in record:
            mismatches["problems", name] = legacy.compare_problem(problem, record, exact[name], solvers)
        else:
            mismatches["problems", name] = problem.compare(record, exact[name])
    unchanged = {name for (_, name), mismatch in mismatches.items() if not (mismatch and mismatch.is_change)}
    for name, record in known["solvers"].items():
        solver = identities["solvers"][name]
        if "digest" in record:
            mismatches["solvers", name] = legacy.compare_solver(solver, record)
        else:
            mismatches["solvers", name] = solver.compare(record, unchanged)
    _act_on(mismatches, folder, updates)

    for file in folder.damaged:
        file.replace(file.with_suffix(".damaged"))
    wanted = itertools.product(problems.keys() - rerun, solvers.keys() - rerun, settings["seeds"])
    finished = {key: finished[key] for key in wanted if key in finished}
    if len(finished) < len(problems) * len(solvers) * len(settings["seeds"]):
        grown = _grown(stored, settings, identities, known)
        folder.set_aside(rerun & problems.keys(), rerun & solvers.keys())
        folder.save(grown)
    return finished


def _other_settings(stored: dict[str, Any], settings: dict[str, Any], problems: list[str]) -> list[str]:
    """A setting that an earlier format did not record is taken to be the same."""
    shared = [name for name in settings if name in stored and name not in (*LISTS, *BUDGETS)]
    changes = _differences({name: stored[name] for name in shared}, settings)
    for budget in BUDGETS:
        pairs = {(stored[budget][name], settings[budget][name]): name for name in problems}
        changes += [f"{budget} was {a} and is {b} on {name!r}" for (a, b), name in pairs.items() if a != b]
    return changes


def _act_on(mismatches: Mismatches, folder: Folder, updates: list[str]) -> None:
    """Raise for the changes, or else warn of what could not be checked."""
    said = {k: f"The {k[0][:-1]} {k[1]!r} {m.reason}." for k, m in mismatches.items() if m and m.reason}
    if changed := [key for key, mismatch in mismatches.items() if mismatch and mismatch.is_change]:
        names = list(dict.fromkeys(name for _, name in changed))
        advice = f"Pass rerun={names} to set the old rows aside and run again, or choose another folder."
        reasons = " ".join([*(said[key] for key in changed if key in said), advice])
        raise _refusal(folder, [f"{kind}[{name!r}] has changed" for kind, name in changed], updates, reasons)
    if said:
        doubts = " ".join(said.values())
        warnings.warn(f"The rows in {folder.path} are used, but may be out of date. {doubts}", stacklevel=4)
    if updates:
        warnings.warn(f"{folder.path} was begun with other versions: {'; '.join(updates)}.", stacklevel=4)


def _refusal(folder: Folder, changes: list[str], updates: list[str], advice: str) -> ValueError:
    return ValueError(
        f"{folder.path} holds a study with other settings: {'; '.join(changes + updates)}. {advice} "
        "The folder is left as it was, and jn.study.load reads it."
    )


def _grown(
    stored: dict[str, Any],
    settings: dict[str, Any],
    identities: dict[str, dict[str, Any]],
    known: dict[str, dict[str, Any]],
) -> dict[str, Any]:
    """The stored settings, with this call's problems, solvers and seeds entered."""
    grown = settings | {name: stored[name] | settings[name] for name in ("descriptions", *BUDGETS)}
    grown["seeds"] = list(dict.fromkeys(stored["seeds"] + settings["seeds"]))
    renewed = identities["problems"].keys() - known["problems"].keys()
    for record in stored["solvers"].values():
        for name in renewed:
            record.get("programs", {}).pop(name, None)
    for kind, given in identities.items():
        grown[kind] = stored[kind] | {
            name: each.record(known[kind].get(name)) for name, each in given.items()
        }
    return grown


def _differences(old: dict[str, Any], new: dict[str, Any]) -> list[str]:
    return [f"{name} was {was} and is {new[name]}" for name, was in old.items() if new.get(name, was) != was]
