"""A descent method, which gives way to `NoisySPSA` if its values turn out to be noisy."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.pytree import pytree, select, when
from jaxopt_nsg.base.recipe import part
from jaxopt_nsg.core.chooser import Chooser
from jaxopt_nsg.core.ledger import Ledger
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.solver import Solver, SolverState, opening, with_start
from jaxopt_nsg.core.status import RUNNING, Status
from jaxopt_nsg.solvers.noisy.solver import NoisySPSA
from jaxopt_nsg.supervisor.supervised import SupervisedState

QUIET, NOISY = range(2)
"""The stages. `NoisySPSA` first repeats its point, and the descent goes on if the values are all equal."""
COARSE, COARSE_AFTER = 1e-4, 10
"""Values look discrete if none are closer than this share of the decrease, after this cost per variable."""


@part
class UnlessNoisy(Chooser):
    descent: Solver

    @property
    def inner_solvers(self) -> tuple[Solver, ...]:
        return (self.descent,)

    @property
    def bare(self) -> Solver:
        return UnlessNoisy(self.descent.bare)

    def choose(self, objective: Objective) -> Solver:
        stated = {box.noisy for box in objective.black_boxes}
        is_quiet = not objective.may_be_noisy or (stated == {False} and not objective.model.has_key)
        return self.descent if is_quiet or objective.proximal is not None else Switch(self.descent)


@pytree
class SwitchState(SolverState):
    stage: Array
    has_repeated: Array
    quiet: Any
    noisy: Any

    def doubting(self, objective: Objective, x: Array) -> "SwitchState":
        """The state that repeats `x`, to see whether its values vary."""
        noisy = NoisySPSA().init(objective, x)
        return replace(self, stage=jnp.int32(NOISY), status=jnp.int32(RUNNING), noisy=noisy)


@pytree
class Switch(Solver[SwitchState]):
    descent: Solver

    def check(self, objective: Objective) -> None:
        self.descent.check(objective)

    def init(self, objective: Objective, x: Array) -> SwitchState:
        quiet, noisy = self.descent.init(objective, x), NoisySPSA().init(objective, x)
        stage, no = jnp.int32(QUIET), jnp.asarray(False)
        return SwitchState(**opening(objective, x), stage=stage, has_repeated=no, quiet=quiet, noisy=noisy)

    def init_after(
        self, objective: Objective, x: Array, earlier: SwitchState, is_alike: Array
    ) -> SwitchState:
        quiet = self.descent.init_after(objective, x, earlier.quiet, is_alike)
        return replace(self.init(objective, x), quiet=quiet)

    def reopened(self, objective: Objective, state: SwitchState) -> SwitchState:
        quiet = self.descent.reopened(objective, state.quiet)
        noisy = NoisySPSA().reopened(objective, state.noisy)
        return replace(super().reopened(objective, state), quiet=quiet, noisy=noisy)

    def observe(self, objective: Objective, state: SwitchState) -> dict[str, Array]:
        return self.descent.observe(objective, state.quiet) | {"x": state.x}

    def cost(self, objective: Objective, state: SwitchState, ledger: Ledger) -> Any:
        quiet = self.descent.cost(objective, with_start(state.quiet, state), ledger)
        return jnp.where(_is_quiet(state, ledger), quiet, NoisySPSA().cost(objective, state.noisy, ledger))

    def step(self, objective: Objective, state: SwitchState, ledger: Ledger) -> tuple[SwitchState, Ledger]:
        def descend() -> tuple[SwitchState, Ledger]:
            quiet, spent = self.descent.step(objective, with_start(state.quiet, state), ledger)
            # The repeats at the start may have tied by chance.
            may_tie = _looks_discrete(objective, quiet, spent) & ~state.has_repeated
            doubts = self.descent.is_noisy(quiet, spent) | (quiet.status == Status.STALLED) | may_tie
            going_on = replace(_following(state, state.quiet, quiet), quiet=quiet)
            return when(doubts, lambda state: state.doubting(objective, quiet.best.x), going_on), spent

        def average() -> tuple[SwitchState, Ledger]:
            noisy, spent = NoisySPSA().step(objective, state.noisy, ledger)
            has_varied = noisy.calibration.has_varied
            is_noisy = has_varied | self.descent.is_noisy(state.quiet, spent) | (noisy.status != RUNNING)
            going_on = replace(_following(state, state.noisy, noisy), stage=jnp.int32(NOISY), noisy=noisy)
            repeated = replace(state, has_repeated=jnp.asarray(True))
            going_back = replace(repeated, stage=jnp.int32(QUIET), status=state.quiet.status)
            return select(is_noisy, going_on, going_back), replace(spent, noisy=spent.noisy | has_varied)

        return jax.lax.cond(_is_quiet(state, ledger), descend, average)


def _is_quiet(state: SwitchState, ledger: Ledger) -> Array:
    return (state.stage == QUIET) & (state.has_repeated | ~ledger.noisy)


def _looks_discrete(objective: Objective, quiet: Any, ledger: Ledger) -> Any:
    if objective.merit is not None:
        return False
    first_value = quiet.first_value if isinstance(quiet, SupervisedState) else quiet.start_value
    is_coarse = ledger.quantum > COARSE * (first_value - quiet.best.value)
    return is_coarse & (ledger.cost >= COARSE_AFTER * (objective.size + 1)) & (quiet.status == RUNNING)


def _following(state: SwitchState, before: SolverState, after: SolverState) -> SwitchState:
    shown = {name: getattr(after, name) for name in ("x", "best", "optimality", "status", "promise")}
    return replace(state, **shown, nit=state.nit + after.nit - before.nit)
