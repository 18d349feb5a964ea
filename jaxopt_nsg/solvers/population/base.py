"""The protocol of population methods, and the one solver that runs them all."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any, ClassVar, Generic, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base import checks
from jaxopt_nsg.base.pytree import pytree, select, when_in_place
from jaxopt_nsg.base.recipe import part
from jaxopt_nsg.core.ledger import Ledger, Point, as_key, lowest_of
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.solver import Solver, SolverState, opening
from jaxopt_nsg.core.status import Status, first_status
from jaxopt_nsg.sets import box

State = TypeVar("State")


class Population(ABC, Generic[State]):
    """A method that proposes many points at a time and hears their values. It is a pytree of its settings.

    It is accepted wherever a solver is. The library evaluates the start, keeps the bounds, counts the cost
    and remembers the best point.
    """

    needs_finite_box: ClassVar[bool] = False
    """Whether a problem without finite bounds is to be refused."""

    @abstractmethod
    def init(self, objective: Objective, x: Array, key: Array) -> State:
        """The state for a run from `x`. `objective.bounds` is the box. It evaluates nothing."""

    @abstractmethod
    def ask(self, state: State, key: Array) -> tuple[Array, State]:
        """The next points, one to a row and always as many, and the new state."""

    @abstractmethod
    def tell(self, state: State, rows: Array, values: Array) -> State:
        """Hear the rows, clipped to the box, and their values. An undefined value is infinite."""

    def tell_start(self, state: State, value: Array, noisy: Array) -> State:
        """Before the first `ask`, hear the value at `x` and whether values are noisy."""
        return state

    def recommend(self, state: State) -> tuple[Array, Array] | None:
        """Under noise, the answer so far and about its value. With None it is the last generation's best."""
        return None

    def observe(self, objective: Objective, state: State) -> dict[str, Array]:
        """What a history can keep of this state, by field name."""
        return {}

    def check(self, objective: Objective) -> None:
        """Refuse a problem that this method cannot honour."""

    def default_steps(self, objective: Objective) -> int:
        """The number of generations when the call sets no budget."""
        return 1000

    def as_solver(self) -> "PopulationSolver":
        """The `Solver` that runs this method, for a wrapper of your own."""
        return PopulationSolver(self)


@pytree
class PopulationState(SolverState):
    has_started: Array
    method: Any


Carry = tuple[PopulationState, Ledger]


@part
class PopulationSolver(Solver[PopulationState]):
    """The first pass evaluates the start, and each later one a generation."""

    method: Population

    @property
    def needs_finite_box(self) -> bool:
        return self.method.needs_finite_box

    @property
    def is_proximal(self) -> bool:
        return True

    def check(self, objective: Objective) -> None:
        super().check(objective)
        if self.needs_finite_box:
            box.require_box(objective)
        self.method.check(objective)

    def default_steps(self, objective: Objective) -> int:
        return self.method.default_steps(objective)

    def observe(self, objective: Objective, state: PopulationState) -> dict[str, Array]:
        return self.method.observe(objective, state.method) | {"x": state.x}

    def init(self, objective: Objective, x: Array) -> PopulationState:
        fields = opening(objective, x)
        if self.needs_finite_box:
            fields["status"] = box.box_status(objective)
        # `init` has no random stream, so this state only fixes the shapes. The first pass makes the real one.
        stand_in = self.method.init(objective, x, as_key(jnp.zeros(2, jnp.uint32)))
        return PopulationState(**fields, has_started=jnp.asarray(False), method=_typed(objective, stand_in))

    def cost(self, objective: Objective, state: PopulationState, ledger: Ledger) -> Array:
        rows, _ = jax.eval_shape(self.method.ask, state.method, as_key(ledger.key))
        if rows.ndim != 2 or rows.shape[1] != objective.size:
            raise ValueError(f"ask must give rows of {objective.size} variables, got shape {rows.shape}.")
        return jnp.where(state.has_started, len(rows), 1).astype(jnp.int32)

    def step(self, objective: Objective, state: PopulationState, ledger: Ledger) -> Carry:
        has_started = state.has_started
        carry = when_in_place(~has_started, lambda carry: self._start(objective, *carry), (state, ledger))
        return when_in_place(has_started, lambda carry: self._generation(objective, *carry), carry)

    def _start(self, objective: Objective, state: PopulationState, ledger: Ledger) -> Carry:
        x = state.x if objective.projection is None else objective.projection(state.x)
        start, ledger = objective.evaluate(x, ledger)
        key, ledger = ledger.draw_quickly()
        method = self.method.tell_start(self.method.init(objective, state.x, key), start.value, ledger.noisy)
        started = replace(state, best=start, has_started=jnp.asarray(True), method=_typed(objective, method))
        return started, ledger

    def _generation(self, objective: Objective, state: PopulationState, ledger: Ledger) -> Carry:
        method, lowest, spent = run_generation(self.method, objective, state.method, ledger)
        best = select(lowest.value < state.best.value, lowest, state.best)
        if objective.may_be_noisy:
            # Under noise the lowest value is biased downwards, so the method's own estimate is used.
            x, value = _typed(objective, self.method.recommend(method) or (lowest.x, lowest.value))
            trusted = replace(lowest, x=x, value=value, fun=lowest.fun + (value - lowest.value))
            best = select(ledger.noisy, select(jnp.isfinite(trusted.fun), trusted, state.best), best)
        tried = (state.nit + 1) * (spent.nfev - ledger.nfev)
        status = first_status((jnp.isinf(best.value) & (tried >= box.FRUITLESS), Status.NON_FINITE))
        return replace(state, x=best.x, best=best, nit=state.nit + 1, status=status, method=method), spent


def run_generation(
    method: Population[State], objective: Objective, state: State, ledger: Ledger
) -> tuple[State, Point, Ledger]:
    """Ask, evaluate and tell. Also give the lowest of the points."""
    key, ledger = ledger.draw_quickly()
    rows, state = _typed(objective, method.ask(state, key))
    rows = rows if objective.box is None else box.inside(objective.bounds, rows)
    if objective.projection is None:
        # Clipping them again would be one more pass over all the rows.
        objective = replace(objective, box=None)
    else:
        rows = jax.lax.map(objective.projection, rows)
    if objective.constraints is not None and objective.merit is None:
        # A population would exploit any tolerance, so only rounding excuses a violation.
        objective = replace(objective, constraints=replace(objective.constraints, sizes=0, first_terms=0))
    if objective.constraints is None and objective.merit is None:
        # The lowest value is then the only candidate for the record, which saves two searches.
        points, ledger = objective.probe(rows, ledger)
        ledger = ledger.record(lowest_of(points))
    else:
        points, ledger = objective.evaluate_many(rows, ledger)
    if objective.has_open_constraints:
        # Infeasible points rank after all others, by their violation.
        far = jnp.finfo(objective.dtype).max ** 0.5
        points = replace(points, value=jnp.where(points.excess > 0, far * (1 + points.excess), points.value))
    return _typed(objective, method.tell(state, rows, points.value)), lowest_of(points), ledger


def read_solver(name: str, solver: Any) -> Solver:
    is_population = isinstance(solver, Population)
    return solver.as_solver() if is_population else checks.instance(name, solver, Solver, "jn.nsg()")


def _typed(objective: Objective, tree: Any) -> Any:
    """With every real number in the solve's dtype, which a loop needs and a method need not care about."""

    def cast(leaf: Any) -> Array:
        dtype = jnp.asarray(leaf).dtype
        return jnp.asarray(leaf, objective.dtype if jnp.issubdtype(dtype, jnp.floating) else dtype)

    return jax.tree.map(cast, tree)
