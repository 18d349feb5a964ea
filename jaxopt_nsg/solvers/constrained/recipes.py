"""The two public wrappers."""

from typing import Any

from jaxopt_nsg.core import checks
from jaxopt_nsg.core.solver import Solver
from jaxopt_nsg.oracles.oracle import Oracle
from jaxopt_nsg.solvers.constrained.fixed_penalty import FixedPenalty
from jaxopt_nsg.solvers.constrained.rounds import Rounds
from jaxopt_nsg.solvers.constrained.wrapper import IfConstrained
from jaxopt_nsg.solvers.local import bfgs

WEIGHT = 10.0
GROWTH = 10.0


def augmented_lagrangian(
    inner: Solver | None = None,
    *,
    oracle: Oracle | None = None,
    weight: float = WEIGHT,
    growth: float = GROWTH,
    inner_steps: int | None = None,
) -> Solver:
    """The method of multipliers, which scales the problem by itself. One step is a whole inner solve.

    Args:
        inner: any solver for bounds; `jn.bfgs()` unless given. If it uses no exact gradients, nothing is
            differentiated.
        oracle: the oracle of the default inner solver.
        weight: the first weight of the penalty, in the scaled problem.
        growth: the factor on the weight after a round that made too little progress.
        inner_steps: a cap on the steps of each inner solve; 200 and 20 per variable unless given.
    """
    settings = _read_rounds(weight, growth, inner_steps)
    return IfConstrained(Rounds(_read_inner(inner, oracle), *settings, shifts=True, scales=True))


def penalty(
    inner: Solver | None = None,
    *,
    oracle: Oracle | None = None,
    weight: float | None = None,
    growth: float | None = None,
    inner_steps: int | None = None,
) -> Solver:
    """The exterior quadratic penalty: minimise `fun + weight * sum(violation**2)`.

    Args:
        inner, oracle, inner_steps: as in `augmented_lagrangian`.
        weight: in your units. Given without `growth` it stays fixed: there is one inner solve, and its
            answer violates each constraint that matters. Left unset, it is scaled to the problem and grows.
        growth: the factor on the weight after each round.
    """
    inner = _read_inner(inner, oracle)
    if weight is not None and growth is None:
        if inner_steps is not None:
            raise ValueError("inner_steps: a fixed weight makes one inner solve, so use max_steps.")
        return IfConstrained(FixedPenalty(inner, checks.positive("weight", weight)))
    settings = _read_rounds(
        WEIGHT if weight is None else weight, GROWTH if growth is None else growth, inner_steps
    )
    return IfConstrained(Rounds(inner, *settings, shifts=False, scales=weight is None))


def _read_inner(inner: Any, oracle: Oracle | None) -> Solver:
    if inner is None:
        return bfgs(oracle=oracle)
    if oracle is not None:
        raise ValueError("Give inner or oracle, not both: put the oracle inside, as in jn.nsg(oracle=...).")
    return checks.instance("inner", inner, Solver, "jn.nsg()")


def _read_rounds(weight: Any, growth: Any, inner_steps: Any) -> tuple[Any, Any, Any]:
    return (
        checks.positive("weight", weight),
        checks.real("growth", growth, 1, strict=True),
        None if inner_steps is None else checks.count("inner_steps", inner_steps, least=1),
    )
