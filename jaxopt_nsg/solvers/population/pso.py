"""Particle swarm optimisation, in the constriction form of the PSO-NSG paper or with an inertia weight."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_nsg.base import checks
from jaxopt_nsg.base.pytree import pytree, static
from jaxopt_nsg.base.recipe import maker
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.random import uniform, uniform_pairs
from jaxopt_nsg.core.solver import Solver
from jaxopt_nsg.inputs.bounds import Box
from jaxopt_nsg.sets.box import anywhere, in_spans, inside
from jaxopt_nsg.solvers.population.base import Population

Coefficient = float | Callable[[Array], Any]

CONSTRICTION, ATTRACTION = 0.7298, 2.05
"""χ and φ₁ = φ₂, as in the paper."""
PARTICLES = 40
REBOUND = 0.5
"""The share of its speed with which a particle leaves a wall. With none, a swarm can stick to one."""
LARGEST_SWARM = 2**28
"""The most numbers that the particles' positions may hold."""


@pytree
class PSOState:
    box: Box
    generation: Array
    positions: Array
    velocities: Array
    personal_best: Array
    values: Array
    """At the personal bests."""
    noisy: Any
    repeats: Any
    """How many fresh values each of `values` is the mean of. Both are None if there can be no noise."""

    @property
    def is_repeated(self) -> Array:
        """Under noise the leader may lead by luck, so its best is evaluated again in place of its move."""
        is_leader = jnp.arange(len(self.values)) == jnp.argmin(self.values)
        return self.noisy & is_leader & jnp.isfinite(self.values) & (self.generation > 0)


@pytree
class PSO(Population[PSOState]):
    """Each coefficient is a number or a function of the generation."""

    constriction: Any
    inertia: Any
    cognitive: Any
    social: Any
    velocity_limit: Any
    straight: Any
    """The share of the particles that use one r₁ and one r₂ for all variables."""
    first_positions: Any
    particles: int = static()
    ring: bool = static()
    rebound: float = static(default=REBOUND)

    needs_finite_box: ClassVar[bool] = True

    def init(self, objective: Objective, x: Array, key: Array) -> PSOState:
        """Particle 0 remembers `x`. The others start at random, and all head half way to a random point."""
        box, shape = objective.bounds, (self.particles, x.size)
        positions, goals = (inside(box, anywhere(box, rows)) for rows in uniform(key, x.dtype, shape, shape))
        if self._given:
            given = inside(box, self.first_positions.astype(x.dtype))
            positions = jnp.concatenate([positions[: -self._given], given])
        positions = jnp.where(self._is_unvisited[:, None], positions, x[None])
        values = jnp.full(self.particles, jnp.inf, x.dtype)
        noise = (jnp.asarray(False), jnp.zeros_like(values)) if objective.may_be_noisy else (None, None)
        velocities, personal_best = (goals - positions) / 2, jnp.broadcast_to(x, shape)
        state = PSOState(box, jnp.int32(0), positions, velocities, personal_best, values, *noise)
        return replace(state, velocities=self._limited(state, velocities))

    def tell_start(self, state: PSOState, value: Array, noisy: Array) -> PSOState:
        values = jnp.where(jnp.arange(self.particles) == 0, value, state.values)
        return replace(state, values=values, noisy=None if state.noisy is None else noisy)

    def ask(self, state: PSOState, key: Array) -> tuple[Array, PSOState]:
        is_first = state.generation == 0
        velocities = jnp.where(is_first, state.velocities, self.update_velocity(state, key))
        moves = (~is_first | ~self._is_unvisited).astype(velocities.dtype)
        rows = positions = state.positions + moves[:, None] * velocities
        if state.noisy is not None:
            rows = jnp.where(state.is_repeated[:, None], state.personal_best, positions)
        return rows, replace(state, positions=positions, velocities=velocities)

    def update_velocity(self, state: PSOState, key: Array) -> Array:
        """v ← χ (w v + φ₁ r₁ (personal best - x) + φ₂ r₂ (neighbours' best - x))."""
        x, is_lost = state.positions, jnp.all(jnp.isinf(state.values))
        settings = (self.constriction, self.inertia, self.cognitive, self.social)
        chi, w, phi_1, phi_2 = (_now(setting, state) for setting in settings)
        particle, variable = (jax.lax.broadcasted_iota(jnp.uint32, x.shape, axis) for axis in (0, 1))
        first_straight = jnp.where(is_lost, self.particles, self.particles * (1 - self.straight))
        index = particle * x.shape[1] + jnp.where(particle < first_straight.astype(jnp.uint32), variable, 0)
        r_1, r_2 = uniform_pairs(key, x.dtype, index)
        at_wall = (x == state.box.lower[None]) | (x == state.box.upper[None])
        velocities = (
            chi * w * jnp.where(at_wall, -self.rebound, 1) * state.velocities
            + chi * phi_1 * r_1 * (state.personal_best - x)
            + chi * phi_2 * r_2 * (self._neighbour_best(state) - x)
        )
        # With no finite value to follow, the swarm samples the box.
        return self._limited(state, jnp.where(is_lost, anywhere(state.box, r_1) - x, velocities))

    def tell(self, state: PSOState, rows: Array, values: Array) -> PSOState:
        """A particle is where its row was evaluated, so that the rows are clipped only once."""
        improved, repeats, positions = values <= state.values, state.repeats, rows
        kept = jnp.where(improved, values, state.values)
        if state.noisy is not None:
            repeats = jnp.where(state.is_repeated, repeats + 1, jnp.where(improved, 0, repeats))
            means = state.values + (values - state.values) / jnp.maximum(repeats, 1)
            kept = jnp.where(state.is_repeated, means, kept)
            positions = jnp.where(state.is_repeated[:, None], inside(state.box, state.positions), rows)
        personal_best = jnp.where(improved[:, None], rows, state.personal_best)
        moved = replace(state, generation=state.generation + 1, positions=positions)
        return replace(moved, personal_best=personal_best, values=kept, repeats=repeats)

    def recommend(self, state: PSOState) -> tuple[Array, Array]:
        """The lowest personal best among those that have been evaluated again, if any has."""
        is_trusted = (state.repeats > 0) | jnp.all(state.repeats == 0)
        index = jnp.argmin(jnp.where(is_trusted, state.values, jnp.inf))
        return state.personal_best[index], state.values[index]

    def observe(self, objective: Objective, state: PSOState) -> dict[str, Array]:
        swarm, widths = state.positions, state.box.upper - state.box.lower
        offsets = in_spans(swarm - jnp.mean(swarm, axis=0, keepdims=True), widths[None])
        return {"swarm": swarm, "diversity": jnp.mean(jnp.sqrt(jnp.mean(offsets**2, axis=1)))}

    def check(self, objective: Objective) -> None:
        if self.particles * objective.size > LARGEST_SWARM:
            raise ValueError(f"particles times the number of variables must be at most {LARGEST_SWARM:,}.")
        if self.first_positions is not None and self.first_positions.shape[1] != objective.size:
            raise ValueError(
                f"positions has {self.first_positions.shape[1]} numbers for each particle, "
                f"but x0 has {objective.size} variables."
            )

    @property
    def _given(self) -> int:
        return 0 if self.first_positions is None else len(self.first_positions)

    @property
    def _is_unvisited(self) -> Array:
        """The particles whose first position is not the start: all but 0, unless it too was given one."""
        return jnp.arange(self.particles) >= (self._given < self.particles)

    def _neighbour_best(self, state: PSOState) -> Array:
        best, values = state.personal_best, state.values
        if not self.ring:
            return best[jnp.argmin(values)][None]
        for shift in (1, -1):
            theirs = jnp.roll(state.values, shift)
            best = jnp.where((theirs < values)[:, None], jnp.roll(state.personal_best, shift, axis=0), best)
            values = jnp.minimum(theirs, values)
        return best

    def _limited(self, state: PSOState, velocities: Array) -> Array:
        if self.velocity_limit is None:
            return velocities
        limit = _now(self.velocity_limit, state) * (state.box.upper - state.box.lower)[None]
        return jnp.clip(velocities, -limit, limit)


def _now(setting: Any, state: PSOState) -> Array:
    """A schedule counts the updates of the velocity, of which the first generation needs none."""
    updates = jnp.maximum(state.generation - 1, 0)
    return jnp.asarray(setting(updates) if callable(setting) else setting, state.values.dtype)


@maker()
def pso(
    *,
    particles: int | None = None,
    topology: str = "global",
    constriction: Coefficient | None = None,
    inertia: Coefficient | None = None,
    cognitive: Coefficient | None = None,
    social: Coefficient | None = None,
    velocity_limit: Coefficient | None = None,
    straight: float = 0.5,
    positions: Any = None,
) -> Solver:
    """Particle swarm optimisation in a finite box. It uses values only, so it never reports `CONVERGED`.

    By default `v ← χ (v + φ₁ r₁ (own best - x) + φ₂ r₂ (neighbours' best - x))`, with r uniform in each
    variable, or for `straight` particles the same in all. A coefficient may also be a function of the
    generation, such as an Optax schedule.

    Args:
        particles: 40, or as many as `x0` and `positions` need.
        topology: a particle's neighbours are all others ("global") or the two beside it ("ring").
        constriction: χ, 0.7298 unless given.
        inertia: w, for the form `v ← w v + φ₁ r₁ (...) + φ₂ r₂ (...)` in place of constriction.
        cognitive: φ₁; 2.05, or with `inertia` 0.7298 times that.
        social: φ₂, likewise.
        velocity_limit: the largest move in a generation, as a share of each side of the box.
        straight: the share of particles that draw one r₁ and one r₂ for all variables. They follow oblique
            valleys, and the others search along the axes. The textbook swarm has 0.
        positions: first positions beside `x0`: flat rows, or a pytree like `x0` with a leading axis.
            The other particles start at random.

    Returns:
        A solver for `jn.minimize`.

    Example:
        >>> f = lambda x: jnp.sum((x - 1) ** 2)
        >>> result = jn.minimize(f, jnp.zeros(2), jn.pso(particles=20), bounds=(-5, 5))
        >>> print(result.x.round(3))
        [1. 1.]
    """
    if constriction is not None and inertia is not None:
        raise ValueError("Give constriction or inertia, not both: they are two forms of the velocity update.")
    rows = None if positions is None else read_positions(positions)
    given = 0 if rows is None else len(rows)
    particles = max(PARTICLES, given + 1) if particles is None else particles
    if checks.size("particles", particles, least=2, most=LARGEST_SWARM) < given:
        raise ValueError(f"positions has {given} rows, but there are only {particles} particles.")
    constricted = inertia is None
    attraction = ATTRACTION if constricted else CONSTRICTION * ATTRACTION
    return PSO(
        constriction=_coefficient("constriction", constriction, CONSTRICTION if constricted else 1.0),
        inertia=_coefficient("inertia", inertia, 1.0),
        cognitive=_coefficient("cognitive", cognitive, attraction),
        social=_coefficient("social", social, attraction),
        velocity_limit=_coefficient("velocity_limit", velocity_limit, None, positive=True),
        straight=checks.real("straight", straight, 0, 1),
        first_positions=rows,
        particles=int(particles),
        ring=checks.one_of("topology", topology, ("global", "ring")) == "ring",
    ).as_solver()


def _coefficient(name: str, value: Any, default: float | None, *, positive: bool = False) -> Any:
    if value is None:
        return default
    if callable(value):
        return value
    return checks.positive(name, value) if positive else checks.real(name, value, 0, 1e30)


def read_positions(positions: Any) -> Any:
    """One flat row for each particle."""
    xp = jnp if checks.is_traced(positions) else np
    is_rows = lambda node: isinstance(node, list) or (isinstance(node, tuple) and _is_plain(node))
    try:
        leaves = [xp.asarray(leaf, float) for leaf in jax.tree.leaves(positions, is_leaf=is_rows)]
        rows = xp.concatenate([leaf.reshape(len(leaf), -1) for leaf in leaves], axis=1)
    except (TypeError, ValueError):
        raise ValueError(
            "positions must hold one row of numbers for each particle, or be a pytree like x0 whose leaves "
            "all have the particles on a leading axis."
        ) from None
    if xp is np and not np.isfinite(rows).all():
        raise ValueError(f"positions: row {np.argmin(np.isfinite(rows).all(axis=1))} is not finite.")
    return rows


def _is_plain(node: Any) -> bool:
    return all(isinstance(leaf, int | float) for leaf in jax.tree.leaves(node))
