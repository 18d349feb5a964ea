"""The one loop. It owns the budgets and the target, and it nests."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.core.ledger import Ledger
from jaxopt_nsg.core.memory import EXHAUSTED
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.solver import Solver
from jaxopt_nsg.core.status import RUNNING, Status, first_status

Watcher = Callable[[Any, Any, Ledger, Any], tuple[Ledger, Any]]


def status_of(solver: Solver, objective: Objective, state: Any, ledger: Ledger) -> Array:
    """Why no further pass may be made, or `RUNNING`."""
    limits = objective.limits
    # Even a run of no steps evaluates its start.
    out_of_steps = (state.nit >= limits.max_steps) & (ledger.nfev > 0)
    return first_status(
        (limits.target is not None and ledger.best.reaches(limits.target), Status.TARGET),
        (state.status != RUNNING, state.status),
        (out_of_steps, Status.MAX_STEPS),
        (ledger.memory is not None and ledger.memory.recalls >= EXHAUSTED, Status.STALLED),
        (solver.cost(objective, state, ledger) > limits.max_evals - ledger.cost, Status.MAX_EVALS),
    )


def outcome(solver: Solver, objective: Objective, state: Any) -> Array:
    """How an inner run has ended, or `RUNNING`. The budget of values is not its own, so that ends none."""
    is_spent = (state.status == RUNNING) & (state.nit >= objective.limits.max_steps)
    status = first_status((is_spent, Status.MAX_STEPS), otherwise=state.status)
    return solver.verdict(objective, state, status)


def may_go_on(solver: Solver, objective: Objective, state: Any, ledger: Ledger, spent_before: Array) -> Array:
    going = status_of(solver, objective, state, ledger) == RUNNING
    if objective.pause is None:
        return going
    # Each call gets to spend something, so that a paused run always moves on.
    return going & ((ledger.cost < objective.pause) | (ledger.cost == spent_before))


def drive(
    solver: Solver,
    objective: Objective,
    state: Any,
    ledger: Ledger,
    notes: Any,
    watch: Watcher,
    until: Callable[[Any, Any], Any] | None = None,
) -> tuple[Any, Ledger, Any]:
    """Make passes until a limit is reached or `until(state, notes)` holds.

    After each, `watch(state_before, state, ledger, notes)` gives the new ledger and notes.
    """
    spent_before = ledger.cost
    is_watched = objective.watched or objective.may_be_noisy or until is not None
    step = solver.step if is_watched else solver.steps_unwatched

    def goes_on(carry: tuple[Any, Ledger, Any]) -> Array:
        state, ledger, notes = carry
        going = may_go_on(solver, objective, state, ledger, spent_before)
        return going if until is None else going & jnp.logical_not(until(state, notes))

    def make_pass(carry: tuple[Any, Ledger, Any]) -> tuple[Any, Ledger, Any]:
        before, ledger, notes = carry
        state, ledger = step(objective, before, ledger)
        return state, *watch(before, state, ledger, notes)

    return jax.lax.while_loop(goes_on, make_pass, (state, ledger, notes))


def advance(
    solver: Solver,
    objective: Objective,
    state: Any,
    ledger: Ledger,
    until: Callable[[Any], Any] = lambda state: False,
) -> tuple[Any, Ledger]:
    """Run an inner solver on a shared ledger, under `objective.limits`, or until `until(state)` holds.

    It may return sooner: when the budget is short, or after one pass if the objective is `watched`. So a
    wrapping solver keeps the inner state, and calls again in its next pass if the inner run is not over.

    Args:
        solver: the inner solver.
        objective: the one that your `step` was given, or a changed copy.
        state: the inner solver's state.
        ledger: the counts, which the inner solver shares.
        until: is given the inner state, and ends the call by returning True.

    Returns:
        The inner state and the ledger.

    Example:
        >>> @jn.extend.pytree
        ... class InThrees(jn.extend.Solver):
        ...     inner: jn.extend.Solver
        ...     composite = True
        ...
        ...     def init(self, objective, x):
        ...         return self.inner.init(objective, x)
        ...
        ...     def cost(self, objective, state, ledger):
        ...         return self.inner.cost(objective, state, ledger)
        ...
        ...     def step(self, objective, state, ledger):
        ...         until = lambda inner: inner.nit >= state.nit + 3
        ...         return jn.extend.advance(self.inner, objective, state, ledger, until)
        >>> f = lambda x: jnp.sum((x - 1) ** 2)
        >>> result = jn.minimize(f, jnp.zeros(2), InThrees(jn.nsg()))
        >>> print(result.x.round(3))
        [1. 1.]
    """
    state, ledger, _ = drive(
        solver,
        objective,
        state,
        ledger,
        notes=jnp.asarray(False),
        watch=lambda before, state, ledger, passed: (ledger, jnp.asarray(True)),
        until=lambda state, passed: until(state) | (objective.watched and passed),
    )
    return state, ledger
