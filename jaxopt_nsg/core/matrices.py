"""The matrix of a linear constraint."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.core.constraints import LinearConstraint


def read_linear(name: str, constraint: LinearConstraint) -> LinearConstraint:
    return replace(constraint, A=jnp.atleast_2d(jnp.asarray(constraint.A)))


def linear_values(constraint: LinearConstraint, x: Array) -> Array:
    return jnp.asarray(constraint.A, x.dtype) @ x
