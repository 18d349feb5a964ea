"""The line-search method: any direction, any search and any oracle in one state machine.

    x ← x + t d,  with d from the direction, t from the search, and the gradient from the oracle.

A pass evaluates one point, in `try_step`. If the search accepts it, `accept_step` moves there and starts the
next search. So the objective appears once in the program, and a run can stop between any two evaluations.

Whatever is rare is left to `safeguards.review`: the stopping test, a probe, a new scale, a failed search. It
may ask for a *forced step*, which is taken whatever its value, as the start is.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.numerics import dot
from jaxopt_nsg.base.pytree import select, user_function, when, when_in_place
from jaxopt_nsg.base.recipe import part
from jaxopt_nsg.core.driver import may_go_on
from jaxopt_nsg.core.ledger import Ledger, Point
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.solver import Solver
from jaxopt_nsg.core.status import Status
from jaxopt_nsg.directions.base import Direction, FeasibleDirection, move_to
from jaxopt_nsg.directions.spectral import Spectral
from jaxopt_nsg.inputs.terms import set_term
from jaxopt_nsg.line_searches.base import Line, LineSearch
from jaxopt_nsg.oracles.base import Estimate, Oracle
from jaxopt_nsg.oracles.spsa import in_every_direction
from jaxopt_nsg.oracles.verification import Verified, oracle_or_default
from jaxopt_nsg.solvers.local import proximal_step
from jaxopt_nsg.solvers.local.estimates import gradient_change, gradient_cost, gradient_if, nominate
from jaxopt_nsg.solvers.local.parts import Parts
from jaxopt_nsg.solvers.local.safeguards.convergence import is_far, measure_optimality
from jaxopt_nsg.solvers.local.safeguards.review import review
from jaxopt_nsg.solvers.local.safeguards.search import (
    count_idle_steps,
    has_leapt,
    is_leap,
    shorten_if_lost,
    slack_of,
)
from jaxopt_nsg.solvers.local.state import SECANT, DescentState, Pass, first_state, without_x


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

    def init(self, objective: Objective, x: Array) -> DescentState:
        return first_state(self._parts(objective), x)

    def init_with(self, objective: Objective, x: Array, direction_state: Any) -> DescentState:
        return replace(self.init(objective, x), direction_state=direction_state)

    def init_after(
        self, objective: Objective, x: Array, earlier: DescentState, is_alike: Array
    ) -> DescentState:
        state, learnt = self.init(objective, x), earlier.direction_state
        keeps = is_alike & (earlier.status == Status.CONVERGED) & self.direction.is_reusable(learnt)
        return replace(
            state, reset_direction=~keeps, direction_state=select(keeps, learnt, state.direction_state)
        )

    def cost(self, objective: Objective, state: DescentState, ledger: Ledger) -> Array:
        # The smallest budget still buys the value at the start.
        rest = gradient_cost(self._parts(objective), state, ledger) - repeats_start(state)
        return jnp.where(ledger.nfev == 0, 1, 1 + rest)

    def step(self, objective: Objective, state: DescentState, ledger: Ledger) -> tuple[DescentState, Ledger]:
        state, ledger, made = try_step(self._parts(objective, state), state, ledger)
        return when_in_place(made.is_due, lambda state: self._review(objective, state, made), state), ledger

    def steps_unwatched(
        self, objective: Objective, state: DescentState, ledger: Ledger
    ) -> tuple[DescentState, Ledger]:
        """Passes up to the next review. Their loop then carries nothing that only reviews change."""
        if not self._parts(objective).gradients.oracle.exact:
            return self.step(objective, state, ledger)
        one = lambda carry: try_step(self._parts(objective, carry[0]), *carry[:2])
        goes_on = lambda carry: ~carry[2].is_due & may_go_on(self, objective, carry[0], carry[1], ledger.cost)
        state, spent, made = jax.lax.while_loop(goes_on, one, (state, ledger, Pass.none(state)))
        return when_in_place(made.is_due, lambda state: self._review(objective, state, made), state), spent

    def observe(self, objective: Objective, state: DescentState) -> dict[str, Array]:
        of_oracle = self._parts(objective).gradients.observe(state.oracle_state)
        of_search = self.line_search.observe(state.search_state)
        return of_oracle | of_search | self.direction.observe(state.direction_state) | {"x": state.x}

    def _review(self, objective: Objective, state: DescentState, made: Pass) -> DescentState:
        return review(self._parts(objective, state), state, made)

    def _parts(self, objective: Objective, state: DescentState | None = None) -> Parts:
        if state is not None:
            objective = replace(objective, scale=state.scale.lengths * state.scale.growth)
        if self.projection is not None:
            objective = objective.with_terms(
                [set_term("projection", self.projection, objective.model.layout)]
            )
        oracle = oracle_or_default(self.oracle, objective)
        # A prox weighs each variable's slope against the regularizer's, so it needs them all.
        gradients = Verified(in_every_direction(oracle) if objective.is_regularized else oracle, objective)
        return Parts(objective, self.direction, self.line_search, gradients)


def repeats_start(state: DescentState) -> Array:
    """Whether the start's value was all that an earlier budget could buy.

    Its gradient needs that value again. Counting it only once keeps a resumed run equal to an unbroken one.
    """
    return state.trials < 0


def try_step(parts: Parts, before: DescentState, ledger: Ledger) -> tuple[DescentState, Ledger, Pass]:
    """Evaluate the search's next step, with its gradient if that is wanted, and accept or reject it."""
    objective, search, line = parts.objective, parts.search, before.line
    is_forced, looks = before.forced_step >= 0, before.looks
    step = jnp.where(is_forced, before.forced_step, before.search_state.step)
    x, heading = along(objective, parts.direction, before, step, snaps=parts.rescales)
    if parts.follows_prox:
        x, heading = proximal_step.point_on_path(parts, before, step, x), before.direction
    ledger = ledger.charge(values=-repeats_start(before).astype(jnp.int32))
    site, ledger = parts.gradients.oracle.visit(objective, x, ledger)
    value = site.point.value
    undefined = jnp.isinf(value)

    affordable = gradient_cost(parts, before, ledger) <= objective.limits.max_evals - ledger.cost
    is_promising = search.needs_slope(before.search_state, line, value)
    leaps = (is_promising | (value < line.value)) & ~is_forced & is_leap(parts, before, step, value)
    wanted = ~undefined & affordable & (is_forced | is_promising) & ~leaps
    wanted &= jnp.logical_not(looks) | (before.look == SECANT)
    point, estimate, state, ledger = gradient_if(wanted, parts, site, before, ledger)
    gradient = parts.working_gradient(estimate, state)
    s, y, slope = x - state.x, gradient - state.gradient, dot(gradient, heading)
    if parts.follows_prox:
        slope = line.slope + dot(y, heading)
    usable = jnp.isfinite(slope + point.value) & ~(~is_forced & has_leapt(parts, state, estimate, heading))
    value = jnp.where(usable & ~leaps, value, jnp.inf)

    # Each branch asks the search again, so that XLA computes in it only what that branch needs.
    update = lambda: search.update(state.search_state, line, value, slope)

    def accept() -> tuple[DescentState, Array]:
        return accept_step(parts, replace(state, search_state=update()[1]), point, estimate, step, s, y)

    def reject() -> tuple[DescentState, Array]:
        is_lowest = ~is_forced & (value < state.lowest_value)
        tried = replace(
            state,
            best=select(state.at_start, point, state.best),
            search_state=select(looks, state.search_state, update()[1]),
            trials=jnp.where(is_forced, 0, state.trials + 1),
            lowest_step=jnp.where(is_lowest, step, state.lowest_step),
            lowest_value=jnp.where(is_lowest, value, state.lowest_value),
        )
        tried = shorten_if_lost(parts, tried, step, site.point.value)
        exhausted = is_forced | (tried.trials >= search.max_trials) | ~(tried.search_state.step > 0)
        waits = ~affordable & ~undefined
        return replace(tried, trials=jnp.where(waits, -1, tried.trials)), exhausted & ~waits

    accepted = wanted & usable & (is_forced | update()[0]) & jnp.logical_not(looks)
    state, is_due = jax.lax.cond(accepted, accept, reject)
    kept = None if parts.gradients.oracle.exact else estimate
    return (
        state,
        ledger,
        Pass(is_due, without_x(point), kept, step, s, y, line.value, before.best.value, is_forced, accepted),
    )


def accept_step(
    parts: Parts, state: DescentState, point: Point, estimate: Estimate, step: Array, s: Array, y: Array
) -> tuple[DescentState, Array]:
    """The state at `point`, and whether it needs a review."""
    objective, scale = parts.objective, state.scale
    if parts.tests:
        pull = parts.proximal.pull(scale.lengths) if objective.is_regularized else 0
        resize = lambda scale: scale.from_first_slopes(jnp.abs(estimate.gradient) + pull)
        scale = when(jnp.isinf(state.first_size), resize, scale)
        state = replace(state, scale=scale)
    units, gradient = parts.units(state.scale), parts.working_gradient(estimate, state)
    y, reliable = gradient_change(parts, state, point, estimate, s, y)
    # At the start, `reset_direction` alone decides: a run may have inherited its direction's memory.
    fresh = state.reset_direction | state.is_on_ray | ((step == 0) & ~state.at_start)
    move = move_to(objective, point.x, gradient, s, y, state.line.value - point.value, step, fresh)
    move = replace(move, reliable=reliable)
    if parts.follows_prox:
        slope, direction_state, target = proximal_step.turn(parts, state, move)
        state, direction, first = replace(state, target=target), target.prox.x - point.x, 1.0
    else:
        move = move.in_units(units, parts.per_unit(state.scale))
        direction, first, direction_state = parts.direction.turn(state.direction_state, move)
        direction *= units
        slope = dot(gradient, direction)
    usable = jnp.isfinite(slope)

    if parts.feasible_direction is not None:
        longest = parts.feasible_direction.longest(direction_state)
    else:
        longest = jnp.full_like(slope, 1 if parts.has_prox else jnp.inf)
    start_value = jnp.where(state.at_start, point.value, state.start_value)
    slack = slack_of(parts, state, point.value, start_value)
    line = Line(point.value, jnp.where(usable, slope, 0), jnp.minimum(first, longest), longest, slack)

    oracle_state = parts.gradients.follow(state.oracle_state, point.x, s)
    if parts.feasible_direction is None:
        oracle_state = parts.gradients.watch_bounds(oracle_state, point.x, allowed=~state.noisy)
    first_size = jnp.maximum(jnp.abs(point.value), state.scale.size)
    arrived = replace(
        state,
        x=point.x,
        nit=state.nit + ((step > 0) & jnp.logical_not(state.is_probing)),
        promise=-line.slope * line.first,
        gradient=gradient,
        direction=jnp.where(usable, direction, 0),
        line=line,
        forced_step=jnp.full_like(step, -1),
        reset_direction=jnp.asarray(False),
        is_fresh=move.fresh,
        is_checked=jnp.asarray(parts.gradients.is_conclusive(state.oracle_state)),
        trials=jnp.int32(0),
        first_size=jnp.where(jnp.isinf(state.first_size), first_size, state.first_size),
        lowest_value=point.value,
        start_value=start_value,
        direction_state=direction_state,
        search_state=parts.search.start(state.search_state, line),
        oracle_state=oracle_state,
    )
    if parts.tests:
        first_value = jnp.where(state.at_start, point.value, state.evidence.first_value)
        arrived = replace(arrived, evidence=replace(state.evidence, first_value=first_value))
    arrived, is_level = count_idle_steps(parts, arrived, state, step)
    optimality = measure_optimality(parts, arrived, point, estimate)
    is_due = (
        is_level
        | (optimality <= objective.limits.tol)
        | ~(line.slope < 0)
        | state.is_probing
        | is_far(arrived)
    )
    is_due |= (step == 0) & ~state.at_start | (arrived.failures > 0) | (not parts.gradients.oracle.exact)
    if parts.rescales:
        is_due |= arrived.nit >= jnp.minimum(state.scale.next_check, state.last_step)
    return nominate(parts, arrived, point, estimate, optimality), is_due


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
    if snaps:
        # A step to a bound has been scaled there and back, and may fall short by its rounding.
        (lower, upper), beyond = objective.box, straight + 4 * jnp.finfo(x.dtype).eps * shift
        x = jnp.where(beyond <= lower, lower, jnp.where(beyond >= upper, upper, x))
    return x, heading
