"""Smooth problems of four variables, and the same problems restated in random units and origins.

Each function of `e = z - z*` is least, with the value 0, at `e = 0`, and has no other stationary point.
A constraint is made active there by tilting the function towards it, which keeps the minimiser known.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

N = 4
MINIMISER = np.array([1.3, -0.7, 0.9, 2.1])
NORMAL = np.array([0.5, 0.7, -0.1, 0.5])
"""Of the active row, with length 1."""
LEVEL = np.array([1.0, -1.0, 2.0, 0.5])
"""Of the equality."""
RADIUS = 3.0
"""Of the ball that touches the active row at the minimiser."""
REACH = 1.0
"""How far a start may be from the minimiser in each variable."""

ROTATION = np.linalg.qr(np.random.default_rng(0).normal(size=(N, N)))[0]
DESIGN = np.random.default_rng(1).normal(size=(12, N))
TIMES = np.linspace(0, 2, 12)


def _like(e: Array, constant: Any) -> Array:
    return jnp.asarray(constant, e.dtype)


def _quadratic(e: Array, condition: float, rotated: bool = True) -> Array:
    return _like(e, np.geomspace(1, condition, N)) @ (_like(e, ROTATION) @ e if rotated else e) ** 2


def _fit(e: Array, model: Callable[[Array, Array], Array]) -> Array:
    return jnp.sum((model(e, _like(e, TIMES)) - model(0 * e, _like(e, TIMES))) ** 2)


def _valley(e: Array, steepness: float) -> Array:
    """Rosenbrock's, twice."""
    return jnp.sum(steepness * (e[1::2] - e[::2] * (e[::2] + 2)) ** 2 + e[::2] ** 2)


def _log_sum_exp(e: Array) -> Array:
    scores = _like(e, np.vstack([DESIGN, -DESIGN])) @ e
    return jax.nn.logsumexp(scores) - _like(e, np.log(len(scores)))


def _logistic(e: Array) -> Array:
    scores = _like(e, DESIGN) @ e
    return jnp.sum(jax.nn.softplus(scores) - scores / 2 - _like(e, np.log(2)))


def _zakharov(e: Array) -> Array:
    total = _like(e, np.arange(1, N + 1) / 2) @ e
    return e @ e + total**2 + total**4


def _powell(e: Array) -> Array:
    a, b, c, d = e
    return (a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4


FUNCTIONS: dict[str, Callable[[Array], Array]] = {
    "sphere": lambda e: e @ e,
    "ellipsoid": lambda e: _quadratic(e, 1e3, rotated=False),
    "rotated ellipsoid": lambda e: _quadratic(e, 10),
    "narrow ellipsoid": lambda e: _quadratic(e, 300),
    "chain": lambda e: e[0] ** 2 + jnp.sum(jnp.diff(e) ** 2),
    "cosh": lambda e: jnp.sum(jnp.cosh(e) - 1) + jnp.sum(jnp.diff(e) ** 2),
    "exponential": lambda e: jnp.sum(jnp.exp(2 * e) - 2 * e - 1),
    "gentle valley": lambda e: _valley(e, 5),
    "Rosenbrock": lambda e: _valley(e, 100),
    "Zakharov": _zakharov,
    "Powell singular": _powell,
    "quartic": lambda e: jnp.sum(e**4) + 0.1 * e @ e,
    "pseudo-Huber": lambda e: jnp.sum(jnp.hypot(1, 3 * _like(e, DESIGN) @ e) - 1),
    "log-sum-exp": _log_sum_exp,
    "logistic": _logistic,
    "Poisson": lambda e: jnp.sum(jnp.expm1(_like(e, DESIGN / 2) @ e) - _like(e, DESIGN / 2) @ e),
    "variance": lambda e: jnp.sum(jnp.log(e + 1.5) + 1.5 / (e + 1.5) - _like(e, np.log(1.5) + 1)),
    "entropy": lambda e: jnp.sum((e + 1.2) * jnp.log(e / 1.2 + 1) - e),
    "barrier": lambda e: -jnp.sum(jnp.log(1 - (e / 1.2) ** 2)),
    "Gaussian well": lambda e: 1 - jnp.exp(-_quadratic(e, 4) / 4),
    "Cauchy": lambda e: jnp.log1p(_quadratic(e, 10)),
    "polynomial fit": lambda e: _fit(e, lambda p, t: jnp.polyval(p, t - 1)),
    "decay fit": lambda e: _fit(e[:2], lambda p, t: (2 + p[0]) * jnp.exp(-(1.5 + p[1]) * t)) + e[2:] @ e[2:],
    "growth fit": lambda e: (
        _fit(e, lambda p, t: jnp.sinh(p[0] * t / 2) + p[1] + p[2] * jnp.sin(4 * t)) + e[3] ** 2
    ),
}

BOXES = ("open", "snug", "active", "one-sided", "careless")
ORIGINS = ("kept", "at the start", "beside the start", "at the minimiser", "far")


class Statement(NamedTuple):
    """Minimise `weight * (f(z) + constant)` over `x = shift + units * z`. Each field has a row per run."""

    function: Any
    x0: Any
    lower: Any
    upper: Any
    units: Any
    shift: Any
    weight: Any
    constant: Any
    row_weights: Any
    tilt: Any

    def error(self, x: Array) -> Array:
        return (x - self.shift) / self.units - _like(x, MINIMISER)

    def excess(self, x: Array) -> Array:
        """`f - f*`, in plain units."""
        e = self.error(x)
        return jax.lax.switch(self.function, list(FUNCTIONS.values()), e) - self.tilt @ e

    def fun(self, x: Array) -> Array:
        return self.weight * (self.excess(x) + self.constant)

    @property
    def minimiser(self) -> Array:
        return self.shift + self.units * _like(self.units, MINIMISER)

    def ball(self, x: Array) -> Array:
        """At most 0 inside."""
        e = self.error(x)
        return self.row_weights[0] * (e @ e / (2 * RADIUS) + _like(x, NORMAL) @ e)

    def onto_ball(self, x: Array) -> Array:
        """It needs one unit for all the variables."""
        centre = self.minimiser - self.units * _like(x, RADIUS * NORMAL)
        distance = jnp.linalg.norm((x - centre) / self.units)
        return jnp.where(distance <= RADIUS, x, centre + (x - centre) * (RADIUS / distance))

    def rows(self) -> tuple[Array, Array, Array]:
        """A matrix and its sides: an active inequality and an equality."""
        matrix = self.row_weights[:, None] * _like(self.units, [NORMAL, LEVEL]) / self.units[None, :]
        upper = matrix @ self.minimiser
        return matrix, jnp.array([-jnp.inf, upper[1]], upper.dtype), upper


def draw(
    count: int, constraint: str, boxes: tuple[str, ...], dtype: Any, seed: int
) -> tuple[Statement, Statement, dict[str, Any]]:
    """`count` problems in plain units, the same problems restated, and labels for them.

    Shifts and constants leave at least half of the dtype's digits.
    """
    random = np.random.default_rng(seed)
    power = lambda low, high, *shape: 10 ** random.uniform(low, high, (count, *shape))
    sign = lambda *shape: random.choice([-1, 1], (count, *shape))
    function = np.arange(count) % len(FUNCTIONS)
    box, origin = random.choice(boxes, count), random.choice(ORIGINS, count)
    is_box = lambda name: (box == name)[:, None]

    e = sign(N) * random.uniform(0.2, 1, (count, N)) * REACH
    tilt = np.zeros((count, N))
    if constraint != "bounds":
        e -= np.outer(e @ LEVEL, LEVEL) / (LEVEL @ LEVEL) * (constraint in ("dense", "sparse"))
        e *= -np.sign(e @ NORMAL)[:, None]
        # Towards the centre of the ball, until it is inside.
        inward = np.maximum(np.sum(e**2, axis=1) / (2 * RADIUS) + e @ NORMAL + 0.1, 0)
        e -= 2 * np.outer(inward, NORMAL) * (constraint in ("nonlinear", "projection"))
        e *= REACH / np.maximum(REACH, np.max(np.abs(e), axis=1, keepdims=True))
        tilt += 0.1 * NORMAL
    lower, upper = -1.1 * REACH * np.ones_like(e), 1.1 * REACH * np.ones_like(e)
    # The first variable ends on the bound that is opposite its start.
    held = is_box("active") & (np.arange(N) == 0)
    lower, upper = np.where(held & (e > 0), 0, lower), np.where(held & (e < 0), 0, upper)
    tilt -= 0.1 * held * np.sign(e)
    lower = np.where(is_box("open"), -np.inf, np.where(is_box("careless"), -1e9, lower))
    upper = np.where(is_box("open") | is_box("one-sided"), np.inf, np.where(is_box("careless"), 1e9, upper))

    def state(units: Any, offset: Any, weight: Any, constant: Any, row_weights: Any) -> Statement:
        units = np.broadcast_to(units, e.shape).astype(dtype)
        shift = (units * offset).astype(dtype)
        place = lambda error: shift + units * (MINIMISER + error)
        x0 = np.where(offset == -(MINIMISER + e), 0, place(e))
        fields = (x0, place(lower), place(upper), units, shift, weight, constant, row_weights, tilt)
        return Statement(function, *(np.asarray(field, dtype) for field in fields))

    ones = np.ones(count)
    plain = state(1.0, 0 * e, ones, 0 * ones, np.ones((count, 2)))
    digits = -np.log10(np.finfo(dtype).eps) / 2
    start = MINIMISER + e
    offsets = [0 * e, -start, 1e-12 * sign(N) - start, 0 * e - MINIMISER, sign(N) * power(0, digits, N)]
    offset = np.select([(origin == name)[:, None] for name in ORIGINS], offsets)
    constant = sign() * power(-3, digits) * excess(plain, plain.x0) * (random.random(count) < 0.75)
    units = power(-9, 9, 1 if constraint == "projection" else N)
    restated = state(units, offset, power(-12, 12), constant, power(-9, 9, 2))
    if dtype == np.float32:
        # Rounding would lose a start of 1e-12 that is computed from terms of size 1.
        beside = (origin == "beside the start")[:, None]
        restated = restated._replace(x0=np.where(beside, 1e-12 * restated.units, restated.x0).astype(dtype))
    return plain, restated, {"problem": np.array(list(FUNCTIONS))[function], "box": box, "origin": origin}


@jax.jit
def _excess(statements: Statement, x: Array) -> Array:
    return jax.lax.map(lambda pair: pair[0].excess(pair[1]), (statements, x))


def excess(statements: Statement, x: Any) -> np.ndarray:
    """`f - f*` at each row of `x`, computed in float64."""
    widen = lambda array: array if array.dtype.kind == "i" else np.asarray(array, float)
    return np.asarray(_excess(*jax.tree.map(widen, (statements, x))))


def violation(statements: Statement, x: Any, constraint: str) -> np.ndarray:
    """Of each row of `x`, in plain units. Solvers keep the bounds exactly."""
    e = (np.asarray(x, float) - statements.shift) / statements.units - MINIMISER
    if constraint in ("dense", "sparse"):
        return np.maximum(e @ NORMAL, np.abs(e @ LEVEL))
    return (e @ NORMAL + np.sum(e**2, axis=1) / (2 * RADIUS)) * (constraint != "bounds")
