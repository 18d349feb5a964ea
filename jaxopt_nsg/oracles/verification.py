"""An oracle as a descent uses it: on the smooth part of f, within its rows, and checked if it is partial.

One SPSA pair may be orthogonal to the gradient, and cannot tell which bounds hold. So before a method
believes it, to claim or to give up, it asks for the *reference*: central differences in every variable.
"""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.pytree import pytree
from jaxopt_nsg.core.ledger import Ledger, Point
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.solver import Solver
from jaxopt_nsg.oracles.base import Estimate, Oracle, Site
from jaxopt_nsg.oracles.exact import Autodiff
from jaxopt_nsg.oracles.feasible_probes import AlongRows, keeps_rows
from jaxopt_nsg.oracles.finite_difference import FiniteDifference, finite_difference
from jaxopt_nsg.oracles.probing import finest_width
from jaxopt_nsg.oracles.spsa import SPSA


@pytree
class VerifiedState:
    inner: Any
    is_due: Any = None
    was_used: Any = None
    """Whether the next estimate is the reference, and whether the last was. None if there is none."""
    held: Any = None
    """In a box: the variables that the last reference found held at a bound."""
    age: Any = None
    """The steps since then."""


Estimated = tuple[Estimate, VerifiedState, Ledger]


@dataclass(frozen=True)
class Verified:
    oracle: Oracle
    objective: Objective

    def init(self, x: Array) -> VerifiedState:
        inner, no = self.oracle.init(self.objective, x), jnp.asarray(False)
        held = None if self.objective.box is None else jnp.zeros(x.shape, bool)
        is_partial = self.oracle.partial(self.objective)
        return VerifiedState(inner, no, no, held, jnp.int32(0)) if is_partial else VerifiedState(inner)

    def cost(self, state: VerifiedState) -> Any:
        own, reference = self.oracle.cost(self.objective, state.inner), jnp.int32(2 * self.objective.size)
        return own if state.is_due is None else jnp.where(state.is_due, reference, own).astype(jnp.int32)

    def estimate(self, site: Site, state: VerifiedState, ledger: Ledger) -> Estimated:
        if self.oracle.exact:
            estimate, inner, ledger = self.oracle.estimate(self.objective, site, state.inner, ledger)
            return estimate, replace(state, inner=inner), ledger
        objective, point = self.objective.smooth_part(site.point)
        objective, site = _linearised(objective, point), replace(site, point=point)
        if keeps_rows(objective):
            objective = AlongRows.around(objective, site.point, moves_all=isinstance(self.oracle, SPSA))
        elif state.held is not None:
            # Only a solver that watches the bounds can tell when a variable has left one.
            site = replace(site, held=state.held & (state.age > 0))

        def own() -> Estimated:
            estimate, inner, spent = self.oracle.estimate(objective, site, state.inner, ledger)
            return self._completed(estimate), replace(state, inner=inner), spent

        def reference() -> Estimated:
            central = FiniteDifference(2, finest_width(objective, point.x))
            estimate, _, spent = central.estimate(objective, site, state.inner, ledger)
            held = None if state.held is None else objective.room_downhill(point.x, estimate.gradient) == 0
            following = replace(state, is_due=jnp.asarray(False), held=held, age=jnp.int32(0))
            return self._completed(estimate), following, spent

        estimate, following, spent = (
            own() if state.is_due is None else jax.lax.cond(state.is_due, reference, own)
        )
        estimate = objective.in_axes(estimate) if isinstance(objective, AlongRows) else estimate
        return estimate, replace(following, was_used=state.is_due), spent

    def blank(self, x: Array) -> Estimate:
        """Zeros in the structure of an estimate."""
        zeros = Estimate(jnp.zeros_like(x))
        return zeros if self.oracle.exact else self._completed(zeros)

    def is_whole(self, state: VerifiedState) -> Any:
        """Whether the last estimate explored every direction."""
        return state.was_used is None or state.was_used

    def after_trial(self, state: VerifiedState, before: VerifiedState) -> VerifiedState:
        """An estimate at a rejected point does not change how good the one at x is."""
        return replace(state, was_used=before.was_used)

    def follow(self, state: VerifiedState, x: Array, step: Array) -> VerifiedState:
        return replace(state, inner=self.oracle.follow(self.objective, state.inner, x, step))

    def watch_bounds(self, state: VerifiedState, x: Array, allowed: Array) -> VerifiedState:
        """On a bound, a partial oracle asks for the reference every 2n steps."""
        if state.held is None:
            return state
        on_bound = jnp.minimum(*self.objective.room(x)) == 0
        asks = allowed & jnp.any(on_bound) & (state.age >= 2 * self.objective.size)
        return replace(state, is_due=state.is_due | asks, held=state.held & on_bound, age=state.age + 1)

    def refine(self, state: VerifiedState, x: Array, factor: Any) -> tuple[VerifiedState, Any]:
        """Ask for a better estimate, with probes narrower by `factor`. Also tell whether there is one."""
        inner, is_narrower = self.oracle.narrow(self.objective, state.inner, x, factor)
        if state.is_due is None:
            return VerifiedState(inner), is_narrower
        return replace(state, inner=inner, is_due=jnp.asarray(True)), ~state.was_used

    def _completed(self, estimate: Estimate) -> Estimate:
        """Both estimates need one structure, whatever the oracle leaves out."""
        error = jnp.zeros_like(estimate.gradient) if estimate.error is None else estimate.error
        sketch = estimate.gradient if estimate.sketch is None else estimate.sketch
        return Estimate(estimate.gradient, error, sketch if self.oracle.partial(self.objective) else None)


def _linearised(objective: Objective, point: Point) -> Objective:
    """With a merit function that has the same gradient at `point`, and no kinks to mislead probes."""
    merit = objective.merit
    if merit is None or objective.units is None:
        return objective
    value, change = jax.linearize(merit, point.fun, point.constraints)
    difference = lambda new, old: jax.tree.map(jnp.subtract, new, old)
    tangent = lambda *rows: value + change(*difference(rows, (point.fun, point.constraints)))
    # Stochastic approximation does not evaluate the point itself.
    return replace(objective, merit=lambda *rows: jnp.where(point.is_defined, tangent(*rows), merit(*rows)))


def exact_oracle(solver: Solver, objective: Objective) -> Oracle | None:
    """The solver's, if all of its are exact. One that estimates may be there because JAX's is wrong."""
    oracles = [oracle_or_default(oracle, objective) for oracle in solver.oracles]
    return oracles[0] if oracles and all(oracle.exact for oracle in oracles) else None


def oracle_or_default(oracle: Oracle | None, objective: Objective) -> Oracle:
    """Left unset, the oracle is autodiff, or central differences for a function from outside JAX."""
    if oracle is not None:
        return oracle
    return Autodiff() if objective.is_differentiable else finite_difference()
