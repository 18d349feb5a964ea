"""The recommended local solvers: short recipes over the parts."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from jaxopt_nsg.base import checks
from jaxopt_nsg.base.recipe import maker
from jaxopt_nsg.core.solver import Solver
from jaxopt_nsg.directions.base import Direction
from jaxopt_nsg.directions.conjugate import FORMULAS, Conjugate
from jaxopt_nsg.directions.quasi_newton import BFGS, LBFGS
from jaxopt_nsg.directions.spectral import Spectral, read_rule
from jaxopt_nsg.directions.steepest import Steepest
from jaxopt_nsg.line_searches import armijo, nonmonotone, strong_wolfe
from jaxopt_nsg.line_searches.base import LineSearch
from jaxopt_nsg.oracles.base import Oracle, read_oracle
from jaxopt_nsg.oracles.spsa import spsa
from jaxopt_nsg.solvers.local.descent import Descent
from jaxopt_nsg.solvers.noisy.switch import UnlessNoisy

StepRule = str | Callable[[Array, Array], Array]


@maker("extend")
def descent(
    direction: Direction,
    *,
    line_search: LineSearch,
    oracle: Oracle | None = None,
    projection: Callable[[Any], Any] | None = None,
) -> Descent:
    """The solver made of a direction, a line search and an oracle."""
    return Descent(
        checks.instance("direction", direction, Direction, "a subclass of jn.extend.Direction"),
        checks.instance("line_search", line_search, LineSearch, "jn.line_searches.nonmonotone()"),
        read_oracle(oracle),
        None if projection is None else checks.function("projection", projection),
    )


@maker()
def nsg(
    *,
    oracle: Oracle | None = None,
    line_search: LineSearch | None = None,
    step: StepRule = "abbmin",
    projection: Callable[[Any], Any] | None = None,
) -> Solver:
    """The nonmonotone spectral gradient method: it searches along `P(x - αg) - x`.

    Args:
        oracle: autodiff unless given.
        line_search: `jn.line_searches.nonmonotone()` unless given.
        step: how α follows from the last changes s of x and y of the gradient. "bb1" is s·s / s·y and "bb2"
            is s·y / y·y. "abbmin" takes BB1, or the least of the last five BB2 when BB2 is under 0.8 BB1.
            "interpolation" is s·s / (2 (decrease + s·g)). Or pass a function `step(s, y)` of flat vectors.
        projection: P, onto any convex set, in place of bounds; those in `optax.projections` fit. The
            iterates stay in the set, but probes of an estimated gradient may not.
    """
    line_search = nonmonotone() if line_search is None else line_search
    return descent(Spectral(read_rule(step)), line_search=line_search, oracle=oracle, projection=projection)


@maker()
def nsgsp(
    *,
    oracle: Oracle | None = None,
    line_search: LineSearch | None = None,
    step: StepRule = "bb2",
    projection: Callable[[Any], Any] | None = None,
) -> Solver:
    """NSG on a full orthogonal set of SPSA pairs. It needs only values, and copes with noise.

    The arguments are those of `nsg`; the oracle is `jn.spsa("full")` unless given. With none of them given,
    noisy values get a method of their own, which steps after each pair and learns its width and curvature.
    """
    is_plain = oracle is None and line_search is None and step == "bb2" and projection is None
    oracle = spsa("full") if oracle is None else oracle
    solver = nsg(oracle=oracle, line_search=line_search, step=step, projection=projection)
    return UnlessNoisy(solver) if is_plain else solver


@maker()
def bfgs(*, oracle: Oracle | None = None, line_search: LineSearch | None = None) -> Solver:
    """Self-scaling BFGS with a dense inverse Hessian, for up to 4,096 variables.

    Args:
        oracle: autodiff unless given.
        line_search: `jn.line_searches.strong_wolfe()` unless given.
    """
    return descent(BFGS(), line_search=strong_wolfe() if line_search is None else line_search, oracle=oracle)


@maker()
def lbfgs(*, oracle: Oracle | None = None, line_search: LineSearch | None = None, memory: int = 10) -> Solver:
    """Limited-memory BFGS.

    Args:
        oracle: autodiff unless given.
        line_search: `jn.line_searches.strong_wolfe()` unless given.
        memory: how many past steps the curvature comes from.
    """
    direction = LBFGS(checks.size("memory", memory, most=4000))
    return descent(
        direction, line_search=strong_wolfe() if line_search is None else line_search, oracle=oracle
    )


@maker()
def steepest_descent(*, oracle: Oracle | None = None, line_search: LineSearch | None = None) -> Solver:
    """Searches along -g. It is a baseline: `nsg` costs as little per step, and needs far fewer.

    Args:
        oracle: autodiff unless given.
        line_search: `jn.line_searches.armijo()` unless given.
    """
    return descent(Steepest(), line_search=armijo() if line_search is None else line_search, oracle=oracle)


@maker()
def conjugate_gradient(
    *, oracle: Oracle | None = None, line_search: LineSearch | None = None, beta: str = "safeguarded"
) -> Solver:
    """Nonlinear conjugate gradients: it searches along `-g + β d`, or along -g where that is not downhill.

    Args:
        oracle: autodiff unless given.
        line_search: `jn.line_searches.strong_wolfe(curvature=0.1)` unless given.
        beta: with d the last direction, g₀ the last gradient and y = g - g₀, "fletcher_reeves" is
            g·g / g₀·g₀, "polak_ribiere" is g·y / g₀·g₀ and "hestenes_stiefel" is g·y / d·y.
            "safeguarded" is the last, but restarts from -g unless |g·g₀| <= 0.2 g·g and d·y > 0.
    """
    formula = FORMULAS.index(checks.one_of("beta", beta, FORMULAS))
    line_search = strong_wolfe(curvature=0.1) if line_search is None else line_search
    return descent(Conjugate(np.int32(formula)), line_search=line_search, oracle=oracle)
