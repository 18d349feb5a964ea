"""Complex variables are pairs of reals wherever a flat vector shows."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_nsg as jn

CENTRE = np.array([1 + 2j, -3 - 0.5j])


def distance(x):
    return jnp.sum(jnp.abs(x["z"] - CENTRE.astype(x["z"].dtype)) ** 2) + (x["t"] - 4) ** 2


def test_bounds_hold_each_part_and_a_gradient_follows_jax():
    x0, solver = (
        {"t": np.float32(0), "z": np.zeros(2, np.complex64)},
        jn.nsg(oracle=jn.user_gradient(jax.grad(distance))),
    )
    result = jn.minimize(distance, x0, solver, bounds=(-2, {"t": 9, "z": 0.5 + 1j}))
    assert result.success and (result.x["z"].dtype, result.x["t"].dtype) == (np.complex64, np.float32)
    np.testing.assert_allclose(result.x["z"], [0.5 + 1j, -2 - 0.5j], atol=1e-3)


def test_a_black_box_gets_complex_points_and_replays_them(tmp_path):
    calls = []
    box = lambda: jn.black_box(
        lambda z: calls.append(z) or np.sum(np.abs(z - CENTRE) ** 2), log=tmp_path / "log"
    )
    for checks in range(2):
        result = jn.minimize(box(), np.zeros(2, complex), jn.bfgs())
        np.testing.assert_allclose(result.x, CENTRE, atol=1e-6)
        assert len(calls) == result.nfev + checks and calls[0].dtype == complex
