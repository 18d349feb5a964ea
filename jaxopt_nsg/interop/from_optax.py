"""An Optax optimiser as a solver."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base import checks
from jaxopt_nsg.base.pytree import pytree, static
from jaxopt_nsg.base.recipe import maker
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.solver import Solver
from jaxopt_nsg.oracles.base import Oracle, Site, read_oracle
from jaxopt_nsg.solvers.local.stochastic_approximation import Approximation, UpdateRule
from jaxopt_nsg.supervisor.supervised import Help, Supervised


@pytree
class OptaxRule(UpdateRule):
    """The optimiser sees the user's pytree, since masks and layer-wise rules depend on it."""

    optimizer: Any = static()

    def init(self, objective: Objective, x: Array) -> Any:
        state = self.optimizer.init(objective.model.layout.unflatten(x))
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.asarray(leaf).dtype), state)

    def tune(self, oracle: Oracle, objective: Objective, state: Any) -> Oracle:
        if not oracle.needs_value(objective):
            x = jnp.zeros(objective.size, objective.dtype)
            jax.eval_shape(lambda: self._update(objective, state, x, x))
        return oracle

    def update(self, objective: Objective, state: Any, site: Site, gradient: Array) -> tuple[Array, Any]:
        step, following = self._update(objective, state, site.point.x, gradient, value=site.point.value)
        following = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), following, state)
        return objective.model.layout.flatten(step, "the optimizer's update"), following

    def _update(self, objective: Objective, state: Any, x: Array, gradient: Array, **extras: Any) -> Any:
        import optax

        unflatten = objective.model.layout.unflatten
        update, grad = optax.with_extra_args_support(self.optimizer).update, unflatten(gradient)
        offered = {"grad": grad, **extras}
        while True:
            try:
                return update(grad, state, unflatten(x), **offered)
            except (TypeError, ValueError) as error:
                # Some optimisers claim to take any extra argument, and do not.
                unwanted = [name for name in offered if f"unexpected keyword argument {name!r}" in str(error)]
                if not unwanted:
                    raise _refusal(error, has_value=bool(extras)) from error
                del offered[unwanted[0]]


def _refusal(error: Exception, has_value: bool) -> ValueError:
    if "'value_fn'" in str(error):
        return ValueError(
            "optimizer has a line search, whose evaluations would escape the count and the bounds. "
            "Use jn.lbfgs() or jn.steepest_descent(), or build it with linesearch=None."
        )
    if "'value'" in str(error) and not has_value:
        return ValueError(
            "optimizer needs the objective's value, which this oracle does not compute. "
            "Leave the oracle's width unset."
        )
    return ValueError(
        f"optimizer cannot step from a gradient, the parameters and the value alone: {error}. "
        "Use it in a loop of your own, with jn.value_and_grad for estimated gradients."
    )


@maker()
def from_optax(optimizer: Any, *, oracle: Oracle | None = None, averaging: bool = False) -> Solver:
    """A solver that steps with an Optax optimiser, and clips each step to the bounds.

    Args:
        optimizer: such as `optax.adam(0.01)`. It is given `value` and `grad` if it takes them.
        oracle: autodiff unless given, or differences for a black box.
        averaging: return a running average of the iterates, weighted towards the late ones.

    Returns:
        A solver for `jn.minimize`.

    Example:
        >>> import optax
        >>> f = lambda x: jnp.sum((x - 1) ** 2)
        >>> result = jn.minimize(f, jnp.zeros(2), jn.from_optax(optax.sgd(0.25)))
        >>> print(result.x.round(3))
        [1. 1.]
    """
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(f"optimizer must be an Optax optimiser, such as optax.adam(0.01), got {optimizer!r}.")
    averaging = checks.flag("averaging", averaging)
    method = Approximation(OptaxRule(optimizer), read_oracle(oracle), averaging=averaging)
    return Supervised(method, Help.WATCH)
