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
from jaxopt_nsg.oracles.finite_difference import finite_difference, probe_axes
from jaxopt_nsg.oracles.probing import finest_width, value_error
from jaxopt_nsg.oracles.spsa import SPSA


@pytree
class Reference:
    is_due: Array
    was_used: Array
    held: Any
    """In a box: the variables that the last reference found held at a bound."""
    age: Array
    """The steps since then."""


@pytree
class VerifiedState:
    inner: Any
    reference: Reference | None
    """None unless the oracle is partial."""


@dataclass(frozen=True)
class Verified:
    oracle: Oracle
    objective: Objective

    def init(self, x: Array) -> VerifiedState:
        reference, no = None, jnp.asarray(False)
        if self.oracle.partial(self.objective):
            held = None if self.objective.box is None else jnp.zeros(x.shape, bool)
            reference = Reference(no, no, held, jnp.int32(0))
        return VerifiedState(self.oracle.init(self.objective, x), reference)

    def cost(self, state: VerifiedState) -> Any:
        own = self.oracle.cost(self.objective, state.inner)
        if state.reference is None:
            return own
        return jnp.where(state.reference.is_due, 2 * self.objective.size, own).astype(jnp.int32)

    def estimate(
        self, site: Site, state: VerifiedState, ledger: Ledger
    ) -> tuple[Estimate, VerifiedState, Ledger]:
        if self.oracle.exact:
            estimate, inner, ledger = self.oracle.estimate(self.objective, site, state.inner, ledger)
            return estimate, replace(state, inner=inner), ledger
        objective, point = self.objective.smooth_part(site.point)
        objective, site = _linearised(objective, point), replace(site, point=point)
        if keeps_rows(objective):
            objective = AlongRows.around(objective, site.point, moves_all=isinstance(self.oracle, SPSA))
        probing = replace(self, objective=objective)
        own = lambda: probing._own(site, state, ledger)
        reference = lambda: probing._reference(site, state, ledger)
        due = state.reference and state.reference.is_due
        estimate, state, ledger = own() if due is None else jax.lax.cond(due, reference, own)
        return objective.in_axes(estimate) if isinstance(objective, AlongRows) else estimate, state, ledger

    def blank(self, x: Array) -> Estimate:
        """Zeros in the structure of an estimate."""
        zeros = Estimate(jnp.zeros_like(x))
        return zeros if self.oracle.exact else self._completed(zeros)

    def is_whole(self, state: VerifiedState) -> Any:
        """Whether the last estimate explored every direction."""
        return True if state.reference is None else state.reference.was_used

    def after_trial(self, state: VerifiedState, before: VerifiedState) -> VerifiedState:
        """An estimate at a rejected point does not change how good the one at x is."""
        if state.reference is None:
            return state
        return replace(state, reference=replace(state.reference, was_used=self.is_whole(before)))

    def follow(self, state: VerifiedState, x: Array, step: Array) -> VerifiedState:
        return replace(state, inner=self.oracle.follow(self.objective, state.inner, x, step))

    def watch_bounds(self, state: VerifiedState, x: Array, allowed: Array) -> VerifiedState:
        """On a bound, a partial oracle asks for the reference every 2n steps."""
        reference = state.reference
        if reference is None or reference.held is None:
            return state
        on_bound = jnp.minimum(*self.objective.room(x)) == 0
        asks = allowed & jnp.any(on_bound) & (reference.age >= 2 * self.objective.size)
        is_due, held = reference.is_due | asks, reference.held & on_bound
        return replace(state, reference=Reference(is_due, reference.was_used, held, reference.age + 1))

    def refine(self, state: VerifiedState, x: Array, factor: Any) -> tuple[VerifiedState, Any]:
        """Ask for a better estimate, with probes narrower by `factor`. Also tell whether there is one."""
        inner, is_narrower = self.oracle.narrow(self.objective, state.inner, x, factor)
        if state.reference is None:
            return VerifiedState(inner, None), is_narrower
        asked = replace(state.reference, is_due=jnp.asarray(True))
        return VerifiedState(inner, asked), ~state.reference.was_used

    def _own(
        self, site: Site, state: VerifiedState, ledger: Ledger
    ) -> tuple[Estimate, VerifiedState, Ledger]:
        reference = state.reference
        if reference is not None:
            # Only a solver that watches the bounds can tell when a variable has left one.
            if reference.held is not None and not isinstance(self.objective, AlongRows):
                site = replace(site, held=reference.held & (reference.age > 0))
            reference = replace(reference, was_used=jnp.asarray(False))
        estimate, inner, ledger = self.oracle.estimate(self.objective, site, state.inner, ledger)
        return self._completed(estimate), VerifiedState(inner, reference), ledger

    def _reference(
        self, site: Site, state: VerifiedState, ledger: Ledger
    ) -> tuple[Estimate, VerifiedState, Ledger]:
        assert state.reference is not None
        objective, x, held = self.objective, site.point.x, state.reference.held
        table, ledger = probe_axes(objective, site.point, ledger, 2, finest_width(objective, x))
        estimate = Estimate(table.slopes[0], table.error(value_error(objective, site))[0])
        if held is not None:
            held = jnp.where(estimate.gradient > 0, *objective.room(x)) == 0
        reference = Reference(jnp.asarray(False), jnp.asarray(True), held, jnp.int32(0))
        return self._completed(estimate), replace(state, reference=reference), ledger

    def _completed(self, estimate: Estimate) -> Estimate:
        """Both estimates need one structure, whatever the oracle leaves out."""
        error = jnp.zeros_like(estimate.gradient) if estimate.error is None else estimate.error
        sketch = estimate.gradient if estimate.sketch is None else estimate.sketch
        return Estimate(estimate.gradient, error, sketch if self.oracle.partial(self.objective) else None)


def _linearised(objective: Objective, point: Point) -> Objective:
    """With a merit function that has the same gradient at `point`, and no kinks to mislead probes."""
    if objective.merit is None or objective.units is None:
        return objective
    value, change = jax.linearize(objective.merit, point.fun, point.constraints)
    difference = lambda new, old: jax.tree.map(jnp.subtract, new, old)
    tangent = lambda *rows: value + change(*difference(rows, (point.fun, point.constraints)))
    return replace(objective, merit=tangent)


def exact_oracle(solver: Solver, objective: Objective) -> Oracle | None:
    """The solver's, if all of its are exact. One that estimates may be there because JAX's is wrong."""
    oracles = [oracle_or_default(oracle, objective) for oracle in solver.oracles]
    return oracles[0] if oracles and all(oracle.exact for oracle in oracles) else None


def oracle_or_default(oracle: Oracle | None, objective: Objective) -> Oracle:
    """Left unset, the oracle is autodiff, or central differences for a function from outside JAX."""
    if oracle is not None:
        return oracle
    return Autodiff() if objective.is_differentiable else finite_difference()
