"""Bounds and constraints as users state them. They mean what SciPy's classes of the same names do."""

import math
from collections.abc import Callable
from typing import Any

from jaxopt_nsg.base.pytree import pytree, user_function


@pytree
class Bounds:
    """`lower <= x <= upper`, for `minimize(bounds=)`.

    Args:
        lower: a scalar, an array or a pytree like `x0`. It may be infinite.
        upper: likewise.
    """

    lower: Any = -math.inf
    upper: Any = math.inf


@pytree
class LinearConstraint:
    """`lower <= A @ x <= upper` on the flattened `x`. Equal sides make an equality.

    Args:
        A: a dense matrix, or a sparse one of SciPy or JAX, with a row for each constraint.
        lower: a scalar, or one for each row. It may be infinite.
        upper: likewise.
    """

    A: Any
    lower: Any = -math.inf
    upper: Any = math.inf


@pytree
class NonlinearConstraint:
    """`lower <= fun(x) <= upper`. Equal sides make an equality.

    Args:
        fun: gives a scalar or a vector. It gets `x` as the objective does, but neither `args` nor a key.
        lower: a scalar, or one for each row. It may be infinite.
        upper: likewise.
    """

    fun: Callable[..., Any] = user_function("x")
    lower: Any = -math.inf
    upper: Any = math.inf


@pytree
class ConvexSet:
    """`x` lies in a closed convex set.

    Args:
        projection: `projection(x)` gives the nearest point of the set, laid out like `x0`.
    """

    projection: Callable[[Any], Any] = user_function("x")


@pytree
class OutputConstraint:
    """`lower <= pick(aux) <= upper`, where `aux` is the objective's second output. It costs no call.

    Args:
        pick: gives a scalar or a vector from `aux`. The solve needs `has_aux=True`.
        lower: a scalar, or one for each row. It may be infinite.
        upper: likewise.
    """

    pick: Callable[[Any], Any] = user_function("aux")
    lower: Any = -math.inf
    upper: Any = math.inf
