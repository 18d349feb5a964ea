"""Stochastic approximation: step by a rule of the gradient, with no line search."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.numerics import max_abs
from jaxopt_nsg.base.pytree import pytree, select, static, when
from jaxopt_nsg.core.ledger import Ledger
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.solver import Solver, SolverState, opening
from jaxopt_nsg.core.status import Status, first_status
from jaxopt_nsg.oracles.base import Oracle, Site
from jaxopt_nsg.oracles.verification import Verified, oracle_or_default
from jaxopt_nsg.solvers.local.noise import Noise

MOST_RETREATS = 30
"""A run stalls after this many non-finite gradients in a row."""


class UpdateRule(ABC):
    """Turns gradients into steps."""

    @abstractmethod
    def init(self, objective: Objective, x: Array) -> Any: ...

    @abstractmethod
    def update(
        self, objective: Objective, state: Any, site: Site, gradient: Array
    ) -> tuple[Array, Array, Any]:
        """The step, whether it counts as an iteration, and the new state."""

    def tune(self, oracle: Oracle, objective: Objective, state: Any) -> Oracle:
        """The oracle, with any settings that the rule prescribes."""
        return oracle

    def check(self, objective: Objective) -> None:
        """Refuse a problem that this rule cannot honour."""
        return

    def cost(self, gradients: Verified, state: Any, oracle_state: Any, ledger: Ledger) -> Any:
        """The most that `prepare` spends."""
        return 0

    def prepare(
        self, gradients: Verified, state: Any, oracle_state: Any, x: Array, ledger: Ledger
    ) -> tuple[Any, Ledger]:
        """Make any evaluations of the rule's own, before the gradient at `x` is taken."""
        return state, ledger


@pytree
class ApproximationState(SolverState):
    previous: Array
    """The last iterate that was not refused."""
    previous_value: Array
    retreats: Array
    next_check: Array
    """The iteration before which a vanishing estimate is not verified again."""
    steepest: Array
    """The largest that the gradient has been."""
    rule_state: Any
    oracle_state: Any
    noise: Any


@pytree
class Approximation(Solver[ApproximationState]):
    rule: UpdateRule
    oracle: Oracle | None
    blocking: bool = static(default=False)
    averaging: bool = static(default=False)
    steps: int = static(default=15_000)

    evaluates_iterates: ClassVar[bool] = False

    @property
    def oracles(self) -> list[Any]:
        return [self.oracle]

    def check(self, objective: Objective) -> None:
        super().check(objective)
        self.rule.check(objective)

    def default_steps(self, objective: Objective) -> int:
        return self.steps

    def init(self, objective: Objective, x: Array) -> ApproximationState:
        rule_state, zero = self.rule.init(objective, x), jnp.zeros((), x.dtype)
        gradients = self._gradients(objective, rule_state)
        # Only what reads values needs to know their noise.
        oracle = gradients.oracle
        reads_values = self.blocking or (oracle.needs_value(objective) and not oracle.exact)
        return ApproximationState(
            **opening(objective, x),
            previous=x,
            previous_value=zero + jnp.inf,
            retreats=jnp.int32(0),
            next_check=jnp.int32(0),
            steepest=zero,
            rule_state=rule_state,
            oracle_state=gradients.init(x),
            noise=Noise.unknown(zero) if objective.may_be_noisy and reads_values else None,
        )

    def cost(self, objective: Objective, state: ApproximationState, ledger: Ledger) -> Any:
        gradients = self._gradients(objective, state.rule_state)
        repeats = 0 if state.noise is None else state.noise.cost(ledger)
        own = self.rule.cost(gradients, state.rule_state, state.oracle_state, ledger)
        return self._visits(gradients, state) + gradients.cost(state.oracle_state) + repeats + own

    def step(
        self, objective: Objective, state: ApproximationState, ledger: Ledger
    ) -> tuple[ApproximationState, Ledger]:
        gradients, x = self._gradients(objective, state.rule_state), state.x
        visits = self._visits(gradients, state)
        site, noise, ledger = self._visit(gradients, state, visits, ledger)
        prepared, ledger = self.rule.prepare(gradients, state.rule_state, state.oracle_state, x, ledger)
        estimate, oracle_state, ledger = gradients.estimate(site, state.oracle_state, ledger)
        step, counts, rule_state = self.rule.update(objective, prepared, site, estimate.gradient)

        value = site.point.value
        undefined = ~jnp.all(jnp.isfinite(estimate.gradient + step)) | (visits & jnp.isinf(value))
        blocked = self.blocking and ~undefined & (value > state.previous_value + 2 * site.noise)
        optimality = jnp.where(undefined, 0, max_abs(objective.projected_gradient(x, estimate.gradient)))
        steepest, is_whole = jnp.maximum(state.steepest, optimality), gradients.is_whole(oracle_state)
        goal = objective.limits.tol * jnp.minimum(steepest, 1)
        vanishes = (optimality <= goal) & ~undefined & ~ledger.noisy
        claims = vanishes & is_whole
        verifies = vanishes & jnp.logical_not(is_whole) & (state.nit >= state.next_check)
        oracle_state = select(verifies, gradients.refine(oracle_state, x, 1.0)[0], oracle_state)

        refused, stays = undefined | blocked, claims | verifies
        # Halving the last step backs away from where the objective is undefined.
        back = jnp.where(undefined, objective.clip(state.previous + (x - state.previous) / 2), state.previous)
        following = jnp.where(stays, x, jnp.where(refused, back, objective.clip(x + step)))
        nit = state.nit + (~stays & (counts | refused))
        kept = jnp.where(refused, state.previous, x if self.blocking else following)
        weight = 4 / (nit + 4).astype(x.dtype) if self.averaging else 1
        nominee = jnp.where(claims, x, objective.clip(kept + (1 - weight) * (state.best.x - kept)))
        retreats = jnp.where(undefined, state.retreats + 1, 0)
        return replace(
            state,
            x=following,
            best=replace(site.point, x=nominee),
            optimality=jnp.where(claims, optimality, jnp.inf),
            nit=nit,
            status=first_status(
                (claims, Status.CONVERGED),
                ((retreats >= MOST_RETREATS) & (retreats > state.nit), Status.NON_FINITE),
                (retreats >= MOST_RETREATS, Status.STALLED),
            ),
            previous=jnp.where(refused, state.previous, x),
            # A blocked step returns to a point whose new value must not be blocked in turn.
            previous_value=jnp.where(blocked, jnp.inf, jnp.where(undefined, state.previous_value, value)),
            retreats=retreats,
            next_check=jnp.where(verifies, state.nit + state.nit // 4 + 1, state.next_check),
            steepest=steepest,
            rule_state=select(undefined | stays, state.rule_state, rule_state),
            oracle_state=gradients.follow(oracle_state, following, following - x),
            noise=noise,
        ), ledger

    def observe(self, objective: Objective, state: ApproximationState) -> dict[str, Array]:
        oracle = self._gradients(objective, state.rule_state).oracle
        return oracle.observe(state.oracle_state.inner) | {"x": state.x}

    def _gradients(self, objective: Objective, rule_state: Any) -> Verified:
        oracle = self.rule.tune(oracle_or_default(self.oracle, objective), objective, rule_state)
        return Verified(oracle, objective)

    def _visits(self, gradients: Verified, state: ApproximationState) -> Any:
        """Whether the next pass evaluates the iterate itself."""
        is_checking = state.oracle_state.reference is not None and state.oracle_state.reference.is_due
        return self.blocking or gradients.oracle.needs_value(gradients.objective) or is_checking

    def _visit(
        self, gradients: Verified, state: ApproximationState, visits: Any, ledger: Ledger
    ) -> tuple[Site, Any, Ledger]:
        objective, noise = gradients.objective, state.noise
        if isinstance(visits, jax.Array):
            evaluate = lambda carry: objective.evaluate(state.x, carry[1])
            point, ledger = when(visits, evaluate, (objective.blank(state.x), ledger))
            return Site(point), noise, ledger
        if not visits:
            return Site(objective.blank(state.x)), noise, ledger
        site, ledger = gradients.oracle.visit(objective, state.x, ledger)
        if noise is not None:
            point, noise, ledger = noise.measure(objective, site.point, ledger)
            site = replace(site, point=point, noise=noise.sigma)
        return site, noise, ledger
