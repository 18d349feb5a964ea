"""A named problem: what a study needs to run a solver on it and to judge the answer."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any


@dataclass(frozen=True, eq=False)
class Problem:
    """An objective with its start, its feasible set and, where known, its optimum.

    `fun`, `x0`, `args`, `bounds`, `constraints` and `has_key` mean what they do in `minimize`. `f_star` is
    the least value, by which a study judges its runs, and `x_star` is a point that reaches it. `name` and
    `source` are labels.
    """

    fun: Callable[..., Any]
    x0: Any
    _: KW_ONLY
    name: str = ""
    args: tuple[Any, ...] = ()
    bounds: Any = None
    constraints: Any = ()
    has_key: bool = False
    f_star: float | None = None
    x_star: Any = None
    source: str = ""
    variables: tuple[str, ...] = ()
    """The names of the variables, where they have a meaning."""
    start_box: Any = None
    """Where random starts are drawn, written like `bounds`. Left unset, it is `bounds`."""
    grid: Any = None
    """The discrete variables, as in `minimize`."""
