"""Derivatives of a result with respect to the problem, by the implicit function theorem.

The rule is attached to the finished result, and JAX traces it only when a derivative is asked for.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.scipy.sparse.linalg import cg
from jax.tree_util import Partial

from jaxopt_nsg.backend.tracing import Traced, standard_promotion, trace
from jaxopt_nsg.base.numerics import max_abs, nonzero
from jaxopt_nsg.base.pytree import pytree, static
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.scaling import generic_direction
from jaxopt_nsg.core.status import Status
from jaxopt_nsg.runtime.result import Result

LARGEST_DENSE = 1000
"""With more variables the Hessian is not formed, and conjugate gradients solve with it."""
NEAR = 0.01
"""A point is not the minimiser if a Newton step would move it by more than this share of its scale."""


class Residuals(NamedTuple):
    """What vanishes at a solution, or its change."""

    gradient: Array
    """Of the Lagrangian."""
    gaps: Array
    """Each constraint's value less its active side."""
    shift: Array
    """Each active bound less its variable."""


class KKTSystem:
    """The conditions linearised at a point, for a fixed choice of active bounds and constraints.

    Its matrices act on `x / scales`, since a projection would otherwise mix the variables' units.
    """

    is_isolated: Any
    is_saddle: Any

    def __init__(
        self,
        unscaled_times: Callable[[Array], Array],
        jacobian: Array,
        active: Array,
        free: Array,
        scales: Array,
    ) -> None:
        self.free, self.scales = free, scales
        self.hessian_times = lambda v: scales * unscaled_times(scales * v)
        self.jacobian = jnp.where(active[:, None], jacobian * scales[None, :], 0)
        rows = jnp.where(free[None, :], self.jacobian, 0)
        norms = nonzero(jax.lax.stop_gradient(jnp.linalg.norm(rows, axis=1)))
        # It is a pseudo-inverse, so that a constraint may repeat another.
        self.inverse = jnp.linalg.pinv(rows / norms[:, None]) / norms[None, :]
        self.has_repeats = jnp.sum(self.inverse * rows.T) < jnp.sum(active) - 0.5

        def along(v: Array) -> Array:
            return jnp.where(free, v, 0) - self.inverse @ (rows @ jnp.where(free, v, 0))

        irregular = jnp.where(free, jnp.cos(jnp.arange(free.size, dtype=rows.dtype)), 0)
        typical = jax.lax.stop_gradient(max_abs(jnp.where(free, self.hessian_times(irregular), 0)))
        typical = jnp.where(typical > 0, typical, 1)
        # Normal to the feasible directions the curvature is arbitrary. A positive one makes this invertible.
        reduced = lambda v: along(self.hessian_times(along(v))) + typical * (v - along(v))
        make = _dense_solver if free.size <= LARGEST_DENSE else _iterative_solver
        solve, self.is_isolated, self.is_saddle = make(reduced, free.size, rows.dtype)
        self.solve = lambda b: along(jax.lax.custom_linear_solve(reduced, along(b), solve, symmetric=True))

    def step(self, residuals: Residuals, *, moves_set: bool = True) -> tuple[Array, Array]:
        """The changes of x and of the multipliers that cancel `residuals`, to first order."""
        across, gradient = jnp.zeros_like(residuals.gradient), residuals.gradient * self.scales
        if moves_set:
            shift = residuals.shift / self.scales
            across = shift - self.inverse @ (residuals.gaps + self.jacobian @ shift)
            gradient += self.hessian_times(across)
        along = -self.solve(gradient)
        dx = (across + along) * self.scales
        if len(self.jacobian) == 0:
            return dx, jnp.zeros_like(residuals.gaps)
        return dx, -jnp.where(self.free, gradient + self.hessian_times(along), 0) @ self.inverse


def _dense_solver(times: Callable[[Array], Array], size: int, dtype: Any) -> tuple[Any, Array, Array]:
    matrix = jax.lax.stop_gradient(jax.lax.map(times, jnp.eye(size, dtype=dtype), batch_size=32))
    diagonal = jnp.abs(jnp.diag(matrix))
    scale = jnp.where(diagonal > 0, diagonal, 1) ** -0.5
    values, vectors = jnp.linalg.eigh(scale[:, None] * matrix * scale[None, :])
    is_isolated = values[0] > jnp.finfo(dtype).eps ** 0.7 * values[-1]
    # Along a flat valley, an inexact solution shows a slightly negative curvature.
    is_saddle = values[0] < -0.01 * max_abs(values)
    values = jnp.where(is_isolated, values, 1)
    return lambda _, b: scale * (vectors @ ((scale * b) @ vectors / values)), is_isolated, is_saddle


def _iterative_solver(times: Callable[[Array], Array], size: int, dtype: Any) -> tuple[Any, Array, Array]:
    accuracy = jnp.finfo(dtype).eps ** 0.75

    def solve(times: Callable[[Array], Array], b: Array) -> Array:
        x, _ = cg(times, b, tol=accuracy)
        is_solved = (jnp.linalg.norm(times(x) - b) <= 100 * accuracy * jnp.linalg.norm(b)) & (x @ b >= 0)
        return jnp.where(is_solved, x, jnp.nan)

    def advance(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        r, p, _, count = carry
        image = jax.lax.stop_gradient(times(p))
        following = r - (r @ r) / (p @ image) * image
        cosine = p @ image / (jnp.linalg.norm(p) * jnp.linalg.norm(image))
        return following, following + (following @ following) / (r @ r) * p, cosine, count + 1

    # From a generic right side, conjugate gradients meet any flat or negative curvature before they converge.
    b = generic_direction(jnp.zeros(size, dtype))
    is_left = lambda r: jnp.linalg.norm(r) > jnp.finfo(dtype).eps ** 0.5 * jnp.linalg.norm(b)
    goes_on = lambda carry: is_left(carry[0]) & (carry[2] > accuracy) & (carry[3] < 10 * size)
    start: tuple[Array, ...] = (b, b, jnp.ones((), dtype), jnp.int32(0))
    r, _, cosine, _ = jax.lax.while_loop(goes_on, advance, start)
    return solve, ~is_left(r) & (cosine > accuracy), cosine < -0.01


class _Solution(NamedTuple):
    x: Array
    fun: Array
    multipliers: Array | None
    aux: Any
    columns: Array | None
    """Of a fit's Jacobian."""
    history: Any
    """It describes the path, of which the conditions at the end say nothing."""


def differentiable(solve: Callable[[], Result], objective: Objective, solver: Any, x0: Array) -> Result:
    """`solve()`, with derivatives of `x`, `fun`, `multipliers` and `aux`."""
    traced, obstacle = trace(solve), _obstacle(objective, solver)
    result, layout, rows = traced(), objective.model.layout, objective.rows
    x = layout.flatten(result.x)
    # The rule may be traced after this call has ended, so this call's values must reach it as arguments.
    as_pytree: Callable[[Traced], Any] = lambda f: Partial(replace(f, constants=[]).apply, f.constants)
    problem = _Problem(
        as_pytree(objective.model.traced),
        None if objective.constraints is None else as_pytree(rows.values),
        (rows.lower, rows.upper),
        objective.box,
        traced.constants,
        jax.lax.stop_gradient(jnp.maximum(objective.lengths(x0), jnp.abs(x - x0))),
        rows.reads_outputs,
        result.jac is not None and all(function.has_forward_mode for function in objective.functions),
    )
    attach = jax.custom_jvp(lambda solution, problem, converged, tol: solution)

    @standard_promotion()
    def rule(primals: Any, tangents: Any) -> tuple[_Solution, _Solution]:
        if obstacle is not None:
            raise NotImplementedError(
                f"Derivatives of a solution are unsupported {obstacle}. If the solve is meant to be "
                "a constant, apply jax.lax.stop_gradient to its inputs."
            )
        solution, (_, problem, converged, tol) = attach(*primals), primals
        return solution, _tangent(solution, problem, tangents[1], converged, tol)

    attach.defjvp(rule, symbolic_zeros=True)
    columns = result.jac and result.jac.columns
    solution = _Solution(x, result.fun, result.multipliers, result.aux, columns, result.history)
    solution = attach(solution, problem, result.status == Status.CONVERGED, objective.limits.tol)
    jac = result.jac and replace(result.jac, columns=solution.columns)
    same = {name: getattr(solution, name) for name in ("fun", "multipliers", "aux", "history")}
    return replace(result, x=layout.unflatten(solution.x), jac=jac, **same)


def _obstacle(objective: Objective, solver: Any) -> str | None:
    projects = lambda part: getattr(part, "projection", None) is not None
    if objective.model.has_key:
        return "with has_key=True. Fix the random draws, and pass them in args"
    if not objective.is_differentiable:
        return "for a black box. Take differences of whole solves"
    if objective.grid is not None:
        return "with discrete variables. Solve again with them fixed by their bounds"
    if objective.model.is_front:
        return "for a front. Differentiate one of its points, as the solution of a constrained problem"
    if objective.proximal is not None:
        return "with a regularizer or a ConvexSet. State the problem with bounds and rows"
    if any(map(projects, jax.tree.leaves(solver, is_leaf=projects))):
        return "with projection=. State the set as bounds or constraints"
    return None


class _Candidate(NamedTuple):
    """A point with its multipliers, and what is held there: -1 at the lower side, 1 at the upper, or 0."""

    x: Array
    multipliers: Array
    rows: Array
    variables: Array


@pytree
class _Problem:
    """Its leaves are all that a solution depends on."""

    fun: Callable[..., Any]
    constraints: Callable[..., Array] | None
    sides: tuple[Array, Array]
    box: tuple[Array, Array] | None
    others: list[Any]
    """Every input of the solve. The start and the settings matter only if it has failed."""
    scales: Array
    reads_outputs: bool = static()
    has_forward_mode: bool = static()

    def values(self, x: Array) -> Array:
        if self.constraints is None:
            return x[:0]
        return self.constraints(x, self.fun(x, None)[1] if self.reads_outputs else None)

    def columns(self, x: Array) -> Array:
        jacobian = jax.jacfwd if self.has_forward_mode else jax.jacrev
        return jacobian(lambda x: jnp.concatenate([self.fun(x, None)[1].residuals, self.values(x)]))(x).T

    def lagrangian(self, x: Array, at: _Candidate) -> Array:
        return self.fun(x, None)[0] + at.multipliers @ _gaps(self.values(x), at.rows, self.sides)

    def residuals(self, at: _Candidate) -> Residuals:
        return Residuals(
            jax.grad(self.lagrangian)(at.x, at),
            _gaps(self.values(at.x), at.rows, self.sides),
            jnp.zeros_like(at.x) if self.box is None else -_gaps(at.x, at.variables, self.box),
        )

    def linearised(self, at: _Candidate) -> KKTSystem:
        hessian_times = lambda v: jax.jvp(lambda x: jax.grad(self.lagrangian)(x, at), (at.x,), (v,))[1]
        jacobian = jax.jacrev(self.values)(at.x)
        return KKTSystem(hessian_times, jacobian, at.rows != 0, at.variables == 0, self.scales)


def _tangent(solution: _Solution, problem: _Problem, change: Any, converged: Array, tol: Array) -> _Solution:
    at, is_minimiser = _refined(solution, problem, tol)
    system = problem.linearised(at)
    moves_set = any(map(_moved, (change.constraints, change.sides, change.box)))
    moves_set |= problem.reads_outputs and bool(_moved(change.fun))
    residuals = _derivative(lambda problem: problem.residuals(at), (problem,), (change,))
    dx, dmultipliers = system.step(residuals, moves_set=moves_set)

    # At a stationary point the value does not feel x move, so it needs no Hessian.
    dfun = _derivative(lambda problem: problem.lagrangian(at.x, at), (problem,), (change,))
    if _moved(change.box):
        dfun += jnp.where(at.variables == 0, 0, problem.residuals(at).gradient) @ residuals.shift
    along = lambda function: _derivative(function, (problem, at.x), (change, dx))
    daux = None if solution.aux is None else along(lambda problem, x: problem.fun(x, None)[1])
    dcolumns = None if solution.columns is None else along(_Problem.columns)

    exists = converged & is_minimiser & ~(moves_set & system.has_repeats)
    anything = sum(jnp.sum(leaf).real.astype(dx.dtype) for leaf in _moved(change))

    def unless(holds: Array, tangents: Any) -> Any:
        """NaN where `holds` fails, in forward and in reverse mode, for every input that moves."""
        spoiler = jnp.where(holds, 0, jnp.nan).astype(dx.dtype) * anything
        return jax.tree.map(lambda t: t + spoiler.astype(t.dtype) if _moves(t) else t, tangents)

    unique = exists & system.is_isolated
    dx, daux, dcolumns = unless(unique, (dx, daux, dcolumns))
    dmultipliers = unless(unique & ~system.has_repeats, dmultipliers)
    if_any = None if solution.multipliers is None else dmultipliers
    dhistory = unless(jnp.asarray(False), jax.tree.map(_zero_tangent, solution.history))
    return _Solution(dx, unless(exists, dfun), if_any, daux, dcolumns, dhistory)


def _zero_tangent(leaf: Array) -> Any:
    is_real = jnp.issubdtype(leaf.dtype, jnp.inexact)
    return jnp.zeros_like(leaf) if is_real else np.zeros(leaf.shape, jax.dtypes.float0)


def _refined(solution: _Solution, problem: _Problem, tol: Array) -> tuple[_Candidate, Array]:
    """After a Newton step, so that the derivative is more exact than `tol`; and whether it is a minimum."""
    at = _with_active_set(*jax.lax.stop_gradient((solution.x, solution.multipliers, problem)))
    at = at._replace(x=solution.x)
    system = problem.linearised(at)
    dx, dmultipliers = system.step(problem.residuals(at))
    steps = system.is_isolated & jnp.all(jnp.isfinite(dx))
    dx, dmultipliers = jnp.where(steps, dx, 0), jnp.where(steps, dmultipliers, 0)
    is_near = max_abs(dx / problem.scales) <= jnp.maximum(NEAR, tol**0.5)
    x = at.x + dx
    if problem.box is not None:
        x += jax.lax.stop_gradient(jnp.clip(x, *problem.box) - x)
    refined = at._replace(x=x, multipliers=at.multipliers + dmultipliers)
    return refined, is_near & jnp.logical_not(system.is_saddle)


def _with_active_set(x: Array, multipliers: Any, problem: _Problem) -> _Candidate:
    bounds, scales = problem.box or (x - jnp.inf, x + jnp.inf), problem.scales
    slopes_at = jax.grad(lambda x: problem.fun(x, None)[0])
    gradient, curvatures = jax.jvp(slopes_at, (x,), (scales * generic_direction(x),))
    values, jacobian = problem.values(x), jax.jacrev(problem.values)(x)
    # How much f and each row change over the scales turns a force into a distance.
    finite_curvatures = jnp.nan_to_num(curvatures, posinf=0, neginf=0)
    size = nonzero(max_abs((jnp.abs(gradient) + jnp.abs(finite_curvatures)) * scales))
    row_sizes = nonzero(jnp.abs(jacobian) @ scales)
    if multipliers is None:
        margin = jnp.finfo(x.dtype).eps ** 0.5
        touches = lambda v, sides, size: jnp.minimum(v - sides[0], sides[1] - v) <= margin * size
        free = jnp.where(touches(x, bounds, scales), 0, scales)
        rows = jnp.where(touches(values, problem.sides, row_sizes), 1 / row_sizes, 0)
        inverse = jnp.linalg.pinv(rows[:, None] * jacobian * free[None, :])
        multipliers = -(gradient * free) @ inverse * rows
    held = _active_side(values, multipliers * row_sizes / size * row_sizes, problem.sides)
    multipliers = jnp.where(held == 0, 0, multipliers)
    gradient += multipliers @ jnp.where(held[:, None] == 0, 0, jacobian)
    return _Candidate(x, multipliers, held, _active_side(x, -gradient * scales / size * scales, bounds))


def _active_side(value: Array, force: Array, sides: tuple[Array, Array]) -> Array:
    lower, upper = sides
    return jnp.where((force > upper - value) | (lower == upper), 1, jnp.where(force < lower - value, -1, 0))


def _gaps(value: Array, held: Array, sides: tuple[Array, Array]) -> Array:
    return jnp.where(held == 0, 0, value - jnp.where(held > 0, sides[1], jnp.where(held < 0, sides[0], 0)))


def _moved(change: Any) -> list[Array]:
    return [leaf for leaf in jax.tree.leaves(change) if _moves(leaf)]


def _moves(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


def _derivative(function: Callable[..., Any], inputs: tuple[Any, ...], change: tuple[Any, ...]) -> Any:
    """`jax.jvp` in the inputs that move. Multiplying by the zeros of the others could give NaN."""
    leaves, tree = jax.tree.flatten(inputs)
    moving = {i: tangent for i, tangent in enumerate(jax.tree.leaves(change)) if _moves(tangent)}
    merged = lambda moved: [moved.get(i, leaf) for i, leaf in enumerate(leaves)]
    of_moving = lambda moved: function(*jax.tree.unflatten(tree, merged(moved)))
    return jax.jvp(of_moving, ({i: leaves[i] for i in moving},), (moving,))[1]
