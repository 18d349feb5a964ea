"""Problems with several objectives: ZDT, DTLZ, the welded beam and the two-bar truss."""

import itertools
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from math import comb, pi, sqrt
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_nsg import NonlinearConstraint, Problem
from problems.entry import CUSTOMARY, box, generic_start, whole_number
from problems.formula import ComparedByValue, as_vector, constant, formula, interned, root
from problems.keys import random_state
from problems.registry import check_name

SIZES = {"zdt1": 30, "zdt2": 30, "zdt3": 30, "zdt4": 10, "zdt6": 10}
DISTANCE_VARIABLES = {"dtlz1": 5, "dtlz2": 10, "dtlz3": 10, "dtlz4": 10, "dtlz5": 10, "dtlz7": 20}
DESIGNS = ("welded_beam", "two_bar_truss")
SAMPLES = 2000


@dataclass(frozen=True, eq=False)
class FrontProblem(Problem):
    """Its `fun` gives a vector, for `jn.pareto`."""

    _: KW_ONLY
    objectives: int = 2
    true_front: Callable[[], np.ndarray] | None = None
    """Gives a few thousand points of the front, one to a row. None where no formula is known."""


@dataclass(frozen=True, eq=False)
class Benchmark(ComparedByValue):
    """The first variables place a point along the front, and the others measure its distance from `best`."""

    name: str
    objectives: int
    best: np.ndarray
    is_shifted: bool

    def __call__(self, x: Any) -> Array:
        x = as_vector(x)
        places, z = x[: self.objectives - 1], x[self.objectives - 1 :] - constant(self.best, x)
        # The originals rise linearly from a wall. Shifted, that would be a kink, so it becomes a parabola.
        mean = jnp.mean(4 * z**2 if self.is_shifted else z)
        if self.name.startswith("zdt"):
            return self._zdt(places[0], z, mean)
        if self.name == "dtlz7":
            g = 1 + 9 * mean
            last = (1 + g) * self.objectives - jnp.sum(places * (1 + jnp.sin(3 * pi * places)))
            return jnp.append(places, last)
        rippled = 100 * jnp.sum(1 + z**2 - jnp.cos(20 * pi * z))
        g = rippled if self.name in ("dtlz1", "dtlz3") else jnp.sum(z**2)
        if self.name == "dtlz1":
            return (1 + g) / 2 * _products(places, 1 - places)
        if self.name == "dtlz4":
            places = places**100
        if self.name == "dtlz5":
            places = jnp.append(places[:1], (1 + 2 * g * places[1:]) / (2 * (1 + g)))
        return (1 + g) * _products(jnp.cos(pi / 2 * places), jnp.sin(pi / 2 * places))

    def _zdt(self, first: Array, z: Array, mean: Array) -> Array:
        g = 1 + 9 * mean
        if self.name == "zdt4":
            g = 1 + jnp.sum(10 + z**2 - 10 * jnp.cos(4 * pi * z))
        if self.name == "zdt6":
            first, g = 1 - jnp.exp(-4 * first) * jnp.sin(6 * pi * first) ** 6, 1 + 9 * root(root(mean))
        second = g - first**2 / g if self.name in ("zdt2", "zdt6") else g - root(first * g)
        return jnp.stack([first, second - first * jnp.sin(10 * pi * first) * (self.name == "zdt3")])

    def true_front(self) -> np.ndarray:
        k = self.objectives
        if self.name in ("dtlz1", "dtlz2", "dtlz3", "dtlz4"):
            simplex = _simplex(k)
            return simplex / 2 if self.name == "dtlz1" else simplex / np.linalg.norm(simplex, axis=1)[:, None]
        places = np.random.RandomState(0).random_sample((4 * SAMPLES, k - 1))
        if k == 2 or self.name == "dtlz5":
            places = np.tile(np.linspace(0, 1, SAMPLES)[:, None], k - 1)
        values = np.asarray(jax.vmap(self)(np.hstack([places, np.tile(self.best, (len(places), 1))])), float)
        if self.name == "zdt6":
            first = np.linspace(values[:, 0].min(), 1, SAMPLES)
            return np.column_stack([first, 1 - first**2])
        is_beaten = [np.any(np.all(values <= row, axis=1) & np.any(values < row, axis=1)) for row in values]
        return values[~np.array(is_beaten)]


def _products(along: Array, across: Array) -> Array:
    """Objective j is the product of the first k - j of `along`, times the next of `across`."""
    one = jnp.ones(1, along.dtype)
    partial = jnp.stack(list(itertools.accumulate([one[0], *along], jnp.multiply)))
    return (partial * jnp.concatenate([across, one]))[::-1]


def _simplex(k: int) -> np.ndarray:
    """The lattice of Das and Dennis, with at least `SAMPLES` points."""
    steps = next(h for h in itertools.count(1) if comb(h + k - 1, k - 1) >= SAMPLES)
    bars = np.array(list(itertools.combinations(range(steps + k - 1), k - 1)))
    return (np.diff(bars, prepend=-1, append=steps + k - 1) - 1) / steps


@formula
def welded_beam(x: Array) -> Array:
    """The cost, and the deflection of the tip."""
    weld, length, height, width = x
    cost = 1.10471 * weld**2 * length + 0.04811 * height * width * (14 + length)
    return jnp.stack([cost, 2.1952 / (width * height**3)])


@formula
def _welded_beam_limits(x: Array) -> Array:
    """Shear stress, bending stress, a weld no wider than the beam, and buckling."""
    weld, length, height, width = x
    radius = jnp.sqrt(length**2 + (weld + height) ** 2) / 2
    direct = 6000 / (sqrt(2) * weld * length)
    twist = (
        6000
        * (14 + length / 2)
        * radius
        / (sqrt(2) * weld * length * (length**2 / 12 + (weld + height) ** 2 / 4))
    )
    shear = jnp.sqrt(direct**2 + twist**2 + direct * twist * length / radius)
    buckling = 64746.022 * (1 - 0.0282346 * height) * height * width**3
    return jnp.stack([shear - 13_600, 504_000 / (width * height**2) - 30_000, weld - width, 6000 - buckling])


def _bar_stresses(x: Array) -> Array:
    first, second, height = x
    return jnp.stack([20 * jnp.hypot(4, height) / first, 80 * jnp.hypot(1, height) / second]) / height


@formula
def two_bar_truss(x: Array) -> Array:
    """The volume, and the larger of the two stresses."""
    first, second, height = x
    volume = first * jnp.hypot(4, height) + second * jnp.hypot(1, height)
    return jnp.stack([volume, jnp.max(_bar_stresses(x))])


@formula
def _two_bar_limits(x: Array) -> Array:
    return _bar_stresses(x) - 1e5


def front(
    name: str, n: int | None = None, *, objectives: int | None = None, shift: Any = None
) -> FrontProblem:
    """A problem for `jn.pareto`: "zdt1" to "zdt4", "zdt6", "dtlz1" to "dtlz5", "dtlz7", or a design.

    Args:
        name: the designs are "welded_beam" and "two_bar_truss". They have one size, and no shift.
        n: the number of variables.
        objectives: 2 to 10, for DTLZ only; 3 unless given.
        shift: a JAX key or an int. It moves the best value of each distance variable 10% to 40% of its range
            from the centre, and leaves the front as it is.

    Returns:
        A problem with `fun`, `x0`, `bounds` and `true_front()`.

    Example:
        >>> import problems
        >>> problem = problems.front("zdt1", 10)
        >>> print(jnp.shape(jnp.asarray(problem.fun(problem.x0))))
        (2,)
    """
    known = [*SIZES, *DISTANCE_VARIABLES, *DESIGNS]
    check_name("front", name, known, f"the fronts are {', '.join(known)}")
    k = whole_number("objectives", objectives or 3, 2, 10) if name in DISTANCE_VARIABLES else 2
    if objectives not in (None, k):
        raise ValueError(f"objectives must be 2 for {name!r}; got {objectives}")
    if name in DESIGNS:
        return _design(name, n, shift)
    n = whole_number("n", SIZES.get(name) or k - 1 + DISTANCE_VARIABLES[name] if n is None else n, k, 10**6)
    lower, upper = box(0, 1, n)
    if name == "zdt4":
        lower[1:], upper[1:] = -5, 5
    centre, width = ((lower + upper) / 2)[k - 1 :], (upper - lower)[k - 1 :]
    best = 0 * centre if name in SIZES or name == "dtlz7" else centre
    if shift is not None:
        random = random_state(shift, "front")
        best = centre + width * random.uniform(0.1, 0.4, len(centre)) * random.choice([-1, 1], len(centre))
    fun = interned(Benchmark(name, k, best, shift is not None))
    return FrontProblem(
        fun,
        generic_start(lower, upper),
        name=name if shift is None else f"{name} shifted",
        bounds=(lower, upper),
        source=CUSTOMARY,
        objectives=k,
        true_front=fun.true_front,
    )


def _design(name: str, n: int | None, shift: Any) -> FrontProblem:
    fun, limits, lower, upper = {
        "welded_beam": (welded_beam, _welded_beam_limits, (0.125, 0.1, 0.1, 0.125), (5, 10, 10, 5)),
        "two_bar_truss": (two_bar_truss, _two_bar_limits, (1e-5, 1e-5, 1), (0.01, 0.01, 3)),
    }[name]
    if n not in (None, len(lower)) or shift is not None:
        raise ValueError(f"{name!r} has {len(lower)} variables and takes no shift")
    bounds = box(lower, upper, len(lower))
    constraints = (NonlinearConstraint(limits, -np.inf, 0.0),)
    return FrontProblem(
        fun, generic_start(*bounds), name=name, bounds=bounds, constraints=constraints, source=CUSTOMARY
    )
