"""Solvers for functions with many valleys."""

__all__: list[str] = []
