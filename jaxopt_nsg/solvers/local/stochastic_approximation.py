"""Stochastic approximation: step by a rule of the gradient, with no line search."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.numerics import max_abs
from jaxopt_nsg.base.pytree import pytree, select, static, when
from jaxopt_nsg.base.recipe import part
from jaxopt_nsg.core.ledger import Ledger
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.scaling import generic_direction
from jaxopt_nsg.core.solver import Solver, SolverState, opening
from jaxopt_nsg.core.status import Status, first_status
from jaxopt_nsg.oracles.base import Oracle, Site
from jaxopt_nsg.oracles.verification import Verified, oracle_or_default, worst_optimality
from jaxopt_nsg.solvers.local.approximation_convergence import (
    CONCAVE,
    DONE,
    NOT_YET,
    NUDGE,
    NUDGED,
    SMALL,
    Watch,
)
from jaxopt_nsg.solvers.local.noise import Noise

STEPS_PER_CHECK = 20
"""After this many steps for each variable, differences check an estimating run at growing intervals."""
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

    @property
    def follows_scale(self) -> bool:
        """Whether its steps come from the variables' lengths, so that new lengths start it afresh."""
        return False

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
    scale: Array
    watch: Any
    rule_state: Any
    oracle_state: Any
    noise: Any


@part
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
        reads_values = self.blocking or (
            gradients.oracle.needs_value(objective) and not gradients.oracle.exact
        )
        return ApproximationState(
            **opening(objective, x),
            previous=x,
            previous_value=zero + jnp.inf,
            retreats=jnp.int32(0),
            next_check=jnp.int32(0),
            scale=objective.lengths(x),
            watch=Watch.open(x) if objective.units is None else None,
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
        objective = replace(objective, scale=state.scale)
        gradients, x, tol = self._gradients(objective, state.rule_state), state.x, objective.limits.tol
        visits = self._visits(gradients, state)
        site, noise, ledger = self._visit(gradients, state, visits, ledger)
        prepared, ledger = self.rule.prepare(gradients, state.rule_state, state.oracle_state, x, ledger)
        estimate, oracle_state, ledger = gradients.estimate(site, state.oracle_state, ledger)
        step, counts, rule_state = self.rule.update(objective, prepared, site, estimate.gradient)

        value = site.point.value
        undefined = ~jnp.all(jnp.isfinite(estimate.gradient + step)) | (visits & jnp.isinf(value))
        blocked = self.blocking and ~undefined & (value > state.previous_value + 2 * site.noise)
        optimality = max_abs(objective.projected_gradient(x, estimate.gradient))
        calibrates = gradients.is_calibrating(oracle_state)
        is_usable = ~undefined & ~ledger.noisy & jnp.logical_not(calibrates)
        looks_stationary = (optimality <= tol) & is_usable
        conclusive = gradients.is_conclusive(oracle_state)
        converged = looks_stationary & conclusive & (worst_optimality(objective, x, estimate) <= tol)
        is_due, watch, scale, forward = looks_stationary, state.watch, state.scale, objective.clip(x + step)
        jumps = is_aside = jnp.asarray(False)
        if watch is not None:
            start_value = jnp.where(state.nit == 0, state.best.value, jnp.inf)
            watch = select(
                is_usable, watch.learn(objective, site.point, estimate, start_value, conclusive), watch
            )
            watch, passes, waives = watch.test(
                objective, site.point, estimate, conclusive & is_usable, state.nit
            )
            converged = (converged & passes) | waives
            is_small = watch.steepness(objective, x, estimate.gradient) <= SMALL * watch.steepest
            is_due = (is_due & (is_small | (state.next_check == 0))) | (
                state.nit >= STEPS_PER_CHECK * objective.size
            )
            if self.rule.follows_scale and not gradients.oracle.exact:
                is_checked = conclusive & is_usable & ~converged & (watch.nudge != NUDGED)
                # Wrong lengths may have thrown the run far off. They are measured where it began.
                is_lost = (value > watch.start_value) & jnp.any(x != watch.evidence.origin)
                is_lost = (is_checked & is_lost) | (undefined & (state.retreats == 3) & ~ledger.noisy)
                measured, is_wrong = watch.rescaled(objective, site.point, estimate.gradient)
                rescales = is_checked & is_wrong & ~is_lost
                scale = jnp.where(rescales, measured, scale)
                rule_state = select(rescales, self.rule.init(replace(objective, scale=scale), x), rule_state)
                jumps = is_lost | rescales
                forward = jnp.where(is_lost, watch.evidence.origin, jnp.where(rescales, x, forward))
                # The values out there would make the differences take a wide interval for a fine one.
                afresh = gradients.verify(gradients.init(x), x, for_good=False)
                oracle_state = select(is_lost, afresh, oracle_state)
            # A start with no slope is left for a moment, to see that the function rises around it.
            nudges = looks_stationary & conclusive & ~jumps & (watch.nudge == NOT_YET)
            nudges &= watch.has_not_gained(objective, site.point)
            has_looked = (watch.nudge == NUDGED) & (undefined | (conclusive & is_usable))
            returns = has_looked & ~watch.evidence.is_concave
            nearby = objective.stepped_inward(x, NUDGE * scale * generic_direction(x))
            forward = jnp.where(nudges, nearby, jnp.where(returns, watch.left, forward))
            converged &= ~nudges & (watch.nudge != NUDGED)
            nudge = first_status(
                (nudges, NUDGED), (returns, DONE), (has_looked, CONCAVE), otherwise=watch.nudge
            )
            watch = replace(watch, nudge=nudge, left=jnp.where(nudges, x, watch.left))
            checks_next = gradients.verify(oracle_state, x, for_good=False)
            oracle_state = select(nudges | returns, checks_next, oracle_state)
            is_aside = nudges | returns
            jumps |= is_aside
        verifies = is_due & is_usable & jnp.logical_not(conclusive) & (state.nit >= state.next_check)
        oracle_state = select(verifies, gradients.verify(oracle_state, x, for_good=False), oracle_state)

        refused, stays = (undefined | blocked) & ~jumps, converged | verifies | calibrates
        # Halving the last step backs away from where the objective is undefined.
        back = jnp.where(undefined, objective.clip(state.previous + (x - state.previous) / 2), state.previous)
        following = jnp.where(stays, x, jnp.where(refused, back, forward))
        nit = state.nit + (~stays & ~jumps & (counts | refused))
        kept = jnp.where(refused, state.previous, x if self.blocking else following)
        weight = 4 / (nit + 4).astype(x.dtype) if self.averaging else 1
        nominee = jnp.where(converged, x, objective.clip(kept + (1 - weight) * (state.best.x - kept)))
        retreats = jnp.where(undefined, state.retreats + 1, 0)
        never_defined = retreats > state.nit
        return replace(
            state,
            x=following,
            best=replace(site.point, x=nominee),
            optimality=jnp.where(converged, optimality, jnp.inf),
            nit=nit,
            status=first_status(
                (converged, Status.CONVERGED),
                ((retreats >= MOST_RETREATS) & never_defined, Status.NON_FINITE),
                (retreats >= MOST_RETREATS, Status.STALLED),
            ),
            previous=jnp.where(refused, state.previous, x),
            # A blocked step returns to a point whose new value must not be blocked in turn.
            previous_value=jnp.where(blocked, jnp.inf, jnp.where(undefined, state.previous_value, value)),
            retreats=retreats,
            scale=scale,
            watch=watch,
            next_check=jnp.where(
                conclusive & ~stays & ~jumps, state.nit + state.nit // 4 + 1, state.next_check
            ),
            rule_state=select(undefined | stays | is_aside, state.rule_state, rule_state),
            oracle_state=gradients.follow(oracle_state, following, following - x),
            noise=noise,
        ), ledger

    def observe(self, objective: Objective, state: ApproximationState) -> dict[str, Array]:
        return self._gradients(objective, state.rule_state).observe(state.oracle_state) | {"x": state.x}

    def _gradients(self, objective: Objective, rule_state: Any) -> Verified:
        return Verified(
            self.rule.tune(oracle_or_default(self.oracle, objective), objective, rule_state), objective
        )

    def _visits(self, gradients: Verified, state: ApproximationState) -> Any:
        """Whether the next pass evaluates the iterate itself."""
        return (
            self.blocking
            or gradients.oracle.needs_value(gradients.objective)
            or state.oracle_state.use_reference
        )

    def _visit(
        self, gradients: Verified, state: ApproximationState, visits: Any, ledger: Ledger
    ) -> tuple[Site, Any, Ledger]:
        objective, noise = gradients.objective, state.noise
        if isinstance(visits, jax.Array):
            evaluate = lambda carry: objective.evaluate(state.x, carry[1])
            point, ledger = when(visits, evaluate, (objective.blank(state.x), ledger))
            return Site(point), noise, ledger
        site, ledger = gradients.oracle.visit(objective, state.x, ledger)
        if noise is not None:
            point, noise, ledger = noise.measure(objective, site.point, ledger)
            site = replace(site, point=point, noise=noise.sigma)
        return site, noise, ledger
