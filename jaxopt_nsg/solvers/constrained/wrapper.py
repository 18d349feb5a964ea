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
    """The wrapper, or its inner solver alone if there are no constraints or an outer wrapper has them."""

    wrapper: Wrapper

    @property
    def evaluates_iterates(self) -> bool:  # type: ignore[override]
        return self.wrapper.inner.evaluates_iterates

    @property
    def composite(self) -> bool:  # type: ignore[override]
        return self.wrapper.composite or self.wrapper.inner.composite

    @property
    def inner_solvers(self) -> tuple[Solver, ...]:
        return (self.wrapper,)

    def choose(self, objective: Objective) -> Solver:
        return self.wrapper if objective.has_open_constraints else self.wrapper.inner
