"""The user's callback and the progress bar, from Python or from inside a compiled solve."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_nsg.backend.host_callback import HostBatch, call_host, without_keys
from jaxopt_nsg.backend.tracing import Static
from jaxopt_nsg.inputs.handles import look_up, number_of
from jaxopt_nsg.runtime.covariance import as_fit
from jaxopt_nsg.runtime.result import Result
from jaxopt_nsg.runtime.run import Run, State, next_multiple

COMPILED_BAR_STEPS = 10
"""Compiled code has no clock, so it updates the bar every so many steps."""


class ReportsHandle(NamedTuple):
    """`Reports` as numbers, so that one compiled solve serves every callback."""

    number: Any
    every: Any


@dataclass(unsafe_hash=True)
class Reports:
    """What the user has asked to hear of a run."""

    callback: Static
    every: int
    progress: bool
    _bar: Any = field(default=None, compare=False)

    @property
    def calls_back(self) -> bool:
        return self.callback.value is not None

    def behind_handle(self) -> ReportsHandle:
        return ReportsHandle(number_of(self), np.int32(self.every if self.calls_back else COMPILED_BAR_STEPS))

    def stops_at(self, result: Result, share: Any, is_due: bool) -> bool:
        """Move the bar to this share of the budget, and if the callback is due, ask it whether to stop."""
        if self.progress:
            self._show(result, min(float(share), 1.0))
        try:
            answer = self.callback.value(result) if self.calls_back and is_due else None
        except StopIteration:
            return True
        # Only True stops a run, so that a callback may return what `file.write` or `jn.save` does.
        return getattr(answer, "dtype", type(answer)) == np.dtype(bool) and bool(answer)

    def _show(self, result: Result, share: float) -> None:
        if self._bar is None:
            from tqdm.auto import tqdm

            layout = "{percentage:3.0f}% of the budget|{bar}| {elapsed}<{remaining}{postfix}"
            self._bar = tqdm(total=1.0, initial=share, bar_format=layout, miniters=0)
        cost = int(result.nfev) + int(result.njev)
        self._bar.set_postfix_str(f"nit {result.nit}, cost {cost}, fun {result.fun:.6g}", refresh=False)
        self._bar.update(share - self._bar.n)

    def close_bar(self) -> None:
        """The next report starts a new one."""
        if self._bar is not None:
            self._bar.close()
            self._bar = None


def advance_reporting(run: Run, state: State, handle: ReportsHandle) -> State:
    """`run.advance` for compiled code, pausing to report to the host."""

    def make_slice(carry: tuple[State, Array]) -> tuple[State, Array]:
        step = next_multiple(carry[0].solver.nit, handle.every)
        state = run.advance_until(carry[0], step)
        result, share = as_fit(run.conclude(state, False), run.objective), run.share_spent(state)
        return state, _report(handle.number, result, share, state.solver.nit >= step, run.is_running(state))

    return jax.lax.while_loop(lambda carry: carry[1], make_slice, (state, jnp.asarray(True)))[0]


def _report(*news: Any) -> Array:
    """Whether the run goes on, once the host has heard of it."""
    leaves, tree = jax.tree.flatten(without_keys(news))

    def hear(batch: HostBatch) -> list[np.ndarray]:
        number, result, share, is_due, running = jax.tree.unflatten(tree, [a[()] for a in batch.inputs])
        reports, goes_on = look_up(number), False
        try:
            goes_on = not reports.stops_at(result, share, is_due) and running
        finally:
            if not goes_on:
                reports.close_bar()
        return [np.asarray(goes_on)]

    return call_host(hear, leaves, [jax.ShapeDtypeStruct((), bool)])[0]
