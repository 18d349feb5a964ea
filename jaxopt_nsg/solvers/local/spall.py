"""Spall's classic SPSA: decaying gains in place of a line search."""

from dataclasses import replace
from functools import partial
from typing import Any, TypeGuard

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base import checks
from jaxopt_nsg.base.numerics import nonzero
from jaxopt_nsg.base.pytree import pytree, select, static
from jaxopt_nsg.base.recipe import maker
from jaxopt_nsg.core.ledger import Ledger
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.solver import Solver
from jaxopt_nsg.oracles.base import Oracle, Site, read_oracle
from jaxopt_nsg.oracles.spsa import SPSA, spsa
from jaxopt_nsg.solvers.local.stochastic_approximation import (
    Approximation,
    ApproximationState,
    UpdateRule,
)
from jaxopt_nsg.solvers.noisy.differences import LINE
from jaxopt_nsg.solvers.noisy.width import Trial
from jaxopt_nsg.supervisor.supervised import Help, Supervised

CALIBRATION_STEPS = 10
FIRST_STEP, RESTART_STEP = 0.02, 0.1
"""As shares of each variable's length, when that is a guess and when the supervisor has measured it. The
probes are half as wide."""
FIRST_GAIN = 0.5
"""Under noise, the first step is this share of a Newton step along the probed direction."""


@pytree
class Gains:
    a_1: Array
    c: Array
    k: Array
    first_step: Array
    steepness: Array
    """The mean size of the first gradients, relative to the lengths."""
    remainder: Array
    """What rounding took off the last step. Far from the origin, late steps would be lost whole."""
    trial: Any
    """The calibration by lines, if values may be noisy."""


@pytree
class SpallRule(UpdateRule):
    """x ← x - aₖ ĝ, where aₖ = a / (k + A)^α, and the probes of ĝ have the width cₖ = c / k^γ."""

    a: Any
    c: Any
    stability: Any
    alpha: Any
    gamma: Any
    tries_lines: bool = static()
    """Under noise, calibrate by lines of values. The gradients alone cannot show how wide to probe."""

    def init(self, objective: Objective, x: Array) -> Gains:
        zero, asked = jnp.zeros((), x.dtype), objective.first_step
        first_step = jnp.maximum(zero if asked is None else asked, FIRST_STEP)
        lengths = jnp.minimum(objective.lengths(x), objective.span(x))
        c = first_step / 2 * lengths if self.c is None else jnp.full_like(x, self.c)
        gains = Gains(zero, c, jnp.int32(1), first_step, zero, 0 * c, None)
        if self.a is not None:
            narrowest = jnp.min(jnp.where(c > 0, c, jnp.max(c)))
            first_gain = zero + self.a / (1 + self.stability) ** self.alpha
            return replace(gains, a_1=first_gain, c=jnp.full_like(c, narrowest))
        tries_lines = self.tries_lines and objective.may_be_noisy
        return replace(gains, trial=Trial.open(objective, x, self.c)) if tries_lines else gains

    def decay(self, gains: Gains) -> Array:
        """aₖ / a₁."""
        return ((1 + self.stability) / (gains.k.astype(gains.a_1.dtype) + self.stability)) ** self.alpha

    def widths(self, gains: Gains) -> Array:
        """cₖ."""
        return gains.c / gains.k.astype(gains.a_1.dtype) ** self.gamma

    def tune(self, oracle: Oracle, objective: Objective, state: Gains) -> Oracle:
        return replace(oracle, width=self.widths(state), decay=0.0) if takes_width(oracle) else oracle

    def update(self, objective: Objective, state: Any, site: Site, gradient: Array) -> tuple[Array, Any]:
        # Unequal widths are a change of units, which the step has to share to follow the probed direction.
        x, ratios = site.point.x, state.c / nonzero(jnp.max(state.c))
        g = ratios * (ratios * gradient)
        if self.a is None:
            state = _calibrated(state, jnp.mean(jnp.abs(g) / objective.lengths(x)))
        wanted = state.remainder - state.a_1 * self.decay(state) * g
        step = (x + wanted) - x
        return step, replace(state, k=state.k + 1, remainder=wanted - step)


def _calibrated(gains: Gains, steepness: Array) -> Gains:
    """The run steps meanwhile, so a step that overshoots meets a steep slope, which lowers the gain."""
    mean = gains.steepness + (steepness - gains.steepness) / gains.k.astype(gains.a_1.dtype)
    is_due = (gains.k <= CALIBRATION_STEPS) & (gains.trial is None or ~gains.trial.is_done)
    return select(is_due, replace(gains, a_1=gains.first_step / nonzero(mean), steepness=mean), gains)


@pytree
class Spall(Approximation):
    """Under noise its first passes make no step, but calibrate the gains of its `SpallRule` by lines."""

    rule: SpallRule

    def restart(self, objective: Objective, state: ApproximationState, x: Array) -> ApproximationState:
        return self.init(replace(objective, first_step=jnp.asarray(RESTART_STEP, x.dtype)), x)

    def cost(self, objective: Objective, state: ApproximationState, ledger: Ledger) -> Any:
        trial, usual = state.rule_state.trial, super().cost(objective, state, ledger)
        return usual if trial is None else jnp.where(ledger.noisy & ~trial.is_done, len(LINE), usual)

    def step(
        self, objective: Objective, state: ApproximationState, ledger: Ledger
    ) -> tuple[ApproximationState, Ledger]:
        trial, usual = state.rule_state.trial, partial(super().step, objective, state, ledger)

        def try_line() -> tuple[ApproximationState, Ledger]:
            tried, spent = trial.advanced(objective, state.x, ledger, may_widen=self.rule.c is None)
            gains = replace(state.rule_state, a_1=FIRST_GAIN * tried.newton_gain, c=tried.widths, trial=tried)
            return replace(state, rule_state=gains), spent

        return usual() if trial is None else jax.lax.cond(ledger.noisy & ~trial.is_done, try_line, usual)


def takes_width(oracle: Oracle | None) -> TypeGuard[SPSA]:
    return isinstance(oracle, SPSA) and oracle.width is None


@maker()
def spall(
    *,
    oracle: Oracle | None = None,
    a: float | None = None,
    c: float | None = None,
    stability: float | None = None,
    alpha: float = 0.602,
    gamma: float = 0.101,
    horizon: int = 10_000,
    blocking: bool = False,
    averaging: bool = False,
) -> Solver:
    """Spall's simultaneous perturbation stochastic approximation (SPSA), with decaying gains.

    Step k is `-a / (k + stability)**alpha` times an estimate of the gradient of width `c / k**gamma`.

    Args:
        oracle: `jn.spsa()` unless given. `c` and `gamma` apply to an SPSA oracle with no width of its own.
        a: left unset, the first ten estimates calibrate it so that a step starts at 2% of the box.
            Under noise, about a hundred values calibrate it from the curvature instead.
        c: 1% of the box unless given, or with `a` given of its narrowest side. Wider probes see less noise
            and more bias, so under noise it is calibrated with `a`, to where the two balance.
        stability: Spall's A; 5% of `horizon` unless given.
        alpha: how fast the steps decay.
        gamma: how fast the probes narrow.
        horizon: the number of steps you expect to make, and the default budget.
        blocking: evaluate each iterate, and undo a step that raised the value by more than twice the noise.
        averaging: return a running average of the iterates, weighted towards the late ones.

    Returns:
        A solver for `jn.minimize`.

    Example:
        >>> f = lambda x: jnp.sum((x - 1) ** 2)
        >>> result = jn.minimize(f, jnp.zeros(2), jn.spall(), max_steps=2000)
        >>> print(result.x.round(2))
        [1. 1.]
    """
    horizon = checks.size("horizon", horizon)
    oracle = spsa() if oracle is None else read_oracle(oracle)
    rule = SpallRule(
        None if a is None else checks.positive("a", a),
        None if c is None else checks.positive("c", c),
        0.05 * horizon if stability is None else checks.real("stability", stability, 0),
        checks.real("alpha", alpha, 0),
        checks.real("gamma", gamma, 0),
        tries_lines=takes_width(oracle),
    )
    blocking, averaging = checks.flag("blocking", blocking), checks.flag("averaging", averaging)
    method = Spall(rule, oracle, blocking, averaging, horizon)
    # Gains that the user has given do not follow the scale.
    return Supervised(method, Help.RESCALE if a is None and c is None else Help.WATCH)
