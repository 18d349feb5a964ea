"""Optax, SciPy, functions from outside JAX, files and cores."""

from jaxopt_nsg.core.black_box import black_box
from jaxopt_nsg.interop.from_optax import from_optax
from jaxopt_nsg.interop.gradient import value_and_grad
from jaxopt_nsg.interop.parallel import parallel_vmap
from jaxopt_nsg.interop.scipy_method import scipy_method
from jaxopt_nsg.interop.storage import load, save
from jaxopt_nsg.interop.to_optax import to_optax

__all__ = [
    "black_box",
    "from_optax",
    "load",
    "parallel_vmap",
    "save",
    "scipy_method",
    "to_optax",
    "value_and_grad",
]
