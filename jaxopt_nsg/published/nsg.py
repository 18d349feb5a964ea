"""NSG as printed: the nonmonotone spectral gradient method.

1. Stop if the projected gradient is at most the tolerance.
2. d = P(x - α g) - x.
3. From λ = 1, shorten λ until f(x + λ d) ≤ max(the last M values) + γ λ g·d.
4. Move to x + λ d. With s and y the changes of x and g, α = s·s / s·y, kept in [α_min, α_max].
"""

import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.numerics import max_abs
from jaxopt_nsg.base.pytree import pytree
from jaxopt_nsg.base.recipe import maker
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.solver import Solver
from jaxopt_nsg.directions.base import Direction, Move
from jaxopt_nsg.directions.spectral import Spectral, SpectralState, read_rule
from jaxopt_nsg.line_searches import nonmonotone
from jaxopt_nsg.oracles.base import Oracle, read_oracle
from jaxopt_nsg.published.descent import PrintedDescent
from jaxopt_nsg.solvers.local.methods import StepRule
from jaxopt_nsg.supervisor.supervised import Help, Supervised

ALPHA_MIN, ALPHA_MAX = 1e-30, 1e30
"""The papers' range for α."""
TRIALS = 200
"""The papers set no limit, and a step of α_max takes about a hundred halvings to undo."""


@pytree
class PrintedSpectral(Direction[SpectralState]):
    """Steps 4 and 2."""

    rule: Spectral

    def init(self, objective: Objective, x: Array) -> SpectralState:
        return self.rule.init(objective, x)

    def turn(self, state: SpectralState, move: Move) -> tuple[Array, float, SpectralState]:
        alpha, memory = self.rule.spectral_step(state, move)
        alpha = jnp.where(move.fresh, 1 / max_abs(move.gradient), jnp.where(alpha > 0, alpha, ALPHA_MAX))
        alpha = jnp.clip(alpha, ALPHA_MIN, ALPHA_MAX)
        return move.project(-alpha * move.gradient), 1.0, SpectralState(alpha, memory)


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
    search = nonmonotone(memory=memory, decrease=decrease, max_trials=TRIALS)
    method = PrintedDescent(PrintedSpectral(Spectral(read_rule(step))), search, read_oracle(oracle))
    return Supervised(method, Help.JUDGE)
