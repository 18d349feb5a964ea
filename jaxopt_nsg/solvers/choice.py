"""The solver that `minimize` uses when none is named."""

from jaxopt_nsg.core.constraints import LinearConstraint
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.solver import Solver
from jaxopt_nsg.solvers import constrained, linearly_constrained
from jaxopt_nsg.solvers.local import bfgs, lbfgs, nsg, nsgsp

LARGEST_BFGS = 50
"""Up to here a dense inverse Hessian is cheaper per step than the limited-memory one, and takes fewer steps."""


def choose_local_solver(objective: Objective) -> Solver:
    """Quasi-Newton steps, unless `fun` takes a key: noise spoils their model, while spectral steps cope."""
    if objective.model.has_key:
        return nsg() if objective.is_differentiable else nsgsp()
    return bfgs() if objective.size <= LARGEST_BFGS else lbfgs()


def choose_solver(objective: Objective) -> Solver:
    if objective.constraints is None:
        return choose_local_solver(objective)
    if all(isinstance(part, LinearConstraint) for part in objective.constraints.parts):
        return linearly_constrained.reduced_gradient()
    return constrained.augmented_lagrangian()
