"""A compiled program, a state, a log and a folder never serve a problem that has changed."""

import contextlib
import tempfile
from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxopt_nsg as jn
from jaxopt_nsg.identity import record

START = np.zeros(2)


@dataclass
class Bowl:
    """Every part adds to its centre, so the minimiser is known after any change."""

    constant: float = 0.5
    in_rule: float = 0.25
    array: np.ndarray = field(default_factory=lambda: np.array([1.0, 2.0]))
    name: str = "up"
    upper: float = 3.0

    def fun(self, xp):
        constant, in_rule, array = self.constant, self.in_rule, self.array
        square = lambda z: (z - in_rule) ** 2
        if xp is jnp:
            square = jax.custom_jvp(square)
            square.defjvps(lambda dz, _, z: 2 * (z - in_rule) * dz)
        shift = lambda named: named["up"] if "up" in named else -named["down"]
        return lambda x, named: xp.sum(square(x - constant - array - shift(named)))

    @property
    def options(self):
        return {"args": ({self.name: 0.5},), "bounds": (-9, self.upper)}

    @property
    def minimiser(self):
        shift = 0.5 if self.name == "up" else -0.5
        return np.minimum(self.constant + self.in_rule + self.array + shift, self.upper)

    def change(self, part, by):
        if part == "array":
            self.array[0] -= by
        else:
            setattr(self, part, "down" if part == "name" else getattr(self, part) - by)


def through_cache(bowl, folder, earlier):
    return jn.minimize(bowl.fun(jnp), START, jn.nsg(), **bowl.options)


def through_state(bowl, folder, earlier):
    return jn.minimize(bowl.fun(jnp), START, jn.nsg(), state=earlier and earlier.state, **bowl.options)


def through_state_of_box(bowl, folder, earlier):
    box = jn.black_box(bowl.fun(np))
    return jn.minimize(box, START, jn.bfgs(), state=earlier and earlier.state, **bowl.options)


def through_log(bowl, folder, earlier):
    return jn.minimize(jn.black_box(bowl.fun(np), log=f"{folder}/calls"), START, jn.bfgs(), **bowl.options)


def through_folder(bowl, folder, earlier):
    problem = jn.Problem(bowl.fun(jnp), START, name="bowl", **bowl.options)
    return jn.study.run(problem, {"nsg": jn.nsg()}, seeds=1, starts="x0", folder=folder).iloc[0]


@pytest.mark.slow
@pytest.mark.parametrize("part", ["constant", "array", "in_rule", "name", "upper"])
@pytest.mark.parametrize(
    "solve", [through_cache, through_state, through_state_of_box, through_log, through_folder]
)
@settings(max_examples=2)
@given(by=st.floats(0.01, 2))
def test_one_change_is_noticed_or_solved_afresh(solve, part, by):
    bowl = Bowl()
    with tempfile.TemporaryDirectory() as folder:
        again = solve(bowl, folder, solve(bowl, folder, None))
        np.testing.assert_allclose(again.x, bowl.minimiser, atol=1e-5)
        bowl.change(part, by)
        with contextlib.nullcontext() if solve is through_cache else noticing():
            np.testing.assert_allclose(solve(bowl, folder, again).x, bowl.minimiser, atol=1e-5)


@contextlib.contextmanager
def noticing():
    try:
        yield
    except ValueError as error:
        assert any(cause in str(error) for cause in ("another function", "other code", "other settings"))


def valley(x, depth=100.0):
    return depth * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def test_under_vmap_only_the_seeds_with_other_data_fail_and_they_keep_their_states():
    solve = lambda depth, **options: jn.minimize(valley, START, jn.nsg(), args=(depth,), **options)
    first = jax.vmap(lambda depth: solve(depth, max_steps=3))(jnp.array([10.0, 20.0]))
    go_on = jax.vmap(lambda depth, state: solve(depth, state=state))
    mixed = go_on(jnp.array([10.0, 30.0]), first.state)
    assert mixed.status.tolist() == [jn.Status.CONVERGED, jn.Status.OTHER_PROBLEM]
    assert mixed.success.tolist() == [True, False] and np.isnan(mixed.fun[1])
    assert go_on(jnp.array([10.0, 20.0]), mixed.state).success.all()


def test_a_tidied_function_goes_on_after_one_counted_call():
    calls = []
    untidy = jn.black_box(lambda x: calls.append(x) or valley(x) + 0, noisy=False)
    tidy = jn.black_box(lambda x: calls.append(x) or valley(x), noisy=False)
    first = jn.minimize(untidy, START, jn.bfgs(), max_steps=3)
    assert jn.minimize(untidy, START, jn.bfgs(), max_steps=3, state=first.state).nfev == first.nfev
    rest = jn.minimize(tidy, START, jn.bfgs(), max_steps=3, state=first.state)
    assert rest.nfev == len(calls) == first.nfev + 1


@pytest.mark.slow
def test_data_that_leave_the_stored_value_alone_do_not_bring_back_the_old_answer():
    """At 0 the value does not depend on the slope, and the bound holds only for one sign of that."""
    solve = lambda slope, **more: jn.minimize(lambda x: x**2 + slope * x, 0.0, bounds=(0, 9), **more)
    assert solve(-2.0, state=solve(2.0).state).x == pytest.approx(1)


@pytest.mark.slow
def test_other_constraints_are_refused():
    solve = lambda *row, **more: jn.minimize(valley, START, constraints=jn.LinearConstraint(*row), **more)
    state = solve([[1.0, 1.0]], None, 1).state
    for row in ([[1.0, 1.0]], None, 1.5), ([[1.0, 2.0]], None, 1):
        with pytest.raises(ValueError, match=r"start from the earlier result\.x"):
            solve(*row, state=state)


@pytest.mark.slow
def test_under_noise_only_an_upgrade_excuses_another_program():
    noisy = lambda x, key, depth: valley(x, depth) + jax.random.normal(key)
    solve = lambda depth, **more: jn.minimize(noisy, START, jn.spall(), args=(depth,), has_key=True, **more)
    state = solve(1.0, max_steps=20).state
    with pytest.raises(ValueError, match="other data"):
        solve(2.0, state=state)
    older = replace(state.driver.problem, functions=np.uint32(3), versions=record.VERSIONS + np.uint32(2))
    assert (
        solve(1.0, max_steps=30, state=replace(state, driver=replace(state.driver, problem=older))).nit == 30
    )
