"""A direction and a line search as an Optax gradient transformation."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base import checks
from jaxopt_nsg.base.numerics import dot, finite_or_inf
from jaxopt_nsg.base.pytree import select
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.solver import Solver
from jaxopt_nsg.directions.base import move_to
from jaxopt_nsg.line_searches.base import Line, LineSearch
from jaxopt_nsg.minimize import read_call
from jaxopt_nsg.oracles.exact import Autodiff
from jaxopt_nsg.solvers.local.descent import Descent
from jaxopt_nsg.solvers.noisy.switch import UnlessNoisy


class DescentTransformState(NamedTuple):
    """`optax.value_and_grad_from_state` finds `value` and `grad` by name, so the rest has no names."""

    value: Array
    grad: Any
    memory: tuple[Array, ...]


class _Memory(NamedTuple):
    """The last search: where it began, and the step that it took, which is 0 if it failed."""

    x: Array
    value: Array
    gradient: Array
    step: Array
    direction_state: Any
    search_state: Any


class _Trial(NamedTuple):
    step: Array
    value: Array
    gradient: Array


def to_optax(solver: Solver) -> Any:
    """A line-search solver as an Optax optimiser, called like `optax.lbfgs`.

    `update(grad, state, params, value=value, grad=grad, value_fn=f)` makes one line search. The state keeps
    the value and gradient at the new point for `optax.value_and_grad_from_state`.

    Args:
        solver: `jn.nsg`, `jn.steepest_descent`, `jn.conjugate_gradient`, `jn.bfgs` or `jn.lbfgs`, with any
            line search and no oracle of its own.

    Returns:
        An `optax.GradientTransformationExtraArgs`.

    Example:
        >>> f, x = lambda x: jnp.sum((x - 1) ** 2), jnp.zeros(2)
        >>> optimizer = jn.to_optax(jn.nsg())
        >>> @jax.jit
        ... def step(x, state):
        ...     value, grad = jax.value_and_grad(f)(x)
        ...     updates, state = optimizer.update(grad, state, x, value=value, grad=grad, value_fn=f)
        ...     return x + updates, state
        >>> state = optimizer.init(x)
        >>> for _ in range(5):
        ...     x, state = step(x, state)
        >>> print(x.round(3))
        [1. 1.]
    """
    import optax

    solver = checks.instance("solver", solver, Solver, "jn.nsg()").bare
    solver = solver.descent if isinstance(solver, UnlessNoisy) else solver
    if not isinstance(solver, Descent):
        raise ValueError("solver must be a direction with a line search, such as jn.nsg() or jn.lbfgs().")
    if not isinstance(solver.oracle, Autodiff | None):
        raise ValueError(
            "solver has an oracle of its own, but under Optax the caller supplies the gradients. Leave the "
            "oracle unset. For Optax's steps on estimated gradients, use jn.from_optax or jn.value_and_grad."
        )
    init, update = functools.partial(_init, solver), functools.partial(_update, solver)
    return optax.GradientTransformationExtraArgs(init, update)


def _open(solver: Solver, params: Any) -> tuple[Any, Objective, _Memory]:
    """The solver in the dtype of `params`, an objective that describes them, and an empty memory."""
    # Inside a dict, a list of numbers stays a list, as Optax expects.
    plain = replace(solver, projection=None) if solver.has_projection else solver  # type: ignore[type-var]
    call = read_call(lambda _: 0.0, {"": params}, plain)
    run = call.prepare()
    method: Any = run.solver
    objective, x = run.objective, jnp.asarray(call.x0)
    zero = jnp.zeros((), x.dtype)
    states = method.direction.init(objective, x), method.line_search.init(zero)
    return method, objective, _Memory(x, zero, jnp.zeros_like(x), zero, *states)


def _init(solver: Solver, params: Any) -> DescentTransformState:
    memory = _open(solver, params)[2]
    unknown = jnp.full_like(memory.value, jnp.inf)
    no_gradient = jax.tree.map(jnp.zeros_like, params)
    return DescentTransformState(unknown, no_gradient, tuple(jax.tree.leaves(memory)))


def _update(
    solver: Any,
    updates: Any,
    state: DescentTransformState,
    params: Any,
    *,
    value: Any,
    grad: Any,
    value_fn: Callable[..., Any],
    **extras: Any,
) -> tuple[Any, DescentTransformState]:
    method, objective, blank = _open(solver, params)
    last = jax.tree.unflatten(jax.tree.structure(blank), state.memory)
    layout, x, value = objective.model.layout, blank.x, jnp.asarray(value, objective.dtype)
    flatten = lambda tree, name: jnp.asarray(layout.flatten({"": tree}, name))
    cast = lambda leaf, like: leaf.astype(jnp.result_type(like))
    unflatten = lambda flat: jax.tree.map(cast, layout.unflatten(flat)[""], params)
    gradient = flatten(updates, "updates")
    if solver.has_projection:
        project = lambda flat: flatten(solver.projection(unflatten(flat)), "projection's result")
        objective = replace(objective, projection=project)

    s, y = x - last.x, gradient - last.gradient
    move = move_to(objective, x, gradient, s, y, last.value - value, last.step, fresh=last.step == 0)
    move = replace(move, span=objective.span(x))
    direction, first, direction_state = method.direction.turn(last.direction_state, move)
    # A complex `grad` may be `jax.grad`'s, or its conjugate as `updates` is. That one points uphill.
    given, conjugate = (flatten(tree, "grad") for tree in (grad, jax.tree.map(jnp.conj, grad)))
    uphill = (
        select(dot(conjugate - given, gradient) > 0, conjugate, given) if any(layout.is_complex) else given
    )
    here = _Trial(jnp.zeros_like(value), value, uphill)
    longest = jnp.full_like(value, jnp.inf if objective.projection is None else 1)
    slack = 2 * objective.model.resolution * jnp.abs(value)
    line = Line(value, dot(here.gradient, direction), jnp.minimum(first, longest), longest, slack)
    keywords = _accepted(value_fn, extras)
    fun = lambda flat: jnp.asarray(value_fn(unflatten(flat), **keywords), x.dtype)
    end, search_state = _search(method.line_search, last.search_state, line, fun, x, direction, here)

    memory = _Memory(x, value, gradient, end.step, direction_state, search_state)
    step = jnp.where(end.step > 0, end.step * direction, 0)
    if objective.projection is not None:
        # From outside the set, as at the start, the way in may lead uphill.
        step = jnp.where(end.step > 0, step, objective.project_step(x, step))
        end = end._replace(value=jnp.where(end.step > 0, end.value, jnp.inf))
    like_jax_grad = jax.tree.map(jnp.conj, unflatten(end.gradient))
    return unflatten(step), DescentTransformState(end.value, like_jax_grad, tuple(jax.tree.leaves(memory)))


def _search(
    search: LineSearch, state: Any, line: Line, fun: Any, x: Array, direction: Array, here: _Trial
) -> tuple[_Trial, Any]:
    """The accepted trial; or, if there is none, the lowest one with a gradient, which may be `here`."""

    def goes_on(carry: tuple[Any, ...]) -> Array:
        state, _, accepted, trials = carry
        return ~accepted & (trials < search.max_trials) & (state.step > 0) & (line.slope < 0)

    def make_trial(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        state, kept, _, trials = carry
        value, pullback = jax.vjp(fun, x + state.step * direction)
        wanted = jnp.isfinite(value) & search.needs_slope(state, line, finite_or_inf(value))
        gradient = jax.lax.cond(wanted, lambda: pullback(jnp.ones_like(value))[0], lambda: jnp.zeros_like(x))
        slope = dot(gradient, direction)
        trial = _Trial(state.step, jnp.where(jnp.isfinite(value + slope), value, jnp.inf), gradient)
        accepted, state = search.update(state, line, trial.value, slope)
        usable = wanted & jnp.isfinite(trial.value)
        kept = select(usable & (accepted | (trial.value < kept.value)), trial, kept)
        return state, kept, usable & accepted, trials + 1

    opening = search.start(state, line), here, jnp.asarray(False), jnp.int32(0)
    state, kept, _, _ = jax.lax.while_loop(goes_on, make_trial, opening)
    return kept, state


def _accepted(function: Callable[..., Any], keywords: dict[str, Any]) -> dict[str, Any]:
    """The keywords meant for `function`. In a chain, the others are for other transformations."""
    if not keywords:
        return {}
    parameters = inspect.signature(function).parameters
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
    return {name: item for name, item in keywords.items() if takes_any or name in parameters}
