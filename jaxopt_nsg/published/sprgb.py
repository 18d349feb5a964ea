"""SPRGB as printed: RGB with stochastic perturbation.

1. Make one step of RGB.
2. Draw k_sto Gaussian moves of the non-basic variables, of scale ξₖ = √(a / log(k + 2)).
3. Drop the infeasible ones, and go to the best of the rest if it is lower.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base import checks
from jaxopt_nsg.base.pytree import pytree, select, static, when
from jaxopt_nsg.base.recipe import maker, part
from jaxopt_nsg.core.ledger import Ledger, Point
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.solver import Solver, SolverState, opening
from jaxopt_nsg.core.status import RUNNING, Status, first_status
from jaxopt_nsg.line_searches.base import LineSearch
from jaxopt_nsg.oracles.base import Oracle
from jaxopt_nsg.published.rgb import ITERATIONS, rgb
from jaxopt_nsg.sets.basis import longest_step
from jaxopt_nsg.solvers.linear.feasible_descent import FeasibleDescent, FeasibleState
from jaxopt_nsg.solvers.linear.sprgb import check_batch, xi


@pytree
class PrintedSPRGBState(SolverState):
    run: FeasibleState
    perturbs: Array
    """The next pass is step 2."""
    has_stepped: Array
    """Step 1 has counted this iteration. One in which RGB cannot move still draws its perturbations."""


Carry = tuple[PrintedSPRGBState, Ledger]


@part
class PrintedSPRGB(Solver[PrintedSPRGBState]):
    rgb: FeasibleDescent
    k_sto: int = static()
    a: Any

    def step(self, objective: Objective, state: PrintedSPRGBState, ledger: Ledger) -> Carry:
        passes = (partial(make, objective) for make in (self._perturb, self._descend))
        return jax.lax.cond(state.perturbs, *passes, state, ledger)

    def _descend(self, objective: Objective, state: PrintedSPRGBState, ledger: Ledger) -> Carry:
        run, ledger = self.rgb.step(objective, state.run, ledger)
        has_stepped = run.nit > state.run.nit
        is_final = (run.status == Status.UNBOUNDED) | (run.status == Status.INFEASIBLE)
        is_final |= (run.status == Status.NON_FINITE) & (state.nit == 0)
        return replace(
            state,
            x=run.x,
            best=run.best,
            optimality=run.optimality,
            nit=state.nit + has_stepped,
            status=first_status((is_final, run.status)),
            run=run,
            perturbs=has_stepped | (run.status != RUNNING),
            has_stepped=has_stepped,
        ), ledger

    def _perturb(self, objective: Objective, state: PrintedSPRGBState, ledger: Ledger) -> Carry:
        set_state, x = state.run.feasible_step.set_state, state.best.x
        polytope, basis = set_state.polytope, set_state.basis
        room, is_movable = polytope.room(x), ~basis.of_members(polytope.is_equality)
        key, ledger = ledger.draw()

        def consider(carry: tuple[Point, Ledger], draw: Array) -> tuple[tuple[Point, Ledger], None]:
            step = basis.expand(jnp.where(is_movable, xi(self.a, state.nit.astype(x.dtype)) * draw, 0))

            def evaluate(carry: tuple[Point, Ledger]) -> tuple[Point, Ledger]:
                point, ledger = objective.evaluate(x + step, carry[1])
                return select(point.value < carry[0].value, point, carry[0]), ledger

            return when(longest_step(room, polytope.rates(step)) >= 1, evaluate, carry), None

        draws = jax.random.normal(key, (self.k_sto, x.size), x.dtype)
        best, ledger = jax.lax.scan(consider, (state.best, ledger), draws)[0]
        jumps = best.value < state.best.value
        run = when(jumps, lambda _: self.rgb.start_at(objective, best.x, set_state), state.run)
        return replace(
            state,
            x=best.x,
            best=best,
            optimality=run.optimality,
            nit=state.nit + ~state.has_stepped,
            run=run,
            perturbs=run.status != RUNNING,
            has_stepped=jnp.asarray(False),
        ), ledger

    def init(self, objective: Objective, x: Array) -> PrintedSPRGBState:
        run, no = self.rgb.init(objective, x), jnp.asarray(False)
        fields: dict[str, Any] = opening(objective, run.x) | {"status": run.status}
        return PrintedSPRGBState(**fields, run=run, perturbs=no, has_stepped=no)

    def cost(self, objective: Objective, state: PrintedSPRGBState, ledger: Ledger) -> Array:
        return jnp.where(state.perturbs, self.k_sto, self.rgb.cost(objective, state.run, ledger))

    @property
    def inner_solvers(self) -> tuple[Solver, ...]:
        return (self.rgb,)

    def check(self, objective: Objective) -> None:
        self.rgb.check(objective)
        check_batch(self.k_sto, objective)

    def default_steps(self, objective: Objective) -> int:
        return ITERATIONS

    def multipliers(self, objective: Objective, state: PrintedSPRGBState) -> Array | None:
        return self.rgb.multipliers(objective, state.run)


@maker("published")
def sprgb(
    *,
    oracle: Oracle | None = None,
    line_search: LineSearch | None = None,
    candidates: int = 100,
    variance: float = 1.0,
) -> Solver:
    """SPRGB as printed: after each step of `rgb`, move to the best of some Gaussian perturbations.

    Infeasible ones are dropped unevaluated, which at a vertex is nearly all. It stops only at its budget.

    Args:
        oracle: as in `rgb`.
        line_search: as in `rgb`.
        candidates: the paper's k_sto, which it sets between 1 and 5,000 by problem.
        variance: the paper's a. Perturbations at iteration k have the deviation √(a / log(k + 2)).

    Returns:
        A solver for `jn.minimize`.

    Example:
        >>> solver = jn.published.sprgb(candidates=10)
        >>> print(solver)
        jn.published.sprgb(candidates=10)
    """
    local = rgb(oracle=oracle, line_search=line_search).bare
    assert isinstance(local, FeasibleDescent)
    return PrintedSPRGB(local, checks.size("candidates", candidates), checks.positive("variance", variance))
