"""What a model tells a method that goes on: how much is left, its scale, and a way off a saddle."""

import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.numerics import dot
from jaxopt_nsg.core.scaling import WRONG, generic_direction, lengths, within
from jaxopt_nsg.supervisor.examination import Examination, Examiner


def predicted_gain(examiner: Examiner, exam: Examination) -> Array:
    """Of Newton's step, or of a step in each variable alone if only the scale has been measured."""
    if examiner.problem.is_dense:
        return jnp.maximum(exam.survey.model.gain + exam.centre.gap, exam.survey.model.fall)
    face = exam.centre.face
    slopes = jnp.where(face.is_held(face.slopes), 0, face.slopes) / examiner.root_curvature(exam)
    return dot(slopes, slopes) / 2


def scale(examiner: Examiner, exam: Examination, gain: Array) -> Array:
    """How far each variable must move to change f by `gain`, or by an amount clear of rounding."""
    objective, face = examiner.problem.objective, exam.centre.face
    size = jnp.maximum(gain, exam.levels.rounding / objective.model.resolution**0.5)
    slopes = face.slopes if examiner.problem.has_gradients else exam.survey.model.residual
    found, old = lengths(size, slopes, examiner.root_curvature(exam)), objective.lengths(face.x)
    is_fixed = face.is_held(0 * slopes)
    found = face.variable_sizes(jnp.where(jnp.isfinite(found) & ~is_fixed, found, 0))
    # A variable that has shown nothing keeps its place among the others.
    is_known = found > 0
    logs = jnp.sum(jnp.log(jnp.where(is_known, found / old, 1)))
    typical = jnp.exp(logs / jnp.maximum(jnp.sum(is_known, dtype=logs.dtype), 1))
    # So do all, unless the ratios are clearly wrong. Diagonal scaling can also spoil a good condition.
    ratios = jnp.where(is_known, found / old, typical)
    is_wrong = jnp.max(ratios) > WRONG * jnp.min(ratios)
    return within(old * jnp.where(is_wrong, ratios, typical), old, objective.box)


def elsewhere(examiner: Examiner, exam: Examination) -> Array:
    """A point that breaks the symmetry of a saddle. A variable on a plateau goes back to its start."""
    objective, face, x = examiner.problem.objective, exam.centre.face, exam.centre.point.x
    back, sizes = face.members(examiner.origin - x), face.member_sizes(objective.lengths(x))
    nearby = sizes * generic_direction(x) / 100
    nearby = jnp.where(face.clipped(nearby) == 0, -nearby, nearby)
    u = jnp.where(exam.is_degenerate, jnp.where(back != 0, back, nearby), 0)
    return objective.nearest(x + face.expand(face.clipped(u)))
