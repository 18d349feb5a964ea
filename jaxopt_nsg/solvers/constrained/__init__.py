"""Solvers for any constraints, which wrap a solver for bounds."""

__all__: list[str] = []
