"""The recommended solvers for linear constraints."""

from jaxopt_nsg.base import checks
from jaxopt_nsg.base.recipe import maker
from jaxopt_nsg.core.chooser import IfNonlinear
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.solver import Solver
from jaxopt_nsg.directions.feasible import FeasibleDirection, FrankWolfe, ProjectedLBFGS, ReducedBFGS
from jaxopt_nsg.line_searches import weak_wolfe
from jaxopt_nsg.line_searches.base import LineSearch, read_search
from jaxopt_nsg.line_searches.bisection import bisection
from jaxopt_nsg.oracles.base import Oracle, read_oracle
from jaxopt_nsg.sets.choice import feasible_set_of
from jaxopt_nsg.sets.dense import DenseSet
from jaxopt_nsg.sets.sparse import SparseSet
from jaxopt_nsg.solvers.constrained.methods import augmented_lagrangian
from jaxopt_nsg.solvers.linear.feasible_descent import FeasibleDescent
from jaxopt_nsg.solvers.linear.sprgb import SPRGB, Perturbations
from jaxopt_nsg.supervisor.supervised import Help, Supervised


def _quasi_newton(objective: Objective) -> FeasibleDirection:
    feasible_set = feasible_set_of(objective)
    if isinstance(feasible_set, DenseSet):
        return ReducedBFGS(feasible_set)
    return ProjectedLBFGS(SparseSet(objective))


def _to_vertex(objective: Objective) -> FeasibleDirection:
    return FrankWolfe(feasible_set_of(objective))


@maker()
def reduced_gradient(*, oracle: Oracle | None = None, line_search: LineSearch | None = None) -> Supervised:
    """A local solver for bounds and linear constraints. Every iterate is feasible; the start need not be.

    With dense rows it is BFGS on the reduced gradient of a basis. With sparse rows, or many variables, it
    projects orthogonally instead.

    Args:
        oracle: autodiff unless given. Probes keep the bounds, and for a small black box the rows too.
        line_search: `jn.line_searches.weak_wolfe()` unless given.

    Returns:
        A solver for `jn.minimize`.

    Example:
        >>> solver = jn.reduced_gradient(line_search=jn.line_searches.bisection())
        >>> print(solver)
        jn.reduced_gradient(line_search=jn.line_searches.bisection())
    """
    method = FeasibleDescent(read_search(line_search, weak_wolfe()), read_oracle(oracle), _quasi_newton)
    return Supervised(method)


@maker()
def frank_wolfe(*, oracle: Oracle | None = None, line_search: LineSearch | None = None) -> Solver:
    """Frank and Wolfe's method: search towards the lowest vertex of the linearised objective.

    It is a baseline, and slow to converge unless the minimiser is a vertex.

    Args:
        oracle: autodiff unless given.
        line_search: `jn.line_searches.bisection()` unless given.

    Returns:
        A solver for `jn.minimize`.

    Example:
        >>> solver = jn.frank_wolfe(line_search=jn.line_searches.armijo())
        >>> print(solver)
        jn.frank_wolfe(line_search=jn.line_searches.armijo())
    """
    method = FeasibleDescent(read_search(line_search, bisection()), read_oracle(oracle), _to_vertex, 1000)
    return Supervised(method, Help.FINISH)


@maker()
def sprgb(
    *,
    oracle: Oracle | None = None,
    line_search: LineSearch | None = None,
    candidates: int = 32,
    variance: float = 1.0,
    patience: int | None = None,
) -> Solver:
    """A global solver for linear constraints: `reduced_gradient` with feasible random perturbations.

    The name stands for stochastic perturbation of reduced gradient and bisection. With nonlinear constraints
    too, it is the inner solver of `augmented_lagrangian`, and still keeps the linear ones at every iterate.

    Args:
        oracle: autodiff unless given.
        line_search: `jn.line_searches.weak_wolfe()` unless given.
        candidates: how many perturbed points one batch evaluates; the paper's k_sto.
        variance: the paper's a. Perturbations at iteration k scale with √(a / log(k + 2)).
        patience: it stops after this many restarts in a row that do not lower the record. Left unset it is
            40, or 4 with more than 200 variables.

    Returns:
        A solver for `jn.minimize`.

    Example:
        >>> solver = jn.sprgb(candidates=64, patience=10)
        >>> print(solver)
        jn.sprgb(candidates=64, patience=10)
    """
    local = reduced_gradient(oracle=oracle, line_search=line_search)
    assert isinstance(local.method, FeasibleDescent)
    source = Perturbations(
        local.method,
        checks.size("candidates", candidates),
        checks.positive("variance", variance),
        None if patience is None else checks.count("patience", patience),
    )
    linear = SPRGB((source,), local, polish_steps=None, steps=50_000)
    return IfNonlinear(augmented_lagrangian(linear), linear)
