"""Each search on its own, on functions of one variable, and then inside a solver."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxopt_nsg as jn
from experiments.textbook import Variant
from jaxopt_nsg import line_searches as ls
from jaxopt_nsg.line_searches.base import Line

SEARCHES = {name: getattr(ls, name)() for name in ls.__all__}
every_search = pytest.mark.parametrize("search", SEARCHES.values(), ids=SEARCHES)
ROUNDING = 1e-12


class Curve(NamedTuple):
    """A parabola with ripples and a quartic term. It starts at 0, and is undefined beyond `edge`."""

    slope: float = -1.0
    bend: float = 0.0
    quartic: float = 0.0
    ripple: float = 0.0
    frequency: float = 1.0
    edge: float = np.inf

    def value(self, t, xp=np):
        ripples = 2 * self.ripple * xp.sin(self.frequency * t / 2) ** 2
        return self.slope * t + self.bend * t**2 + self.quartic * t**4 + ripples

    def derivative(self, t, xp=np):
        ripples = self.ripple * self.frequency * xp.sin(self.frequency * t)
        return self.slope + 2 * self.bend * t + 4 * self.quartic * t**3 + ripples


class Outcome(NamedTuple):
    accepted: Any
    step: Any
    trials: Any
    slopes: Any


@jax.jit
def _drive(search, curve, line, earlier):
    def go_on(carry):
        outcome, state = carry
        return ~outcome.accepted & (outcome.trials < search.max_trials) & (state.step > 0)

    def trial(carry):
        outcome, state = carry
        value = jnp.where(state.step <= curve.edge, curve.value(state.step, jnp), jnp.inf)
        asked = search.needs_slope(state, line, value)
        slope = jnp.where(asked, curve.derivative(state.step, jnp), 0)
        accepted, following = search.update(state, line, value, slope)
        return Outcome(accepted, state.step, outcome.trials + 1, outcome.slopes + asked), following

    state = search.init(line.value)
    for value in (*earlier, line.value):
        state = search.start(state, replace(line, value=value))
    return jax.lax.while_loop(go_on, trial, (Outcome(False, line.first, 0, 0), state))[0]


def drive(search, curve, first=1.0, *, slope=None, longest=np.inf, earlier=()):
    """One search from t = 0. `slope` may differ from the curve's, as a wrong gradient would."""
    line = Line(*np.array([0, curve.slope if slope is None else slope, first, longest, 0], float))
    return jax.tree.map(np.asarray, _drive(search, curve, line, np.array(earlier, float)))


def accepted_step(search, curve, first, **options):
    outcome = drive(search, curve, first, **options)
    assert outcome.accepted
    assert outcome.slopes > 0
    return float(outcome.step)


def at_most(left, right):
    return left <= right + ROUNDING * max(abs(left), abs(right))


def powers(low, high):
    return st.floats(low, high).map(lambda power: 10.0**power)


curves = st.builds(
    Curve,
    slope=powers(-2, 2).map(lambda size: -size),
    bend=powers(-2, 2),
    quartic=st.just(0.0) | powers(-3, 1),
    ripple=st.just(0.0) | powers(-2, 1),
    frequency=powers(-1, 1),
    edge=st.just(np.inf),
)
firsts = powers(-4, 4)
shares = powers(-5, -0.5)
curvatures = st.floats(0.35, 0.99)


@given(curves, firsts, st.floats(0.1, 0.6))
def test_backtracking_takes_the_first_step_that_is_no_higher(curve, first, shrink):
    t = accepted_step(ls.backtracking(shrink=shrink), curve, first)
    assert at_most(curve.value(t) - curve.slope * t, -curve.slope * t)
    assert t == first or curve.value(t / shrink) >= -ROUNDING


@given(curves, firsts, shares, st.floats(0.1, 0.6))
def test_armijo_takes_the_first_step_that_falls_enough(curve, first, decrease, shrink):
    t = accepted_step(ls.armijo(decrease=decrease, shrink=shrink), curve, first)
    assert at_most(curve.value(t), decrease * t * curve.slope)
    assert t == first or at_most(decrease * t / shrink * curve.slope, curve.value(t / shrink))


@given(curves, firsts, st.floats(0.01, 0.49))
def test_goldstein_lands_between_its_two_lines(curve, first, decrease):
    t = accepted_step(ls.goldstein(decrease=decrease), curve, first)
    assert at_most((1 - decrease) * t * curve.slope, curve.value(t))
    assert at_most(curve.value(t), decrease * t * curve.slope)


@given(curves, firsts, shares, curvatures)
def test_weak_wolfe_meets_its_conditions(curve, first, decrease, curvature):
    t = accepted_step(ls.weak_wolfe(decrease=decrease, curvature=curvature), curve, first)
    assert at_most(curve.value(t), decrease * t * curve.slope)
    assert at_most(curvature * curve.slope, curve.derivative(t))


@given(curves, firsts, shares, curvatures)
def test_strong_wolfe_meets_its_conditions_by_interpolation_and_by_bisection(
    curve, first, decrease, curvature
):
    for search in (
        ls.strong_wolfe(decrease=decrease, curvature=curvature, max_trials=60),
        Variant(ls.weak_wolfe(decrease=decrease, curvature=curvature), curvature, settles=False),
    ):
        t = accepted_step(search, curve, first)
        assert at_most(curve.value(t), decrease * t * curve.slope)
        assert at_most(abs(curve.derivative(t)), -curvature * curve.slope)


@given(curves, firsts)
def test_golden_section_finds_a_local_minimiser(curve, first):
    t = accepted_step(ls.golden_section(), curve, first)
    assert curve.value(t) < 0
    assert at_most(curve.value(t), min(curve.value(t * (1 - 1e-6)), curve.value(t * (1 + 1e-6))))


earlier_values = st.lists(st.floats(-1, 50), min_size=4, max_size=4)


def check_nonmonotone(search, curve, first, earlier, decrease, reference):
    t = accepted_step(search, curve, first, earlier=earlier)
    assert at_most(curve.value(t), reference + decrease * t * curve.slope)
    assert t == first or at_most(reference + decrease * first * curve.slope, curve.value(first))


@given(curves, powers(-1, 2), shares, earlier_values)
def test_nonmonotone_measures_against_the_highest_value_in_memory(curve, first, decrease, earlier):
    search = ls.nonmonotone(memory=3, decrease=decrease)
    check_nonmonotone(search, curve, first, earlier, decrease, max(*earlier[-2:], 0))


@given(curves, powers(-1, 2), shares, earlier_values, st.floats(0, 1))
def test_zhang_hager_measures_against_the_weighted_mean(curve, first, decrease, earlier, weight):
    falling = sorted(np.abs(earlier), reverse=True)
    mean = np.average([*falling, 0], weights=weight ** np.arange(4, -1, -1))
    check_nonmonotone(ls.zhang_hager(weight=weight, decrease=decrease), curve, first, falling, decrease, mean)


def test_goldstein_and_golden_section_spare_gradients():
    parabola = Curve(bend=0.01)
    assert drive(ls.goldstein(), parabola).slopes == 1
    # Slopes at 1, 2, ..., 64 bracket the minimiser, 50. Then only the accepted step needs one.
    outcome = drive(ls.golden_section(), parabola)
    assert outcome.slopes == 8
    assert outcome.step == pytest.approx(50, rel=1e-7)


def test_a_settling_search_takes_its_low_end_in_the_last_trial():
    cliff = Curve(edge=3.0)
    assert not drive(ls.weak_wolfe(), cliff).accepted
    assert accepted_step(Variant(ls.weak_wolfe(), np.inf, settles=np.True_), cliff, 1.0) == pytest.approx(3)


@every_search
def test_never_accepts_an_undefined_or_a_higher_value(search):
    assert not drive(search, Curve(edge=0.0)).accepted
    assert not drive(search, Curve(slope=1.0), slope=-1.0).accepted


@every_search
def test_keeps_to_the_longest_step(search):
    assert 0 < accepted_step(search, Curve(), 0.3, longest=1.0) <= 1


def hazard(x, kind):
    x = x[0]
    nan_off_start = jnp.where(x == 1, x, jnp.nan)
    # The gradient of this one has the wrong sign, so every direction leads uphill.
    misleading = 2 * jax.lax.stop_gradient(x**2) - x**2
    barrier = 10 * x - jnp.log(jnp.where(kind == 0, x, 1))
    return jax.lax.select_n(kind, barrier, nan_off_start, misleading, -x)


def solve_hazard(search, kind, x0=1.0):
    solver = jn.steepest_descent(line_search=search)
    return jn.minimize(hazard, [x0], solver, args=(np.int32(kind),), max_evals=100_000)


@every_search
@pytest.mark.parametrize("x0", [1.0, 0.1001, 1e-9, 50.0])
def test_backs_off_from_outside_the_domain(search, x0):
    result = solve_hazard(search, 0, x0)
    assert result.success
    assert result.x[0] == pytest.approx(0.1, abs=1e-7)


@every_search
@pytest.mark.parametrize("kind", [1, 2], ids=["nan", "ascent"])
def test_a_solver_soon_stalls_where_no_step_helps(search, kind):
    result = solve_hazard(search, kind)
    assert result.status == jn.Status.STALLED
    assert result.fun <= 1
    assert result.nfev < 10_000


@every_search
def test_a_solver_soon_finds_a_function_unbounded(search):
    result = solve_hazard(search, 3)
    assert result.status == jn.Status.UNBOUNDED
    assert result.nfev < 1000


@pytest.mark.parametrize(
    ("make", "settings", "named"),
    [
        (ls.backtracking, {"shrink": 1}, "shrink"),
        (ls.armijo, {"decrease": 0}, "decrease"),
        (ls.armijo, {"max_trials": 0}, "max_trials"),
        (ls.goldstein, {"decrease": 0.5}, "decrease"),
        (ls.weak_wolfe, {"decrease": 0.5, "curvature": 0.4}, "curvature must exceed"),
        (ls.strong_wolfe, {"decrease": 0.5, "curvature": 0.4}, "curvature must exceed"),
        (ls.golden_section, {"tolerance": np.nan}, "tolerance"),
    ],
)
def test_bad_settings_are_named(make, settings, named):
    with pytest.raises(ValueError, match=named):
        make(**settings)
