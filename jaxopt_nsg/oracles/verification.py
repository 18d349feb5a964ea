"""Any oracle, with a reference gradient for the decisions that end a run.

An estimate can vanish where the gradient does not: one SPSA pair may be orthogonal to it, wide probes
smooth it away, low orders are biased, and narrow probes may resolve nothing. So before a solver believes an
estimated gradient, to converge or to give up, it asks for fourth-order differences in every variable.
"""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.numerics import max_abs
from jaxopt_nsg.base.pytree import pytree, select
from jaxopt_nsg.core.ledger import Ledger, Point
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.scaling import is_wrong
from jaxopt_nsg.oracles.base import Estimate, Oracle, Site
from jaxopt_nsg.oracles.exact import Autodiff
from jaxopt_nsg.oracles.feasible_probes import AlongRows, keeps_rows
from jaxopt_nsg.oracles.finite_difference import finite_difference
from jaxopt_nsg.oracles.intervals import ORDER, Intervals
from jaxopt_nsg.oracles.probing import value_error
from jaxopt_nsg.oracles.spsa import SPSA


@pytree
class VerifiedState:
    inner: Any
    use_reference: Array
    """The next estimate is the reference."""
    keeps_reference: Array
    """The oracle has misled at its finest, so the reference replaces it."""
    conclusive: Array
    """The last estimate can bear a verdict."""
    intervals: Intervals
    held: Any = None
    """For a partial oracle in a box: the variables that the last reference gradient found held at a bound."""
    age: Any = None
    """The steps since then."""


@dataclass(frozen=True)
class Verified:
    """An exact oracle passes straight through, with no state."""

    oracle: Oracle
    objective: Objective

    def init(self, x: Array) -> Any:
        inner = self.oracle.init(self.objective, x)
        no = jnp.asarray(False)
        if self.oracle.exact:
            return inner
        state = VerifiedState(
            inner, no, no, no, Intervals.open(self.objective.lengths(x), jnp.zeros(1, x.dtype))
        )
        if self.oracle.partial(self.objective) and self.objective.box is not None:
            return replace(state, held=jnp.zeros(x.shape, bool), age=jnp.int32(0))
        return state

    def cost(self, state: Any) -> Any:
        if self.oracle.exact:
            return self.oracle.cost(self.objective, state)
        own = self.oracle.cost(self.objective, state.inner)
        return jnp.where(state.use_reference, ORDER * self.objective.size, own).astype(jnp.int32)

    def estimate(self, site: Site, state: Any, ledger: Ledger) -> tuple[Estimate, Any, Ledger]:
        if self.oracle.exact:
            return self.oracle.estimate(self.objective, site, state, ledger)
        objective, point = self.objective.smooth_part(site.point)
        objective, site = _linearised(objective, point), replace(site, point=point)
        if keeps_rows(objective):
            objective = AlongRows.around(objective, site.point, moves_all=isinstance(self.oracle, SPSA))
        probing = replace(self, objective=objective)
        estimate, state, ledger = jax.lax.cond(
            state.use_reference,
            lambda: probing._reference(site, state, ledger),
            lambda: probing._own(site, state, ledger),
        )
        return objective.in_axes(estimate) if isinstance(objective, AlongRows) else estimate, state, ledger

    def blank(self, x: Array) -> Estimate:
        """Zeros in the structure of an estimate."""
        zeros = Estimate(jnp.zeros_like(x))
        return zeros if self.oracle.exact else self._completed(zeros)

    def observe(self, state: Any) -> dict[str, Array]:
        return self.oracle.observe(state if self.oracle.exact else state.inner)

    def is_conclusive(self, state: Any) -> Any:
        return True if self.oracle.exact else state.conclusive

    def is_calibrating(self, state: Any) -> Any:
        """Whether the last estimate only showed that the reference needs other intervals."""
        return False if self.oracle.exact else ~state.intervals.are_settled

    def follow(self, state: Any, x: Array, step: Array) -> Any:
        if self.oracle.exact:
            return state
        return replace(state, inner=self.oracle.follow(self.objective, state.inner, x, step))

    def watch_bounds(self, state: Any, x: Array, allowed: Array) -> Any:
        """A partial oracle cannot tell which bounds hold, so ask for the reference every 2n steps."""
        if self.oracle.exact or state.held is None:
            return state
        on_bound = jnp.minimum(*self.objective.room(x)) == 0
        asks = allowed & jnp.any(on_bound) & (state.age >= 2 * self.objective.size)
        return replace(
            state, use_reference=state.use_reference | asks, held=state.held & on_bound, age=state.age + 1
        )

    def verify(self, state: Any, x: Array, *, for_good: bool = True) -> Any:
        """Ask for the reference, because an estimate looks like zero.

        With `for_good`, an oracle that said so at its finest is not asked again.
        """
        if self.oracle.exact:
            return state
        state = _reopened(state)
        if self.oracle.partial(self.objective) or not for_good:
            return replace(state, use_reference=jnp.asarray(True))
        inner, narrowed = self.oracle.narrow(self.objective, state.inner, x, 0.0)
        stays = state.keeps_reference | (jnp.logical_not(narrowed) & ~state.use_reference)
        return replace(state, inner=inner, use_reference=jnp.asarray(True), keeps_reference=stays)

    def refine(self, state: Any, x: Array, for_good: Any) -> tuple[Any, Any]:
        """Ask for a better estimate, because the last led nowhere. Also tell whether there is one."""
        if self.oracle.exact:
            return state, False
        state = _reopened(state)
        inner, narrowed = self.oracle.narrow(self.objective, state.inner, x, 0.1)
        partial = self.oracle.partial(self.objective)
        use_reference = state.use_reference | partial | jnp.logical_not(narrowed)
        stays = state.keeps_reference | (use_reference & (not partial)) | for_good
        return replace(
            state, inner=inner, use_reference=use_reference, keeps_reference=stays
        ), ~state.conclusive

    def _own(
        self, site: Site, state: VerifiedState, ledger: Ledger
    ) -> tuple[Estimate, VerifiedState, Ledger]:
        # Only a solver that watches the bounds can tell when a variable has left one.
        if state.held is not None and not isinstance(self.objective, AlongRows):
            site = replace(site, held=state.held & (state.age > 0))
        site = replace(site, lengths=state.intervals.lengths)
        estimate, inner, ledger = self.oracle.estimate(self.objective, site, state.inner, ledger)
        intervals = state.intervals.having_seen(site.point.value[None])
        return (
            self._completed(estimate),
            replace(state, inner=inner, conclusive=jnp.asarray(False), intervals=intervals),
            ledger,
        )

    def _reference(
        self, site: Site, state: VerifiedState, ledger: Ledger
    ) -> tuple[Estimate, VerifiedState, Ledger]:
        objective, x = self.objective, site.point.x
        # Rounding has to stay well below a tolerance that the user insists on.
        tol, insists = (
            jnp.maximum(objective.limits.tol, jnp.finfo(x.dtype).tiny),
            objective.limits.requires_tol,
        )
        least = jnp.minimum(
            jnp.where(insists, 8 * value_error(objective, site) / tol, 0), objective.lengths(x) / 10
        )
        found, intervals, ledger = state.intervals.measure(objective, site.point, ledger, least=least)
        conclusive = intervals.are_settled
        curvature = jnp.where(found.curvature == 0, found.faintest, found.curvature)
        settled = lambda row: jnp.where(conclusive, row[0], 0)
        estimate = Estimate(settled(found.slopes), settled(found.errors), curvature=settled(curvature))
        # With new intervals the oracle gets another chance.
        are_new = conclusive & ~state.conclusive & is_wrong(intervals.first, intervals.lengths)
        stays = state.keeps_reference & ~are_new
        state = replace(
            state,
            use_reference=stays | ~conclusive,
            keeps_reference=stays,
            conclusive=conclusive,
            intervals=intervals,
        )
        if state.held is not None:
            below, above = objective.room(x)
            held = jnp.where(estimate.gradient > 0, below, above) == 0
            state = replace(state, held=held, age=jnp.int32(0))
        return self._completed(estimate), state, ledger

    def _completed(self, estimate: Estimate) -> Estimate:
        """Both estimates need one structure, whatever the oracle leaves out."""
        error = jnp.zeros_like(estimate.gradient) if estimate.error is None else estimate.error
        sketch = estimate.gradient if estimate.sketch is None else estimate.sketch
        curvature = jnp.zeros_like(error) if estimate.curvature is None else estimate.curvature
        return Estimate(
            estimate.gradient, error, sketch if self.oracle.partial(self.objective) else None, curvature
        )


def _linearised(objective: Objective, point: Point) -> Objective:
    """With a merit function that has the same gradient at `point`, and no kinks to mislead probes."""
    if objective.merit is None or objective.units is None:
        return objective
    value, change = jax.linearize(objective.merit, point.fun, point.constraints)
    difference = lambda new, old: jax.tree.map(jnp.subtract, new, old)
    return replace(
        objective, merit=lambda *rows: value + change(*difference(rows, (point.fun, point.constraints)))
    )


def _reopened(state: VerifiedState) -> VerifiedState:
    """The run has moved since the intervals were found, so what ruled others out no longer holds."""
    intervals = state.intervals
    return replace(
        state,
        intervals=select(
            intervals.are_settled, Intervals.open(intervals.lengths, intervals.sizes), intervals
        ),
    )


def worst_optimality(objective: Objective, x: Array, estimate: Estimate) -> Array:
    """The largest that the projected gradient's entries can be, given the estimate's error."""
    gradient, error = estimate.gradient, estimate.error
    if error is None:
        return max_abs(objective.projected_gradient(x, gradient))
    above, below = (objective.projected_gradient(x, gradient + sign * error) for sign in (1, -1))
    return max_abs(jnp.maximum(jnp.abs(above), jnp.abs(below)))


def oracle_or_default(oracle: Oracle | None, objective: Objective) -> Oracle:
    """Left unset, the oracle is autodiff, or central differences for a function from outside JAX."""
    if oracle is not None:
        return oracle
    return Autodiff() if objective.is_differentiable else finite_difference()
