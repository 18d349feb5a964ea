"""Common operations stay on the fast path, and give there what JAX gives."""

import functools

import jax
import jax.numpy as jnp
import jax.scipy.special as special
import numpy as np
import pytest
from jax.scipy.linalg import cho_solve, lu_factor, solve_triangular

import jaxopt_nsg as jn
from jaxopt_nsg.backend.paths import path_of
from jaxopt_nsg.backend.tracing import trace
from tests.kernels import as_kernel

pytestmark = pytest.mark.slow

random = np.random.default_rng(0)
A, B, LONG = random.normal(size=(9, 9)), random.normal(size=(9, 11)), random.normal(size=5000)
SPD = A @ A.T + np.eye(9)
ROWS = np.array([3, 0, 3, 8, -2, 40, -40])
TIES = np.array([2.0, np.nan, -0.0, 0.0, 2.0, -np.inf, np.nan, 1.0, np.inf])


def with_slope(function):
    return lambda x: (function(x), jax.grad(lambda x: jnp.sum(jnp.sin(function(x))))(x))


def scatters(a):
    at = a.at[ROWS]
    plain = [
        at.add(a[:7]),
        at.mul(a[:7]),
        at.min(a[:7]),
        at.max(a[:7]),
        at.subtract(a[:7]),
        at.add(1, mode="clip"),
    ]
    batched = jax.vmap(lambda row, i: row.at[i].set(7.0))(a, jnp.arange(9))
    return *plain, batched, a.at[2:5, 1].set(0), a.at[ROWS, ROWS].add(1), jnp.bincount(ROWS, length=5)


def triangular(a):
    options = [(left, lower, flip) for left in (0, 1) for lower in (0, 1) for flip in (0, 1)]
    solve = lambda left, lower, flip: jax.lax.linalg.triangular_solve(
        a + 4 * np.eye(9), B if left else B.T, left_side=bool(left), lower=bool(lower), transpose_a=bool(flip)
    )
    return [solve(*option) for option in options], solve_triangular(a, B[:, 0], unit_diagonal=True)


CASES = {
    "scatter": (scatters, A),
    "whole scatter": (lambda a: (a.at[:].set(a.T), a.at[:9].add(1), a[0].at[:].mul(a[1])), A),
    "indexing": (with_slope(lambda a: a[ROWS[:5]] * a[ROWS[:5], ROWS[:5], None] + jnp.diag(a)), A),
    "product": (with_slope(lambda a: jnp.tanh(a @ B).T @ a), A),
    "einsum": (
        with_slope(lambda a: jnp.einsum("bij,kbj->kib", jnp.stack([a, a.T]), B.T[:, None] + a[:2])),
        A,
    ),
    "reduction": (
        lambda x: (x @ x, x.sum(), x.max(), (x > 0).sum(), (x > 3).any(), x.reshape(50, -1).min(0)),
        LONG,
    ),
    "maximum of whole chunks": (lambda x: (x[:4096].max(), (x[:4096] + np.arange(4096) * 9).max()), LONG),
    "sum of whole lines": (lambda x: jnp.exp(x[:4096]).sum(), LONG),
    "sums": (with_slope(lambda x: x.reshape(10, 25, 20).sum((0, 2)) * jax.nn.logsumexp(x)), LONG),
    "sort": (
        lambda x: (jnp.sort(x), jnp.argsort(x), jnp.lexsort((-x, x > 0)), jnp.sort(B * x[0], axis=0)),
        TIES,
    ),
    "median": (with_slope(lambda a: jnp.median(a, axis=1)), A),
    "cholesky": (with_slope(lambda a: cho_solve((jnp.linalg.cholesky(a), True), B)), SPD),
    "indefinite": (lambda a: jnp.linalg.cholesky(jnp.stack([a, a - 2 * np.eye(9)])), SPD),
    "triangular": (triangular, A),
    "solve": (with_slope(lambda a: jnp.linalg.solve(a, B) * jnp.linalg.slogdet(a)[1]), A),
    "called outside": (
        with_slope(lambda a: jnp.linalg.eigvalsh(a) * jnp.abs(jnp.fft.fft(a[0])) + special.i0e(a[1])),
        SPD,
    ),
    "truth values": (
        lambda x: ((x > 0) @ (x > 1), (x > 0).astype(jnp.int32) @ (x > 1).astype(jnp.int32)),
        LONG,
    ),
    "lu": (lambda a: (lu_factor(a), jax.lax.linalg.lu(B * a[0, 0]), jax.lax.linalg.lu(0 * a)), A),
}


@pytest.mark.parametrize("dtype", [pytest.param(np.float64, marks=pytest.mark.newest), np.float32])
@pytest.mark.parametrize("name", CASES)
def test_an_operation_gives_in_a_kernel_what_it_gives_outside(name, dtype):
    function, x = CASES[name][0], CASES[name][1].astype(dtype)
    fused = jax.tree.leaves(as_kernel(function, x))
    tolerance = np.finfo(dtype).eps ** 0.45
    for found, expected in zip(fused, jax.tree.leaves(jax.jit(function)(x)), strict=True):
        assert found.dtype == expected.dtype
        np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance)


COMMON = {
    jnp: """sin cos tan tanh sinh cosh arcsin arccos arctan arcsinh arctanh exp exp2 expm1 log log2 log10
        log1p sqrt cbrt abs sign square sinc cumsum cumprod diff mean var std prod max min sort flip""",
    jax.nn: "relu softplus sigmoid gelu silu elu softmax log_softmax logsumexp",
    special: "erf erfc erfinv gammaln expit logit ndtr log_ndtr entr",
    jnp.linalg: "norm",
}
FUNCTIONS = {name: getattr(module, name) for module, names in COMMON.items() for name in names.split()}


@pytest.mark.newest
def test_the_common_functions_fit_in_one_kernel():
    x, every = np.array([0.2, 0.7, 0.4]), lambda x: [with_slope(f)(x) for f in FUNCTIONS.values()]
    assert path_of(trace(every, x), "auto")[0] == "fused"
    close = functools.partial(np.testing.assert_allclose, rtol=1e-9, atol=1e-12)
    jax.tree.map(close, as_kernel(every, x), jax.jit(every)(x))


@pytest.mark.newest
def test_explain_names_the_solver_and_the_operation_that_decides():
    def fun(x):
        return jnp.sum(jnp.linalg.eigvalsh(jnp.outer(x, x)))

    told = jn.explain(fun, np.ones(3), max_evals=9, progress=True)
    assert (told.solver, told.path, told.operation) == ("jn.bfgs()", "partly fused", "eigh")
    assert "eigh on arrays of shape (3, 3)" in str(told)
    assert jn.explain(jnp.sum, np.ones(3), jn.nsg(step="bb1")).solver == "jn.nsg(step='bb1')"
    with pytest.raises(TypeError, match="explain has no argument 'maxiter'"):
        jn.explain(fun, np.ones(3), maxiter=3)


def bowl(x):
    return jnp.sum(jnp.cosh(x))


def spectrum(x):
    return bowl(jnp.fft.rfft(x).real)


@pytest.mark.parametrize(
    ("fun", "size", "path"),
    [
        (lambda x: bowl(x[0] + x[1] * LONG), 2, "fused"),
        (bowl, 5000, "fused"),
        (bowl, 2_000_000, "ordinary"),
        (spectrum, 8, "partly fused"),
        (lambda x: bowl(x.astype(jnp.bfloat16)), 2, "ordinary"),
    ],
)
def test_a_solve_takes_the_path_that_explain_tells(fun, size, path):
    assert jn.explain(fun, np.ones(size)).path == path
    program = jax.jit(lambda x: jn.minimize(fun, x).x).lower(np.ones(size)).as_text()
    assert ("jaxopt_nsg_kernel" in program) == (path != "ordinary")


@pytest.mark.newest
def test_explain_calls_no_black_box():
    told = jn.explain(jn.black_box(lambda x: pytest.fail("called")), np.ones(40))
    assert (
        told.path == "partly fused" and "black box" in told.path_reason and "finite_difference" in told.solver
    )
