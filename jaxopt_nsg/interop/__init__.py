"""Optax, SciPy and functions from outside JAX."""

__all__: list[str] = []
