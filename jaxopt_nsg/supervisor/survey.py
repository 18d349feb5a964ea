"""Choosing the directions of the model, and probing each until it is measured.

In few variables the directions come from the axes, so the model holds the whole Hessian. In many they are
those of conjugate gradients, whose preconditioner comes from a few generic probes, as in the equilibration of
Bradley and Murray.
"""

from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.numerics import max_abs, nonzero, row_norms
from jaxopt_nsg.base.pytree import pytree, select, when
from jaxopt_nsg.core.ledger import Ledger
from jaxopt_nsg.core.scaling import generic_direction
from jaxopt_nsg.supervisor.line import GENEROUS, Centre, Line, Outcome, Sample, Sampler
from jaxopt_nsg.supervisor.local_problem import LocalProblem
from jaxopt_nsg.supervisor.model import LEAST_SHARE, Model, cross_cost
from jaxopt_nsg.supervisor.prox_face import ProxFace

MOST_SWEEPS = 10
"""Of one direction. Each removes up to 99% of what is left of the others, which exhausts float64."""
GENERIC_PROBES, GENERIC_ROUNDS = 3, 3
"""An entry of H u may vanish by chance, so the largest of a few counts. A wrong scale takes more rounds."""
UNEVEN = 8.0
"""A member keeps its size unless the generic probes disagree with it by this factor."""
HIDDEN = 1e4
"""Conjugate gradients go on until the residual would pass with a condition number this large."""
FORCING = 1e-2
"""Once the claim has failed, they end when the residual's square has fallen to this share of the gain."""


@pytree
class Survey:
    model: Model
    line: Line
    sizes: Array
    """Of the first probe of each member."""
    pending: Array
    """In few variables, the members that have yet to be probed."""
    index: Array
    """The member that is being probed, or the number of directions so far. Generic ones count up to 0."""
    sweeps: Array
    is_rough: Array
    is_done: Array
    errors: Array
    """From values: of the slopes along the axes."""
    noise: Array
    """From a black box's values: what the last probes show of it, or 0."""

    @classmethod
    def open(cls, problem: LocalProblem, slopes: Array, sizes: Array) -> "Survey":
        no = jnp.asarray(False)
        index = jnp.int32(0 if problem.is_dense else -GENERIC_PROBES * GENERIC_ROUNDS)
        every, zeros = jnp.ones(sizes.shape, bool), jnp.zeros_like(sizes)
        model, line = Model.open(problem, slopes), Line.along(zeros)
        return cls(model, line, sizes, every, index, jnp.int32(0), no, no, zeros, zeros[0])

    @property
    def is_generic(self) -> Array:
        return self.index < 0


@dataclass(frozen=True)
class Surveyor:
    sampler: Sampler
    most_directions: Array

    def cost(self, survey: Survey) -> Any:
        problem = self.sampler.problem
        from_values = 4 + cross_cost(problem, survey.model.count)
        return 1 + problem.gradient_cost if problem.has_gradients else from_values

    def size(self, survey: Survey) -> Array:
        """The multiple of the direction to probe."""
        line, face = survey.line, self.sampler.centre.face
        is_dense = self.sampler.problem.is_dense
        return jnp.minimum(line.size, face.reach(line.direction)) if is_dense else line.size

    def with_gradient(self, survey: Survey, sample: Sample, size: Array) -> Survey:
        """Learn from the probe of this `size`."""
        line, face = survey.line, self.sampler.centre.face
        if self.sampler.problem.is_dense:
            is_full, may_reverse = size < line.size, face.member_reach(-line.direction) > 0
        else:
            share = max_abs(sample.u / survey.sizes) / max_abs(size * line.direction / survey.sizes)
            is_full, may_reverse = (share < 1e-3) & (line.tries > 1), ~survey.is_generic
        sample = sample._replace(is_full=sample.is_full | is_full)
        return self._learn(survey, sample, size, may_reverse, None)[0]

    def with_values(self, survey: Survey, ledger: Ledger) -> tuple[Survey, Ledger]:
        """Probe the direction. Beside a bound, probe the wide side, and the narrow one if that was level."""
        face, line = self.sampler.centre.face, survey.line
        ahead, behind = face.reach(line.direction), face.reach(-line.direction)
        narrow, wide = jnp.minimum(ahead, behind), jnp.maximum(ahead, behind)
        is_central = (narrow / 2 >= jnp.minimum(line.size, wide / 4)) & ~line.is_reversed
        size = jnp.minimum(line.size, jnp.where(is_central, narrow / 2, wide / 4))
        size = jnp.where(line.is_reversed, narrow / 4, size)
        u = jnp.where(is_central | ((ahead >= behind) ^ line.is_reversed), size, -size) * line.direction
        later = cross_cost(self.sampler.problem, survey.model.count)
        sample, ledger = self.sampler.from_values(u, is_central, later, ledger)
        if self.sampler.problem.objective.calls_host:
            survey = replace(survey, noise=line.noise_in(sample, size))

        # A member that clearly presses on its side needs no curvature.
        # The others' step changes its slope by at most √(2 gain uᵀH u).
        curvature = jnp.abs(sample.curvature) + sample.roughness + sample.aim / 4
        pull = 2 * jnp.sqrt(curvature) * jnp.sqrt(survey.model.gain + survey.model.doubt)
        is_at_side = narrow < size / GENEROUS
        is_held = is_at_side & (sample.slope > pull + sample.error) & sample.is_smooth
        is_full = sample.is_full | (size < line.size) | is_held | line.is_reversed
        sample = sample._replace(is_full=is_full, is_resolved=sample.is_resolved & ~is_held)
        is_level = sample.is_smooth & ~sample.has_slope & (sample.change >= -self.sampler.levels.rounding)
        return self._learn(survey, sample, size, is_level & ~is_central & ~is_at_side, ledger)

    def _learn(
        self, survey: Survey, sample: Sample, size: Array, may_reverse: Any, ledger: Any
    ) -> tuple[Survey, Any]:
        line, outcome = survey.line.after(sample, size, self.sampler.levels.allowed, may_reverse)
        model = survey.model.having_seen(self.sampler, sample, outcome.is_over)
        if self.sampler.problem.has_prox_face:
            model = select(survey.is_generic, survey.model, model)
        finish = lambda carry: self._finish_line(carry[0], sample, outcome, size, carry[1])
        return when(outcome.is_over, finish, (replace(survey, line=line, model=model), ledger))

    def _finish_line(
        self, survey: Survey, sample: Sample, outcome: Outcome, size: Array, ledger: Any
    ) -> tuple[Survey, Any]:
        sampler, model, is_dense = self.sampler, survey.model, self.sampler.problem.is_dense
        own = jnp.arange(survey.sizes.size) == survey.index if is_dense else None
        is_rough = survey.is_rough | ~sample.is_smooth | outcome.is_blocked
        measure = lambda carry: model.cross_terms(sampler, sample, is_rough, carry[1])
        cross, ledger = when(outcome.is_curved, measure, (jnp.zeros(len(model.basis), size.dtype), ledger))
        if sample.y is None:
            survey = select(survey.sweeps == 0, _with_axis(survey, sample, outcome, own), survey)
            model = survey.model
        rest, share = model.remainder(sample, cross)
        cancels = outcome.is_curved & ~(share >= LEAST_SHARE)
        # Along a straight line out of a curved valley f is quartic, and no sweep can remove the cross terms.
        is_quartic = sample.y is None and (sample.roughness > 2 * sample.curvature) & (survey.sweeps >= 2)
        repeats = cancels & (survey.sweeps < (MOST_SWEEPS if is_dense else 2)) & jnp.logical_not(is_quartic)
        curved, row = model.with_direction(sampler, sample, jnp.where(cancels, 0, cross), own)
        unknown = jnp.where(is_quartic, (curved.gain - model.gain) / LEAST_SHARE, jnp.inf)
        curved = replace(curved, doubt=curved.doubt + jnp.where(cancels & is_dense, unknown, 0))
        learnt = select(outcome.is_curved, curved, model.with_flat(sampler, sample, outcome, own))
        if is_dense:
            following = replace(survey, model=learnt)
        else:
            ordinary = replace(survey, model=learnt, index=survey.index + 1, is_done=~outcome.is_curved)
            following = select(survey.is_generic, _equilibrated(sampler, survey, sample, size), ordinary)
            repeats &= ~survey.is_generic
        following = replace(following, sweeps=jnp.int32(0), line=replace(survey.line, tries=jnp.int32(-1)))
        # A negative share shows a saddle. Its way down moves as much along the basis as across it.
        balanced = model.remainder(sample, cross / jnp.sqrt(1 - share))[0]
        longer = jnp.where(share < -1, balanced, rest * jnp.clip(jnp.abs(share) ** -0.5, 1, 100))
        again = replace(survey, line=Line.along(_downhill(model, longer)), sweeps=survey.sweeps + 1)
        chosen = select(repeats, again, following)
        return replace(chosen, model=chosen.model.with_row(row), is_rough=is_rough), ledger

    def with_next_line(self, survey: Survey) -> Survey:
        """The survey with a new direction, or done."""
        return self._next_axis(survey) if self.sampler.problem.is_dense else self._next_gradient(survey)

    def _next_axis(self, survey: Survey) -> Survey:
        """Members at a side come last, when the others' step has shown whether they stay there."""
        face, model = self.sampler.centre.face, survey.model
        has_gradients = self.sampler.problem.has_gradients
        candidates = survey.pending & ~face.is_held(model.residual if has_gradients else 0 * model.residual)
        is_inside = True if face.sides is None else ~face.sides.lower & ~face.sides.upper
        index = jnp.argmax(candidates * (1 + jnp.int32(is_inside))).astype(jnp.int32)
        own = jnp.arange(survey.sizes.size) == index
        direction = jnp.where(own, survey.sizes, 0)
        if has_gradients:
            # A move of one member rounds no other again, so it can show a fall that their rounding hides.
            direction = select(self.sampler.is_on_grid, direction, model.conjugate(direction))
            direction = _downhill(model, direction)
            direction = jnp.where(face.reach(direction) > 0, direction, -direction)
        pending = survey.pending & ~own
        line = Line.along(direction)
        return replace(survey, line=line, index=index, pending=pending, is_done=~candidates.any())

    def _next_gradient(self, survey: Survey) -> Survey:
        sampler, model, face = self.sampler, survey.model, self.sampler.centre.face
        generic = generic_direction(survey.sizes, -survey.index) * survey.sizes
        if face.sides is not None:
            downward = jnp.where(face.sides.upper, -jnp.abs(generic), generic)
            generic = jnp.where(face.sides.lower, jnp.abs(generic), downward)
        generic = jnp.where(face.is_held(face.slopes), 0, generic)

        units = preconditioner(sampler.centre, survey)
        scaled = units * face.tangent(sampler.problem.objective, model.residual, 1e3 * sampler.levels.aim)
        norm = row_norms(scaled[None])[0]
        length = jnp.maximum(norm, 10 * jnp.sqrt(sampler.levels.aim))
        direction = model.conjugate(-units * (scaled / nonzero(norm))) * length
        is_small = HIDDEN * norm**2 <= sampler.levels.allowed
        is_small |= (model.gain > sampler.levels.allowed) & (norm**2 <= FORCING**2 * model.gain)
        is_small |= isinstance(face, ProxFace) and norm**2 <= face.drift
        is_done = survey.is_done | is_small | (survey.index >= self.most_directions) | ~jnp.isfinite(norm)
        return replace(
            survey,
            line=Line.along(jnp.where(survey.is_generic, generic, _downhill(model, direction))),
            is_done=is_done & ~survey.is_generic,
            model=replace(
                model, doubt=jnp.where(survey.is_generic | jnp.isfinite(norm), model.doubt, jnp.inf)
            ),
        )


def preconditioner(centre: Centre, survey: Survey) -> Array:
    """About 1 / √Hᵢᵢ, in the ratios of the probes' sizes."""
    if isinstance(centre.face, ProxFace):
        return jnp.sqrt(centre.face.steps)
    typical = _typical(survey.model.root_curvature * survey.sizes)
    linear = jnp.sqrt(max_abs(centre.face.slopes * survey.sizes))
    return survey.sizes / nonzero(jnp.where(typical > 0, typical, linear))


def _typical(values: Array) -> Array:
    """The geometric mean of those that are not 0, or 0."""
    count = jnp.sum(values > 0, dtype=values.dtype)
    return jnp.where(count > 0, jnp.exp(jnp.sum(jnp.log(nonzero(values))) / nonzero(count)), 0)


def _downhill(model: Model, u: Array) -> Array:
    return jnp.where(model.residual @ u > 0, -u, u)


def _with_axis(survey: Survey, sample: Sample, outcome: Outcome, own: Any) -> Survey:
    """From values, a member's first line gives its slope and its curvature."""
    model, length = survey.model, nonzero(jnp.sum(sample.u))
    root = jnp.where(outcome.is_curved, jnp.sqrt(sample.curvature) / jnp.abs(length), 0)
    residual = jnp.where(own, sample.slope / length, model.residual)
    model = replace(model, residual=residual, root_curvature=jnp.where(own, root, model.root_curvature))
    error = jnp.where(sample.slope == 0, 0, sample.error / jnp.abs(length))
    return replace(survey, model=model, errors=jnp.where(own, error, survey.errors))


def _equilibrated(sampler: Sampler, survey: Survey, sample: Sample, size: Array) -> Survey:
    """After a generic probe. At the end of a round the members that stand out get new sizes."""
    sizes, model, face = survey.sizes, survey.model, sampler.centre.face
    # A move that the constraints have all but removed shows the other members' effect, not this one's.
    moved = jnp.maximum(jnp.abs(sample.u), max_abs(sample.u / sizes) * sizes / 4)
    rounding = 4 * sampler.problem.objective.model.resolution * jnp.abs(face.slopes)
    change = jnp.maximum(jnp.abs(sample.y), rounding)
    is_seen = sample.is_defined & (moved > 0) & ~face.is_held(face.slopes)
    root = jnp.where(is_seen, jnp.sqrt(change) / jnp.sqrt(nonzero(moved)), 0)
    root = jnp.where(survey.index % GENERIC_PROBES == 0, root, jnp.maximum(root, model.root_curvature))

    index, ratios = survey.index + 1, root * sizes / nonzero(_typical(root * sizes))
    stands_out = (index % GENERIC_PROBES == 0) & (root > 0) & ((ratios > UNEVEN) | (UNEVEN * ratios < 1))
    sizes = jnp.where(stands_out, sizes / ratios, sizes) * jnp.where(sample.is_resolved, size, 1)
    index = jnp.where((index % GENERIC_PROBES == 0) & ~stands_out.any(), 0, index)
    return replace(survey, model=replace(model, root_curvature=root), sizes=sizes, index=index)
