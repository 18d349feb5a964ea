"""The solver that `minimize` uses when none is named."""

from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.solver import Solver
from jaxopt_nsg.inputs.constraints import LinearConstraint
from jaxopt_nsg.solvers.constrained.methods import augmented_lagrangian
from jaxopt_nsg.solvers.linear.methods import reduced_gradient
from jaxopt_nsg.solvers.local.default import DefaultDescent


def choose_solver(objective: Objective) -> Solver:
    if objective.constraints is None:
        return DefaultDescent().choose(objective)
    if all(isinstance(part, LinearConstraint) for part in objective.constraints.parts):
        return reduced_gradient()
    return augmented_lagrangian()
