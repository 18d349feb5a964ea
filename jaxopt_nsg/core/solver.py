"""The protocol that every solver follows."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, Generic, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.pytree import pytree, select
from jaxopt_nsg.core.ledger import Ledger, Point
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.status import RUNNING, Status, first_status


@pytree
class SolverState:
    """What the driver, and a solver that wraps this one, may read. A solver's own state extends it."""

    x: Array
    """The current iterate."""
    best: Point
    """The point that the solver nominates. `optimality` and a `CONVERGED` status describe it."""
    optimality: Array
    """The first-order measure at `best`, or infinity."""
    nit: Array
    """The iterations made."""
    status: Array
    """`RUNNING`, or the `Status` with which the solver has ended itself."""
    promise: Array
    """The decrease that the next step expects, or infinity. Global solvers abandon runs with too little."""


def opening(objective: Objective, x: Array) -> dict[str, Any]:
    """The fields of `SolverState` before anything is evaluated.

    Args:
        objective: the one that `Solver.init` was given.
        x: the flat start.

    Returns:
        The fields by name, to pass to your subclass of `SolverState` beside its own.

    Example:
        >>> @jn.extend.pytree
        ... class Idle(jn.extend.Solver):
        ...     def init(self, objective, x):
        ...         return jn.extend.SolverState(**jn.extend.opening(objective, x))
        ...
        ...     def cost(self, objective, state, ledger):
        ...         return 1
        ...
        ...     def step(self, objective, state, ledger):
        ...         return state, objective.evaluate(state.x, ledger)[1]
        >>> print(jn.minimize(jnp.sum, jnp.ones(2), Idle(), max_evals=1).fun)
        2.0
    """
    inf = jnp.asarray(jnp.inf, objective.dtype)
    zero = jnp.zeros((), jnp.int32)
    return {
        "x": x,
        "best": objective.blank(x),
        "optimality": inf,
        "nit": zero,
        "status": zero + RUNNING,
        "promise": inf,
    }


State = TypeVar("State", bound=SolverState)


def with_start(inner: State, outer: SolverState) -> State:
    """An inner solver's state, with the start's values if the driver has paid for them."""
    return replace(inner, best=select(inner.best.is_defined, inner.best, outer.best))


class Solver(ABC, Generic[State]):
    """A pure state machine, and an immutable pytree of its settings.

    The driver calls `step` again and again. One call is a *pass*: a short piece of work, such as one trial
    of a line search, whose cost is bounded beforehand. A pass that completes an iteration adds 1 to `nit`.
    Nothing in a pass may depend on the budget, so that a resumed run equals an unbroken one.
    """

    evaluates_iterates: ClassVar[bool] = True
    """Whether `state.best` holds a real evaluation, the first of them made at `x` in a pass that costs 1.

    If not, only `state.best.x` is read, and the driver evaluates the start and the nominated point itself.
    """

    composite: ClassVar[bool] = False
    """Whether an iteration holds a whole inner solve, so that a history should also look inside it."""

    @abstractmethod
    def init(self, objective: Objective, x: Array) -> State:
        """The state at `x`, which lies in the box. It evaluates nothing."""

    @abstractmethod
    def step(self, objective: Objective, state: State, ledger: Ledger) -> tuple[State, Ledger]:
        """Make one pass."""

    @abstractmethod
    def cost(self, objective: Objective, state: State, ledger: Ledger) -> Any:
        """The budget that the next pass needs. It spends no more, except through a nested driver."""

    def steps_unwatched(self, objective: Objective, state: State, ledger: Ledger) -> tuple[State, Ledger]:
        """One pass or several, within the limits. The driver calls it when nothing looks at each pass."""
        return self.step(objective, state, ledger)

    def init_after(self, objective: Objective, x: Array, earlier: State, is_alike: Array) -> State:
        """As `init`, but free to keep what the run `earlier` has learnt, if its problem `is_alike`."""
        return self.init(objective, x)

    def restart(self, objective: Objective, state: State, x: Array) -> State:
        """The state with which to go on from `x`, in the objective's scale, after a claim was refused."""
        return self.init(objective, x)

    def decrement(self, objective: Objective, state: State) -> tuple[Array, Array] | None:
        """For a fit that holds its whole curvature at `state.best`: the gain of its step, and each √Hᵢᵢ."""
        return None

    def is_noisy(self, state: State, ledger: Ledger) -> Array:
        """Whether values are random. A function may take a key and still prove to have no noise."""
        return ledger.noisy

    def posed(self, objective: Objective) -> Objective:
        """The objective with whatever this solver's own settings add to the problem."""
        return objective

    @property
    def bare(self) -> "Solver":
        """The same without a supervisor, for a solver that judges its inner runs by itself."""
        return self

    def reopened(self, objective: Objective, state: State) -> State:
        """The state for a run that continues under a stricter test, so that nothing counts as converged."""
        status = first_status((state.status == Status.CONVERGED, RUNNING), otherwise=state.status)
        return replace(state, status=status)

    def check(self, objective: Objective) -> None:
        """Refuse a problem that this solver cannot honour."""
        require_no_constraints(objective)

    @property
    def inner_solvers(self) -> tuple["Solver", ...]:
        """The solvers that this one runs. The next five members pass their questions on to them."""
        return ()

    @property
    def needs_finite_box(self) -> bool:
        """Whether `minimize` should refuse infinite bounds, where it can see their values."""
        return any(inner.needs_finite_box for inner in self.inner_solvers)

    @property
    def has_projection(self) -> bool:
        """Whether it keeps its iterates in a set of its own."""
        return any(inner.has_projection for inner in self.inner_solvers)

    @property
    def is_proximal(self) -> bool:
        """Whether it honours a regularizer and convex sets."""
        return bool(self.inner_solvers) and all(inner.is_proximal for inner in self.inner_solvers)

    def onto_linear_rows(self, objective: Objective) -> Callable[[Array], Array] | None:
        """If its iterates keep the linear constraints, the map to a point that meets them."""
        return next(filter(None, (inner.onto_linear_rows(objective) for inner in self.inner_solvers)), None)

    @property
    def oracles(self) -> list[Any]:
        """Its oracles, with None for the default. Constraints are differentiated if all are exact."""
        return [oracle for inner in self.inner_solvers for oracle in inner.oracles]

    def verdict(self, objective: Objective, state: State, status: Array) -> Array:
        """The status of the result, given why the run stopped.

        A global search always spends its budget, and reports here that its nominated point has converged.
        """
        return status

    def default_steps(self, objective: Objective) -> int:
        """`max_steps` when the call sets no budget."""
        return 15_000

    def observe(self, objective: Objective, state: State) -> dict[str, Array]:
        """What a history can keep of this state, by field name."""
        return {"x": state.x}

    def multipliers(self, objective: Objective, state: State) -> Array | None:
        """One Lagrange multiplier per constraint row at `state.best`, if the solver has them."""
        return None

    @property
    def answers(self) -> int:
        """How many points the result holds."""
        return 1

    def revalued(self, objective: Objective, state: State, ledger: Ledger, budget: Array) -> Any:
        """For a noisy front: its points with fresh values that cost at most `budget`, and the ledger."""
        raise NotImplementedError

    def keeps_jacobian(self, objective: Objective) -> bool:
        """Whether its state holds the Jacobian of a fit, so that the result need not pay for one."""
        return False

    def jacobian(self, objective: Objective, state: State) -> tuple[Array, Any]:
        """That Jacobian, after the point at which it was taken."""
        raise NotImplementedError


def require_no_constraints(objective: Objective) -> None:
    if objective.has_open_constraints:
        raise ValueError(
            "constraints: this solver honours bounds only. Leave solver unset, or wrap it, as in "
            "jn.augmented_lagrangian(solver)."
        )
