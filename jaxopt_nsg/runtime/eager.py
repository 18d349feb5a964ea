"""A solve called outside `jit`. It returns to Python several times a second, so Ctrl-C can end it.

One compiled program opens the run, advances it by a slice and closes it. It remembers how long a slice may
be, so a short solve takes one call.
"""

import contextlib
import functools
import time
import warnings
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_nsg.backend.host_callback import original_errors
from jaxopt_nsg.backend.solve_primitive import run_batchable
from jaxopt_nsg.backend.tracing import uses_x64
from jaxopt_nsg.base.checks import LARGEST_COUNT
from jaxopt_nsg.base.threads import deferred_interrupt
from jaxopt_nsg.core.fallback import FIRST, Fallback
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.status import Status
from jaxopt_nsg.inputs.black_box import BlackBox, begin_logs
from jaxopt_nsg.runtime.call import Call
from jaxopt_nsg.runtime.callbacks import Bar, Reports
from jaxopt_nsg.runtime.fit import as_fit
from jaxopt_nsg.runtime.result import Result
from jaxopt_nsg.runtime.resume import fit_state
from jaxopt_nsg.runtime.run import State, next_multiple

SLICE_SECONDS = 0.2
GROWTH = 8
AT_RISK = 16
"""An exception loses the slice that it ends. So a black box's slice is a pass, or one in this many calls."""
WORTH_KEEPING_SECONDS = 1.0
"""Ctrl-C in a shorter solve is raised as usual, so that it also ends a Python loop over many solves."""
LARGE = 2**17
"""In entries."""
LIGHT = 10_000
"""Beside a black box, this many operations in JAX cost little even if they are not optimised."""


def solve_eagerly(call: Call, state: Any, reports: Reports | None, boxes: list[BlackBox]) -> Result:
    solve = _Solve(call, state, reports)
    begin_logs(boxes + solve.program.boxes, solve.reported_calls)
    try:
        with original_errors():
            if not solve.take_slice():
                return solve.result
        began = time.monotonic()
        try:
            with deferred_interrupt() as check_interrupt, original_errors():
                while not solve.is_told_to_stop and solve.take_slice():
                    check_interrupt()
        except KeyboardInterrupt:
            if time.monotonic() - began < WORTH_KEEPING_SECONDS:
                raise
            warnings.warn("Ctrl-C stopped the solve. Continue from result.state.", RuntimeWarning, 4)
        with original_errors():
            return solve.finish()
    except BaseException as error:
        with contextlib.suppress(AttributeError):
            error.result = getattr(solve, "result", None)  # type: ignore[attr-defined]
        raise
    finally:
        solve.bar.close()


class _Solve:
    """One eager solve under way."""

    result: Result

    def __init__(self, call: Call, state: Any, reports: Reports | None) -> None:
        self.leaves, tree = jax.tree.flatten(call)
        # The hash of a tree ignores its static parts, so the program of `fun` is added to tell calls apart.
        self.signature = tree, tuple(map(_kind, self.leaves)), call.fun.program, uses_x64()
        self.program = _program(True, *self.signature)
        # Each slice would copy them again.
        is_large = lambda leaf: isinstance(leaf, np.ndarray) and leaf.size > LARGE
        self.leaves = [jax.device_put(leaf) if is_large(leaf) else leaf for leaf in self.leaves]
        self.is_fresh = state is None
        self.state = self.program.blank() if self.is_fresh else fit_state(state, self.program.shapes)
        self.earlier_steps = self.steps = 0 if self.is_fresh else int(self.state.solver.nit)
        self.reported_calls = 0 if self.is_fresh else int(self.state.ledger.nfev)
        self.reports = reports if reports is not None and reports.calls_back else None
        self.bar = Bar(reports is not None and reports.progress)
        self.is_told_to_stop = False
        # A black box's pace is its own, and the same one may be far slower this time.
        self.pace = _Pace() if self.program.calls_host else self.program.pace
        self.reports_within_steps = self.program.has_long_steps and getattr(self.reports, "every", 0) == 1

    def take_slice(self) -> bool:
        """Advance and report. Tell whether the run could go on."""
        until = LARGEST_COUNT if self.reports is None else next_multiple(self.steps, self.reports.every)
        # The start has a slice to itself, so that an exception in the first step finds a result to carry.
        only_opens = self.is_fresh and self.program.opens_with_call
        start = time.monotonic()
        result, share = self._run(self.state, 0 if only_opens else until, last=False)
        running = _is_unfinished(result)
        self.result, self.state, self.is_fresh = result, result.state, False
        if running or self.reports is not None:
            self.steps = int(result.nit)
        if running and self.steps < until:
            self.pace.adapt(time.monotonic() - start)
        is_due = self.steps >= until
        if self.program.calls_host:
            calls = int(result.nfev)
            self.pace.spend = 1 if self.reports_within_steps else min(self.pace.spend, 1 + calls // AT_RISK)
            has_gradients_worth = calls > self.reported_calls + self.state.solver.x.size + 1
            is_due |= self.reports_within_steps and running and has_gradients_worth
            self.reported_calls = calls if is_due or only_opens else self.reported_calls
        self.bar.show(result, share)
        if self.reports is not None and is_due:
            self.is_told_to_stop = self.reports.wants_stop(result)
        return running

    def finish(self) -> Result:
        """Make the closing evaluations of a run that was stopped."""
        if not _is_unfinished(self.result):
            return self.result
        return jax.block_until_ready(self._run(self.result.state, until=0, last=True)[0])

    def _run(self, state: State, until: int, last: bool) -> tuple[Result, Array]:
        if self.program.defers and np.asarray(state.solver.stage) != FIRST:
            self.program = _program(False, *self.signature)
        orders = np.array([self.is_fresh, last, self.earlier_steps, until, self.pace.spend], np.int32)
        return self.program.compiled(self.leaves, state, orders)


def _is_unfinished(result: Result) -> bool:
    return np.asarray(result.status).item() == Status.STOPPED


def _kind(leaf: Any) -> Any:
    """What `jax.jit` would tell this argument apart by."""
    is_weak = getattr(leaf, "weak_type", False)
    return (leaf.shape, leaf.dtype, is_weak) if hasattr(leaf, "dtype") else type(leaf)


class _Program:
    """The compiled slice for calls of one signature."""

    def __init__(self, may_defer: bool, tree: Any, kinds: tuple[Any, ...], *rest_of_signature: Any) -> None:
        self.pace = _Pace()
        self._blank: State | None = None
        self._tree, self._may_defer = tree, may_defer
        like = lambda shape, dtype, weak: jax.ShapeDtypeStruct(shape, dtype, weak_type=weak)
        leaves = [kind() if isinstance(kind, type) else like(*kind) for kind in kinds]
        self.shapes = jax.eval_shape(self._open, leaves)
        self.compiled = jax.jit(self._slice, compiler_options=self._options)

    def _open(self, leaves: list[Any]) -> State:
        """Open a run, and note the facts about it that show only in a trace."""
        call = self._tree.unflatten(leaves)
        run = call.prepare()
        self.defers = self._may_defer and isinstance(run.solver, Fallback)
        """It lacks a fallback solver, which most solves never reach."""
        self.calls_host, self.boxes = run.objective.calls_host, run.objective.black_boxes
        self.opens_with_call = run.objective.model.traced.calls_host
        self.has_long_steps = self.calls_host and run.solver.composite
        """Whether a step may hold many gradients' worth of calls to a black box."""
        self._options = _compiler_options(run.objective)
        return run.open(call.x0, call.key)

    def _slice(self, leaves: list[Any], state: State, orders: Array) -> tuple[Result, Array]:
        fresh, last, earlier_steps, until, spend = orders
        call = self._tree.unflatten(leaves)
        run = call.prepare(earlier_steps)
        if self.defers:
            run = replace(run, solver=replace(run.solver, defers=True))

        def solve() -> tuple[Result, Array]:
            opened = jax.lax.cond(fresh > 0, lambda: run.open(call.x0, call.key), lambda: run.reopen(state))
            advanced = run.advance_until(opened, until, spend)
            return run.conclude(advanced, (last > 0) | ~run.is_running(advanced)), run.share_spent(advanced)

        result, share = run_batchable(solve, call.batching)
        return as_fit(result, run.objective), share

    def blank(self) -> State:
        """Stands in for the state of a run that has yet to open."""
        if self._blank is not None:
            return self._blank
        blank = jax.tree.map(_zeros, self.shapes)
        if sum(leaf.size for leaf in jax.tree.leaves(blank)) <= LARGE:
            self._blank = blank
        return blank


class _Pace:
    spend = 1
    """The cost of a slice."""

    def adapt(self, seconds: float) -> None:
        factor = min(GROWTH, SLICE_SECONDS / max(seconds, 1e-9))
        self.spend = int(np.clip(self.spend * factor, 1, LARGEST_COUNT))


_program = functools.lru_cache(maxsize=256)(_Program)


def _compiler_options(objective: Objective) -> dict[str, Any] | None:
    options: dict[str, Any] = {}
    if jax.default_backend() != "cpu":
        return None
    # The older emitters halve the time and memory that compiling many kernels takes.
    if jax.__version_info__[:2] == (0, 10) and (objective.calls_host or objective.size > 200):
        options["xla_cpu_use_fusion_emitters"] = False
    # A black box takes the time. Other solves stay optimised, and so give the same bits as under `jit`.
    if objective.calls_host and sum(function.operations for function in objective.functions) < LIGHT:
        options["xla_backend_optimization_level"] = 0
    return options or None


def _zeros(like: jax.ShapeDtypeStruct) -> Array:
    if like.weak_type or jnp.issubdtype(like.dtype, jax.dtypes.prng_key):
        return jnp.zeros_like(like)
    # Unlike `jnp.zeros`, this compiles nothing.
    return jax.device_put(np.zeros(like.shape, like.dtype))
