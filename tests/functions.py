"""Objectives that many tests share. One function object compiles once."""

import jax
import jax.numpy as jnp
import numpy as np

ROSENBROCK_START = np.array([-1.2, 1.0])


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def sphere(x):
    return jnp.sum(x**2)


def logged(fun):
    """`fun`, and the list of the points at which it is called."""
    points = []

    def wrapped(x, *rest):
        jax.debug.callback(lambda x: points.append(np.array(x)), x)
        return fun(x, *rest)

    return wrapped, points


class Logged:
    def __init__(self, fun):
        self.fun, self.points = fun, []

    def __call__(self, x, *args):
        self.points.append(x)
        return self.fun(x, *args)
