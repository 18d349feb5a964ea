"""A solve whose values come from outside the program: from a job queue, say, or a laboratory."""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxopt_nsg.backend.tracing import Static, uses_x64
from jaxopt_nsg.base.files import PathLike
from jaxopt_nsg.core.solver import Solver
from jaxopt_nsg.inputs.black_box import black_box
from jaxopt_nsg.inputs.call_log import CallLog
from jaxopt_nsg.inputs.call_site import Unanswered
from jaxopt_nsg.minimize import minimize
from jaxopt_nsg.runtime.result import Result
from jaxopt_nsg.solvers.population.base import Population


class AskTell:
    """What `ask_tell` returns.

    It solves a black box that has a log and no function. A call that is not in the log ends that solve, with
    the result so far. Once the log has the values, the solve continues from there.
    """

    def __init__(self, box: Any, x0: Any, solver: Any, options: dict[str, Any]) -> None:
        self._box, self._x0, self._solver, self._options = box, copy.deepcopy(x0), solver, options
        self._x64 = uses_x64()
        self._result: Result | None = None
        self._pending: dict[int, tuple[Any, Callable[[Any], None]]] = {}
        self._has_ended = False
        self._advance()

    @property
    def done(self) -> bool:
        """Whether the solve has ended, so that nothing is pending."""
        self._advance()
        return self._has_ended

    def ask(self) -> list[tuple[int, Any]]:
        """The `(id, x)` pairs that await a value. Asking again gives them again. New ones follow the last."""
        self._advance()
        return [(number, jax.tree.map(np.array, x)) for number, (x, _) in self._pending.items()]

    def tell(self, id: int, value: Any) -> None:
        """Give the output at a pending point, laid out like `returns`, or NaN if there is none."""
        self._advance()
        if not isinstance(id, int | np.integer) or isinstance(id, bool):
            raise TypeError(f"id must be an integer that ask() gave, got {id!r}.")
        if id not in self._pending:
            cause = "has been told already" if 0 <= id < len(self._box.log.asked) else "was not asked for"
            raise ValueError(f"id: {id} {cause}. The pending ids are {list(self._pending)}.")
        _, answer = self._pending[id]
        try:
            answer(value)
        except TypeError as error:
            raise TypeError(f"value: {error} Point {id} is still pending.") from None
        del self._pending[id]

    def result(self) -> Result:
        """The result, which is `STOPPED` until the solve is `done`."""
        self._advance()
        if self._result is None:
            raise RuntimeError("There is no result until the values at the start have been told.")
        return self._result

    def _advance(self) -> None:
        if self._pending or self._has_ended:
            return
        resumed = {} if self._result is None else {"state": self._result.state}
        try:
            with jax.enable_x64(self._x64):
                self._result = minimize(self._box, self._x0, self._solver, **self._options | resumed)
            self._has_ended = True
        except Unanswered as waiting:
            self._pending, self._result = waiting.pending, vars(waiting)["result"] or self._result


def ask_tell(
    x0: Any,
    solver: Solver | Population | None = None,
    *,
    returns: Any = None,
    log: PathLike | None = None,
    noisy: bool | None = None,
    version: str | int | float | None = None,
    **options: Any,
) -> AskTell:
    """A solve that you supply with values: `ask()` for points, `tell(id, value)` in any order, until `done`.

    It takes the path that `minimize` would take with a black box.

    Args:
        x0: the start, as in `minimize`.
        solver: one that needs only values. Left unset, it is the default for a black box.
        returns: an example of a value, if that is not one number, as in `black_box`.
        log: each value is appended to this file as it is told. The same call, in another process too,
            continues from there, and the points that were pending have the same ids.
        noisy: whether two values at one point differ. Left unset, the first few points find out.
        version: your label for the state of the experiment. A log with another label is refused.
        options: those of `minimize`, other than `args` and `has_key`.

    Returns:
        An object whose `ask()` gives the pending `(id, x)` pairs, `tell(id, value)` takes a value, `done`
        says whether the solve has ended, and `result()` gives the `Result` so far.

    Example:
        >>> run = jn.ask_tell(np.zeros(2), jn.pso(particles=10), bounds=(-5, 5), noisy=False, max_steps=50)
        >>> while not run.done:
        ...     for number, x in run.ask():
        ...         run.tell(number, np.sum((x - 1) ** 2))
        >>> print(run.result().x.round(1))
        [1. 1.]
    """
    for name in ("args", "has_key"):
        if name in options:
            raise TypeError(f"{name} has no meaning in ask_tell, which calls no function.")
    box: Any = black_box(print, returns=returns, noisy=noisy, version=version)
    return AskTell(replace(box, fun=Static(None), log=CallLog(log, version)), x0, solver, options)
