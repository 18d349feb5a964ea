"""Stochastic approximation: step by a rule of the gradient, with no line search."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.numerics import max_abs
from jaxopt_nsg.base.pytree import pytree, select, static
from jaxopt_nsg.core.ledger import Ledger
from jaxopt_nsg.core.noise import Noise
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.solver import Solver, SolverState, opening
from jaxopt_nsg.core.status import Status, first_status
from jaxopt_nsg.oracles.base import Oracle, Site
from jaxopt_nsg.oracles.verification import Verified, VerifiedState, oracle_or_default

IN_A_ROW = 30
"""A run ends after this many gradients that are not finite, or partial estimates that vanish. One pair of
probes is orthogonal to the gradient at most half the time."""


@pytree
class ApproximationState(SolverState):
    previous: Array
    """The last iterate that was not refused."""
    previous_value: Array
    retreats: Array
    confirmations: Array
    """How many estimates in a row have vanished."""
    steepest: Array
    """The largest that the gradient has been."""
    rule_state: Any
    oracle_state: Any
    noise: Any


Pass = tuple[Array, ApproximationState, Ledger]


class UpdateRule(ABC):
    """Turns gradients into steps."""

    @abstractmethod
    def init(self, objective: Objective, x: Array) -> Any: ...

    @abstractmethod
    def update(self, objective: Objective, state: Any, site: Site, gradient: Array) -> tuple[Array, Any]:
        """The step, and the new state."""

    def tune(self, oracle: Oracle, objective: Objective, state: Any) -> Oracle:
        """The oracle, with any settings that the rule prescribes."""
        return oracle

    def cost(self, gradients: Verified, oracle_state: Any) -> Any:
        """The most that `estimate` spends."""
        return gradients.cost(oracle_state)

    def estimate(self, gradients: Verified, site: Site, state: ApproximationState, ledger: Ledger) -> Pass:
        """The gradient at `site`. A rule may make evaluations of its own here."""
        estimate, oracle_state, ledger = gradients.estimate(site, state.oracle_state, ledger)
        return estimate.gradient, replace(state, oracle_state=oracle_state), ledger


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

    def default_steps(self, objective: Objective) -> int:
        return self.steps

    def init(self, objective: Objective, x: Array) -> ApproximationState:
        rule_state, zero = self.rule.init(objective, x), jnp.zeros((), x.dtype)
        gradients = self._gradients(objective, rule_state)
        # Only what reads values needs to know their noise.
        reads_values = self.blocking or (self._visits(gradients) and not gradients.oracle.exact)
        return ApproximationState(
            **opening(objective, x),
            previous=x,
            previous_value=zero + jnp.inf,
            retreats=jnp.int32(0),
            confirmations=jnp.int32(0),
            steepest=zero,
            rule_state=rule_state,
            oracle_state=VerifiedState(gradients.oracle.init(objective, x)),
            noise=Noise.unknown(zero) if objective.may_be_noisy and reads_values else None,
        )

    def cost(self, objective: Objective, state: ApproximationState, ledger: Ledger) -> Any:
        gradients = self._gradients(objective, state.rule_state)
        repeats = 0 if state.noise is None else state.noise.cost(ledger)
        return self._visits(gradients) + repeats + self.rule.cost(gradients, state.oracle_state)

    def step(
        self, objective: Objective, before: ApproximationState, ledger: Ledger
    ) -> tuple[ApproximationState, Ledger]:
        gradients, x = self._gradients(objective, before.rule_state), before.x
        site, noise, ledger = self._visit(gradients, before, ledger)
        gradient, state, ledger = self.rule.estimate(gradients, site, before, ledger)
        step, rule_state = self.rule.update(objective, state.rule_state, site, gradient)

        value = site.point.value
        undefined = ~jnp.all(jnp.isfinite(gradient + step)) | (self._visits(gradients) & jnp.isinf(value))
        blocked = self.blocking and ~undefined & (value > state.previous_value + 2 * site.noise)
        optimality = jnp.where(undefined, 0, max_abs(objective.projected_gradient(x, gradient)))
        steepest = jnp.maximum(state.steepest, optimality)
        vanishes = (
            (optimality <= objective.limits.tol * jnp.minimum(steepest, 1)) & ~undefined & ~ledger.noisy
        )
        confirmations = jnp.where(vanishes, state.confirmations + 1, 0)
        claims = confirmations >= (IN_A_ROW if gradients.oracle.partial(objective) else 1)

        refused = undefined | blocked
        # Halving the last step backs away from where the objective is undefined.
        back = jnp.where(undefined, objective.clip(state.previous + (x - state.previous) / 2), state.previous)
        following = jnp.where(claims, x, jnp.where(refused, back, objective.clip(x + step)))
        nit = state.nit + ~claims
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
                ((retreats >= IN_A_ROW) & (retreats > state.nit), Status.NON_FINITE),
                (retreats >= IN_A_ROW, Status.STALLED),
            ),
            previous=jnp.where(refused, state.previous, x),
            # A blocked step returns to a point whose new value must not be blocked in turn.
            previous_value=jnp.where(blocked, jnp.inf, jnp.where(undefined, state.previous_value, value)),
            retreats=retreats,
            confirmations=confirmations,
            steepest=steepest,
            rule_state=select(undefined | claims, before.rule_state, rule_state),
            oracle_state=gradients.follow(state.oracle_state, following, following - x),
            noise=noise,
        ), ledger

    def observe(self, objective: Objective, state: ApproximationState) -> dict[str, Array]:
        oracle = self._gradients(objective, state.rule_state).oracle
        return oracle.observe(state.oracle_state.inner) | {"x": state.x}

    def _gradients(self, objective: Objective, rule_state: Any) -> Verified:
        oracle = self.rule.tune(oracle_or_default(self.oracle, objective), objective, rule_state)
        return Verified(oracle, objective)

    def _visits(self, gradients: Verified) -> bool:
        """Whether a pass evaluates the iterate itself."""
        return self.blocking or gradients.oracle.needs_value(gradients.objective)

    def _visit(
        self, gradients: Verified, state: ApproximationState, ledger: Ledger
    ) -> tuple[Site, Any, Ledger]:
        if not self._visits(gradients):
            return Site(gradients.objective.blank(state.x)), None, ledger
        site, ledger = gradients.oracle.visit(gradients.objective, state.x, ledger)
        if state.noise is None:
            return site, None, ledger
        point, noise, ledger = state.noise.measure(gradients.objective, site.point, ledger)
        return replace(site, point=point, noise=noise.sigma), noise, ledger
