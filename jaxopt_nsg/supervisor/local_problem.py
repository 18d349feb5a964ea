"""A problem as the supervisor sees it: which constraints count, and where its derivatives come from."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.pytree import select, when
from jaxopt_nsg.core.ledger import Ledger, Point
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.solver import Solver
from jaxopt_nsg.inputs.bounds import Box
from jaxopt_nsg.inputs.constraints import LinearConstraint
from jaxopt_nsg.inputs.matrices import SparseMatrix, is_jax_sparse
from jaxopt_nsg.oracles.base import Estimate, Oracle
from jaxopt_nsg.oracles.feasible_probes import AlongRows, keeps_rows
from jaxopt_nsg.oracles.intervals import ORDER, Intervals, measure
from jaxopt_nsg.oracles.jacobian import Derivatives, visit_rows
from jaxopt_nsg.oracles.verification import exact_oracle
from jaxopt_nsg.supervisor.face import Face, open_face
from jaxopt_nsg.supervisor.prox_face import ProxFace

MOST_AXES = 100
"""Up to this many variables every direction is measured. Beyond, conjugate gradients choose a few."""
LARGEST_TABLEAU = 2**18
"""Linear rows with more entries than this are projected onto, and not eliminated."""


@dataclass(frozen=True)
class LocalProblem:
    objective: Objective
    method: Solver

    @cached_property
    def oracle(self) -> Oracle | None:
        return exact_oracle(self.method, self.objective)

    @cached_property
    def sides(self) -> Box | None:
        """Of the rows. Under a merit function only those count that the method keeps by itself."""
        rows = self.objective.constraints
        if rows is None or self.objective.has_open_constraints:
            return None if rows is None else Box(rows.lower, rows.upper)
        if self.method.onto_linear_rows(self.objective) is None or not rows.is_linear.any():
            return None
        is_kept = rows.is_linear
        return Box(jnp.where(is_kept, rows.lower, -jnp.inf), jnp.where(is_kept, rows.upper, jnp.inf))

    @property
    def has_curved_rows(self) -> bool:
        rows = self.objective.constraints
        return rows is not None and self.objective.has_open_constraints and not rows.is_linear.all()

    @property
    def has_prox_face(self) -> bool:
        if self.objective.proximal is not None:
            return any(term.weights is None for term in self.objective.proximal.terms)
        is_large = self.sides is not None and self.sides.lower.size * self.objective.size > LARGEST_TABLEAU
        return is_large and not self.has_curved_rows

    @property
    def is_dense(self) -> bool:
        return self.objective.size <= MOST_AXES and not self.has_prox_face

    @property
    def has_gradients(self) -> bool:
        """Whether each probe has a gradient, exact or not."""
        return self.oracle is not None or not self.is_dense

    @property
    def takes_differences(self) -> bool:
        """Whether differences along the axes are needed, for the probes or to find the face."""
        needs_slopes = self.sides is not None or self.objective.proximal is not None
        return self.oracle is None and (needs_slopes or not self.is_dense)

    @property
    def gradient_cost(self) -> int:
        if self.oracle is None:
            return ORDER * self.objective.size * self.takes_differences
        return self.oracle.cost(self.objective, self.oracle.init(self.objective, self.objective.bounds.lower))

    def blank(self, x: Array) -> Derivatives:
        jacobian = None
        if self.has_curved_rows:
            assert self.sides is not None
            jacobian = jnp.zeros((self.sides.lower.size, x.size), x.dtype)
        return Derivatives(jnp.zeros_like(x), jacobian, None if self.oracle else jnp.zeros_like(x))

    def visit(
        self,
        x: Array,
        known: Point,
        needs_value: Any,
        needs_slopes: Any,
        intervals: Any,
        noise: Array,
        ledger: Ledger,
    ) -> tuple[Point, Derivatives, Any, Ledger]:
        """Evaluate `x`, unless it is the `known` point. An exact oracle always gives the derivatives too."""
        objective = self.objective
        if self.oracle is not None and self.has_curved_rows:
            point, differentiate, ledger = visit_rows(objective, self.oracle, x, ledger)
            slopes, ledger = differentiate(ledger)
            return point, Derivatives(slopes[0], slopes[1:]), None, ledger
        if self.oracle is not None:
            site, ledger = self.oracle.visit(objective, x, ledger)
            unused = self.oracle.init(objective, x)
            estimate, _, ledger = self.oracle.estimate(objective, site, unused, ledger)
            return site.point, Derivatives(estimate.gradient), None, ledger
        point, ledger = when(needs_value, lambda carry: objective.evaluate(x, carry[1]), (known, ledger))
        found = (self.blank(x), intervals, ledger)
        if self.takes_differences:
            is_due = needs_slopes & point.is_defined
            found = when(is_due, lambda _: self._differences(point, noise, *found[1:]), found)
        return point, *found

    def _differences(
        self, point: Point, noise: Array, intervals: Intervals, ledger: Ledger
    ) -> tuple[Derivatives, Intervals, Ledger]:
        objective = self.objective
        if keeps_rows(objective):
            objective = AlongRows.around(objective, point, moves_all=False)
        found, intervals, ledger = measure(
            objective, intervals, point, ledger, rows=self.has_curved_rows, noise=noise
        )
        estimate = Estimate(found.slopes[0], found.errors[0])
        if isinstance(objective, AlongRows):
            estimate = objective.in_axes(estimate)
        jacobian = select(jnp.abs(found.slopes) > found.errors, found.slopes, 0 * found.slopes)[1:]
        of_rows = jacobian if self.has_curved_rows else None
        found_here = Derivatives(estimate.gradient, of_rows, estimate.error)
        return found_here, intervals, ledger

    def jacobian(self, found: Derivatives) -> Array:
        rows, n = self.objective.constraints, self.objective.size
        assert rows is not None
        if self.has_curved_rows:
            return found.jacobian
        blocks = [
            _dense(part.A) if isinstance(part, LinearConstraint) else jnp.zeros((count, n))
            for part, count in zip(rows.parts, rows.counts, strict=True)
        ]
        return jnp.concatenate([jnp.asarray(block, self.objective.dtype) for block in blocks])

    def terms(self, found: Derivatives) -> Callable[[Array], Array]:
        """x ↦ |J| |x|: the size of what the rows are summed from."""
        assert self.objective.constraints is not None
        if not self.has_curved_rows:
            return self.objective.constraints.terms
        return lambda x: jnp.abs(found.jacobian) @ jnp.abs(x)

    def face(self, point: Point, found: Derivatives, multipliers: Any) -> Face:
        objective, sides = self.objective, self.sides
        # A variable that the bounds fix may have any slope.
        is_fixed = objective.box is not None and objective.box.lower == objective.box.upper
        found = replace(found, gradient=jnp.where(is_fixed, 0, found.gradient))
        if not self.has_prox_face:
            found = found if sides is None else replace(found, jacobian=self.jacobian(found))
            return open_face(objective, point, found, sides, multipliers)
        rows = None
        if sides is not None and objective.proximal is not None:
            rows = self.jacobian(found), Box(*(side - point.constraints for side in sides))
        return ProxFace.before_curvature(objective, point, found.gradient, rows)


def _dense(matrix: Any) -> Any:
    if isinstance(matrix, SparseMatrix):
        return matrix.csr.toarray()
    return matrix.todense() if is_jax_sparse(matrix) else matrix
