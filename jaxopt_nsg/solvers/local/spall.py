"""Spall's classic SPSA: decaying gains in place of a line search."""

from dataclasses import replace
from typing import Any, TypeGuard

import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base import checks
from jaxopt_nsg.base.numerics import nonzero
from jaxopt_nsg.base.pytree import pytree, static, when
from jaxopt_nsg.base.recipe import maker
from jaxopt_nsg.core.ledger import Ledger
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.solver import Solver
from jaxopt_nsg.oracles.base import Oracle, Site, read_oracle
from jaxopt_nsg.oracles.spsa import SPSA, spsa
from jaxopt_nsg.oracles.verification import Verified
from jaxopt_nsg.solvers.local.stochastic_approximation import Approximation, UpdateRule
from jaxopt_nsg.solvers.noisy.differences import LINE
from jaxopt_nsg.solvers.noisy.width import Trial
from jaxopt_nsg.supervisor.supervised import Help, Supervised

CALIBRATION_ESTIMATES = 10
FIRST_STEP = 0.02
FIRST_WIDTH = 0.01
"""The calibrated first step and probe width, as shares of each variable's length."""
FIRST_GAIN = 0.5
"""Under noise, the first step is this share of a Newton step along the probed direction."""


@pytree
class Gains:
    a: Array
    c: Array
    k: Array
    """The iteration; negative while calibrating."""
    steepness: Array
    """The mean size of the calibration's gradients, relative to the lengths."""
    remainder: Array
    """What rounding took off the last step. Far from the origin, late steps would be lost whole."""
    trial: Any = None
    """The calibration by lines, if values may be noisy."""


@pytree
class SpallRule(UpdateRule):
    a: Any
    c: Any
    stability: Any
    alpha: Any
    gamma: Any
    tries_lines: bool = static(default=False)
    """Under noise, calibrate by lines of values. The gradients alone cannot show how wide to probe."""

    def init(self, objective: Objective, x: Array) -> Gains:
        zero = jnp.zeros((), x.dtype)
        c = FIRST_WIDTH * _lengths(objective, x) if self.c is None else jnp.full_like(x, self.c)
        if self.a is None:
            trial = Trial.open(objective, x, self.c) if self.tries_lines and objective.may_be_noisy else None
            return Gains(zero, c, jnp.int32(-CALIBRATION_ESTIMATES), zero, 0 * c, trial)
        narrowest = jnp.min(jnp.where(c > 0, c, jnp.max(c)))
        return Gains(zero + self.a, jnp.full_like(c, narrowest), jnp.int32(0), zero, 0 * c)

    def tune(self, oracle: Oracle, objective: Objective, state: Gains) -> Oracle:
        if not takes_width(oracle):
            return oracle
        return replace(oracle, width=self.widths(state), decay=0.0)

    def cost(self, gradients: Verified, state: Gains, oracle_state: Any, ledger: Ledger) -> Any:
        return 0 if state.trial is None else jnp.where(ledger.noisy & (state.k < 0), len(LINE), 0)

    def prepare(
        self, gradients: Verified, state: Gains, oracle_state: Any, x: Array, ledger: Ledger
    ) -> tuple[Gains, Ledger]:
        if state.trial is None:
            return state, ledger

        def try_line(carry: tuple[Gains, Ledger]) -> tuple[Gains, Ledger]:
            later = gradients.cost(oracle_state)
            trial, spent = state.trial.advanced(gradients.objective, x, ledger, later, self.c is None)
            # `update` counts k up, and this pass's gradient still has the old width.
            k = trial.is_done - jnp.int32(2)
            a = FIRST_GAIN * trial.newton_gain * (1 + self.stability) ** self.alpha
            return replace(state, a=a, c=trial.widths, k=k, trial=trial), spent

        return when(ledger.noisy & (state.k < 0), try_line, (state, ledger))

    def update(
        self, objective: Objective, state: Gains, site: Site, gradient: Array
    ) -> tuple[Array, Array, Gains]:
        calibrating = state.k < 0
        # Unequal widths are a change of units, which the step has to share to follow the probed direction.
        ratios = state.c / nonzero(jnp.max(state.c))
        gradient = ratios * (ratios * gradient)
        relative = jnp.mean(jnp.abs(gradient) / objective.lengths(site.point.x))
        steepness = state.steepness + jnp.where(calibrating, relative / CALIBRATION_ESTIMATES, 0)
        by_gradients = calibrating & (state.trial is None or state.trial.calibration.lines == 0)
        calibrated = FIRST_STEP * (1 + self.stability) ** self.alpha / nonzero(steepness)
        a = jnp.where(by_gradients, calibrated, state.a)
        gain = jnp.where(calibrating, 0, a / (self._iteration(state) + self.stability) ** self.alpha)
        x, wanted = site.point.x, state.remainder - gain * gradient
        step = (x + wanted) - x
        following = replace(state, a=a, k=state.k + 1, steepness=steepness, remainder=wanted - step)
        return (step, ~calibrating, following)

    def widths(self, state: Gains) -> Array:
        return state.c / self._iteration(state) ** self.gamma

    def decay(self, state: Gains) -> Array:
        """The gain over the first one."""
        return ((1 + self.stability) / (self._iteration(state) + self.stability)) ** self.alpha

    def _iteration(self, state: Gains) -> Array:
        return jnp.maximum(state.k + 1, 1).astype(state.a.dtype)


def takes_width(oracle: Oracle | None) -> TypeGuard[SPSA]:
    return isinstance(oracle, SPSA) and oracle.width is None


def _lengths(objective: Objective, x: Array) -> Array:
    """They are 0 for fixed variables."""
    return jnp.minimum(objective.lengths(x), objective.span(x))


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
        a: left unset, ten estimates at the start calibrate it so that the first step is 2% of the box.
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
    method = Approximation(rule, oracle, blocking, averaging, horizon)
    # Gains that the user has given do not follow the scale.
    return Supervised(method, Help.RESCALE if a is None and c is None else Help.WATCH)
