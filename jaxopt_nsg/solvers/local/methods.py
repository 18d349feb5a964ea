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
from jaxopt_nsg.supervisor.supervised import Help, Supervised

StepRule = str | Callable[[Array, Array], Array]


@maker("extend")
def descent(
    direction: Direction,
    *,
    line_search: LineSearch,
    oracle: Oracle | None = None,
    projection: Callable[[Any], Any] | None = None,
) -> Solver:
    """The solver made of a direction, a line search and an oracle.

    Args:
        direction: an instance of your subclass of `jn.extend.Direction`.
        line_search: one of `jn.line_searches`, or your own.
        oracle: the source of gradients; autodiff unless given, or central differences for a black box.
        projection: onto a convex set, as in `jn.nsg`.

    Returns:
        A solver for `jn.minimize`.

    Example:
        >>> @jn.extend.pytree
        ... class Downhill(jn.extend.Direction):
        ...     def init(self, objective, x):
        ...         return None
        ...
        ...     def turn(self, state, move):
        ...         return -move.gradient, 1.0, state
        >>> solver = jn.extend.descent(Downhill(), line_search=jn.line_searches.armijo())
        >>> f = lambda x: jnp.sum((x - 1) ** 2)
        >>> result = jn.minimize(f, jnp.zeros(2), solver)
        >>> print(result.x.round(3))
        [1. 1.]
    """
    method = Descent(
        checks.instance("direction", direction, Direction, "a subclass of jn.extend.Direction"),
        checks.instance("line_search", line_search, LineSearch, "jn.line_searches.nonmonotone()"),
        read_oracle(oracle),
        None if projection is None else checks.function("projection", projection),
    )
    return Supervised(method, Help.RESCALE if direction.takes_scaled_moves else Help.WATCH)


@maker()
def nsg(
    *,
    oracle: Oracle | None = None,
    line_search: LineSearch | None = None,
    step: StepRule = "abbmin",
    projection: Callable[[Any], Any] | None = None,
) -> Solver:
    """The nonmonotone spectral gradient method (NSG). It searches along `P(x - αg) - x`.

    Here g is the gradient, P projects onto the bounds, and α estimates the inverse of the curvature.

    Args:
        oracle: the source of gradients; autodiff unless given, or central differences for a black box.
        line_search: `jn.line_searches.nonmonotone()` unless given.
        step: how α follows from the last changes s of x and y of the gradient. "bb1" is s·s / s·y and "bb2"
            is s·y / y·y. "abbmin" takes BB1, or the least of the last five BB2 when BB2 is under 0.8 BB1.
            "interpolation" is s·s / (2 (decrease + s·g)). Or pass a function `step(s, y)` of flat vectors.
        projection: P, onto any convex set, in place of bounds; those in `optax.projections` fit. The
            iterates stay in the set, but probes of an estimated gradient may not.

    Returns:
        A solver for `jn.minimize`.

    Example:
        >>> f = lambda x: jnp.sum((x - 1) ** 2)
        >>> result = jn.minimize(f, jnp.zeros(2), jn.nsg())
        >>> print(result.x.round(3))
        [1. 1.]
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
    """NSG with simultaneous-perturbation gradients (NSGSP). It needs only values, and copes with noise.

    With no argument given, noisy values get a method of their own, which steps after each pair of probes and
    learns their width and the curvature.

    Args:
        oracle: `jn.spsa("full")`, an orthogonal set of pairs, unless given.
        line_search: `jn.line_searches.nonmonotone()` unless given.
        step: the rule for the spectral step, as in `jn.nsg`.
        projection: onto a convex set, as in `jn.nsg`.

    Returns:
        A solver for `jn.minimize`.

    Example:
        >>> f = lambda x: jnp.sum((x - 1) ** 2)
        >>> result = jn.minimize(f, jnp.zeros(2), jn.nsgsp())
        >>> print(result.x.round(3), result.njev)
        [1. 1.] 0
    """
    is_plain = oracle is None and line_search is None and step == "bb2" and projection is None
    oracle = spsa("full") if oracle is None else oracle
    solver = nsg(oracle=oracle, line_search=line_search, step=step, projection=projection)
    return UnlessNoisy(solver) if is_plain else solver


@maker()
def bfgs(*, oracle: Oracle | None = None, line_search: LineSearch | None = None) -> Solver:
    """Self-scaling BFGS. It searches along `-H g`, with a dense inverse Hessian H of up to 4,096 variables.

    Args:
        oracle: the source of gradients; autodiff unless given, or central differences for a black box.
        line_search: `jn.line_searches.strong_wolfe()` unless given.

    Returns:
        A solver for `jn.minimize`.

    Example:
        >>> f = lambda x: jnp.sum((x - 1) ** 2)
        >>> result = jn.minimize(f, jnp.zeros(2), jn.bfgs())
        >>> print(result.x.round(3))
        [1. 1.]
    """
    return descent(BFGS(), line_search=strong_wolfe() if line_search is None else line_search, oracle=oracle)


@maker()
def lbfgs(*, oracle: Oracle | None = None, line_search: LineSearch | None = None, memory: int = 10) -> Solver:
    """Limited-memory BFGS. It searches along `-H g`, where the inverse Hessian H comes from the last steps.

    Args:
        oracle: the source of gradients; autodiff unless given, or central differences for a black box.
        line_search: `jn.line_searches.strong_wolfe()` unless given.
        memory: how many past steps H comes from.

    Returns:
        A solver for `jn.minimize`.

    Example:
        >>> f = lambda x: jnp.sum((x - 1) ** 2)
        >>> result = jn.minimize(f, jnp.zeros(2), jn.lbfgs(memory=5))
        >>> print(result.x.round(3))
        [1. 1.]
    """
    direction = LBFGS(checks.size("memory", memory, most=4000))
    line_search = strong_wolfe() if line_search is None else line_search
    return descent(direction, line_search=line_search, oracle=oracle)


@maker()
def steepest_descent(*, oracle: Oracle | None = None, line_search: LineSearch | None = None) -> Solver:
    """Searches along -g. It is a baseline: `nsg` costs as little per step, and needs far fewer.

    Args:
        oracle: the source of gradients; autodiff unless given, or central differences for a black box.
        line_search: `jn.line_searches.armijo()` unless given.

    Returns:
        A solver for `jn.minimize`.

    Example:
        >>> f = lambda x: jnp.sum((x - 1) ** 2)
        >>> result = jn.minimize(f, jnp.zeros(2), jn.steepest_descent())
        >>> print(result.x.round(3))
        [1. 1.]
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

    Returns:
        A solver for `jn.minimize`.

    Example:
        >>> f = lambda x: jnp.sum((x - 1) ** 2)
        >>> result = jn.minimize(f, jnp.zeros(2), jn.conjugate_gradient(beta="polak_ribiere"))
        >>> print(result.x.round(3))
        [1. 1.]
    """
    formula = FORMULAS.index(checks.one_of("beta", beta, FORMULAS))
    line_search = strong_wolfe(curvature=0.1) if line_search is None else line_search
    return descent(Conjugate(np.int32(formula)), line_search=line_search, oracle=oracle)
