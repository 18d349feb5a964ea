"""A solver that stands for another, which it chooses once it sees the problem."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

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
