"""Solvers for linear constraints."""

from jaxopt_nsg.solvers.linearly_constrained.recipes import frank_wolfe, reduced_gradient, sprgb

__all__ = ["frank_wolfe", "reduced_gradient", "sprgb"]
