"""What the papers leave out of a descent: the budget, the best point, and the ends other than convergence."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, Self, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.numerics import dot, max_abs
from jaxopt_nsg.base.pytree import pytree, select, when
from jaxopt_nsg.core.ledger import Ledger, Point
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.solver import Solver, SolverState, opening
from jaxopt_nsg.core.status import RUNNING, Status, first_status
from jaxopt_nsg.core.stopping import Extent
from jaxopt_nsg.oracles.base import Oracle
from jaxopt_nsg.oracles.verification import Verified, oracle_or_default

PATIENCE = 25
"""A run ends once this many steps since its lowest point have left the value as it was."""


class Trial(NamedTuple):
    point: Point
    f: Array
    """Infinite if the value or the gradient is not finite."""
    g: Array
    has_gradient: Array
    waits: Array
    """The budget has bought the value at the start, but not its gradient."""


@pytree
class Iterate(SolverState):
    f: Array
    g: Array
    d: Array
    slope: Array
    trials: Array
    """Of this search, or -1 after a trial that waits."""
    idle: Array
    extent: Extent
    oracle_state: Any

    @property
    def at_start(self) -> Array:
        return jnp.isinf(self.f)

    def rejecting(self, trial: Trial, next_step: Array, max_trials: int) -> Self:
        trials = jnp.where(trial.waits, -1, self.trials + 1)
        status = first_status(
            (trial.waits, RUNNING),
            (self.at_start, Status.NON_FINITE),
            ((trials >= max_trials) | ~(next_step > 0), Status.STALLED),
        )
        return replace(self, best=select(self.at_start, trial.point, self.best), status=status, trials=trials)


State = TypeVar("State", bound=Iterate)


@pytree
class Bookkeeping(Solver[State]):
    """A pass is one trial of a line search."""

    oracle: Oracle | None

    def opening(self, objective: Objective, x: Array) -> dict[str, Any]:
        """The fields of `Iterate`."""
        return opening(objective, x) | {
            "f": jnp.asarray(jnp.inf, x.dtype),
            "g": jnp.zeros_like(x),
            "d": jnp.zeros_like(x),
            "slope": jnp.zeros((), x.dtype),
            "trials": jnp.int32(0),
            "idle": jnp.int32(0),
            "extent": Extent.open(objective, x),
            "oracle_state": self._gradients(objective).init(x),
        }

    def evaluate(
        self, objective: Objective, state: State, x: Array, needs_g: Callable[[Array], Array], ledger: Ledger
    ) -> tuple[Trial, State, Ledger]:
        """f at the point of the box nearest `x`, and g if that is the start or `needs_g(f)` holds."""
        gradients, x = self._gradients(objective), objective.clip(x)
        # The start's value counts only once, so that a resumed run equals an unbroken one.
        ledger = ledger.charge(values=jnp.minimum(state.trials, 0))
        site, ledger = gradients.oracle.visit(objective, x, ledger)
        f, budget = site.point.value, objective.limits.max_evals - ledger.cost
        waits = jnp.isfinite(f) & (gradients.cost(state.oracle_state) > budget)
        wanted = jnp.isfinite(f) & ~waits & (state.at_start | needs_g(f))
        skipped = gradients.blank(x), state.oracle_state, ledger
        estimate, oracle_state, ledger = when(wanted, lambda c: gradients.estimate(site, *c[1:]), skipped)
        f = jnp.where(jnp.isfinite(dot(estimate.gradient, state.d)), f, jnp.inf)
        trial = Trial(site.point, f, estimate.gradient, wanted & jnp.isfinite(f), waits)
        return trial, replace(state, oracle_state=oracle_state), ledger

    def accepting(
        self, objective: Objective, state: State, trial: Trial, d: Array, optimality: Array
    ) -> State:
        """The state at the trial, heading along `d`. The papers stop at an `optimality` of at most `tol`."""
        x, f, g, slope = trial.point.x, trial.f, trial.g, dot(trial.g, d)
        stops = optimality <= objective.limits.tol
        idle = jnp.where(f < state.best.value, 0, state.idle + (f == state.f))
        extent = state.extent.having_seen(jnp.maximum(jnp.abs(f), max_abs(g * objective.lengths(x))))
        is_best = stops | (f <= state.best.value)
        return replace(
            state,
            x=x,
            best=select(is_best, trial.point, state.best),
            optimality=jnp.where(is_best, optimality, state.optimality),
            nit=state.nit + ~state.at_start,
            status=first_status(
                (stops, Status.CONVERGED),
                (extent.is_exceeded(trial.point), Status.UNBOUNDED),
                (~(slope < 0) | (idle >= PATIENCE), Status.STALLED),
            ),
            promise=-slope,
            f=f,
            g=g,
            d=d,
            slope=slope,
            trials=jnp.int32(0),
            idle=idle,
            extent=extent,
            oracle_state=self._gradients(objective).follow(state.oracle_state, x, x - state.x),
        )

    def cost(self, objective: Objective, state: State, ledger: Ledger) -> Array:
        # The smallest budget still buys the value at the start.
        cost = self._gradients(objective).cost(state.oracle_state) + (state.trials >= 0)
        return jnp.where(ledger.nfev == 0, 1, cost)

    def observe(self, objective: Objective, state: State) -> dict[str, Array]:
        return self._gradients(objective).oracle.observe(state.oracle_state.inner) | {"x": state.x}

    @property
    def oracles(self) -> list[Any]:
        return [self.oracle]

    def _gradients(self, objective: Objective) -> Verified:
        return Verified(oracle_or_default(self.oracle, objective), objective)
