"""What a status claims, and what its message advises."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from scipy import sparse

import jaxopt_nsg as jn

pytestmark = pytest.mark.slow

FORMS = {"dense": np.asarray, "sparse": sparse.csr_array}
ESTIMATED = jn.lbfgs(oracle=jn.finite_difference())
BALL = jn.NonlinearConstraint(lambda x: x @ x, upper=100)


def rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


PROBERS = {
    "default": {},
    "nsg": {"solver": jn.nsg()},
    "differences": {"solver": ESTIMATED},
    "rows": {"constraints": jn.LinearConstraint(np.ones((1, 2)), -50, 50)},
    "ball": {"constraints": BALL},
    "ball, differences": {"solver": jn.augmented_lagrangian(ESTIMATED), "constraints": BALL},
}
FLAT_AT_ZERO = {
    "maximum": (lambda x: jnp.sum((x**2 - 1) ** 2), 0),
    "saddle": (lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2, 0),
    "oblique saddle": (lambda x: x[0] * x[1] + jnp.sum(x**4) / 4, -0.5),
    "plateau": (lambda x: -jnp.exp(-jnp.sum((x - 4) ** 2)), -1),
    "minimum": (lambda x: x @ x, 0),
}


def flat_at_zero(x, index):
    return jax.lax.switch(index, [fun for fun, _ in FLAT_AT_ZERO.values()], x)


@pytest.mark.parametrize("settings", PROBERS.values(), ids=PROBERS)
def test_a_stationary_start_is_probed_before_it_is_called_a_solution(settings):
    for index, (name, (_, least)) in enumerate(FLAT_AT_ZERO.items()):
        result = jn.minimize(flat_at_zero, [0.0, 0.0], args=(np.int32(index),), **settings)
        assert result.success, name
        assert result.fun == pytest.approx(least, abs=1e-8), name


def test_stochastic_approximation_claims_only_the_minimum_among_stationary_starts():
    for index, (name, (_, least)) in enumerate(FLAT_AT_ZERO.items()):
        result = jn.minimize(flat_at_zero, [0.0, 0.0], jn.spall(), args=(np.int32(index),), max_steps=300)
        assert result.success == (abs(result.fun - least) < 1e-8), name


def test_a_projection_with_constraints_gets_advice_that_works():
    fun, rows = (lambda x: jnp.sum((x - 9) ** 2)), jn.LinearConstraint([[1.0, -1.0]], 2, 2)
    onto_ball = lambda x: x / jnp.maximum(1, jnp.linalg.norm(x) / 10)
    with pytest.raises(
        ValueError, match=r"jn.ConvexSet\(projection\) among the constraints, and leave solver unset"
    ):
        jn.minimize(fun, [0.0, 0.0], jn.nsg(projection=onto_ball), constraints=rows)
    result = jn.minimize(fun, [0.0, 0.0], constraints=[rows, jn.ConvexSet(onto_ball)])
    assert result.success
    np.testing.assert_allclose(result.x, [8, 6], atol=1e-5)


@pytest.mark.parametrize("solver", [None, ESTIMATED])
def test_a_start_at_the_minimum_is_kept(solver):
    result = jn.minimize(rosenbrock, [1.0, 1.0], solver)
    assert result.success
    np.testing.assert_allclose(result.x, 1, atol=1e-7)


def test_a_given_tol_is_kept_and_the_default_one_may_be_waived():
    # No float64 has a slope below 1e-6 here.
    steep = lambda x: 1e20 * (x[0] ** 2 - 2) ** 2
    free, held = jn.minimize(steep, [1.0]), jn.minimize(steep, [1.0], tol=1e-6)
    assert free.success and free.x[0] == pytest.approx(np.sqrt(2))
    assert held.status == jn.Status.STALLED and "tol" in held.message and "float64" not in held.message


def test_the_test_without_units_follows_tol():
    faint = lambda x: 1e-20 * jnp.sum(x**4 + x**2 / 100)
    loose, tight = (jn.minimize(faint, [1.0, 2.0], jn.nsg(), tol=tol) for tol in (1e-2, 1e-9))
    assert loose.success and tight.success
    assert tight.fun < 1e-6 * loose.fun


def test_only_a_float32_run_is_advised_to_use_float64():
    result = jn.minimize(lambda x: 1e10 * (x[0] ** 2 - 2) ** 2, np.ones(1, np.float32), tol=1e-3)
    assert result.status == jn.Status.STALLED and "float64" in result.message


def test_a_published_method_stops_where_printed_and_claims_no_more_than_is_true():
    solver = jn.published.nsgsp(oracle=jn.autodiff())
    plain, faint = (
        jn.minimize(lambda x, weight: weight * jnp.sum((x - 3) ** 2), [0.0, 1.0], solver, args=(weight,))
        for weight in (1.0, 1e-12)
    )
    assert plain.success
    assert faint.status == jn.Status.STALLED and faint.nit == 0


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_entropy_is_never_evaluated_on_the_bound(form):
    faces = np.arange(1.0, 7)
    rows = jn.LinearConstraint(form(np.vstack([np.ones(6), faces])), [1, 5], [1, 5])
    result = jn.minimize(lambda p: p @ jnp.log(p), np.full(6, 1 / 6), bounds=(0, 1), constraints=rows)
    rate = scipy.optimize.brentq(lambda rate: np.exp(rate * faces) @ (faces - 5), 0, 1)
    assert result.success
    np.testing.assert_allclose(result.x, jax.nn.softmax(rate * faces), atol=1e-5)


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_a_mixture_reaches_its_equilibrium(form):
    balance = jn.LinearConstraint(form(np.array([[2.0, 1.0]])), 2, 2)
    energy = lambda n: n @ jnp.log(n / n.sum())
    result = jn.minimize(energy, [0.1, 3.0], bounds=(0, np.inf), constraints=balance)
    assert result.success and result.x[1] == pytest.approx(2 / np.sqrt(5), abs=1e-5)


SUM = np.ones((1, 2))


@pytest.mark.parametrize("form", [*FORMS, "nonlinear"])
@pytest.mark.parametrize(
    ("x0", "bounds", "sides"),
    [
        (np.zeros(2), (-np.inf, 1e-9), [(1e-8, np.inf)]),
        (np.zeros(2), (0, 1), [(2 + 9e-8, np.inf)]),
        (np.zeros(2, np.float32), None, [(-np.inf, 20000), (20000.05, np.inf)]),
        (np.zeros(2, np.float32), None, [(-np.inf, 20000), (20000.5, np.inf)]),
    ],
)
def test_rows_that_cannot_be_met_are_infeasible_in_any_form(x0, bounds, sides, form):
    row = lambda *sides: jn.LinearConstraint(FORMS[form](SUM), *sides)
    curve = lambda *sides: jn.NonlinearConstraint(jnp.sum, *sides)
    rows = [(curve if form == "nonlinear" else row)(*pair) for pair in sides]
    assert jn.minimize(lambda x: x @ x, x0, bounds=bounds, constraints=rows).status == jn.Status.INFEASIBLE


def test_a_constraint_without_a_slope_at_the_solution_is_met():
    squared = jn.NonlinearConstraint(lambda x: (x.sum() - 300) ** 2, upper=0)
    result = jn.minimize(lambda x: x**2 @ (1 / jnp.arange(1, 4)), np.full(3, 10.0), constraints=squared)
    assert result.success
    np.testing.assert_allclose(result.x, [50, 100, 150], rtol=1e-3)


def test_a_swarm_leaves_the_wall():
    solve = lambda key: jn.minimize(
        lambda x: jnp.sum((x - 9.5) ** 2), jnp.full(10, 5.0), jn.pso(), bounds=(0, 10), key=key
    )
    assert np.all(jax.vmap(solve)(jnp.arange(40)).fun < 1e-4)


@pytest.mark.parametrize("solver", [jn.nsg(), jn.bfgs(), ESTIMATED])
def test_a_run_stopped_at_its_first_value_resumes_on_the_unbroken_path(solver):
    whole = jn.minimize(rosenbrock, [-1.2, 1.0], solver)
    begun = jn.minimize(rosenbrock, [-1.2, 1.0], solver, max_evals=1)
    resumed = jn.minimize(rosenbrock, [-1.2, 1.0], solver, state=begun.state)
    assert resumed.nfev == whole.nfev
    np.testing.assert_array_equal(resumed.x, whole.x)


def test_pairs_with_an_open_side_are_read_as_pairs():
    result = jn.minimize(lambda x: jnp.sum((x + 1) ** 2), [1.0, 2.0], bounds=((0, None), (0, None)))
    np.testing.assert_array_equal(result.x, 0)
