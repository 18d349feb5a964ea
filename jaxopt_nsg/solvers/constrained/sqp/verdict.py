"""Judging the point at which a program has just been solved."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.numerics import max_abs
from jaxopt_nsg.base.pytree import select, when
from jaxopt_nsg.core.ledger import Ledger
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.scaling import generic_direction
from jaxopt_nsg.core.status import Status, first_status
from jaxopt_nsg.core.stopping import has_run_off, tau
from jaxopt_nsg.inputs.constraint_set import ROUNDINGS
from jaxopt_nsg.solvers.constrained.kkt import GAP_WEIGHT, KKT
from jaxopt_nsg.solvers.constrained.outer_update import PROBE_REACH
from jaxopt_nsg.solvers.constrained.sqp.iteration import Outcome
from jaxopt_nsg.solvers.constrained.sqp.state import SQPState, with_rows

STALLS = 2
"""A run has stalled when a search fails again with a fresh B."""
NEARLY = 100.0
"""The whole test is made only within this many times `tol`, or after a failed search."""


class Finding(NamedTuple):
    passes: Array
    multipliers: Array
    optimality: Array


def review(
    objective: Objective, state: SQPState, left: Array, outcome: Outcome, ledger: Ledger
) -> tuple[SQPState, Ledger]:
    """`left` are the violations of the linearized constraints after the step."""
    state = replace(state, failures=state.failures + outcome.has_failed)
    kkt = state.kkt(objective)
    point, multipliers = kkt.point, state.multipliers / kkt.to_user
    found = Finding(jnp.asarray(False), multipliers, _optimality(kkt, multipliers))
    is_near = (found.optimality <= NEARLY * objective.limits.tol) | _settles(objective, state)
    # A violation that is small enough to pass must also be one that a step can mend.
    rounding = kkt.rows.rounding(point.constraints, kkt.terms) + objective.model.resolution * kkt.sizes[1:]
    is_near &= point.feasible & jnp.all(left <= rounding) & ~outcome.corrects & ~ledger.noisy
    # The branch gets a KKT of its own, since what that caches must not outlive the branch.
    found = when(is_near, lambda found: _examine(objective, state, state.kkt(objective), found), found)

    best = state.best
    if objective.constraints is not None:
        best, ledger = kkt.rejudged(best), replace(ledger, best=kkt.rejudged(ledger.best))
    else:
        point = state.here
    is_proven = found.passes & state.is_conclusive
    unexplored = _unexplored(state, kkt)
    probes = is_proven & jnp.any(unexplored) & ~state.has_probed
    converged = is_proven & ~probes & ~kkt.is_above(with_rows(state.start))
    is_far = has_run_off(state.x, state.start_size)
    is_best = ~is_far & (converged | ~best.beats(point))
    best = select(is_best, point, best)
    stalls = (state.failures >= STALLS) | (is_proven & ~probes) | is_far
    # Without constraints this method has a descent behind it, which examines flat points with more care.
    stalls |= probes & (objective.constraints is None)
    state = replace(
        state,
        best=best,
        optimality=jnp.where(is_best, found.optimality, state.optimality),
        best_multipliers=jnp.where(is_best, found.multipliers * kkt.to_user, state.best_multipliers),
        status=first_status(
            (converged, Status.CONVERGED),
            (is_far & (best.excess == 0) & (point.fun < state.start.fun), Status.UNBOUNDED),
            (stalls & (best.excess == 0), Status.STALLED),
            (stalls, Status.INFEASIBLE),
        ),
    )
    if state.differences is not None:
        verifies = found.passes & ~state.is_conclusive
        differences = replace(state.differences, are_due=verifies, are_precise=state.is_conclusive | verifies)
        state = replace(state, differences=differences, arrived=state.here)
    return select(probes, _probing(objective, state, unexplored), state), ledger.record(best)


def _settles(objective: Objective, state: SQPState) -> Array:
    """Whether the test without units will do: nothing more can be gained, or each gradient is dear."""
    return (state.failures > 0) | (
        objective.calls_host and state.differences is not None and state.is_conclusive
    )


def _optimality(kkt: KKT, multipliers: Array) -> Array:
    if not multipliers.size:
        return max_abs(kkt.objective.projected_gradient(kkt.point.x, kkt.linear.slopes[0] / kkt.linear.units))
    return jnp.maximum(kkt.stationarity(multipliers), kkt.slackness(multipliers))


def _examine(objective: Objective, state: SQPState, kkt: KKT, found: Finding) -> Finding:
    """The test in the user's units, and the one without units."""
    limits, rows, eps = objective.limits, kkt.rows, jnp.finfo(objective.dtype).eps
    # The shortest multipliers that fit, so that duplicate rows share theirs.
    to_side = lambda sign: (
        jnp.abs(kkt.gaps(jnp.full_like(found.multipliers, sign))) * GAP_WEIGHT <= limits.tol
    )
    sides = jnp.where(found.multipliers != 0, jnp.sign(found.multipliers), to_side(1) * 1.0 - to_side(-1))
    shortest = kkt.fitted((sides * eps**2).astype(objective.dtype))
    is_better = _optimality(kkt, shortest) <= jnp.maximum(found.optimality, limits.tol * eps**0.25)
    multipliers = jnp.where(is_better, shortest, found.multipliers)
    optimality = _optimality(kkt, multipliers)

    weights = jnp.append(jnp.ones_like(optimality), multipliers * kkt.to_user)
    point, evidence, errors = kkt.point, state.evidence, None
    # What is left of terms that cancel is their own rounding, as far as any method can find it.
    cancelled = (
        limits.tol * eps**0.125 * (jnp.abs(weights) @ jnp.abs(state.slopes)) * jnp.any(multipliers != 0)
    )
    slopes = weights @ state.slopes
    slopes = jnp.sign(slopes) * jnp.maximum(jnp.abs(slopes) - cancelled, 0)
    if state.differences is not None:
        measured = state.differences.measured
        squares = jnp.where(measured.curvature == 0, measured.faintest, measured.curvature) ** 2
        evidence = select(
            state.is_conclusive, evidence.measured(jnp.sqrt(jnp.abs(weights) @ squares)), evidence
        )
        rough = objective.model.resolution**0.5 * 10 * (jnp.abs(weights) @ state.sizes) / state.lengths
        errors = jnp.where(
            state.is_conclusive, jnp.maximum(jnp.abs(weights) @ measured.errors - cancelled, 0), rough
        )
    start = with_rows(state.start)
    decrease = jnp.abs(start.fun - point.fun) + jnp.abs(weights[1:]) @ rows.violations(start.constraints)
    drift = eps * jnp.abs(weights[1:]) @ (kkt.terms + jnp.abs(point.constraints))
    evidence = replace(evidence, first_value=point.fun + decrease, drift=drift)
    has_failed = state.failures > 0
    verdict = evidence.test(
        replace(objective, first_value=None),
        replace(point, value=point.fun),
        slopes,
        objective.free_slopes(point.x, slopes),
        errors,
        gives_up=has_failed,
        has_failed=has_failed,
        may_be_valley=True,
    )
    slack = kkt.sizes[0] * jnp.abs(multipliers) @ jnp.abs(kkt.gaps(multipliers))
    passes = jnp.where(state.is_conclusive, verdict.passes_at_worst, verdict.passes)
    passes &= slack <= verdict.gain + 32 * drift + tau(objective) * decrease / GAP_WEIGHT
    # One more step is cheap, and takes a point from the edge of the feasibility tolerance to well within it.
    violations = rows.violations(point.constraints) - ROUNDINGS * eps * (
        kkt.terms + jnp.abs(point.constraints)
    )
    is_tight = (optimality <= limits.tol) & jnp.all(violations <= eps**0.5 / 10 * kkt.sizes[1:])
    passes &= is_tight | (_settles(objective, state) & ((optimality <= limits.tol) | ~limits.requires_tol))
    return Finding(passes, multipliers, optimality)


def _unexplored(state: SQPState, kkt: KKT) -> Array:
    """The variables along which a stationary point may be a maximum, since no descent has led there."""
    slopes = jnp.abs(state.slopes[0]) + jnp.abs(state.multipliers) @ jnp.abs(state.slopes[1:])
    is_still = state.x == state.start.x
    is_flat = (slopes == 0) & (is_still | (not state.multipliers.size))
    if state.differences is not None and not state.multipliers.size:
        is_flat = (state.differences.measured.curvature[0] <= 0) & (kkt.is_free | (slopes == 0))
    return (jnp.maximum(*kkt.room) > 0) & (is_flat | (max_abs(state.x - state.start.x) == 0))


def _probing(objective: Objective, state: SQPState, unexplored: Array) -> SQPState:
    """Leave the point once, by a small step in those variables."""
    x = state.x
    step = (
        objective.stepped_inward(
            x, jnp.where(unexplored, PROBE_REACH * state.lengths * generic_direction(x), 0)
        )
        - x
    )
    search = replace(
        state.search, step=step, share=jnp.ones_like(state.search.share), is_forced=jnp.asarray(True)
    )
    return replace(state, search=search, has_probed=jnp.asarray(True), failures=jnp.int32(0))
