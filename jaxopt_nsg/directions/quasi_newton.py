"""Quasi-Newton directions: -g times an inverse Hessian learnt from the steps so far."""

from abc import abstractmethod
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.pytree import pytree, static, when
from jaxopt_nsg.core.vectors import dot
from jaxopt_nsg.directions.direction import Direction, Move

LARGEST_DENSE = 4096
LARGEST_MEMORY = 2**30
LARGEST_GROWTH = 2.0


@pytree
class QuasiNewtonState:
    scale: Array
    """The inverse curvature along the last step."""
    updates: Array
    """How many steps the model has learnt from."""
    model: Any


class QuasiNewton(Direction):
    """Bounds are kept by two metrics: the model moves the free variables, and -g those near a bound."""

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
        product, model = self.learn_and_apply(
            state.model, updates, scale, move, rho, jnp.where(held, 0, gradient)
        )
        direction = jnp.where(held, move.project(plain), move.without_blocked(-product))
        return direction, 1.0, QuasiNewtonState(scale, updates + learns, model)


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
        # The update is s wᵀ + w sᵀ.
        w = jnp.where(rho > 0, rho * (0.5 * (1 + growth * ratio) * s - growth * hy), 0)
        base = jnp.where(updates == 0, scale * jnp.eye(s.size, dtype=s.dtype), growth * model)
        model = base + (s[:, None] * w[None, :] + w[:, None] * s[None, :])
        return model @ vector, model


@pytree
class LBFGS(QuasiNewton):
    memory: int = static()

    def check(self, objective: Objective) -> None:
        if self.memory * objective.size > LARGEST_MEMORY:
            raise ValueError(f"memory times the number of variables must be at most {LARGEST_MEMORY:,}.")

    def empty_model(self, x: Array) -> tuple[Array, Array, Array]:
        # The spare row takes each new pair, so a skipped one overwrites nothing in use.
        rows = jnp.zeros((self.memory + 1, x.size), x.dtype)
        return rows, rows, jnp.zeros(self.memory + 1, x.dtype)

    def learn_and_apply(
        self, model: Any, updates: Array, scale: Array, move: Move, rho: Array, vector: Array
    ) -> tuple[Array, Any]:
        rows = jnp.int32(self.memory + 1)
        put = lambda array, value, row: jax.lax.dynamic_update_index_in_dim(
            array, value, row, 0, allow_negative_indices=False
        )
        get = lambda array, row: jax.lax.dynamic_index_in_dim(
            array, row, keepdims=False, allow_negative_indices=False
        )
        spare = jax.lax.rem(updates, rows)
        ss, ys, rhos = (
            put(array, new, spare) for array, new in zip(model, (move.s, move.y, rho), strict=True)
        )
        updates += rho > 0
        used = jnp.minimum(updates, self.memory)

        def newest_first(age: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            q, alphas = carry
            row = jax.lax.rem(updates - 1 - age, rows)
            alpha = get(rhos, row) * dot(get(ss, row), q)
            return q - alpha * get(ys, row), put(alphas, alpha, row)

        def oldest_first(i: Array, r: Array) -> Array:
            row = jax.lax.rem(updates - used + i, rows)
            return r + (get(alphas, row) - get(rhos, row) * dot(get(ys, row), r)) * get(ss, row)

        q, alphas = jax.lax.fori_loop(jnp.int32(0), used, newest_first, (vector, jnp.zeros_like(rhos)))
        return jax.lax.fori_loop(jnp.int32(0), used, oldest_first, scale * q), (ss, ys, rhos)
