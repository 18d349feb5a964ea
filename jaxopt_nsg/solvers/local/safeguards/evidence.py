"""Gathering the evidence for the stopping test from a descent's steps."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.numerics import dot, max_abs, nonzero, norm
from jaxopt_nsg.base.pytree import select
from jaxopt_nsg.core.scaling import growth
from jaxopt_nsg.core.stopping import Evidence, negligible
from jaxopt_nsg.solvers.local import proximal_step
from jaxopt_nsg.solvers.local.parts import Parts
from jaxopt_nsg.solvers.local.state import DescentState, Pass


def free_slopes(parts: Parts, state: DescentState, made: Pass) -> tuple[Array, Array]:
    """The gradient and its last change, less the parts that constraints hold."""
    objective, x = parts.objective, state.x
    gradient = made.estimate.gradient
    if parts.feasible_direction is not None:
        return parts.feasible_direction.reduced(state.direction_state)
    if parts.has_prox and parts.tests:
        return proximal_step.free_slopes(parts, state, gradient, made.s, made.y)
    return objective.free_slopes(x, gradient), parts.unless_held(made.y, x, made.s)


def learn(parts: Parts, state: DescentState, made: Pass, slopes: Array, change: Array) -> DescentState:
    """Add the curvature that this step, or the differences at its end, have shown."""
    if not parts.tests:
        return state
    objective, gradients, evidence, estimate = parts.objective, parts.gradients, state.evidence, made.estimate
    if not gradients.oracle.partial(objective):
        error = 4 * objective.model.resolution * jnp.abs(estimate.gradient)
        error += 0 if estimate.error is None else 2 * estimate.error
        s = jnp.where(gradients.is_calibrating(state.oracle_state), 0, made.s)
        y = parts.unless_held(made.y, state.x, made.s)
        change = change if parts.has_only_a_box else jnp.maximum(jnp.abs(change), jnp.abs(y))
        # Where f is linear, a curved set provides all the curvature.
        y = jnp.where(jnp.any(y != 0), y, jnp.abs(change) * jnp.sign(s)) if parts.has_prox else y
        decrease = evidence.decrease(objective, made.point.value)
        evidence = evidence.after_step(s, y, change, error, negligible(objective, decrease))
    if not gradients.oracle.exact:
        curvature = estimate.curvature
        if not parts.has_only_a_box:
            # Along constraints, a variable with no effect of its own has that of those that move with it.
            curvature = jnp.where(curvature == 0, evidence.root_curvature, jnp.abs(curvature))
        evidence = select(gradients.is_conclusive(state.oracle_state), evidence.measured(curvature), evidence)
    if parts.has_prox and objective.coupled.any():
        evidence = _sharing_curvature(evidence, objective.coupled, made.s, made.y)
    if not parts.has_only_a_box:
        evidence = evidence.held_by_constraints(state.x, estimate.gradient - slopes)
    if parts.follows_prox:
        evidence = replace(
            evidence, drift=evidence.drift + state.target.prox.error * state.target.prox.is_accurate
        )
    scale = replace(state.scale, growth=growth(state.scale.lengths, evidence.travel(state.x)))
    return replace(state, evidence=evidence, scale=scale)


def _sharing_curvature(evidence: Evidence, coupled: Any, s: Array, y: Array) -> Evidence:
    """A variable that only the prox moves, such as a missing pixel, has the mean curvature along the step."""
    s, y = jnp.where(coupled, s, 0), jnp.where(coupled, y, 0)
    is_idle = coupled & (jnp.abs(y) <= jnp.finfo(y.dtype).eps ** 0.5 * max_abs(y))
    mean = jnp.sqrt(jnp.abs(dot(s, y))) / nonzero(norm(s))
    return replace(evidence, root_curvature=jnp.maximum(evidence.root_curvature, jnp.where(is_idle, mean, 0)))
