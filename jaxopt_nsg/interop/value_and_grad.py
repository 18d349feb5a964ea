"""An oracle on its own, outside any solver."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp

from jaxopt_nsg.backend.host_callback import original_errors
from jaxopt_nsg.backend.tracing import standard_promotion
from jaxopt_nsg.base import checks
from jaxopt_nsg.core.ledger import Ledger
from jaxopt_nsg.minimize import read_call
from jaxopt_nsg.oracles.base import Oracle
from jaxopt_nsg.oracles.verification import oracle_or_default
from jaxopt_nsg.runtime.call import Call
from jaxopt_nsg.solvers.local.methods import nsg


def value_and_grad(
    fun: Callable[..., Any],
    oracle: Oracle | None = None,
    *,
    bounds: Any = None,
    has_aux: bool = False,
    has_key: bool = False,
) -> Callable[..., Any]:
    """Like `jax.value_and_grad`, with the gradient from any oracle.

    The function that it returns takes `(x, *args, key=None)`. A random oracle or a noisy `fun` needs a new
    key each time. Probes are as narrow as rounding allows, or a tenth of the box with `has_key`, unless the
    oracle has a `width`.

    Args:
        fun: as in `minimize`.
        oracle: autodiff unless given, or differences for a black box.
        bounds: `fun` is never called outside them. An `x` outside is moved to the nearest point inside.
        has_aux: `fun` returns `(value, aux)`, and the result is `((value, aux), gradient)`.
        has_key: `fun` is called as `fun(x, key, *args)`.

    Returns:
        A function that gives `(value, gradient)`, with the gradient laid out like `x`.

    Example:
        >>> estimate = jn.value_and_grad(lambda x: jnp.sum(x**2), jn.finite_difference())
        >>> value, gradient = estimate(jnp.array([1.0, 2.0]))
        >>> print(value, gradient.round(3))
        5.0 [2. 4.]
    """
    checks.function("fun", fun)
    # A solver carries the oracle, so that its settings take the dtype of x as they do in a solve.
    carrier = nsg(oracle=oracle)

    def estimate(x: Any, *args: Any, key: Any = None) -> tuple[Any, Any]:
        call = read_call(fun, x, carrier, args=args, bounds=bounds, key=key, has_aux=has_aux, has_key=has_key)
        with original_errors(), standard_promotion():
            outputs = _estimate(call, is_seeded=key is not None)
            return outputs if checks.is_traced(outputs) else jax.block_until_ready(outputs)

    return estimate


@jax.jit(static_argnames="is_seeded")
def _estimate(call: Call, is_seeded: bool) -> tuple[Any, Any]:
    run: Any = call.prepare()
    objective = run.objective if call.has_key else replace(run.objective, first_step=0.0)
    oracle, x = oracle_or_default(run.solver.oracles[0], objective), objective.clip(call.x0)
    site, ledger = oracle.visit(objective, x, Ledger.open(call.key, objective.blank(x), call.has_key))
    # Any noise at all makes the probes wide.
    site = replace(site, noise=jnp.finfo(x.dtype).eps) if call.has_key else site
    estimate, _, ledger = oracle.estimate(objective, site, oracle.init(objective, x), ledger)
    if not is_seeded and (call.has_key or oracle.partial(objective)):
        raise TypeError("key is needed, and a new one at each call: this estimate is random.")
    value = (site.point.fun, site.point.aux) if call.has_aux else site.point.fun
    return value, call.layout.unflatten(estimate.gradient)
