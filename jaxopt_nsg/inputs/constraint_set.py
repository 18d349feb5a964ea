"""All the constraints of a solve as one vector-valued function with two sides."""

import math
import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_nsg.backend.forward_mode import trace_reversibly
from jaxopt_nsg.backend.tracing import Traced
from jaxopt_nsg.base import checks
from jaxopt_nsg.base.pytree import pytree
from jaxopt_nsg.inputs.black_box import BlackBox
from jaxopt_nsg.inputs.bounds import filled, spread
from jaxopt_nsg.inputs.constraints import ConvexSet, LinearConstraint, NonlinearConstraint, OutputConstraint
from jaxopt_nsg.inputs.function import suggesting_black_box
from jaxopt_nsg.inputs.matrices import linear_terms, linear_values, read_matrix
from jaxopt_nsg.inputs.residuals import FitOutputs
from jaxopt_nsg.inputs.variables import Layout


@pytree
class HostConstraint(NonlinearConstraint):
    """One whose function is or holds a black box. Study folders know it by this name."""


Rows = LinearConstraint | NonlinearConstraint | OutputConstraint
Constraint = Rows | ConvexSet

ROUNDINGS = 32
"""How many rounding errors of its terms a constraint's value may hold."""


def read_constraints(constraints: Any, start: Callable[[], Any] | None = None) -> tuple[Constraint, ...]:
    """One or several constraints, ours or SciPy's, as a tuple of ours.

    A dict has no sides that tell how many values its black box gives. That is then called at `start()`.
    """
    if constraints is None:
        return ()
    several = constraints if isinstance(constraints, list | tuple) else [constraints]
    return tuple(_read_one(f"constraints[{i}]", constraint, start) for i, constraint in enumerate(several))


def _read_one(name: str, given: Any, start: Callable[[], Any] | None) -> Constraint:
    if isinstance(given, ConvexSet):
        checks.function(f"{name}.projection", given.projection)
        return given
    constraint = given if isinstance(given, Rows) else _from_scipy(name, given, start)
    lower = _read_side(f"{name}.lower", constraint.lower, -math.inf)
    upper = _read_side(f"{name}.upper", constraint.upper, math.inf)
    try:
        shape = np.broadcast_shapes(lower.shape, upper.shape)
    except ValueError:
        raise ValueError(f"{name}: lower has shape {lower.shape}, but upper has {upper.shape}.") from None
    if not checks.is_traced((lower, upper)) and np.any(np.asarray(lower) > np.asarray(upper)):
        raise ValueError(f"{name}: lower exceeds upper, so no point can meet it.")
    constraint = replace(constraint, lower=lower, upper=upper)
    if isinstance(constraint, LinearConstraint):
        return replace(constraint, A=read_matrix(f"{name}.A", constraint.A))
    if isinstance(constraint, OutputConstraint):
        checks.function(f"{name}.pick", constraint.pick)
        return constraint
    fun = checks.function(f"{name}.fun", constraint.fun)
    if not any(isinstance(leaf, BlackBox) for leaf in jax.tree.leaves(fun)):
        return constraint
    # A black box gives as many values as the constraint has sides.
    return HostConstraint(fun.expecting(shape) if isinstance(fun, BlackBox) else fun, lower, upper)


def _from_scipy(name: str, given: Any, start: Callable[[], Any] | None) -> Rows:
    if isinstance(given, Mapping) and "fun" in given:
        kind = checks.one_of(f"{name}['type']", str(given.get("type")).lower(), ("eq", "ineq"))
        fun, args = checks.function(f"{name}['fun']", given["fun"]), tuple(given.get("args", ()))
        values = (lambda x: fun(x, *args)) if args else fun
        if isinstance(fun, BlackBox):
            values = fun.with_args(args) if args else fun
            values = values if start is None else values.sized_at(start())
        return NonlinearConstraint(values, 0, 0 if kind == "eq" else None)
    if not (hasattr(given, "lb") and (hasattr(given, "A") or hasattr(given, "fun"))):
        hint = " For g(x) <= 0, write jn.NonlinearConstraint(g, upper=0)." if callable(given) else ""
        raise TypeError(f"{name} must be a LinearConstraint or a NonlinearConstraint, got {given!r}.{hint}")
    if np.any(getattr(given, "keep_feasible", False)):
        raise ValueError(f"{name}: keep_feasible cannot be honoured. Only bounds hold at every evaluation.")
    if hasattr(given, "A"):
        return LinearConstraint(given.A, given.lb, given.ub)
    return NonlinearConstraint(given.fun, given.lb, given.ub)


def _read_side(name: str, side: Any, absent: float) -> Any:
    """A real array, in which None stands for no limit."""
    array = checks.real_array(name, filled(side, absent), kinds="iuf")
    if checks.is_traced(array):
        return array
    if np.any(np.isnan(array) | (array == -absent)):
        raise ValueError(f"{name} must not hold NaN or {-absent}. For no limit, use {absent}.")
    return array.astype(float)


@dataclass(frozen=True)
class ConstraintSet:
    """`lower <= values(x, aux) <= upper`, with the rows in the order that the user gave them."""

    parts: tuple[Rows, ...]
    counts: tuple[int, ...]
    """Of each part's rows."""
    values: Traced
    """It takes `aux`, the objective's second output, only if it `reads_outputs`."""
    lower: Array
    upper: Array
    sizes: Any = None
    """How much each row changes over the variables' scales, as far as that is known."""
    first_terms: Any = 0
    """`terms` at the start. A run that ends near 0 still carries their rounding."""
    contradict: Any = False
    """The rows have been seen to contradict each other, so that only rounding excuses a violation."""

    @property
    def reads_outputs(self) -> bool:
        return _read_outputs(self.parts)

    @property
    def is_linear(self) -> np.ndarray:
        """For each row."""
        return np.repeat(np.array([isinstance(p, LinearConstraint) for p in self.parts], bool), self.counts)

    def at(self, x: Array, aux: Any) -> Array:
        return self.values(x, aux if self.reads_outputs else None)

    def violations(self, values: Array) -> Array:
        return jnp.maximum(jnp.maximum(self.lower - values, values - self.upper), 0)

    def overshoot(self, values: Array, shifts: Any = 0) -> Array:
        """How far `values + shifts` lies above the upper side or, if negative, below the lower."""
        return jnp.maximum(values - self.upper + shifts, 0) + jnp.minimum(values - self.lower + shifts, 0)

    def terms(self, x: Array) -> Array:
        """The size of the terms that each linear row is summed from, and 0 for the others."""
        return jnp.concatenate(
            [
                linear_terms(part.A, x) if isinstance(part, LinearConstraint) else jnp.zeros(count, x.dtype)
                for part, count in zip(self.parts, self.counts, strict=True)
            ]
        )

    def scaled(self, x0: Array, scale: Array) -> "ConstraintSet":
        """With the sizes of the linear rows. The others need measuring, and until then count as large."""
        sizes = jnp.where(self.is_linear, self.terms(scale), jnp.inf)
        return replace(self, sizes=sizes, first_terms=self.terms(x0))

    def rounding(self, values: Array, terms: Any) -> Array:
        """The violations that show no contradiction."""
        return contradiction(values.dtype) / 2 * (jnp.abs(values) + terms)

    def is_feasible(self, values: Array, terms: Any = 0) -> Array:
        """Whether each violation is at most √eps times the row's size, and √eps in the user's units too.

        A violation within the rounding of the value, or of the `terms` it is summed from, passes as well.
        """
        eps, sizes = jnp.finfo(values.dtype).eps, 1 if self.sizes is None else self.sizes
        rounding = ROUNDINGS * eps * (jnp.abs(values) + terms + self.first_terms / 4)
        tolerance = jnp.maximum(eps**0.5 * jnp.minimum(sizes, 1), rounding).astype(values.dtype)
        tolerance = jnp.where(self.contradict, self.rounding(values, terms), tolerance)
        return jnp.all((self.violations(values) <= tolerance) & jnp.isfinite(values))


def contradiction(dtype: Any) -> float:
    """Rows contradict each other if no step can bring their violation below this share of their terms."""
    return max(4 * float(jnp.finfo(dtype).eps), 2e-9)


def _read_outputs(parts: tuple[Rows, ...]) -> bool:
    return any(isinstance(part, OutputConstraint) for part in parts)


def trace_constraints(
    given: tuple[Constraint, ...], layout: Layout, aux: Any = None, *, reads_fit: bool = False
) -> ConstraintSet | None:
    """None if there are no rows. `aux` has the shapes of the objective's second output.

    In a fit, a `pick` is given the user's part of that, unless it `reads_fit`.
    """
    parts = tuple(part for part in given if not isinstance(part, ConvexSet))
    if not parts:
        return None
    is_fit = isinstance(aux, FitOutputs)
    if _read_outputs(parts) and (aux.aux if is_fit and not reads_fit else aux) is None:
        raise ValueError(
            "constraints: an OutputConstraint reads the objective's aux. Return (value, aux) from fun, and "
            "pass has_aux=True to minimize."
        )
    names = [f"constraints[{i}]" for i, part in enumerate(given) if not isinstance(part, ConvexSet)]
    shapes: list[tuple[int, ...]] = []

    def values(x: Array, aux: Any) -> Array:
        aux = aux.aux if isinstance(aux, FitOutputs) and not reads_fit else aux
        rows = [_values_of(name, part, x, aux, layout) for name, part in zip(names, parts, strict=True)]
        shapes.extend(row.shape for row in rows)
        return jnp.concatenate([row.astype(layout.dtype).reshape(-1) for row in rows])

    def side(which: str) -> Array:
        sides = (jnp.asarray(getattr(part, which), layout.dtype) for part in parts)
        labels, like = [f"{name}.{which}" for name in names], "the constraint's values"
        return jnp.concatenate([spread(*each, like) for each in zip(labels, sides, shapes, strict=True)])

    vector = jax.ShapeDtypeStruct((layout.size,), layout.dtype)
    traced = trace_reversibly(values, vector, aux if _read_outputs(parts) else None)
    counts = tuple(map(math.prod, shapes))
    return ConstraintSet(parts, counts, traced, side("lower"), side("upper")) if traced.outputs.size else None


def _values_of(name: str, part: Rows, x: Array, aux: Any, layout: Layout) -> Array:
    if isinstance(part, LinearConstraint):
        if part.A.shape[-1] != x.size:
            raise ValueError(f"{name}.A has {part.A.shape[-1]} columns, but x0 has {x.size} variables.")
        return linear_values(part.A, x)
    if isinstance(part, OutputConstraint):
        name, returned = f"{name}.pick", part.pick(aux)
    else:
        with suggesting_black_box(name := f"{name}.fun"):
            returned = part.fun(layout.unflatten(x))
    if not isinstance(returned, list | tuple):
        return _real_values(name, returned)
    return jnp.concatenate([x[:0], *(_real_values(name, entry).reshape(-1) for entry in returned)])


def _real_values(name: str, returned: Any) -> Array:
    if not isinstance(returned, Array | np.ndarray | np.generic | numbers.Number | list | tuple):
        raise TypeError(f"{name} must return numbers, got a {type(returned).__name__}.")
    values = jnp.asarray(returned)
    if values.dtype == bool:
        raise TypeError(f"{name} returned a truth value. Return g(x) itself, and set lower or upper.")
    if jnp.iscomplexobj(values):
        raise TypeError(f"{name} must return real numbers, got the complex dtype {values.dtype}.")
    return values
