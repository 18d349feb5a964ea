"""A quadratic model of f on the face, built from one conjugate direction at a time.

With directions pᵢ such that pᵢᵀH pⱼ = δᵢⱼ, Newton's step is -Σ (gᵀpᵢ) pᵢ and its gain is Σ (gᵀpᵢ)² / 2. Each
direction is probed at its own size, and again if making it conjugate cancelled most of it. So the floor of a
narrow valley is measured as well as its walls, in float32 too.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.numerics import dot, nonzero
from jaxopt_nsg.base.pytree import pytree, select
from jaxopt_nsg.core.ledger import Ledger
from jaxopt_nsg.supervisor.line import Outcome, Sample, Sampler
from jaxopt_nsg.supervisor.local_problem import LocalProblem

LEAST_SHARE = 1 / 4
"""A direction is probed again if less than this share of its curvature is left (Daniel, Gragg, Kaufman and
Stewart's rule for reorthogonalising)."""
BASIS_ENTRIES = 2**13
"""Conjugate gradients keep about this many numbers of their earlier directions."""
WORKER_PAIRS = 4
"""The pairs of probes in one batch, if workers share them."""


class Row(NamedTuple):
    earlier: Array
    """How many rows came before it."""
    p: Array
    image: Array


@pytree
class Model:
    basis: Array
    """The pᵢ, one to a row of a ring."""
    images: Any
    """With gradients, the H pᵢ. From values, each gᵀpᵢ beside the multiple of pᵢ that was probed."""
    count: Array
    step: Array
    residual: Array
    """The slopes at the end of `step`. From values, those at the centre."""
    gain: Array
    doubt: Array
    """What errors, and slopes without a curvature, may add to the gain."""
    root_curvature: Array
    lowest: Array
    fall: Array
    """The move to the lowest probe, and how much lower that is."""

    @classmethod
    def open(cls, problem: LocalProblem, slopes: Array) -> "Model":
        n, zero, zeros = slopes.size, jnp.zeros((), slopes.dtype), jnp.zeros_like(slopes)
        rows = n if problem.is_dense else min(n, max(BASIS_ENTRIES // n, 2), 32)
        basis = jnp.zeros((rows, n), slopes.dtype)
        images = basis if problem.has_gradients else jnp.zeros((rows, 2), slopes.dtype)
        return cls(basis, images, jnp.int32(0), zeros, slopes, zero, zero, zeros, zeros, zero)

    @property
    def probed(self) -> Array:
        """From values, the root of the curvature that each direction's probe has spanned."""
        return jnp.where(jnp.arange(len(self.basis)) < self.count, self.images[:, 1], jnp.inf)

    def conjugate(self, u: Array) -> Array:
        """`u` less its parts along the basis, as far as the images can tell."""
        following = u - (self.images @ u) @ self.basis
        return jnp.where(jnp.all(jnp.isfinite(following)), following, u)

    def having_seen(self, sampler: Sampler, sample: Sample, is_last: Array) -> "Model":
        """The rounding of x may hide a fall that needs no variable rounded again, as in the scale of a loss.

        So where f is far from quadratic, a fall beyond the rounding of f alone is real. From values,
        the last probes of a line may be too faint for a slope, and then their fall is all that is known.
        """
        roundings = jnp.where(is_last, 1, 4).astype(self.fall.dtype) if sample.y is None else 4
        is_clear = sample.change < -roundings * sampler.levels.rounding
        is_hidden = ~is_clear & ~sample.is_smooth & (sample.change < -sampler.sure_change)
        is_lowest = (is_clear | is_hidden) & (sample.change < -self.fall)
        doubt = jnp.where(is_hidden, jnp.inf, self.doubt)
        return select(is_lowest, replace(self, lowest=sample.lowest, fall=-sample.change, doubt=doubt), self)

    def cross_terms(
        self, sampler: Sampler, sample: Sample, is_rough: Array, ledger: Ledger
    ) -> tuple[Array, Ledger]:
        """Each pᵢᵀH u. From values, that is the change of the slope along pᵢ over the move u.

        Out of a curved valley, third derivatives change that slope as much. They cancel between u and -u.
        """
        if sample.y is not None:
            return self.basis @ sample.y, ledger
        face, group = sampler.centre.face, pairs_in_batch(sampler.problem)
        slopes, probed = self.images.T
        batches = (self.count + group - 1) // group
        sides = jnp.where(is_rough & (face.reach(-sample.u) >= 2), jnp.int32(2), jnp.int32(1))

        def size(u: Array, p: Array, most: Array) -> Array:
            reach = jnp.minimum(face.reach(p, u), face.reach(-p, u))
            return jnp.minimum(jnp.minimum(most, jnp.sqrt(sample.curvature)), reach)

        def add_batch(i: Array, carry: tuple[Array, Ledger]) -> tuple[Array, Ledger]:
            sign = jnp.where(i < batches, 1, -1).astype(slopes.dtype)
            rows = jnp.minimum(i % batches * group + jnp.arange(group, dtype=jnp.int32), len(slopes) - 1)
            u, p = sign * sample.u, self.basis[rows]
            t = jax.vmap(size, (None, 0, 0))(u, p, probed[rows])
            moves = u[None] + jnp.concatenate([t[:, None] * p, -t[:, None] * p])
            changes, ledger = sampler.changes(moves, 2 * group * (sides * batches - i - 1), carry[1])
            terms = sign * ((changes[:group] - changes[group:]) / nonzero(2 * t) - slopes[rows])
            terms = jnp.where((t * t > sampler.levels.rounding) & jnp.isfinite(terms), terms, 0)
            is_row = jnp.arange(len(slopes))[:, None] == rows[None]
            return carry[0] + jnp.where(is_row.any(axis=1), terms[jnp.argmax(is_row, axis=1)], 0), ledger

        sums, ledger = jax.lax.fori_loop(
            jnp.int32(0), sides * batches, add_batch, (jnp.zeros_like(slopes), ledger)
        )
        return sums / sides.astype(sums.dtype), ledger

    def remainder(self, sample: Sample, cross: Array) -> tuple[Array, Array]:
        """The part of the move that is conjugate to the basis, and the share of the curvature that it has."""
        cross_share = cross / jnp.sqrt(sample.curvature)
        return sample.u - cross @ self.basis, 1 - dot(cross_share, cross_share)

    def with_direction(self, sampler: Sampler, sample: Sample, cross: Array, own: Any) -> tuple["Model", Row]:
        """Minimise along the conjugate part of a curved sample. `own` marks the member that it began as.

        The model counts the new row, which `with_row` must then put in.
        """
        p, share = self.remainder(sample, cross)
        root = jnp.sqrt(share * sample.curvature)
        p, face = p / root, sampler.centre.face
        if sample.y is None:
            slope = (sample.slope - dot(cross, self.images[:, 0])) / root
            image = jnp.stack([slope, root])
        else:
            slope, image = dot(self.residual, p), (sample.y - cross @ self.images) / root
        # An error of a slope matters as much as the whole secant's curvature says.
        error = sample.error / jnp.sqrt(share * jnp.maximum(sample.curvature, sample.roughness))

        # A member that is too near a side to be probed both ways leaves the others' directions alone.
        ahead, behind = (_own_reach(face, sign * jnp.where(slope > 0, -p, p), own) for sign in (1, -1))
        is_tight = jnp.minimum(ahead, behind) ** 2 < sampler.levels.aim
        length = jnp.where(is_tight, jnp.minimum(jnp.abs(slope), ahead), jnp.abs(slope))
        is_held = is_tight & (jnp.abs(slope) > error + ahead)
        doubt = jnp.where(is_held, error * ahead, error * (length + error / 2))
        alpha = -jnp.sign(slope) * length
        following = replace(
            self,
            step=self.step + alpha * p,
            residual=self.residual if sample.y is None else self.residual + alpha * image,
            gain=self.gain + length * (jnp.abs(slope) - length / 2),
            doubt=self.doubt + jnp.where(jnp.isnan(doubt), jnp.inf, doubt),
        )
        if sample.y is not None and sampler.problem.is_dense:
            following = replace(following, root_curvature=jnp.hypot(self.root_curvature, image))
        return replace(following, count=self.count + ~is_tight), Row(self.count, p, image)

    def with_row(self, row: Row) -> "Model":
        """It comes after every choice between models, each of which would copy both matrices."""
        place = jax.lax.rem(row.earlier, jnp.int32(len(self.basis)))

        def put(rows: Array, new: Array) -> Array:
            return rows.at[place].set(jnp.where(self.count > row.earlier, new, rows[place]))

        return replace(self, basis=put(self.basis, row.p), images=put(self.images, row.image))

    def with_flat(self, sampler: Sampler, sample: Sample, outcome: Outcome, own: Any) -> "Model":
        """A slope without a curvature lasts until a side ends it."""
        face, slope = sampler.centre.face, jnp.abs(sample.slope)
        downhill = jnp.where(sample.slope > 0, -sample.u, sample.u)
        may_be_real = sample.has_slope | outcome.is_blocked | ~sample.is_smooth
        counts = may_be_real & (sample.slope != 0) & ~outcome.descends
        ahead, reach = _own_reach(face, downhill, own), face.reach(downhill)
        doubt = jnp.where(counts & (ahead > 0), slope * ahead, 0)
        # Nothing is known of where a descent ends, or of a direction in which every move leaves the domain.
        doubt = jnp.where(outcome.descends | (outcome.is_blocked & jnp.all(sample.u == 0)), jnp.inf, doubt)
        reaches_side = counts & jnp.isfinite(reach * slope)
        step = self.step + jnp.where(reaches_side, reach * downhill, 0)
        return replace(self, step=step, doubt=self.doubt + jnp.where(jnp.isnan(doubt), jnp.inf, doubt))


def _own_reach(face: Any, u: Array, own: Any) -> Array:
    """How far the `own` member lets u go. Where another blocks it, there may be a way around."""
    return jnp.asarray(jnp.inf, u.dtype) if own is None else face.member_reach(jnp.where(own, u, 0))


def pairs_in_batch(problem: LocalProblem) -> int:
    return WORKER_PAIRS if problem.objective.has_workers else 1


def cross_cost(problem: LocalProblem, count: Any) -> Any:
    group = pairs_in_batch(problem)
    return 4 * group * ((count + group - 1) // group)
