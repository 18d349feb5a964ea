"""Spectral-gradient and stochastic-perturbation optimisation in JAX."""

import importlib
from typing import TYPE_CHECKING, Any

from jaxopt_nsg import extend, line_searches, published
from jaxopt_nsg.core.constraints import Bounds, LinearConstraint, NonlinearConstraint
from jaxopt_nsg.core.history import History
from jaxopt_nsg.core.problem import Problem
from jaxopt_nsg.core.result import Result
from jaxopt_nsg.core.status import Status
from jaxopt_nsg.interop import (
    black_box,
    from_optax,
    load,
    parallel_vmap,
    save,
    scipy_method,
    to_optax,
    value_and_grad,
)
from jaxopt_nsg.minimize import minimize
from jaxopt_nsg.oracles.exact import autodiff, user_gradient
from jaxopt_nsg.oracles.finite_difference import finite_difference
from jaxopt_nsg.oracles.spsa import spsa
from jaxopt_nsg.solvers.constrained import augmented_lagrangian, penalty
from jaxopt_nsg.solvers.global_search import hopping, multistart, pso, pso_nsg
from jaxopt_nsg.solvers.gradient import conjugate_gradient, steepest_descent
from jaxopt_nsg.solvers.linearly_constrained import frank_wolfe, reduced_gradient, sprgb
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
    "augmented_lagrangian",
    "autodiff",
    "bfgs",
    "black_box",
    "conjugate_gradient",
    "extend",
    "finite_difference",
    "frank_wolfe",
    "from_optax",
    "hopping",
    "lbfgs",
    "line_searches",
    "load",
    "minimize",
    "multistart",
    "nsg",
    "nsgsp",
    "parallel_vmap",
    "penalty",
    "pso",
    "pso_nsg",
    "published",
    "reduced_gradient",
    "save",
    "scipy_method",
    "spall",
    "sprgb",
    "spsa",
    "steepest_descent",
    "study",
    "to_optax",
    "user_gradient",
    "value_and_grad",
]


def __getattr__(name: str) -> Any:
    # Studies need pandas and matplotlib, which are slow to import.
    if name == "study":
        return importlib.import_module("jaxopt_nsg.study")
    raise AttributeError(f"module 'jaxopt_nsg' has no attribute {name!r}")
