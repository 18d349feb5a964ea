"""Exact gradients: by automatic differentiation, or from the user."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base import checks
from jaxopt_nsg.base.pytree import user_function
from jaxopt_nsg.base.recipe import maker, part
from jaxopt_nsg.core.ledger import Ledger, Point
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.inputs.function import Model
from jaxopt_nsg.inputs.variables import Layout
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
        merit = lambda point: objective.merit_of(point.fun, point.constraints)
        point, pullback, ledger = linearize(objective, merit, x, ledger)
        return Site(point, lambda: pullback(jnp.ones_like(point.value))), ledger


def linearize(
    objective: Objective, read: Callable[[Point], Array], x: Array, ledger: Ledger, forward: bool = False
) -> tuple[Point, Callable[[Array], Array], Ledger]:
    """Evaluate `x`. With J the Jacobian of `read(point)`, also give u ↦ Jᵀu, or if `forward` v ↦ J v."""
    key, ledger = objective.noise_keys(ledger)

    def outputs_and_point(x: Array) -> tuple[Array, Point]:
        point = objective.point_at(x, key)
        return read(point), point

    if forward:
        _, times, point = jax.linearize(outputs_and_point, objective.clip(x), has_aux=True)
    else:
        _, pullback, point = jax.vjp(outputs_and_point, objective.clip(x), has_aux=True)
        times = lambda u: pullback(u)[0]
    return point, times, ledger.charge(values=1).record(point)


def of_unit_vectors(times: Callable[[Array], Array], count: int, dtype: Any, batch: int) -> Array:
    """`times` of each of `count` unit vectors, as rows, `batch` at a time."""
    index = jnp.arange(count, dtype=jnp.int32)
    one = lambda i: times((index == i).astype(dtype))
    return jax.vmap(one)(index) if count <= batch else jax.lax.map(one, index, batch_size=batch)


@part
class UserGradient(ExactOracle):
    grad: Callable[..., Any] = user_function("x", "key", "args")

    def visit(self, objective: Objective, x: Array, ledger: Ledger) -> tuple[Site, Ledger]:
        key, _ = objective.noise_keys(ledger)
        point, ledger = objective.evaluate(x, ledger)
        x = point.x

        def differentiate() -> Array:
            model, constraints = objective.model, objective.constraints
            if model.residuals is None:
                gradient = _flat_gradient(model.layout, model.call_like_fun(self.grad, x, key))
            else:
                by_residuals = jax.grad(objective.scalarize or model.residuals.cost)(point.aux.residuals)
                gradient = self.columns(model, x, key) @ by_residuals
            if objective.merit is None:
                return gradient

            def linearised_merit(z: Array) -> Array:
                values = None if constraints is None else objective.rows_at(z, key)
                return objective.merit_of(point.fun + gradient @ (z - x), values)

            return jax.grad(linearised_merit)(x)

        return Site(point, differentiate), ledger

    def columns(self, model: Model, x: Array, key: Array | None) -> Array:
        """In a fit `grad` gives the Jacobian of the residuals. This is its transpose."""
        assert model.residuals is not None
        m, n = model.residuals.size, x.size
        if any(model.layout.is_complex + model.residuals.layout.is_complex):
            raise TypeError("user_gradient takes the Jacobian of real residuals of real variables only.")
        given = model.call_like_fun(self.grad, x, key)
        leaves = jax.tree.leaves(given, is_leaf=checks.is_listed_array)
        blocks = [jnp.asarray(leaf, x.dtype) for leaf in leaves]
        shapes = [block.shape for block in blocks]
        leading = model.residuals.layout.shapes[0] if model.residuals.layout.is_array else (m,)
        if shapes != [(m, n)] and shapes != [leading + shape for shape in model.layout.shapes]:
            raise ValueError(
                f"In a fit, user_gradient's function gives the Jacobian of the residuals, of shape {(m, n)}, "
                f"got {', '.join(map(str, shapes))}."
            )
        return jnp.concatenate([block.reshape(m, -1) for block in blocks], axis=1).T


def _flat_gradient(layout: Layout, given: Any) -> Array:
    """A complex gradient follows `jax.grad`, whose imaginary part has the opposite sign."""
    given = jax.tree.map(jnp.conj, given) if any(layout.is_complex) else given
    return jnp.asarray(layout.flatten(given, "grad's result"))


@maker()
def autodiff() -> Oracle:
    """Exact gradients by reverse-mode automatic differentiation. Each adds 1 to `njev`.

    Returns:
        An oracle, for a solver's `oracle=`.

    Example:
        >>> f = lambda x: jnp.sum(x**2)
        >>> value, gradient = jn.value_and_grad(f, jn.autodiff())(jnp.array([1.0, 2.0]))
        >>> print(gradient.round(3))
        [2. 4.]
    """
    return Autodiff()


@maker()
def user_gradient(grad: Callable[..., Any]) -> Oracle:
    """Your own gradient. It is trusted as exact, and each call adds 1 to `njev`.

    Args:
        grad: takes the arguments of `fun` and returns a pytree like `x`. In `least_squares` it returns the
            Jacobian of the residuals, with a row for each.

    Returns:
        An oracle, for a solver's `oracle=`.

    Example:
        >>> f = lambda x: jnp.sum(x**2)
        >>> value, gradient = jn.value_and_grad(f, jn.user_gradient(lambda x: 2 * x))(jnp.array([1.0, 2.0]))
        >>> print(gradient.round(3))
        [2. 4.]
    """
    return UserGradient(checks.function("grad", grad))
