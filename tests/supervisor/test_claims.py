"""`success` is true whatever the start, the correlations and the face are."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxopt_nsg as jn

DIFFERENCES = jn.bfgs(oracle=jn.finite_difference())
YEARS = np.arange(1950.0, 2010)
TREND = np.vander(YEARS, 3)
LEVELS = 0.02 * (YEARS - 1975) ** 2 + np.random.default_rng(0).normal(size=YEARS.size)


def from_each(starts, fun, solver=None, **options):
    return jax.vmap(lambda x0: jn.minimize(fun, x0, solver, **options))(jnp.asarray(starts))


@pytest.mark.parametrize("solver", [None, pytest.param(jn.nsg(), marks=pytest.mark.slow)])
def test_a_huge_first_value_does_not_loosen_the_test(solver):
    walls = lambda x: jnp.sum(jnp.cosh(x - 1)) + jnp.sum(jnp.diff(x) ** 2)
    results = from_each([[start, -3] for start in (3.0, 30, 100, 600)], walls, solver)
    assert results.success.all()
    np.testing.assert_allclose(results.x, 1, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [None, DIFFERENCES])
def test_a_trend_in_calendar_years_is_the_least_squares_one(solver):
    fitted = TREND @ np.polyfit(YEARS, LEVELS, 2)
    starts = np.random.default_rng(1).normal(size=(8, 3)) * [1e-3, 1, 1e3]
    results = from_each(starts, lambda w: jnp.sum((TREND @ w - LEVELS) ** 2), solver)
    assert results.success.all()
    np.testing.assert_allclose(results.x @ TREND.T, np.tile(fitted, (8, 1)), atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_lasso_on_an_uncentred_column_is_the_soft_threshold(dtype):
    centred, weight = YEARS - YEARS.mean(), 300.0
    slope = (centred @ LEVELS - weight) / (centred @ centred)
    years, levels = YEARS.astype(dtype), LEVELS.astype(dtype)
    result = jn.minimize(
        lambda w: jnp.sum((w[0] + w[1] * years - levels) ** 2) / 2,
        np.zeros(2, dtype),
        regularizer=jn.regularizers.l1(np.array([0, weight])),
    )
    assert result.success and result.x[1] == pytest.approx(slope, rel=1e-3)


@pytest.mark.slow
def test_total_variation_from_afar_fuses_a_small_step():
    """Each level moves by the weight over its length, so a step below 2/3 of it closes."""
    steps = np.repeat([0.0, 0.5], 3)
    starts = np.random.default_rng(0).normal(size=(6, 6)) * np.logspace(0, 5, 6)[:, None]
    term = jn.regularizers.total_variation(1.0)
    results = from_each(starts, lambda x: jnp.sum((x - steps) ** 2) / 2, regularizer=term)
    assert results.success.all()
    np.testing.assert_allclose(results.x, 0.25, atol=1e-4)


@pytest.mark.slow
def test_sets_that_barely_overlap_are_not_left():
    disc = lambda c: jn.ConvexSet(lambda v: c + (v - c) / jnp.maximum(1, jnp.linalg.norm(v - c)))
    discs, tip = [disc(np.zeros(2)), disc(np.array([2 - 1e-6, 0]))], [1, 1e-3]
    result = jn.minimize(lambda x: jnp.sum((x - 3) ** 2), np.zeros(2), constraints=discs)
    assert result.status != jn.Status.INFEASIBLE and result.maxcv < 1e-9
    np.testing.assert_allclose(result.x, tip, atol=1e-5 if result.success else 1.1e-3)


@pytest.mark.slow
def test_a_kink_in_the_objective_does_not_make_a_ball_infeasible():
    def solve(centre, x0):
        ball = jn.NonlinearConstraint(lambda x: jnp.sum((x - centre) ** 2) - centre @ centre, upper=0.3)
        fun = lambda x: jnp.sum((x + 4 * centre) ** 2) + 2 * jnp.sum(jnp.abs(x))
        return jn.minimize(fun, x0, jn.sqp(), constraints=ball)

    random = np.random.default_rng(0)
    results = jax.vmap(solve)(0.4 * random.normal(size=(100, 4)), 3 * random.normal(size=(100, 4)))
    assert np.all(results.status != jn.Status.INFEASIBLE) and results.maxcv.max() < 1e-7


@pytest.mark.slow
@pytest.mark.parametrize("least", [0, 1e-30])
@pytest.mark.parametrize("kind", ["JAX", "black box"])
def test_an_equilibrium_with_a_trace_species_is_found(kind, least):
    energies, atoms = np.array([0.0, 1.0, 2.0, 46.0]), np.array([1.0, 2.0, 3.0, 1.0])
    gibbs = lambda xp, n: xp.sum(n * (energies + xp.log(xp.maximum(n, 1e-300))))
    amounts = lambda potential: np.exp(-1 - energies + potential * atoms)
    expected = amounts(scipy.optimize.brentq(lambda potential: atoms @ amounts(potential) - 1, -9, 9))
    fun = (lambda n: gibbs(jnp, n)) if kind == "JAX" else jn.black_box(lambda n: gibbs(np, n))
    balance = jn.LinearConstraint(atoms[None], 1, 1)
    result = jn.minimize(fun, np.full(4, 1 / 7), bounds=(least, np.inf), constraints=balance)
    assert result.success
    np.testing.assert_allclose(result.x, expected, atol=1e-6)


@jn.extend.pytree
class Boaster(jn.extend.Solver):
    """It calls every point a minimum."""

    is_proximal = True

    def init(self, objective, x):
        return jn.extend.SolverState(**jn.extend.opening(objective, x))

    def cost(self, objective, state, ledger):
        return 1

    def step(self, objective, state, ledger):
        point, ledger = objective.evaluate(state.x, ledger)
        return replace(state, best=point, status=jnp.int32(jn.Status.CONVERGED)), ledger


def test_a_solver_of_ones_own_gets_no_false_claim_through():
    valley = lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
    starts = np.random.default_rng(0).uniform(-2, 2, (8, 2))
    assert np.all(from_each(starts, valley, Boaster()).fun > 1e-3)
    results = from_each(starts, valley, jn.extend.supervised(Boaster()))
    assert results.success.all()
    np.testing.assert_allclose(results.x, 1, atol=1e-5)


@jn.extend.pytree
class RoundsDown(Boaster):
    """Its values are lower than the supervisor's, as those of another compiled copy of f may be."""

    oracles = (jn.autodiff(),)

    def step(self, objective, state, ledger):
        state, ledger = super().step(objective, state, ledger)
        lower = state.best.fun - 1e-6
        return replace(state, best=replace(state.best, value=lower, fun=lower)), ledger


def test_a_run_ends_although_two_copies_of_its_function_differ():
    # The cancelling terms give it a rounding to measure, and the slope promises a gain that never comes.
    level = lambda x: ((1e8 + jnp.sum((x - 1) ** 2)) - 1e8) + jnp.sum(x - jax.lax.stop_gradient(x))
    result = jn.minimize(level, np.ones(2), jn.extend.supervised(RoundsDown()), max_evals=20_000)
    assert result.status == jn.Status.STALLED


@pytest.mark.parametrize("side", [-1, 1])
def test_a_coefficient_just_short_of_zero_goes_on_through_the_kink(side):
    start, centre = np.array([-side * 1e-17, 1.5]), np.array([side, 2.0])
    loss = lambda x: jnp.sum((x - centre) ** 2) / 2
    result = jn.minimize(loss, start, jn.extend.supervised(Boaster()), regularizer=jn.regularizers.l1(0.5))
    assert result.success
    np.testing.assert_allclose(result.x, [side / 2, 1.5], atol=1e-6)


def test_only_a_solver_can_be_supervised():
    with pytest.raises(TypeError, match="solver"):
        jn.extend.supervised(jn.nsg)
