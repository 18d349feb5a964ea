"""All the constraints of a solve as one vector-valued function with two sides."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.core.constraints import LinearConstraint, NonlinearConstraint
from jaxopt_nsg.core.matrices import linear_values, read_linear
from jaxopt_nsg.core.tracing import Traced, trace
from jaxopt_nsg.core.variables import Layout

Constraint = LinearConstraint | NonlinearConstraint


def read_constraints(constraints: Any) -> tuple[Constraint, ...]:
    """One or several constraints, ours or SciPy's, as a tuple of ours."""
    if constraints is None:
        return ()
    several = constraints if isinstance(constraints, list | tuple) else [constraints]
    return tuple(_read_one(f"constraints[{i}]", constraint) for i, constraint in enumerate(several))


def _read_one(name: str, constraint: Any) -> Constraint:
    if isinstance(constraint, Constraint):
        return read_linear(name, constraint) if isinstance(constraint, LinearConstraint) else constraint
    if hasattr(constraint, "lb") and hasattr(constraint, "A"):
        return read_linear(name, LinearConstraint(constraint.A, constraint.lb, constraint.ub))
    if hasattr(constraint, "lb") and hasattr(constraint, "fun"):
        return NonlinearConstraint(constraint.fun, constraint.lb, constraint.ub)
    raise TypeError(f"{name} must be a LinearConstraint or a NonlinearConstraint, got {constraint!r}.")


@dataclass(frozen=True)
class ConstraintSet:
    """`lower <= values(x) <= upper`, with the rows in the order that the user gave them."""

    parts: tuple[Constraint, ...]
    values: Traced
    lower: Array
    upper: Array

    def violations(self, values: Array) -> Array:
        return jnp.maximum(jnp.maximum(self.lower - values, values - self.upper), 0)

    def is_feasible(self, values: Array) -> Array:
        return jnp.all(self.violations(values) <= jnp.finfo(values.dtype).eps ** 0.5)


def trace_constraints(parts: tuple[Constraint, ...], layout: Layout) -> ConstraintSet | None:
    if not parts:
        return None
    sizes: list[int] = []

    def values(x: Array) -> Array:
        rows = [
            linear_values(part, x) if isinstance(part, LinearConstraint) else part.fun(layout.unflatten(x))
            for part in parts
        ]
        flat = [jnp.asarray(row, layout.dtype).reshape(-1) for row in rows]
        sizes.extend(row.size for row in flat)
        return jnp.concatenate(flat)

    def side(name: str) -> Array:
        sides = [jnp.asarray(getattr(part, name), layout.dtype) for part in parts]
        return jnp.concatenate([jnp.broadcast_to(s, (size,)) for s, size in zip(sides, sizes, strict=True)])

    traced = trace(values, jnp.zeros(layout.size, layout.dtype))
    return ConstraintSet(parts, traced, side("lower"), side("upper"))
