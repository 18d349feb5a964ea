"""The spectral gradient direction: -g, scaled by a secant estimate of the inverse curvature."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base import checks
from jaxopt_nsg.base.numerics import dot, nonzero
from jaxopt_nsg.base.pytree import pytree, user_function
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.directions.base import Direction, Move

RULES = ("bb1", "bb2", "abbmin", "interpolation")
ABBMIN_MEMORY = 5
ABBMIN_RATIO = 0.8
"""The last few BB2 steps that ABBmin looks back on, and the share of BB1 below which it takes their least."""


@pytree
class SpectralState:
    scale: Array
    short_scales: Any
    """The last few BB2 steps, for ABBmin."""


@pytree
class Spectral(Direction[SpectralState]):
    rule: str | Callable[[Array, Array], Array] = user_function("vector", "vector")

    @property
    def takes_scaled_moves(self) -> bool:
        return not callable(self.rule)

    def init(self, objective: Objective, x: Array) -> SpectralState:
        short_scales = jnp.full(ABBMIN_MEMORY, jnp.inf, x.dtype) if self.rule == "abbmin" else None
        return SpectralState(jnp.ones((), x.dtype), short_scales)

    def turn(self, state: SpectralState, move: Move) -> tuple[Array, float, SpectralState]:
        """d = P(x - α g) - x."""
        state = self.with_alpha(state, move)
        return move.project(-state.scale * move.gradient), 1.0, state

    def with_alpha(self, state: SpectralState, move: Move) -> SpectralState:
        """The state whose `scale` is the next α, which never crosses more than one span."""
        if move.prox is not None:
            move = _along_face(move, move.step * state.scale, needs_y=self.rule in ("bb2", "abbmin"))
        alpha, short_scales = self.spectral_step(state, move)
        ss, yy = dot(move.s, move.s), dot(move.y, move.y)
        alpha = jnp.where(alpha > 0, alpha, jnp.where(yy > 0, jnp.sqrt(ss / yy), jnp.inf))
        alpha = jnp.where(move.reliable, alpha, 2 * move.step * state.scale)
        return SpectralState(move.safeguarded(alpha, move.slopes()), short_scales)

    def spectral_step(self, state: SpectralState, move: Move) -> tuple[Array, Any]:
        """α by the rule, and ABBmin's memory. "interpolation" is equation 6 of the NSGSP paper."""
        ss, sy, yy = dot(move.s, move.s), dot(move.s, move.y), dot(move.y, move.y)
        short_scales = state.short_scales
        if callable(self.rule):
            scale = jnp.asarray(self.rule(move.s, move.y), ss.dtype).reshape(())
        elif self.rule == "interpolation":
            scale = ss / (2 * (move.decrease + dot(move.s, move.gradient)))
        elif self.rule == "abbmin":
            long, short = ss / sy, sy / yy
            newest = jnp.where((sy > 0) & move.reliable, short, jnp.inf)
            short_scales = jnp.where(move.fresh, jnp.inf, jnp.concatenate([newest[None], short_scales[:-1]]))
            scale = jnp.where(short < ABBMIN_RATIO * long, jnp.min(short_scales), long)
        else:
            scale = ss / sy if self.rule == "bb1" else sy / yy
        return scale, short_scales


@pytree
class CorrectedSpectral(Spectral):
    """Under an exact prox, its step minimises a model whose Hessian is I / α after one BFGS update."""


def _along_face(move: Move, alpha: Array, needs_y: bool) -> Move:
    """The move without the parts that only press on the face of the set, or of the regularizer.

    Left in y·y, they would make BB2 far too short. What remains of y is the change of the gradient mapping
    that it causes, and s·y stays as it is.
    """
    prox, alpha = move.prox, nonzero(alpha)
    assert prox is not None
    mapping = lambda gradient: -prox(-alpha * gradient, alpha) / alpha
    slopes, y = mapping(move.gradient), move.y
    if needs_y:
        y = slopes - mapping(move.gradient - move.y)
        y += move.s * (dot(move.s, move.y - y) / nonzero(dot(move.s, move.s)))
    return replace(move, y=y, free_slopes=jnp.where(move.fresh, move.slopes(), slopes))


def read_rule(step: Any) -> Any:
    return step if callable(step) else checks.one_of("step", step, RULES)
