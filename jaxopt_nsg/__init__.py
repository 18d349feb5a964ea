"""Spectral-gradient and stochastic-perturbation optimisation in JAX."""

import importlib
from typing import TYPE_CHECKING, Any

from jaxopt_nsg import extend, line_searches, published
from jaxopt_nsg.core.constraints import Bounds, LinearConstraint, NonlinearConstraint
from jaxopt_nsg.core.history import History
from jaxopt_nsg.core.problem import Problem
from jaxopt_nsg.core.result import Result
from jaxopt_nsg.core.status import Status
from jaxopt_nsg.interop import *  # noqa: F403
from jaxopt_nsg.minimize import minimize
from jaxopt_nsg.oracles.exact import autodiff, user_gradient
from jaxopt_nsg.oracles.finite_difference import finite_difference
from jaxopt_nsg.oracles.spsa import spsa
from jaxopt_nsg.solvers.constrained import *  # noqa: F403
from jaxopt_nsg.solvers.global_search import *  # noqa: F403
from jaxopt_nsg.solvers.gradient import *  # noqa: F403
from jaxopt_nsg.solvers.linearly_constrained import *  # noqa: F403
from jaxopt_nsg.solvers.local import bfgs, lbfgs, nsg, nsgsp
from jaxopt_nsg.solvers.spall import spall

if TYPE_CHECKING:
    from jaxopt_nsg import study

__all__ = [
    "Bounds",
    "History",
    "LinearConstraint",
    "NonlinearConstraint",
    "Problem",
    "Result",
    "Status",
    "autodiff",
    "bfgs",
    "extend",
    "finite_difference",
    "lbfgs",
    "line_searches",
    "minimize",
    "nsg",
    "nsgsp",
    "published",
    "spall",
    "spsa",
    "study",
    "user_gradient",
]


def __getattr__(name: str) -> Any:
    # Studies need pandas and matplotlib, which are slow to import.
    if name == "study":
        return importlib.import_module("jaxopt_nsg.study")
    raise AttributeError(f"module 'jaxopt_nsg' has no attribute {name!r}")
