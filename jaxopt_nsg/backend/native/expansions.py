"""Primitives that a kernel holds by way of others. Each is written in JAX, for the sizes that suit it."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.random import threefry_prng_impl

from jaxopt_nsg.backend.evaluation import evaluate, with_bodies
from jaxopt_nsg.backend.tracing import bind

Expansion = Callable[..., Any]

LONGEST_SORT = 256
LARGEST_FACTORISATION = 32
WINITZKI = 0.147
"""The constant of his approximation to the inverse of erf, which is good to 0.2%."""


def expansion_of(equation: Any) -> Expansion | None:
    """A function of the equation's operands that gives its results, if there is one for their sizes."""
    name, params = equation.primitive.name, equation.params
    shape = equation.invars[0].aval.shape if equation.invars else ()
    if name in ("while", "custom_linear_solve"):
        return lambda *operands: with_bodies(functools.partial(evaluate, bind), equation, list(operands))
    if name == "jaxopt_nsg_solve":
        return functools.partial(equation.primitive.impl, **params)
    if name in SIMPLE:
        return functools.partial(SIMPLE[name], params)
    if name in NEWER:
        return NEWER[name]
    if not math.prod(shape):
        return None
    if equation.invars[0].aval.dtype in (np.complex64, np.complex128):
        return functools.partial(_whole_power, params["y"]) if name == "integer_pow" else None
    if name == "sort" and shape[params["dimension"]] <= LONGEST_SORT:
        return functools.partial(_sort, params["dimension"], params["num_keys"])
    if name in FACTORISATIONS and max(shape[-2:]) <= LARGEST_FACTORISATION:
        return functools.partial(_for_each, functools.partial(FACTORISATIONS[name], **params), 2)
    return None


def _on_keys(function: Any, keys: Array, *others: Array) -> Array:
    """`function` of each key's two words, and of the matching entry of the `others`."""
    shape = jnp.broadcast_shapes(keys.shape, *(other.shape for other in others))
    for _ in shape:
        function = jax.vmap(function)
    words = jnp.broadcast_to(jax.random.key_data(keys), (*shape, 2))
    return function(words, *(jnp.broadcast_to(other, shape) for other in others))


def _as_keys(words: Array) -> Array:
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def _halves_of_iota(params: dict[str, Any]) -> list[Array]:
    places = jnp.arange(math.prod(params["shape"]), dtype=jnp.uint32).reshape(params["shape"])
    return [jnp.zeros_like(places), places]


def _inverse_erf(_: Any, y: Array) -> Array:
    """Two of Halley's steps. In the tails they work on erfc, which keeps its digits there."""
    size = jnp.abs(y)
    logarithm = jnp.log1p(-size) + jnp.log1p(size)
    middle = 2 / (math.pi * WINITZKI) + logarithm / 2
    x = jnp.sqrt(jnp.sqrt(middle**2 - logarithm / WINITZKI) - middle)
    x = jnp.where(size < 0.05, size * math.sqrt(math.pi) / 2, x)
    for _ in range(2 + (y.dtype == np.float64)):
        miss = jnp.where(size < 0.5, jax.lax.erf(x) - size, (1 - size) - jax.lax.erfc(x))
        step = miss * (math.sqrt(math.pi) / 2) * jnp.exp(x * x)
        x -= step / (1 + x * step)
    return jnp.sign(y) * jnp.where(size == 1, jnp.inf, x)


def _digamma(_: Any, x: Array) -> Array:
    """By reflection and recurrence to beyond 10, where seven terms of the asymptotic series suffice."""
    z = jnp.where(x < 0.5, 1 - x, x)
    far, terms = z + 10, [1 / 12, -691 / 32760, 1 / 132, -1 / 240, 1 / 252, -1 / 120, 1 / 12]
    series = functools.reduce(lambda total, term: (total + term) / far**2, terms, jnp.zeros_like(x))
    value = jnp.log(far) - 0.5 / far - series - sum(1 / (z + k) for k in range(10))
    rest = x - jnp.round(x)
    return jnp.where(x < 0.5, jnp.where(rest == 0, jnp.nan, value - math.pi / jnp.tan(math.pi * rest)), value)


def _whole_power(exponent: int, z: Array) -> Array:
    power = math.prod([z] * abs(exponent), start=jnp.ones_like(z))
    return power if exponent >= 0 else 1 / power


def _split(params: dict[str, Any], array: Array) -> list[Array]:
    ends = np.cumsum([0, *params["sizes"]]).tolist()
    return [jax.lax.slice_in_dim(array, a, b, axis=params["axis"]) for a, b in itertools.pairwise(ends)]


def _unstack(params: dict[str, Any], array: Array) -> list[Array]:
    return [jax.lax.index_in_dim(array, i, params["axis"], False) for i in range(array.shape[params["axis"]])]


def _platform(params: dict[str, Any]) -> Any:
    platforms = [names or ("cpu",) for names in params["platforms"]]
    return np.int32(next(i for i, names in enumerate(platforms) if "cpu" in names))


SIMPLE: dict[str, Expansion] = {
    "digamma": _digamma,
    "erf_inv": _inverse_erf,
    "iota_2x32_shape": _halves_of_iota,
    "platform_index": _platform,
    "random_bits": lambda params, keys: _on_keys(
        lambda words: threefry_prng_impl.random_bits(words, params["bit_width"], params["shape"]), keys
    ),
    "random_fold_in": lambda _, keys, data: _as_keys(_on_keys(threefry_prng_impl.fold_in, keys, data)),
    "random_seed": lambda _, seeds: _as_keys(
        jnp.vectorize(threefry_prng_impl.seed, signature="()->(2)")(seeds)
    ),
    "random_split": lambda params, keys: _as_keys(
        _on_keys(lambda words: threefry_prng_impl.split(words, params["shape"]), keys)
    ),
    "split": _split,
    "unstack": _unstack,
}
NEWER: dict[str, Expansion] = {
    "log2": lambda x: jnp.log(x) / math.log(2),
    "one_minus_square": lambda x: (1 - x) * (1 + x),
    "polynomial": lambda x, *terms: functools.reduce(
        lambda total, a: total * x + a, terms[-2::-1], terms[-1] + jnp.zeros_like(x)
    ),
}
"""JAX 0.12 has primitives for these."""


def _for_each(function: Expansion, rank: int, *arrays: Array) -> Any:
    """Apply it to the last `rank` axes, in a loop over the others."""
    if arrays[0].ndim == rank:
        return function(*arrays)
    return jax.lax.map(lambda row: _for_each(function, rank, *row), arrays)


def _sort(axis: int, keys: int, *arrays: Array) -> list[Array]:
    """An entry's place is the number of those that come before it. So the sort is stable."""

    def sort_row(*rows: Array) -> list[Array]:
        places = jnp.arange(len(rows[0]), dtype=jnp.int32)

        def place_of(i: Array) -> Array:
            is_before = places < i
            for key in reversed(rows[:keys]):
                # NaN sorts last.
                is_less = lambda a, b: (a < b) | ((a == a) & (b != b))
                is_before = is_less(key, key[i]) | (is_before & ~is_less(key[i], key))
            return jnp.sum(is_before, dtype=jnp.int32)

        order = places.at[jax.lax.map(place_of, places)].set(places, mode="clip")
        return [row.at[order].get(mode="clip") for row in rows]

    rows = _for_each(sort_row, 1, *(jnp.moveaxis(array, axis, -1) for array in arrays))
    return [jnp.moveaxis(array, -1, axis) for array in rows]


def _cholesky(A: Array) -> Array:
    """All NaN unless A is positive definite, as with LAPACK."""
    rows = jnp.arange(len(A))

    def add_column(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        U, is_definite = carry
        rest = _row(A.T, j) - _row(U.T, j) @ U
        pivot = _row(rest, j)
        row = jnp.where(rows > j, rest / jnp.sqrt(pivot), jnp.where(rows == j, jnp.sqrt(pivot), 0))
        return _with_row(U, j, row), is_definite & (pivot > 0)

    U, is_definite = jax.lax.fori_loop(0, len(A), add_column, (jnp.zeros_like(A), jnp.asarray(True)))
    return jnp.where(is_definite, U.T, jnp.nan)


def _triangular_solve(
    A: Array, B: Array, *, left_side: bool, lower: bool, transpose_a: bool, unit_diagonal: bool, **_: bool
) -> Array:
    """By substitution, a row of the solution at a time."""
    if transpose_a == left_side:
        A, lower = A.T, not lower
    B, rows = (B if left_side else B.T), jnp.arange(len(A))

    def add_row(step: Array, X: Array) -> Array:
        i = step if lower else len(A) - 1 - step
        row = _row(A, i)
        rest = _row(B, i) - jnp.where(rows < i if lower else rows > i, row, 0) @ X
        return _with_row(X, i, rest if unit_diagonal else rest / _row(row, i))

    X = jax.lax.fori_loop(0, len(A), add_row, jnp.zeros_like(B))
    return X if left_side else X.T


def _lu(A: Array) -> tuple[Array, Array, Array]:
    """With partial pivoting: both factors in one matrix, the pivots, and the order of the rows."""
    rows, columns = (jnp.arange(size, dtype=jnp.int32) for size in A.shape)

    def eliminate(carry: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
        p = jax.lax.argmax(jnp.where(rows >= k, jnp.abs(_row(carry[0].T, k)), -1), 0, jnp.int32)
        A, order = (_with_row(_with_row(a, k, _row(a, p)), p, _row(a, k)) for a in carry)
        row = _row(A, k)
        pivot, below = _row(row, k), (rows > k)[:, None]
        factors = (_row(A.T, k) / jnp.where(pivot == 0, 1, pivot))[:, None]
        A = jnp.where(below & (columns > k), A - factors * row, jnp.where(below & (columns == k), factors, A))
        return (A, order), p

    (A, order), pivots = jax.lax.scan(eliminate, (A, rows), rows[: min(A.shape)])
    return A, pivots, order


def _row(array: Array, i: Array) -> Array:
    return jax.lax.dynamic_index_in_dim(array, i, keepdims=False, allow_negative_indices=False)


def _with_row(array: Array, i: Array, row: Array) -> Array:
    return jax.lax.dynamic_update_index_in_dim(array, row, i, 0, allow_negative_indices=False)


FACTORISATIONS: dict[str, Expansion] = {
    "cholesky": _cholesky,
    "lu": _lu,
    "triangular_solve": _triangular_solve,
}
