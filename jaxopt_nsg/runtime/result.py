"""What a solve returns."""

from collections import Counter
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxopt_nsg.base.checks import is_traced
from jaxopt_nsg.base.pytree import pytree
from jaxopt_nsg.core.status import Status, describe


@pytree
class Result:
    """The outcome of a solve. Under `jax.vmap` every field gains the batch axis."""

    x: Any
    """The best point found, or under noise the solver's average, laid out like `x0`."""
    fun: Array
    """The value at `x`."""
    success: Array
    """Whether the status is `CONVERGED` or `TARGET`."""
    status: Array
    """A `Status` code."""
    nit: Array
    """Iterations made."""
    nfev: Array
    """Values computed, probes included."""
    njev: Array
    """Exact gradients computed."""
    maxcv: Array
    """The largest violation of the constraints."""
    optimality: Array
    """The solver's first-order measure at `x`; infinite if it took none there."""
    multipliers: Any
    """One Lagrange multiplier for each constraint, positive at an upper side."""
    aux: Any
    """With `has_aux`, the objective's second output at `x`."""
    history: Any
    """The record of the run, if `history=` asked for one."""
    state: Any
    """Pass it back as `state=` to continue."""
    fun_stderr: Any = None
    """The standard error of `fun`. It is 0 without noise, and infinite if too few values were left."""
    residuals: Any = None
    """In a fit by `least_squares`, what the function returned at `x`."""
    jac: Any = None
    """Their Jacobian, with a row for each flat residual and a column for each flat variable."""
    covariance: Any = None
    """In a fit, the covariance matrix of the flat variables."""
    stderr: Any = None
    """The roots of its diagonal, laid out like `x0`. Infinite for a variable that the data leave open."""
    valid: Any = None
    """From `pareto`, whose `x` and `fun` have a row for each point, which of the rows hold one."""
    stationary: Any = None
    """Which points a local solve has shown to be Pareto-stationary."""

    @property
    def message(self) -> Any:
        """The status in words, or an array of them for a batch. It is not available under `jit`."""
        has_tol = self.state is not None and self.state.requires_tol
        each = np.frompyfunc(lambda status, *facts: describe(status, self.fun.dtype, *facts), 3, 1)
        return each(np.asarray(self.status), np.asarray(self.njev) > 0, np.asarray(has_tol))

    def __repr__(self) -> str:
        if is_traced(self) or not isinstance(self.status, jax.Array | np.ndarray | np.generic):
            return f"Result(x={self.x!r}, fun={self.fun!r}, status={self.status!r}, ...)"
        batch = np.shape(self.status)
        lines = self._batch_lines() if batch else self._single_lines()
        title = f"Result of {' × '.join(map(str, batch))} runs" if batch else "Result"
        indented = {name: text.replace("\n", "\n" + " " * 14) for name, text in lines.items()}
        return "\n".join([title, *(f"{name:>12}: {text}" for name, text in indented.items())])

    def _numbers(self) -> dict[str, np.ndarray]:
        if self.valid is not None:
            counts = {name: np.sum(getattr(self, name), axis=-1) for name in ("valid", "stationary")}
            return counts | {name: np.asarray(getattr(self, name)) for name in ("nit", "nfev", "njev")}
        names = ["fun", *(["fun_stderr"] if np.any(self.fun_stderr) else [])]
        names += ["optimality", *(["maxcv"] if np.any(self.maxcv) else []), "nit", "nfev", "njev"]
        return {name: np.asarray(getattr(self, name)) for name in names}

    def _single_lines(self) -> dict[str, str]:
        with np.printoptions(threshold=12, precision=8):
            trees = {"x": self.x, **({} if self.stderr is None else {"stderr": self.stderr})}
            trees |= {} if self.valid is None else {"fun": self.fun}
            arrays = {name: str(jax.tree.map(np.asarray, tree)) for name, tree in trees.items()}
        numbers = {name: f"{value.item():.10g}" for name, value in self._numbers().items()}
        status = Status(int(self.status)).name
        return {"status": status, "message": self.message, "success": str(self.success), **arrays, **numbers}

    def _batch_lines(self) -> dict[str, str]:
        counts = Counter(np.ravel(self.status).tolist()).most_common()
        lines = {
            "status": ", ".join(f"{count} {Status(code).name}" for code, count in counts),
            "x": f"shape {jax.tree.map(np.shape, self.x)}",
        }
        for name, values in self._numbers().items():
            known = np.sort(values[~np.isnan(values)])
            if known.size:
                lines[name] = f"min {known[0]:.6g}, median {known[known.size // 2]:.6g}, max {known[-1]:.6g}"
        return lines
