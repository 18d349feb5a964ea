"""An entry of the registry: how to build a problem, and at which sizes."""

import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxopt_nsg import NonlinearConstraint, Problem

NSGSP = "NSGSP paper"
PSO_NSG = "PSO-NSG paper"
SPRGB = "El Mouatasim (2018), SPRGB"
LINE_SEARCH_STUDY = "Kiran (2022), line-search study"
CUSTOMARY = "customary benchmark"

MAX_SIZE = 10_000_000

Box = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class Entry:
    """`build(n)` makes the problem. With a `step`, `n` is the default size; without, the only one."""

    build: Callable[[int], Problem]
    n: int
    step: int | None = None
    smallest: int = 1

    def size(self, name: str, n: int | None) -> int:
        """The size to build when `n` is asked for."""
        if n is None:
            return self.n
        n = whole_number("n", n, 1, MAX_SIZE)
        if self.step is None and n != self.n:
            raise ValueError(f"n must be {self.n} for {name!r}, whose size is fixed; got {n}")
        if n < self.smallest:
            raise ValueError(f"n must be at least {self.smallest} for {name!r}; got {n}")
        if self.step is not None and n % self.step:
            raise ValueError(f"n must be a multiple of {self.step} for {name!r}; got {n}")
        return n


def whole_number(name: str, value: Any, least: int, most: int) -> int:
    """`value` as an int, or an error that names the argument."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer; got {value!r}")
    if not least <= int(value) <= most:
        raise ValueError(f"{name} must be between {least} and {most:,}; got {value}")
    return int(value)


def non_negative(name: str, value: Any) -> float:
    """`value` as a finite float of at least 0, or an error that names the argument."""
    if np.ndim(value) or np.asarray(value).dtype.kind not in "iuf":
        raise TypeError(f"{name} must be a number; got {value!r}")
    if not 0 <= value < np.inf:
        raise ValueError(f"{name} must be finite and not negative; got {value}")
    return float(value)


def vector(values: Any, n: int) -> np.ndarray:
    """A new float64 vector of length `n`, repeating `values` as often as needed."""
    pattern = np.asarray(values, dtype=np.float64).ravel()
    return np.tile(pattern, -(-n // pattern.size))[:n]


def box(lower: Any, upper: Any, n: int) -> Box:
    """Both sides of a box as vectors of length `n`."""
    return vector(lower, n), vector(upper, n)


def generic_start(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """A fixed point of the box with no symmetry: its coordinates follow the golden-ratio sequence."""
    golden = (np.sqrt(5) - 1) / 2
    fraction = (0.2 + golden * np.arange(1, lower.size + 1)) % 1
    return lower + (0.1 + 0.8 * fraction) * (upper - lower)


def fixed(
    fun: Callable[..., Any],
    source: str,
    sides: tuple[Any, Any] | None,
    f_star: float,
    x_star: Any,
    *,
    name: str | None = None,
    x0: Any = None,
    g: Callable[..., Any] | None = None,
    h: Callable[..., Any] | None = None,
    linear: Callable[[], Any] | None = None,
    start_box: tuple[Any, Any] | None = None,
    variables: tuple[str, ...] = (),
    grid: tuple[Any, ...] | None = None,
) -> dict[str, Entry]:
    """The entry of a problem of one size, with `g(x) <= 0`, `h(x) = 0` and the constraint `linear()`."""
    label = name or fun.__name__

    def build(n: int) -> Problem:
        constraints = [] if linear is None else [linear()]
        if g is not None:
            constraints.append(NonlinearConstraint(g, -np.inf, 0.0))
        if h is not None:
            constraints.append(NonlinearConstraint(h, 0.0, 0.0))
        return Problem(
            fun,
            generic_start(*box(*sides, n)) if x0 is None and sides else vector(x0, n),
            name=label,
            bounds=None if sides is None else box(*sides, n),
            start_box=None if start_box is None else box(*start_box, n),
            constraints=tuple(constraints),
            f_star=float(f_star),
            x_star=vector(x_star, n),
            source=source,
            grid=grid,
            variables=variables or tuple(f"x{i + 1}" for i in range(n)),
        )

    return {label: Entry(build, len(x_star))}
