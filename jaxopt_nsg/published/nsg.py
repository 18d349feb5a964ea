"""NSG as printed: the nonmonotone spectral gradient method.

1. Stop if the projected gradient is at most the tolerance.
2. d = P(x - α g) - x.
3. From λ = 1, shorten λ until f(x + λ d) ≤ max(the last M values) + γ λ g·d.
4. Move to x + λ d. With s and y the changes of x and g, α = s·s / s·y, kept in [α_min, α_max].
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base import checks
from jaxopt_nsg.base.numerics import max_abs
from jaxopt_nsg.base.pytree import pytree, static
from jaxopt_nsg.base.recipe import maker
from jaxopt_nsg.core.ledger import Ledger
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.solver import Solver
from jaxopt_nsg.directions.base import move_to
from jaxopt_nsg.directions.spectral import Spectral, SpectralState, read_rule
from jaxopt_nsg.line_searches.base import parabola_minimum
from jaxopt_nsg.oracles.base import Oracle, read_oracle
from jaxopt_nsg.published.bookkeeping import Bookkeeping, Iterate
from jaxopt_nsg.solvers.local.methods import StepRule
from jaxopt_nsg.supervisor.supervised import Help, Supervised

ALPHA_MIN, ALPHA_MAX = 1e-30, 1e30
"""The papers' range for α."""
SIGMA_1, SIGMA_2 = 0.1, 0.9
"""λ is shortened to the least point of a parabola, but to a share within this range."""
TRIALS = 200
"""The papers set no limit, and a step of α_max takes about a hundred halvings to undo."""


@pytree
class NSGState(Iterate):
    lam: Array
    recent: Array
    """The last M values."""
    spectral: SpectralState


@pytree
class NSG(Bookkeeping[NSGState]):
    rule: Spectral
    gamma: Any
    M: int = static()

    def step(self, objective: Objective, state: NSGState, ledger: Ledger) -> tuple[NSGState, Ledger]:
        x, d, lam = state.x, state.d, state.lam
        is_low_enough = lambda f: f <= jnp.max(state.recent) + self.gamma * lam * state.slope
        trial, state, ledger = self.evaluate(objective, state, x + lam * d, is_low_enough, ledger)

        def shorten() -> NSGState:
            shorter = lam * jnp.clip(parabola_minimum(state.f, state.slope, lam, trial.f), SIGMA_1, SIGMA_2)
            return replace(state.rejecting(trial, shorter, TRIALS), lam=shorter)

        def move() -> NSGState:
            s, y = trial.point.x - x, trial.g - state.g
            taken = move_to(objective, trial.point.x, trial.g, s, y, state.f - trial.f, lam, state.at_start)
            # A penalty method around this one may choose other units.
            units = 1 if objective.units is None else objective.units
            taken = taken.in_units(units, 1 / units)
            g, P = taken.gradient, taken.project

            alpha, memory = self.rule.spectral_step(state.spectral, taken)
            alpha = jnp.where(state.at_start, 1 / max_abs(g), jnp.where(alpha > 0, alpha, ALPHA_MAX))
            alpha = jnp.clip(alpha, ALPHA_MIN, ALPHA_MAX)
            optimality = max_abs(objective.projected_gradient(trial.point.x, trial.g))
            return replace(
                self.accepting(objective, state, trial, P(-alpha * g) * units, optimality),
                lam=jnp.ones_like(lam),
                recent=jnp.concatenate([trial.f[None], state.recent[:-1]]),
                spectral=SpectralState(alpha, memory),
            )

        return jax.lax.cond(trial.has_gradient, move, shorten), ledger

    def init(self, objective: Objective, x: Array) -> NSGState:
        return NSGState(
            **self.opening(objective, x),
            lam=jnp.zeros((), x.dtype),
            recent=jnp.full(self.M, -jnp.inf, x.dtype),
            spectral=self.rule.init(objective, x),
        )

    def default_steps(self, objective: Objective) -> int:
        return 5000


@maker("published")
def nsg(
    *, oracle: Oracle | None = None, memory: int = 10, decrease: float = 1e-4, step: StepRule = "bb1"
) -> Solver:
    """NSG as printed. The step α starts at `1 / max|g|`, lies in [1e-30, 1e30], and is 1e30 if `s·y <= 0`.

    Args:
        oracle: autodiff unless given.
        memory: the paper's M, the number of values that the line search looks back on.
        decrease: the paper's γ.
        step: as in `jn.nsg`. "interpolation" is equation 6 of the NSGSP paper, without its stray minus.

    Returns:
        A solver for `jn.minimize`.

    Example:
        >>> f = lambda x: jnp.sum((x - 1) ** 2)
        >>> result = jn.minimize(f, jnp.zeros(2), jn.published.nsg())
        >>> print(result.x.round(3))
        [1. 1.]
    """
    M, gamma = checks.size("memory", memory, most=4000), checks.real("decrease", decrease, 0, 1)
    return Supervised(NSG(read_oracle(oracle), Spectral(read_rule(step)), gamma, M), Help.JUDGE)
