"""The trust region as a solver. A pass evaluates the points that the last one planned.

Its linear algebra runs on the host, as the black box does. The models need float64 whatever the solve's dtype.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_nsg.backend.host_callback import call_host
from jaxopt_nsg.base.numerics import max_abs
from jaxopt_nsg.base.pytree import pytree, select
from jaxopt_nsg.core.ledger import Ledger, Point
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.solver import Solver, SolverState, opening
from jaxopt_nsg.core.status import Status, first_status
from jaxopt_nsg.solvers.constrained.state import constraints_of
from jaxopt_nsg.solvers.derivative_free.region import FIRST_RADIUS, Problem, Region, iterate

MOST_STEPS = 100
"""A step is n + 1 calls, as a gradient by forward differences is."""
FARTHEST = 1e8
"""In lengths."""


@pytree
class TrustRegionState(SolverState):
    start: Point
    here: Point
    region: Region
    calls: Array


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
        has_workers = any(box.executor.value is not None for box in objective.black_boxes)
        region = Region.open(x.size, blank.rows.size, batch=x.size + 1 if has_workers else 1)
        region = jax.tree.map(lambda leaf: jnp.asarray(leaf, x.dtype), region)
        return TrustRegionState(**opening(objective, x), start=blank, here=blank, region=region, calls=jnp.int32(0))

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
            moved = objective.stepped_inward(x, FIRST_RADIUS * jnp.minimum(objective.lengths(x), jnp.add(*objective.room(x))))
            region = region._replace(points=region.points.at[0].set(x), values=region.values.at[0].set(state.best.rows))
            opened = replace(state, start=state.best, here=state.best, region=region)
            return _visit(objective, opened, jnp.where(jnp.eye(x.size, dtype=bool), moved[None], x[None]), ledger)

        as_planned = lambda: _visit(objective, state, state.region.plan.points, ledger)
        return jax.lax.switch(_phase(state), [start, along_axes, as_planned])


def _phase(state: TrustRegionState) -> Array:
    """The driver may have paid for the start already."""
    return state.best.is_defined.astype(jnp.int32) + (state.calls > 0)


def _visit(
    objective: Objective, state: TrustRegionState, xs: Array, ledger: Ledger
) -> tuple[TrustRegionState, Ledger]:
    points, ledger = objective.evaluate_many(xs, ledger)
    rows, lengths = constraints_of(objective), objective.lengths(state.start.x)
    rounding = jnp.asarray(objective.model.resolution, xs.dtype)
    problem = Problem(*objective.bounds, rows.lower, rows.upper, lengths, rounding, ledger.noisy)
    region = _on_host(problem, state.region, points.x, jax.vmap(lambda point: point.rows)(points))

    is_centre = jnp.all(points.x == region.points[:1], axis=1) & jax.vmap(lambda p: p.is_defined)(points)
    here = select(jnp.any(is_centre), jax.tree.map(lambda leaf: leaf[jnp.argmax(is_centre)], points), state.here)
    calls = state.calls + len(xs)
    nit = calls // (objective.size + 1)
    has_ended = (region.has_ended > 0) | (nit >= MOST_STEPS) | (max_abs((here.x - state.start.x) / lengths) > FARTHEST)
    return replace(
        state,
        x=here.x,
        best=select(ledger.noisy, here, ledger.best),
        nit=nit,
        status=first_status((has_ended, Status.STALLED)),
        here=here,
        region=region,
        calls=calls,
    ), ledger


def _on_host(problem: Problem, region: Region, points: Array, values: Array) -> Region:
    inputs, tree = jax.tree.flatten((problem, region, points, values))
    leaves, region_tree = jax.tree.flatten(region)
    types = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves]

    def rows(count: int, arrays: Sequence[np.ndarray], is_batched: tuple[bool, ...]) -> list[np.ndarray]:
        lane = lambda i: [np.asarray(a[i] if flag else a, float) for a, flag in zip(arrays, is_batched, strict=True)]
        with np.errstate(all="ignore"):
            regions = [jax.tree.leaves(iterate(*tree.unflatten(lane(i)))) for i in range(count)]
            return [np.array(column, kind.dtype) for *column, kind in zip(*regions, types, strict=True)]

    return region_tree.unflatten(call_host(rows, inputs, types))
