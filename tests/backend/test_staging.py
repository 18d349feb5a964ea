"""A solve is known by what its functions compute: changes are seen, and new data compiles nothing."""

import gc
import weakref
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_nsg as jn
from jaxopt_nsg.backend.staging import stage
from jaxopt_nsg.backend.tracing import compilations
from tests.functions import sphere

pytestmark = pytest.mark.slow

X = np.array([0.5, 2.0])
SHAPES = {
    "number": lambda c: lambda x: x * c,
    "NumPy scalar": lambda c: lambda x: x / np.float64(c),
    "array": lambda c: lambda x: x - np.full(2, c),
    "JAX array": lambda c: (lambda data: lambda x: x - data)(jnp.full(2, c)),
    "complex": lambda c: lambda x: jnp.abs(x + c * 1j),
    "exponent": lambda c: lambda x: x**c,
    "constant output": lambda c: lambda x: c,
    "jit": lambda c: jax.jit(lambda x: x * c - np.full(2, c)),
    "scan": lambda c: lambda x: jax.lax.scan(lambda y, u: (c * y + u, y), x, X * c, reverse=True),
    "while": lambda c: lambda x: jax.lax.while_loop(lambda y: y[0] < 9 * c, lambda y: y + c, x),
    "vmapped while": lambda c: jax.vmap(
        lambda x: jax.lax.while_loop(lambda y: y[0] < 9 * c, lambda y: (y[0] + c, y[1] * c), (x, X))
    ),
    "cond": lambda c: lambda x: jax.lax.cond(x[0] < c, lambda: c * x, lambda: x + 2 * c),
    "JAX's rules": lambda c: lambda x: jax.nn.relu(x - c) + jax.nn.softplus(c * x),
}


@pytest.mark.newest
@pytest.mark.parametrize("name", SHAPES)
def test_new_data_gives_new_values_by_the_same_program(name):
    first, second = (stage(SHAPES[name](c), X) for c in (0.3, 1.7))
    assert first.program is second.program
    for staged, c in [(first, 0.3), (second, 1.7)]:
        jax.tree.map(np.testing.assert_allclose, staged(X), SHAPES[name](c)(X))


def with_rule(slope, reverse=False):
    if reverse:
        function = jax.custom_vjp(lambda x: x)
        function.defvjp(lambda x: (x, None), lambda _, change: (slope * change,))
    else:
        function = jax.custom_jvp(lambda x: x)
        function.defjvp(lambda x, change: (x[0], slope * change[0]))
    return function


def with_callback(function):
    return lambda x: jax.pure_callback(function, x, x)


def logging_to(log):
    return lambda x: jax.debug.callback(lambda x: log.append(x), x)


DIFFERENT = {
    "operation": (jnp.sin, jnp.cos),
    "order": (lambda x: x - x[::-1], lambda x: x[::-1] - x),
    "index": (lambda x: x[0], lambda x: x[1]),
    "integer": (lambda x: x.astype(int) % 2, lambda x: x.astype(int) % 3),
    "square": (lambda x: x**2.0, lambda x: x**3.0),
    "forward rule": (with_rule(1.0), with_rule(2.0)),
    "reverse rule": (with_rule(X, True), with_rule(2 * X, True)),
    "checkpoint": (jax.checkpoint(lambda x: x * 2.0), jax.checkpoint(lambda x: x * 3.0)),
    "callback": (with_callback(np.sin), with_callback(np.cos)),
    "log": (logging_to([]), logging_to([])),
    "black box": (jn.black_box(np.sum), jn.black_box(np.max)),
}


@pytest.mark.parametrize("name", DIFFERENT)
def test_what_is_no_data_tells_programs_apart(name):
    first, again, second = (stage(lambda x, i=i: DIFFERENT[name][i](x), X) for i in (0, 0, 1))
    assert first.program is again.program is not second.program


@pytest.mark.parametrize(
    "run", [lambda solve: solve(X), lambda solve: jax.vmap(solve)(X[None])[0]], ids=["plain", "vmap"]
)
def test_a_changed_global_is_seen(run):
    settings = SimpleNamespace(target=1.0)
    fun = lambda x: sphere(x - settings.target)
    np.testing.assert_allclose(run(lambda x0: jn.minimize(fun, x0).x), 1)
    settings.target = 4.0
    with compilations() as compiled:
        np.testing.assert_allclose(run(lambda x0: jn.minimize(fun, x0).x), 4)
    assert not compiled


def test_an_array_that_is_changed_in_place_is_seen():
    data = np.ones(2)
    fun = lambda x: sphere(x - data)
    jn.minimize(fun, X)
    data[:] = 5
    np.testing.assert_allclose(jn.minimize(fun, X).x, 5)


def behind_adjoint(data):
    function = jax.custom_vjp(lambda x: sphere(x - data))
    function.defvjp(lambda x: (function(x), x), lambda x, change: (2 * change * (x - data),))
    return function


@pytest.mark.parametrize(
    "make", [behind_adjoint, lambda data: jax.checkpoint(jax.jit(lambda x: sphere(x - data)))]
)
def test_an_overwritten_array_does_not_reach_another_function(make):
    buffer = np.array([1.0, 3.0])
    jn.minimize(make(buffer), X, jn.nsg())
    buffer[:] = 9
    np.testing.assert_allclose(jn.minimize(make(np.array([1.0, 3.0])), X, jn.bfgs()).x, [1, 3])


LEVEL = SimpleNamespace(value=None)


@jn.extend.pytree
class Damped(jn.extend.Direction):
    def init(self, objective, x):
        return None

    def turn(self, state, move):
        return move.project(-LEVEL.value * move.gradient), 1.0, state


def scheduled():
    return jn.from_optax(pytest.importorskip("optax").sgd(lambda step: LEVEL.value))


@pytest.mark.parametrize("run", [lambda solve: solve(X), lambda solve: jax.vmap(solve)(X[None])[0]])
@pytest.mark.parametrize(
    "make", [scheduled, lambda: jn.extend.descent(Damped(), line_search=jn.line_searches.armijo())]
)
def test_a_changed_global_in_a_part_of_a_solver_is_seen(make, run):
    solver = make()
    for LEVEL.value, is_new in [(0.125, True), (0.25, True), (0.125, False)]:
        with compilations() as compiled:
            x = run(lambda x0: jn.minimize(sphere, x0, solver, max_steps=1).x)
        np.testing.assert_allclose(x, (1 - 2 * LEVEL.value) * X)
        assert is_new or not compiled


at_least = lambda x: jnp.maximum(x, LEVEL.value)
OTHER_FUNCTIONS = {
    "constraint": {"constraints": jn.NonlinearConstraint(lambda x: x - LEVEL.value, lower=0)},
    "pick": {"constraints": jn.OutputConstraint(lambda aux: aux["x"] - LEVEL.value, lower=0)},
    "set": {"constraints": jn.ConvexSet(at_least)},
    "projection": {"solver": jn.nsg(projection=at_least)},
    "regularizer": {
        "regularizer": jn.regularizers.custom(
            lambda x: -2 * LEVEL.value * x.sum(), lambda x, step: x + 2 * step * LEVEL.value
        )
    },
}


@pytest.mark.parametrize("name", OTHER_FUNCTIONS)
def test_a_change_in_any_other_function_is_seen(name):
    for LEVEL.value in (1.0, 0.25):
        with compilations() as compiled:
            result = jn.minimize(
                lambda x: (sphere(x), {"x": x, "ok": True}), X + 1, has_aux=True, **OTHER_FUNCTIONS[name]
            )
        np.testing.assert_allclose(result.x, LEVEL.value, atol=1e-5)
    assert not compiled


def test_a_users_gradient_gets_the_arguments_and_sees_a_change():
    solver = jn.bfgs(oracle=jn.user_gradient(lambda x, shift: 2 * (x - shift - LEVEL.value)))
    for LEVEL.value in (1.0, 0.25):
        result = jn.minimize(lambda x, shift: sphere(x - shift - LEVEL.value), X, solver, args=(3.0,))
        np.testing.assert_allclose(result.x, 3 + LEVEL.value)


def test_settings_budgets_callbacks_and_progress_compile_nothing():
    solve = lambda c, search, **options: jn.minimize(
        lambda x: sphere(x - c), X, jn.nsg(line_search=search), **options
    )
    first = solve(1.0, jn.line_searches.nonmonotone())
    others = [
        {"max_evals": 99},
        {"max_steps": 50},
        {"tol": 1e-7, "key": 7},
        {"callback": lambda _: None},
        {"progress": True},
    ]
    with compilations() as compiled:
        for options in others:
            np.testing.assert_allclose(solve(2.0, jn.line_searches.nonmonotone(decrease=0.1), **options).x, 2)
        solve(1.0, jn.line_searches.nonmonotone(), state=first.state)
    assert not compiled


@pytest.mark.newest
def test_a_new_callback_under_vmap_is_heard_and_compiles_nothing():
    def steps_heard(every):
        heard = []
        options = {"callback": lambda result: heard.append(int(result.nit)), "callback_every": every}
        solve = lambda x0: jn.minimize(lambda x: jnp.sum(x**4), x0, jn.nsg(), max_steps=4, **options).x
        jax.block_until_ready(jax.vmap(solve)(np.stack([X, 2 * X])))
        return heard

    assert steps_heard(1) == [1, 2, 3, 4] * 2
    with compilations() as compiled:
        assert steps_heard(2) == [2, 4] * 2
    assert not compiled


@pytest.mark.parametrize("wrap", [lambda fun: fun, jax.jit], ids=["plain", "jitted"])
def test_no_data_and_no_function_is_kept_alive(wrap):
    def solve():
        data, holder = np.random.default_rng(0).normal(size=(37, 2)), type("Holder", (), {"weight": 2.0})()
        fun = wrap(lambda x: sphere((x - data).ravel()))
        whole = lambda x, holder: holder.weight * fun(x)
        np.testing.assert_allclose(jn.minimize(whole, X, args=(holder,)).x, data.mean(0), atol=1e-6)
        return [weakref.ref(thing) for thing in (data, holder, fun, whole)]

    references = solve() + solve()
    gc.collect()
    assert [reference() for reference in references] == [None] * 8


@pytest.mark.newest
def test_a_jitted_function_is_traced_once():
    traces = []
    fun = jax.jit(lambda x: traces.append(1) or sphere(x - 1))
    assert jn.minimize(fun, X).success and jn.minimize(fun, X + 1).success
    assert len(traces) == 1


def test_a_problem_brings_its_own_arguments():
    problem = jn.Problem(lambda x, c: sphere(x - c), X, args=(3.0,), bounds=(0, 2.5))
    np.testing.assert_allclose(jn.minimize(problem).x, 2.5)
    np.testing.assert_allclose(jn.minimize(problem, jn.bfgs(), bounds=(0, 9)).x, 3)
    np.testing.assert_allclose(jn.minimize(problem, X / 2, args=(1.0,), max_evals=1).x, X / 2)
    with pytest.raises(TypeError, match="x0 is needed"):
        jn.minimize(sphere)


def test_two_rules_that_serve_only_some_inputs_are_told_apart():
    def square_with_slope(factor):
        def forward(x, scale):
            if scale.perturbed:
                raise NotImplementedError("The scale has no derivative.")
            return square(x.value, scale.value), x.value

        square = jax.custom_vjp(lambda x, scale: scale * jnp.sum(x**2))
        square.defvjp(forward, lambda x, weight: (weight * factor * x, None), symbolic_zeros=True)
        return lambda x: square(x, jnp.ones(())) - 2 * jnp.sum(x)

    jn.minimize(square_with_slope(4.0), np.zeros(2))
    np.testing.assert_allclose(jn.minimize(square_with_slope(2.0), np.zeros(2)).x, 1, atol=1e-6)
