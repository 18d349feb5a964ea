"""Shifted and rotated copies of box problems, whose optimum is still the true one."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_nsg import Problem
from problems.boxes import known_domain
from problems.entry import Box, box
from problems.formula import ComparedByValue, as_vector, constant, interned
from problems.keys import random_state
from problems.noise import Noisy

MAX_ROTATED_SIZE = 2000

# How far from the centre each coordinate of a moved optimum lies, in box widths.
_NEAREST, _FARTHEST = 0.1, 0.4


@dataclass(frozen=True, eq=False)
class Moved(ComparedByValue):
    """`fun(z)` at `z = old_optimum + matrix @ (x - optimum)`.

    Outside the valid box `fun` may be singular or undercut its optimum, so there the value is that
    of the nearest point inside plus the squared distance to it.
    """

    fun: Callable[..., Any]
    valid_from: np.ndarray
    valid_to: np.ndarray
    old_optimum: np.ndarray
    optimum: np.ndarray
    matrix: np.ndarray | None = None

    def __call__(self, x: Any, *args: Any) -> Array:
        x = as_vector(x)
        z = x - constant(self.optimum, x)
        if self.matrix is not None:
            z = jnp.matmul(constant(self.matrix, x), z)
        if self.old_optimum.any():
            z = z + constant(self.old_optimum, x)
        if np.isinf(self.valid_from).all() and np.isinf(self.valid_to).all():
            return self.fun(z, *args)
        inside = jnp.clip(z, constant(self.valid_from, x), constant(self.valid_to, x))
        return self.fun(inside, *args) + jnp.sum((z - inside) ** 2)


def shifted(problem: Problem, key: Any) -> Problem:
    """`problem` with its optimum at a random place, 10% to 40% of the box's width from its centre.

    Args:
        problem: a `jn.Problem` with a flat `x_star` and a finite box.
        key: a JAX key or an int.

    Returns:
        A `jn.Problem` with the same box, start and `f_star`.

    Example:
        >>> import problems
        >>> problem = problems.shifted(problems.get("sphere", n=3), 0)
        >>> print(np.all(problem.x_star != 0), f"{problem.fun(problem.x_star):.6f}")
        True 0.000000
    """
    sum_zero = isinstance(problem, Problem) and problem.name.startswith("rastrigin_sum_zero")
    lower, upper = _box_of(problem, allow_constraints=sum_zero)
    optimum = _off_centre(lower, upper, key)
    if sum_zero:
        optimum -= optimum.mean()
        optimum /= max(1, np.max(np.abs(optimum) / (_FARTHEST * (upper - lower))))
    return _with(problem, replace(_moved(problem, lower, upper), optimum=optimum), "shifted")


def rotated(problem: Problem, key: Any) -> Problem:
    """`problem` turned about its optimum by a random orthogonal matrix, in units of the box's sides.

    An optimum that has not been shifted yet is also moved, as `shifted(problem, key)` would.

    Args:
        problem: a `jn.Problem` with a flat `x_star` and a finite box.
        key: a JAX key or an int.

    Returns:
        A `jn.Problem` with the same `f_star`.

    Example:
        >>> import problems
        >>> problem = problems.rotated(problems.get("ellipsoid", n=3), 0)
        >>> print(f"{problem.fun(problem.x_star):.6f}")
        0.000000
    """
    lower, upper = _box_of(problem, allow_constraints=False)
    n = lower.size
    if n > MAX_ROTATED_SIZE:
        raise ValueError(f"a rotation is a dense matrix, so n must be at most {MAX_ROTATED_SIZE}; got {n}")
    moved = _moved(problem, lower, upper)
    if np.array_equal(moved.optimum, moved.old_optimum):
        moved = replace(moved, optimum=_off_centre(lower, upper, key))
    q, r = np.linalg.qr(random_state(key, "rotate").standard_normal((n, n)))
    width = upper - lower
    turn = width[:, None] * (q * np.sign(np.diag(r))) / width
    matrix = turn if moved.matrix is None else moved.matrix @ turn
    return _with(problem, replace(moved, matrix=matrix), "rotated")


def _off_centre(lower: np.ndarray, upper: np.ndarray, key: Any) -> np.ndarray:
    draw = random_state(key, "shift").uniform(-1, 1, lower.size)
    offset = np.copysign(_NEAREST, draw) + (_FARTHEST - _NEAREST) * draw
    return lower + (0.5 + offset) * (upper - lower)


def _box_of(problem: Problem, *, allow_constraints: bool) -> Box:
    """The finite box of a problem that can be moved."""
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a Problem, such as problems.get(name) gives; got {problem!r}")
    refusal = f"problem {problem.name!r} cannot be shifted or rotated"
    if problem.constraints and not allow_constraints:
        raise ValueError(f"{refusal}: it has constraints")
    if problem.grid is not None:
        raise ValueError(f"{refusal}: it has discrete variables")
    if problem.x_star is None or np.ndim(problem.x_star) != 1:
        raise ValueError(f"{refusal}: it needs its x_star, as a flat vector")
    sides = problem.start_box if problem.bounds is None else problem.bounds
    if sides is None:
        raise ValueError(f"{refusal}: it has neither bounds nor a start_box")
    n = len(problem.x_star)
    lower, upper = (np.asarray(side, dtype=float) for side in _sides(sides))
    if not {lower.shape, upper.shape} <= {(), (1,), (n,)}:
        raise ValueError(f"{refusal}: each side of its box must be a number or have length {n}")
    lower, upper = box(lower, upper, n)
    if not np.all(np.isfinite(upper - lower) & (lower < upper)):
        raise ValueError(f"{refusal}: its box must be finite, with lower below upper")
    return lower, upper


def _sides(bounds: Any) -> tuple[Any, Any]:
    """The two sides of a box, in any of the spellings that `minimize` takes for a flat vector."""
    if hasattr(bounds, "lower"):
        return bounds.lower, bounds.upper
    if hasattr(bounds, "lb"):
        return bounds.lb, bounds.ub
    if isinstance(bounds, list) and all(isinstance(pair, tuple) for pair in bounds):
        bounds = zip(*bounds, strict=True)
    lower, upper = bounds
    return lower, upper


def _moved(problem: Problem, lower: np.ndarray, upper: np.ndarray) -> Moved:
    """The noiseless objective as a `Moved`, so that transforms combine into one instead of nesting."""
    fun = problem.fun.fun if isinstance(problem.fun, Noisy) else problem.fun
    if isinstance(fun, Moved):
        return fun
    lower, upper = known_domain(fun, lower.size, problem.f_star) or (lower, upper)
    x_star = np.array(problem.x_star, dtype=np.float64)
    return Moved(fun, *box(lower, upper, x_star.size), old_optimum=x_star, optimum=x_star)


def _with(problem: Problem, moved: Moved, label: str) -> Problem:
    fun = replace(problem.fun, fun=moved) if isinstance(problem.fun, Noisy) else moved
    name = f"{problem.name} {label}".strip()
    return replace(problem, fun=interned(fun), x_star=moved.optimum.copy(), name=name, variables=())
