"""The checked arguments of `minimize`, and how they become a run."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_nsg.backend.staging import Staged
from jaxopt_nsg.backend.tracing import freeze, thaw
from jaxopt_nsg.base import checks
from jaxopt_nsg.base.pytree import pytree, static
from jaxopt_nsg.core.objective import Limits, Objective
from jaxopt_nsg.core.scaling import first_scale
from jaxopt_nsg.core.solver import Solver
from jaxopt_nsg.identity.record import Record
from jaxopt_nsg.inputs.bounds import Box
from jaxopt_nsg.inputs.constraint_set import Constraint, trace_constraints
from jaxopt_nsg.inputs.function import fill_slots, trace_model
from jaxopt_nsg.inputs.grid import Grid
from jaxopt_nsg.inputs.residuals import Fit
from jaxopt_nsg.inputs.terms import Placed, set_terms
from jaxopt_nsg.inputs.variables import Layout
from jaxopt_nsg.runtime.history import History
from jaxopt_nsg.runtime.run import Run, next_multiple

UNSET: Any = np.int32(-1)
"""A budget that the call leaves open. It is a number, so that setting one compiles nothing."""


@pytree
class Call:
    """It passes through `jax.jit`: whatever is not a number has been frozen."""

    fun: Staged
    """With its `args`."""
    functions: tuple[Staged, ...]
    """Those that have left a slot in the solver, the constraints or the regularizer."""
    x0: Array
    solver: Any
    box: Box | None
    constraints: tuple[Constraint, ...]
    regularizers: list[Placed]
    grid: Grid | None
    key: Any
    scale: Any
    limits: Limits
    history: History | None
    fit: Fit | None
    layout: Layout = static()
    has_aux: bool = static()
    has_key: bool = static()
    batching: str = static()
    choose_solver: Callable[[Objective, Solver | None], Solver] = static()
    code: Hashable = static()
    """Of the parts that are not staged. Nothing reads it, but a change compiles the solve again."""
    host_code: Array
    """A digest of the black boxes."""
    handles: tuple[int, ...] = static()
    """The places of their handles among the functions' leaves. Each call has new ones."""

    def prepare(self, earlier_steps: Any = 0) -> Run:
        """Trace the user's functions, and set the solver to work on them."""
        as_real: Callable[[Any], Any] = lambda value: (
            None if value is None else jnp.asarray(value, self.layout.dtype)
        )
        as_budget = lambda value: jnp.where(value == UNSET, checks.LARGEST_COUNT, value).astype(jnp.int32)
        slotted = thaw((self.solver, self.constraints, self.regularizers))
        named, parts, regularizers = fill_slots(slotted, self.functions)
        has_aux, has_key = self.has_aux, self.has_key
        model = trace_model(self.fun, self.layout, (), has_aux=has_aux, has_key=has_key, fit=self.fit)
        if model.residuals is not None and model.residuals.fit.covariance:
            model.residuals.require_dense(self.layout.size, "covariance=True", "Leave covariance unset.")
        given = self.limits
        budgets = as_budget(given.max_steps), as_budget(given.max_evals)
        limits = Limits(as_real(given.tol), *budgets, as_real(given.target), jnp.asarray(given.requires_tol))
        constraints = trace_constraints(parts, self.layout, model.traced.outputs[1])
        x0 = jax.lax.stop_gradient(jnp.asarray(self.x0) if self.box is None else jnp.clip(self.x0, *self.box))
        scale = first_scale(x0, jax.lax.stop_gradient(self.box))
        scale = scale if self.scale is None else as_real(self.scale)
        constraints = constraints and constraints.scaled(x0, scale)
        objective = Objective(model, limits, self.box, constraints, scale=scale, grid=self.grid)
        terms = [term for regularizer, block in regularizers for term in regularizer.terms(block)]
        objective = objective.with_terms(terms + set_terms(parts, self.layout))
        if objective.grid is not None and objective.proximal is not None:
            raise ValueError(
                "integrality and grid do not combine with a regularizer or a ConvexSet. Add the term to fun, "
                "or state the set as rows."
            )
        if self.batching == "vectorized" and objective.calls_host:
            raise ValueError("batching: 'vectorized' would call a black box for seeds that have finished.")

        solver = freeze(self.choose_solver(objective, named))
        is_real = lambda leaf: jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
        solver = thaw(jax.tree.map(lambda leaf: as_real(leaf) if is_real(leaf) else leaf, solver))
        if objective.proximal is not None and not solver.is_proximal:
            what = "regularizer" if objective.is_regularized else "constraints"
            raise ValueError(
                f"{what}: this solver takes no regularizer and no ConvexSet. "
                "Leave solver unset, or name jn.nsg()."
            )
        solver.check(objective)
        # A stopped run gets the rest of the default budget, and one that used it up gets it again.
        steps = next_multiple(earlier_steps, solver.default_steps(objective))
        steps = jnp.where((given.max_steps == UNSET) & (given.max_evals == UNSET), steps, limits.max_steps)
        limits = replace(limits, max_steps=steps.astype(jnp.int32))
        return Run(solver, replace(objective, limits=limits), self.history, lambda: self._record(objective))

    def _record(self, objective: Objective) -> Record:
        functions = self.fun, *self.functions
        data = [leaf for i, leaf in enumerate(jax.tree.leaves(functions)) if i not in self.handles]
        rows = objective.constraints
        sides = self.box, self.grid, rows and (rows.lower, rows.upper)
        others = self.constraints, self.regularizers, self.fit
        return Record.of(sides, functions, (data, others), self.host_code)
