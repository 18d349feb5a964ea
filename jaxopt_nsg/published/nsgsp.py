"""NSGSP as printed: NSG with a simultaneous-perturbation gradient, and a penalty for constraints.

1. Draw Δ, whose entries are ±1, and let cₖ = c / k^0.101.
2. gᵢ = (f(x + cₖ Δ) - f(x - cₖ Δ)) / (2 cₖ Δᵢ).
3. Make a step of NSG with this g.
"""

from jaxopt_nsg.base.recipe import maker
from jaxopt_nsg.core.solver import Solver
from jaxopt_nsg.oracles.base import Oracle
from jaxopt_nsg.oracles.spsa import spsa
from jaxopt_nsg.published.nsg import nsg
from jaxopt_nsg.solvers.constrained.methods import penalty
from jaxopt_nsg.solvers.local.methods import StepRule


@maker("published")
def nsgsp(
    *,
    oracle: Oracle | None = None,
    memory: int = 10,
    decrease: float = 1e-4,
    step: StepRule = "bb1",
    c: float = 0.01,
    weight: float = 200.0,
) -> Solver:
    """NSGSP as printed: `nsg` on one SPSA pair per iteration, of width `c / k**0.101`.

    It stops at the first estimate below `tol`, which happens whenever the pair is nearly orthogonal to the
    gradient. Differences then decide between `CONVERGED` and `STALLED`.

    Given constraints, it minimises `fun + weight * sum(violation**2)`, whose minimum is slightly infeasible.
    The paper states no weight; 200 is the one that gives its result for its first constrained problem.

    Args:
        oracle: `jn.spsa(width=c)` unless given.
        memory: the paper's M, the number of values that the line search looks back on.
        decrease: the paper's γ, the share of the predicted decrease that the line search insists on.
        step: the rule for the spectral step, as in `jn.published.nsg`.
        c: the width of the first pair of probes.
        weight: of the penalty on the constraints.

    Returns:
        A solver for `jn.minimize`.

    Example:
        >>> solver = jn.published.nsgsp(c=0.1, weight=1000.0)
        >>> print(solver)
        jn.published.nsgsp(c=0.1, weight=1000.0)
    """
    oracle = spsa(width=c) if oracle is None else oracle
    return penalty(nsg(oracle=oracle, memory=memory, decrease=decrease, step=step), weight=weight)
