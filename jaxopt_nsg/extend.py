"""What it takes to write your own oracle, direction, line search, population method or solver."""

from jaxopt_nsg.base.pytree import pytree, select, static, when
from jaxopt_nsg.contract import check_solver
from jaxopt_nsg.core.driver import advance
from jaxopt_nsg.core.ledger import Ledger, Point
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.solver import Solver, SolverState, opening
from jaxopt_nsg.core.status import RUNNING
from jaxopt_nsg.directions.base import Direction, Move
from jaxopt_nsg.line_searches.base import Line, LineSearch
from jaxopt_nsg.oracles.base import Estimate, Oracle, Site
from jaxopt_nsg.solvers.local.methods import descent
from jaxopt_nsg.solvers.population.base import Population
from jaxopt_nsg.stepper import stepper
from jaxopt_nsg.supervisor.supervised import supervised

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
    "Population",
    "Site",
    "Solver",
    "SolverState",
    "advance",
    "check_solver",
    "descent",
    "opening",
    "pytree",
    "select",
    "static",
    "stepper",
    "supervised",
    "when",
]
