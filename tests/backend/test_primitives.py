"""Every primitive that a kernel holds, against XLA, at both levels, on seeded inputs full of edge cases."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxopt_nsg.backend.host_callback import without_keys
from jaxopt_nsg.backend.native import arrays, expansions
from jaxopt_nsg.backend.tracing import trace
from tests.kernels import OPTIMISED, as_kernel

pytestmark = [pytest.mark.slow, pytest.mark.newest]

REALS = ["float64", "float32"]
INTEGERS = ["int8", "uint8", "int32", "uint32", "int64", "uint64"]
ALL = [*REALS, *INTEGERS, "bool"]
ROUNDINGS = 16
"""The most by which a real result may differ from XLA's. For a sum, they are roundings of its terms."""
ROUGH = ("cosh", "sinh", "erfc", "lgamma", "log1p")
"""XLA's own error is larger for these, so they may differ by 32 times as much."""


def draw(dtype, *shape, seed=0, tame=False):
    """With ties, and unless it is `tame` with extreme values, infinities and NaN."""
    random, dtype = np.random.default_rng([seed, *shape]), np.dtype(dtype)
    if dtype.kind == "b":
        return random.random(shape) < 0.5
    if dtype.kind == "f":
        plain = random.normal(size=shape) * (1 if tame else 10 ** random.uniform(-3, 1.5, shape))
        edges = [0, -0.0, 1, -1, 0.5, 1.5, 2.5] + [np.inf, -np.inf, np.nan, 1e30, -1e30, 1e-30, 700] * (
            not tame
        )
    else:
        plain = random.integers(-9 * (dtype.kind == "i"), 70, shape)
        edges = [0, 1, 3] + [np.iinfo(dtype).min, np.iinfo(dtype).max, -(dtype.kind == "i")] * (not tame)
    return np.where(
        random.random(shape) < 0.4, random.choice(np.array(edges, dtype), shape), plain.astype(dtype)
    )


def named(names):
    return {name: getattr(lax, name) for name in names.split()}


def entrywise(dtype):
    kind, x, y, z = np.dtype(dtype).kind, *(draw(dtype, 333, seed=seed) for seed in range(3))
    unary, binary = {"copy": jnp.array}, named("eq ne lt le gt ge max min")
    if kind != "b":
        unary |= named("neg sign square" + " abs" * (kind != "u"))
        unary |= {f"**{k}": lambda x, k=k: lax.integer_pow(x, k) for k in (0, 1, 2, 5, *[-2] * (kind == "f"))}
        binary |= named("add sub mul div rem") | {"clamp": lambda x, y: lax.clamp(y, x, z)}
    if kind == "f":
        unary |= named(
            "exp exp2 expm1 log log1p logistic tanh sinh cosh sqrt rsqrt cbrt floor ceil is_finite"
        )
        unary |= named("sin cos tan asin acos atan asinh acosh atanh erf erfc erf_inv round")
        unary |= {"rint": jnp.round, "lgamma": lambda x: lax.lgamma(jnp.abs(x) + 3)}
        unary |= {f"pow {p}": lambda x, p=p: x**p for p in (-1.0, -0.5, 0.5, 2.0, 3.0)}
        binary |= named("atan2 pow nextafter")
        binary |= {f"{n}_to": getattr(lax, f"{n}_to_p").bind for n in ("eq", "le", "lt")}
        binary["add_any"] = lambda x, y: jax.vjp(lambda x: (x, x), x)[1]((x, y))[0]
    else:
        unary |= named("bitwise_not" + " population_count" * (kind != "b"))
        binary |= named("bitwise_and bitwise_or bitwise_xor")
    if kind in "iu":
        binary |= named("shift_left shift_right_logical shift_right_arithmetic")
    unary |= {f"to {other}": lambda x, other=other: x.astype(other) for other in ALL}
    unary["select among three"] = lambda x: lax.select_n(np.arange(333, dtype=np.int32) % 3, x, y, z)
    return lambda x, y: {n: f(x) for n, f in unary.items()} | {n: f(x, y) for n, f in binary.items()}, x, y


def rearranging(dtype, shape):
    def function(x, start):
        filler, lazy = jnp.ones((), dtype), lax.max(x, x[::-1])
        window = [min(n, 2) for n in shape]
        found = [
            lazy.transpose(2, 0, 1).reshape(-1, 1) if x.size else lazy.T,
            lax.reshape(lazy, (x.size,), (1, 2, 0)),
            lax.reshape(lax.min(x, filler), (shape[2], shape[0] * shape[1])),
            lazy.T[:, None].squeeze(1)[1::2, :, ::-1],
            lax.broadcast_in_dim(lazy, (shape[0], 2, *shape[1:], 3), (0, 2, 3)),
            lax.max(x[:1, :, :1], x) if x.size else x,
            lax.concatenate([x, lazy[:, :0], lazy], 1),
            jnp.stack([x, lazy], 2),
            *jnp.unstack(lazy, axis=0),
            *lax.split(lazy, (shape[2] // 2, shape[2] - shape[2] // 2), 2),
            jnp.tile(lazy, (2, 1, 3)),
            lax.pad(lazy, filler, [(1, 2, 0), (0, 1, 2), (3, 0, 1)]),
            lax.pad(lazy, filler, [(-1, 2, 1), (2, -1, 0), (-3, 4, 1)]),
            lax.broadcasted_iota(np.int16, shape, 1),
            lax.empty(shape, bool) & False,
            jnp.where(start[0] > 0, lazy, x),
        ]
        for corner in (start, -start, start.astype(np.uint8)):
            part = lax.dynamic_slice(lazy, list(corner), window)
            found += [part, lax.dynamic_update_slice(lax.min(x, filler), part[::-1], list(corner[::-1]))]
        if dtype != "bool":
            narrow = lax.bitcast_convert_type(x, np.uint8)
            found += [narrow, lax.bitcast_convert_type(narrow, dtype)]
        return found

    return function, draw(dtype, *shape), np.array([1, -(2**31) + 1, 2**31 - 1], np.int32)


def reducing(dtype, shape, tame):
    def function(x):
        kind, found = np.dtype(dtype).kind, []
        names = ["max", "min"] + ["sum"] * (kind != "b") + ["and", "or", "xor", "prod"] * (kind != "f")
        for name, axes in itertools.product(names, [(), (0,), (2,), (0, 1), (0, 2), (0, 1, 2)]):
            found += [] if (name, kind) == ("prod", "b") else [getattr(lax, f"reduce_{name}")(x, axes)]
        for axis in (axis for axis in (0, 2) if x.size):
            found += [jnp.argmax(x, axis), jnp.argmin(x, axis), jnp.sort(x, axis), jnp.argsort(x, axis)]
            if kind != "b":
                found += [lax.cumsum(x, axis), lax.cummax(x, axis, True), lax.cummin(x, axis)]
                found += [lax.cumprod(x[:3, :, :3], axis), lax.reduce_prod(x[:3, :, :3], (axis,))]
        return [*found, lax.reduce_max(x.T, (0, 1, 2))]

    return function, draw(dtype, *shape, tame=tame)


def products(dtype):
    def function(a, b):
        specs = ["ijk,ilk->ijl", "ijk,ilk->jl", "ijk,ijk->", "ijk,ijk->k", "ijk,imn->kjnm"]
        found = [jnp.einsum(spec, a, b) for spec in specs] + [a[0] @ b[0, 0], b[0, :, 0] @ a[0]]
        wide, tall = a.reshape(6, 37), jnp.tile(b.reshape(37, 6), (1, 13))[:, :75]
        found += [
            wide @ tall,
            tall.T @ wide.T,
            wide[0] @ tall,
            tall @ tall[0],
            jnp.einsum("ki,kj", tall, wide.T),
        ]
        found += [a[0, :, :0] @ b[0, :, :0].T, lax.dot_general(a[0, 0], b[0, 0], (((), ()), ((), ())))]
        widest = "float64" if dtype in REALS else "int64"
        return [*found, *[lax.dot(a[0], b[0].T, preferred_element_type=widest)] * (dtype in (*REALS, "int8"))]

    return function, draw(dtype, 2, 3, 37, tame=True), draw(dtype, 2, 3, 37, seed=1, tame=True)


def indexing(dtype, index_dtype):
    def function(x, rows, columns):
        found, distinct = [], jnp.array([3, 99, 0], index_dtype)
        for mode in ("clip", "fill"):
            found += [
                x.at[rows].get(mode=mode),
                x.at[rows, columns].get(mode=mode),
                x.at[:, rows].get(mode=mode),
            ]
            found += [jnp.take_along_axis(x, rows[:5, None], 1, mode=mode), x.at[rows[:0]].get(mode=mode)]
            found += [jax.vmap(lambda i: lax.dynamic_slice_in_dim(x, i, 3))(rows)]
            found += [x.at[distinct, 1:3].set(x[:3, :2], mode=mode), x.at[rows[:0]].set(x[0], mode=mode)]
            found += [jax.vmap(lambda row, i, mode=mode: row.at[i].set(row[0], mode=mode))(x, rows[:5])]
            names = ["max", "min"] + ["add", "subtract", "multiply"] * (dtype != "bool")
            found += [getattr(x.at[rows], name)(x[0], mode=mode) for name in names]
            found += [x.at[rows, columns].max(x[0, 0], mode=mode)]
        return found

    limits = np.iinfo(index_dtype)
    rows = np.array([0, 4, 4, 5, limits.max, limits.min, 2, 2, 100], index_dtype)
    return function, draw(dtype, 5, 7, tame=True), rows, rows[::-1]


def factorising(dtype, n):
    def function(a, b):
        definite, found = a @ a.mT + n * jnp.eye(n, dtype=dtype), []
        for left, lower, transposed, unit in itertools.product([False, True], repeat=4):
            flags = {"left_side": left, "lower": lower, "transpose_a": transposed, "unit_diagonal": unit}
            found += [lax.linalg.triangular_solve(definite / (4 * n), b if left else b.mT, **flags)]
        left_out = jnp.linalg.cholesky(definite[0].at[0, 0].set(jnp.inf))
        found += [jnp.linalg.cholesky(definite), jnp.linalg.cholesky(-definite), left_out]
        found += [jax.scipy.linalg.cho_solve((left_out, True), b[0])]
        return [*found, lax.linalg.lu(b), jnp.linalg.solve(definite, b), jnp.linalg.slogdet(definite)]

    random = np.random.default_rng(n)
    return function, random.normal(size=(2, n, n)).astype(dtype), random.normal(size=(2, n, 3)).astype(dtype)


def drawing(seed):
    keys = jax.random.split(jax.random.fold_in(jax.random.key(seed), 7), (2, 3))
    found = [keys, jax.vmap(jax.random.fold_in, (None, 0))(keys[0, 0], jnp.arange(3))]
    found += [jax.random.bits(keys[1, 1], (3, 5), dtype) for dtype in ("uint8", "uint32", "uint64")]
    found += [jax.vmap(lambda key: jax.random.normal(key, (9,)))(keys[0]), jax.random.key(np.uint32(3))]
    found += [jax.random.uniform(jax.random.wrap_key_data(jax.random.key_data(keys)[0, 1, ::-1]))]
    return without_keys(
        [*found, jax.random.permutation(keys[1, 0], 7), jax.random.randint(keys[1, 2], (), 0, 9)]
    )


def complex_arithmetic(dtype):
    def function(x, y):
        z, w = lax.complex(x, y), lax.complex(y + 2, -x).T
        found = [
            z + w,
            z - w,
            z * w,
            z / w,
            -z,
            z**3,
            w**-2,
            jnp.square(z),
            jnp.exp(z),
            abs(z),
            z.conj(),
            z.imag,
        ]
        found += [
            z.real,
            z == w,
            z != z.T,
            z @ w,
            z.sum(0),
            z.astype(np.complex64),
            z.astype(bool),
            x * (1 + 2j),
        ]
        return [
            *found,
            jnp.where(x > 0, z, 1j)[::-1],
            z.at[jnp.array([0, 0])].add(w[0]),
            z.cumsum(1),
            jnp.log(w),
        ]

    return function, draw(dtype, 5, 5, tame=True), draw(dtype, 5, 5, seed=1, tame=True)


def looping(x, count):
    """Arrays that swap, turn and feed each other are the cases that updating in place could spoil."""

    def advance(carry):
        i, a, b, c, d = carry
        turned = lax.switch(i % 3, [lambda: (b, a), lambda: (a[::-1], a), lambda: (a.at[i].add(b[0]), b)])
        c = jnp.where(i % 2 == 0, c.T, c)
        return i + 1, *turned, lax.dynamic_update_slice(c, c[:1, ::-1], (i, 0)), jnp.where(i > 2, d, a + d)

    square = x[:144].reshape(12, 12)
    ended = lax.while_loop(lambda carry: carry[0] < count, advance, (0, x + 1, x * 2, square, x))
    step = lambda carry, row: ((carry[1] + row, carry[0]), carry[0] * row[::-1])
    scanned = [lax.scan(step, (square[0], square[1]), square[:n], reverse=n > 1) for n in (0, 1, 12)]
    halved = jax.vmap(lambda v: lax.while_loop(lambda v: v > 0.1, lambda v: v / 2, v))(x[:9])
    return ended, scanned, halved, x, lax.platform_dependent(x, cpu=jnp.negative, default=jnp.abs)


CASES = {
    **{f"entrywise {t}": functools.partial(entrywise, t) for t in ALL},
    **{
        f"rearranging {t} {shape}": functools.partial(rearranging, t, shape)
        for t, shape in [
            ("float64", (3, 5, 7)),
            ("bool", (1, 9, 2)),
            ("uint32", (2, 0, 3)),
            ("int8", (1, 1, 1)),
        ]
    },
    **{
        f"reducing {t} {shape}": functools.partial(reducing, t, shape, tame)
        for t, shape, tame in [
            *[("float64", (3, 2, 67), True), ("float32", (4, 1, 3), False), ("float64", (2, 1, 33), False)],
            *[("int8", (3, 2, 35), False), ("uint64", (2, 0, 3), False), ("bool", (3, 1, 5), False)],
        ]
    },
    **{f"products {t}": functools.partial(products, t) for t in (*REALS, "int8", "uint32", "bool")},
    **{
        f"indexing {t} by {i}": functools.partial(indexing, t, i)
        for t, i in [("float64", "int32"), ("int32", "int64"), ("bool", "int8"), ("float32", "uint32")]
    },
    **{
        f"factorising {t} {n}": functools.partial(factorising, t, n)
        for t, n in zip(REALS, (5, 1), strict=True)
    },
    **{f"complex {t}": functools.partial(complex_arithmetic, t) for t in REALS},
    "digamma": lambda: (
        lambda x: [lax.digamma(x)],
        np.array([-3, -2.5, -0.3, 0.01, 0.5, 1, 7.7, 1e9, np.inf, np.nan]),
    ),
    "drawing": lambda: (drawing, np.int64(-(2**40))),
    "looping": lambda: (looping, draw("float64", 150, tame=True), 7),
}


@pytest.mark.parametrize("name", CASES)
def test_a_kernel_computes_what_xla_does_at_both_levels(name):
    function, *inputs = CASES[name]()
    plain, expected = as_kernel(function, *inputs), jax.jit(function)(*inputs)
    faults = []
    for (path, got), wanted in zip(jax.tree.leaves_with_path(plain), jax.tree.leaves(expected), strict=True):
        assert (got.shape, got.dtype) == (wanted.shape, wanted.dtype)
        error = ROUNDINGS * np.finfo(got.dtype).eps if got.dtype.kind in "fc" else 0
        error *= 32 if getattr(path[0], "key", None) in ROUGH else 1
        size = 0 if name.startswith("entrywise") else 30
        is_close = np.isclose(got, wanted, error, size * error, equal_nan=True) if error else got == wanted
        faults += [] if is_close.all() else [(path, np.asarray(got)[~is_close][:3], wanted[~is_close][:3])]
    assert not faults, "\n".join(map(str, faults))
    jax.tree.map(np.testing.assert_array_equal, as_kernel(function, *inputs, pays=OPTIMISED), plain)


@pytest.mark.parametrize("name", ["exp", "expm1", "cosh", "sinh", "tanh", "log", "log1p"])
def test_our_own_elementary_functions_are_within_four_roundings_of_numpys(name):
    random = np.random.default_rng(0)
    sizes = np.concatenate(
        [10 ** random.uniform(-300, 300, 3000), random.uniform(0, 3, 9000), np.arange(712.0)]
    )
    x = np.concatenate([sizes, -sizes, 1 + 10 ** random.uniform(-16, 0, 999)])
    with np.errstate(all="ignore"):
        expected = getattr(np, name)(x)
    np.testing.assert_allclose(as_kernel(getattr(lax, name), x), expected, 4 * 2.0**-52, np.finfo(float).tiny)


def test_the_cases_cover_every_primitive():
    seen = {e.primitive.name for case in CASES.values() for e in trace(*case()).equations()}
    # These two appear only once the random primitives are expanded.
    seen |= {"threefry2x32", "iota_2x32_shape"}
    # JAX has two names for an empty array.
    seen |= {"empty", "empty2"} if seen & {"empty", "empty2"} else set()
    assert {
        *arrays.ARRAYS,
        *arrays.COMPLEX_ARRAYS,
        *expansions.SIMPLE,
        *expansions.FACTORISATIONS,
    } - seen == set()
