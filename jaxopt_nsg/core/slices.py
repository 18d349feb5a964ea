"""Advancing a run a slice at a time, which leaves its path unchanged."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.core import checks
from jaxopt_nsg.core.pytree import select
from jaxopt_nsg.core.result import Result
from jaxopt_nsg.core.run import Run, State
from jaxopt_nsg.core.status import RUNNING, Status, first_status


def advance_until(run: Run, state: State, step: Any, spend: Any = None) -> State:
    """Advance until `nit` is `step`, or about `spend` more has been spent, or the run ends."""
    objective, ledger = run.objective, state.ledger
    pause = None
    if spend is not None:
        pause = ledger.cost + jnp.minimum(spend, checks.LARGEST_COUNT - ledger.cost)
        if run.solver.composite and objective.limits.target is not None and objective.may_be_noisy:
            # A noisy target is tested between passes, so they must not end where the clock says.
            pause = jnp.where(ledger.noisy, checks.LARGEST_COUNT, pause)
            step = jnp.where(ledger.noisy, jnp.minimum(step, state.solver.nit + 1), step)
    limits = replace(objective.limits, max_steps=jnp.minimum(objective.limits.max_steps, step))
    return replace(run, objective=replace(run.objective, limits=limits, pause=pause)).advance(state)


def is_running(run: Run, state: State) -> Array:
    return run.status(state) == RUNNING


def conclude(run: Run, state: State, closing: Any) -> Result:
    """The result so far, `STOPPED` if the run could go on. Unless `closing`, nothing is evaluated for it."""
    objective, best = run.objective, state.solver.best
    max_evals = jnp.where(closing, objective.limits.max_evals, state.ledger.cost)
    limits = replace(objective.limits, max_evals=max_evals)
    result = replace(run, objective=replace(objective, limits=limits)).close(state)
    running = is_running(run, state)
    if not run.solver.evaluates_iterates:
        latest = objective.model.layout.unflatten(best.x), jnp.where(jnp.isinf(best.fun), jnp.nan, best.fun)
        x, fun = select(closing | (result.success & ~running), (result.x, result.fun), latest)
        result = replace(result, x=x, fun=fun)
    status = first_status((running, Status.STOPPED), otherwise=result.status)
    return replace(result, status=status, success=result.success & ~running)


def next_multiple(count: Any, every: Any) -> Any:
    """The first multiple of `every` above `count`, short of overflow."""
    last = count - count % every
    room = checks.LARGEST_COUNT - last
    return last + (min(every, room) if isinstance(room, int) else jnp.minimum(every, room))


def share_spent(run: Run, state: State) -> Array:
    """How much of the budget that is nearer its end has gone."""
    limits = run.objective.limits
    steps = state.solver.nit / jnp.maximum(limits.max_steps, 1)
    return jnp.maximum(steps, state.ledger.cost / limits.max_evals).astype(jnp.float32)
