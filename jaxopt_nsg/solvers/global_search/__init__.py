"""Solvers that search a whole box: a swarm, and hybrids that polish the starts it or others propose."""

from jaxopt_nsg.solvers.global_search.recipes import hopping, multistart, pso, pso_nsg

__all__ = ["hopping", "multistart", "pso", "pso_nsg"]
