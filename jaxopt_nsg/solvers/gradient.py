"""Steepest descent and conjugate gradients."""

import numpy as np

from jaxopt_nsg.core import checks
from jaxopt_nsg.core.recipe import maker
from jaxopt_nsg.core.solver import Solver
from jaxopt_nsg.directions.conjugate import FORMULAS, Conjugate
from jaxopt_nsg.directions.steepest import Steepest
from jaxopt_nsg.line_searches import armijo, strong_wolfe
from jaxopt_nsg.line_searches.search import LineSearch
from jaxopt_nsg.oracles.oracle import Oracle
from jaxopt_nsg.solvers.local import descent

__all__ = ["conjugate_gradient", "steepest_descent"]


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
    formula = FORMULAS.index(checks.one_of("beta", beta, FORMULAS[:-1]))
    line_search = strong_wolfe(curvature=0.1) if line_search is None else line_search
    return descent(Conjugate(np.int32(formula)), line_search=line_search, oracle=oracle)
