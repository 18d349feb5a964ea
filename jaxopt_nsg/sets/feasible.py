"""What the linearly constrained solvers ask of their feasible set, however it is represented."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.pytree import pytree
from jaxopt_nsg.core import random
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.scaling import CARELESS, growth
from jaxopt_nsg.inputs.bounds import Box
from jaxopt_nsg.inputs.constraints import LinearConstraint
from jaxopt_nsg.sets.basis import nearness

MARGINS = (1e-2, 1e-5, 0)
"""The shares of its distance from each bound that a start tries to keep."""


@pytree
class FeasibleStep:
    """A feasible direction from a point, and what finding it has shown. Its arrays may be NumPy's."""

    direction: Any
    longest: Any
    repair: Any
    """The small step that undoes the point's drift off its constraints."""
    optimality: Any
    multipliers: Any
    set_state: Any
    """What the set remembers from one point to the next: its units, and perhaps a basis."""


@dataclass(frozen=True)
class FeasibleSet(ABC):
    """The points that meet an objective's bounds and linear constraints."""

    objective: Objective

    @property
    def matrices(self) -> list[Any]:
        constraints = self.objective.constraints
        parts = () if constraints is None else constraints.parts
        return [part.A for part in parts if isinstance(part, LinearConstraint)]

    @property
    def sides(self) -> Box:
        """The linear rows' sides. Without any, one that limits nothing stands in, so no array is empty."""
        constraints = self.objective.constraints
        if constraints is not None and constraints.is_linear.all():
            return Box(constraints.lower, constraints.upper)
        if constraints is not None and constraints.is_linear.any():
            return Box(constraints.lower[constraints.is_linear], constraints.upper[constraints.is_linear])
        far = jnp.full(1, jnp.inf, self.objective.dtype)
        return Box(-far, far)

    def no_step(self, set_state: Any) -> FeasibleStep:
        zeros = jnp.zeros(self.objective.size, self.objective.dtype)
        inf = jnp.asarray(jnp.inf, zeros.dtype)
        return FeasibleStep(zeros, inf, zeros, inf, jnp.zeros_like(self.sides.lower), set_state)

    def reach(self, set_state: Any, x: Array) -> Array:
        """How far each variable may usefully move: the box's width, or else its scale or the size of `x`."""
        width = self.objective.bounds.upper - self.objective.bounds.lower
        scale = self.scale_of(set_state) * growth(self.scale_of(set_state), x)
        return jnp.where(width <= CARELESS * scale, width, scale)

    def step_in_box(self, x: Array, step: Array) -> Array:
        """`x + step` in the box, and exactly on each bound that it reaches up to rounding."""
        if self.objective.box is None:
            return x + step
        (lower, upper), end = self.objective.bounds, x + step
        rounding = nearness(x.dtype) * jnp.abs(step) + jnp.finfo(x.dtype).eps * jnp.abs(x) * (step != 0)
        return jnp.where(end <= lower + rounding, lower, jnp.where(end >= upper - rounding, upper, end))

    def gaussians(self, key: Array, count: int, movable: Array) -> Array:
        """Rows of Gaussian draws. Each moves at least one variable, and their number is log-uniform."""
        (draws,) = random.uniform(key, self.objective.dtype, (count, 2 * movable.size + 1))
        share = jnp.maximum(jnp.sum(movable, dtype=draws.dtype), 1) ** -draws[:, :1]
        ranks = jnp.where(movable[None, :], draws[:, 1 : movable.size + 1], 2)
        chosen = movable[None, :] & (ranks <= jnp.maximum(share, jnp.min(ranks, axis=1, keepdims=True)))
        return jnp.where(chosen, random.as_normal(draws[:, movable.size + 1 :]), 0)

    def find_feasible(self, x: Array) -> tuple[Array, Array, Any]:
        """A feasible point near `x`, whether there is one, and the set's first state.

        Many functions are undefined on a bound. So if it can, it keeps off each bound that `x` is off.
        """
        scale, box = self.first_scale(x), self.objective.bounds
        margins = jnp.array(MARGINS if self.objective.box is not None else [0], x.dtype)
        below, above = (jnp.minimum(room, scale) for room in (x - box.lower, box.upper - x))

        def attempt(carry: tuple[Array, Any]) -> tuple[Array, Any]:
            margin = margins[carry[0]]
            inner = Box(box.lower + margin * below, box.upper - margin * above)
            return carry[0] + 1, self.find_feasible_within(x, scale, inner)

        nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(self.find_feasible_within, x, scale, box))
        goes_on = lambda c: ~c[1][1] & (c[0] < len(margins))
        return jax.lax.while_loop(goes_on, attempt, (jnp.int32(0), nothing))[1]

    @abstractmethod
    def first_scale(self, x: Array) -> Array:
        """The variables' scales, corrected by the rows."""

    @abstractmethod
    def find_feasible_within(self, x: Array, scale: Array, box: Box) -> tuple[Array, Array, Any]:
        """`find_feasible`, in these units and a part of the box."""

    @abstractmethod
    def scale_of(self, set_state: Any) -> Array: ...

    @abstractmethod
    def rescaled(self, set_state: Any, scale: Array) -> Any: ...

    @abstractmethod
    def project(self, set_state: Any, x: Array, step: Array) -> Array:
        """A feasible point near `x + step`, given that `x` is feasible."""

    @abstractmethod
    def along_equalities(self, set_state: Any, vector: Array) -> Array:
        """The orthogonal projection onto the directions that keep the equalities."""

    @abstractmethod
    def to_vertex(self, set_state: Any, x: Array, gradient: Array, box: Box) -> FeasibleStep:
        """The step to the lowest vertex of the linearised objective, within a finite part of the box."""

    @abstractmethod
    def sample_near(self, set_state: Any, x: Array, key: Array, lengths: Array) -> Array:
        """Random feasible points around `x`, one for each length. Lengths are shares of `reach`."""

    @abstractmethod
    def random_walk(self, set_state: Any, x: Array, key: Array, lengths: Array) -> Array:
        """The end of a random feasible walk from `x`, with one move for each length."""
