"""The problems of the race of local solvers."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import problems


class Case(NamedTuple):
    name: str
    fun: Callable[[Array], Array]
    n: int
    batch: int = 50
    bounds: Any = None
    starts: tuple[float, float] = (-2, 2)

    def draw_starts(self) -> Array:
        low, high = self.bounds or self.starts
        return jax.random.uniform(jax.random.key(0), (self.batch, self.n), minval=low, maxval=high)


def catalogue(name: str, n: int, batch: int = 50, bounds: Any = None, **moves: Any) -> Case:
    label = f"{name}-{n}" + (" rotated" if "rotate" in moves else "") + (" bounded" if bounds else "")
    return Case(label, problems.get(name, n, **moves).fun, n, batch, bounds)


def logistic_regression(samples: int = 5000, features: int = 50) -> Case:
    random = np.random.default_rng(0)
    data = random.normal(size=(samples, features)) * np.geomspace(1, 0.1, features)
    labels = np.sign(data @ random.normal(size=features) + random.logistic(size=samples))

    def loss(weights: Array) -> Array:
        return jnp.mean(jax.nn.softplus(-labels * (data @ weights))) + 1e-4 * weights @ weights

    return Case("logistic regression-50", loss, features)


def network_fit(samples: int = 200, inputs: int = 8, hidden: int = 10) -> Case:
    random = np.random.default_rng(0)
    data = random.normal(size=(samples, inputs))
    wanted = np.sin(data[:, 0]) + data[:, 1] * data[:, 2]

    def loss(x: Array) -> Array:
        first, bias, second = jnp.split(x, [inputs * hidden, (inputs + 1) * hidden])
        predicted = jnp.tanh(data @ first.reshape(inputs, hidden) + bias) @ second
        return jnp.mean((predicted - wanted) ** 2) + 1e-2 * x @ x

    return Case("network fit-100", loss, (inputs + 2) * hidden, starts=(-0.5, 0.5))


def springs(nodes: int = 30, edges: int = 120) -> Case:
    """It indexes by a graph's edges, so its gradient is a scatter."""
    random = np.random.default_rng(0)
    tails, heads = random.integers(nodes, size=(2, edges))
    gaps, anchors = random.normal(size=edges), random.normal(size=nodes)

    def energy(x: Array) -> Array:
        return jnp.sum(jnp.sqrt(1 + (x[heads] - x[tails] - gaps) ** 2)) + 0.1 * jnp.sum((x - anchors) ** 2)

    return Case("springs on a graph-30", energy, nodes)


def factorisation(rows: int = 12, columns: int = 10, rank: int = 2) -> Case:
    data = np.random.default_rng(0).normal(size=(rows, columns))

    def loss(x: Array) -> Array:
        left, right = x[: rows * rank].reshape(rows, rank), x[rows * rank :].reshape(rank, columns)
        return jnp.sum((left @ right - data) ** 2) + 0.1 * x @ x

    return Case("matrix factorisation-44", loss, (rows + columns) * rank, starts=(-1, 1))


def gaussian_process(samples: int = 20) -> Case:
    """The marginal likelihood of a kernel's three settings, by a Cholesky factor."""
    random = np.random.default_rng(0)
    times = np.sort(random.uniform(0, 6, samples))
    seen, gaps = np.sin(times) + 0.2 * random.normal(size=samples), (times[:, None] - times) ** 2

    def loss(logs: Array) -> Array:
        height, rate, noise = jnp.exp(logs)
        factor = jnp.linalg.cholesky(height * jnp.exp(-rate * gaps) + noise * np.eye(samples))
        white = jax.scipy.linalg.solve_triangular(factor, seen, lower=True)
        return white @ white / 2 + jnp.sum(jnp.log(jnp.diag(factor))) + 0.01 * logs @ logs

    return Case("Gaussian process-3", loss, 3, starts=(-1, 1))


def predator_and_prey(steps: int = 40, dt: float = 0.1) -> Case:
    """The four rates of the Lotka-Volterra equations, fitted through the midpoint rule."""

    def path(rates: Array) -> Array:
        slope = lambda y: y * (rates[:2] * np.array([1, -1]) + rates[2:] * np.array([-1, 1]) * y[::-1])
        step = lambda y, _: (y + dt * slope(y + dt / 2 * slope(y)),) * 2
        return jax.lax.scan(step, jnp.array([1.5, 0.5]), length=steps)[1]

    seen = np.asarray(path(jnp.array([1.1, 0.9, 0.8, 1.2])))
    return Case("ODE fit-4", lambda logs: jnp.sum((path(jnp.exp(logs)) - seen) ** 2), 4, starts=(-0.4, 0.4))


def main_cases() -> list[Case]:
    return [
        catalogue("rosenbrock", 2, 512),
        catalogue("rastrigin", 10, 512),
        catalogue("rosenbrock", 10, 512),
        catalogue("rosenbrock", 100, 512),
        catalogue("colville", 4),
        catalogue("ellipsoid", 30, shift=0, rotate=1),
        catalogue("powell_singular", 200),
        catalogue("extended_rosenbrock", 1000, 8),
        logistic_regression(),
        network_fit(),
        springs(),
        factorisation(),
        gaussian_process(),
        predator_and_prey(),
        catalogue("hartmann6", 6, bounds=(0, 1)),
        catalogue("rosenbrock", 10, bounds=(-2, 0.8)),
        catalogue("ellipsoid", 1000, 8, bounds=(-2, 2), shift=0),
        catalogue("ellipsoid", 10**6, 1, shift=0),
    ]


def batch_cases() -> list[Case]:
    return [catalogue("rosenbrock", 10, batch) for batch in (1, 50, 10_000)]
