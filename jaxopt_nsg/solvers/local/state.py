"""The state of a descent method."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.pytree import pytree
from jaxopt_nsg.core.ledger import Point
from jaxopt_nsg.core.proximal import Prox
from jaxopt_nsg.core.solver import SolverState, opening
from jaxopt_nsg.core.stopping import Evidence, size_of_start
from jaxopt_nsg.line_searches.base import Line
from jaxopt_nsg.solvers.local.noise import Average, Noise
from jaxopt_nsg.solvers.local.parts import Parts, Scale
from jaxopt_nsg.solvers.local.safeguards.probe import DONE, NOT_YET, Probe

NO_LOOK, RAY, SECANT = range(3)
"""A pass may only look: at the value on a probe's ray, or at the gradient at the end of a secant."""
FIRST_CHECK = 48
"""The iteration at which a run with exact gradients first checks its scale."""


@pytree
class Secants:
    """A measurement of curvature that is under way."""

    count: Array
    slopes: Array
    lags: Array
    root_curvature: Array
    direction: Array
    """Of the search that waits."""


class Target(NamedTuple):
    """The end of a search that follows a prox."""

    prox: Prox
    optimality: Array
    """The largest entry of the gradient mapping."""


@pytree
class DescentState(SolverState):
    gradient: Array
    direction: Array
    line: Line
    forced_step: Array
    """The step of the next pass if that is forced, and otherwise negative."""
    look: Any
    reset_direction: Array
    """The direction starts afresh at the next point."""
    is_fresh: Array
    """It did so at this one, and knows no curvature."""
    is_checked: Array
    """The gradient is exact, or comes from the reference."""
    trials: Array
    lowest_step: Array
    lowest_value: Array
    """The lowest trial of this search, to take should the search fail."""
    failures: Array
    """Failed searches since the last real progress that no better gradient could mend."""
    idle: Array
    """Steps in a row that have lowered neither the value nor `least_slope`."""
    level: Array
    """Steps in a row that have left the value as it was."""
    least_slope: Array
    last_step: Array
    """The iteration from which the stopping test alone may end the run."""
    start_value: Array
    """Infinite until the start has been evaluated."""
    first_size: Array
    """Of the value at the start, or of its change over a length."""
    start_size: Array
    scale: Scale
    evidence: Any
    probe: Any
    secants: Any
    direction_state: Any
    search_state: Any
    oracle_state: Any
    target: Any
    """None unless the search follows a prox."""
    noise: Any
    average: Any
    confirmations: Any
    """How many gradients in a row have looked stationary. The last three fields are None without noise."""

    @property
    def at_start(self) -> Array:
        return jnp.isinf(self.start_value)

    @property
    def looks(self) -> Any:
        return self.look is not None and self.look != NO_LOOK

    @property
    def is_probing(self) -> Any:
        return self.probe is not None and (self.probe.stage != NOT_YET) & (self.probe.stage != DONE)

    @property
    def has_probed(self) -> Array:
        return jnp.asarray(self.probe is not None and self.probe.stage == DONE)

    @property
    def is_on_ray(self) -> Any:
        return self.probe is not None and self.probe.is_on_ray

    @property
    def noisy(self) -> Array:
        return jnp.asarray(False) if self.noise is None else self.noise.variance > 0


class Pass(NamedTuple):
    """What a review needs to know of the pass before it."""

    is_due: Array
    point: Point
    """Without its `x`."""
    estimate: Any
    """None if it is exact, and so in the state."""
    step: Array
    s: Array
    y: Array
    """The changes of x and of the gradient."""
    earlier_value: Array
    earlier_best: Array
    was_forced: Array
    accepted: Array

    @classmethod
    def none(cls, state: DescentState) -> "Pass":
        no, zero, zeros = jnp.asarray(False), jnp.zeros_like(state.forced_step), jnp.zeros_like(state.x)
        return cls(no, without_x(state.best), None, zero, zeros, zeros, zero, zero, no, no)


def without_x(point: Point) -> Point:
    return replace(point, x=None)  # type: ignore[arg-type]


def first_state(parts: Parts, x: Array) -> DescentState:
    objective = parts.objective
    x = x if objective.projection is None else objective.projection(x)
    zero, one, inf = (jnp.asarray(number, x.dtype) for number in (0, 1, jnp.inf))
    count = jnp.int32(0)
    lengths, oracle = objective.lengths(x), parts.gradients.oracle
    first_check = FIRST_CHECK if oracle.exact else 2 * objective.size * oracle.partial(objective)
    handles_noise = objective.may_be_noisy
    return DescentState(
        **opening(objective, x),
        gradient=jnp.zeros_like(x),
        direction=jnp.zeros_like(x),
        line=Line(inf, -one, one, inf, zero),
        forced_step=zero,
        look=count + NO_LOOK if parts.tests else None,
        reset_direction=jnp.asarray(True),
        is_fresh=jnp.asarray(True),
        is_checked=jnp.asarray(False),
        trials=count,
        lowest_step=zero,
        lowest_value=inf,
        failures=count,
        idle=count,
        level=count,
        least_slope=inf,
        last_step=count + jnp.iinfo(jnp.int32).max,
        start_value=inf,
        first_size=inf,
        start_size=size_of_start(objective, x),
        scale=Scale(lengths, one, lengths, 1 / lengths, one, count + first_check, count - 1),
        evidence=Evidence.open(x) if parts.tests else None,
        probe=Probe.open(zero) if parts.tests and objective.first_value is None else None,
        secants=Secants(count, *[jnp.zeros_like(x)] * 4) if parts.rescales and oracle.exact else None,
        direction_state=parts.direction.init(objective, x),
        search_state=parts.search.init(zero),
        oracle_state=parts.gradients.init(x),
        target=Target(Prox(x, parts.proximal.first_duals(x), zero, jnp.asarray(True)), inf)
        if parts.follows_prox
        else None,
        noise=Noise.unknown(zero) if handles_noise else None,
        average=Average.empty(x) if handles_noise else None,
        confirmations=count if handles_noise else None,
    )
