"""The solver that `minimize` uses when none is named."""

from jaxopt_nsg.core.constraints import LinearConstraint
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.solver import Solver
from jaxopt_nsg.solvers import constrained, linearly_constrained
from jaxopt_nsg.solvers.local import nsg


def choose_solver(objective: Objective) -> Solver:
    if objective.constraints is None:
        return nsg()
    if all(isinstance(part, LinearConstraint) for part in objective.constraints.parts):
        return linearly_constrained.reduced_gradient()
    return constrained.augmented_lagrangian()
