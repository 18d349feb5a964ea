"""Noisy copies of problems."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nsg import Problem
from problems.entry import non_negative
from problems.formula import ComparedByValue, interned


@dataclass(frozen=True, eq=False)
class Noisy(ComparedByValue):
    """`fun` plus a normal draw of standard deviation `sigma`."""

    fun: Callable[..., Any]
    sigma: float

    def __call__(self, x: Any, key: Array, *args: Any) -> Array:
        value = jnp.asarray(self.fun(x, *args))
        return value + self.sigma * jax.random.normal(key, dtype=value.dtype)


def noisy(problem: Problem, sigma: float) -> Problem:
    """`problem` with Gaussian noise added to each value; its objective becomes `fun(x, key)`.

    `f_star` and `x_star` stay those of the noiseless objective.

    Args:
        problem: a `jn.Problem`.
        sigma: the standard deviation of the noise.

    Returns:
        A `jn.Problem` with `has_key` set.

    Example:
        >>> import problems
        >>> problems.noisy(problems.get("sphere"), 0.1).has_key
        True
    """
    if problem.has_key:
        raise ValueError(f"problem {problem.name!r} is noisy already")
    fun = interned(Noisy(problem.fun, non_negative("sigma", sigma)))
    return replace(problem, fun=fun, has_key=True, name=f"{problem.name} noisy".strip())
