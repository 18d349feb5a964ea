"""Stepping a solver by hand."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from jaxopt_nsg.backend.tracing import standard_promotion
from jaxopt_nsg.base.pytree import pytree
from jaxopt_nsg.core.solver import Solver
from jaxopt_nsg.minimize import read_call, read_options
from jaxopt_nsg.runtime.call import Call
from jaxopt_nsg.runtime.result import Result
from jaxopt_nsg.runtime.run import State


@pytree
class Stepper:
    """A solve in pure functions of its state, for a loop of your own in Python or in `jax.lax`."""

    call: Call

    @jax.jit
    @standard_promotion()
    def init(self) -> State:
        return self.call.prepare().open(self.call.x0, self.call.key)

    @jax.jit
    @standard_promotion()
    def step(self, state: State) -> State:
        """Make one iteration. A run that has ended stays as it is."""
        return self.call.prepare().advance_until(state, state.solver.nit + 1)

    @jax.jit
    @standard_promotion()
    def is_running(self, state: State) -> Array:
        return self.call.prepare().is_running(state)

    @jax.jit
    @standard_promotion()
    def result(self, state: State) -> Result:
        """What `minimize` returns once the run has ended, and until then what its callback is given."""
        run = self.call.prepare()
        return run.conclude(state, ~run.is_running(state))


def stepper(fun: Callable[..., Any], x0: Any, solver: Solver | None = None, **options: Any) -> Stepper:
    """Prepare a solve for a loop of your own, in Python or in `jax.lax`.

    Args:
        fun: as in `minimize`.
        x0: as in `minimize`.
        solver: as in `minimize`.
        options: those of `minimize`, other than `state` and those that report progress.

    Returns:
        An object with the pure functions `init()`, `is_running(state)`, `step(state)` and `result(state)`.

    Example:
        >>> stepper = jn.extend.stepper(lambda x: jnp.sum((x - 1) ** 2), jnp.zeros(2), jn.nsg())
        >>> state = stepper.init()
        >>> while stepper.is_running(state):
        ...     state = stepper.step(state)
        >>> print(stepper.result(state).x.round(3))
        [1. 1.]
    """
    options = read_options("stepper", options, refused=("state", "callback", "callback_every", "progress"))
    return Stepper(read_call(fun, x0, solver, **options))
