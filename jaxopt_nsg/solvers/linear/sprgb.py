"""SPRGB as the restart loop on a polytope: feasible random perturbations, and restarts near the incumbent."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_nsg.base.numerics import max_abs
from jaxopt_nsg.base.pytree import pytree, select, static, when
from jaxopt_nsg.base.recipe import part
from jaxopt_nsg.core import random
from jaxopt_nsg.core.ledger import Ledger, Point, lowest_of
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.solver import SolverState
from jaxopt_nsg.core.status import RUNNING, Status, first_status
from jaxopt_nsg.oracles.base import Oracle
from jaxopt_nsg.oracles.verification import oracle_or_default
from jaxopt_nsg.sets.feasible import FeasibleSet
from jaxopt_nsg.solvers.global_search.restarts import LUCK, RestartedLocalSearch
from jaxopt_nsg.solvers.global_search.sources import Search, Source, Turn
from jaxopt_nsg.solvers.linear.feasible_descent import FeasibleDescent
from jaxopt_nsg.supervisor.supervised import SupervisedState

DECADES = (0.5, -3.0)
"""The candidates' lengths are ξ times powers of ten, evenly spaced over this range."""
RESTART_MOVES = 3
"""The length of the random walk to a restart."""
LEAST_PROMISE = 1e-3
"""A descent is abandoned when its next step promises less than this share of its gap to the incumbent."""
MANY_VARIABLES = 50
"""Beyond this, random moves almost never gain, and every other restart follows the smoothed gradient."""
SAMPLES, WIDTHS = 32, (0.25, 0.5)
"""The gradients along its chord, and the range of the chord's half length as a share of the reach."""
LEGS, POINTS_PER_LEG = 8, 8
"""Its scan projects the end of each leg, and evaluates this many points on the way there."""
PATIENCE = 40
COSTLY_VARIABLES, COSTLY_PATIENCE = 200, 4
"""The failed restarts in a row that end a solve, and the fewer that do beyond this size."""
LARGEST_BATCH = 2**26


@pytree
class Perturbations(Source):
    """Go on from the lowest candidate around the incumbent. If none gains, restart or end the search.

    It opens no new round, so the round's failures are the incumbent's. Its state is the set's state there.
    """

    descent: FeasibleDescent
    k_sto: int = static()
    a: Any
    patience: Any

    def step(self, objective: Objective, search: Search, own: Any, ledger: Ledger) -> Turn:
        polytope, best = self.descent.feasible_set(objective), search.incumbent.point
        set_state = select(jnp.all(search.polish.best.x == best.x), _set_state(search), own)
        xi_k = xi(self.a, ledger.nfev.astype(objective.dtype))
        key, ledger = ledger.draw_quickly()
        lengths = xi_k * np.logspace(*DECADES, self.k_sto, dtype=objective.dtype)
        candidates = polytope.sample_near(set_state, best.x, key, lengths)
        lowest, ledger = _evaluate_lowest(objective, candidates, ledger)

        goal = best.value - search.incumbent.rounding(objective, search.first_value) - LUCK * search.sigma
        gains = lowest.value < goal
        # A trial of a line search may have been lower still. The record knows no merit function.
        has_missed = objective.merit is None and ~ledger.noisy & (ledger.best.value < goal)
        patience = PATIENCE if objective.size <= COSTLY_VARIABLES else COSTLY_PATIENCE
        patience = patience if self.patience is None else self.patience
        ends = ~gains & (search.round.failures - has_missed >= patience)
        ending = jnp.where(search.incumbent.status == RUNNING, Status.STALLED, search.incumbent.status)

        def walk(ledger: Ledger) -> tuple[Array, Ledger]:
            key, ledger = ledger.draw_quickly()
            return polytope.random_walk(set_state, best.x, key, jnp.full(RESTART_MOVES, xi_k)), ledger

        def restart(_: Any) -> tuple[Array, Ledger]:
            if objective.size <= MANY_VARIABLES:
                return walk(ledger)
            oracle = oracle_or_default(self.descent.oracle, objective)
            follow = partial(_follow_smoothed_gradient, polytope, oracle, set_state, best.x)
            return jax.lax.cond(search.round.failures % 2, walk, follow, ledger)

        # A search that ends still proposes its answer, in case it is resumed with a tighter tol.
        x = jnp.where(gains, lowest.x, jnp.where(has_missed, ledger.best.x, best.x))
        x, spent = when(~(gains | has_missed | ends), restart, (x, ledger))
        proposed = search.having_seen(lowest, spent).proposing(x)
        return replace(proposed, status=first_status((ends, ending))), set_state, spent

    def init(self, objective: Objective, x: Array) -> None:
        """`SPRGB` fills it in from phase one."""

    def cost(self, objective: Objective, own: Any, ledger: Ledger) -> Any:
        if objective.size <= MANY_VARIABLES:
            return self.k_sto
        oracle = oracle_or_default(self.descent.oracle, objective)
        gradient = oracle.cost(objective, oracle.init(objective, jnp.ones(objective.size, objective.dtype)))
        return self.k_sto + SAMPLES * (1 + gradient) + LEGS * POINTS_PER_LEG

    def check(self, objective: Objective) -> None:
        check_batch(self.k_sto, objective)

    def abandons(self, objective: Objective, search: Search, polish: SolverState) -> Array:
        gap = polish.best.value - search.incumbent.point.value
        return jnp.isfinite(gap) & (polish.promise < LEAST_PROMISE * gap)


@part
class SPRGB(RestartedLocalSearch):
    """Every start but `x0` is feasible, so only the first descent needs phase one."""

    local: Any

    def init(self, objective: Objective, x: Array) -> Search:
        search = super().init(objective, x)
        return replace(search, sources=(_set_state(search),))

    def polish_from_start(self, objective: Objective, search: Search) -> SupervisedState:
        descent, set_state = self.local.method, search.sources[0]
        objective = replace(objective, scale=descent.feasible_set(objective).scale_of(set_state))
        return self.local.around(objective, descent.start_at(objective, search.start, set_state))

    def gives_up(self, search: Search) -> Array:
        """A restart needs a feasible point with a value."""
        return (search.polish.status == Status.INFEASIBLE) | jnp.isinf(search.incumbent.point.value)


def _set_state(search: Search) -> Any:
    return search.polish.method.feasible_step.set_state


def _follow_smoothed_gradient(
    polytope: FeasibleSet, oracle: Oracle, set_state: Any, x: Array, ledger: Ledger
) -> tuple[Array, Ledger]:
    """Average the gradient over a long random chord, and scan the feasible path that it points along."""
    objective, reach = polytope.objective, polytope.reach(set_state, x)
    key, ledger = ledger.draw_quickly()
    (width,), signs = random.uniform(key, x.dtype, (1,), x.shape)
    half = jnp.sign(signs - 0.5) * reach * (WIDTHS[0] + width * (WIDTHS[1] - WIDTHS[0]))
    start, end = jax.lax.map(lambda step: polytope.project(set_state, x, step), jnp.stack([-half, half]))

    def add_gradient(carry: tuple[Array, Ledger], share: Array) -> tuple[tuple[Array, Ledger], None]:
        (total, ledger), x = carry, objective.clip(start + share * (end - start))
        site, ledger = oracle.visit(objective, x, ledger)
        estimate, _, ledger = oracle.estimate(objective, site, oracle.init(objective, x), ledger)
        # A window that fades out smoothly lets far less of a ripple through than a flat one.
        term = jnp.sin(jnp.pi * share) ** 4 * estimate.gradient
        return (total + jnp.where(jnp.isfinite(term), term, 0), ledger), None

    shares = lambda count: jnp.arange(1, count + 1, dtype=x.dtype) / count
    midpoints, centre = shares(SAMPLES) - 0.5 / SAMPLES, (start + end) / 2
    (gradient, ledger), _ = jax.lax.scan(add_gradient, (jnp.zeros_like(x), ledger), midpoints)
    direction = polytope.along_equalities(set_state, -gradient)
    direction /= max_abs(direction / jnp.where(reach > 0, reach, jnp.inf))
    direction = jnp.where(jnp.isfinite(direction), direction, 0)

    def scan_leg(carry: tuple[Array, Ledger], share: Array) -> tuple[tuple[Array, Ledger], Point]:
        (start, ledger), end = carry, polytope.project(set_state, centre, share * direction)
        xs = start[None, :] + shares(POINTS_PER_LEG)[:, None] * (end - start)[None, :]
        lowest, ledger = _evaluate_lowest(objective, xs, ledger)
        return (end, ledger), lowest

    (_, ledger), lowest = jax.lax.scan(scan_leg, (centre, ledger), shares(LEGS))
    return lowest_of(lowest).x, ledger


def _evaluate_lowest(objective: Objective, xs: Array, ledger: Ledger) -> tuple[Point, Ledger]:
    """Evaluate feasible points as one batch."""
    if objective.merit is not None:
        points, ledger = objective.evaluate_many(xs, ledger)
        return lowest_of(points), ledger
    # Only the lowest needs its constraints' values.
    points, ledger = replace(objective, constraints=None).probe(xs, ledger)
    lowest = lowest_of(points)
    values = None if objective.constraints is None else objective.constraints.at(lowest.x, lowest.aux)
    point = objective.assemble(lowest.x, lowest.fun, lowest.aux, values)
    return point, ledger.record(point)


def xi(a: Any, k: Array) -> Array:
    """The paper's ξₖ = √(a / log(k + 2))."""
    return jnp.sqrt(a / jnp.log(k + 2))


def check_batch(candidates: int, objective: Objective) -> None:
    if candidates * objective.size > LARGEST_BATCH:
        raise ValueError(f"candidates times the number of variables must be at most {LARGEST_BATCH:,}.")
