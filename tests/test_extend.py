"""What a user's own part gets from the library. The manual's examples pass `check_solver` in `test_docs`."""

import ast
import inspect
import itertools
import textwrap
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_nsg as jn
from jaxopt_nsg import extend
from tests.functions import sphere


@extend.pytree
class Careless(extend.Solver):
    """It ignores the box, spends twice what it says, and claims success."""

    def init(self, objective, x):
        return extend.SolverState(**extend.opening(objective, x))

    def cost(self, objective, state, ledger):
        return 1

    def step(self, objective, state, ledger):
        start, ledger = objective.evaluate(state.x, ledger)
        far, ledger = objective.evaluate(state.x + 100, ledger)
        best = extend.select(far.value < start.value, far, start)
        return replace(state, best=best, nit=state.nit + 1, status=jnp.int32(jn.Status.CONVERGED)), ledger


@extend.pytree
class Sampler(extend.Population):
    """Its state is a Python number, a key and the best point, and it draws in the default dtype."""

    columns: int = extend.static(default=2)

    def init(self, objective, x, key):
        return {"width": 1.0, "key": key, "x": x, "value": jnp.inf}

    def ask(self, state, key):
        return state["x"][0] + state["width"] * jax.random.normal(key, (10, self.columns)), state

    def tell(self, state, rows, values):
        found = state | {"x": rows[jnp.argmin(values)], "value": jnp.min(values)}
        return extend.select(found["value"] < state["value"], found, state) | {"width": 0.9 * state["width"]}

    def observe(self, objective, state):
        return {"width": state["width"]}


def test_check_solver_names_each_broken_promise_and_no_other():
    with pytest.raises(AssertionError) as caught:
        extend.check_solver(Careless())
    message = str(caught.value)
    assert "- keeps any evaluation budget" in message and "- solves a pytree problem" in message
    assert "counts its calls" not in message and "repeats a run" not in message


def test_the_bounds_are_kept_for_a_solver_that_ignores_them():
    np.testing.assert_array_equal(jn.minimize(lambda x: -x[0], [0.0], Careless(), bounds=(-1, 2)).x, 2)


def test_a_population_is_accepted_wherever_a_solver_is():
    fun, x0 = (lambda x: sphere(x - 0.5)), np.zeros(2, np.float32)
    result = jn.minimize(
        fun, x0, Sampler(), max_steps=150, history=jn.History(fields=("width", "optimality"))
    )
    assert result.x.dtype == np.float32 and result.nfev == 1501
    np.testing.assert_allclose(result.x, 0.5, atol=1e-4)
    np.testing.assert_allclose(result.history.width[:4], 0.9 ** np.arange(4), rtol=1e-6)
    table = jn.study.run(jn.Problem(fun, x0, f_star=0), {"own": Sampler()}, seeds=2, max_steps=150, workers=1)
    assert (table.fun < 1e-6).all()
    for wrap in (jn.hopping, jn.augmented_lagrangian, lambda own: jn.pso_nsg(swarm=own)):
        assert jax.eval_shape(lambda wrap=wrap: jn.minimize(fun, x0, wrap(Sampler()))).x.shape == (2,)


def test_rows_of_the_wrong_width_are_named():
    with pytest.raises(ValueError, match=r"ask must give rows of 2 variables, got shape \(10, 3\)"):
        jn.minimize(sphere, np.ones(2), Sampler(columns=3))


def test_a_history_keeps_optimality_and_what_a_direction_reports():
    @extend.pytree
    class Counting(extend.Direction):
        def init(self, objective, x):
            return jnp.int32(0)

        def turn(self, state, move):
            return -move.gradient / 4, 1.0, state + 1

        def observe(self, state):
            return {"turns": state}

    solver = extend.descent(Counting(), line_search=jn.line_searches.armijo())
    history = jn.minimize(sphere, [8.0], solver, max_steps=3, history=("optimality", "turns")).history
    np.testing.assert_allclose(history.optimality[:4], [16, 8, 4, 2])
    np.testing.assert_array_equal(history.turns[:4], [1, 2, 3, 4])


@pytest.mark.parametrize("name", [name for name in extend.__all__ if inspect.isclass(getattr(extend, name))])
def test_every_public_member_is_documented(name):
    (definition,) = ast.parse(textwrap.dedent(inspect.getsource(getattr(extend, name)))).body
    assert ast.get_docstring(definition)
    for member, following in itertools.pairwise([*definition.body, None]):
        if isinstance(member, ast.AnnAssign):
            assert isinstance(following, ast.Expr), member.target.id
        elif isinstance(member, ast.FunctionDef) and not member.name.startswith("_"):
            assert ast.get_docstring(member), member.name
