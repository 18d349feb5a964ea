"""A local solver for discrete variables: solve for the continuous ones, try the neighbours, and repeat.

A *neighbour* differs from a point by one step of one discrete variable. A JAX function is first solved with
all its variables continuous, and that answer is rounded.
"""

from dataclasses import replace
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_nsg.base.pytree import pytree, select, when
from jaxopt_nsg.core.driver import advance, outcome
from jaxopt_nsg.core.ledger import Ledger, Point
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.solver import Solver, SolverState, opening
from jaxopt_nsg.core.status import RUNNING, Status, first_status
from jaxopt_nsg.inputs.grid import Grid

VISIT, NEIGHBOURS, RELAXED, PINNED = range(4)
"""The phases: evaluate `x`, try a neighbour, and solve with the discrete variables free or fixed."""


@pytree
class GridState(SolverState):
    phase: Array
    here: Point
    start: Point
    """Kept until the descent from a rounded point has done at least as well."""
    relaxes: Array
    inner: Any
    inner_status: Array
    """Of the solve at these discrete values, or `RUNNING` if it has yet to be made."""
    here_multipliers: Any
    turn: Array
    """The next move: twice the discrete variable's number, and 1 more to go down."""
    stride: Array
    """It doubles for as long as a move gains."""
    failures: Array
    """The neighbours in a row that were no better."""
    sizes: Any
    """How much each constraint has been seen to change."""


Carry = tuple[GridState, Ledger]


@pytree
class GridDescent(Solver[GridState]):
    inner: Solver

    composite: ClassVar[bool] = True

    @property
    def inner_solvers(self) -> tuple[Solver, ...]:
        return (self.inner,)

    def check(self, objective: Objective) -> None:
        if self._solves(objective):
            self.inner.check(replace(objective, grid=None))

    def default_steps(self, objective: Objective) -> int:
        return 200 + 20 * objective.size

    def init(self, objective: Objective, x: Array) -> GridState:
        x, count = objective.clip(x), jnp.int32(0)
        fields = opening(objective, x)
        zeros = None if objective.constraints is None else jnp.zeros_like(objective.constraints.lower)
        # A solver that gives the first step has chosen the start, and relaxing would undo that.
        return GridState(
            **fields,
            phase=count + VISIT,
            here=fields["best"],
            start=fields["best"],
            relaxes=jnp.asarray(_may_relax(objective) and objective.first_step is None),
            inner=self.inner.init(objective.pinned(x), x) if self._solves(objective) else None,
            inner_status=count + RUNNING,
            here_multipliers=zeros,
            turn=count,
            stride=jnp.ones((), x.dtype),
            failures=count,
            sizes=zeros,
        )

    def cost(self, objective: Objective, state: GridState, ledger: Ledger) -> Any:
        if state.inner is None:
            return 1
        solving = self.inner.cost(self._continuous(objective, state), state.inner, ledger)
        return jnp.where(state.phase >= RELAXED, solving, 1)

    def multipliers(self, objective: Objective, state: GridState) -> Array | None:
        return state.here_multipliers

    def step(self, objective: Objective, state: GridState, ledger: Ledger) -> Carry:
        if state.inner is None:
            state, ledger = _try(objective, state, ledger)
        else:
            passes = (lambda: self._solve(objective, state, ledger), lambda: _try(objective, state, ledger))
            state, ledger = jax.lax.cond(state.phase >= RELAXED, *passes)
        is_due = (state.status == RUNNING) & (state.phase == NEIGHBOURS)
        return when(is_due, lambda state: self._go_on(objective, state, ledger.noisy), state), ledger

    def _solves(self, objective: Objective) -> bool:
        return _may_relax(objective) or not _grid(objective).is_discrete.all()

    def _continuous(self, objective: Objective, state: GridState) -> Objective:
        """The problem that the inner solver is set."""
        inner = objective.pinned(state.here.x)
        if _may_relax(objective):
            is_relaxed, limits = state.phase == RELAXED, objective.limits
            target = None if limits.target is None else jnp.where(is_relaxed, -jnp.inf, limits.target)
            box = select(is_relaxed, objective.bounds, inner.bounds)
            inner = replace(inner, box=box, moving=None, limits=replace(limits, target=target))
        return inner.with_steps(min(self.inner.default_steps(inner), 100 + 20 * objective.size))

    def _solve(self, objective: Objective, state: GridState, ledger: Ledger) -> Carry:
        problem, is_relaxed = self._continuous(objective, state), state.phase == RELAXED
        inner, spent = advance(self.inner, problem, state.inner, ledger)
        status = outcome(self.inner, problem, inner)
        # A solve shows nothing until it is over. Else a pause within it could change the run.
        waiting, state = replace(state, inner=inner), replace(state, inner=inner, nit=state.nit + 1)

        # Nothing off the grid may enter the record.
        rounded = objective.clip(jnp.where(jnp.isfinite(inner.best.x), inner.best.x, state.x))
        relaxed = replace(state, x=rounded, phase=jnp.int32(VISIT))
        is_taken = self.inner.evaluates_iterates & inner.best.is_defined
        is_taken &= (status == Status.CONVERGED) | ~state.here.beats(inner.best) | spent.noisy
        multipliers = self.inner.multipliers(problem, inner)
        pinned = replace(
            _at(state, select(is_taken, inner.best, state.here)),
            x=inner.best.x,
            optimality=jnp.where(is_taken, inner.optimality, jnp.inf),
            status=first_status((status == Status.UNBOUNDED, status)),
            phase=jnp.int32(NEIGHBOURS if self.inner.evaluates_iterates else VISIT),
            inner_status=status,
            here_multipliers=state.here_multipliers if multipliers is None else multipliers,
            failures=jnp.int32(0),
        )
        state = select(status == RUNNING, waiting, select(is_relaxed, relaxed, pinned))
        return state, replace(spent, best=select(is_relaxed, ledger.best, spent.best))

    def _go_on(self, objective: Objective, state: GridState, noisy: Array) -> GridState:
        """Solve, go on through the neighbours, or end."""
        grid, here = _grid(objective), state.here
        is_mixed, has_looked = not grid.is_discrete.all(), state.failures >= 2 * grid.is_discrete.sum()
        # A new point is solved first: under constraints it may be worth nothing until then.
        is_unsolved = is_mixed & ((state.inner_status == RUNNING) | (state.inner_status == Status.MAX_STEPS))
        solves = state.relaxes | (is_unsolved & (has_looked | (state.failures < 0)))
        returns = has_looked & ~solves & state.start.beats(here)
        is_stationary = (not is_mixed or state.inner_status == Status.CONVERGED) & ~noisy
        ending = jnp.where(is_stationary, Status.CONVERGED, Status.STALLED)
        ending = jnp.where(here.excess > 0, Status.INFEASIBLE, ending)
        ends = has_looked & ~solves & ~returns
        state = replace(
            state,
            x=jnp.where(returns, state.start.x, here.x),
            best=select(ends, here, state.best),
            optimality=jnp.where(ends & (not is_mixed), 0, state.optimality),
            status=first_status((ends, ending)),
            phase=first_status(
                (state.relaxes, RELAXED), (solves, PINNED), (returns, VISIT), otherwise=NEIGHBOURS
            ),
            start=select(returns, objective.blank(here.x), state.start),
            relaxes=jnp.asarray(False),
            inner_status=jnp.where(returns, RUNNING, state.inner_status),
            failures=jnp.maximum(state.failures, 0),
        )
        if state.inner is None:
            return state
        begin = lambda _: self.inner.init(self._continuous(objective, state), here.x)
        return replace(state, inner=when(solves, begin, state.inner))


def relaxing_if(is_arbitrary: Any, objective: Objective, state: Any) -> Any:
    """A local solver's first state. On a grid it relaxes the problem, if its start `is_arbitrary`."""
    if not isinstance(state, GridState):
        return state
    return replace(state, relaxes=jnp.asarray(is_arbitrary & _may_relax(objective)))


def _try(objective: Objective, state: GridState, ledger: Ledger) -> Carry:
    """Evaluate `x` and go there, or evaluate a neighbour and go there if it is better."""
    grid, here, visits = _grid(objective), state.here, state.phase == VISIT
    variables = jnp.asarray(np.flatnonzero(grid.is_discrete), jnp.int32)
    is_moved = jnp.arange(objective.size, dtype=jnp.int32) == variables[state.turn // 2]
    index = grid.index(here.x) + jnp.where(is_moved, jnp.where(state.turn % 2, -1, 1) * state.stride, 0)
    x = jnp.where(visits, state.x, grid.value(index))
    if objective.constraints is not None:
        rows = objective.constraints
        objective = replace(objective, constraints=replace(rows, sizes=jnp.minimum(rows.sizes, state.sizes)))

    def evaluate(carry: tuple[Point, Ledger]) -> tuple[Point, Ledger]:
        if not objective.calls_host:
            return objective.evaluate(x, carry[1])
        points, spent = objective.probe_retrying(x[None], carry[1])
        point = jax.tree.map(lambda rows: rows[0], points)
        return point, spent.record(point)

    point, ledger = when(visits | jnp.any(x != here.x), evaluate, (here, ledger))
    at_start = visits & jnp.isinf(here.value)
    gains = ~visits & point.is_defined & point.beats(here)
    moves = gains | at_start | (visits & point.is_defined)
    gives_way = ~visits & ~gains & (state.stride == 1)
    if state.sizes is not None:
        are_defined = here.is_defined & point.is_defined
        change = jnp.where(are_defined, jnp.abs(point.constraints - here.constraints), 0)
        state = replace(state, sizes=jnp.maximum(state.sizes, change))
    state = replace(state, start=select(at_start & state.relaxes, point, state.start))
    state = select(moves, replace(_at(state, point), optimality=jnp.full_like(point.fun, jnp.inf)), state)
    # Beyond this, neighbours cannot be told apart.
    has_run_off = gains & (state.stride * jnp.finfo(x.dtype).eps >= 1 / 4)
    return replace(
        state,
        best=select(at_start, point, state.best),
        nit=state.nit + (gains & (state.stride == 1)),
        status=first_status(
            (at_start & ~point.is_defined, Status.NON_FINITE), (has_run_off, Status.UNBOUNDED)
        ),
        phase=jnp.int32(NEIGHBOURS),
        inner_status=jnp.where(gains, RUNNING, state.inner_status),
        turn=(state.turn + gives_way) % (2 * len(variables)),
        stride=jnp.where(gains, 2 * state.stride, 1),
        failures=jnp.where(visits, -1, jnp.where(gains, 0, state.failures + gives_way)),
    ), ledger


def _at(state: GridState, point: Point) -> GridState:
    return replace(state, here=point, best=select(state.start.beats(point), state.start, point))


def _grid(objective: Objective) -> Grid:
    assert objective.grid is not None
    return objective.grid


def _may_relax(objective: Objective) -> bool:
    return _grid(objective).relax and not objective.calls_host
