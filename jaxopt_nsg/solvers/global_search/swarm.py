"""Particle swarm optimisation. The first pass evaluates the start, and each later one a generation."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.core.ledger import Ledger, Point
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.pytree import pytree, select, static
from jaxopt_nsg.core.solver import Solver, SolverState, opening
from jaxopt_nsg.core.status import Status, first_status
from jaxopt_nsg.solvers.global_search import region
from jaxopt_nsg.solvers.global_search.sampling import uniform

LARGEST_SWARM = 2**28
"""The most numbers that the particles' positions may hold."""


@pytree
class SwarmState(SolverState):
    scattered: Array
    positions: Array
    velocities: Array
    memories: Array
    """The best position of each particle."""
    values: Array
    """The values there."""
    retests: Any
    """Under noise, how many fresh values each of those is the mean of."""


@pytree
class Swarm(Solver):
    """v ← constriction (inertia v + cognitive r₁ (own best - x) + social r₂ (neighbours' best - x)).

    Each coefficient is a number or a function of the generation.
    """

    constriction: Any
    inertia: Any
    cognitive: Any
    social: Any
    velocity_limit: Any
    first_positions: Any
    particles: int = static()
    ring: bool = static()

    @property
    def needs_finite_box(self) -> bool:
        return True

    def check(self, objective: Objective) -> None:
        super().check(objective)
        region.require_box(objective)
        if self.particles * objective.size > LARGEST_SWARM:
            raise ValueError(f"particles times the number of variables must be at most {LARGEST_SWARM:,}.")
        if self.first_positions is not None and self.first_positions.shape[1] != objective.size:
            raise ValueError(
                f"positions has {self.first_positions.shape[1]} numbers for each particle, "
                f"but x0 has {objective.size} variables."
            )

    def default_steps(self, objective: Objective) -> int:
        return 1000

    def init(self, objective: Objective, x: Array) -> SwarmState:
        positions = jnp.broadcast_to(x, (self.particles, x.size))
        return SwarmState(
            **opening(objective, x) | {"status": region.box_status(objective)},
            scattered=jnp.asarray(False),
            positions=positions,
            velocities=jnp.zeros_like(positions),
            memories=positions,
            values=jnp.full(self.particles, jnp.inf, x.dtype),
            retests=jnp.zeros(self.particles, x.dtype) if objective.may_be_noisy else None,
        )

    def cost(self, objective: Objective, state: SwarmState, ledger: Ledger) -> Array:
        return jnp.where(state.scattered, self.particles, 1).astype(jnp.int32)

    def step(self, objective: Objective, state: SwarmState, ledger: Ledger) -> tuple[SwarmState, Ledger]:
        return jax.lax.cond(
            state.scattered,
            lambda: self._generation(objective, state, ledger),
            lambda: self._scatter(objective, state, ledger),
        )

    def observe(self, objective: Objective, state: SwarmState) -> dict[str, Array]:
        offsets = state.positions - jnp.mean(state.positions, axis=0, keepdims=True)
        offsets = region.in_spans(offsets, objective.span(state.x)[None])
        diversity = jnp.mean(jnp.sqrt(jnp.mean(offsets**2, axis=1)))
        return {"x": state.x, "swarm": state.positions, "diversity": diversity}

    @property
    def _given(self) -> int:
        return 0 if self.first_positions is None else len(self.first_positions)

    def _scatter(self, objective: Objective, state: SwarmState, ledger: Ledger) -> tuple[SwarmState, Ledger]:
        """Evaluate the start, which is particle 0. Every particle heads half way to a random point."""
        start, ledger = objective.evaluate(state.x, ledger)
        fractions, ledger = uniform(ledger, objective.dtype, state.positions.shape, state.positions.shape)
        positions, goals = (_anywhere(objective, rows) for rows in fractions)
        is_start = jnp.arange(self.particles) == 0
        positions = jnp.where(is_start[:, None], state.x[None], positions)
        if self._given:
            given = jax.vmap(objective.clip)(self.first_positions.astype(objective.dtype))
            given = jnp.where(jnp.isnan(given), positions[-self._given :], given)
            positions = jnp.concatenate([positions[: -self._given], given])
        return replace(
            state,
            best=start,
            scattered=jnp.asarray(True),
            positions=positions,
            velocities=(goals - positions) / 2,
            values=jnp.where(is_start, start.value, jnp.inf),
        ), ledger

    def _generation(
        self, objective: Objective, state: SwarmState, ledger: Ledger
    ) -> tuple[SwarmState, Ledger]:
        index, leader = jnp.arange(self.particles), jnp.argmin(state.values)
        positions, velocities, ledger = self._fly(objective, state, leader, ledger)
        # In the first generation particles are evaluated where they were put; the start already has been.
        rests = (state.nit == 0) & (index >= (self._given < self.particles))
        retested = None
        if state.retests is not None:
            retested = ledger.noisy & (index == leader) & (state.nit > 0) & jnp.isfinite(state.values)
            rests |= retested
        positions = jnp.where(rests[:, None], state.positions, positions)
        velocities = jnp.where(rests[:, None], state.velocities, velocities)
        tried = positions if retested is None else jnp.where(retested[:, None], state.memories, positions)
        points, ledger = objective.evaluate_many(tried, ledger)

        improved = points.value <= state.values
        moved = replace(
            state,
            nit=state.nit + 1,
            positions=positions,
            velocities=velocities,
            memories=jnp.where(improved[:, None], tried, state.memories),
            values=jnp.minimum(points.value, state.values),
        )
        lowest = _row(points, jnp.argmin(points.value))
        best = select(lowest.value < state.best.value, lowest, state.best)
        if retested is not None:
            moved, average = _average_retest(state, moved, retested, improved, _row(points, leader))
            renews = (average.value < state.best.value) | jnp.all(average.x == state.best.x)
            best = select(jnp.any(retested), select(renews, average, state.best), best)
        fruitless = jnp.all(jnp.isinf(moved.values)) & (moved.nit >= region.FRUITLESS / self.particles)
        return replace(
            moved, x=best.x, best=best, status=first_status((fruitless, Status.NON_FINITE))
        ), ledger

    def _fly(
        self, objective: Objective, state: SwarmState, leader: Array, ledger: Ledger
    ) -> tuple[Array, Array, Ledger]:
        """The next positions and velocities. A particle that meets a wall stops at it in that variable."""
        x = state.positions
        (own, shared), ledger = uniform(ledger, x.dtype, x.shape, x.shape)
        generation = jnp.maximum(state.nit - 1, 0)
        now = lambda setting: jnp.asarray(setting(generation) if callable(setting) else setting, x.dtype)
        guides = _ring_guides(state) if self.ring else state.memories[leader][None]
        velocities = now(self.constriction) * (
            now(self.inertia) * state.velocities
            + now(self.cognitive) * own * (state.memories - x)
            + now(self.social) * shared * (guides - x)
        )
        if self.velocity_limit is not None:
            limit = now(self.velocity_limit) * objective.span(state.x)[None]
            velocities = jnp.clip(velocities, -limit, limit)
        free = x + jnp.where(jnp.isnan(velocities), 0, velocities)
        positions = jax.vmap(objective.clip)(free)
        # With no finite value to follow, the swarm samples the box.
        lost = jnp.isinf(state.values[leader])
        velocities = jnp.where(positions == x + velocities, velocities, 0)
        return jnp.where(lost, _anywhere(objective, own), positions), velocities, ledger


def _anywhere(objective: Objective, fractions: Array) -> Array:
    assert objective.box is not None
    lower, upper = (side[None] for side in objective.box)
    return jnp.minimum(lower + fractions * (upper - lower), upper)


def _row(points: Point, index: Array) -> Point:
    return jax.tree.map(lambda leaf: leaf[index], points)


def _ring_guides(state: SwarmState) -> Array:
    """For each particle, the best memory among its own and its two neighbours'."""
    guides, values = state.memories, state.values
    for shift in (1, -1):
        theirs = jnp.roll(state.values, shift)
        guides = jnp.where((theirs < values)[:, None], jnp.roll(state.memories, shift, axis=0), guides)
        values = jnp.minimum(theirs, values)
    return guides


def _average_retest(
    before: SwarmState, state: SwarmState, retested: Array, improved: Array, fresh: Point
) -> tuple[SwarmState, Point]:
    """Under noise the leader may lead by luck, so its value becomes the mean of fresh ones."""
    retests = jnp.where(retested, before.retests + 1, jnp.where(improved, 0, before.retests))
    means = before.values + (fresh.value - before.values) / jnp.maximum(retests, 1)
    mean = jnp.sum(jnp.where(retested, means, 0))
    state = replace(state, retests=retests, values=jnp.where(retested, means, state.values))
    return state, replace(fresh, value=mean, fun=fresh.fun + (mean - fresh.value))
