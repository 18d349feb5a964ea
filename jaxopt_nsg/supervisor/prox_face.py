"""The face of a convex set or of a regularizer that is known only by its prox.

With v a subgradient at x, the prox maps x + γ v to x. So a move u goes to prox(x + γ v + u): that drops the
part of u that the face holds, follows its curvature, and gives a subgradient at the new point too (Minty's
parametrisation).
"""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_nsg.base.numerics import dot, max_abs, nonzero, row_norms
from jaxopt_nsg.base.pytree import pytree
from jaxopt_nsg.core.ledger import Point
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.proximal import Prox, Proximal, prox_share
from jaxopt_nsg.inputs.bounds import Box
from jaxopt_nsg.inputs.terms import Term
from jaxopt_nsg.sets.sparse import SparseSet
from jaxopt_nsg.supervisor.face import Face


@pytree
class ProxFace(Face):
    """Its `slopes` are the gradient mapping."""

    steps: Array
    """γ."""
    subgradient: Array
    duals: Any
    rows: Any
    """The Jacobian and the room of rows that go into the prox as one more set, or None."""
    bregman_gap: Array
    """How far v is from being a subgradient at x, which shows whatever lies across the face."""
    error: Array

    def gap(self, counts_losses: Any) -> Array:
        return self.bregman_gap

    @property
    def drift(self) -> Array:
        return self.error

    @classmethod
    def before_curvature(
        cls, objective: Objective, point: Point, gradient: Array, rows: tuple[Array, Box] | None
    ) -> "ProxFace":
        """A face that only keeps probes feasible, since γ is not yet known. Its prox barely moves x."""
        x, lengths = point.x, objective.lengths(point.x)
        pull = 0 if objective.proximal is None else _proximal(objective).pull(lengths)
        size = nonzero(max_abs((jnp.abs(gradient) + pull) * lengths))
        steps, zero = jnp.finfo(x.dtype).eps * lengths * (lengths / size), jnp.zeros((), x.dtype)
        face = cls(x, gradient, None, None, None, None, steps, jnp.zeros_like(x), (), rows, zero, zero)
        duals = () if objective.proximal is None else face._with_rows(objective).first_duals(x)
        return replace(face, steps=face._usable(objective, steps), duals=duals)

    def with_curvature(self, objective: Objective, root_curvature: Array) -> "ProxFace":
        """With γ = 1 / Hᵢᵢ. Where f is linear, γ takes x across its scale."""
        x, gradient, eps = self.x, self.slopes, jnp.finfo(self.x.dtype).eps
        steps = jnp.where(root_curvature > 0, 1 / root_curvature / root_curvature, self.steps / eps)
        face = replace(self, steps=self._usable(objective, steps))
        found, mapping = face._prox(objective, -gradient, jnp.zeros_like(x))
        v = mapping - gradient
        gap = dot(v, found.x - x)
        if objective.proximal is not None:
            proximal = _proximal(objective)
            gap += proximal.weight * (proximal.value(x) - proximal.value(found.x))
        drift = eps * dot(jnp.abs(v), jnp.abs(x)) + found.error
        gap = jnp.where(found.is_accurate, jnp.maximum(gap - drift, 0), jnp.inf)
        return replace(face, slopes=mapping, subgradient=v, duals=found.duals, bregman_gap=gap, error=drift)

    def shortened(self, share: Array) -> "ProxFace":
        return replace(self, steps=share * self.steps)

    def point(self, objective: Objective, u: Array) -> tuple[Array, Array]:
        found, change = self._prox(objective, self.subgradient, u)
        return found.x_or(self.x), jnp.where(found.is_feasible, change, u / self.steps)

    def tangent(self, objective: Objective, slopes: Array, size: Array) -> Array:
        t = jnp.sqrt(size) / nonzero(row_norms((slopes * jnp.sqrt(self.steps))[None])[0])
        found, _ = self._prox(objective, self.subgradient - t * slopes, jnp.zeros_like(slopes))
        return (self.x - found.x_or(self.x)) / (t * self.steps)

    def _prox(self, objective: Objective, v: Array, u: Array) -> tuple[Prox, Array]:
        """prox(x + γ v + u), and by how much the subgradient there exceeds v."""
        if objective.proximal is None:
            x, left, is_found = SparseSet(objective).prox(jnp.sqrt(self.steps), self.x, self.steps * v, u)
            return Prox.exact(x)._replace(is_accurate=is_found, is_feasible=is_found), left / self.steps
        z = self.x + (self.steps * v + u)
        found = self._with_rows(objective)(z, self.steps, self.duals, prox_share(objective))
        return found, (u - (found.x - self.x)) / self.steps

    def _with_rows(self, objective: Objective) -> Proximal:
        proximal = _proximal(objective)
        if self.rows is None:
            return proximal
        jacobian, room = self.rows
        norms = nonzero(row_norms(jacobian))
        normals = jacobian / norms[:, None]
        onto_rows = lambda v, _: jnp.clip(v, *(normals @ self.x + side / norms for side in room))
        term = Term(onto_rows, np.ones(self.x.size, bool), None, None, lambda x: normals @ x, len(normals))
        return replace(proximal, terms=(*proximal.terms, term))

    def _usable(self, objective: Objective, steps: Array) -> Array:
        """Variables that the prox couples share the geometric mean of their steps."""
        if objective.proximal is None:
            return SparseSet(objective).rescaled(steps, jnp.sqrt(steps)) ** 2
        coupled = self._with_rows(objective).coupled
        mean = jnp.exp(jnp.sum(jnp.where(coupled, jnp.log(steps), 0)) / max(int(coupled.sum()), 1))
        return jnp.where(coupled, mean, steps)


def _proximal(objective: Objective) -> Proximal:
    assert objective.proximal is not None
    return replace(objective.proximal, weight=objective.merit_slope)
