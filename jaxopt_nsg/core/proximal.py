"""The proximal map of a sum of terms, within the box.

    prox(z) = argmin Σ hⱼ(Kⱼ x) + Σ (xᵢ - zᵢ)² / (2 stepᵢ)

Terms on different variables are applied directly. Those that overlap them, or have an operator K, are found
through their dual variables uⱼ, by accelerated proximal gradient steps with restarts. For total variation
that is the method of Beck and Teboulle, and for sets an accelerated form of Dykstra's.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_nsg.base.numerics import max_abs, norm
from jaxopt_nsg.core.scaling import generic_direction
from jaxopt_nsg.inputs.bounds import Box
from jaxopt_nsg.inputs.terms import Term

MOST_ITERATIONS = 3000
MET = 0.75
"""The sets are met to the precision to this power."""


def prox_share(objective: Any) -> Array:
    """The share of the regularizer's value that an inner iteration may leave. Small ones can afford less."""
    loosest = float(jnp.finfo(objective.dtype).eps) ** 0.5 / 10
    return jnp.asarray(max(loosest, 1e-6 * min(objective.size / 10_000, 1)), objective.dtype)


class Prox(NamedTuple):
    x: Array
    duals: tuple[Array, ...]
    """To start the next call from. They hardly depend on the steps."""
    error: Array
    """How far above its least the value at `x` may be."""
    is_accurate: Array
    is_feasible: Array

    @classmethod
    def exact(cls, x: Array, duals: tuple[Array, ...] = ()) -> "Prox":
        return cls(x, duals, jnp.zeros((), x.dtype), jnp.asarray(True), jnp.asarray(True))

    def x_or(self, feasible: Array) -> Array:
        """Where sets barely overlap, the iteration may end outside them. Such a point must not be tried."""
        return jnp.where(self.is_feasible, self.x, feasible)


@dataclass(frozen=True)
class Proximal:
    terms: tuple[Term, ...]
    box: Box | None
    weight: Any = 1
    """The factor on the regularizer in what is minimised."""

    @property
    def sets(self) -> "Proximal | None":
        """The same without the regularizer, or None if that leaves only the box."""
        sets = tuple(term for term in self.terms if term.value is None)
        return replace(self, terms=sets) if sets else None

    @property
    def has_value(self) -> bool:
        return any(term.value is not None for term in self.terms)

    @property
    def is_exact(self) -> bool:
        return not self._split[1]

    @cached_property
    def coupled(self) -> np.ndarray:
        """The variables that must share one step."""
        direct, dual = self._split
        masks = [term.touched for term in direct if term.weights is None] + [term.touched for term in dual]
        return np.any([np.zeros_like(self.terms[0].touched), *masks], axis=0)

    @cached_property
    def touched(self) -> np.ndarray:
        return np.any([term.touched for term in self.terms], axis=0)

    def value(self, x: Array) -> Array:
        values = (term.value(term.image(x)) for term in self.terms if term.value is not None)
        return sum(values, start=jnp.zeros((), x.dtype))

    def pull(self, lengths: Array) -> Array:
        """The typical size of the regularizer's slope in each variable."""
        pull, generic = jnp.zeros_like(lengths), lengths * generic_direction(lengths)
        for term in self.terms:
            if term.weights is not None:
                pull += term.weights
            elif term.value is not None:
                mean = term.value(term.image(generic)) / jnp.sum(jnp.abs(generic) * term.touched)
                pull += jnp.where(term.touched & jnp.isfinite(mean), jnp.abs(mean), 0)
        return self.weight * pull

    def distance(self, x: Array) -> Array:
        """The most that a projection onto one of the sets changes an entry."""
        moves = [max_abs(term.prox(x, 0) - x) for term in self.terms if term.value is None]
        return jnp.max(jnp.stack([jnp.zeros((), x.dtype), *moves]))

    def first_duals(self, x: Array) -> tuple[Array, ...]:
        return tuple(jnp.zeros_like(term.image(x)) for term in self._split[1])

    def __call__(self, z: Array, steps: Array, duals: Any = None, share: Any = 0) -> Prox:
        """An inner iteration may leave an error of `share` of the regularizer's value."""
        steps, dual_terms = jnp.broadcast_to(steps, z.shape).astype(z.dtype), self._split[1]
        step = max_abs(jnp.where(self.coupled, steps, 0))
        if not dual_terms:
            return Prox.exact(self._direct(z, steps, step))
        sigma, eps = 1 / (step * sum(term.squared_norm for term in dual_terms)), jnp.finfo(z.dtype).eps
        images = lambda x: tuple(term.image(x) for term in dual_terms)
        tolerance = eps**MET * norm(jnp.where(self.coupled, z, 0))
        rounding = 4 * eps * jnp.sum(self.pull(jnp.ones_like(z)) * jnp.abs(z))

        def evaluate(v: tuple[Array, ...]) -> tuple[Array, Any, Any]:
            """The primal point of the duals v, its images, and the points of each term that go with them."""
            x = self._direct(z - steps * jax.linear_transpose(images, z)(v)[0], steps, step)
            pairs = zip(dual_terms, images(x), v, strict=True)
            proxes = [term.prox(image + u / sigma, self.weight / sigma) for term, image, u in pairs]
            return (x, images(x), proxes)

        def judge(v: tuple[Array, ...]) -> Prox:
            x, found, points = evaluate(v)
            gap, allowed, slack, is_met = 0 * step, rounding, 0 * step, jnp.asarray(True)
            for term, image, y, u in zip(dual_terms, found, points, v, strict=True):
                rest = (image - y).ravel()
                if term.value is None:
                    is_met &= norm(rest) <= tolerance + eps**MET * norm(jnp.where(term.touched, x, 0))
                    slack += norm(u) * tolerance
                else:
                    value = self.weight * term.value(image)
                    coupling = jnp.sum(rest * (u.ravel() + sigma * rest / 2))
                    gap += value - self.weight * term.value(y) - coupling
                    allowed += share * jnp.abs(value)
            return Prox(x, v, jnp.maximum(gap, allowed) + slack, is_met & (gap <= allowed), is_met)

        def iterate(_: Any, carry: tuple[Any, ...]) -> tuple[Any, ...]:
            v, before, t = carry
            _, found, points = evaluate(v)
            u = tuple(w + sigma * (image - y) for w, image, y in zip(v, found, points, strict=True))
            turns_back = sum(jnp.sum((w - a) * (a - b)) for w, a, b in zip(v, u, before, strict=True)) > 0
            t = jnp.where(turns_back, 1, t)
            following = (1 + jnp.sqrt(1 + 4 * t**2)) / 2
            extrapolated = tuple(a + (t - 1) / following * (a - b) for a, b in zip(u, before, strict=True))
            return (extrapolated, u, following)

        def advance(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            # Judging costs as much as a step, so it is done ever more rarely. The first round only judges.
            count, momentum, _ = carry
            more = jnp.where(count < 0, 0, 1 + count // 8)
            momentum = jax.lax.fori_loop(jnp.int32(0), more, iterate, momentum)
            return jnp.maximum(count, 0) + more, momentum, judge(momentum[0])._replace(duals=())

        goes_on = lambda carry: (
            ~carry[2].is_accurate & (carry[0] < MOST_ITERATIONS) & ~jnp.isnan(carry[2].error)
        )
        duals = self.first_duals(z) if duals is None else duals
        unjudged = Prox.exact(z)._replace(is_accurate=jnp.asarray(False))
        start = jnp.int32(-1), (duals, duals, jnp.ones_like(step)), unjudged
        _, (duals, _, _), found = jax.lax.while_loop(goes_on, advance, start)
        duals = tuple(jnp.where(jnp.isfinite(u), u, 0) for u in duals)
        return found._replace(x=found.x if self.box is None else jnp.clip(found.x, *self.box), duals=duals)

    def project(self, z: Array) -> Array:
        """Onto the sets and the box."""
        return self(z, jnp.ones_like(z)).x

    def _direct(self, z: Array, steps: Array, step: Array) -> Array:
        x = z
        for term in self._split[0]:
            x = term.prox(x, self.weight * (step if term.weights is None else steps))
        return x if self.box is None else jnp.where(self._held_by_direct_terms, x, jnp.clip(x, *self.box))

    @cached_property
    def _held_by_direct_terms(self) -> np.ndarray:
        """Clipping after their prox would be wrong, so on these variables the box has duals of its own."""
        masks = [term.touched for term in self._apart[0] if term.weights is None]
        return np.any([np.zeros_like(self.touched), *masks], axis=0)

    @cached_property
    def _apart(self) -> tuple[list[Term], list[Term]]:
        direct: list[Term] = []
        dual: list[Term] = []
        for term in self.terms:
            overlaps = any(np.any(term.touched & other.touched) for other in direct)
            (dual if overlaps or term.operator is not None else direct).append(term)
        return direct, dual

    @cached_property
    def _split(self) -> tuple[list[Term], list[Term]]:
        """The terms that are applied directly, whose zeros are exact, and those that have duals."""
        (direct, dual), held, box = self._apart, self._held_by_direct_terms, self.box
        if box is None or not held.any():
            return direct, dual
        return direct, [*dual, Term(lambda v, _: jnp.where(held, jnp.clip(v, *box), v), held)]
