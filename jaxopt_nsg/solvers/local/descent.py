"""The line-search method: any direction, any search and any oracle in one state machine.

    x ← x + t d,  with d from the direction, t from the search, and the gradient g from the oracle.

A pass evaluates one point, in `try_step`. If the search accepts it, `accept_step` moves there and starts the
next search. So the objective appears once in the program, and a run can stop between any two evaluations.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.numerics import dot, max_abs
from jaxopt_nsg.base.pytree import select, user_function, when
from jaxopt_nsg.base.recipe import part
from jaxopt_nsg.core.ledger import Ledger, Point
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.scaling import within
from jaxopt_nsg.core.solver import Solver
from jaxopt_nsg.core.status import Status, first_status
from jaxopt_nsg.core.stopping import CONFIRMATIONS
from jaxopt_nsg.directions.base import Direction, move_to
from jaxopt_nsg.directions.feasible import FeasibleDirection
from jaxopt_nsg.directions.spectral import Spectral
from jaxopt_nsg.inputs.terms import set_term
from jaxopt_nsg.line_searches.base import Line, LineSearch
from jaxopt_nsg.oracles.base import Estimate, Oracle
from jaxopt_nsg.oracles.spsa import in_every_direction
from jaxopt_nsg.oracles.verification import Verified, oracle_or_default
from jaxopt_nsg.sets.box import stepped
from jaxopt_nsg.solvers.local import proximal_step
from jaxopt_nsg.solvers.local.parts import (
    DescentState,
    Parts,
    gradient_change,
    gradient_cost,
    gradient_if,
    nominate,
    working_gradient,
)

FRESH_DECREASE = 0.05
"""The share of its predicted decrease that a step without curvature must make. Otherwise it could leap over
the valley, onto a plateau that is a little lower."""
PATIENCE = 10
"""This many steps in a row that gain nothing beyond rounding count as a failed search."""


@part
class Descent(Solver[DescentState]):
    direction: Direction
    line_search: LineSearch
    oracle: Oracle | None = None
    projection: Callable[[Any], Any] | None = user_function("x", default=None)

    @property
    def oracles(self) -> list[Any]:
        return [self.oracle]

    @property
    def has_projection(self) -> bool:
        return self.projection is not None

    @property
    def is_proximal(self) -> bool:
        return isinstance(self.direction, Spectral)

    def check(self, objective: Objective) -> None:
        others = objective.has_open_constraints or objective.box is not None or objective.proximal is not None
        if self.projection is not None and others:
            raise ValueError(
                "projection= stands alone. To combine it with bounds, constraints or a regularizer, pass "
                "jn.ConvexSet(projection) among the constraints, and leave solver unset."
            )
        super().check(objective)
        self.direction.check(objective)

    def is_noisy(self, state: DescentState, ledger: Ledger) -> Array:
        return state.noisy

    def posed(self, objective: Objective) -> Objective:
        if self.projection is None:
            return objective
        return objective.with_terms([set_term("projection", self.projection, objective.model.layout)])

    def init(self, objective: Objective, x: Array) -> DescentState:
        return self._parts(objective).first_state(x)

    def init_after(
        self, objective: Objective, x: Array, earlier: DescentState, is_alike: Array
    ) -> DescentState:
        state, learnt = self.init(objective, x), earlier.direction_state
        keeps = is_alike & (earlier.status == Status.CONVERGED) & self.direction.is_reusable(learnt)
        return replace(state, is_fresh=~keeps, direction_state=select(keeps, learnt, state.direction_state))

    def cost(self, objective: Objective, state: DescentState, ledger: Ledger) -> Array:
        # The smallest budget still buys the value at the start.
        rest = gradient_cost(self._parts(objective), state, ledger) - repeats_start(state)
        return jnp.where(ledger.nfev == 0, 1, 1 + rest)

    def step(self, objective: Objective, state: DescentState, ledger: Ledger) -> tuple[DescentState, Ledger]:
        # A variable that has come further than its scale may go on as far again.
        scale = within(jnp.maximum(state.lengths, jnp.abs(state.x - state.origin)), state.lengths, None)
        return try_step(self._parts(replace(objective, scale=scale)), state, ledger)

    def observe(self, objective: Objective, state: DescentState) -> dict[str, Array]:
        of_oracle = self._parts(objective).gradients.oracle.observe(state.oracle_state.inner)
        of_search = self.line_search.observe(state.search_state)
        return of_oracle | of_search | self.direction.observe(state.direction_state) | {"x": state.x}

    def _parts(self, objective: Objective) -> Parts:
        objective = self.posed(objective)
        oracle = oracle_or_default(self.oracle, objective)
        # A prox weighs each variable's slope against the regularizer's, so it needs them all.
        gradients = Verified(in_every_direction(oracle) if objective.is_regularized else oracle, objective)
        return Parts(objective, self.direction, self.line_search, gradients)


def repeats_start(state: Any) -> Array:
    """Whether the start's value was all that an earlier budget could buy.

    Its gradient needs that value again. Counting it only once keeps a resumed run equal to an unbroken one.
    """
    return state.trials < 0


def try_step(parts: Parts, before: DescentState, ledger: Ledger) -> tuple[DescentState, Ledger]:
    """Evaluate the search's next step t, with its gradient if that is wanted, and accept or reject it."""
    objective, search, line = parts.objective, parts.search, before.line
    is_forced = before.forced_step >= 0
    t = jnp.where(is_forced, before.forced_step, before.search_state.step)
    x, heading = along(objective, parts.direction, before, t, snaps=parts.direction.takes_scaled_moves)
    if parts.follows_prox:
        x, heading = proximal_step.point_on_path(parts, before, t), before.direction
    ledger = ledger.charge(values=-repeats_start(before).astype(jnp.int32))
    site, ledger = parts.gradients.oracle.visit(objective, x, ledger)
    value = site.point.value
    if not parts.gradients.oracle.partial(objective):
        leaps = before.is_fresh & ~is_forced & ~before.noisy & ~line.decreases(t, value, FRESH_DECREASE)
        value = jnp.where(leaps & (value < line.value), jnp.inf, value)

    affordable = gradient_cost(parts, before, ledger) <= objective.limits.max_evals - ledger.cost
    is_promising = is_forced | search.needs_slope(before.search_state, line, value)
    wanted = jnp.isfinite(value) & affordable & is_promising
    point, estimate, state, ledger = gradient_if(wanted, parts, site, before, ledger)
    g = working_gradient(parts, estimate, state)
    s, y = x - state.x, g - state.gradient
    slope = line.slope + dot(y, heading) if parts.follows_prox else dot(g, heading)
    value = jnp.where(jnp.isfinite(slope + point.value), value, jnp.inf)

    # Each branch asks the search again, so that it computes only what that branch needs.
    update = lambda: search.update(state.search_state, line, value, slope)

    def accept() -> DescentState:
        return accept_step(parts, replace(state, search_state=update()[1]), point, estimate, t, s, y)

    def reject() -> DescentState:
        is_lowest, waits = ~is_forced & (value < state.lowest_value), ~affordable & jnp.isfinite(value)
        restored = parts.gradients.after_trial(state.oracle_state, before.oracle_state)
        return replace(
            state,
            oracle_state=select(t > 0, restored, state.oracle_state),
            best=select(state.at_start, point, state.best),
            search_state=update()[1],
            trials=jnp.where(waits, -1, jnp.where(is_forced, search.max_trials, state.trials + 1)),
            lowest_step=jnp.where(is_lowest, t, state.lowest_step),
            lowest_value=jnp.where(is_lowest, value, state.lowest_value),
        )

    state = jax.lax.cond(wanted & jnp.isfinite(value) & (is_forced | update()[0]), accept, reject)
    has_failed = (state.trials >= search.max_trials) | (state.idle >= PATIENCE)
    has_failed |= (state.forced_step < 0) & ~((state.search_state.step > 0) & (state.line.slope < 0))
    return when(has_failed & (state.status < 0), lambda state: recover(parts, state), state), ledger


def accept_step(
    parts: Parts, state: DescentState, point: Point, estimate: Estimate, t: Array, s: Array, y: Array
) -> DescentState:
    """Move to `point`, and start the search along the next direction d."""
    objective, before = parts.objective, state
    state = when(state.at_start, lambda state: _begun(parts, state, point, estimate), state)
    units, g = parts.units(state), working_gradient(parts, estimate, state)
    y, reliable = gradient_change(parts, state, point, estimate, s, y)
    # A run may have inherited its direction's memory. After its start, a step of 0 forgets that.
    fresh = (t == 0) & (state.is_fresh | ~before.at_start)
    decrease = state.line.value - point.value
    move = replace(move_to(objective, point.x, g, s, y, decrease, t, fresh), reliable=reliable)
    if parts.follows_prox:
        slope, direction_state, target = proximal_step.turn(parts, state, move)
        state, d, first = replace(state, target=target), target.prox.x - point.x, 1.0
        optimality, longest = target.optimality, jnp.ones_like(slope)
    else:
        scaled = move.in_units(units, 1 / units)
        d, first, direction_state = parts.direction.turn(state.direction_state, scaled)
        d *= units
        slope = dot(g, d)
        optimality, longest = limits_of(parts.direction, direction_state, objective, point.x, estimate)

    of_prox = 0 if state.target is None else state.target.prox.error
    error = objective.model.resolution * jnp.abs(point.value) + of_prox
    slack = 2 * (error if state.noise is None else error + state.noise.sigma)
    usable_slope = jnp.where(jnp.isfinite(slope), slope, 0)
    line = Line(point.value, usable_slope, jnp.minimum(first, longest), longest, slack)
    oracle_state = parts.gradients.follow(state.oracle_state, point.x, s)
    if parts.feasible_direction is None:
        oracle_state = parts.gradients.watch_bounds(oracle_state, point.x, allowed=~state.noisy)
    is_lower = (point.value < state.best.value - slack) | state.noisy
    is_level = jnp.abs(state.line.value - point.value) <= slack
    state = replace(
        state,
        x=point.x,
        nit=state.nit + (t > 0),
        promise=-line.slope * line.first,
        gradient=g,
        direction=jnp.where(jnp.isfinite(slope), d, 0),
        line=line,
        forced_step=jnp.full_like(t, -1),
        is_fresh=fresh,
        trials=jnp.int32(0),
        lowest_value=point.value,
        idle=jnp.where(is_lower | (optimality < state.least_optimality), 0, state.idle + is_level),
        least_optimality=jnp.where(is_lower, optimality, jnp.minimum(optimality, state.least_optimality)),
        direction_state=direction_state,
        search_state=parts.search.start(state.search_state, line),
        oracle_state=oracle_state,
    )
    return _claim(parts, state, point, estimate, optimality)


def _begun(parts: Parts, state: DescentState, point: Point, estimate: Estimate) -> DescentState:
    pull = parts.proximal.pull(state.lengths) if parts.objective.is_regularized else 0
    size = max_abs((jnp.abs(estimate.gradient) + pull) * state.lengths)
    size = jnp.where((size > jnp.finfo(size.dtype).tiny) & jnp.isfinite(size), size, 1)
    extent = state.extent.having_seen(jnp.maximum(jnp.abs(point.value), size))
    return replace(state, units=state.lengths * jax.lax.rsqrt(size), extent=extent, start_value=point.value)


def _claim(
    parts: Parts, state: DescentState, point: Point, estimate: Estimate, optimality: Array
) -> DescentState:
    """End the run if the gradient is small, or the next step would be lost in rounding, or x is far."""
    limits, is_whole = parts.objective.limits, parts.gradients.is_whole(state.oracle_state)
    is_lost = (16 * state.promise < state.line.slack) & ~state.is_fresh & ~state.noisy & is_whole
    vanishes = claims = (optimality <= limits.tol) | (is_lost & jnp.logical_not(limits.requires_tol))
    if not parts.gradients.oracle.exact:
        refined, is_better = parts.gradients.refine(state.oracle_state, state.x, 0.0)
        claims &= jnp.logical_not(is_better) & ~state.noisy
        repeats = vanishes & is_better & ~state.noisy
        oracle_state = select(repeats, refined, state.oracle_state)
        forced_step = jnp.where(repeats, 0, state.forced_step)
        state = replace(state, oracle_state=oracle_state, forced_step=forced_step)
    if state.noise is not None:
        state = replace(state, confirmations=jnp.where(vanishes, state.confirmations + 1, 0))
        claims &= ~state.noisy | (state.confirmations >= CONFIRMATIONS)
    state = nominate(parts, state, point, estimate, jnp.where(is_whole, optimality, jnp.inf), claims)
    status = first_status((claims, Status.CONVERGED), (state.extent.is_exceeded(point), Status.UNBOUNDED))
    return replace(state, status=status)


def recover(parts: Parts, state: DescentState) -> DescentState:
    """After a failed search: take its lowest trial, or look again with a better gradient, or claim."""
    salvages = (state.forced_step < 0) & (state.lowest_value < state.line.value - state.line.slack)
    # Under noise a failure is ordinary. It counts as a step, so that a budget of steps still ends the run.
    is_chance = ~salvages & state.noisy & ~state.at_start
    refines = ~salvages & ~is_chance
    refined, is_better = parts.gradients.refine(state.oracle_state, state.x, 0.1)
    is_stuck = refines & jnp.logical_not(is_better)
    has_value = jnp.isfinite(state.best.value)
    # Differences may be undefined only because the scale is wrong, which is for the supervisor to find.
    is_undefined = state.at_start & (~has_value | (is_stuck & parts.gradients.oracle.exact))
    return replace(
        state,
        nit=state.nit + is_chance,
        status=first_status((is_undefined, Status.NON_FINITE), (is_stuck, Status.STALLED)),
        forced_step=jnp.where(salvages, state.lowest_step, 0),
        trials=jnp.int32(0),
        idle=jnp.int32(0),
        oracle_state=select(refines, refined, state.oracle_state),
    )


def limits_of(
    direction: Direction, state: Any, objective: Objective, x: Array, estimate: Estimate
) -> tuple[Array, Array]:
    """The first-order measure at `x`, and the longest step along the direction that is feasible."""
    if isinstance(direction, FeasibleDirection):
        return state.feasible_step.optimality, state.feasible_step.longest
    optimality = max_abs(objective.projected_gradient(x, estimate.gradient))
    return optimality, jnp.full_like(optimality, jnp.inf if objective.proximal is None else 1)


def along(
    objective: Objective, direction: Direction, state: Any, step: Array, snaps: bool = False
) -> tuple[Array, Array]:
    """The point at `step`, and the heading of the path there, which bends at each bound that it meets."""
    shift = step * state.direction
    if isinstance(direction, FeasibleDirection):
        return objective.clip(direction.trial(state.direction_state, state.x, shift)), state.direction
    straight = state.x + shift
    x = objective.clip(straight)
    if objective.box is None:
        return x, state.direction
    heading = jnp.where(x == straight, state.direction, 0)
    return stepped(objective.box, state.x, shift) if snaps else x, heading
