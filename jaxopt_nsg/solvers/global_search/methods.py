"""The recommended global solvers, as settings of one restart loop."""

from typing import Any

from jaxopt_nsg.base import checks
from jaxopt_nsg.base.recipe import maker
from jaxopt_nsg.core.solver import Solver
from jaxopt_nsg.line_searches.base import LineSearch
from jaxopt_nsg.oracles.base import Oracle, read_oracle
from jaxopt_nsg.solvers.global_search.restarts import RestartedLocalSearch
from jaxopt_nsg.solvers.global_search.sources import CMAStarts, EvenStarts, Hops, SwarmStarts
from jaxopt_nsg.solvers.local.default import DefaultDescent
from jaxopt_nsg.solvers.population.base import Population, PopulationSolver, read_solver
from jaxopt_nsg.solvers.population.pso import pso


@maker()
def pso_nsg(
    inner: Solver | None = None,
    *,
    oracle: Oracle | None = None,
    line_search: LineSearch | None = None,
    swarm: Solver | Population | None = None,
    generations: int = 20,
    cma_share: float | None = None,
    patience: int | None = None,
    polish_steps: int | None = None,
) -> Solver:
    """A particle swarm with a local polish, then hops from the best point, and restarts, in a finite box.

    It runs until it reaches `target` or spends its budget. The result is `CONVERGED` if the best point found
    is stationary. That claims no global optimality.

    Args:
        inner: the local solver that polishes. Left unset, it is chosen from the problem.
        oracle: for the default `inner`; autodiff, or differences for a black box, unless given.
        line_search: for the default `inner`.
        swarm: any population method; `jn.pso(particles=20)` unless given.
        generations: of the swarm, at each restart.
        cma_share: the share of the cost, at most 0.95, for CMA-ES, which proposes further starts.
            Unless given it is 0.6 for a black box of 2 to 100 variables, and otherwise 0.
        patience: restart after this many failed hops in a row; 100 + 20n unless given. With 0 it never hops.
        polish_steps: the most steps of one polish. With 0, points are only evaluated.

    Returns:
        A solver for `jn.minimize`.

    Example:
        >>> solver = jn.pso_nsg(jn.nsg(), generations=10)
        >>> print(solver)
        jn.pso_nsg(inner=jn.nsg(), generations=10)
    """
    swarm = pso(particles=20) if swarm is None else read_solver("swarm", swarm)
    if not isinstance(swarm, PopulationSolver):
        raise TypeError(f"swarm must be jn.pso(), jn.cma_es() or a jn.extend.Population, got {swarm!r}.")
    swarms = SwarmStarts(swarm, checks.count("generations", generations, least=1))
    sources = (CMAStarts(_read_share(cma_share)), _hops(patience), swarms)
    return RestartedLocalSearch(sources, *_read_polish(inner, oracle, line_search, polish_steps))


@maker()
def hopping(
    inner: Solver | None = None,
    *,
    oracle: Oracle | None = None,
    line_search: LineSearch | None = None,
    patience: int | None = None,
    polish_steps: int | None = None,
) -> Solver:
    """Basin hopping: polish `x0`, hop from the best local minimum and polish again, and restart elsewhere.

    It is `jn.pso_nsg` without the swarm, and needs no bounds. Where a variable has none, hops reach as far as
    its `scale` or its size.

    Args:
        inner: the local solver that polishes each start. Left unset, it is chosen from the problem.
        oracle: for the default `inner`; autodiff, or differences for a black box, unless given.
        line_search: for the default `inner`.
        patience: restart after this many failed hops in a row; 100 + 20n unless given. With 0 it never hops.
        polish_steps: the most steps of one polish. With 0, points are only evaluated.

    Returns:
        A solver for `jn.minimize`.

    Example:
        >>> ripples = lambda x: jnp.sum((x - 1) ** 2 + 20 * jnp.sin(jnp.pi * x) ** 2)
        >>> result = jn.minimize(ripples, jnp.full(2, -3.0), jn.hopping(), bounds=(-5, 5))
        >>> print(result.x.round(3))
        [1. 1.]
    """
    sources = (_hops(patience), EvenStarts())
    return RestartedLocalSearch(sources, *_read_polish(inner, oracle, line_search, polish_steps))


@maker()
def multistart(
    inner: Solver | None = None,
    *,
    oracle: Oracle | None = None,
    line_search: LineSearch | None = None,
    polish_steps: int | None = None,
) -> Solver:
    """Run `inner` from `x0`, and then from points that fill a finite box evenly.

    `max_steps` counts the starts, and is 100 unless given. It honours constraints if `inner` does.

    Args:
        inner: the local solver that polishes each start. Left unset, it is chosen from the problem.
        oracle: for the default `inner`; autodiff, or differences for a black box, unless given.
        line_search: for the default `inner`.
        polish_steps: the most steps of one polish. With 0, points are only evaluated.

    Returns:
        A solver for `jn.minimize`.

    Example:
        >>> solver = jn.multistart(jn.augmented_lagrangian())
        >>> print(solver)
        jn.multistart(inner=jn.augmented_lagrangian())
    """
    polish = _read_polish(inner, oracle, line_search, polish_steps)
    return RestartedLocalSearch((EvenStarts(),), *polish, steps=100)


def _hops(patience: Any) -> Hops:
    return Hops(None if patience is None else checks.count("patience", patience))


def _read_polish(inner: Any, oracle: Any, line_search: Any, steps: Any) -> tuple[Solver, int | None]:
    if inner is not None:
        inner = read_solver("inner", inner)
        if oracle is not None or line_search is not None:
            raise ValueError("With inner given, oracle and line_search belong to it: jn.nsg(oracle=...).")
    if line_search is not None:
        checks.instance("line_search", line_search, LineSearch, "jn.line_searches.nonmonotone()")
    steps = None if steps is None else checks.size("polish_steps", steps, least=0)
    # Most polishes are abandoned early, so cheap differences serve. Convergence is verified anyway.
    return inner or DefaultDescent(read_oracle(oracle), line_search, order=1), steps


def _read_share(share: Any) -> float | None:
    if checks.is_traced(share):
        raise TypeError(
            "cma_share decides what is compiled, so it must be a Python number and cannot be traced."
        )
    return None if share is None else checks.real("cma_share", share, 0, 0.95)
