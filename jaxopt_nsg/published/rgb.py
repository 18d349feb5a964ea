"""RGB as printed: the reduced gradient method with a bisection search.

1. Swap each basic variable that has vanished for the largest non-basic one.
2. Compute the reduced gradient r.
3. A non-basic variable moves by -r where r < 0 or it is positive, and the basic ones follow.
4. Take the step by bisection on [0, η_max].
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.numerics import dot, max_abs
from jaxopt_nsg.base.pytree import pytree, when
from jaxopt_nsg.base.recipe import maker
from jaxopt_nsg.core.ledger import Ledger
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.solver import Solver
from jaxopt_nsg.directions.base import Move, move_to
from jaxopt_nsg.directions.feasible import DirectionState, FeasibleDirection
from jaxopt_nsg.inputs.bounds import Box
from jaxopt_nsg.inputs.matrices import SparseMatrix
from jaxopt_nsg.line_searches.base import Line, LineSearch, read_search
from jaxopt_nsg.line_searches.bisection import bisection
from jaxopt_nsg.oracles.base import Oracle, read_oracle
from jaxopt_nsg.published.bookkeeping import Bookkeeping, Iterate
from jaxopt_nsg.sets.basis import Basis, Polytope, ReducedDirection, first_largest, indices, least_pivot
from jaxopt_nsg.sets.choice import LARGEST_BASIS
from jaxopt_nsg.sets.dense import DenseSet
from jaxopt_nsg.solvers.linear.feasible_descent import FeasibleDescent
from jaxopt_nsg.supervisor.supervised import Help, Supervised

ITERATIONS = 500


@pytree
class RGBState(Iterate):
    direction_state: Any
    search_state: Any

    @property
    def line(self) -> Line:
        eta_max = self.direction_state.feasible_step.longest
        return Line(self.f, self.slope, jnp.minimum(1.0, eta_max), eta_max, jnp.zeros_like(eta_max))


@pytree
class RGB(Bookkeeping[RGBState]):
    direction: "ReducedSteepest"
    line_search: LineSearch

    def step(self, objective: Objective, state: RGBState, ledger: Ledger) -> tuple[RGBState, Ledger]:
        search, line = self.line_search, state.line
        eta = jnp.where(state.at_start, 0, state.search_state.step)
        x = self.direction.trial(state.direction_state, state.x, eta * state.d)
        needs_g = lambda f: search.needs_slope(state.search_state, line, f)
        trial, state, ledger = self.evaluate(objective, state, x, needs_g, ledger)
        accepts, search_state = search.update(state.search_state, line, trial.f, dot(trial.g, state.d))

        def bisect() -> RGBState:
            rejected = state.rejecting(trial, search_state.step, search.max_trials)
            return replace(rejected, search_state=search_state)

        def move() -> RGBState:
            s, y = trial.point.x - state.x, trial.g - state.g
            taken = move_to(objective, trial.point.x, trial.g, s, y, state.f - trial.f, eta, state.at_start)
            d, _, direction_state = self.direction.turn(state.direction_state, taken)
            moved = self.accepting(objective, state, trial, d, direction_state.feasible_step.optimality)
            moved = replace(moved, direction_state=direction_state)
            started = search.start(search_state, moved.line)
            return replace(moved, promise=-moved.slope * moved.line.first, search_state=started)

        return jax.lax.cond(trial.has_gradient & (accepts | state.at_start), move, bisect), ledger

    def init(self, objective: Objective, x: Array) -> RGBState:
        search_state = self.line_search.init(jnp.zeros((), x.dtype))
        return RGBState(**self.opening(objective, x), direction_state=None, search_state=search_state)

    def observe(self, objective: Objective, state: RGBState) -> dict[str, Array]:
        return self.line_search.observe(state.search_state) | super().observe(objective, state)


class ReducedSteepest(FeasibleDirection):
    """Steps 1 to 3, and the ratio test that gives η_max."""

    feasible_set: DenseSet

    def compute(self, state: DirectionState, move: Move) -> tuple[DirectionState, float]:
        polytope, basis = state.feasible_step.set_state.polytope, state.feasible_step.set_state.basis
        room = polytope.room(move.x, jnp.where(move.fresh, 0, move.s))
        basis = _swap_out_vanished(polytope, basis, room)
        r = basis.reduce(move.gradient)
        pushes = -jnp.sign(basis.of_constraints(r))
        is_stuck = jnp.where(pushes > 0, room.upper <= 0, room.lower >= 0)
        basis = replace(basis, sides=jnp.where(is_stuck, pushes, 0))
        d = basis.expand(jnp.where(basis.held, 0, -r))
        rates = jnp.where(basis.sides == 0, polytope.rates(d), 0)
        reduced = ReducedDirection(basis, r, jnp.where(rates[: d.size] == 0, 0, d), rates)
        return DirectionState(self.feasible_set.feasible_step(polytope, reduced, move.x, room), None), 1.0


def _swap_out_vanished(polytope: Polytope, basis: Basis, room: Box) -> Basis:
    """Swap each basic variable that is on a side for the non-basic one with the most room."""
    clearance = jnp.minimum(-room.lower, room.upper)

    def swap_next(carry: tuple[Basis, Array]) -> tuple[Basis, Array]:
        basis, waiting = carry
        index = first_largest(waiting)
        normal = polytope.normal(index)
        rates = basis.reduce(normal)
        usable = jnp.abs(rates) > least_pivot(rates.dtype) ** 0.5 * max_abs(rates)
        merit = jnp.where(usable, basis.of_members(clearance), 0)
        basis = when(jnp.max(merit) > 0, lambda b: b.swap(index, normal, rates, first_largest(merit)), basis)
        return basis, waiting & (indices(waiting.size) != index)

    is_basic = basis.of_constraints(jnp.ones_like(basis.members)) == 0
    vanished = is_basic & (clearance <= 0)
    return jax.lax.while_loop(lambda carry: jnp.any(carry[1]), swap_next, (basis, vanished))[0]


def _direction_for(objective: Objective) -> ReducedSteepest:
    feasible_set = DenseSet(objective, scaled=False)
    if objective.size > LARGEST_BASIS or any(isinstance(A, SparseMatrix) for A in feasible_set.matrices):
        raise ValueError(
            f"constraints: the printed method needs a dense A and at most {LARGEST_BASIS:,} "
            "variables. Use jn.reduced_gradient() or jn.sprgb()."
        )
    return ReducedSteepest(feasible_set)


@maker("published")
def rgb(*, oracle: Oracle | None = None, line_search: LineSearch | None = None) -> Solver:
    """RGB as printed: steepest descent in the non-basic variables, for 500 iterations unless told.

    It does not scale the problem, and stalls at a degenerate vertex, which the paper assumes away.

    Args:
        oracle: autodiff unless given. The paper uses `jn.finite_difference(4)`.
        line_search: the paper's `jn.line_searches.bisection()` unless given.

    Returns:
        A solver for `jn.minimize`.

    Example:
        >>> solver = jn.published.rgb(oracle=jn.finite_difference(order=4))
        >>> print(solver)
        jn.published.rgb(oracle=jn.finite_difference(order=4))
    """
    search = read_search(line_search, bisection())
    method = FeasibleDescent(search, read_oracle(oracle), _direction_for, ITERATIONS, RGB)
    return Supervised(method, Help.JUDGE)
