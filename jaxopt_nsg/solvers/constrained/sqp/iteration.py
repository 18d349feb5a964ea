"""One iteration: the quadratic program, the line search, and the update of B."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.numerics import dot, max_abs, nonzero
from jaxopt_nsg.base.pytree import select
from jaxopt_nsg.core.ledger import Ledger, Point
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.status import Status, first_status
from jaxopt_nsg.core.stopping import has_run_off
from jaxopt_nsg.inputs.bounds import Box
from jaxopt_nsg.sets.quadratic_program import Rows, inverse_root, solve_qp
from jaxopt_nsg.solvers.constrained.kkt import KKT
from jaxopt_nsg.solvers.constrained.sqp.state import Search, SQPState, with_rows
from jaxopt_nsg.solvers.constrained.state import constraints_of

ELASTIC = 1e4
"""The cap on a scaled multiplier. Beyond it, a linearized row is violated and not met."""
FIRST_STEP = 1.0
"""In lengths: how far the first step would go without constraints."""
LONGEST = 1.0
"""A step is at most this many lengths, plus twice the distance already come."""
DAMPING = 0.2
"""Powell's: the curvature along a step falls to no less than this share."""
SHRINK = 0.5
"""A step that shows B to be too stiff scales all of it, by no less than this."""
DECREASE = 1e-4
"""Armijo's share of the predicted decrease."""
MOST_TRIALS = 20
LEVEL_STEPS = 5
"""This many steps in a row that gain nothing beyond rounding count as a failed search."""
STALLS = 2
"""A run has stalled when a search fails again with a fresh B."""
MARGIN = 1.1
"""A row's weight in the merit function is at least this many times its multiplier."""


class Outcome(NamedTuple):
    """Of a pass."""

    has_slopes: Array
    has_failed: Array
    corrects: Array
    """The program is to be solved again, with the constraints' bends: a second-order correction."""


def plan(objective: Objective, state: SQPState, outcome: Outcome) -> tuple[SQPState, Array]:
    """Solve the program at `here`, and begin a search. Also give the violations that its step leaves."""
    kkt, rows, search = state.kkt(objective), constraints_of(objective), state.search
    values, sizes, eps = kkt.point.constraints, kkt.sizes, jnp.finfo(objective.dtype).eps
    hessian = select(
        outcome.has_failed | (max_abs(state.hessian.ravel()) == 0), _first_hessian(state, kkt), state.hessian
    )
    bent = values + jnp.where(outcome.corrects, search.bends, 0)
    linearized = Rows(
        kkt.jacobian,
        (rows.lower - bent) / sizes[1:],
        (rows.upper - bent) / sizes[1:],
        jnp.full_like(values, ELASTIC),
        2 * eps * (jnp.abs(values) + kkt.terms) / sizes[1:],
    )
    box = None if objective.box is None else Box(-kkt.room[0], kkt.room[1])
    precision = (
        0
        if state.differences is None
        else jnp.where(state.is_conclusive, eps**0.7, 10 * eps**0.5).astype(sizes.dtype)
    )
    scaled, multipliers = solve_qp(
        inverse_root(hessian / sizes[0]), ~state.restores * kkt.gradient, linearized, box, precision
    )
    step, multipliers = scaled * state.lengths, multipliers * kkt.to_user

    # Powell's weights: at least the multipliers, and they forget a large one by halves.
    weights = jnp.maximum(MARGIN * jnp.abs(multipliers), (search.weights + jnp.abs(multipliers)) / 2)
    weights = jnp.minimum(weights, ELASTIC * kkt.to_user)
    left = rows.violations(values + state.slopes[1:] @ step)
    predicted = weights @ (rows.violations(values) - left) - ~state.restores * dot(state.slopes[0], step)
    longest = LONGEST + 2 * max_abs((state.x - state.origin) / state.lengths)
    share = jnp.minimum(1, longest / nonzero(max_abs(scaled)))
    begun = Search(
        step,
        jnp.zeros_like(step),
        share,
        weights,
        predicted,
        jnp.int32(0),
        jnp.zeros_like(values),
        jnp.asarray(False),
    )
    planned = replace(
        state,
        hessian=hessian,
        is_guess=state.is_guess | outcome.has_failed,
        multipliers=multipliers,
        sizes=sizes,
        search=begun,
        promise=jnp.abs(predicted),
    )
    # A correction that rivals the step shows that the model does not reach that far.
    is_small = max_abs((step - search.step) / state.lengths) <= max_abs(search.step / state.lengths)
    corrected = select(
        is_small, replace(search, share=jnp.ones_like(share), correction=step - search.step), search
    )
    return select(outcome.corrects, replace(state, search=corrected), planned), left


def _first_hessian(state: SQPState, kkt: KKT) -> Array:
    return jnp.eye(state.x.size, dtype=state.x.dtype) * (kkt.sizes[0] / FIRST_STEP)


def trial_point(objective: Objective, state: SQPState) -> Array:
    """On an arc that ends at the corrected step, and exactly on each bound that it reaches up to rounding."""
    search = state.search
    shift = search.share * search.step + search.share**2 * search.correction
    x, (lower, upper) = state.x + shift, objective.bounds
    rounding = 4 * jnp.finfo(x.dtype).eps * jnp.abs(shift)
    return jnp.where(x <= lower + rounding, lower, jnp.where(x >= upper - rounding, upper, x))


def judge_trial(
    objective: Objective, state: SQPState, point: Point, noisy: Array
) -> tuple[SQPState, Outcome]:
    """Accept the trial by Armijo's rule, or shorten the step."""
    rows, search, here, trial = (
        constraints_of(objective),
        state.search,
        with_rows(state.here),
        with_rows(point),
    )
    at_start, eps = ~here.is_defined, objective.model.resolution
    before, after = rows.violations(here.constraints), rows.violations(trial.constraints)
    gain = jnp.where(state.restores, 0, here.fun - trial.fun) + search.weights @ (before - after)
    terms = jnp.abs(here.rows) + jnp.abs(state.slopes) @ jnp.abs(state.x)
    rounding = 4 * eps * (~state.restores * terms[0] + search.weights @ terms[1:])
    expected = search.share * search.predicted
    has_moved = jnp.any(point.x != state.x)
    accepted = point.is_defined & (search.is_forced | (has_moved & (gain >= DECREASE * expected - rounding)))
    is_level = accepted & ~search.is_forced & (gain <= rounding)
    level = jnp.where(accepted, (state.level + 1) * is_level, state.level)

    bends = trial.constraints - here.constraints - state.slopes[1:] @ (point.x - state.x)
    # The step may be good, and only the constraints' curvature make it look bad (the Maratos effect).
    corrects = ~accepted & point.is_defined & (search.trials == 0) & (search.share == 1)
    corrects &= gain + search.weights @ after >= DECREASE * expected
    is_lost = (search.trials >= MOST_TRIALS) | (expected <= rounding) | ~has_moved | search.is_forced
    has_failed = ~at_start & ((~accepted & is_lost) | (level >= LEVEL_STEPS))
    accepted &= ~has_failed
    shorter = jnp.where(point.is_defined, jnp.clip(expected / (2 * (expected - gain)), 0.1, 0.5), 0.5)
    search = replace(
        search,
        share=search.share * shorter,
        trials=search.trials + 1,
        bends=jnp.where(point.is_defined, bends, 0),
    )
    is_best = at_start | (jnp.where(noisy, accepted, point.beats(state.best)))
    return replace(
        state,
        best=select(is_best, point, state.best),
        optimality=jnp.where(is_best, jnp.inf, state.optimality),
        first_value=jnp.where(jnp.isinf(state.first_value), point.value, state.first_value),
        arrived=select(accepted, point, state.here),
        status=first_status((at_start & ~accepted, Status.NON_FINITE)),
        search=search,
        failures=jnp.where(accepted & ~is_level & ~state.is_guess, 0, state.failures),
        level=jnp.where(has_failed, 0, level),
    ), Outcome(accepted, has_failed, corrects & ~has_failed)


def learn(objective: Objective, state: SQPState, slopes: Array) -> SQPState:
    """Move to the point that has arrived, and update B by the change of the Lagrangian's gradient."""
    point, lengths, at_start = state.arrived, state.lengths, ~state.here.is_defined
    slopes = jnp.where(jnp.add(*objective.room(point.x)) > 0, slopes, 0)
    weights = jnp.append(jnp.ones_like(point.fun) * ~state.restores, state.multipliers)
    step = jnp.where(at_start, 0, point.x - state.x)
    change = weights @ (slopes - state.slopes)
    s, y, has_moved = step / lengths, change * lengths, jnp.any(step != 0)
    curvatures = jnp.max(jnp.abs(slopes - state.slopes) * lengths, axis=1) / nonzero(max_abs(s))
    return replace(
        state,
        x=point.x,
        nit=state.nit + has_moved,
        here=point,
        slopes=slopes,
        hessian=select(has_moved, _damped_bfgs(state.hessian, s, y, state.is_guess), state.hessian),
        is_guess=state.is_guess & ~has_moved,
        curvatures=jnp.where(has_moved, curvatures, state.curvatures),
    )


def _damped_bfgs(hessian: Array, s: Array, y: Array, is_guess: Array) -> Array:
    """Nocedal and Wright, 18.15 and 18.16, after Oren and Luenberger's scaling of a B that is too stiff."""
    s, y = s / nonzero(max_abs(s)), y / nonzero(max_abs(s))
    bs = hessian @ s
    ratio = dot(s, y) / dot(s, bs)
    factor = jnp.where(
        ratio > 0, jnp.where(is_guess, jnp.clip(ratio, 1e-2, 1e2), jnp.clip(ratio, SHRINK, 1)), 1
    )
    hessian, bs, ratio = factor * hessian, factor * bs, ratio / factor
    theta = jnp.where(ratio >= DAMPING, 1, (1 - DAMPING) / (1 - ratio))
    r = theta * y + (1 - theta) * bs
    u, v = bs / jnp.sqrt(dot(s, bs)), r / jnp.sqrt(dot(s, r))
    updated = hessian - u[:, None] * u + v[:, None] * v
    return jnp.where(jnp.isfinite(dot(u, u) + dot(v, v)), updated, hessian)


def claim(
    objective: Objective, state: SQPState, left: Array, outcome: Outcome, ledger: Ledger
) -> tuple[SQPState, Ledger]:
    """End the run at a KKT point, or where it is stuck. The step leaves the linearized violations `left`."""
    kkt, best = state.kkt(objective), state.best
    point, multipliers = kkt.point, state.multipliers / kkt.to_user
    if objective.constraints is None:
        point, optimality = state.here, max_abs(objective.projected_gradient(point.x, state.slopes[0]))
    else:
        optimality = jnp.maximum(kkt.stationarity(multipliers), kkt.slackness(multipliers))
        best, ledger = kkt.rejudged(best), replace(ledger, best=kkt.rejudged(ledger.best))
    # A violation that is small enough to pass must also be one that a step can mend.
    eps = objective.model.resolution
    is_mendable = jnp.all(left <= kkt.rows.rounding(kkt.point.constraints, kkt.terms) + eps * kkt.sizes[1:])
    is_met = kkt.point.feasible & is_mendable
    is_lost = (state.search.predicted <= eps * jnp.abs(point.fun)) & ~state.is_guess
    ends = is_met & ~outcome.corrects & ~ledger.noisy & ~state.restores
    ends &= (optimality <= objective.limits.tol) | is_lost | outcome.has_failed
    is_far = has_run_off(state.x, state.start_size)
    is_best = ~is_far & ((ends & ~kkt.is_above(best)) | ~best.beats(point))
    best = select(is_best, point, best)
    stalls = (state.failures >= STALLS + state.restores) | is_far
    return replace(
        state,
        best=best,
        optimality=jnp.where(is_best, optimality, state.optimality),
        best_multipliers=jnp.where(is_best, state.multipliers, state.best_multipliers),
        status=first_status(
            (ends, Status.CONVERGED),
            (is_far & (best.excess == 0) & (point.fun < state.first_value), Status.UNBOUNDED),
            (stalls & (best.excess == 0) & (is_mendable | ~kkt.point.feasible), Status.STALLED),
            (stalls, Status.INFEASIBLE),
        ),
    ), ledger.record(best)


def after_failure(state: SQPState, has_failed: Array) -> SQPState:
    """A search that fails twice before any point was feasible may be caught on a kink of the objective."""
    failures = state.failures + has_failed
    restores = (state.restores | (failures >= STALLS)) & (state.best.excess > 0)
    return replace(state, failures=jnp.where(state.restores & ~restores, 0, failures), restores=restores)
