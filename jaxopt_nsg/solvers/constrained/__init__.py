"""Solvers for any constraints, which wrap a solver for bounds."""

from jaxopt_nsg.solvers.constrained.recipes import augmented_lagrangian, penalty

__all__ = ["augmented_lagrangian", "penalty"]
