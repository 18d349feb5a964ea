"""Functions that JAX can differentiate only in forward mode."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_nsg as jn

pytestmark = pytest.mark.slow

START = np.array([1.0, 30.0])
ROOTS = np.array([2.0, 3.0])


@jax.vmap
def heron(square):
    """The root, and how many steps it took."""
    goes_on = lambda carry: jnp.abs(carry[0] ** 2 - square) > 1e-14 * square
    advance = lambda carry: ((carry[0] + square / carry[0]) / 2, carry[1] + 1)
    return jax.lax.while_loop(goes_on, advance, (square + 1, 0))


def misfit(x, roots=ROOTS):
    found, steps = heron(x)
    return jnp.sum((found - roots) ** 2), {"steps": steps, "turned": found * 1j}


@pytest.mark.newest
def test_an_objective_with_a_loop_gets_exact_gradients():
    result = jn.minimize(misfit, START, bounds=(0.1, 100), has_aux=True)
    assert result.success and result.njev > 0
    np.testing.assert_allclose(result.x, ROOTS**2, rtol=1e-6)


def test_a_fit_with_a_loop_has_its_jacobian():
    result = jn.least_squares(lambda x: heron(x)[0] - ROOTS, START, bounds=(0.1, 100))
    np.testing.assert_allclose(result.jac, np.diag(0.5 / ROOTS), rtol=1e-6)


def test_a_constraint_may_hold_a_loop():
    at_least = jn.NonlinearConstraint(lambda x: heron(x)[0], lower=ROOTS)
    result = jn.minimize(jnp.sum, START, bounds=(0.1, 100), constraints=at_least)
    assert result.success and result.njev > 0
    np.testing.assert_allclose(result.x, ROOTS**2, rtol=1e-6)


def test_the_answer_has_a_derivative():
    solve = lambda roots: jn.minimize(misfit, START, args=(roots,), bounds=(0.1, 100), has_aux=True).x
    np.testing.assert_allclose(jax.jacfwd(solve)(ROOTS), np.diag(2 * ROOTS), atol=1e-5)
