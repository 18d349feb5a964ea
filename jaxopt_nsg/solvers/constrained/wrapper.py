"""What both wrappers share: they step aside when there are no constraints to handle."""

from dataclasses import replace

from jaxopt_nsg.base.pytree import pytree
from jaxopt_nsg.base.recipe import part
from jaxopt_nsg.core.chooser import Chooser
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.solver import Solver


@pytree
class Wrapper(Solver):
    """A solver that hands `inner` a merit function in place of the constraints."""

    inner: Solver

    @property
    def inner_solvers(self) -> tuple[Solver, ...]:
        return (self.inner,)

    def check(self, objective: Objective) -> None:
        self.inner.check(replace(objective, merit=lambda fun, values: fun))


@part
class IfConstrained(Chooser):
    """One solver if there are constraints, and another if there are none or an outer wrapper has them."""

    constrained: Solver
    otherwise: Solver

    @property
    def evaluates_iterates(self) -> bool:  # type: ignore[override]
        return self.otherwise.evaluates_iterates

    @property
    def composite(self) -> bool:  # type: ignore[override]
        return self.constrained.composite or self.otherwise.composite

    @property
    def inner_solvers(self) -> tuple[Solver, ...]:
        return (self.constrained,)

    def choose(self, objective: Objective) -> Solver:
        return self.constrained if objective.has_open_constraints else self.otherwise


@part
class IfNonlinear(IfConstrained):
    """The same for a solver that honours linear constraints by itself."""

    def choose(self, objective: Objective) -> Solver:
        rows = objective.constraints
        return self.otherwise if rows is None or rows.is_linear.all() else super().choose(objective)
