"""Spectral-gradient and stochastic-perturbation optimisation in JAX."""

import importlib
from typing import TYPE_CHECKING, Any

from jaxopt_nsg import extend, line_searches, published, regularizers
from jaxopt_nsg.ask_tell import ask_tell
from jaxopt_nsg.base.version import __version__ as __version__
from jaxopt_nsg.core.status import Status
from jaxopt_nsg.explain import explain
from jaxopt_nsg.inputs.black_box import black_box
from jaxopt_nsg.inputs.constraints import (
    Bounds,
    ConvexSet,
    LinearConstraint,
    NonlinearConstraint,
    OutputConstraint,
)
from jaxopt_nsg.inputs.problem import Problem
from jaxopt_nsg.interop.from_optax import from_optax
from jaxopt_nsg.interop.scipy_method import scipy_method
from jaxopt_nsg.interop.to_optax import to_optax
from jaxopt_nsg.interop.value_and_grad import value_and_grad
from jaxopt_nsg.least_squares import least_squares
from jaxopt_nsg.minimize import minimize
from jaxopt_nsg.oracles.exact import autodiff, user_gradient
from jaxopt_nsg.oracles.finite_difference import finite_difference
from jaxopt_nsg.oracles.spsa import spsa
from jaxopt_nsg.pareto import pareto
from jaxopt_nsg.runtime.history import History
from jaxopt_nsg.runtime.parallel import parallel_vmap
from jaxopt_nsg.runtime.result import Result
from jaxopt_nsg.runtime.save_load import load, save
from jaxopt_nsg.solvers.constrained.methods import augmented_lagrangian, penalty, sqp
from jaxopt_nsg.solvers.global_search.methods import hopping, multistart, pso_nsg
from jaxopt_nsg.solvers.least_squares.solver import levenberg_marquardt
from jaxopt_nsg.solvers.linear.methods import frank_wolfe, reduced_gradient, sprgb
from jaxopt_nsg.solvers.local.methods import bfgs, conjugate_gradient, lbfgs, nsg, nsgsp, steepest_descent
from jaxopt_nsg.solvers.local.second_order import second_order_spsa
from jaxopt_nsg.solvers.local.spall import spall
from jaxopt_nsg.solvers.population.cma_es import cma_es
from jaxopt_nsg.solvers.population.pso import pso

if TYPE_CHECKING:
    from jaxopt_nsg import study

__all__ = [
    "Bounds",
    "ConvexSet",
    "History",
    "LinearConstraint",
    "NonlinearConstraint",
    "OutputConstraint",
    "Problem",
    "Result",
    "Status",
    "ask_tell",
    "augmented_lagrangian",
    "autodiff",
    "bfgs",
    "black_box",
    "cma_es",
    "conjugate_gradient",
    "explain",
    "extend",
    "finite_difference",
    "frank_wolfe",
    "from_optax",
    "hopping",
    "lbfgs",
    "least_squares",
    "levenberg_marquardt",
    "line_searches",
    "load",
    "minimize",
    "multistart",
    "nsg",
    "nsgsp",
    "parallel_vmap",
    "pareto",
    "penalty",
    "pso",
    "pso_nsg",
    "published",
    "reduced_gradient",
    "regularizers",
    "save",
    "scipy_method",
    "second_order_spsa",
    "spall",
    "sprgb",
    "spsa",
    "sqp",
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
