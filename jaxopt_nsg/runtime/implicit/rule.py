"""Derivatives of a result with respect to the problem, by the implicit function theorem.

The rule is attached to the finished result, and JAX traces it only when a derivative is asked for.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxopt_nsg.backend.tracing import Traced, standard_promotion, trace
from jaxopt_nsg.base.numerics import max_abs, nonzero
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.scaling import generic_direction
from jaxopt_nsg.core.status import Status
from jaxopt_nsg.runtime.implicit.kkt_system import KKTSystem, Residuals
from jaxopt_nsg.runtime.result import Result

NEAR = 0.01
"""A point is not the minimiser if a Newton step would move it by more than this share of its scale."""


class Data(NamedTuple):
    """All that a solution depends on."""

    fun: list[Any]
    constraints: list[Any]
    sides: tuple[Array, Array]
    bounds: tuple[Array, Array] | None
    others: list[Any]
    """Every input of the solve. The start and the settings matter only if it has failed."""
    scales: Array


class Solution(NamedTuple):
    x: Array
    fun: Array
    multipliers: Array | None
    aux: Any
    columns: Array | None
    """Of a fit's Jacobian."""


def differentiable(solve: Callable[[], Result], objective: Objective, solver: Any, x0: Array) -> Result:
    """`solve()`, with derivatives of `x`, `fun`, `multipliers` and `aux`."""
    traced = trace(solve)
    result, layout, constraints = traced(), objective.model.layout, objective.constraints
    none = jnp.zeros(0, objective.dtype)
    x = layout.flatten(result.x)
    data = Data(
        objective.model.traced.constants,
        [] if constraints is None else constraints.values.constants,
        (none, none) if constraints is None else (constraints.lower, constraints.upper),
        None if objective.box is None else tuple(objective.box),
        traced.constants,
        jax.lax.stop_gradient(jnp.maximum(objective.lengths(x0), jnp.abs(x - x0))),
    )
    # The rule may be traced after this call has ended, so it must hold none of this call's values.
    bare = lambda function: replace(function, constants=[])
    values = None if constraints is None else bare(constraints.values)
    reads_outputs = constraints is not None and constraints.reads_outputs
    problem = _Problem(bare(objective.model.traced), values, reads_outputs, _obstacle(objective, solver))

    @jax.custom_jvp
    def attach(solution: Solution, converged: Array, tol: Array, data: Data) -> Solution:
        return solution

    @standard_promotion()
    def rule(primals: Any, tangents: Any) -> tuple[Solution, Solution]:
        solution = attach(*primals)
        _, converged, tol, data = primals
        return solution, problem.tangent(solution, converged, tol, data, change=tangents[3])

    attach.defjvp(rule, symbolic_zeros=True)
    columns = result.jac and result.jac.columns
    solution = Solution(x, result.fun, result.multipliers, result.aux, columns)
    solution = attach(solution, result.status == Status.CONVERGED, objective.limits.tol, data)
    jac = result.jac and replace(result.jac, columns=solution.columns)
    x = layout.unflatten(solution.x)
    return replace(result, x=x, fun=solution.fun, multipliers=solution.multipliers, aux=solution.aux, jac=jac)


def _obstacle(objective: Objective, solver: Any) -> str | None:
    projects = lambda part: getattr(part, "projection", None) is not None
    if objective.model.has_key:
        return "with has_key=True. Fix the random draws, and pass them in args"
    if not objective.is_differentiable:
        return "for a black box. Take differences of whole solves"
    if objective.grid is not None:
        return "with discrete variables. Solve again with them fixed by their bounds"
    if objective.model.residuals is not None and objective.model.residuals.fit.is_front:
        return "for a front. Differentiate one of its points, as the solution of a constrained problem"
    if objective.proximal is not None:
        return "with a regularizer or a ConvexSet. State the problem with bounds and rows"
    if any(map(projects, jax.tree.leaves(solver, is_leaf=projects))):
        return "with projection=. State the set as bounds or constraints"
    return None


class _Active(NamedTuple):
    """Which constraints and variables are held: -1 at the lower side, 1 at the upper, 0 at neither."""

    rows: Array
    variables: Array


def _active_side(value: Array, force: Array, sides: tuple[Array, Array]) -> Array:
    lower, upper = sides
    return jnp.where((force > upper - value) | (lower == upper), 1, jnp.where(force < lower - value, -1, 0))


def _gaps(value: Array, held: Array, sides: tuple[Array, Array]) -> Array:
    return jnp.where(held == 0, 0, value - jnp.where(held > 0, sides[1], jnp.where(held < 0, sides[0], 0)))


@dataclass(frozen=True)
class _Problem:
    model: Traced
    constraints: Traced | None
    reads_outputs: bool
    obstacle: str | None

    def tangent(self, solution: Solution, converged: Array, tol: Array, data: Data, change: Data) -> Solution:
        if self.obstacle is not None:
            raise NotImplementedError(
                f"Derivatives of a solution are unsupported {self.obstacle}. If the solve is meant to be "
                "a constant, apply jax.lax.stop_gradient to its inputs."
            )
        x, multipliers, active, is_minimiser = self._refine(solution, tol, data)
        curvature = self._curvature(x, multipliers, active, data)
        of_set = (change.constraints, change.sides, change.bounds, change.fun * self.reads_outputs)
        moves_set = bool(_moved(of_set))
        residuals = _derivative(lambda data: self._residuals(x, multipliers, active, data), data, change)
        dx, dmultipliers = curvature.step(residuals, moves_set=moves_set)

        # At a stationary point the value does not feel x move, so it needs no Hessian.
        dfun = _derivative(lambda data: self._lagrangian(x, multipliers, active, data), data, change)
        if _moved(change.bounds):
            gradient = self._residuals(x, multipliers, active, data).gradient
            dfun += jnp.where(active.variables == 0, 0, gradient) @ residuals.shift
        aux = lambda inputs: self.model.apply(inputs[1], inputs[0], None)[1]
        daux = _derivative(aux, (x, data.fun), (dx, change.fun)) if solution.aux is not None else None
        dcolumns = None
        if solution.columns is not None:
            dcolumns = _derivative(lambda inputs: self._columns(*inputs), (x, data.fun), (dx, change.fun))

        exists = converged & is_minimiser & ~(moves_set & curvature.has_repeats)
        anything = sum(jnp.sum(leaf).real.astype(x.dtype) for leaf in _moved(change))

        def unless(holds: Array, tangent: Array) -> Array:
            """NaN where `holds` fails, in forward and in reverse mode, for every input that moves."""
            return tangent + (jnp.where(holds, 0, jnp.nan).astype(x.dtype) * anything).astype(tangent.dtype)

        unique = exists & curvature.is_isolated
        return Solution(
            unless(unique, dx),
            unless(exists, dfun),
            None if solution.multipliers is None else unless(unique & ~curvature.has_repeats, dmultipliers),
            jax.tree.map(lambda leaf: unless(unique, leaf) if _moves(leaf) else leaf, daux),
            None if dcolumns is None else unless(unique, dcolumns),
        )

    def _columns(self, x: Array, constants: list[Any]) -> Array:
        jacobian = jax.jacfwd if self.model.has_forward_mode else jax.jacrev
        return jacobian(lambda x: self.model.apply(constants, x, None)[1].residuals)(x).T

    def _values(self, x: Array, data: Data) -> Array:
        if self.constraints is None:
            return x[:0]
        aux = self.model.apply(data.fun, x, None)[1] if self.reads_outputs else None
        return self.constraints.apply(data.constraints, x, aux)

    def _lagrangian(self, x: Array, multipliers: Array, active: _Active, data: Data) -> Array:
        gaps = _gaps(self._values(x, data), active.rows, data.sides)
        return self.model.apply(data.fun, x, None)[0] + multipliers @ gaps

    def _residuals(self, x: Array, multipliers: Array, active: _Active, data: Data) -> Residuals:
        return Residuals(
            jax.grad(self._lagrangian)(x, multipliers, active, data),
            _gaps(self._values(x, data), active.rows, data.sides),
            jnp.zeros_like(x) if data.bounds is None else -_gaps(x, active.variables, data.bounds),
        )

    def _curvature(self, x: Array, multipliers: Array, active: _Active, data: Data) -> KKTSystem:
        gradient = lambda x: jax.grad(self._lagrangian)(x, multipliers, active, data)
        hessian_times = lambda v: jax.jvp(gradient, (x,), (v,))[1]
        jacobian = jax.jacrev(self._values)(x, data)
        return KKTSystem(hessian_times, jacobian, active.rows != 0, active.variables == 0, data.scales)

    def _refine(self, solution: Solution, tol: Array, data: Data) -> tuple[Array, Array, _Active, Array]:
        """Find what is active, and take one Newton step, so that the derivative is more exact than `tol`."""
        x = solution.x
        multipliers, active = jax.lax.stop_gradient(self._find_active(x, solution.multipliers, data))
        curvature = self._curvature(x, multipliers, active, data)
        dx, dmultipliers = curvature.step(self._residuals(x, multipliers, active, data))
        steps = curvature.is_isolated & jnp.all(jnp.isfinite(dx))
        dx, dmultipliers = jnp.where(steps, dx, 0), jnp.where(steps, dmultipliers, 0)
        is_near = max_abs(dx / data.scales) <= jnp.maximum(NEAR, tol**0.5)
        x += dx
        if data.bounds is not None:
            x += jax.lax.stop_gradient(jnp.clip(x, *data.bounds) - x)
        return x, multipliers + dmultipliers, active, is_near & jnp.logical_not(curvature.is_saddle)

    def _find_active(self, x: Array, multipliers: Any, data: Data) -> tuple[Array, _Active]:
        x, multipliers, data = jax.lax.stop_gradient((x, multipliers, data))
        bounds = (x - jnp.inf, x + jnp.inf) if data.bounds is None else data.bounds
        slopes_at, scales = jax.grad(lambda x: self.model.apply(data.fun, x, None)[0]), data.scales
        gradient, curvatures = jax.jvp(slopes_at, (x,), (scales * generic_direction(x),))
        values, jacobian = self._values(x, data), jax.jacrev(self._values)(x, data)
        # How much f and each row change over the scales turns a force into a distance.
        finite_curvatures = jnp.nan_to_num(curvatures, posinf=0, neginf=0)
        size = nonzero(max_abs((jnp.abs(gradient) + jnp.abs(finite_curvatures)) * scales))
        row_sizes = nonzero(jnp.abs(jacobian) @ scales)
        if multipliers is None:
            margin = jnp.finfo(x.dtype).eps ** 0.5
            touches = lambda v, sides, size: jnp.minimum(v - sides[0], sides[1] - v) <= margin * size
            free = jnp.where(touches(x, bounds, scales), 0, scales)
            rows = jnp.where(touches(values, data.sides, row_sizes), 1 / row_sizes, 0)
            inverse = jnp.linalg.pinv(rows[:, None] * jacobian * free[None, :])
            multipliers = -(gradient * free) @ inverse * rows
        held = _active_side(values, multipliers * row_sizes / size * row_sizes, data.sides)
        multipliers = jnp.where(held == 0, 0, multipliers)
        gradient += multipliers @ jnp.where(held[:, None] == 0, 0, jacobian)
        return multipliers, _Active(held, _active_side(x, -gradient * scales / size * scales, bounds))


def _moved(change: Any) -> list[Array]:
    return [leaf for leaf in jax.tree.leaves(change) if _moves(leaf)]


def _moves(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


def _derivative(function: Callable[[Any], Any], inputs: Any, change: Any) -> Any:
    """`jax.jvp` in the inputs that move. Multiplying by the zeros of the others could give NaN."""
    leaves, tree = jax.tree.flatten(inputs)
    moves = [_moves(tangent) for tangent in jax.tree.leaves(change)]

    def of_moving(moving: list[Array]) -> Any:
        new = iter(moving)
        merged = [next(new) if m else v for v, m in zip(leaves, moves, strict=True)]
        return function(jax.tree.unflatten(tree, merged))

    return jax.jvp(of_moving, ([v for v, m in zip(leaves, moves, strict=True) if m],), (_moved(change),))[1]
