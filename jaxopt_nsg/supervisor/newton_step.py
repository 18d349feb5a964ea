"""The search along Newton's step, which a refused claim takes."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.numerics import dot
from jaxopt_nsg.base.pytree import pytree, select
from jaxopt_nsg.core.ledger import Point
from jaxopt_nsg.inputs.constraint_set import ROUNDINGS
from jaxopt_nsg.supervisor.face import RowFace
from jaxopt_nsg.supervisor.line import GENEROUS, Sampler
from jaxopt_nsg.supervisor.model import Model

DECREASE = 0.1
"""The share of its predicted gain that a step must make."""
BETTER = 1.1
"""A step that gains this many times what was expected is tried again, longer."""
MOST_TRIALS, MOST_CORRECTIONS = 60, 4
ENDLESS = 1e30
"""A descent that still gains at this multiple of its first step has no end."""


@pytree
class Step:
    direction: Array
    predicted: Array
    reach: Array
    """The largest multiple that is feasible."""
    t: Array
    """The multiple to try next."""
    correction: Array
    """What takes the trial back onto curved rows."""
    corrections: Array
    trials: Array
    best: Point
    best_t: Array
    """0 until a trial is accepted."""
    change: Array
    optimality: Array
    is_ray: Array
    """It follows a probe that was lower, since the curvature gave no better step."""
    is_sound: Array
    """The model has foretold the step, so that another Newton step is likely to gain too."""
    is_endless: Array
    is_over: Array

    @classmethod
    def open(cls, sampler: Sampler, model: Model, has_failed: Any) -> "Step":
        centre, face, no = sampler.centre, sampler.centre.face, jnp.asarray(False)
        newton = model.step + face.closing(model.residual)
        gain = model.gain + jnp.where(jnp.isfinite(centre.gap), centre.gap, 0)
        is_ray = (model.fall > jnp.where(has_failed, 0, 2 * gain)) | ~jnp.all(jnp.isfinite(newton))
        direction, predicted = select(is_ray, (model.lowest, model.fall), (newton, gain))
        zero, count = jnp.zeros_like(gain), jnp.int32(0)
        tried = (face.reach(direction), zero + 1, jnp.zeros_like(newton), count, count)
        best = centre.point, zero, zero, centre.optimality
        return cls(direction, predicted, *tried, *best, is_ray, no, no, no)

    def after(self, sampler: Sampler, u: Array, point: Point, sample: Any, is_final: Array) -> "Step":
        """Judge the trial at `point`, after the move u. A step that `is_final` gets only one trial."""
        problem, centre, face, t = sampler.problem, sampler.centre, sampler.centre.face, self.t
        rounding, expected = sampler.levels.rounding, t * self.predicted
        change, is_feasible, optimality = point.value - centre.point.value, point.is_defined, self.optimality
        corrects, correction = jnp.asarray(False), self.correction
        if problem.sides is not None:
            added, is_feasible = _violation(sampler, point)
            change += added
            feasible = is_feasible if problem.objective.merit is None else point.feasible
            point = replace(point, feasible=feasible)
        if problem.has_curved_rows and isinstance(face, RowFace):
            reached = face.of_members(point.x - face.x, point.constraints - centre.point.constraints)
            miss = jnp.where(face.is_row, u - self.correction - reached, 0)
            matters = dot(jnp.abs(face.slopes), jnp.abs(miss)) > jnp.maximum(expected / 100, rounding / 16)
            corrects = point.is_defined & (~is_feasible | matters) & (self.corrections < MOST_CORRECTIONS)
            corrects &= jnp.any(miss != 0)
            correction = self.correction + miss

        # Where rounding hides the gain, the gradient still shows whether the step went as foretold.
        reach = self.reach
        is_whole = (self.trials == 0) | (t == reach)
        is_level = is_whole & (change <= rounding) & (jnp.minimum(t, reach) * self.predicted <= 4 * rounding)
        if problem.oracle is not None:
            trapezoid = sample.slope + sample.curvature / 2
            is_foretold = (trapezoid < -DECREASE * expected) & (trapezoid > -4 * expected)
            is_level |= is_whole & is_foretold & (jnp.abs(change - trapezoid) <= GENEROUS * rounding)
            slopes = face.slopes + sample.y
            optimality = face.optimality_after(problem.objective, point.x, slopes, sampler.levels.aim)
            is_feasible &= sample.is_defined
        has_best = self.best_t > 0
        is_lower = jnp.where(has_best, point.value < self.best.value, change < -DECREASE * expected)
        accepts = is_feasible & (is_lower | (is_level & ~has_best))

        gains_more = change < BETTER * jnp.where(has_best, self.change, -self.predicted)
        may_gain_more = (change < -4 * rounding) & (gains_more | has_best | self.is_ray)
        extends = accepts & (t >= 1) & ~is_final & may_gain_more
        extends &= t < ENDLESS
        was_growing = has_best & self.is_endless
        shorter = jnp.where((t > reach) & (reach > 0), reach, t / jnp.where(change > expected, 10, 3))
        gives_up = (shorter * self.predicted <= rounding) & (shorter != reach)
        gives_up |= has_best | is_final | (self.trials >= MOST_TRIALS)
        judged = replace(
            self,
            t=jnp.where(extends, t * 2.0 ** (self.trials + 1).astype(t.dtype), shorter),
            correction=jnp.zeros_like(correction),
            corrections=jnp.int32(0),
            trials=self.trials + 1,
            is_endless=jnp.where(accepts, gains_more, was_growing & ~point.is_defined),
            is_over=jnp.where(accepts, ~extends, gives_up),
        )
        is_sound = is_whole & ~self.is_ray & (is_level | (change < -expected / 2))
        is_sound |= has_best & self.is_sound
        accepted = replace(
            judged, best=point, best_t=t, change=change, optimality=optimality, is_sound=is_sound
        )
        correcting = replace(self, correction=correction, corrections=self.corrections + 1)
        return select(corrects, correcting, select(accepts, accepted, judged))


def _violation(sampler: Sampler, point: Point) -> tuple[Array, Array]:
    """What the rows add to the change of the l1 merit function, and whether the point meets them."""
    problem, centre, x = sampler.problem, sampler.centre, point.x
    assert problem.sides is not None
    (lower, upper), eps = problem.sides, jnp.finfo(x.dtype).eps
    violations = lambda values: jnp.maximum(jnp.maximum(lower - values, values - upper), 0)
    before, after = violations(centre.point.constraints), violations(point.constraints)
    terms = problem.terms(centre.derivatives)
    tolerance = ROUNDINGS * eps * (jnp.abs(point.constraints) + terms(x))
    tolerance += eps**0.5 * jnp.minimum(terms(x - centre.point.x), 1)
    is_met = jnp.all(after <= jnp.maximum(before, tolerance)) & point.is_defined
    return 2 * jnp.abs(centre.multipliers) @ (after - before), is_met
