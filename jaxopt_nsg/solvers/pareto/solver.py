"""A population finds the pieces of a front, and local solves converge on them.

The archive holds a few times the points that are asked for. A *polish* takes a member with the objectives F°,
and minimises a smooth maximum of (Fⱼ - F°ⱼ) / rangeⱼ. So it moves across the front and not along it, which
keeps the spread and reaches concave parts. That function rises with every objective, so its stationary
points are Pareto-stationary.
"""

from dataclasses import replace
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.numerics import nonzero
from jaxopt_nsg.base.pytree import pytree, select, static, when, when_in_place
from jaxopt_nsg.core.driver import advance, outcome
from jaxopt_nsg.core.ledger import Ledger, Point
from jaxopt_nsg.core.noise import Mean, mean_of_repeats
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.random import uniform
from jaxopt_nsg.core.solver import Solver, SolverState, opening
from jaxopt_nsg.core.status import RUNNING, Status, first_status
from jaxopt_nsg.oracles.verification import exact_oracle
from jaxopt_nsg.sets import box
from jaxopt_nsg.solvers.pareto.selection import FEW_POINTS, front, order
from jaxopt_nsg.solvers.pareto.variation import offspring

START, GENERATION, POLISH = range(3)
MOST_OBJECTIVES = 10
ARCHIVE = 3
"""The members for each point that is asked for."""
SMOOTHING, AUGMENTATION = 0.005, 1e-3
"""The width of the smooth maximum, and the weight of the sum that is added to it, both in ranges."""
EXACT_SHARE, ESTIMATED_SHARE = 0.6, 0.25
"""Of the cost, for polishes with exact gradients and with estimates."""
FIRST_GENERATIONS, POLISH_STEPS, ATTEMPTS = 3, 100, 2
EXTREME_EVERY = 8
"""One polish in this many, at first, looks for an end of the front: the least value of one objective."""


@pytree
class Members:
    points: Point
    optimality: Array
    is_stationary: Array
    attempts: Array

    @classmethod
    def new(cls, points: Point) -> "Members":
        none = jnp.zeros(points.fun.shape, jnp.int32)
        return cls(points, jnp.full_like(points.fun, jnp.inf), none > 0, none)

    @property
    def objectives(self) -> Array:
        """One row for each objective."""
        return self.points.aux.residuals.T

    @property
    def is_feasible(self) -> Array:
        return jax.vmap(lambda point: point.is_defined & (point.excess == 0))(self.points)


@pytree
class Front:
    members: Members
    valid: Array
    stderr: Array
    """Of each objective at each point."""


@pytree
class ParetoState(SolverState):
    phase: Array
    archive: Members
    """In the order of their worth."""
    lowest: Array
    ranges: Array
    """Of each objective, over the first members."""
    sizes: Any
    """How much each constraint varies."""
    span: Array
    generations: Array
    polishes: Array
    polish_cost: Array
    polish: Any
    member: Array
    reference: Array
    """The member that is being polished, and its F°."""

    def scaled(self, objectives: Array) -> Array:
        return (objectives - self.lowest[:, None]) / self.ranges[:, None]

    def front(self, count: int) -> "Front":
        archive, objectives = self.archive, self.archive.objectives
        facts = archive.is_feasible, archive.is_stationary
        chosen, valid = front(objectives, self.scaled(objectives), *facts, count)
        # Rows that are not valid repeat the first member, which is the least infeasible if none is feasible.
        members = jax.tree.map(lambda leaf: leaf[jnp.where(valid, chosen, 0)], archive)
        return Front(members, valid, jnp.zeros_like(members.objectives.T))


Carry = tuple[ParetoState, Ledger]


@pytree
class ParetoSearch(Solver[ParetoState]):
    local: Solver
    points: int = static()

    composite: ClassVar[bool] = True

    @property
    def inner_solvers(self) -> tuple[Solver, ...]:
        return (self.local,)

    @property
    def is_proximal(self) -> bool:
        return False

    @property
    def batch(self) -> int:
        return min(max(self.points, 40), 100)

    def check(self, objective: Objective) -> None:
        assert objective.model.residuals is not None
        layout = objective.model.residuals.layout
        if any(layout.is_complex) or not 2 <= layout.size <= MOST_OBJECTIVES:
            got = "complex ones" if any(layout.is_complex) else layout.size
            raise ValueError(f"fun must return 2 to {MOST_OBJECTIVES} real objectives, got {got}.")
        if not self.local.evaluates_iterates:
            raise ValueError("solver must know the values of its iterates, as jn.nsg() and jn.sqp() do.")
        self.local.check(objective)

    def default_steps(self, objective: Objective) -> int:
        return 150 if objective.calls_host else 300 + 12 * self.points

    def init(self, objective: Objective, x: Array) -> ParetoState:
        fields, count = opening(objective, x), jnp.int32(0)
        size, ones = max(ARCHIVE * self.points, self.batch), jnp.ones_like(fields["best"].aux.residuals)
        blanks = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (size, *leaf.shape)), fields["best"])
        state = ParetoState(
            **fields,
            phase=count + START,
            archive=Members.new(blanks),
            lowest=0 * ones,
            ranges=ones,
            sizes=None if objective.constraints is None else jnp.zeros_like(objective.constraints.lower),
            span=objective.span(x),
            generations=count,
            polishes=count,
            polish_cost=count,
            polish=None,
            member=count,
            reference=0 * ones,
        )
        return replace(state, polish=self.local.init(_scalarized(objective, state), x))

    def cost(self, objective: Objective, state: ParetoState, ledger: Ledger) -> Any:
        polishing = self.local.cost(_scalarized(objective, state), state.polish, ledger)
        return jnp.where(state.phase == POLISH, polishing, jnp.where(state.phase == START, 1, self.batch))

    @property
    def answers(self) -> int:
        return self.points

    def revalued(self, objective: Objective, state: ParetoState, ledger: Ledger, budget: Array) -> Any:
        """Under noise the members were chosen for their luck too, so the front gets fresh means."""

        def revalue(carry: tuple[Front, Ledger]) -> tuple[Front, Ledger]:
            chosen = state.front(self.points)
            each = jnp.maximum(budget // jnp.maximum(jnp.sum(chosen.valid, dtype=jnp.int32), 1), 1)

            def mean_at(spent: Ledger, row: tuple[Array, Array]) -> tuple[Ledger, Mean]:
                repeats = jnp.clip(budget - (spent.cost - ledger.cost), 0, each) * row[1]
                return mean_of_repeats(objective, row[0], spent, repeats)[::-1]

            spent, means = jax.lax.scan(mean_at, carry[1], (chosen.members.points.x, chosen.valid))
            valid = means.repeats > 0
            points = jax.vmap(select)(valid, means.point, chosen.members.points)
            stderr = jnp.where(means.repeats[:, None] > 1, means.errors[:, -len(state.ranges) :], jnp.inf)
            return Front(replace(chosen.members, points=points), valid, stderr), spent

        none = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: state.front(self.points)))
        return when(budget > 0, revalue, (none, ledger))

    def step(self, objective: Objective, state: ParetoState, ledger: Ledger) -> Carry:
        phase, carry = state.phase, (state, ledger)
        for due, make in [(START, _start), (GENERATION, self._generation), (POLISH, self._polish)]:
            carry = when_in_place(phase == due, lambda carry, make=make: make(objective, *carry), carry)  # type: ignore[misc]
        chooses = (phase != START) & (carry[0].phase == GENERATION)
        state, ledger = carry
        return when_in_place(chooses, lambda state: self._choose(objective, state, ledger), state), ledger

    def _generation(self, objective: Objective, state: ParetoState, ledger: Ledger) -> Carry:
        archive, rows = state.archive, objective.constraints
        key, ledger = ledger.draw_quickly()
        (fractions,) = uniform(key, objective.dtype, (self.batch, objective.size))
        anywhere = jax.vmap(lambda row: box.place(objective.bounds, row, state.x, state.span))(fractions)
        key, ledger = ledger.draw_quickly()
        parents = archive.points.x[: self.batch], state.scaled(archive.objectives[:, : self.batch])
        children = offspring(objective, *parents, state.span, key)
        has_parent = jnp.isfinite(archive.points.value[: self.batch]) & (state.generations > 0)
        if rows is not None:
            sizes = jnp.minimum(rows.sizes, state.sizes)
            objective = replace(objective, constraints=replace(rows, sizes=sizes))
        points, ledger = objective.evaluate_many(jnp.where(has_parent[:, None], children, anywhere), ledger)

        pool = jax.tree.map(lambda old, new: jnp.concatenate([old, new]), archive, Members.new(points))
        is_defined, is_feasible = jax.vmap(lambda point: point.is_defined)(pool.points), pool.is_feasible
        violation = jnp.where(is_defined, 0, jnp.inf).astype(objective.dtype)
        if rows is not None:
            state = replace(state, sizes=jnp.where(state.sizes > 0, state.sizes, _spread(points.constraints)))
            violations = jax.vmap(rows.violations)(pool.points.constraints)
            shares = jnp.sum(violations / nonzero(state.sizes)[None], axis=1)
            positive = jnp.maximum(shares, jnp.finfo(shares.dtype).tiny)
            violation = jnp.where(is_defined & ~is_feasible, positive, violation)
        # Until there is an order, every point counts for the ranges.
        leaders = 2 * len(state.ranges) + 6
        is_leader = (jnp.arange(len(violation)) < leaders) | ~is_feasible[leaders]
        state = _with_ranges(state, pool.objectives, is_feasible & is_leader)
        kept = self._survivors(state, state.scaled(pool.objectives), violation, pool.is_stationary)
        is_fruitless = ~jnp.any(is_defined) & ((state.generations + 1) * self.batch >= box.FRUITLESS)
        return replace(
            state,
            archive=jax.tree.map(lambda leaf: leaf[kept], pool),
            nit=state.nit + 1,
            generations=state.generations + 1,
            status=first_status((is_fruitless, Status.NON_FINITE)),
        ), ledger

    def _survivors(self, state: ParetoState, values: Array, violation: Array, is_stationary: Array) -> Array:
        """The places of the next members, among the last ones followed by the children.

        Ordering takes time by the square. So most generations of a large archive order only its head, and
        leave the losers at its end for the next that orders all.
        """
        size, head = len(state.archive.attempts), ARCHIVE * FEW_POINTS
        order_all = lambda: order(values, violation, is_stationary, size)
        if (period := self.points // FEW_POINTS) < 2:
            return order_all()
        turn, places = state.generations % period, jnp.arange(len(violation), dtype=jnp.int32)

        def order_head() -> Array:
            rivals = jnp.concatenate([places[:head], places[size:]])
            ranked = rivals[order(values[:, rivals], violation[rivals], is_stationary[rivals], len(rivals))]
            kept = jnp.concatenate([ranked[:head], places[head:size]])
            return jax.lax.dynamic_update_slice(kept, ranked[head:], [size - (turn + 1) * self.batch])

        return jax.lax.cond(turn == period - 1, order_all, order_head)

    def _choose(self, objective: Objective, state: ParetoState, ledger: Ledger) -> ParetoState:
        """Begin a polish if their share of the cost allows, of the first member that needs one."""
        archive, count = state.archive, len(state.ranges)
        share: Any = ESTIMATED_SHARE if exact_oracle(self, objective) is None else EXACT_SHARE
        is_known = jnp.isfinite(archive.points.value)
        waiting = jnp.where(is_known & ~archive.is_stationary, archive.attempts, ATTEMPTS)
        # The ends are looked for in turn, and ever more rarely.
        turn, rest = jnp.divmod(state.polishes, EXTREME_EVERY)
        rounds = turn // count
        seeks_end = (rest == EXTREME_EVERY - 1) & (rounds & (rounds - 1) == 0)
        is_sought = jnp.arange(count) == turn % count
        end = jnp.argmin(jnp.where(archive.is_feasible, archive.objectives[turn % count], jnp.inf))
        member = jnp.where(seeks_end, end, jnp.argmin(waiting)).astype(jnp.int32)
        # While generations still overtake polished points, as among local fronts, polishing is wasted.
        share *= ((jnp.sum(archive.attempts > 0) + 1) / (state.polishes + 1)).astype(jnp.float32)
        is_due = state.polish_cost <= share * ledger.cost.astype(jnp.float32)
        is_due &= (state.generations >= FIRST_GENERATIONS) & is_known[member] & ~ledger.noisy
        is_due &= seeks_end | (waiting[member] < ATTEMPTS)

        def begin(state: ParetoState) -> ParetoState:
            slack = jnp.where(seeks_end & ~is_sought, 100 * state.ranges, 0)
            reference = archive.objectives[:, member] + slack
            state = replace(state, phase=jnp.int32(POLISH), member=member, reference=reference)
            polish = self.local.init(_scalarized(objective, state), archive.points.x[member])
            return replace(state, polish=polish)

        return when(is_due, begin, state)

    def _polish(self, objective: Objective, state: ParetoState, ledger: Ledger) -> Carry:
        local, archive = _scalarized(objective, state), state.archive
        polish, spent = advance(self.local, local, state.polish, ledger)
        status = outcome(self.local, local, polish)
        is_over = status != RUNNING

        old = jax.tree.map(lambda leaf: leaf[state.member], archive)
        found = polish.best
        is_taken = found.is_defined & ((found.excess == 0) | (found.excess < old.points.excess))
        new = Members(found, polish.optimality, status == Status.CONVERGED, old.attempts)
        new = select(is_over, replace(select(is_taken, new, old), attempts=old.attempts + 1), old)
        put = lambda rows, row: jax.lax.dynamic_update_index_in_dim(rows, row, state.member, 0)
        return replace(
            state,
            archive=jax.tree.map(put, archive, new),
            nit=state.nit + is_over,
            status=first_status((polish.status == Status.UNBOUNDED, Status.UNBOUNDED)),
            phase=jnp.where(is_over, GENERATION, state.phase),
            polishes=state.polishes + is_over,
            # A polish that only recalls known points must not go on for nothing.
            polish_cost=state.polish_cost + spent.cost - ledger.cost + is_over,
            polish=polish,
        ), replace(spent, best=ledger.best)


def _start(objective: Objective, state: ParetoState, ledger: Ledger) -> Carry:
    point, ledger = objective.evaluate(state.x, ledger)
    put_first = lambda rows, row: jnp.concatenate([row[None], rows[1:]])
    points = jax.tree.map(put_first, state.archive.points, point)
    return replace(state, best=point, archive=Members.new(points), phase=jnp.int32(GENERATION)), ledger


def _scalarized(objective: Objective, state: ParetoState) -> Objective:
    """The objective as a polish sees it."""

    def smooth_maximum(objectives: Array) -> Array:
        excess = (objectives - state.reference) / state.ranges
        # The constant tells a line search how much rounding to expect.
        size = jnp.max(jnp.abs(state.lowest) / state.ranges) + 1
        return size + SMOOTHING * jax.nn.logsumexp(excess / SMOOTHING) + AUGMENTATION * jnp.sum(excess)

    first_step = jnp.asarray(10 * SMOOTHING, objective.dtype)
    return replace(objective.with_steps(POLISH_STEPS), scalarize=smooth_maximum, first_step=first_step)


def _with_ranges(state: ParetoState, objectives: Array, counts: Array) -> ParetoState:
    lowest = jnp.min(jnp.where(counts[None], objectives, jnp.inf), axis=1)
    ranges = jnp.max(jnp.where(counts[None], objectives, -jnp.inf), axis=1) - lowest
    is_seen = ranges > 64 * jnp.finfo(ranges.dtype).eps * jnp.abs(lowest)
    ranges = jnp.where(is_seen, ranges, state.ranges)
    return replace(state, lowest=jnp.where(jnp.isinf(lowest), 0, lowest), ranges=ranges)


def _spread(rows: Array) -> Array:
    """The geometric mean distance between a column's successive values, which one pole cannot sway."""
    distances = jnp.abs(rows - jnp.roll(rows, 1, axis=0))
    counts = jnp.isfinite(distances) & (distances > 0)
    counted = jnp.sum(counts, axis=0, dtype=rows.dtype)
    logs = jnp.sum(jnp.where(counts, jnp.log(distances), 0), axis=0) / nonzero(counted)
    return jnp.where(jnp.any(counts, axis=0), jnp.exp(logs), 0)
