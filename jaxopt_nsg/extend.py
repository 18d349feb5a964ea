"""What it takes to write your own oracle, direction, line search or solver, or to step one by hand."""

from jaxopt_nsg.core.driver import advance
from jaxopt_nsg.core.ledger import Ledger, Point
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.pytree import pytree, static
from jaxopt_nsg.core.solver import Solver, SolverState, opening
from jaxopt_nsg.core.status import RUNNING
from jaxopt_nsg.directions.direction import Direction, Move
from jaxopt_nsg.interop.stepping import stepper
from jaxopt_nsg.line_searches.search import Line, LineSearch
from jaxopt_nsg.oracles.oracle import Estimate, Oracle, Site
from jaxopt_nsg.solvers.local import descent

__all__ = [
    "RUNNING",
    "Direction",
    "Estimate",
    "Ledger",
    "Line",
    "LineSearch",
    "Move",
    "Objective",
    "Oracle",
    "Point",
    "Site",
    "Solver",
    "SolverState",
    "advance",
    "descent",
    "opening",
    "pytree",
    "static",
    "stepper",
]
