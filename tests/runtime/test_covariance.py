"""The errors of a fit under constraints are those of the fit in which they are eliminated."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_nsg as jn

pytestmark = pytest.mark.slow

RANDOM = np.random.default_rng(0)
UNITS = np.array([1.0, 1e-4, 1e3])
DESIGN = RANDOM.normal(size=(30, 3)) + RANDOM.normal(size=(30, 1))
Y = DESIGN @ [0.9, 0.5, -0.2] + 0.1 * RANDOM.normal(size=30)
ON_PLANE = np.array([[1.0, 0, 0], [0, 1, 0], [-1, -1, 0]])[:, :2], np.array([0, 0, 1.0])
"""The weights that sum to 1, as a matrix and an offset."""


def residuals(p, y=Y):
    return DESIGN @ (p / UNITS) - y


def eliminated(moves, offset, y=Y):
    """The errors by the textbook's formula."""
    design = DESIGN @ moves
    misfit = jnp.linalg.lstsq(design, y - DESIGN @ offset)[1][0]
    covariance = misfit / (len(y) - moves.shape[1]) * moves @ np.linalg.inv(design.T @ design) @ moves.T
    return UNITS * jnp.sqrt(jnp.diag(covariance))


def total(p):
    return (p / UNITS).sum()


SUMS = {
    "an equality": jn.LinearConstraint([1 / UNITS], 1, 1),
    "an inequality, twice": jn.LinearConstraint([1 / UNITS, 2 / UNITS], upper=[1, 2]),
    "a curved row": jn.NonlinearConstraint(lambda p: jnp.exp(total(p)), upper=np.e),
    "a black box": jn.NonlinearConstraint(jn.black_box(total), upper=1),
}


@pytest.mark.parametrize("constraint", SUMS.values(), ids=SUMS)
def test_an_active_constraint_counts_as_an_equality(constraint):
    fit = jn.least_squares(residuals, UNITS / 4, constraints=constraint)
    np.testing.assert_allclose(fit.stderr, eliminated(*ON_PLANE), rtol=1e-4)
    assert fit.jac.shape == DESIGN.shape


def test_a_slack_constraint_changes_nothing():
    fit = jn.least_squares(residuals, UNITS / 4, constraints=jn.LinearConstraint([1 / UNITS], upper=2))
    np.testing.assert_allclose(fit.stderr, eliminated(np.eye(3), np.zeros(3)), rtol=1e-6)


def test_a_variable_on_its_bound_counts_as_fixed_until_the_bound_is_dropped():
    fit = jn.least_squares(residuals, UNITS / 4, bounds=(0, np.inf))
    np.testing.assert_allclose(fit.stderr, eliminated(np.eye(3)[:, :2], np.zeros(3)), rtol=1e-6)
    variances = 2 * fit.fun / 27 * np.diag(np.linalg.inv(DESIGN.T @ DESIGN))
    unbounded = jn.least_squares(residuals, fit.x, max_steps=0)
    np.testing.assert_allclose(unbounded.stderr, UNITS * variances**0.5, rtol=1e-6)


def test_a_constraint_may_determine_what_the_data_leave_open():
    fit = jn.least_squares(
        lambda p: p[0] + p[1] - Y, np.zeros(2), constraints=jn.LinearConstraint([[1, -1]], 0, 0)
    )
    np.testing.assert_allclose(fit.stderr, Y.std(ddof=1) / 30**0.5 / 2, rtol=1e-6)


@pytest.mark.parametrize(("radius", "is_known"), [(0.5, False), (5, True)])
def test_errors_on_the_edge_of_a_convex_set_are_unknown(radius, is_known):
    ball = jn.ConvexSet(lambda p: p * jnp.minimum(1, radius / jnp.linalg.norm(p)))
    fit = jn.least_squares(lambda p: DESIGN @ p - Y, np.full(3, 0.1), constraints=ball)
    assert np.isfinite(fit.stderr).tolist() == [is_known] * 3


def test_constrained_errors_have_derivatives():
    fitted = lambda y: jn.least_squares(residuals, UNITS / 4, args=(y,), constraints=SUMS["a curved row"])
    expected = jax.grad(lambda y: eliminated(*ON_PLANE, y)[0])(Y)
    np.testing.assert_allclose(jax.grad(lambda y: fitted(y).stderr[0])(Y), expected, atol=1e-6)


def test_a_float32_black_box_determines_a_parabola_in_calendar_years():
    years = np.arange(1985.0, 2025)
    y = 0.01 * (years - 1980) ** 2 + np.random.default_rng(1).normal(size=40)
    covariance = np.polyfit(years, y, 2, cov=True)[1]
    with jax.enable_x64(False):
        fit = jn.least_squares(jn.black_box(lambda p: np.vander(years, 3) @ p - y), np.ones(3))
    np.testing.assert_allclose(fit.stderr, np.diag(covariance) ** 0.5, rtol=0.05)
