"""The public solvers for constraints of any kind."""

from typing import Any

from jaxopt_nsg.base import checks
from jaxopt_nsg.base.recipe import maker
from jaxopt_nsg.core.chooser import IfConstrained
from jaxopt_nsg.core.solver import Solver
from jaxopt_nsg.oracles.base import Oracle, read_oracle
from jaxopt_nsg.solvers.constrained.augmented_lagrangian import AugmentedLagrangian
from jaxopt_nsg.solvers.constrained.outer_iteration import PenaltySchedule
from jaxopt_nsg.solvers.constrained.penalty import FixedPenalty
from jaxopt_nsg.solvers.constrained.sqp import SQP
from jaxopt_nsg.solvers.local.default import DefaultDescent
from jaxopt_nsg.solvers.population.base import read_solver
from jaxopt_nsg.supervisor.supervised import Help, Supervised

WEIGHT = 10.0
GROWTH = 10.0


@maker()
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
        inner: any solver for bounds; unless given, the descent that `minimize` would choose. If it uses
            no exact gradients, nothing is differentiated.
        oracle: the oracle of the default inner solver.
        weight: the first weight of the penalty, in the scaled problem.
        growth: the factor on the weight after an inner solve that made too little progress.
        inner_steps: a cap on the steps of each inner solve. Left unset, it starts at 200 + 20n and
            doubles when that proves too few.

    Returns:
        A solver for `jn.minimize`.

    Example:
        >>> solver = jn.augmented_lagrangian(jn.nsgsp())
        >>> print(solver)
        jn.augmented_lagrangian(inner=jn.nsgsp())
    """
    inner = _read_inner(inner, oracle)
    return IfConstrained(_read_schedule(inner, weight, growth, inner_steps, uses_multipliers=True), inner)


@maker()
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
        inner: any solver for bounds; unless given, the descent that `minimize` would choose.
        oracle: the oracle of the default inner solver.
        weight: in your units. Given without `growth` it stays fixed: there is one inner solve, and its
            answer violates each constraint that matters. Left unset, it is scaled to the problem and grows.
        growth: the factor on the weight after each inner solve; 10 unless given.
        inner_steps: a cap on the steps of each inner solve, as in `jn.augmented_lagrangian`.

    Returns:
        A solver for `jn.minimize`.

    Example:
        >>> at_least_one = jn.NonlinearConstraint(lambda x: x, lower=1)
        >>> result = jn.minimize(lambda x: x**2, 0.0, jn.penalty(weight=9), constraints=at_least_one)
        >>> print(f"{result.x:.3f}", jn.Status(result.status).name)  # x = weight / (1 + weight)
        0.900 INFEASIBLE
    """
    inner = _read_inner(inner, oracle)
    if weight is None or growth is not None:
        growing = _read_schedule(inner, weight, growth, inner_steps, uses_multipliers=False)
        return IfConstrained(growing, inner)
    if inner_steps is not None:
        raise ValueError("inner_steps: a fixed weight makes one inner solve, so use max_steps.")
    return IfConstrained(FixedPenalty(inner, checks.positive("weight", weight)), inner)


@maker()
def sqp(*, oracle: Oracle | None = None) -> Solver:
    """Sequential quadratic programming, which needs the fewest evaluations on small smooth problems.

    It keeps dense matrices. Without constraints it is the descent that `minimize` would choose.

    Args:
        oracle: autodiff unless given, or forward differences for a black box. One set of probes serves the
            objective and all constraints. SPSA draws a full set of pairs, since a Jacobian needs every
            direction.

    Returns:
        A solver for `jn.minimize`.

    Example:
        >>> solver = jn.sqp(oracle=jn.finite_difference())
        >>> print(solver)
        jn.sqp(oracle=jn.finite_difference())
    """
    oracle = read_oracle(oracle)
    return IfConstrained(Supervised(SQP(oracle)), DefaultDescent(oracle))


def _read_inner(inner: Any, oracle: Oracle | None) -> Solver:
    if inner is None:
        return DefaultDescent(read_oracle(oracle))
    if oracle is not None:
        raise ValueError("Give inner or oracle, not both: put the oracle inside, as in jn.nsg(oracle=...).")
    return read_solver("inner", inner)


def _read_schedule(inner: Solver, weight: Any, growth: Any, steps: Any, *, uses_multipliers: bool) -> Solver:
    schedule = PenaltySchedule(
        WEIGHT if weight is None else checks.positive("weight", weight),
        GROWTH if growth is None else checks.real("growth", growth, 1, strict=True),
        uses_multipliers=uses_multipliers,
        scales=uses_multipliers or weight is None,
    )
    steps = None if steps is None else checks.count("inner_steps", steps, least=1)
    method = AugmentedLagrangian(inner.bare, schedule, steps)
    return Supervised(method, Help.FINISH)
