"""Problems by name."""

import difflib
from collections.abc import Iterable
from typing import Any

from jaxopt_nsg import Problem
from problems import boxes, constrained, designs, discrete, linear_large, linear_medium, servomotor
from problems.sensors import instances
from problems.transforms import rotated, shifted

_FAMILIES = (boxes, constrained, designs, discrete, servomotor, linear_medium, linear_large, instances)
_ENTRIES = {name: entry for family in _FAMILIES for name, entry in family.ENTRIES.items()}


def names() -> list[str]:
    """Every name that `get` takes.

    Returns:
        The names, in alphabetical order.

    Example:
        >>> import problems
        >>> "rosenbrock" in problems.names()
        True
    """
    return sorted(_ENTRIES, key=str.lower)


def get(name: str, n: int | None = None, *, shift: Any = None, rotate: Any = None) -> Problem:
    """A problem of the collection, by its name.

    Args:
        name: one of `names()`.
        n: the number of variables, if the problem's size can vary.
        shift: a JAX key or an int, with which to apply `shifted`.
        rotate: a JAX key or an int, with which to apply `rotated`.

    Returns:
        A `jn.Problem`.

    Example:
        >>> import problems
        >>> problem = problems.get("rastrigin", n=5)
        >>> print(problem.x0.shape, problem.f_star)
        (5,) 0.0
    """
    check_name("problem", name, _ENTRIES, "problems.names() lists them all")
    entry = _ENTRIES[name]
    problem = entry.build(entry.size(name, n))
    if shift is not None:
        problem = shifted(problem, shift)
    if rotate is not None:
        problem = rotated(problem, rotate)
    return problem


def check_name(kind: str, name: Any, known: Iterable[str], hint: str) -> None:
    """Refuse a name that is not `known`, suggesting the nearest ones."""
    if not isinstance(name, str):
        raise TypeError(f"the name of a {kind} must be a string; got {name!r}")
    if name in known:
        return
    spellings = {candidate.lower(): candidate for candidate in known}
    near = [repr(spellings[match]) for match in difflib.get_close_matches(name.lower(), spellings)]
    suggestion = f" Did you mean {' or '.join(near)}?" if near else ""
    raise ValueError(f"unknown {kind} name {name!r}.{suggestion} ({hint})")
