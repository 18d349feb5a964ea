"""A solve called outside `jit`. It returns to Python several times a second, so Ctrl-C can end it.

One compiled program opens the run, advances it by a slice and closes it. It remembers how long a slice may
be, so a short solve takes one call.
"""

import contextlib
import functools
import time
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_nsg.backend.host_callback import original_errors
from jaxopt_nsg.backend.solve_primitive import run_batchable
from jaxopt_nsg.backend.tracing import Static, uses_x64
from jaxopt_nsg.base.checks import LARGEST_COUNT
from jaxopt_nsg.base.threads import deferred_interrupt
from jaxopt_nsg.core.fallback import FIRST, Fallback
from jaxopt_nsg.core.status import MESSAGES, Status
from jaxopt_nsg.identity.record import UNKNOWN
from jaxopt_nsg.inputs.black_box import BlackBox, begin_logs
from jaxopt_nsg.runtime.call import Call
from jaxopt_nsg.runtime.callbacks import Reports
from jaxopt_nsg.runtime.covariance import as_fit
from jaxopt_nsg.runtime.recognition import recognise
from jaxopt_nsg.runtime.result import Result
from jaxopt_nsg.runtime.resume import fit_state
from jaxopt_nsg.runtime.run import State, next_multiple

SLICE_SECONDS = 0.2
GROWTH = 8
AT_RISK = 16
"""An exception loses the slice that it ends. So a black box's slice is a pass, or one in this many calls."""
LARGE = 2**17
"""In entries."""
AFTER_ERROR = (
    "The result so far is this error's .result. If the function raised at a trial point, make it return NaN "
    "or infinity there, as Diffrax does with throw=False, and the solver will step back."
)


def solve_eagerly(call: Call, state: Any, reports: Reports | None, boxes: list[BlackBox]) -> Result:
    solve = _Solve(call, state, reports or Reports(Static(None), 1, progress=False))
    begin_logs(boxes + solve.program.boxes, solve.reported_calls)
    if state is not None and not solve.has_same_record():
        solve.state, is_own = recognise(call, solve.state)
        if not is_own:
            raise ValueError(f"state: {MESSAGES[Status.OTHER_PROBLEM]}")
    try:
        if solve.take_slice():
            with deferred_interrupt() as check_interrupt:
                while solve.take_slice():
                    check_interrupt()
        return solve.finish()
    except BaseException as error:
        if isinstance(error, KeyboardInterrupt) and solve.result is not None and not solve.program.calls_host:
            # A black box may take hours, and is not called again.
            solve.result = solve.finish()
        with contextlib.suppress(AttributeError):
            error.result = solve.result  # type: ignore[attr-defined]
        if isinstance(error, Exception) and solve.result is not None and not solve.program.calls_host:
            error.add_note(AFTER_ERROR)
        raise
    finally:
        solve.reports.close_bar()


class _Solve:
    """One eager solve under way."""

    result: Any = None

    def __init__(self, call: Call, state: Any, reports: Reports) -> None:
        leaves, tree = jax.tree.flatten(call)
        # The hash of a tree ignores its static parts, so the program of `fun` is added to tell calls apart.
        self.signature = tree, tuple(map(jax.typeof, leaves)), call.fun.program, uses_x64()
        self.program = program = _program(True, *self.signature)
        # Each slice would copy them again.
        is_large = lambda leaf: isinstance(leaf, np.ndarray) and leaf.size > LARGE
        self.leaves = [jax.device_put(leaf) if is_large(leaf) else leaf for leaf in leaves]
        self.reports, self.every = reports, reports.every if reports.calls_back else LARGEST_COUNT
        self.is_fresh = state is None
        self.state = program.blank() if self.is_fresh else fit_state(state, program.shapes)
        self.earlier_steps = self.steps = 0 if self.is_fresh else int(self.state.solver.nit)
        self.reported_calls = 0 if self.is_fresh else int(self.state.ledger.nfev)
        # A black box's pace is its own, and the same one may be far slower this time.
        self.spend = 1 if program.calls_host else program.spend

    def has_same_record(self) -> bool:
        """As a run that opens with no budget. So the usual case needs no program of its own."""
        orders = np.array([True, False, 0, 0, 1, 0], np.int32)
        opened = self.program.compiled(self.leaves, self.state, orders)[0].state
        was, now = jax.device_get((self.state.driver.problem, opened.driver.problem))
        return was == now and now.functions != UNKNOWN

    @original_errors()
    def take_slice(self) -> bool:
        """Advance and report. Tell whether the run goes on."""
        program, until, start = self.program, next_multiple(self.steps, self.every), time.monotonic()
        # The start has a slice to itself, so that an exception in the first step finds a result to carry.
        only_opens = self.is_fresh and program.opens_with_call
        self.result, share = self._run(0 if only_opens else until, last=False)
        self.state, self.is_fresh = self.result.state, False
        running, self.steps = self._is_unfinished(), int(self.result.nit)
        is_due = self.steps >= until
        if running and not is_due:
            factor = min(GROWTH, SLICE_SECONDS / max(time.monotonic() - start, 1e-9))
            self.spend = program.spend = int(np.clip(self.spend * factor, 1, LARGEST_COUNT))
        if program.calls_host:
            calls, reports_within_steps = int(self.result.nfev), program.has_long_steps and self.every == 1
            self.spend = 1 if reports_within_steps else min(self.spend, 1 + calls // AT_RISK)
            has_gradients_worth = calls > self.reported_calls + self.state.solver.x.size + 1
            is_due |= reports_within_steps and running and has_gradients_worth
            self.reported_calls = calls if is_due or only_opens else self.reported_calls
        return not self.reports.stops_at(self.result, share, is_due) and running

    @original_errors()
    def finish(self) -> Result:
        """The result, after the closing evaluations of a run that was stopped."""
        return jax.block_until_ready(self._run(0, last=True)[0]) if self._is_unfinished() else self.result

    def _is_unfinished(self) -> bool:
        return np.asarray(self.result.status).item() == Status.STOPPED

    def _run(self, until: int, last: bool) -> tuple[Result, Array]:
        if self.program.defers and np.asarray(self.state.solver.stage) != FIRST:
            self.program = _program(False, *self.signature)
        orders = np.array(
            [self.is_fresh, last, self.earlier_steps, until, self.spend, LARGEST_COUNT], np.int32
        )
        return self.program.compiled(self.leaves, self.state, orders)


class _Program:
    """The compiled slice for calls of one signature."""

    spend = 1
    """The cost of a slice, as the last solve left it."""
    _blank: State | None = None

    def __init__(self, may_defer: bool, tree: Any, kinds: tuple[Any, ...], *rest_of_signature: Any) -> None:
        self._tree = tree

        def open_and_note(call: Call) -> State:
            """These facts show only in a trace."""
            run = call.prepare()
            self.defers = may_defer and isinstance(run.solver, Fallback)
            """It lacks a fallback solver, which most solves never reach."""
            self.calls_host, self.boxes = run.objective.calls_host, run.objective.black_boxes
            self.opens_with_call = run.objective.model.traced.calls_host
            self.has_long_steps = run.solver.composite
            self.compiled = jax.jit(self._slice, compiler_options=_compiler_options())
            return run.open(call.x0, call.key)

        self.shapes = jax.eval_shape(open_and_note, tree.unflatten(kinds))

    def _slice(self, leaves: list[Any], state: State, orders: Array) -> tuple[Result, Array]:
        fresh, last, earlier_steps, until, spend, budget = orders
        call = self._tree.unflatten(leaves)
        run = call.prepare(earlier_steps)
        run = run.with_budget(jnp.minimum(run.objective.limits.max_evals, budget))
        if self.defers:
            run = replace(run, solver=replace(run.solver, defers=True))

        def solve() -> tuple[Result, Array]:
            opened = jax.lax.cond(fresh > 0, lambda: run.open(call.x0, call.key), lambda: run.reopen(state))
            advanced = run.advance_until(opened, until, spend)
            return run.conclude(advanced, (last > 0) | ~run.is_running(advanced)), run.share_spent(advanced)

        result, share = run_batchable(solve, call.batching)
        return as_fit(result, run.objective), share

    def blank(self) -> State:
        """Stands in for the state of a run that has yet to open. Only a small one is kept."""
        blank = self._blank or jax.tree.map(_zeros, self.shapes)
        if self._blank is None and sum(leaf.size for leaf in jax.tree.leaves(blank)) <= LARGE:
            self._blank = blank
        return blank


_program = functools.lru_cache(maxsize=256)(_Program)


def _compiler_options() -> dict[str, Any] | None:
    """On the ordinary path, the older emitters halve the time and the memory that compiling takes."""
    has_both = jax.default_backend() == "cpu" and jax.__version_info__[:2] == (0, 10)
    return {"xla_cpu_use_fusion_emitters": False} if has_both else None


def _zeros(like: jax.ShapeDtypeStruct) -> Array:
    if like.weak_type or jnp.issubdtype(like.dtype, jax.dtypes.prng_key):
        return jnp.zeros_like(like)
    # Unlike `jnp.zeros`, this compiles nothing.
    return jax.device_put(np.zeros(like.shape, like.dtype))
