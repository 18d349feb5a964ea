import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxopt_nsg as jn

START = {"x": np.float64(-1.2), "y": np.array([1.0])}


def rosenbrock(p, steepness=100.0):
    return jnp.sum(steepness * (p["y"] - p["x"] ** 2) ** 2 + (1 - p["x"]) ** 2)


@pytest.mark.parametrize(
    "optimizer",
    [optax.adamw(0.01, weight_decay=0.1, mask={"x": True, "y": False}), optax.polyak_sgd()],
    ids=["masked", "needs-value"],
)
def test_from_optax_takes_the_steps_of_optax(optimizer):
    def step(carry, _):
        params, state = carry
        value, grad = jax.value_and_grad(rosenbrock)(params)
        updates, state = optax.with_extra_args_support(optimizer).update(grad, state, params, value=value)
        params = optax.apply_updates(params, updates)
        return (params, state), jnp.append(params["x"], params["y"])

    path = jax.lax.scan(step, (START, optimizer.init(START)), length=10)[1]
    history = jn.History(fields="x")
    result = jn.minimize(rosenbrock, START, jn.from_optax(optimizer), max_steps=10, history=history)
    np.testing.assert_allclose(result.history.x[1:10], path[:9], rtol=1e-9)


def test_from_optax_refuses_what_it_cannot_count_or_supply():
    with pytest.raises(ValueError, match=r"line search.*jn.lbfgs"):
        jn.minimize(rosenbrock, START, jn.from_optax(optax.lbfgs()))
    with pytest.raises(ValueError, match="needs the objective's value"):
        jn.minimize(rosenbrock, START, jn.from_optax(optax.polyak_sgd(), oracle=jn.spsa(width=0.1)))
    with pytest.raises(TypeError, match=r"optax.adam\(0.01\)"):
        jn.from_optax(optax.adam)


def optimise(optimizer, fun, params, steps, **extras):
    """The loop of `optax.lbfgs`'s documentation."""
    value_and_grad = optax.value_and_grad_from_state(fun)

    def step(carry, _):
        params, state = carry
        value, grad = value_and_grad(params, state=state)
        updates, state = optimizer.update(grad, state, params, value=value, grad=grad, value_fn=fun, **extras)
        return (optax.apply_updates(params, updates), state), value

    (params, _), values = jax.lax.scan(step, (params, optimizer.init(params)), length=steps)
    return params, values


@pytest.mark.parametrize(
    "solver", [jn.nsg(), jn.lbfgs(), jn.conjugate_gradient()], ids=["nsg", "lbfgs", "cg"]
)
def test_to_optax_solves_and_stays_at_the_solution(solver):
    optimizer = optax.chain(optax.identity(), jn.to_optax(solver))
    params, _ = optimise(optimizer, rosenbrock, START, 400, steepness=100.0, for_another=1)
    chex.assert_trees_all_close(params, {"x": np.float64(1), "y": np.ones(1)}, atol=1e-6)


def test_to_optax_backs_off_from_nan_and_keeps_dtypes():
    fun = lambda p: 10 * p[0] - jnp.log(p[0]) + (p[1] - 1) ** 2
    params, values = optimise(jn.to_optax(jn.nsg()), fun, [jnp.float32(5), jnp.float32(0)], 60)
    assert np.isfinite(values).all() and params[0].dtype == np.float32
    np.testing.assert_allclose(params, [0.1, 1], atol=1e-3)


def test_to_optax_projects():
    solver = jn.nsg(projection=optax.projections.projection_l2_ball)
    params, _ = optimise(
        jn.to_optax(solver), lambda x: jnp.sum((x - jnp.array([3, 4])) ** 2), jnp.full(2, 3.0), 30
    )
    np.testing.assert_allclose(params, [0.6, 0.8], atol=1e-6)


@pytest.mark.parametrize("solver", [jn.pso(), jn.nsgsp()])
def test_to_optax_refuses_what_optax_cannot_drive(solver):
    with pytest.raises(ValueError, match=r"^solver"):
        jn.to_optax(solver)


@pytest.mark.parametrize("oracle", [None, jn.finite_difference(4), jn.spsa("full")])
def test_an_oracle_alone_matches_jax(oracle):
    fun = lambda p, steepness: (rosenbrock(p, steepness), p["y"])
    expected = jax.value_and_grad(fun, has_aux=True)(START, 5.0)
    chex.assert_trees_all_close(jn.value_and_grad(fun, oracle, has_aux=True)(START, 5.0), expected, rtol=1e-6)


def test_one_spsa_pair_needs_a_key_and_is_unbiased():
    slopes = np.array([1.0, -2.0, 0.5])
    estimate = jn.value_and_grad(lambda x: slopes @ x, jn.spsa())
    with pytest.raises(TypeError, match="key"):
        estimate(np.zeros(3))
    gradients = jax.vmap(lambda key: estimate(np.zeros(3), key=key)[1])(jnp.arange(4000))
    # Four standard errors.
    np.testing.assert_allclose(gradients.mean(axis=0), slopes, atol=4 * np.linalg.norm(slopes) / 4000**0.5)


def test_an_oracle_alone_keeps_to_the_bounds():
    gradient = jn.value_and_grad(lambda x: x + x**2.5, jn.finite_difference(), bounds=(0, 1))(0.0)[1]
    np.testing.assert_allclose(gradient, 1, atol=1e-6)


def test_an_optimizer_that_takes_no_extra_arguments_runs():
    sam = optax.contrib.sam(optax.sgd(0.1), optax.sgd(0.01))
    result = jn.minimize(lambda x: jnp.sum((x - 1) ** 2), np.zeros(2), jn.from_optax(sam), max_steps=400)
    np.testing.assert_allclose(result.x, 1, atol=1e-4)


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.MultiSteps(optax.polyak_sgd(), 2),
        optax.contrib.sam(optax.sgd(0.1), optax.sgd(0.01), opaque_mode=True),
    ],
    ids=["MultiSteps", "opaque SAM"],
)
def test_an_optimizer_that_needs_more_is_refused(optimizer):
    with pytest.raises(ValueError, match="optimizer cannot step from a gradient"):
        jn.minimize(jnp.sum, np.zeros(2), jn.from_optax(optimizer))


@pytest.mark.parametrize("as_grad", [jnp.conj, lambda g: g], ids=["conjugated", "as jax.grad gives it"])
def test_complex_parameters_follow_the_conventions_of_optax(as_grad):
    centre = jnp.array([1 + 2j, -1 + 1j])
    fun = lambda z: jnp.sum(jnp.array([1.0, 7.0]) * jnp.abs(z - centre) ** 2)
    optimizer, z = jn.to_optax(jn.lbfgs()), jnp.zeros(2, complex)

    @jax.jit
    def step(z, state):
        value, g = optax.value_and_grad_from_state(fun)(z, state=state)
        updates, state = optimizer.update(jnp.conj(g), state, z, value=value, grad=as_grad(g), value_fn=fun)
        return z + updates, state

    z, state = step(z, optimizer.init(z))
    np.testing.assert_allclose(state.grad, jax.grad(fun)(z))
    for _ in range(20):
        z, state = step(z, state)
    np.testing.assert_allclose(z, centre, atol=1e-6)
