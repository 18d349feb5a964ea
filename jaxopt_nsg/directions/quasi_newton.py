"""Quasi-Newton directions: -g times an inverse Hessian learnt from the steps so far."""

from abc import abstractmethod
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.numerics import dot, max_abs, nonzero
from jaxopt_nsg.base.pytree import pytree, static, when
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.directions.base import Direction, Move

LARGEST_DENSE = 4096
LARGEST_MEMORY = 2**30
LARGEST_GROWTH = 2.0
"""The most by which BFGS scales its inverse Hessian up in one step."""
DAMPING = 0.2
"""Powell's: the curvature along a step falls to no less than this share."""


@pytree
class QuasiNewtonState:
    scale: Array
    """The inverse curvature along the last step."""
    updates: Array
    """How many steps the model has learnt from."""
    model: Any


class QuasiNewton(Direction[QuasiNewtonState]):
    """Bounds are kept by two metrics: the model moves the free variables, and -g those near a bound."""

    takes_scaled_moves = True

    @abstractmethod
    def empty_model(self, x: Array) -> Any: ...

    @abstractmethod
    def learn_and_apply(
        self, model: Any, updates: Array, scale: Array, move: Move, rho: Array, vector: Array
    ) -> tuple[Array, Any]:
        """The model after this move, and its product with `vector`.

        `rho` is 1 / s·y, or 0 if the move is to be skipped. With no earlier `updates`, start from `scale`.
        """

    def init(self, objective: Objective, x: Array) -> QuasiNewtonState:
        return QuasiNewtonState(jnp.ones((), x.dtype), jnp.int32(0), self.empty_model(x))

    def is_reusable(self, state: QuasiNewtonState) -> Array:
        return state.updates > 0

    def turn(self, state: QuasiNewtonState, move: Move) -> tuple[Array, float, QuasiNewtonState]:
        gradient = move.gradient
        sy, yy = dot(move.s, move.y), dot(move.y, move.y)
        tiny = jnp.finfo(sy.dtype).tiny
        learns = ~move.fresh & move.reliable & (sy > tiny) & (yy > tiny) & jnp.isfinite(sy + yy)
        updates = jnp.where(move.fresh, 0, state.updates)
        # Until there is curvature to learn from, keep lengthening the gradient step.
        guess = jnp.where(updates == 0, 2 * move.step * state.scale, state.scale)
        scale = when(move.fresh, lambda _: move.first_scale(), jnp.where(learns, sy / yy, guess))
        rho = jnp.where(learns, 1 / sy, 0)

        if move.room is None:
            product, model = self.learn_and_apply(state.model, updates, scale, move, rho, gradient)
            return -product, 1.0, QuasiNewtonState(scale, updates + learns, model)
        plain = -scale * gradient
        held = (plain <= move.room.lower) & (gradient > 0) | (plain >= move.room.upper) & (gradient < 0)
        free_gradient = jnp.where(held, 0, gradient)
        product, model = self.learn_and_apply(state.model, updates, scale, move, rho, free_gradient)
        direction = jnp.where(held, move.project(plain), move.without_blocked(-product))
        return direction, 1.0, QuasiNewtonState(scale, updates + learns, model)


def bfgs_update(inverse: Array, s: Array, y: Array, hy: Array, rho: Array) -> Array:
    """(I - ρ s yᵀ) H (I - ρ y sᵀ) + ρ s sᵀ, given H y (Nocedal and Wright, 6.17). With ρ = 0 it is H."""
    w = jnp.where(rho > 0, rho * (0.5 * (1 + rho * dot(y, hy)) * s - hy), 0)
    return inverse + (s[:, None] * w[None, :] + w[:, None] * s[None, :])


def damped_bfgs(B: Array, s: Array, y: Array, is_guess: Array) -> Array:
    """Nocedal and Wright, 18.15 and 18.16, after Oren and Luenberger's scaling of a B that is too stiff."""
    s, y = s / nonzero(max_abs(s)), y / nonzero(max_abs(s))
    Bs = B @ s
    ratio = dot(s, y) / dot(s, Bs)
    factor = jnp.where(is_guess, jnp.clip(ratio, 1e-2, 1e2), jnp.clip(ratio, 1 / LARGEST_GROWTH, 1))
    factor = jnp.where(ratio > 0, factor, 1)
    B, Bs, ratio = factor * B, factor * Bs, ratio / factor
    theta = jnp.where(ratio >= DAMPING, 1, (1 - DAMPING) / (1 - ratio))
    r = theta * y + (1 - theta) * Bs
    u, v = Bs / jnp.sqrt(dot(s, Bs)), r / jnp.sqrt(dot(s, r))
    return jnp.where(jnp.isfinite(dot(u, u) + dot(v, v)), B - u[:, None] * u + v[:, None] * v, B)


@pytree
class BFGS(QuasiNewton):
    def check(self, objective: Objective) -> None:
        if objective.size > LARGEST_DENSE:
            raise ValueError(
                f"x0 has {objective.size:,} variables, and jn.bfgs() keeps a dense matrix for at most "
                f"{LARGEST_DENSE:,}. Use jn.lbfgs()."
            )

    def empty_model(self, x: Array) -> Array:
        return jnp.zeros((x.size, x.size), x.dtype)

    def learn_and_apply(
        self, model: Array, updates: Array, scale: Array, move: Move, rho: Array, vector: Array
    ) -> tuple[Array, Array]:
        s, y = move.s, move.y
        hy = jnp.where(updates == 0, scale * y, model @ y)
        ratio = rho * dot(y, hy)
        # BFGS is slow to enlarge a model that is too small, so it is scaled up first.
        growth = jnp.where(ratio > 0, jnp.clip(1 / ratio, 1, LARGEST_GROWTH), 1)
        base = jnp.where(updates == 0, scale * jnp.eye(s.size, dtype=s.dtype), growth * model)
        model = bfgs_update(base, s, y, growth * hy, rho)
        return model @ vector, model


@pytree
class Pairs:
    """The last moves, one to a row of a ring. A spare row takes each new one, in case it is skipped."""

    s: Array
    y: Array
    curvatures: Array
    """Each row's s·y."""
    inverse: Array
    """Of the triangle that holds sᵢ·yⱼ where move i is no later than move j. It is 0 for unused rows."""


@pytree
class LBFGS(QuasiNewton):
    """The compact form of Byrd, Nocedal and Schnabel: a few matrix products in place of two loops."""

    memory: int = static()

    def check(self, objective: Objective) -> None:
        if self.memory * objective.size > LARGEST_MEMORY:
            raise ValueError(f"memory times the number of variables must be at most {LARGEST_MEMORY:,}.")

    def empty_model(self, x: Array) -> Pairs:
        rows = self.memory + 1
        zeros = lambda *shape: jnp.zeros(shape, x.dtype)
        return Pairs(zeros(rows, x.size), zeros(rows, x.size), zeros(rows), zeros(rows, rows))

    def learn_and_apply(
        self, model: Pairs, updates: Array, scale: Array, move: Move, rho: Array, vector: Array
    ) -> tuple[Array, Pairs]:
        model = self._learn(model, updates, move, rho)
        weights = model.inverse @ (model.s @ vector)
        scaled = scale * (vector - weights @ model.y)
        corrections = (model.curvatures * weights - model.y @ scaled) @ model.inverse
        return scaled + corrections @ model.s, model

    def _learn(self, model: Pairs, updates: Array, move: Move, rho: Array) -> Pairs:
        rows, learns = jnp.int32(self.memory + 1), rho > 0
        new, spare = jax.lax.rem(updates, rows), jax.lax.rem(updates + learns, rows)
        put = lambda array, row: jax.lax.dynamic_update_index_in_dim(
            array, jnp.where(learns, row, 0), new, 0, allow_negative_indices=False
        )
        s, y = put(model.s, move.s), put(model.y, move.y)
        # Dropping the oldest move strikes its row and column from the inverse, and a new move borders it.
        index = jax.lax.iota(jnp.int32, self.memory + 1)
        is_new, kept = index == new, (index != spare) & (updates > 0)
        inverse = jnp.where(kept[:, None] & kept[None, :], model.inverse, 0)
        border = jnp.where(learns, rho * (is_new - inverse @ (s @ move.y)), 0)
        curvatures = jnp.where(is_new & learns, 1 / rho, model.curvatures)
        return Pairs(s, y, curvatures, jnp.where(is_new[None, :], border[:, None], inverse))
