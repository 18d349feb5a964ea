"""A solver that stands for another, which it chooses once it sees the problem."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

from jaxopt_nsg.base.recipe import part
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.solver import Solver


def _forwarded(name: str) -> Callable[..., Any]:
    return lambda self, objective, *rest: getattr(self.choose(objective), name)(objective, *rest)


class Chooser(Solver):
    @abstractmethod
    def choose(self, objective: Objective) -> Solver: ...

    init = _forwarded("init")
    init_after = _forwarded("init_after")
    restart = _forwarded("restart")
    step = _forwarded("step")
    steps_unwatched = _forwarded("steps_unwatched")
    cost = _forwarded("cost")
    check = _forwarded("check")
    default_steps = _forwarded("default_steps")
    reopened = _forwarded("reopened")
    verdict = _forwarded("verdict")
    observe = _forwarded("observe")
    multipliers = _forwarded("multipliers")
    keeps_jacobian = _forwarded("keeps_jacobian")
    onto_linear_rows = _forwarded("onto_linear_rows")
    jacobian = _forwarded("jacobian")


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
