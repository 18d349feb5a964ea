"""The Levenberg-Marquardt method as a trust region (Moré, 1978):

    s = argmin ‖r + J s‖  subject to  ‖D s‖ ≤ Δ  and the bounds,       ρ = actual decrease / predicted.

A pass evaluates one trial. If that is lower, it also finds the Jacobian there, and then plans the next.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base import checks
from jaxopt_nsg.base.numerics import first_known, max_abs, nonzero, row_norms
from jaxopt_nsg.base.pytree import pytree, select, static, when
from jaxopt_nsg.base.recipe import maker
from jaxopt_nsg.core.ledger import Ledger, Point
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.solver import Solver, opening
from jaxopt_nsg.core.status import RUNNING, Status, first_status
from jaxopt_nsg.line_searches.base import parabola_minimum
from jaxopt_nsg.oracles.base import Oracle, read_oracle
from jaxopt_nsg.oracles.exact import Autodiff, linearize
from jaxopt_nsg.oracles.jacobian import (
    Differences,
    Jacobian,
    estimate_jacobian,
    first_intervals,
    gives_jacobians,
    measure_jacobian,
    oracle_for_rows,
    visit_exactly,
)
from jaxopt_nsg.solvers.least_squares import dense, matrix_free
from jaxopt_nsg.solvers.least_squares.state import (
    FitState,
    Linear,
    Region,
    Trial,
    allowed_gain,
    norm_of,
    residuals_of,
    rounding,
)
from jaxopt_nsg.supervisor.supervised import Help, Supervised

POOR, GOOD, EXACT = 0.25, 0.75, 1e-3
"""Δ shrinks if ρ is below the first, and grows if it is above the second: tenfold, if it is this near 1."""
PATIENCE = 10
"""This many steps in a row that gain nothing beyond rounding show that a fit is stuck."""
SUSPICIOUS = 4
"""After this many rejections in a row, an estimated Jacobian is measured again."""

Carry = tuple[FitState, Ledger]
Linearizer = Callable[[FitState, Ledger], Carry]
"""Gives the state the model at the point just evaluated."""


@pytree
class LevenbergMarquardt(Solver[FitState]):
    oracle: Oracle | None = None
    matrix_free: bool | None = static(default=None)

    @property
    def oracles(self) -> list[Any]:
        return [self.oracle]

    def check(self, objective: Objective) -> None:
        if objective.model.residuals is None or objective.model.residuals.fit.is_front:
            raise ValueError(
                "jn.levenberg_marquardt() needs residuals. Call jn.least_squares(residuals, x0)."
            )
        if objective.constraints is not None:
            raise ValueError("constraints: jn.levenberg_marquardt() honours bounds only. Leave solver unset.")
        if not gives_jacobians(self._oracle(objective)):
            raise ValueError("oracle: a Jacobian of your own must come from jn.user_gradient.")
        if self.matrix_free and not self._has_products(objective):
            raise ValueError(
                "matrix_free needs jn.autodiff(), and residuals that JAX can differentiate in forward mode."
            )
        if not self._is_matrix_free(objective):
            advice = "Leave solver unset, or name jn.lbfgs()."
            residuals_of(objective).require_dense(objective.size, "This jn.levenberg_marquardt()", advice)

    def suits(self, objective: Objective) -> bool:
        """Whether it is the default for this problem."""
        residuals = objective.model.residuals
        is_noisy = objective.model.has_key or any(box.noisy for box in objective.black_boxes)
        if (
            residuals is None
            or residuals.fit.is_front
            or objective.constraints is not None
            or objective.proximal is not None
            or is_noisy
        ):
            return False
        fits = self._is_matrix_free(objective) or residuals.can_be_dense(objective.size)
        return fits and gives_jacobians(self._oracle(objective))

    def default_steps(self, objective: Objective) -> int:
        return 2000

    def init(self, objective: Objective, x: Array) -> FitState:
        fields, oracle = opening(objective, x), self._oracle(objective)
        count, no, zero = jnp.int32(0), jnp.asarray(False), jnp.zeros((), x.dtype)
        return FitState(
            **fields,
            here=fields["best"],
            linear=Linear(jnp.zeros_like(x), jnp.zeros_like(x), zero + jnp.inf, no),
            model=(matrix_free.Products if self._is_matrix_free(objective) else dense.DenseModel).blank(
                objective
            ),
            region=Region.open(x),
            trial=Trial.forced(x),
            origin=x,
            first_value=zero + jnp.inf,
            level=count,
            rejections=count,
            differences=Differences.open(objective, oracle, x, first_intervals(objective, x)),
        )

    def cost(self, objective: Objective, state: FitState, ledger: Ledger) -> Any:
        # The smallest budget still buys the value at the start.
        return jnp.where(ledger.nfev == 0, 1, self._jacobian_cost(objective, state, ledger) + ~_waits(state))

    def decrement(self, objective: Objective, state: FitState) -> tuple[Array, Array]:
        """JᵀJ misses curvature where J is singular, and cannot tell a maximum that no step has led to."""
        is_whole = ~state.linear.is_deficient & (state.here.value < state.first_value)
        return jnp.where(is_whole, state.linear.gain, jnp.inf), state.linear.norms

    def keeps_jacobian(self, objective: Objective) -> bool:
        return not self._is_matrix_free(objective)

    def jacobian(self, objective: Objective, state: FitState) -> tuple[Array, Jacobian]:
        return state.here.x, state.model.jacobian

    def observe(self, objective: Objective, state: FitState) -> dict[str, Array]:
        return {"x": state.x, "radius": state.region.radius}

    def step(self, objective: Objective, state: FitState, ledger: Ledger) -> Carry:
        before, is_dense = state, not self._is_matrix_free(objective)
        point, linearize_at, ledger = self._visit(objective, state, ledger)
        left = objective.limits.max_evals - ledger.cost
        is_affordable = self._jacobian_cost(objective, state, ledger) <= left
        at_start, is_forced = jnp.isinf(state.first_value), state.trial.is_forced

        rho = ratio(objective, state, point)
        corrects, correction = jnp.asarray(False), point.x
        if is_dense:
            may_correct = (rho < GOOD) & ~is_forced & ~state.trial.is_corrected & point.is_defined
            corrected = lambda _: correct(objective, before, point)
            corrects, correction = when(may_correct, corrected, (corrects, correction))
        state = select(corrects | is_forced, state, resized(state, point, rho))
        moves = jnp.isfinite(point.value) & (is_forced | (rho > 0)) & ~corrects & is_affordable
        move = lambda carry: arrive(objective, point, linearize_at, *carry)
        moved, ledger = when(moves, move, (state, ledger))
        is_unusable = moves & ~jnp.all(jnp.isfinite(moved.linear.norms))
        is_pending = False if state.differences is None else moves & ~moved.differences.intervals.are_settled
        # A point without a Jacobian counts as one without a value.
        retreats = is_unusable & jnp.logical_not(is_pending)
        state = when(retreats, lambda _: resized(before, objective.blank(point.x), rho - jnp.inf), moved)
        moves &= ~retreats

        is_lost = is_forced & ~moves & (is_affordable | ~point.is_defined)
        is_negligible = before.trial.predicted <= allowed_gain(objective, before, before.here)
        falls_short = ((rho < POOR) | retreats) & (before.trial.predicted >= 0)
        has_failed = ~is_forced & ~corrects & is_negligible & falls_short
        least_radius = objective.model.resolution**2 * norm_of(state.here)
        has_failed |= ~is_forced & ~(state.region.radius > least_radius)
        state = replace(
            state,
            best=select(at_start, point, state.best),
            status=first_status((is_lost & at_start, Status.NON_FINITE), (is_lost, Status.STALLED)),
            rejections=jnp.where(moves, 0, state.rejections + ~(is_forced | corrects)),
        )

        def plan(state: FitState) -> FitState:
            if is_dense:
                state = replace(state, trial=replace(state.trial, is_forced=jnp.asarray(False)))
            state = claim(objective, state, has_failed)
            if is_dense:
                plans = (state.status == RUNNING) & ~state.trial.is_forced
                return when(plans, lambda state: dense.plan(objective, state), state)
            # The products at `here` are gone, so a shorter step needs them again.
            again = Trial.forced(state.here.x)
            return replace(state, trial=select(moves | state.trial.is_forced, state.trial, again))

        state = when((moves | ~is_forced) & ~corrects & jnp.logical_not(is_pending), plan, state)
        trial = select(corrects, replace(state.trial, x=correction, is_corrected=corrects), state.trial)
        return replace(state, trial=select(is_pending, Trial.forced(point.x), trial)), ledger

    def _oracle(self, objective: Objective) -> Oracle:
        return oracle_for_rows(self.oracle, objective)

    def _has_products(self, objective: Objective) -> bool:
        return isinstance(self._oracle(objective), Autodiff) and objective.model.traced.has_forward_mode

    def _is_matrix_free(self, objective: Objective) -> bool:
        if self.matrix_free is not None:
            return self.matrix_free
        return self._has_products(objective) and not residuals_of(objective).is_small(objective.size)

    def _jacobian_cost(self, objective: Objective, state: FitState, ledger: Ledger) -> Any:
        if state.differences is None:
            return state.model.cost if self._is_matrix_free(objective) else 1
        return state.differences.cost(objective, self._oracle(objective), ledger)

    def _visit(
        self, objective: Objective, state: FitState, ledger: Ledger
    ) -> tuple[Point, Linearizer, Ledger]:
        x, oracle = state.trial.x, self._oracle(objective)
        if not oracle.exact:
            known = select(_waits(state), state.best, state.here)
            is_known = known.is_defined & jnp.all(x == known.x) & state.trial.is_forced
            point, ledger = when(~is_known, lambda both: objective.evaluate(x, both[1]), (known, ledger))
            return point, partial(differentiate, objective, oracle, point), ledger
        # The Jacobian needs the start's value again. Counting it once keeps a resumed run exact.
        ledger = ledger.charge(values=-(_waits(state) & (not objective.may_be_noisy)).astype(jnp.int32))
        if self._is_matrix_free(objective):
            point, push, ledger = linearize(objective, lambda at: at.aux.residuals, x, ledger, forward=True)
            solve = lambda state, ledger: matrix_free.solve_at(objective, state, point, push, ledger)
            return point, solve, ledger
        point, jacobian, ledger = visit_exactly(objective, oracle, x, ledger)
        factor: Linearizer = lambda state, ledger: (
            dense.factor(objective, state, point, jacobian()),
            ledger.charge(gradients=1),
        )
        return point, factor, ledger


def _waits(state: FitState) -> Array:
    """Whether the start has its value, and not yet its Jacobian."""
    return jnp.isinf(state.first_value) & state.best.is_defined


def ratio(objective: Objective, state: FitState, point: Point) -> Array:
    """ρ. Below the rounding of f the model is the better judge, so there a step counts as good."""
    actual, predicted = state.here.value - point.value, state.trial.predicted
    is_hidden = jnp.maximum(jnp.abs(actual), jnp.abs(predicted)) <= rounding(objective, state)
    return jnp.where(is_hidden, 1, jnp.where(predicted > 0, actual / nonzero(predicted), -jnp.inf))


def correct(objective: Objective, state: FitState, point: Point) -> tuple[Array, Array]:
    """Whether a correction promises to make the step good, and its point."""
    x, value = dense.corrected(objective, state, point)
    return state.here.value - value > GOOD * state.trial.predicted, x


def resized(state: FitState, point: Point, rho: Array) -> FitState:
    trial, radius = state.trial, state.region.radius
    lowest = parabola_minimum(state.here.value, trial.slope, jnp.ones_like(rho), point.value)
    share = jnp.clip(lowest, 0.1, 0.5)
    longer = jnp.maximum(radius, jnp.where(jnp.abs(rho - 1) < EXACT, 10, 2) * trial.length)
    shorter = share * jnp.fmin(trial.length, radius)
    radius = jnp.where(rho > GOOD, longer, jnp.where(rho >= POOR, radius, shorter))
    return replace(state, region=replace(state.region, radius=radius))


def arrive(
    objective: Objective, point: Point, linearize_at: Linearizer, state: FitState, ledger: Ledger
) -> Carry:
    """Move to `point`, and find the model there."""
    before, is_step = state, ~state.trial.is_forced
    first_value = first_known(state.first_value, point.value)
    state, ledger = linearize_at(replace(state, first_value=first_value), ledger)
    is_level = before.here.value - point.value <= rounding(objective, before)
    return replace(
        state,
        x=point.x,
        here=point,
        nit=state.nit + is_step,
        promise=jnp.where(state.trial.is_forced, state.promise, state.trial.predicted),
        level=jnp.where(is_step, jnp.where(is_level, state.level + 1, 0), state.level),
    ), ledger


def claim(objective: Objective, state: FitState, has_failed: Array) -> FitState:
    """End the run at `here` if it should. It `has_failed` if even a negligible step fell short."""
    here, limits, gain = state.here, objective.limits, state.linear.gain
    optimality = max_abs(objective.projected_gradient(here.x, state.linear.gradient))
    passes = gain <= allowed_gain(objective, state, here)
    passes &= jnp.logical_not(limits.requires_tol) | (optimality <= limits.tol)
    # A zero of r at which J is singular is approached without end.
    has_vanished = here.value < objective.model.resolution**3 * state.first_value
    is_stuck = has_failed | (state.level >= PATIENCE) | has_vanished
    promise = jnp.where(jnp.isinf(gain), state.promise, gain)
    state = replace(state, best=here, optimality=optimality, promise=promise)
    status = first_status((passes, Status.CONVERGED), (is_stuck, Status.STALLED), otherwise=state.status)
    ended = replace(state, status=status)
    if state.differences is None:
        return ended
    refines = ~state.differences.are_precise & (passes | is_stuck | (state.rejections >= SUSPICIOUS))
    return select(refines, replace(state.restarted(here.x), differences=state.differences.refined()), ended)


def differentiate(
    objective: Objective, oracle: Oracle, point: Point, state: FitState, ledger: Ledger
) -> Carry:
    """The model at a point from an oracle that estimates, unless the differences are still unsettled."""
    last: Differences = state.differences
    first = first_intervals(objective, point.x).having_seen(last.intervals.sizes)
    first = first.having_seen(row_norms(point.aux.residuals[None]))
    narrow = replace(objective, scale=first.lengths)
    last = replace(last, intervals=select(last.are_precise | ledger.noisy, last.intervals, first))
    estimate = lambda oracle_state: estimate_jacobian(narrow, oracle, point, oracle_state, ledger)
    measure = lambda intervals: measure_jacobian(objective, point, intervals, ledger)
    jacobian, differences, spent = last.take(estimate, measure, ledger)
    factor = lambda state: dense.factor(objective, state, point, jacobian)
    return when(differences.intervals.are_settled, factor, replace(state, differences=differences)), spent


@maker()
def levenberg_marquardt(*, oracle: Oracle | None = None, matrix_free: bool | None = None) -> Solver:
    """The Levenberg-Marquardt method with bounds, for `jn.least_squares`.

    Args:
        oracle: autodiff unless given, or forward differences for a black box. One set of probes serves all
            residuals. SPSA draws a full set of pairs, since a Jacobian needs every direction.
        matrix_free: never form the Jacobian, and solve for each step by conjugate gradients. It needs
            autodiff. Left unset, it is chosen above 200 variables, or 33 million entries of the Jacobian.

    Returns:
        A solver for `jn.least_squares`.

    Example:
        >>> solver = jn.levenberg_marquardt(matrix_free=True)
        >>> print(solver)
        jn.levenberg_marquardt(matrix_free=True)
    """
    matrix_free = None if matrix_free is None else checks.flag("matrix_free", matrix_free)
    method = LevenbergMarquardt(read_oracle(oracle), matrix_free)
    return Supervised(method, Help.FINISH)
