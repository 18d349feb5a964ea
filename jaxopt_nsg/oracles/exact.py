"""Exact gradients: by automatic differentiation, or from the user."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base import checks
from jaxopt_nsg.base.pytree import static
from jaxopt_nsg.base.recipe import maker, part
from jaxopt_nsg.core.ledger import Ledger, Point
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.oracles.base import Estimate, Oracle, Site


class ExactOracle(Oracle[None]):
    """The value is computed first, and the gradient only if the solver keeps the point."""

    exact: ClassVar[bool] = True

    def cost(self, objective: Objective, state: None) -> int:
        return 1

    def estimate(
        self, objective: Objective, site: Site, state: None, ledger: Ledger
    ) -> tuple[Estimate, None, Ledger]:
        assert site.differentiate is not None
        return Estimate(site.differentiate()), state, ledger.charge(gradients=1)


@part
class Autodiff(ExactOracle):
    def visit(self, objective: Objective, x: Array, ledger: Ledger) -> tuple[Site, Ledger]:
        key, ledger = objective.noise_keys(ledger)

        def value_and_point(x: Array) -> tuple[Array, Point]:
            point = objective.point_at(x, key)
            return objective.merit_of(point.fun, point.constraints), point

        value, pullback, point = jax.vjp(value_and_point, objective.clip(x), has_aux=True)
        return Site(point, lambda: pullback(jnp.ones_like(value))[0]), ledger.charge(values=1).record(point)


@part
class UserGradient(ExactOracle):
    grad: Callable[..., Any] = static()

    def visit(self, objective: Objective, x: Array, ledger: Ledger) -> tuple[Site, Ledger]:
        key, _ = objective.noise_keys(ledger)
        point, ledger = objective.evaluate(x, ledger)
        x = point.x

        def differentiate() -> Array:
            model, constraints = objective.model, objective.constraints
            gradient = jnp.asarray(
                model.layout.flatten(model.call_like_fun(self.grad, x, key), "grad's result")
            )
            if objective.merit is None:
                return gradient

            def linearised_merit(z: Array) -> Array:
                values = None if constraints is None else objective.rows_at(z, key)
                return objective.merit_of(point.fun + gradient @ (z - x), values)

            return jax.grad(linearised_merit)(x)

        return Site(point, differentiate), ledger


@maker()
def autodiff() -> Oracle:
    """Exact gradients by reverse-mode automatic differentiation. Each adds 1 to `njev`."""
    return Autodiff()


@maker()
def user_gradient(grad: Callable[..., Any]) -> Oracle:
    """Your own gradient. `grad` takes the arguments of `fun` and returns a pytree like `x`.

    It is trusted as exact, and each call adds 1 to `njev`.
    """
    return UserGradient(checks.function("grad", grad))
