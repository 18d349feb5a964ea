"""The protocol that every direction follows."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Generic, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.numerics import max_abs
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.inputs.bounds import Box

FIRST_STEP = 0.1
"""How far the first step goes, as a share of each variable's length."""


@dataclass(frozen=True)
class Move:
    """The step just taken and the place it led to."""

    x: Array
    """The new iterate."""
    gradient: Array
    """At `x`."""
    s: Array
    """The change of x."""
    y: Array
    """The change of the gradient, on the variables that were free to move."""
    decrease: Array
    """The earlier value minus the new one."""
    step: Array
    """The multiple of the last direction that the line search accepted."""
    fresh: Array
    """There is no past, or it is to be forgotten: `s`, `y`, `decrease` and `step` mean nothing."""
    reliable: Any
    """False when `y` is mostly noise."""
    room: Box | None
    """The box of the steps that stay in bounds."""
    project: Callable[[Array], Array]
    """Shortens a step so that it stays in bounds."""
    span: Array
    """Each variable's length."""
    first_step: Any
    """How far a first step should go, as a share of `span`."""
    prox: Callable[[Array, Array], Array] | None = None
    """`project` for a convex set or a regularizer. It also takes the multiple of the gradient in the step."""
    free_slopes: Array | None = None
    """The sizes of the slopes that x can follow, if a set or a regularizer makes them other than g's."""

    def in_units(self, units: Any, per_unit: Any) -> "Move":
        """The same move in the variables `x / units`. `per_unit` is `1 / units`."""
        prox = self.prox
        return replace(
            self,
            x=self.x * per_unit,
            gradient=self.gradient * units,
            s=self.s * per_unit,
            y=self.y * units,
            room=None if self.room is None else Box(*(side * per_unit for side in self.room)),
            project=lambda step: self.project(step * units) * per_unit,
            span=self.span * per_unit,
            prox=None
            if prox is None
            else lambda step, alpha: prox(step * units, alpha * units**2) * per_unit,
            free_slopes=None if self.free_slopes is None else self.free_slopes * units,
        )

    def without_blocked(self, direction: Array) -> Array:
        """`direction`, less its entries that point out of the box at a bound."""
        if self.room is None:
            return direction
        blocked = jnp.where(direction > 0, self.room.upper <= 0, self.room.lower >= 0)
        return jnp.where(blocked, 0, direction)

    def slopes(self) -> Array:
        """The slopes that x can follow, up to their signs."""
        return self.without_blocked(-self.gradient) if self.free_slopes is None else self.free_slopes

    def first_scale(self) -> Array:
        """The multiple of the gradient to try when nothing is known of the curvature."""
        return self.first_step * self._longest_scale(self.slopes())

    def safeguarded(self, scale: Array, direction: Array) -> Array:
        """`scale`, cut so that `direction` crosses at most one span. If it is unusable, a first step's."""
        longest = self._longest_scale(direction)
        return jnp.where(self.fresh | ~(scale > 0), self.first_step * longest, jnp.minimum(scale, longest))

    def _longest_scale(self, direction: Array) -> Array:
        relative = max_abs(direction / jnp.where(self.span > 0, self.span, 1))
        return 1 / jnp.maximum(relative, jnp.finfo(relative.dtype).tiny ** 0.5)


def move_to(
    objective: Objective,
    x: Array,
    gradient: Array,
    s: Array,
    y: Array,
    decrease: Array,
    step: Array,
    fresh: Any,
) -> Move:
    room = None if objective.box is None else Box(objective.box.lower - x, objective.box.upper - x)
    first_step = FIRST_STEP if objective.first_step is None else objective.first_step
    project = partial(objective.project_step, x)
    prox = None if objective.projection is None else lambda step, alpha: project(step)
    lengths = objective.lengths(x)
    return Move(x, gradient, s, y, decrease, step, fresh, True, room, project, lengths, first_step, prox)


State = TypeVar("State")


class Direction(ABC, Generic[State]):
    """An immutable pytree of settings. The solver clips each trial point to the box."""

    @property
    def takes_scaled_moves(self) -> bool:
        """Whether its moves come in scaled variables. Otherwise they are in the user's units."""
        return False

    @abstractmethod
    def init(self, objective: Objective, x: Array) -> State:
        """A state of the right shapes. The first move it sees is `fresh`."""

    @abstractmethod
    def turn(self, state: State, move: Move) -> tuple[Array, Any, State]:
        """The new direction, the multiple of it to try first, and the new state."""

    def is_reusable(self, state: State) -> Any:
        """Whether a run on a similar function may begin from `state`, with a move of length 0."""
        return False

    def check(self, objective: Objective) -> None:
        """Refuse a problem that is too large."""

    def observe(self, state: State) -> dict[str, Array]:
        """What a history can keep of this state, by field name."""
        return {}
