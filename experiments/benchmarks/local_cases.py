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
        catalogue("hartmann6", 6, bounds=(0, 1)),
        catalogue("rosenbrock", 10, bounds=(-2, 0.8)),
        catalogue("ellipsoid", 1000, 8, bounds=(-2, 2), shift=0),
        catalogue("ellipsoid", 10**6, 1, shift=0),
    ]


def batch_cases() -> list[Case]:
    return [catalogue("rosenbrock", 10, batch) for batch in (1, 50, 10_000)]
