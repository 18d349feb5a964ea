"""The trust region as a solver. A pass evaluates the points that the last one planned.

Its linear algebra runs on the host, as the black box does. The models need float64 whatever the solve's
dtype.
"""

from dataclasses import replace
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.backend.host_callback import in_numpy
from jaxopt_nsg.base.numerics import max_abs
from jaxopt_nsg.base.pytree import pytree, select
from jaxopt_nsg.core.ledger import Ledger, Point
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.solver import Solver, SolverState, opening
from jaxopt_nsg.core.status import Status, first_status
from jaxopt_nsg.solvers.derivative_free.planning import FAINT, iterate
from jaxopt_nsg.solvers.derivative_free.region import FIRST_RADIUS, Problem, Region
from jaxopt_nsg.solvers.derivative_free.subproblem import Sides

MOST_STEPS = 100
"""A step is n + 1 calls, as a gradient by forward differences is."""
IDLE_STEPS, NOISY_IDLE_STEPS = 10, 40
"""It gives way after this many without a gain. Under random noise, more points still sharpen the models."""
FARTHEST = 1e8
"""In lengths."""


@pytree
class TrustRegionState(SolverState):
    start: Point
    here: Point
    region: Region

    def is_lost_in_noise(self, objective: Objective, later: Point) -> Array:
        """Whether repeatable noise rules out any verdict, and `later` has gained no more than it."""
        noise, eps = self.region.plan.noise, objective.model.resolution
        least = eps**0.4 * jnp.abs(self.start.fun - self.here.fun) + 1e3 * eps * jnp.abs(self.here.fun)
        is_level = (self.here.fun - later.fun <= FAINT * noise) & (later.excess == 0)
        return (self.region.idle > IDLE_STEPS * (objective.size + 1)) & (noise > least) & is_level


@pytree
class TrustRegion(Solver[TrustRegionState]):
    """It never declares convergence. It stalls once its models promise nothing more."""

    composite: ClassVar[bool] = True

    def check(self, objective: Objective) -> None:
        """It honours any constraints."""

    def default_steps(self, objective: Objective) -> int:
        return MOST_STEPS

    def init(self, objective: Objective, x: Array) -> TrustRegionState:
        blank = objective.blank(x)
        region = Region.open(x.size, blank.rows.size, batch=x.size + 1 if objective.has_workers else 1)
        region = jax.tree.map(lambda leaf: jnp.asarray(leaf, x.dtype), region)
        return TrustRegionState(**opening(objective, x), start=blank, here=blank, region=region)

    def cost(self, objective: Objective, state: TrustRegionState, ledger: Ledger) -> Any:
        return jnp.array([1, objective.size, len(state.region.plan.points)], jnp.int32)[_phase(state)]

    def step(
        self, objective: Objective, state: TrustRegionState, ledger: Ledger
    ) -> tuple[TrustRegionState, Ledger]:
        def start() -> tuple[TrustRegionState, Ledger]:
            points, spent = objective.probe_retrying(state.x[None], ledger)
            point = jax.tree.map(lambda leaf: leaf[0], points)
            status = first_status((~point.is_defined, Status.NON_FINITE))
            return replace(state, best=point, status=status), spent.record(point)

        def along_axes() -> tuple[TrustRegionState, Ledger]:
            x, region = state.x, state.region
            radii = FIRST_RADIUS * jnp.minimum(objective.lengths(x), jnp.add(*objective.room(x)))
            moved = objective.stepped_inward(x, radii)
            values = region.values.at[0].set(state.best.rows)
            region = region._replace(points=region.points.at[0].set(x), values=values)
            opened = replace(state, start=state.best, here=state.best, region=region)
            xs = jnp.where(jnp.eye(x.size, dtype=bool), moved[None], x[None])
            return _visit(objective, opened, xs, ledger)

        as_planned = lambda: _visit(objective, state, state.region.plan.points, ledger)
        return jax.lax.switch(_phase(state), [start, along_axes, as_planned])


def _phase(state: TrustRegionState) -> Array:
    """The driver may have paid for the start already."""
    return state.best.is_defined.astype(jnp.int32) + (state.region.calls > 0)


def _visit(
    objective: Objective, state: TrustRegionState, xs: Array, ledger: Ledger
) -> tuple[TrustRegionState, Ledger]:
    points, ledger = objective.evaluate_many(xs, ledger)
    rows, lengths = objective.rows, objective.lengths(state.start.x)
    rounding = jnp.asarray(objective.model.resolution, xs.dtype)
    problem = Problem(Sides(*objective.bounds), Sides(rows.lower, rows.upper), lengths, rounding)
    values = jax.vmap(lambda point: point.rows)(points)
    region = in_numpy(iterate, (problem, state.region, points.x, values), like=state.region)

    is_centre = jnp.all(values == region.values[:1], axis=1) & jnp.all(points.x == region.points[:1], axis=1)
    centre = jax.tree.map(lambda leaf: leaf[jnp.argmax(is_centre)], points)
    here = select(jnp.any(is_centre), centre, state.here)
    before, steps = (r.calls.astype(jnp.int32) // (objective.size + 1) for r in (state.region, region))
    nit = state.nit + steps - before
    is_idle = region.idle > jnp.where(ledger.noisy, NOISY_IDLE_STEPS, IDLE_STEPS) * (objective.size + 1)
    is_far = max_abs((here.x - state.start.x) / lengths) > FARTHEST
    ends = (region.plan.is_last > 0) | is_idle | is_far | (steps >= MOST_STEPS)
    status = first_status((ends, Status.STALLED))
    best = select(ledger.noisy, here, ledger.best)
    return replace(state, x=here.x, best=best, nit=nit, status=status, here=here, region=region), ledger
