"""Which representation of the feasible set a problem gets."""

from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.inputs.constraints import LinearConstraint
from jaxopt_nsg.inputs.matrices import SparseMatrix, is_jax_sparse
from jaxopt_nsg.sets.dense import DenseSet
from jaxopt_nsg.sets.feasible import FeasibleSet
from jaxopt_nsg.sets.sparse import SparseSet

LARGEST_BASIS = 2000
MANY_VARIABLES = 200
FEW_ROWS = 50
"""A basis meets one bound per iteration, at a cost of n². On wide problems projection wins."""


def check_linear(objective: Objective) -> None:
    for i, part in enumerate(() if objective.constraints is None else objective.constraints.parts):
        if not isinstance(part, LinearConstraint):
            if not objective.has_open_constraints:
                continue
            raise ValueError(
                f"constraints[{i}] is nonlinear, and this solver honours linear constraints only. "
                "Use jn.sprgb(), or wrap it in jn.augmented_lagrangian."
            )
        if is_jax_sparse(part.A):
            raise ValueError(
                f"constraints[{i}].A is sparse and traced, but this solver needs a sparse matrix to be "
                "constant. Build it outside the jitted function and close over it, or pass a dense one."
            )


def feasible_set_of(objective: Objective) -> FeasibleSet:
    feasible_set = DenseSet(objective)
    is_wide = objective.size > MANY_VARIABLES and feasible_set.sides.lower.size <= FEW_ROWS
    is_sparse = any(isinstance(matrix, SparseMatrix) for matrix in feasible_set.matrices)
    return SparseSet(objective) if is_sparse or is_wide or objective.size > LARGEST_BASIS else feasible_set
