"""When a fit has ended, and how.

A sum of squares has a natural zero, and J gives its whole curvature. So the stopping test takes a sharper
form here: the Gauss-Newton step in all free variables must promise at most τ² min(D, f), with D the decrease
so far. With f alone that is the relative offset of Bates and Watts.

Where J is singular and r is not 0, that step promises much even at a minimiser. Such a run gets stuck, and
passes if r is orthogonal to each column on the scale that the column has had.
"""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.numerics import max_abs, nonzero, row_norms
from jaxopt_nsg.base.pytree import select, when
from jaxopt_nsg.core.ledger import Point
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.scaling import generic_direction
from jaxopt_nsg.core.status import Status, first_status
from jaxopt_nsg.core.stopping import FURTHER_STEPS, tau
from jaxopt_nsg.solvers.least_squares.state import (
    DESCENDING,
    PROBING,
    RETURNING,
    FitState,
    norm_of,
    residuals_of,
)

ORTHOGONAL = 0.6
"""The cosine that a stuck run may leave is τ to this power."""
PROBE_REACH, PROBE_STEPS = 0.01, 30
"""How far a probe moves each variable, in lengths, and the most steps of its descent."""
SUSPICIOUS = 4
"""After this many rejections in a row, an estimated Jacobian is measured again."""


def grid_error(objective: Objective, state: FitState, x: Array) -> Array:
    """How much the residuals change when `x` is rounded."""
    return objective.model.resolution * row_norms((state.linear.norms * x)[None])[0]


def rounding(objective: Objective, state: FitState) -> Array:
    """Of f at `here`."""
    here, error = state.here, grid_error(objective, state, state.here.x)
    across = norm_of(here) / residuals_of(objective).size ** 0.5
    return 4 * objective.model.resolution * here.value + 2 * error * (across + error)


def as_good_as_zero(objective: Objective, state: FitState, x: Array) -> Array:
    """A zero of r at which J is singular is approached without end. This f is near enough."""
    first = objective.model.resolution**2 * state.first_value
    return jnp.minimum(first, grid_error(objective, state, x - state.origin) ** 2)


def allowed_gain(objective: Objective, state: FitState, point: Point) -> Array:
    size = jnp.clip(jnp.nan_to_num(state.first_value - point.value, posinf=0), 0, point.value)
    return tau(objective) ** 2 * size + grid_error(objective, state, point.x) ** 2 / 2


def review(objective: Objective, state: FitState, has_failed: Array, noisy: Array) -> FitState:
    """Judge `here`. A run `has_failed` if even a negligible step fell short of its promise."""
    here, limits = state.here, objective.limits
    optimality = max_abs(objective.projected_gradient(here.x, state.linear.gradient))
    allowed = allowed_gain(objective, state, here)
    is_tight = jnp.logical_not(limits.requires_tol) | (optimality <= limits.tol)
    passes = (state.linear.gain <= allowed) & is_tight
    is_stuck = has_failed | (state.level >= FURTHER_STEPS)

    margin = 4 * (allowed + rounding(objective, state))
    escapes = (state.stage == PROBING) & (here.value < state.best.value - margin)
    stage = jnp.where(escapes, DESCENDING, state.stage)
    best, known = select(stage == PROBING, (state.best, state.optimality), (here, optimality))
    promise = jnp.where(jnp.isinf(state.linear.gain), state.promise, state.linear.gain)
    state = replace(state, best=best, optimality=known, stage=stage, promise=promise, nit=state.nit + escapes)

    ends = (
        passes | is_stuck | (stage == RETURNING) | ((stage == PROBING) & (state.probe_steps >= PROBE_STEPS))
    )
    if state.differences is not None:
        refines = ~state.differences.are_precise & (ends | (state.rejections >= SUSPICIOUS))
        precise = replace(state.differences, are_precise=jnp.asarray(True))
        state = select(refines, replace(state.restarted(here.x), differences=precise), state)
        ends &= ~refines
    end = lambda state: _end(objective, state, passes, is_tight, optimality, margin, noisy)
    return when(ends, end, state)


def _end(
    objective: Objective,
    state: FitState,
    passes: Array,
    is_tight: Array,
    optimality: Array,
    margin: Array,
    noisy: Any,
) -> FitState:
    """Set the status, or begin a probe, or go back from one."""
    here, stage = state.here, state.stage
    is_proven = (passes | (is_tight & _passes_when_stuck(objective, state))) & ~noisy
    is_zero = here.value <= margin + as_good_as_zero(objective, state, here.x)
    has_gained = state.first_value - here.value > margin
    is_doubtful = ~passes | state.linear.is_deficient | ~has_gained
    # A global search looks elsewhere by itself.
    probes = (
        (stage == DESCENDING)
        & is_doubtful
        & ~(is_proven & is_zero)
        & ~noisy
        & (objective.first_value is None)
    )

    mends = is_proven & (state.ending != Status.CONVERGED) & (here.value <= state.best.value + margin)
    returns = (stage == PROBING) & ~mends
    ending = first_status((is_proven, Status.CONVERGED), otherwise=Status.STALLED)
    ending = jnp.where(returns | (stage == RETURNING), state.ending, ending)
    # Residuals that no variable has been seen to change may lie on a plateau.
    is_fixed = objective.box is not None and jnp.all(objective.box.lower == objective.box.upper)
    status = jnp.where(state.has_seen_slope | is_zero | is_fixed, ending, Status.STALLED)

    going_on = replace(
        state.restarted(jnp.where(probes, _probe_point(objective, state), state.best.x)),
        stage=jnp.where(probes, PROBING, RETURNING).astype(jnp.int32),
        ending=ending,
        probe_steps=jnp.int32(0),
    )
    optimality = jnp.where(stage == RETURNING, state.optimality, optimality)
    return select(probes | returns, going_on, replace(state, status=status, best=here, optimality=optimality))


def _passes_when_stuck(objective: Objective, state: FitState) -> Array:
    """Whether r is orthogonal to the columns, or the gain is lost in the rounding or the noise of r."""
    here, linear = state.here, state.linear
    decrease = state.first_value - here.value
    slopes = jnp.abs(objective.free_slopes(here.x, linear.gradient))
    is_orthogonal = jnp.all(slopes <= tau(objective) ** ORTHOGONAL * state.region.seen * norm_of(here))
    hidden = jnp.minimum(4 * state.blur, tau(objective) * decrease)
    return is_orthogonal | (
        jnp.minimum(linear.gain, here.value)
        <= rounding(objective, state) + as_good_as_zero(objective, state, here.x) + hidden
    )


def _probe_point(objective: Objective, state: FitState) -> Array:
    """Nearby, to break a symmetry. A variable that has reached a plateau goes back to its start."""
    x, norms = state.here.x, state.linear.norms
    reach = PROBE_REACH * jnp.maximum(objective.lengths(x), jnp.abs(x - state.origin))
    reach = jnp.where(norms > 0, jnp.minimum(reach, norm_of(state.here) / nonzero(norms)), reach)
    nearby = objective.stepped_inward(x, reach * generic_direction(x))
    return jnp.where(state.region.is_lost(norms), state.origin, nearby)
