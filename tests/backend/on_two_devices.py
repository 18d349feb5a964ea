"""Run by `test_fast_path.py` in a process of its own, since the number of devices is fixed at start-up."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxopt_nsg as jn

jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_disable_most_optimizations", True)

CENTRES = np.random.default_rng(0).normal(size=(6, 3))
SPLIT = PartitionSpec("seeds")
KINDS = pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit], ids=["auto", "explicit"])


def split(array, kind=AxisType.Explicit):
    return jax.device_put(array, NamedSharding(jax.make_mesh((2,), ("seeds",), (kind,)), SPLIT))


def spread(x, centres):
    return jnp.sum(jnp.sum((x - centres) ** 2, axis=-1))


def solve(centre):
    return jn.minimize(lambda x: spread(x, centre), 0 * centre, jn.published.nsg()).x


@KINDS
def test_data_on_two_devices(kind):
    result = jn.minimize(spread, np.zeros(3), args=(split(CENTRES, kind),))
    assert result.success
    np.testing.assert_allclose(result.x, CENTRES.mean(axis=0), atol=1e-6)


@KINDS
def test_vmap_over_a_sharded_axis(kind):
    np.testing.assert_allclose(jax.vmap(solve)(split(CENTRES, kind)), CENTRES, atol=1e-6)


def test_vmap_under_a_mesh():
    centres = split(CENTRES)
    with jax.set_mesh(centres.sharding.mesh):
        found = jax.jit(jax.vmap(solve))(centres)
    np.testing.assert_allclose(found, CENTRES, atol=1e-6)
    assert found.sharding.spec[0] == "seeds"


def test_shard_map_of_vmap_is_fused_and_differentiable():
    centres = split(CENTRES)
    sharded = jax.shard_map(
        jax.vmap(jax.jit(solve)), mesh=centres.sharding.mesh, in_specs=SPLIT, out_specs=SPLIT
    )
    np.testing.assert_allclose(sharded(centres), CENTRES, atol=1e-6)
    assert "jaxopt_nsg_kernel" in jax.jit(sharded).lower(centres).as_text()
    with jax.set_mesh(centres.sharding.mesh):
        slopes = jax.jit(jax.grad(lambda centres: jnp.sum(sharded(centres) ** 2)))(centres)
    np.testing.assert_allclose(slopes, 2 * CENTRES, atol=1e-5)


def test_shard_map_of_vectorised_seeds_with_large_data():
    weights = np.linspace(1, 2, 3000).reshape(-1, 3)
    fun = lambda x, centre: jnp.mean(weights * (x - centre) ** 2)
    one = lambda centre: jn.minimize(fun, 0 * centre, jn.nsg(), args=(centre,), batching="vectorized").x
    centres = split(CENTRES)
    sharded = jax.shard_map(jax.vmap(one), mesh=centres.sharding.mesh, in_specs=SPLIT, out_specs=SPLIT)
    np.testing.assert_allclose(jax.jit(sharded)(centres), CENTRES, atol=1e-5)


def test_an_objective_may_sum_over_devices():
    def fit(centres):
        return jn.minimize(
            lambda x: jax.lax.psum(spread(x, centres), "seeds"), np.zeros(3), jn.published.nsg()
        ).x

    centres = split(CENTRES)
    sharded = jax.shard_map(fit, mesh=centres.sharding.mesh, in_specs=SPLIT, out_specs=PartitionSpec())
    np.testing.assert_allclose(jax.jit(sharded)(centres), CENTRES.mean(axis=0), atol=1e-6)
