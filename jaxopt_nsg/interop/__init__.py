"""Optax, SciPy and functions from outside JAX."""

from jaxopt_nsg.core.black_box import black_box

__all__ = ["black_box"]
