"""The solver that `minimize` uses when none is named, and what discrete variables make of a named one."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxopt_nsg.base.pytree import select
from jaxopt_nsg.core.fallback import Fallback, FallbackState
from jaxopt_nsg.core.ledger import Ledger
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.solver import Solver
from jaxopt_nsg.core.status import Status, first_status
from jaxopt_nsg.inputs.constraints import LinearConstraint
from jaxopt_nsg.solvers.constrained.methods import augmented_lagrangian
from jaxopt_nsg.solvers.constrained.sqp import SQP
from jaxopt_nsg.solvers.derivative_free.planning import FAINT
from jaxopt_nsg.solvers.derivative_free.solver import TrustRegion
from jaxopt_nsg.solvers.global_search.grid_descent import GridDescent
from jaxopt_nsg.solvers.global_search.restarts import RestartedLocalSearch
from jaxopt_nsg.solvers.global_search.sources import CMAStarts, EvenStarts, Hops
from jaxopt_nsg.solvers.least_squares.solver import LevenbergMarquardt, levenberg_marquardt
from jaxopt_nsg.solvers.linear.methods import reduced_gradient
from jaxopt_nsg.solvers.local.default import DefaultDescent
from jaxopt_nsg.solvers.noisy.switch import SwitchState, UnlessNoisy
from jaxopt_nsg.solvers.pareto.solver import ParetoSearch
from jaxopt_nsg.solvers.population.base import PopulationSolver
from jaxopt_nsg.supervisor.supervised import Supervised

SQP_VARIABLES, SQP_ROWS = 50, 200
"""Beyond these, the quadratic programs cost more time than the evaluations that they save."""
MODEL_VARIABLES = 30
"""Beyond this, fitting the models takes many milliseconds a call, and gains less over differences."""
SQP_STEPS, POLISH_STEPS = 300, 60


class Choice(NamedTuple):
    solver: Solver
    name: str | None
    """None for the solver that the call names."""
    reason: str


def choose_solver(objective: Objective, named: Solver | None = None) -> Solver:
    return choose(objective, named).solver


def choose(objective: Objective, named: Solver | None) -> Choice:
    if named is not None:
        return Choice(_adapted(objective, named), None, "the call names it")
    if objective.grid is None:
        return _continuous(objective)
    search = RestartedLocalSearch((CMAStarts(None), Hops(None), EvenStarts()), DefaultDescent(order=1), None)
    return Choice(_adapted(objective, search), "CMA-ES with hops and restarts", "some variables are discrete")


def _adapted(objective: Objective, solver: Solver) -> Solver:
    if isinstance(solver, ParetoSearch):
        return replace(solver, local=_polish(objective, solver.local))
    if objective.grid is None or isinstance(solver, PopulationSolver):
        return solver
    if isinstance(solver, RestartedLocalSearch):
        return replace(solver, local=_polish(objective, solver.local))
    return GridDescent(solver)


def _suits_sqp(objective: Objective) -> bool:
    rows = objective.constraints
    return objective.size <= SQP_VARIABLES and (rows is None or rows.lower.size <= SQP_ROWS)


def _polish(objective: Objective, local: Solver) -> Solver:
    """A local solver that honours the constraints and the grid. It runs many times, so it has no fallback."""
    if isinstance(local, DefaultDescent) and objective.constraints is not None:
        sqp = Supervised(SQP(local.oracle, POLISH_STEPS))
        local = sqp if _suits_sqp(objective) else augmented_lagrangian(local)
    return local if objective.grid is None else GridDescent(local)


def _continuous(objective: Objective) -> Choice:
    rows, has_key = objective.constraints, objective.model.has_key
    limits = (
        "no constraints other than bounds" if rows is None else f"{rows.lower.size:,} rows of constraints"
    )
    facts = f"the problem has {objective.size:,} variables and {limits}"
    facts += ", and fun is noisy" * has_key
    facts += ", and JAX cannot differentiate it" * (not objective.is_differentiable)
    if LevenbergMarquardt().suits(objective):
        return Choice(levenberg_marquardt(), "jn.levenberg_marquardt()", "the problem is a fit")
    general = DefaultDescent().choose(objective) if rows is None else augmented_lagrangian()
    if objective.proximal is not None:
        name = "the proximal spectral gradient method" if rows is None else repr(general)
        return Choice(general, name, "there is a regularizer or a convex set")
    if rows is not None and all(isinstance(part, LinearConstraint) for part in rows.parts):
        return Choice(reduced_gradient(), "jn.reduced_gradient()", "all constraints are linear")
    name = repr(general)
    if rows is None and not objective.is_differentiable and not has_key:
        general, name = UnlessNoisy(general), f"{name} or under noise jn.nsgsp()"
    if has_key or not _suits_sqp(objective):
        return Choice(general, name, facts)
    if objective.calls_host and not objective.is_differentiable and objective.size <= MODEL_VARIABLES:
        models = Fallback(TrustRegion(), Supervised(SQP(None, SQP_STEPS)), _with_models)
        name = f"a trust region on quadratic models, then jn.sqp(), and if that fails {name}"
        return Choice(Fallback(models, general, _after_models), name, facts)
    if rows is None:
        return Choice(general, name, facts)
    chain = Fallback(Supervised(SQP(None, SQP_STEPS)), general, _from_origin)
    return Choice(chain, f"jn.sqp(), and if that fails {name}", facts)


def _from_origin(objective: Objective, second: Solver, state: FallbackState, ledger: Ledger) -> Any:
    """Where SQP has failed, it may have been lured far from any solution."""
    return second.init(objective, state.origin)


def _after_models(objective: Objective, second: Solver, state: FallbackState, ledger: Ledger) -> Any:
    """Random noise needs only more averaging. Without it, wide first steps may have leapt onto a plateau."""
    begun = second.init(objective, jnp.where(ledger.noisy, state.best.x, state.origin))
    # Differences would spend many thousands of calls on repeatable noise, to no avail.
    is_lost = state.first.first.is_lost_in_noise(objective, state.best) & ~ledger.noisy
    if isinstance(begun, SwitchState):
        stalled = replace(begun, quiet=replace(begun.quiet, status=jnp.int32(Status.STALLED)))
        return select(is_lost, stalled.doubting(objective, state.best.x), begun)
    return replace(begun, status=first_status((is_lost, Status.STALLED)))


def _with_models(objective: Objective, sqp: Any, state: FallbackState, ledger: Ledger) -> Any:
    """The supervisor examines the trust region's answer, and SQP goes on if it must, without noise."""
    ended = state.first
    begun = sqp.around(objective, sqp.method.continuing(objective, ended.here.x, ended.region.hessian))
    begun = replace(begun, origin=ended.start.x, first_value=ended.start.value)
    # Curvature measured on ripples is dear and proves nothing, and a fall within them is no progress.
    is_lost = ended.is_lost_in_noise(objective, ended.here)
    doubted = sqp.unless_below(begun, ended.here, FAINT * ended.region.plan.noise)
    begun = sqp.examining(objective, select(is_lost, doubted, begun), ended.here)
    return replace(begun, status=first_status((ledger.noisy, Status.STALLED)))
