"""The examination of a claim: measuring the gain, taking Newton's step, and measuring the rounding.

A pass evaluates one probe or one trial. Once the model is whole, `verdict.py` chooses what follows.
"""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.numerics import dot, max_abs
from jaxopt_nsg.base.pytree import pytree, select, when
from jaxopt_nsg.core.ledger import Ledger, Point
from jaxopt_nsg.core.status import first_status
from jaxopt_nsg.core.stopping import Progress, relative_tol, rounding
from jaxopt_nsg.oracles.intervals import Intervals
from jaxopt_nsg.oracles.jacobian import Derivatives
from jaxopt_nsg.supervisor.face import Face, RowFace
from jaxopt_nsg.supervisor.line import CLEAR, Centre, Levels, Sampler
from jaxopt_nsg.supervisor.local_problem import LocalProblem
from jaxopt_nsg.supervisor.newton_step import Step
from jaxopt_nsg.supervisor.noise import Walk
from jaxopt_nsg.supervisor.prox_face import ProxFace
from jaxopt_nsg.supervisor.survey import Survey, Surveyor, preconditioner

VISITING, SURVEYING, STEPPING, WALKING, MEASURED, JUDGING, PASSED, REFUSED, STUCK = range(9)
"""The first four stages evaluate. The last three end an examination, and `REFUSED` gives the point back."""
CLEARLY = 16
"""A gain this many times below the rounding passes at once. Up to the rounding, a step must first fail."""
STALLS = 5
"""An examination gives up after this many models and steps in a row that bring no progress."""
RIPPLES = 1e-4
"""The most noise that a black box may have, as a share of its value. With more, a run stalls."""
LEAST_DIRECTIONS, EFFORT = 20, 1 / 8
"""Conjugate gradients may take this many directions, or this share of what the run has spent."""


@pytree
class Examination:
    stage: Array
    centre: Centre
    levels: Levels
    survey: Survey
    step: Step
    walk: Walk
    intervals: Any
    progress: Progress
    least_value: Array
    least_gain: Array
    idle: Array
    has_failed: Array
    """The step from this model has gained nothing."""
    is_last: Array
    """The point has passed, and its step only polishes it."""
    is_final: Array
    """The point after the step passes, if that gains what was foretold."""
    is_degenerate: Array
    """The members that no slope has ever moved, as at a saddle, or that f ignores, as on a plateau."""
    moves: Array
    """The steps taken so far."""

    @property
    def gain(self) -> Array:
        """The most that the model leaves to gain."""
        model = self.survey.model
        return jnp.maximum(model.gain + model.doubt + self.centre.gap, model.fall)

    @property
    def is_lower(self) -> Array:
        """Than every point examined before, and clearly so."""
        return self.centre.point.value < self.least_value - 4 * self.levels.rounding

    @property
    def gradient(self) -> Array:
        """The objective's, at the last examined point. From values, the model's lines have found it."""
        found, face = self.centre.derivatives, self.centre.face
        is_from_lines = found.errors is not None and type(face) is Face
        return self.survey.model.residual if is_from_lines else found.gradient

    def noise_at(self, point: Point) -> Array:
        """The rounding that was measured at the centre says nothing at a far lower or smaller value."""
        value = self.centre.point.value
        is_far = point.value < value - jnp.minimum(CLEARLY * self.levels.rounding, jnp.abs(value) / 2)
        # Two compiled copies of f may differ at one point. To measure it again and again would never end.
        has_moved = jnp.any(point.x != self.centre.point.x)
        return jnp.where(is_far & has_moved, jnp.nan, self.centre.noise)

    def of(self, point: Point, optimality: Array, multipliers: Any) -> "Examination":
        noise = self.noise_at(point)
        moved = replace(self.centre, point=point, noise=noise)
        centre = replace(moved, optimality=optimality, multipliers=multipliers)
        return replace(self, stage=jnp.int32(VISITING), centre=centre)


@dataclass(frozen=True)
class Examiner:
    problem: LocalProblem
    origin: Array
    first_value: Array
    spent: Any
    may_move: bool

    def open(self, x: Array) -> Examination:
        """A state of the right shapes, which `of` begins."""
        problem, inf = self.problem, jnp.asarray(jnp.inf, x.dtype)
        objective, count, no = problem.objective, jnp.int32(0), jnp.asarray(False)
        point, found, multipliers = objective.blank(x), problem.blank(x), self.no_multipliers

        def parts() -> tuple[Any, ...]:
            centre = Centre(point, found, multipliers, problem.face(point, found, multipliers), inf, inf, inf)
            sampler = Sampler(problem, centre, x, Levels(inf, inf, inf, inf))
            survey = Survey.open(problem, x, x)
            return centre, sampler.levels, survey, Step.open(sampler, survey.model, no), Walk.open(x, x > 0)

        centre, *rest = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(parts))
        intervals = None
        if problem.takes_differences:
            functions = point.rows.size if problem.has_curved_rows else 1
            intervals = Intervals.open(objective.lengths(x), jnp.zeros(functions, x.dtype))
        centre = replace(centre, point=point, optimality=inf, noise=inf * jnp.nan)
        levels, survey, step, walk = rest
        return Examination(
            count + REFUSED,
            centre,
            levels,
            survey,
            step,
            walk,
            intervals,
            Progress.open(x),
            inf,
            inf,
            count,
            no,
            no,
            no,
            jnp.zeros(x.shape, bool),
            count,
        )

    @property
    def no_multipliers(self) -> Array | None:
        return None if self.problem.sides is None else jnp.zeros_like(self.problem.sides.lower)

    def sampler(self, exam: Examination) -> Sampler:
        return Sampler(self.problem, exam.centre, exam.survey.model.root_curvature, exam.levels)

    def relative_gain(self, exam: Examination) -> Array:
        objective, centre = self.problem.objective, exam.centre
        if self.may_move:
            return exam.progress.allowed_gain(objective, centre.point, centre.optimality)
        return jnp.where(centre.optimality <= objective.limits.tol, relative_tol(objective), 0)

    def _with_levels(self, exam: Examination) -> Examination:
        root_curvature = exam.survey.model.root_curvature
        levels = Levels.at(
            self.problem, exam.centre, root_curvature, self.relative_gain(exam) * (exam.idle == 0)
        )
        return replace(exam, levels=levels)

    def cost(self, exam: Examination) -> Any:
        problem = self.problem
        if problem.oracle is not None:
            return 1 + problem.gradient_cost
        visiting = self._needs_value(exam) + problem.gradient_cost
        surveying = Surveyor(self.sampler(exam), jnp.int32(0)).cost(exam.survey)
        return jnp.where(exam.stage == VISITING, visiting, jnp.where(exam.stage == SURVEYING, surveying, 1))

    def make_pass(self, exam: Examination, is_claim: Array, ledger: Ledger) -> tuple[Examination, Ledger]:
        """Unless the point `is_claim`ed, conjugate gradients end as soon as they have the scale."""
        problem, stage, centre = self.problem, exam.stage, exam.centre
        most = jnp.maximum(LEAST_DIRECTIONS, EFFORT * self.spent / (1 + problem.gradient_cost))
        most = jnp.minimum(most, 2 * problem.objective.size) * is_claim
        surveyor = lambda exam: Surveyor(self.sampler(exam), most)
        sampler = self.sampler(exam)
        repeats = (stage == WALKING) & (exam.walk.count == 0) & (not problem.has_prox_face)
        stays = (stage == VISITING) | repeats
        u = jnp.where(stage == STEPPING, exam.step.t * exam.step.direction, exam.walk.move)
        if problem.has_gradients:
            size = surveyor(exam).size(exam.survey)
            u = jnp.where(stage == SURVEYING, size * exam.survey.line.direction, u)
        u = centre.face.clipped(u) + jnp.where(stage == STEPPING, exam.step.correction, 0)
        share = jnp.where(stage == STEPPING, jnp.minimum(exam.step.t, 1), 1)
        x, extra = centre.face.shortened(share).point(problem.objective, u)
        # The probes of one examination share their noise, so that they see one function.
        ledger = replace(ledger, noise_draws=ledger.noise_draws + (stage == VISITING))
        needs_slopes = (stage == VISITING) | ((stage == SURVEYING) & problem.has_gradients)
        x, needs_value = jnp.where(stays, centre.point.x, x), self._needs_value(exam)
        noise = 2 * jnp.fmax(centre.noise, 0)
        visited = problem.visit(x, centre.point, needs_value, needs_slopes, exam.intervals, noise, ledger)
        point, found, intervals, spent = visited
        if problem.oracle is not None:
            spent = replace(spent, noise_draws=ledger.noise_draws)
        change, sample = sampler.change(point, u), None
        if isinstance(centre.face, ProxFace):
            # Generic probes measure the smooth part alone.
            is_generic = (stage == SURVEYING) & exam.survey.is_generic
            extra = jnp.where(is_generic | (stage == WALKING), 0, extra)
            if point.smooth is not None:
                term = (point.fun - point.smooth) - (centre.point.fun - centre.point.smooth)
                change -= jnp.where(is_generic, problem.objective.merit_slope * term, 0)
        if problem.has_gradients:
            sample = sampler.from_gradient(u, point, found, extra, change)

        def visit() -> tuple[Examination, Ledger]:
            known = _as_known(point, centre.point)
            visited = replace(exam, intervals=intervals, centre=replace(centre, point=known))
            settled = intervals is None or intervals.are_settled
            return when(settled, lambda exam: self._with_face(exam, found), visited), spent

        def survey() -> tuple[Examination, Ledger]:
            if sample is None:
                following, ledger = Surveyor(self.sampler(exam), most).with_values(exam.survey, spent)
                return self._with_noise(replace(exam, survey=following), following.noise), ledger
            return replace(exam, survey=surveyor(exam).with_gradient(exam.survey, sample, size)), spent

        def step() -> tuple[Examination, Ledger]:
            following = exam.step.after(sampler, u, point, sample, exam.is_final)
            return when(following.is_over, self._after_step, replace(exam, step=following)), spent

        def walk() -> tuple[Examination, Ledger]:
            slopes = exam.survey.model.residual if sample is None else centre.face.slopes + sample.y / 2
            foreseen = dot(slopes, centre.face.members(point.x - centre.face.x))
            # The steps of f and of curved rows may cancel in the Lagrangian, so f alone is read.
            own = point.value - centre.point.value
            seen = own if problem.has_curved_rows else jnp.where(own == 0, 0, change)
            is_random = repeats & (change != 0) & problem.objective.calls_host
            walked = replace(exam, walk=exam.walk.after(seen, foreseen))
            walked = when(walked.walk.is_over, self._after_walk, walked)
            if problem.objective.calls_host:
                # Random or coarse values are for the methods that average, and prove nothing here.
                first_size = jnp.nan_to_num(jnp.abs(self.first_value), posinf=0)
                size = jnp.maximum(jnp.abs(centre.point.value), first_size)
                gives_up = is_random | (walked.walk.is_over & (walked.walk.noise > RIPPLES * size))
                walked = replace(walked, stage=jnp.where(gives_up, STUCK, walked.stage))
            return walked, replace(spent, noisy=spent.noisy | is_random)

        exam, ledger = jax.lax.switch(stage, [visit, survey, step, walk])
        exam = self._with_levels(exam)
        # Between a probe that shows nothing and one that is rough, there may be only a step of the rounding.
        line = exam.survey.line
        is_bracketed = (line.short > 0) & jnp.isfinite(line.long) & (line.tries > 1)
        is_caught = is_bracketed & jnp.isnan(exam.centre.noise)
        is_caught &= (exam.stage == SURVEYING) & ~ledger.noisy & self.may_move
        exam = replace(exam, stage=jnp.where(is_caught, WALKING, exam.stage))
        turns = (exam.stage == SURVEYING) & (exam.survey.line.tries < 0)
        return when(turns, lambda exam: self._with_next_line(exam, surveyor), exam), ledger

    def _needs_value(self, exam: Examination) -> Array:
        is_known = self.problem.method.evaluates_iterates & exam.centre.point.is_defined
        if self.problem.has_gradients:
            return (exam.stage != VISITING) | ~is_known
        return (exam.stage != SURVEYING) & ((exam.stage != VISITING) | ~is_known)

    def _with_face(self, exam: Examination, found: Derivatives) -> Examination:
        problem, centre = self.problem, exam.centre
        objective, x = problem.objective, centre.point.x
        # Once a step has failed, the method's multipliers are no longer believed to show the active rows.
        hints = centre.multipliers
        if hints is not None and not problem.has_curved_rows:
            hints = jnp.where(exam.idle > 0, 0, hints)
        face = problem.face(centre.point, found, hints)
        multipliers = face.multipliers if isinstance(face, RowFace) else centre.multipliers
        # Otherwise the last that was known stands, until the model has found the slopes.
        has_slopes = problem.has_gradients and not isinstance(face, ProxFace)
        optimality = face.optimality(face.slopes) if has_slopes else centre.optimality
        # A violation that counts as none, and that no step could remove, is let be.
        gap = jnp.asarray(face.gap(exam.idle == 0), x.dtype)
        centre = Centre(centre.point, found, multipliers, face, gap, optimality, centre.noise)

        # A step has left a model nearby, which knows how far to probe. Otherwise the scale has to do.
        eps = objective.model.resolution
        share = eps ** (1 / 3 if problem.oracle is not None else 1 / 4)
        travel = jnp.abs(x - self.origin)
        scales = jnp.maximum(objective.lengths(x), travel)
        if not problem.has_gradients and objective.box is not None:
            # At a bound the scale is never measured, and values far beyond a dip only show a rising line.
            own, room = jnp.maximum(jnp.abs(x), travel), jnp.minimum(*objective.room(x))
            scales = jnp.where((room <= eps * own) & (own > 0), jnp.minimum(own, scales), scales)
        guess = share * face.member_sizes(scales)
        root = exam.survey.model.root_curvature
        known = jnp.sqrt(jnp.maximum(100 * exam.levels.aim, exam.survey.model.gain / 100)) / root
        is_known = exam.step.is_sound & (root > 0) & jnp.isfinite(known) & problem.is_dense
        sizes = jnp.maximum(jnp.where(is_known, known, guess), 16 * eps * face.member_sizes(jnp.abs(x)))
        survey = Survey.open(problem, face.slopes, jnp.where(sizes > 0, sizes, 1))
        is_defined = centre.point.is_defined & ~jnp.any(jnp.isnan(face.slopes))
        return replace(
            exam,
            stage=jnp.where(is_defined, SURVEYING, STUCK).astype(jnp.int32),
            centre=centre,
            survey=replace(survey, line=replace(survey.line, tries=jnp.int32(-1))),
            # How large f was here must not excuse roughness at a far lower point.
            intervals=exam.intervals and replace(exam.intervals, sizes=jnp.zeros_like(exam.intervals.sizes)),
            walk=Walk.open(face.member_sizes(jnp.abs(x)), face.is_held(face.slopes)),
            step=replace(exam.step, is_sound=jnp.asarray(False)),
            has_failed=jnp.asarray(False),
        )

    def _with_next_line(self, exam: Examination, surveyor: Any) -> Examination:
        if isinstance(exam.centre.face, ProxFace):
            exam = when(exam.survey.index == 0, self._with_prox_step, exam)
        exam = replace(exam, survey=surveyor(exam).with_next_line(exam.survey))
        # Nothing can come of the rest of the model, once a point that must stay, or a last try, has failed.
        is_done = exam.survey.is_done | ((not self.may_move) and exam.gain > exam.levels.allowed)
        is_done |= (exam.idle >= STALLS - 1) & ~exam.is_lower & jnp.isinf(exam.gain)
        return replace(exam, stage=jnp.where(is_done, MEASURED, SURVEYING).astype(jnp.int32))

    def _with_prox_step(self, exam: Examination) -> Examination:
        model, face = exam.survey.model, exam.centre.face
        assert isinstance(face, ProxFace)
        face = face.with_curvature(self.problem.objective, model.root_curvature)
        centre = replace(exam.centre, face=face, gap=face.bregman_gap, optimality=max_abs(face.slopes))
        survey = replace(exam.survey, model=replace(model, residual=face.slopes))
        return self._with_levels(replace(exam, centre=centre, survey=survey))

    def root_curvature(self, exam: Examination) -> Array:
        if self.problem.is_dense:
            return exam.survey.model.root_curvature
        return 1 / preconditioner(exam.centre, exam.survey)

    def _after_step(self, exam: Examination) -> Examination:
        step, centre, limits = exam.step, exam.centre, self.problem.objective.limits
        moves = (step.best_t > 0) & jnp.any(step.best.x != centre.point.x)
        moves &= ~exam.is_last | (step.optimality <= jnp.maximum(centre.optimality, limits.tol))
        moved = replace(centre, point=step.best, optimality=step.optimality, noise=exam.noise_at(step.best))
        miss = jnp.abs(step.change + step.predicted)
        is_foretold = (step.best_t == 1) & (miss <= step.predicted / 8 + exam.levels.rounding)
        passes = exam.is_last | (exam.is_final & is_foretold)
        stage = jnp.select([passes, ~moves, step.is_sound], [PASSED, JUDGING, VISITING], REFUSED)
        return replace(
            exam,
            stage=stage.astype(jnp.int32),
            centre=select(moves, moved, centre),
            idle=exam.idle + ~moves,
            has_failed=~moves,
            moves=exam.moves + moves,
        )

    def _with_noise(self, exam: Examination, noise: Array) -> Examination:
        """Ripples that leave f few digits are part of the problem, and no noise."""
        matters = (noise > 8 * exam.levels.rounding) & (noise < RIPPLES * jnp.abs(exam.centre.point.value))
        centre = replace(exam.centre, noise=noise)
        return select(matters, replace(exam, stage=jnp.int32(VISITING), centre=centre), exam)

    def _after_walk(self, exam: Examination) -> Examination:
        """A rounding that is far above what was assumed makes the model void."""
        noise = exam.walk.beyond(rounding(self.problem.objective, exam.centre.point.value))
        matters = noise > 8 * exam.levels.rounding
        if not self.problem.has_gradients:
            is_clear = jnp.min(exam.survey.model.probed) ** 2 > CLEAR * noise
            matters &= ~(is_clear & exam.survey.is_done & ~exam.survey.is_rough)
        stage = first_status((matters, VISITING), (exam.survey.is_done, JUDGING), otherwise=SURVEYING)
        least_gain = jnp.where(matters, jnp.inf, exam.least_gain)
        return replace(exam, stage=stage, centre=replace(exam.centre, noise=noise), least_gain=least_gain)


def _as_known(point: Point, known: Point) -> Point:
    """A method knows better than a bare evaluation how much rounding its rows have."""
    return point if point.feasible is None else replace(point, feasible=point.feasible | known.feasible)
