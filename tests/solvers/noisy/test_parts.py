import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxopt_nsg.inputs.bounds import Box
from jaxopt_nsg.solvers.noisy.differences import Levels, Pair
from jaxopt_nsg.solvers.noisy.folding import Folding
from jaxopt_nsg.solvers.noisy.shape import Shape, direction

BOX = Box(jnp.array([-1.0, -np.inf, 2.0, 3.0, -np.inf]), jnp.array([4.0, 1.0, np.inf, 3.0, np.inf]))
FOLD = Folding(BOX, jnp.full(5, 5.0))


@given(st.lists(st.floats(-100, 100), min_size=5, max_size=5))
def test_folding_lands_in_the_box_and_has_an_inverse(z):
    x = FOLD(jnp.array(z))
    assert np.all((BOX.lower <= x) & (x <= BOX.upper)) and x[4] == z[4]
    np.testing.assert_allclose(FOLD(FOLD.inverse(x)), x, atol=1e-12)


def test_folding_has_no_jump_or_kink():
    slopes = np.diff(jax.vmap(FOLD)(np.linspace(-20, 20, 40_001)[:, None] * np.ones(5)), axis=0) / 1e-3
    assert np.abs(slopes).max() < 1 + 1e-6 and np.abs(np.diff(slopes, axis=0)).max() < 0.01


@pytest.mark.parametrize("n", [1, 2, 7, 16])
def test_each_set_of_directions_is_orthonormal(n):
    rows = jax.vmap(lambda k: direction(jax.random.key(1), k, jnp.zeros(n)))(jnp.arange(3 * n, 4 * n))
    np.testing.assert_allclose(rows @ rows.T, np.eye(n), atol=1e-12)


def test_the_shape_learns_the_inverse_hessian():
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0]
    hessian = rotation @ np.diag([1.0, 5.0, 20.0, 100.0]) @ rotation.T

    def learn(k, carry):
        shape, levels = carry
        u = direction(jax.random.key(0), k, shape.widths)
        pair = Pair(0 * u[0], shape.probe(u) @ hessian @ shape.probe(u) / 2)
        shape, rest = shape.after_pair(u, pair, levels, jnp.full(4, np.inf))
        return shape, levels.after_pair(pair, 0.2).widened(rest)

    first = Shape.open(jnp.ones(4)), Levels.of(jnp.zeros(()), Pair(jnp.zeros(()), jnp.ones(())))
    shape, _ = jax.lax.fori_loop(0, 400, learn, first)
    assert np.linalg.cond(shape.matrix.T @ hessian @ shape.matrix) < 1.05
    np.testing.assert_allclose(shape.matrix @ shape.inverse, np.eye(4), atol=1e-9)
