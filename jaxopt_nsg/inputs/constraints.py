"""Bounds and constraints as users state them. They mean what SciPy's classes of the same names do."""

import math
from collections.abc import Callable
from typing import Any

from jaxopt_nsg.base.pytree import pytree, static


@pytree
class Bounds:
    """`lower <= x <= upper`. Each side is a scalar, an array or a pytree like `x0`, and may be infinite."""

    lower: Any = -math.inf
    upper: Any = math.inf


@pytree
class LinearConstraint:
    """`lower <= A @ x <= upper` on the flattened `x`. Equal sides make an equality."""

    A: Any
    lower: Any = -math.inf
    upper: Any = math.inf


@pytree
class NonlinearConstraint:
    """`lower <= fun(x) <= upper`, where `fun` gives a scalar or a vector. Equal sides make an equality."""

    fun: Callable[..., Any] = static()
    lower: Any = -math.inf
    upper: Any = math.inf


@pytree
class ConvexSet:
    """`x` lies in a closed convex set. `projection(x)` gives its nearest point, laid out like `x0`."""

    projection: Callable[[Any], Any] = static()


@pytree
class OutputConstraint:
    """`lower <= pick(aux) <= upper`, where `aux` is the objective's second output. It costs no call."""

    pick: Callable[[Any], Any] = static()
    lower: Any = -math.inf
    upper: Any = math.inf
