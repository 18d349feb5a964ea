"""Continuing a state that an earlier release saved.

A state whose arrays all still have a place continues exactly. Any other opens a new run at its best point,
and hands on its counts, random streams, record, history, multipliers and Pareto archive.
"""

import re

import jax
import jax.numpy as jnp

from jaxopt_nsg.identity.record import UNKNOWN
from jaxopt_nsg.runtime.call import Call
from jaxopt_nsg.runtime.resume import FORMAT, StoredState, fit_state, named_arrays
from jaxopt_nsg.runtime.run import State

RENAMED: dict[int, dict[str, str]] = {
    1: {
        "notes.next_assessment": "driver.next_target_test",
        "notes.": "driver.",
        "solver.round.": "solver.subproblem.",
    },
    2: {},
}
"""For each earlier format, the beginnings of array names that the next format spells otherwise."""
REQUIRED = (
    "ledger.",
    "driver.problem.",
    "driver.recorder",
    "driver.next_target_test",
    "driver.last_step",
    "solver.nit",
    "solver.best.",
)
"""What every state of the same call has, whichever solver made it."""
ADDED = ("ledger.spacing.", "ledger.ceiling.", "ledger.probed.", "driver.target_stderr")
"""What earlier formats lack. It begins as in a new run."""
MOVED = {
    r"solver(\.first|\.quiet)*\.(nit|earlier_steps)": "solver.nit",
    r"solver\.method\.subproblem\.multipliers": "solver.subproblem.multipliers",
    r"solver\.best_multipliers": "solver.best_multipliers",
}
"""The places of a new run that take an old array, if there is one."""


@jax.jit
def migrate(call: Call, stored: StoredState) -> State:
    old = {_current_name(name, stored.format): array for name, array in stored.arrays.items()}
    # With no budget, opening evaluates nothing.
    run = call.prepare().with_budget(jnp.int32(0))
    limits = run.objective.limits
    expected = jax.eval_shape(run.open, call.x0, call.key)
    blank = named_arrays(run.open(call.x0, call.key))
    names = blank.keys()
    old = {n: a for n, a in blank.items() if n.startswith(ADDED)} | old
    old |= {n: UNKNOWN for n in names if n.startswith("driver.problem.")}
    # Whatever an earlier test accepted is judged again.
    judged = {"driver.tol": jnp.full_like(limits.tol, jnp.inf), "driver.requires_tol": limits.requires_tol}
    if names == (judged | old).keys():
        return fit_state(StoredState(judged | old, FORMAT), expected)

    kept = {n: a for n, a in old.items() if n.startswith(REQUIRED)}
    for places, source in MOVED.items():
        kept |= {n: old[source] for n in names if re.fullmatch(places, n) and source in old}
    if "solver.archive.attempts" in old:
        # A front keeps all but its current polish, and goes on with a generation.
        is_kept = lambda name: name.startswith("solver.") and not name.startswith("solver.polish.")
        kept |= {name: array for name, array in old.items() if is_kept(name)}
        kept["solver.phase"] = jnp.minimum(old["solver.phase"], 1)

    def opened_at(x: jax.Array) -> State:
        fresh = {n: a for n, a in named_arrays(run.open(x, call.key)).items() if not n.startswith(REQUIRED)}
        return fit_state(StoredState(fresh | kept, FORMAT), expected)

    # The first fit only refuses a state of another call, before its point is used.
    return opened_at(opened_at(call.x0).solver.best.x)


def _current_name(name: str, version: int) -> str:
    for renamed in (RENAMED[v] for v in range(version, FORMAT)):
        name = next((new + name[len(old) :] for old, new in renamed.items() if name.startswith(old)), name)
    return name
