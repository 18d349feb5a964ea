"""Hops: random moves away from the best local minimum so far, each to be polished."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.numerics import max_abs, nonzero
from jaxopt_nsg.base.pytree import pytree
from jaxopt_nsg.core.ledger import Ledger
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.random import as_normal, uniform
from jaxopt_nsg.core.solver import SolverState, require_no_constraints
from jaxopt_nsg.sets import box
from jaxopt_nsg.solvers.global_search.sources import DECLINE, POLISH, Round, Source, Start

SHORTEST = 1e-3
"""Scales are log-uniform from this share of the box up to all of it."""
RETURNED = 0.1
"""A polish that comes within this share of its hop from the incumbent is only finding that again."""
LEAST_PROMISE = 0.01
"""A polish is abandoned when its next step promises less than this share of its gap to the incumbent."""


class HopState(NamedTuple):
    turn: Array
    """The variable that the next one-variable hop moves."""
    scale: Array
    good_scale: Array
    """The last scale that worked in this round, or 0."""


@pytree
class Hops(Source):
    patience: Any
    """The failed hops in a row that end a round; None to choose by size."""

    def check(self, objective: Objective) -> None:
        if objective.grid is None:
            require_no_constraints(objective)

    def init(self, objective: Objective, x: Array) -> HopState:
        zero = jnp.zeros((), x.dtype)
        return HopState(jnp.int32(0), zero, zero)

    def propose(
        self, objective: Objective, own: Any, round: Round, ledger: Ledger
    ) -> tuple[Start, Any, Ledger]:
        """Half of all hops move one variable, and the others all of them."""
        size, span = objective.size, objective.span(round.x)
        good_scale = jnp.where(round.failures == 0, own.scale, own.good_scale)
        key, ledger = ledger.draw_quickly()
        choices, fractions = uniform(key, objective.dtype, (4,), (size,))
        single, reuses, upwards = choices[:3] < 0.5
        scale = jnp.where(reuses & (good_scale > 0), good_scale, jnp.exp(math.log(SHORTEST) * choices[3]))
        along_axis = jnp.where(jnp.arange(size) == own.turn, 2 * upwards.astype(span.dtype) - 1, 0)
        x = box.reflect(
            objective.bounds, round.x + scale * span * jnp.where(single, along_axis, as_normal(fractions))
        )

        if objective.grid is not None:
            x, ledger = _on_grid(objective, round.x, x, scale, single, own.turn, ledger)

        hops = jnp.isfinite(round.value) & (
            round.failures < (100 + 20 * size if self.patience is None else self.patience)
        )
        start = Start.of(jnp.where(hops, POLISH, DECLINE), x, max_abs(box.in_spans(x - round.x, span)))
        return start, HopState((own.turn + single) % size, hops * scale, hops * good_scale), ledger

    def abandons(self, objective: Objective, round: Round, start: Start, polish: SolverState) -> Array:
        gap = polish.best.value - round.value
        distance = max_abs(box.in_spans(polish.x - round.x, objective.span(round.x)))
        hopeless = (polish.promise < LEAST_PROMISE * gap) | (distance < RETURNED * start.length)
        return jnp.isfinite(gap) & (gap >= 0) & hopeless


def _on_grid(
    objective: Objective, x: Array, hopped: Array, scale: Array, single: Array, turn: Array, ledger: Ledger
) -> tuple[Array, Ledger]:
    """Most scales would move no discrete variable. So a random few move, each by at least one step."""
    grid = objective.grid
    assert grid is not None
    key, ledger = ledger.draw_quickly()
    (exponent,), lots, fractions = uniform(key, x.dtype, (1,), x.shape, x.shape)
    lots, normal = jnp.where(grid.is_discrete, lots, 2), as_normal(fractions)
    # Two variables may have to move together to keep a constraint, so the share starts there.
    count = float(grid.is_discrete.sum())
    share = min(2 / count, 1) ** exponent
    moves = jnp.where(single, jnp.arange(x.size) == turn, lots <= jnp.maximum(share, jnp.min(lots)))
    steps = jnp.sign(normal) * jnp.ceil(jnp.abs(normal) * scale * objective.span(x) / nonzero(grid.gaps()))
    index = grid.index(x)
    has_room = jnp.where(steps > 0, index < grid.last, index > grid.first)
    moved = grid.value(index + jnp.where(moves, jnp.where(has_room, steps, -steps), 0))
    return jnp.where(grid.is_discrete, moved, hopped), ledger
