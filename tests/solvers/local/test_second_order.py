import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_nsg as jn

pytestmark = pytest.mark.slow

ROTATION = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
ROOT = np.diag([1.0, 3.0, 10.0]) @ ROTATION
ellipsoid = lambda x: jnp.sum((ROOT @ (x - 1)) ** 2)


def test_it_learns_the_hessian_at_four_values_a_step():
    noisy = lambda x, key: ellipsoid(x) + 1e-3 * jax.random.normal(key)
    solve = lambda steps: jn.minimize(
        noisy, np.full(3, 3.0), jn.second_order_spsa(), has_key=True, max_steps=steps
    )
    short, long = solve(1000), solve(5000)
    assert long.state.ledger.nfev - short.state.ledger.nfev == 4 * 4000
    learnt = long.state.solver.method.rule_state
    hessian = learnt.matrix / np.outer(learnt.c, learnt.c)
    assert np.linalg.norm(hessian - 2 * ROOT.T @ ROOT) < 0.1 * np.linalg.norm(2 * ROOT.T @ ROOT)
    assert ellipsoid(long.x) < 1e-4


def test_with_a_fidelity_it_learns_the_metric_of_the_states():
    rates = np.array([1.0, 3.0])
    # Each qubit is turned by its rate times its angle, which makes the metric diag(rates²) / 4.
    fidelity = lambda x, y: jnp.prod(jnp.cos(rates * (x["angles"] - y["angles"]) / 2) ** 2)
    energy = lambda x, key: -jnp.sum(jnp.cos(rates * x["angles"])) + 0.01 * jax.random.normal(key)
    start, solver = {"angles": np.array([1.0, 0.5])}, jn.second_order_spsa(fidelity)
    result = jn.minimize(energy, start, solver, has_key=True, max_evals=3000)
    np.testing.assert_allclose(result.x["angles"], 0, atol=0.05)
    learnt = result.state.solver.method.rule_state
    metric = learnt.matrix / np.outer(learnt.c, learnt.c)
    np.testing.assert_allclose(metric / metric[1, 1], np.diag([1 / 9, 1]), atol=0.1)


def test_bad_input_is_named():
    with pytest.raises(TypeError, match="fidelity"):
        jn.second_order_spsa(0.5)
    with pytest.raises(ValueError, match="fidelity must return one real number"):
        jn.minimize(ellipsoid, np.ones(3), jn.second_order_spsa(lambda x, y: x - y))
    with pytest.raises(ValueError, match="up to 500"):
        jn.minimize(jnp.sum, np.ones(501), jn.second_order_spsa())
