"""How `minimize` reads its arguments, and what it says of bad ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st

import jaxopt_nsg as jn
from jaxopt_nsg.inputs.bounds import read_bounds
from tests.functions import sphere

INF = np.inf


def test_a_scalar_start_stays_a_scalar():
    shapes = []
    result = jn.minimize(lambda x: shapes.append(x.shape) or (x - 3) ** 2, 2.0)
    assert set(shapes) == {result.x.shape} == {()}
    assert result.x == pytest.approx(3)


@pytest.mark.parametrize("x0", [[1, 2], (1.0, 2), np.array([1, 2]), jnp.array([1, 2]), [True, 2]])
def test_numbers_in_a_list_are_one_vector_and_integers_are_promoted(x0):
    result = jn.minimize(sphere, x0)
    assert (result.x.shape, result.x.dtype) == ((2,), np.float64)
    np.testing.assert_allclose(result.x, 0, atol=1e-6)


def tree_distance(tree):
    return sum(jnp.sum((leaf - 2) ** 2) for leaf in jax.tree.leaves(tree))


@pytest.mark.parametrize("upper", [1, {"a": 1, "b": 1}, {"a": 1, "b": np.ones((2, 3))}, np.ones(7)])
def test_a_pytree_comes_back_as_it_went_in(upper):
    result = jn.minimize(tree_distance, {"a": 0.1, "b": jnp.zeros((2, 3))}, bounds=(-INF, upper))
    np.testing.assert_allclose(result.x["a"], np.ones(()), strict=True)
    np.testing.assert_allclose(result.x["b"], np.ones((2, 3)), strict=True)


@pytest.mark.parametrize(
    "bounds",
    [
        [(0, 1), (2, None)],
        jn.Bounds([0, 2], [1, INF]),
        scipy.optimize.Bounds([0, 2], [1, INF]),
        (np.array([0, 2]), np.array([1, INF])),
    ],
)
def test_spellings_of_one_box(bounds):
    np.testing.assert_array_equal(read_bounds(bounds, np.zeros(2)), [[0, 2], [1, INF]])


def test_other_spellings():
    np.testing.assert_array_equal(read_bounds(scipy.optimize.Bounds(0, 1), np.zeros(3)), [[0] * 3, [1] * 3])
    np.testing.assert_array_equal(read_bounds((None, 1), np.zeros(2)), [[-INF] * 2, [1] * 2])
    np.testing.assert_array_equal(read_bounds(([0, 1, 2], [3, 4, 5]), np.zeros(3)), [[0, 1, 2], [3, 4, 5]])
    np.testing.assert_array_equal(read_bounds(((0, 1), (2, 3), (4, 5)), np.zeros(3)), [[0, 2, 4], [1, 3, 5]])
    np.testing.assert_array_equal(read_bounds([(0, 1)], 0.5), [[0], [1]])
    assert read_bounds((-INF, INF), np.zeros(2)) is None


def test_a_traced_array_of_pairs_reads_as_a_plain_one():
    box = jax.jit(lambda pairs: read_bounds(pairs, np.zeros(3)))(np.arange(6.0).reshape(3, 2))
    np.testing.assert_array_equal(box, [[0, 2, 4], [1, 3, 5]])


@given(st.floats(-1e6, 1e6), st.floats(1, 1e6))
def test_float32_never_widens_a_box(lower, width):
    box = read_bounds((lower, lower + width), np.zeros(1, np.float32))
    assert lower <= float(box.lower[0]) <= float(box.upper[0]) <= lower + width


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"x0": []}, "x0 holds no variables"),
        ({"x0": [1j, 2]}, "fun must return a real scalar"),
        ({"x0": "abc"}, "x0 must hold numbers"),
        ({"x0": np.ones(2, np.float16)}, "x0 must be float32 or float64"),
        ({"fun": 3}, "fun must be callable"),
        ({"fun": lambda x: x}, r"fun must return a scalar, got shape \(2,\)"),
        ({"fun": lambda x: x[0] * 1j}, "fun must return a real scalar"),
        ({"fun": lambda x: None}, "fun must return a real scalar"),
        ({"fun": lambda x: (x[0], x)}, "has_aux=True"),
        ({"has_aux": True}, "must return a pair"),
        ({"bounds": (1, 0)}, "bounds: variable 0 .* lower is above upper"),
        ({"bounds": (np.nan, 0)}, "bounds: variable 0"),
        ({"bounds": (np.zeros(3), 1)}, r"bounds: lower has shape \(3,\)"),
        ({"bounds": [(0, 1)] * 3}, "bounds has 3 .* but x0 has 2"),
        ({"bounds": ((0, 1), (2, 3))}, r"ambiguous.*jn.Bounds\(\[0, 1\], \[2, 3\]\).*\[\(0, 1\), \(2, 3\)\]"),
        ({"bounds": [[0, 1], [2, 3]]}, "ambiguous"),
        ({"bounds": np.array([[0, 1], [2, 3]])}, "ambiguous"),
        ({"bounds": 3}, "bounds must be"),
        ({"bounds": ("a", 1)}, "bounds: lower must hold real numbers"),
        (
            {"x0": {"a": 1.0, "b": 2.0}, "bounds": (0, {"a": 1})},
            "bounds: upper must be a scalar or a pytree like x0",
        ),
        ({"max_evals": -1}, "max_evals must lie in"),
        ({"max_steps": -1}, "max_steps must lie in"),
        ({"max_steps": 2.5}, "max_steps must be a whole number"),
        ({"tol": -1}, "tol must lie in"),
        ({"tol": [1, 2]}, "tol must be a real number"),
        ({"target": np.nan}, "target must lie in"),
        ({"key": jax.random.split(jax.random.key(0))}, "key must be one JAX key"),
        ({"solver": jn.nsg}, "solver got the function nsg itself"),
        ({"solver": "nsg"}, "solver must be of type Solver"),
        ({"history": jn.History(fields=["xs"])}, "history: fields .* Did you mean 'x'"),
        ({"history": jn.History(fields=["x"], capacity=10**9)}, "history would hold"),
        ({"batching": "vectorised"}, "Did you mean 'vectorized'"),
        ({"max_eval": 3}, "max_eval"),
        ({"solver": jn.bfgs(), "x0": np.ones(5000)}, "Use jn.lbfgs"),
        ({"solver": jn.nsg(projection=jnp.abs), "bounds": (0, 1)}, "jn.ConvexSet"),
        (
            {"solver": jn.nsg(oracle=jn.user_gradient(lambda x: x[:1]))},
            "grad's result must be laid out like x0",
        ),
        (
            {"solver": jn.nsg(), "constraints": jn.NonlinearConstraint(sphere, 0, 1)},
            "jn.augmented_lagrangian",
        ),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jn.minimize(**{"fun": sphere, "x0": [1.0, 2.0], **arguments})


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jn.nsg(step="bb3"), "step must be one of"),
        (lambda: jn.nsg(oracel=jn.spsa()), "oracel"),
        (lambda: jn.nsg(oracle=jn.spsa), "oracle got the function spsa itself"),
        (lambda: jn.nsg(line_search=jn.spsa()), "line_search must be of type LineSearch"),
        (lambda: jn.finite_difference(3), "order must be one of 1, 2, 4"),
        (lambda: jn.spsa(0), "pairs must be between"),
        (lambda: jn.spsa(width=-1), "width must lie in"),
        (lambda: jn.spsa(decay=0.2), "give width too"),
        (lambda: jn.spall(a=0), "a must lie in"),
        (lambda: jn.lbfgs(memory=2.0), "memory must be an integer"),
        (lambda: jax.vmap(lambda m: jn.lbfgs(memory=m))(jnp.arange(2)), "memory fixes a shape"),
        (lambda: jn.line_searches.strong_wolfe(decrease=0.5, curvature=0.1), "curvature must exceed"),
    ],
)
def test_bad_settings_are_named(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


def test_bad_traced_input_gives_a_failing_status():
    solve = jax.jit(lambda low, budget: jn.minimize(sphere, [1.0, 2.0], bounds=(low, 3), max_evals=budget))
    assert solve(0.0, 100).status == jn.Status.CONVERGED
    assert (solve(4.0, 100).status, solve(4.0, 100).nfev) == (jn.Status.INFEASIBLE, 0)
    assert (solve(0.0, -5).status, solve(0.0, -5).nfev) == (jn.Status.MAX_EVALS, 0)


def test_args_may_hold_what_jax_cannot_trace():
    def fun(x, centre, kind, transform):
        assert kind == "square"
        return jnp.sum(transform(x - centre))

    assert jn.minimize(fun, 0.0, args=(2, "square", jnp.square)).x == pytest.approx(2)


def test_every_kind_of_key_seeds_the_run():
    solve = lambda key: jn.minimize(sphere, np.arange(9.0), jn.nsg(oracle=jn.spsa()), key=key, max_steps=4).x
    for same in (jax.random.key(5), jax.random.PRNGKey(5), np.int64(5)):
        np.testing.assert_array_equal(solve(same), solve(5))
    np.testing.assert_array_equal(solve(None), solve(0))
    assert not np.array_equal(solve(5), solve(6))
    assert not np.array_equal(*(solve(jax.random.key(seed, impl="rbg")) for seed in (5, 6)))


def test_results_print_well():
    assert "status: CONVERGED" in repr(jn.minimize(sphere, [1.0, 2.0]))
    results = jax.vmap(lambda x0: jn.minimize(sphere, x0))(jnp.array([[1.0, 2], [jnp.nan, 0], [3, 4]]))
    assert "2 CONVERGED, 1 NON_FINITE" in repr(results)
    assert "NaN" in results.message[1]
