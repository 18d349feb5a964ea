"""The lasso and the l1 ball: products with the matrix, against FISTA and SPGL1.

The ball's radius is the 1-norm of the lasso's solution, so both forms have that solution.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from scipy.sparse.linalg import LinearOperator, svds

import jaxopt_nsg as jn
from experiments.benchmarks.options import parser_for

ACCURACY = 1e-8
"""A solver is done once its value exceeds the least by this share of the decrease from x = 0."""
MOST = 20_000
CASES = [
    ("Gaussian", 1000, 0.1),
    ("Gaussian", 1000, 0.01),
    ("correlated", 1000, 0.05),
    ("uneven columns", 2000, 0.02),
    ("sparse", 10_000, 0.05),
    ("blur", 10_000, 0.05),
    ("Fourier", 100_000, 0.1),
    ("Fourier", 100_000, 0.01),
]
"""The kind of matrix, the variables, and the weight as a share of the least that gives x = 0."""


def matrix_of(kind: str, n: int, random: np.random.Generator) -> Callable[[Array], Array]:
    """The product with a matrix of about n / 4 rows."""
    m = n // 4
    if kind == "Fourier":
        rows = np.sort(random.choice(np.arange(1, n // 2), m // 2, replace=False))
        return lambda x: (lambda y: jnp.concatenate([y.real, y.imag]))(jnp.fft.rfft(x)[rows] / m**0.5)
    if kind == "blur":
        kernel = np.exp(-0.5 * (np.arange(-4, 5) / 1.2) ** 2)
        return lambda x: sum(weight * x[k : n - 8 + k] for k, weight in enumerate(kernel))[::2]  # type: ignore[index]
    if kind == "sparse":
        columns, entries = random.integers(n, size=(m, 60)), random.normal(size=(m, 60)) / 15**0.5
        return lambda x: jnp.sum(entries * x[columns], axis=1)
    A = random.normal(size=(m, n)) / m**0.5
    if kind == "correlated":
        for j in range(1, n):
            A[:, j] = 0.9 * A[:, j - 1] + 0.19**0.5 * A[:, j]
    if kind == "uneven columns":
        A *= 10 ** random.uniform(-0.5, 0.5, n)
    return lambda x: jnp.asarray(A) @ x


def onto_l1_ball(x: Array, radius: Any) -> Array:
    """By Michelot's iteration on the threshold, which needs no sort."""
    sizes = jnp.abs(x)

    def raised(pair: tuple[Array, Array]) -> tuple[Array, Array]:
        above = sizes > pair[1]
        return pair[1], (jnp.sum(sizes * above) - radius) / jnp.maximum(jnp.sum(above), 1)

    first = (jnp.array(-1, x.dtype), jnp.array(0, x.dtype))
    threshold, _ = jax.lax.while_loop(lambda pair: pair[1] > pair[0], raised, first)
    return x - jnp.clip(x, -threshold, threshold)


@dataclass
class Instance:
    times: Callable[[Array], Array]
    b: Array
    weight: float
    n: int

    @classmethod
    def draw(cls, kind: str, n: int, share: float, seed: int) -> "Instance":
        random = np.random.default_rng(seed)
        times, truth = matrix_of(kind, n, random), random.normal(size=n) * (random.random(n) < 0.03)
        clean = times(jnp.asarray(truth))
        instance = cls(times, clean + 0.02 * jnp.std(clean) * random.normal(size=clean.size), 0, n)
        instance.weight = share * float(jnp.max(jnp.abs(instance.transposed(instance.b))))
        return instance

    def transposed(self, u: Array) -> Array:
        return jax.linear_transpose(self.times, jnp.zeros(self.n))(u)[0]

    def misfit(self, x: Array) -> Array:
        return jnp.sum((self.times(x) - self.b) ** 2) / 2

    def operator(self, seen: Callable[[Any], None] = lambda product: None) -> LinearOperator:
        times, transposed = jax.jit(self.times), jax.jit(self.transposed)

        def matvec(x: np.ndarray) -> np.ndarray:
            seen(product := np.array(times(x.ravel())))
            return product

        def rmatvec(u: np.ndarray) -> np.ndarray:
            seen(None)
            return np.array(transposed(u.ravel()))

        return LinearOperator((self.b.size, self.n), matvec, rmatvec, dtype=float)


def fista(
    instance: Instance,
    prox: Callable[[Array], Array],
    step: float,
    restarts: bool,
    is_done: Callable[..., Any],
) -> tuple[Array, int]:
    """With the exact Lipschitz constant and its stopping test for free, so at two products a step."""

    def iterate(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        count, _, x, y, t = carry
        following = prox(y - step * jax.grad(instance.misfit)(y))
        t = jnp.where(restarts & ((y - following) @ (following - x) > 0), 1, t)
        later = (1 + jnp.sqrt(1 + 4 * t**2)) / 2
        return (
            count + 2,
            is_done(following, y),
            following,
            following + (t - 1) / later * (following - x),
            later,
        )

    start: tuple[Any, ...] = (0, False, jnp.zeros(instance.n), jnp.zeros(instance.n), 1.0)
    count, _, x, _, _ = jax.lax.while_loop(lambda carry: ~carry[1] & (carry[0] < MOST), iterate, start)
    return x, int(count)


def spgl1_products(instance: Instance, radius: float, target: float) -> int:
    from spgl1 import spgl1

    products: list[None] = []

    def seen(product: Any) -> None:
        products.append(None)
        if product is not None and np.sum((product - np.asarray(instance.b)) ** 2) / 2 <= target:
            raise StopIteration

    try:
        spgl1(instance.operator(seen), np.array(instance.b), tau=radius, iter_lim=MOST // 2, opt_tol=1e-16)
    except StopIteration:
        return len(products)
    return MOST


def race(instance: Instance) -> dict[str, dict[str, Any]]:
    zero, weight = jnp.zeros(instance.n), instance.weight
    step = 1 / svds(instance.operator(), 1, tol=1e-3, return_singular_vectors=False, rng=0)[0] ** 2
    shrink = lambda x: x - jnp.clip(x, -step * weight, step * weight)
    is_still = lambda x, y: jnp.max(jnp.abs(x - y)) <= 1e-13 * jnp.max(jnp.abs(x))
    solution, _ = fista(instance, shrink, step, True, is_still)
    radius = float(jnp.sum(jnp.abs(solution)))
    project = lambda x: onto_l1_ball(x, radius)
    forms: dict[str, tuple[Any, float, dict[str, Any]]] = {
        "lasso": (shrink, weight, {"regularizer": jn.regularizers.l1(weight)}),
        "ball": (project, 0.0, {"constraints": jn.ConvexSet(project)}),
    }
    rows = {}
    for form, (prox, factor, options) in forms.items():
        value = lambda x, factor=factor: instance.misfit(x) + factor * jnp.sum(jnp.abs(x))
        target = float(value(solution) + ACCURACY * (value(zero) - value(solution)))
        is_done = lambda x, _, value=value, target=target: value(x) <= target
        reached, ended = (
            jn.minimize(instance.misfit, zero, target=aim, max_evals=MOST, **options)
            for aim in (target, -np.inf)
        )
        rows[form] = {
            "ours": int(reached.nfev + reached.njev) if reached.fun <= target else MOST,
            "FISTA": fista(instance, prox, step, False, is_done)[1],
            "FISTA with restarts": fista(instance, prox, step, True, is_done)[1],
            "SPGL1": spgl1_products(instance, radius, target) if form == "ball" else np.nan,
            "ours to its own end": int(ended.nfev + ended.njev),
            "ends well": bool(ended.success & (ended.fun <= target)),
        }
    return rows


def main(argv: Sequence[str] | None = None) -> jn.study.Report:
    parser = parser_for("sparse_recovery", __doc__)
    parser.add_argument("--seed", type=int, default=1, help="the defaults were set on seed 0")
    options = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)
    table = pd.DataFrame(
        {"matrix": kind, "variables": n, "weight": share, "form": form, **row}
        for kind, n, share in CASES[: 1 if options.quick else None]
        for form, row in race(Instance.draw(kind, n, share, options.seed)).items()
    )
    print(jn.study.to_markdown(table))
    jn.study.to_csv(table, options.out / "products.csv")
    report = jn.study.Report("Sparse recovery").table(table, "Products with the matrix or its transpose")
    report.save(options.out / "report.html")
    return report


if __name__ == "__main__":
    main()
