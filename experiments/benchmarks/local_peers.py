"""The local solvers of other JAX libraries, set up to stop at the same gradient as ours."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

Function = Callable[[Array], Array]
Solve = Callable[[Function, Array, Any], tuple[Array, Array]]
"""`solve(fun, x0, bounds)` gives the point and the number of values computed, or 0 if that is not known."""

TOL = 1e-5
MAX_STEPS = 10_000


def _optimistix(method: str) -> Solve:
    import optimistix

    class StopsAtTol(getattr(optimistix, method)):  # type: ignore[misc]
        """Its own test is on the step, which would make it work longer than the race asks."""

        def terminate(self, fn: Any, y: Any, args: Any, options: Any, state: Any, tags: Any) -> Any:
            is_level = ~state.first_step & (jnp.max(jnp.abs(state.f_info.grad)) <= TOL)
            return is_level | state.terminate, state.result

    solver = StopsAtTol(rtol=1e-14, atol=1e-14)

    def solve(fun: Function, x0: Array, bounds: None) -> tuple[Array, Array]:
        found: Any = optimistix.minimise(lambda x, _: fun(x), solver, x0, max_steps=MAX_STEPS, throw=False)
        return found.value, found.stats["num_steps"]

    return solve


def _optax_lbfgs(fun: Function, x0: Array, bounds: None) -> tuple[Array, Array]:
    import optax

    optimiser, value_and_grad = optax.lbfgs(), optax.value_and_grad_from_state(fun)

    def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        x, state, values = carry
        value, grad = value_and_grad(x, state=state)
        updates, state = optimiser.update(grad, state, x, value=value, grad=grad, value_fn=fun)
        return optax.apply_updates(x, updates), state, values + optax.tree.get(state, "num_linesearch_steps")

    def unfinished(carry: tuple[Any, ...]) -> Array:
        count, grad = optax.tree.get(carry[1], "count"), optax.tree.get(carry[1], "grad")
        return (count == 0) | ((count < MAX_STEPS) & (jnp.max(jnp.abs(grad)) > TOL))

    x, _, values = jax.lax.while_loop(unfinished, step, (x0, optimiser.init(x0), jnp.asarray(1, int)))
    return x, values


def _jaxopt(fun: Function, x0: Array, bounds: Any) -> tuple[Array, Array]:
    import jaxopt

    class StopsAtTol(jaxopt.LBFGS):
        """Its own test is on the 2-norm, which would make it work longer than the race asks."""

        def _cond_fun(self, inputs: Any) -> Array:
            (_, state), _ = inputs
            return jnp.max(jnp.abs(state.grad)) > TOL

    settings = {"tol": TOL, "maxiter": MAX_STEPS, "implicit_diff": False, "unroll": False}
    if bounds is None:
        x, state = StopsAtTol(fun, **settings).run(x0)
    else:
        x, state = jaxopt.LBFGSB(fun, **settings).run(x0, tuple(jnp.full_like(x0, side) for side in bounds))
    return x, state.num_fun_eval


def peers_for(n: int, bounded: bool) -> dict[str, Solve]:
    """Only JAXopt's quasi-Newton method takes bounds. In many variables, a dense BFGS is far behind."""
    if bounded:
        return {"JAXopt L-BFGS-B": _jaxopt}
    dense = {"Optimistix BFGS": _optimistix("BFGS")} if n <= 200 else {}
    return {
        **dense,
        "Optimistix L-BFGS": _optimistix("LBFGS"),
        "Optax L-BFGS": _optax_lbfgs,
        "JAXopt L-BFGS": _jaxopt,
    }
