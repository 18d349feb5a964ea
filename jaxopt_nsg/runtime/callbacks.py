"""The user's callback and the progress bar, from Python or from inside a compiled solve."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_nsg.backend.host_callback import HostBatch, call_host, without_keys
from jaxopt_nsg.backend.solve_primitive import run_batchable
from jaxopt_nsg.backend.tracing import Static
from jaxopt_nsg.base.pytree import pytree, static
from jaxopt_nsg.inputs.handles import look_up, number_of
from jaxopt_nsg.runtime.fit import as_fit
from jaxopt_nsg.runtime.result import Result
from jaxopt_nsg.runtime.run import Run, State, next_multiple

COMPILED_BAR_STEPS = 10
"""Compiled code has no clock, so it updates the bar every so many steps."""


@dataclass(frozen=True)
class Reports:
    """What the user has asked to hear of a run."""

    callback: Static
    every: int
    progress: bool

    @property
    def calls_back(self) -> bool:
        return self.callback.value is not None

    def wants_stop(self, result: Result) -> bool:
        try:
            answer = self.callback.value(result)
        except StopIteration:
            return True
        # Only True stops a run, so that a callback may return what `file.write` or `jn.save` does.
        return getattr(answer, "dtype", type(answer)) == np.dtype(bool) and bool(answer)

    def behind_handle(self) -> "ReportsHandle":
        every = self.every if self.calls_back else COMPILED_BAR_STEPS
        return ReportsHandle(number_of(self), np.int32(every), self.progress)


@pytree
class ReportsHandle:
    """`Reports` as numbers, so that one compiled solve serves every callback."""

    number: Any
    every: Any
    progress: bool = static()


class Bar:
    """A progress bar, or nothing. After `close`, the next `show` starts a new one."""

    def __init__(self, wanted: bool) -> None:
        self._wanted = wanted
        self._bar: Any = None

    def show(self, result: Result, share: Any) -> None:
        if not self._wanted:
            return
        if self._bar is None:
            from tqdm.auto import tqdm

            layout = "{percentage:3.0f}% of the budget|{bar}| {elapsed}<{remaining}{postfix}"
            self._bar = tqdm(total=1.0, initial=min(float(share), 1.0), bar_format=layout, miniters=0)
        cost = int(result.nfev) + int(result.njev)
        self._bar.set_postfix_str(f"nit {result.nit}, cost {cost}, fun {result.fun:.6g}", refresh=False)
        self._bar.update(min(float(share), 1.0) - self._bar.n)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None


def advance_reporting(run: Run, state: State, handle: ReportsHandle) -> State:
    """`run.advance` for compiled code, pausing to report to the host."""
    bar = Bar(handle.progress)

    def tell_host(*news: Any) -> Array:
        leaves, tree = jax.tree.flatten(without_keys(news))

        def hear(batch: HostBatch) -> list[np.ndarray]:
            number, result, share, is_due, running = jax.tree.unflatten(tree, [a[()] for a in batch.inputs])
            reports, goes_on = look_up(number), False
            try:
                bar.show(result, share)
                goes_on = not (reports.calls_back and is_due and reports.wants_stop(result)) and running
            finally:
                if not goes_on:
                    bar.close()
            return [np.asarray(goes_on)]

        return call_host(hear, leaves, [jax.ShapeDtypeStruct((), bool)])[0]

    def make_slice(carry: tuple[State, Array]) -> tuple[State, Array]:
        step = next_multiple(carry[0].solver.nit, handle.every)
        # The slice has no callback in it, so it can still be one kernel.
        advance: Callable[[], State] = lambda: run.advance_until(carry[0], step)
        state = run_batchable(advance, "sequential")
        result, share = as_fit(run.conclude(state, False), run.objective), run.share_spent(state)
        return state, tell_host(handle.number, result, share, state.solver.nit >= step, run.is_running(state))

    return jax.lax.while_loop(lambda carry: carry[1], make_slice, (state, jnp.asarray(True)))[0]
