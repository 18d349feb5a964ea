"""The Levenberg-Marquardt method as a trust region (Moré, 1978):

    s = argmin ‖r + J s‖  subject to  ‖D s‖ ≤ Δ  and the bounds,       ρ = actual decrease / predicted.

A pass evaluates one trial. If that is lower, it also finds the Jacobian there, and then plans the next.
"""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base import checks
from jaxopt_nsg.base.pytree import pytree, select, static, when
from jaxopt_nsg.base.recipe import maker
from jaxopt_nsg.core.ledger import Ledger, Point
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.solver import Solver, opening
from jaxopt_nsg.core.status import RUNNING, Status, first_status
from jaxopt_nsg.oracles.base import Oracle, read_oracle
from jaxopt_nsg.oracles.exact import Autodiff
from jaxopt_nsg.oracles.intervals import ORDER
from jaxopt_nsg.oracles.jacobian import (
    Jacobian,
    first_intervals,
    gives_jacobians,
    linearize,
    visit_exactly,
)
from jaxopt_nsg.oracles.rows import oracle_for_rows
from jaxopt_nsg.solvers.least_squares import dense, matrix_free
from jaxopt_nsg.solvers.least_squares.differences import differentiate, seeks_intervals
from jaxopt_nsg.solvers.least_squares.state import (
    Differences,
    FitState,
    Linear,
    Region,
    Trial,
    allowed_gain,
    norm_of,
    residuals_of,
)
from jaxopt_nsg.solvers.least_squares.trials import (
    GOOD,
    POOR,
    Carry,
    Linearizer,
    arrive,
    claim,
    correct,
    ratio,
    resized,
)
from jaxopt_nsg.supervisor.supervised import Help, Supervised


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
        differences = None
        if not oracle.exact:
            oracle_state = oracle.init(replace(objective, first_step=zero), x)
            differences = Differences(oracle_state, first_intervals(objective, x), no)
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
            differences=differences,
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
        is_affordable = (
            self._jacobian_cost(objective, state, ledger) <= objective.limits.max_evals - ledger.cost
        )
        at_start, is_forced = jnp.isinf(state.first_value), state.trial.is_forced

        rho = ratio(objective, state, point)
        corrects, correction = jnp.asarray(False), point.x
        if is_dense:
            may_correct = (rho < GOOD) & ~is_forced & ~state.trial.is_corrected & point.is_defined
            corrects, correction = when(
                may_correct, lambda _: correct(objective, before, point), (corrects, correction)
            )
        state = select(corrects | is_forced, state, resized(state, point, rho))
        moves = jnp.isfinite(point.value) & (is_forced | (rho > 0)) & ~corrects & is_affordable
        moved, ledger = when(
            moves, lambda carry: arrive(objective, point, linearize_at, *carry), (state, ledger)
        )
        is_unusable = moves & ~jnp.all(jnp.isfinite(moved.linear.norms))
        is_pending = False if state.differences is None else moves & seeks_intervals(moved)
        # A point without a Jacobian counts as one without a value.
        retreats = is_unusable & jnp.logical_not(is_pending)
        state = when(retreats, lambda _: resized(before, objective.blank(point.x), rho - jnp.inf), moved)
        moves &= ~retreats

        is_lost = is_forced & ~moves & (is_affordable | ~point.is_defined)
        is_negligible = before.trial.predicted <= allowed_gain(objective, before, before.here)
        has_failed = (
            ~is_forced & ~corrects & is_negligible & ((rho < POOR) | retreats) & (before.trial.predicted >= 0)
        )
        has_failed |= ~is_forced & ~(
            state.region.radius > objective.model.resolution**2 * norm_of(state.here)
        )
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
        own = self._oracle(objective).cost(objective, state.differences.oracle_state)
        return jnp.where(state.differences.are_precise | ledger.noisy, ORDER * objective.size, own)

    def _visit(
        self, objective: Objective, state: FitState, ledger: Ledger
    ) -> tuple[Point, Linearizer, Ledger]:
        x, oracle = state.trial.x, self._oracle(objective)
        if not oracle.exact:
            known = select(_waits(state), state.best, state.here)
            is_known = known.is_defined & jnp.all(x == known.x) & state.trial.is_forced
            point, ledger = when(~is_known, lambda both: objective.evaluate(x, both[1]), (known, ledger))
            return (
                point,
                lambda state, ledger: differentiate(objective, oracle, point, state, ledger),
                ledger,
            )
        # The Jacobian needs the start's value again. Counting it once keeps a resumed run exact.
        ledger = ledger.charge(values=-(_waits(state) & (not objective.may_be_noisy)).astype(jnp.int32))
        if self._is_matrix_free(objective):
            point, push, ledger = linearize(objective, x, ledger)
            return (
                point,
                lambda state, ledger: matrix_free.solve_at(objective, state, point, push, ledger),
                ledger,
            )
        point, jacobian, ledger = visit_exactly(objective, oracle, x, ledger)
        factor: Linearizer = lambda state, ledger: (
            dense.factor(objective, state, point, jacobian()),
            ledger.charge(gradients=1),
        )
        return point, factor, ledger


def _waits(state: FitState) -> Array:
    """Whether the start has its value, and not yet its Jacobian."""
    return jnp.isinf(state.first_value) & state.best.is_defined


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
    method = LevenbergMarquardt(
        read_oracle(oracle), None if matrix_free is None else checks.flag("matrix_free", matrix_free)
    )
    return Supervised(method, Help.FINISH)
