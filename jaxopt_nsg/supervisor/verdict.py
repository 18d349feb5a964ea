"""What a finished model says: whether the point passes, and else how much is left, and in what scale."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.numerics import dot, max_abs
from jaxopt_nsg.core.scaling import WRONG, generic_direction, lengths, within
from jaxopt_nsg.core.status import first_status
from jaxopt_nsg.core.stopping import grid_gain, relative_tol, step_share
from jaxopt_nsg.supervisor.examination import (
    CLEARLY,
    JUDGING,
    PASSED,
    REFUSED,
    STALLS,
    STEPPING,
    STUCK,
    WALKING,
    Examination,
    Examiner,
)
from jaxopt_nsg.supervisor.face import RowFace
from jaxopt_nsg.supervisor.line import GENEROUS
from jaxopt_nsg.supervisor.newton_step import Step
from jaxopt_nsg.supervisor.prox_face import ProxFace

DEEP = 1e-4
"""A step is deep inside the probes if its gain is this share of their curvature, so it is 1% as long."""


def measured(examiner: Examiner, exam: Examination) -> Examination:
    """Take in a finished model of a claimed point."""
    centre, survey = exam.centre, exam.survey
    if not examiner.problem.has_gradients:
        slopes = survey.model.residual
        worst = jnp.sign(slopes) * (jnp.abs(slopes) + survey.errors)
        centre = replace(centre, optimality=replace(centre.face, slopes=slopes).optimality(worst))
    value, gain, is_lower = centre.point.value, exam.gain, exam.is_lower
    progresses = is_lower | (gain < exam.least_gain / 2)
    return replace(
        exam,
        stage=jnp.int32(JUDGING),
        centre=centre,
        progress=exam.progress.after(examiner.problem.objective, centre.point, centre.optimality, True),
        least_value=jnp.where(is_lower, value, exam.least_value),
        least_gain=jnp.where(progresses, gain, exam.least_gain),
        idle=jnp.where(progresses, 0, exam.idle + 1),
        is_degenerate=_is_degenerate(examiner, exam),
    )


def _is_degenerate(examiner: Examiner, exam: Examination) -> Array:
    face, model = exam.centre.face, exam.survey.model
    slopes = face.slopes if examiner.problem.has_gradients else model.residual
    slopes = exam.centre.derivatives.gradient if isinstance(face, ProxFace) else slopes
    travel = face.member_sizes(jnp.abs(face.x - examiner.origin))
    sizes = jnp.maximum(travel, face.member_sizes(jnp.abs(examiner.origin)))
    effect = (model.root_curvature * sizes) ** 2 + jnp.abs(slopes * sizes)
    is_ignored = (sizes > 0) & (effect < exam.levels.rounding)
    return (is_ignored | ((travel == 0) & (slopes == 0))) & ~face.is_held(slopes)


def judge(examiner: Examiner, exam: Examination, noisy: Array) -> Examination:
    """Put the stopping test, and choose what follows."""
    problem, centre, gain, rounding = examiner.problem, exam.centre, exam.gain, _rounding_ahead(exam)
    limits, optimality, is_smooth = problem.objective.limits, centre.optimality, ~exam.survey.is_rough
    step = Step.open(examiner.sampler(exam), exam.survey.model, exam.idle > 1)
    is_rounded = gain <= rounding / jnp.where((exam.idle > 0) | (not examiner.may_move), 1, CLEARLY)
    is_final = (gain <= rounding) & is_smooth & jnp.logical_not(limits.requires_tol)
    if not problem.has_gradients:
        spanned = jnp.min(exam.survey.model.probed) ** 2
        is_quadratic = is_smooth & jnp.isfinite(spanned)
        is_sure = (exam.survey.model.doubt <= gain / CLEARLY) & is_quadratic
        # Where f and x both vanish and even a restart gains nothing, the range over which f has proved
        # quadratic sets the rounding.
        own_rounding = CLEARLY * problem.objective.model.resolution * spanned
        is_rounded |= (exam.idle > 1) & is_sure & (gain <= own_rounding)
        # A second model is dear, and needless if the step stays deep inside the first one's probes.
        is_deep = (gain <= jnp.minimum(DEEP * spanned, limits.tol)) & (exam.survey.model.doubt <= DEEP * gain)
        is_final |= is_deep & (optimality <= limits.tol) & is_quadratic & ~step.is_ray
    is_near = (gain <= examiner.relative_gain(exam)) & _is_short(examiner, exam, step.direction)
    may_pass = _may_pass(examiner, exam)
    meets_tol = (optimality <= limits.tol) | jnp.logical_not(limits.requires_tol)
    passes = may_pass & (is_rounded | is_near) & meets_tol
    if not examiner.may_move:
        return replace(exam, stage=jnp.where(passes, PASSED, STUCK).astype(jnp.int32))

    is_in_doubt = (exam.idle > 0) | (~is_smooth & (problem.oracle is None))
    polishes = ((gain > rounding / CLEARLY) | (optimality > limits.tol)) & (exam.idle == 0)
    stage = first_status(
        (passes & ~polishes, PASSED),
        (passes, STEPPING),
        (is_in_doubt & jnp.isnan(centre.noise) & ~noisy, WALKING),
        (exam.idle >= STALLS, STUCK),
        (exam.has_failed, REFUSED),
        otherwise=STEPPING,
    )
    return replace(exam, stage=stage, step=step, is_last=passes, is_final=passes | (may_pass & is_final))


def _rounding_ahead(exam: Examination) -> Array:
    """Far out along a valley x is rounded coarsely. That excuses nothing if Newton's step leads back in."""
    face, model, levels = exam.centre.face, exam.survey.model, exam.levels
    ahead = grid_gain(face.member_sizes(jnp.abs(face.x + face.expand(model.step))), model.root_curvature)
    return jnp.where(ahead < levels.grid / 2, levels.rounding - 4 * (levels.grid - ahead), levels.rounding)


def _may_pass(examiner: Examiner, exam: Examination) -> Array:
    """Whether a small gain at this point would mean anything."""
    objective, point, face = examiner.problem.objective, exam.centre.point, exam.centre.face
    may_pass = (point.excess == 0) | (objective.merit is not None)
    may_pass &= jnp.isfinite(exam.levels.rounding) & ~face.crosses_kink(relative_tol(objective))
    if objective.model.residuals is not None and objective.scalarize is None:
        # Residuals that no variable changes lie on a plateau, unless they are 0.
        is_flat = exam.is_degenerate.any() & (max_abs(exam.survey.model.root_curvature) == 0)
        may_pass &= ~is_flat | (point.fun == 0)
    if examiner.problem.method.onto_linear_rows(objective) is not None:
        # Far from a feasible start, the rounding of the rows may account for all that f has fallen.
        fall = jnp.abs(examiner.first_value - point.value)
        may_pass &= 4 * face.drift_over(point.x - examiner.origin) <= jnp.maximum(fall, face.drift)
    elif isinstance(face, RowFace):
        # The method judges a violation by its scale, which may be wrong. The curvature shows its worth.
        root_cost = max_abs(exam.survey.model.root_curvature * face.closing(0 * face.slopes))
        may_pass &= ~(root_cost > jnp.sqrt(GENEROUS * exam.levels.allowed))
    return may_pass


def _is_short(examiner: Examiner, exam: Examination, step: Array) -> Array:
    """Whether Newton's step is negligible beside the way from the anchor, or else beside the scale."""
    objective, face, root = examiner.problem.objective, exam.centre.face, examiner.root_curvature(exam)
    if examiner.may_move:
        way = step_share(objective) * face.members(face.x - exam.progress.x)
    else:
        sizes = jnp.maximum(objective.lengths(face.x), jnp.abs(face.x))
        way = jnp.sqrt(relative_tol(objective)) * face.member_sizes(sizes)
    return max_abs(root * step) <= max_abs(root * way)


def predicted_gain(examiner: Examiner, exam: Examination) -> Array:
    """Of Newton's step, or of a step in each variable alone if only the scale has been measured."""
    if examiner.problem.is_dense:
        return jnp.maximum(exam.survey.model.gain + exam.centre.gap, exam.survey.model.fall)
    face = exam.centre.face
    slopes = jnp.where(face.is_held(face.slopes), 0, face.slopes) / examiner.root_curvature(exam)
    return dot(slopes, slopes) / 2


def wrong_by(examiner: Examiner) -> float:
    """The factor that makes a scale wrong. Without a line search, the steps are off by its square."""
    return WRONG if examiner.problem.method.evaluates_iterates else WRONG**0.5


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
    is_wrong = jnp.max(ratios) > wrong_by(examiner) * jnp.min(ratios)
    return within(old * jnp.where(is_wrong, ratios, typical), old, objective.box)


def elsewhere(examiner: Examiner, exam: Examination) -> Array:
    """A point that breaks the symmetry of a saddle. A variable on a plateau goes back to its start."""
    objective, face, x = examiner.problem.objective, exam.centre.face, exam.centre.point.x
    back, sizes = face.members(examiner.origin - x), face.member_sizes(objective.lengths(x))
    nearby = sizes * generic_direction(x) / 100
    nearby = jnp.where(face.clipped(nearby) == 0, -nearby, nearby)
    u = jnp.where(exam.is_degenerate, jnp.where(back != 0, back, nearby), 0)
    return objective.nearest(x + face.expand(face.clipped(u)))
