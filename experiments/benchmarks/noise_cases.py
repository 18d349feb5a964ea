"""The noisy problems, in a half to tune on and a half to report. Each runs at three noise levels."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.stats
from jax import Array

import problems
from experiments.benchmarks.circuits import Moments, ising_vqe, max_cut_qaoa

BUDGETS = (1000, 3000, 10_000, 20_000)
SHOTS = (8192, 1024, 128)
SIGMAS = (0.01, 0.1, 1.0)
RUN_LENGTHS = (256, 64, 16)
"""The customers or days of one simulation."""
SEARCHES = 30
"""A minimum that has no formula is the least of this many searches with exact gradients."""


@dataclass(frozen=True, eq=False)
class NoisyProblem:
    family: str
    mean: Callable[[Array], Array]
    sample: Callable[[Array, Array, Any], Array]
    """Of x, a key and one of the levels."""
    levels: tuple[Any, ...]
    region: tuple[np.ndarray, np.ndarray]
    """The starts are uniform in it."""
    bounds: tuple[np.ndarray, np.ndarray] | None = None
    minimum: float | None = None

    def starts(self, count: int) -> np.ndarray:
        return np.random.default_rng(0).uniform(*self.region, (count, self.region[0].size))

    @functools.cached_property
    def f_star(self) -> float:
        if self.minimum is not None:
            return self.minimum
        exact = jax.jit(jax.value_and_grad(self.mean))
        bounds = None if self.bounds is None else scipy.optimize.Bounds(*self.bounds)
        search = lambda x: scipy.optimize.minimize(exact, x, jac=True, bounds=bounds, tol=1e-13).fun
        return float(min(map(search, self.starts(SEARCHES))))


def circuit(moments: Moments, centre: np.ndarray, spread: float, period: np.ndarray) -> NoisyProblem:
    """The mean of many shots is drawn as a Gaussian with its exact variance."""

    def sample(x: Array, key: Array, shots: int) -> Array:
        mean, variance = moments(x)
        return mean + jnp.sqrt(variance / shots) * jax.random.normal(key, dtype=x.dtype)

    centre = centre + period * np.random.default_rng(centre.size).integers(-2, 3, centre.size)
    return NoisyProblem("circuit", lambda x: moments(x)[0], sample, SHOTS, (centre - spread, centre + spread))


def vqe(qubits: int, layers: int) -> NoisyProblem:
    n = qubits * layers
    return circuit(ising_vqe(qubits, layers), np.zeros(n), np.pi, np.full(n, 2 * np.pi))


def qaoa(qubits: int, layers: int) -> NoisyProblem:
    """It starts near a linear ramp, as is usual. Only β has a period."""
    ramp = (np.arange(layers) + 0.5) / layers
    centre = 0.6 * np.stack([ramp, 1 - ramp], axis=1).ravel()
    return circuit(max_cut_qaoa(qubits, layers), centre, 0.25, np.tile([0, np.pi], layers))


def queues(n: int) -> NoisyProblem:
    """The service rates of M/M/1 queues, which trade waiting against a joint cost of capacity."""
    arrivals, prices = np.random.default_rng(n).uniform(0.5, 2, (2, n))
    capacity = lambda rates: (prices @ rates) ** 2 / (4 * prices @ arrivals)

    def sample(rates: Array, key: Array, customers: int) -> Array:
        draws = jax.random.exponential(key, (customers + 1, 2, n), rates.dtype)

        def next_customer(stay: Array, draw: Array) -> tuple[Array, Array]:
            stay = jnp.maximum(stay - draw[0] / arrivals, 0) + draw[1] / rates
            return stay, stay

        # Lindley's recursion starts in the steady state, so the mean has no bias.
        _, stays = jax.lax.scan(next_customer, draws[0, 0] / (rates - arrivals), draws[1:])
        return stays.mean(axis=0) @ arrivals + capacity(rates)

    mean = lambda rates: jnp.sum(arrivals / (rates - arrivals)) + capacity(rates)
    box = (1.1 * arrivals, 6 * arrivals)
    return NoisyProblem("simulation", mean, sample, RUN_LENGTHS, box, box)


def inventory(n: int) -> NoisyProblem:
    """Daily stocks of products with exponential demand, which share a store."""
    demand, shortage = np.random.default_rng(n).uniform([[0.5], [2.0]], [[3.0], [10.0]], (2, n))
    rent = lambda stock: jnp.sum(stock) ** 2 / (10 * demand.sum())

    def sample(stock: Array, key: Array, days: int) -> Array:
        left = stock - demand * jax.random.exponential(key, (days, n), stock.dtype)
        return jnp.sum(jnp.maximum(left, -shortage * left)) / days + rent(stock)

    mean = lambda stock: (
        jnp.sum(stock - demand + (1 + shortage) * demand * jnp.exp(-stock / demand)) + rent(stock)
    )
    box = (0 * demand, 6 * demand)
    return NoisyProblem("simulation", mean, sample, RUN_LENGTHS, box, box)


def with_gaussian_noise(family: str, mean: Callable[[Array], Array], *rest: Any) -> NoisyProblem:
    sample = lambda x, key, sigma: mean(x) + sigma * jax.random.normal(key, dtype=x.dtype)
    return NoisyProblem(family, mean, sample, SIGMAS, *rest)


def valley(name: str, n: int) -> NoisyProblem:
    problem = problems.get(name, n, shift=7)
    box = problem.bounds or problem.start_box
    return with_gaussian_noise("valley", problem.fun, box, box, problem.f_star)


def bowl(profile: Callable[[Array], Array], n: int, condition: float, offset: float) -> NoisyProblem:
    """A sum of profiles with unequal weights and no bounds, rotated up to 100 variables."""
    rng = np.random.default_rng(n)
    centre, weights = rng.uniform(-offset, offset, n), np.geomspace(1, condition, n) / np.sqrt(condition)
    rotation = scipy.stats.ortho_group.rvs(n, random_state=rng) if n <= 100 else None
    mean = lambda x: weights @ profile(x - centre if rotation is None else rotation @ (x - centre))
    return with_gaussian_noise("bowl", mean, (centre - 2, centre + 2), None, 0.0)


square = lambda z: z**2
quartic = lambda z: z**2 + z**3 / 2 + z**4 / 4
hyperbola = lambda z: jnp.sqrt(1 + z**2) - 1
exponential = lambda z: jnp.expm1(z) - z
log_cosh = lambda z: jnp.logaddexp(z, -z) - np.log(2)

HALVES: dict[str, dict[str, Callable[[], NoisyProblem]]] = {
    "tune": {
        "vqe-4x4": lambda: vqe(4, 4),
        "vqe-6x3": lambda: vqe(6, 3),
        "qaoa-5x2": lambda: qaoa(5, 2),
        "queues-2": lambda: queues(2),
        "inventory-8": lambda: inventory(8),
        "rosenbrock-2": lambda: valley("rosenbrock", 2),
        "colville-4": lambda: valley("colville", 4),
        "ellipsoid-10": lambda: bowl(square, 10, 1000, 5),
        "quartic-30": lambda: bowl(quartic, 30, 10, 100),
        "hyperbola-200": lambda: bowl(hyperbola, 200, 3, 20),
        "sphere-1000": lambda: bowl(square, 1000, 1, 5),
    },
    "report": {
        "vqe-5x4": lambda: vqe(5, 4),
        "vqe-8x3": lambda: vqe(8, 3),
        "qaoa-8x3": lambda: qaoa(8, 3),
        "queues-4": lambda: queues(4),
        "inventory-3": lambda: inventory(3),
        "beale-2": lambda: valley("beale", 2),
        "rosenbrock-5": lambda: valley("rosenbrock", 5),
        "exponential-2": lambda: bowl(exponential, 2, 10, 100),
        "ellipsoid-20": lambda: bowl(square, 20, 100, 20),
        "log-cosh-100": lambda: bowl(log_cosh, 100, 10, 5),
        "ellipsoid-1000": lambda: bowl(square, 1000, 10, 20),
    },
}


@dataclass(frozen=True)
class Case:
    name: str
    problem: NoisyProblem
    level: Any
    budget: int

    def fun(self, x: Array, key: Array) -> Array:
        return self.problem.sample(x, key, self.level)


def load(half: str) -> list[Case]:
    """The budgets go round, so that each meets every family and every noise level."""
    made = {name: make() for name, make in HALVES[half].items()}
    runs = [(name, problem, level) for name, problem in made.items() for level in problem.levels]
    return [Case(*run, BUDGETS[i % len(BUDGETS)]) for i, run in enumerate(runs)]
