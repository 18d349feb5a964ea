"""A descent method, which gives way to `NoisySPSA` if its values turn out to be noisy."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.pytree import pytree, select, when
from jaxopt_nsg.base.recipe import part
from jaxopt_nsg.core.chooser import Chooser
from jaxopt_nsg.core.ledger import Ledger, Point
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.solver import Solver, SolverState, opening, with_start
from jaxopt_nsg.core.status import RUNNING, Status, first_status
from jaxopt_nsg.solvers.noisy.solver import NoisySPSA
from jaxopt_nsg.supervisor.supervised import SupervisedState

FIRST, QUIET, REPEATING, NOISY = range(4)
"""The stages. A run in doubt repeats its point, which is what `NoisySPSA` does in its first pass."""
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

    def after_stall(self, objective: Objective, point: Point, has_stalled: Array) -> "SwitchState":
        """For a run that ends at `point`, if another solver `has_stalled` there and its values repeat."""
        quiet = replace(self.quiet, status=jnp.int32(Status.STALLED))
        noisy = NoisySPSA().init(objective, point.x)
        return select(has_stalled, replace(self, stage=jnp.int32(REPEATING), quiet=quiet, noisy=noisy), self)


@pytree
class Switch(Solver[SwitchState]):
    descent: Solver

    def check(self, objective: Objective) -> None:
        self.descent.check(objective)

    def init(self, objective: Objective, x: Array) -> SwitchState:
        quiet, noisy = self.descent.init(objective, x), NoisySPSA().init(objective, x)
        stage, no = jnp.int32(FIRST), jnp.asarray(False)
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
        passes = (partial(make, objective) for make in (self._descend, _average))
        return jax.lax.cond(_is_quiet(state, ledger), *passes, state, ledger)

    def _descend(
        self, objective: Objective, state: SwitchState, ledger: Ledger
    ) -> tuple[SwitchState, Ledger]:
        quiet, ledger = self.descent.step(objective, with_start(state.quiet, state), ledger)
        # The repeats at the start may have tied by chance.
        may_tie = _looks_discrete(objective, quiet, ledger) & ~state.has_repeated
        doubts = (quiet.status == Status.STALLED) | may_tie
        is_noisy = self.descent.is_noisy(quiet, ledger)
        stage = first_status((is_noisy, NOISY), (doubts, REPEATING), otherwise=QUIET)
        state = replace(_following(state, state.quiet, quiet), quiet=quiet, stage=stage)
        status = first_status((stage != QUIET, RUNNING), otherwise=state.status)
        noisy = when(stage != QUIET, lambda _: NoisySPSA().init(objective, quiet.best.x), state.noisy)
        return replace(state, status=status, noisy=noisy), ledger


def _is_quiet(state: SwitchState, ledger: Ledger) -> Array:
    return (state.stage == QUIET) | ((state.stage == FIRST) & ~ledger.noisy)


def _looks_discrete(objective: Objective, quiet: Any, ledger: Ledger) -> Any:
    if objective.merit is not None:
        return False
    first_value = quiet.first_value if isinstance(quiet, SupervisedState) else quiet.start_value
    is_coarse = ledger.quantum > COARSE * (first_value - quiet.best.value)
    return is_coarse & (ledger.cost >= COARSE_AFTER * (objective.size + 1)) & (quiet.status == RUNNING)


def _average(objective: Objective, state: SwitchState, ledger: Ledger) -> tuple[SwitchState, Ledger]:
    noisy, ledger = NoisySPSA().step(objective, state.noisy, ledger)
    is_noisy = (state.stage == NOISY) | noisy.calibration.has_varied | (noisy.status != RUNNING)
    going_on = replace(_following(state, state.noisy, noisy), stage=jnp.int32(NOISY), noisy=noisy)
    repeated = jnp.asarray(True)
    going_back = replace(state, stage=jnp.int32(QUIET), has_repeated=repeated, status=state.quiet.status)
    ledger = replace(ledger, noisy=ledger.noisy | noisy.calibration.has_varied)
    return select(is_noisy, going_on, going_back), ledger


def _following(state: SwitchState, before: SolverState, after: SolverState) -> SwitchState:
    shown = {name: getattr(after, name) for name in ("x", "best", "optimality", "status", "promise")}
    return replace(state, **shown, nit=state.nit + after.nit - before.nit)
