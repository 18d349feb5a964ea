"""Whether a state belongs to the problem of the call that continues it."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.backend.solve_primitive import run_batchable
from jaxopt_nsg.base.pytree import select, when
from jaxopt_nsg.core.ledger import Ledger, Point
from jaxopt_nsg.core.noise import mean_of_repeats
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.scaling import generic_direction
from jaxopt_nsg.core.status import Status, first_status
from jaxopt_nsg.identity.record import UNKNOWN
from jaxopt_nsg.inputs.call_log import ROUNDINGS
from jaxopt_nsg.runtime.call import Call
from jaxopt_nsg.runtime.result import Result
from jaxopt_nsg.runtime.resume import fit_state
from jaxopt_nsg.runtime.run import State


@jax.jit
def recognise(call: Call, state: Any) -> tuple[State, Array]:
    """The state to go on from, and whether it is this problem's.

    If the records agree, that is the same state. If they leave a doubt, the best point must give its values
    again, and whatever the run has accepted is judged again.
    """
    run = call.prepare()
    fitted = fit_state(state, jax.eval_shape(run.open, call.x0, call.key))

    def check() -> tuple[State, Array]:
        objective, ledger, was, now = run.objective, fitted.ledger, fitted.driver.problem, run.record()
        best = select(ledger.best.is_defined, ledger.best, fitted.solver.best)
        is_inside = jnp.all(objective.clip(best.x) == best.x)
        may_be_same = (was.sides == now.sides) | ((was.sides == UNKNOWN) & is_inside)
        is_known = (was.functions != UNKNOWN) & (now.functions != UNKNOWN)
        is_doubted = may_be_same & ~(is_known & (was.functions == now.functions))
        # Noisy values can settle no doubt, so a difference counts unless an upgrade explains it.
        may_be_same &= ~(is_doubted & ledger.noisy & is_known & (was.versions == now.versions))
        is_due = is_doubted & ~ledger.noisy & best.is_defined
        waits = is_due & ~run.may_spend(ledger)
        checked = lambda carry: _agrees(objective, best, carry[1])
        agrees, ledger = when(is_due & ~waits, checked, (may_be_same, ledger))
        tol = jnp.where(is_doubted, jnp.inf, fitted.driver.tol)
        driver = replace(fitted.driver, tol=tol, problem=select(waits, was, now))
        return select(agrees, State(fitted.solver, ledger, driver), fitted), agrees

    return run_batchable(check, call.batching)


def unless_foreign(result: Result, given: State, is_own: Array) -> Result:
    """Under `jit` another problem's state cannot be refused. It fails the run, and comes back as it was."""
    status = first_status((is_own, result.status), otherwise=Status.OTHER_PROBLEM)
    fun, state = jnp.where(is_own, result.fun, jnp.nan), select(is_own, result.state, given)
    return replace(result, fun=fun, success=result.success & is_own, status=status, state=state)


def _agrees(objective: Objective, stored: Point, ledger: Ledger) -> tuple[Array, Ledger]:
    """Where terms cancel, a second call beside the point shows how much another compiler may change them."""
    x, share = stored.x, ROUNDINGS * objective.model.resolution
    beside = objective.stepped_inward(x, share * (jnp.abs(x) + objective.lengths(x)) * generic_direction(x))

    def values(point: Point) -> Array:
        return point.rows if point.maxcv is None else jnp.append(point.rows, point.maxcv)

    def at(x: Array, is_due: Any, ledger: Ledger) -> tuple[Array, Ledger]:
        is_paid = is_due & (ledger.cost < objective.limits.max_evals)
        mean, ledger = mean_of_repeats(objective, x, ledger, is_paid)
        return values(mean.point), ledger

    was, (here, ledger) = values(stored), at(x, True, ledger)
    agrees = jnp.all(jnp.abs(here - was) <= share * jnp.abs(was))
    nearby, ledger = at(beside, ~agrees, ledger)
    change = jnp.nan_to_num(jnp.abs(nearby - here), posinf=0)
    return jnp.all(jnp.abs(here - was) <= share * jnp.abs(was) + change), ledger
