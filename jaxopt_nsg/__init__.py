"""Spectral-gradient and stochastic-perturbation optimisation in JAX."""

from jaxopt_nsg.core.constraints import Bounds, LinearConstraint, NonlinearConstraint
from jaxopt_nsg.core.problem import Problem

__all__ = ["Bounds", "LinearConstraint", "NonlinearConstraint", "Problem"]
