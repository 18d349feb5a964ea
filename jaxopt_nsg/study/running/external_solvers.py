"""Solvers from other libraries in a study. The study counts their calls, and ends them at the budget."""

import math
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from numpy.typing import ArrayLike

from jaxopt_nsg.core.solver import Solver
from jaxopt_nsg.inputs.constraint_set import trace_constraints
from jaxopt_nsg.inputs.constraints import ConvexSet, LinearConstraint
from jaxopt_nsg.inputs.matrices import SparseMatrix
from jaxopt_nsg.study.running.problem import PreparedProblem
from jaxopt_nsg.study.table import CURVE_COLUMNS


def is_peer(solver: Any) -> bool:
    """Whether `solver` is a plain function of a `Task`, rather than something for `minimize`."""
    return callable(solver) and not isinstance(solver, Solver)


class _Stop(BaseException):
    """Ends a peer from inside its objective, past any `except Exception` of its own."""


class Peer:
    """A plain function on one problem, with the compiled functions that all its runs share."""

    def __init__(self, prepared: PreparedProblem, solver: Callable[["Task"], Any]) -> None:
        self.prepared, self._solver = prepared, solver
        self._compiled: dict[Any, Any] = {}
        self._compile_time = 0.0

    def call(self, name: Any, function: Callable[..., Any], x: ArrayLike, *inputs: Any) -> Any:
        """`function` is compiled on the first use of its `name`."""
        x0 = self.prepared.x0
        x = np.asarray(x, x0.dtype).reshape(x0.shape)
        if name not in self._compiled:
            began = time.perf_counter()
            self._compiled[name] = jax.jit(function).lower(x, *inputs).compile()
            self._compile_time += time.perf_counter() - began
        return np.array(self._compiled[name](x, *inputs), float)

    def solve(self, seed: int) -> dict[str, Any]:
        """The fields of a `RunRecord`."""
        task, x0 = Task(self, seed), self.prepared.x0
        compiling, began = self._compile_time, time.perf_counter()
        try:
            answer, status = self._solver(task), "RETURNED"
            x, message = getattr(answer, "x", answer), str(getattr(answer, "message", ""))
        except _Stop as stop:
            answer, x, (status, message) = None, task._best_x, stop.args
        elapsed = time.perf_counter() - began - (self._compile_time - compiling)
        if x is None or np.size(x) != x0.size:
            raise TypeError(f"A solver must return a point of {x0.size} variables, or a result with it as x.")
        closing = [(task._nfev + task._njev, *last[1:]) for last in task._curve[-1:]]
        return {
            "x": np.asarray(x, x0.dtype).ravel(),
            "status": status,
            "success": status == "TARGET" or bool(getattr(answer, "success", False)),
            "message": message,
            "nit": int(getattr(answer, "nit", 0)),
            "nfev": task._nfev,
            "njev": task._njev,
            "time": elapsed,
            "compile_time": self._compile_time,
        } | dict(zip(CURVE_COLUMNS, np.reshape(task._curve + closing, (-1, 3)).T, strict=True))


class Task:
    """One run, as a solver written as a plain function receives it. Points are flat NumPy vectors.

    `x0`, `lower` and `upper` are arrays, `seed` is an integer and `problem` is the `Problem`.
    `max_evals` and `tol` are the study's, and may be None.

    Example:
        >>> import scipy.optimize
        >>> def bfgs(task):
        ...     return scipy.optimize.minimize(task.value_and_grad, task.x0, jac=True)
        >>> problem = jn.Problem(lambda x: x @ x, [1.0, 2.0], f_star=0)
        >>> jn.study.run(problem, {"SciPy": bfgs}, seeds=1).solved.tolist()
        [True]
    """

    def __init__(self, peer: Peer, seed: int) -> None:
        self._call = peer.call
        self._prepared = prepared = peer.prepared
        self.problem, self.x0, self.seed = prepared.problem, prepared.start(seed).astype(float), seed
        self.lower, self.upper = prepared.lower.copy(), prepared.upper.copy()
        self.max_evals, self.tol = prepared.max_evals, prepared.tol
        self._nfev = self._njev = 0
        self._best_x, self._best_rank = self.x0.copy(), (math.inf, math.inf)
        self._curve: list[tuple[float, float, float]] = []

    def fun(self, x: ArrayLike) -> float:
        """The objective, at a cost of 1."""
        return float(self._evaluate(x, gradient=False)[0])

    def value_and_grad(self, x: ArrayLike) -> tuple[float, np.ndarray]:
        """The objective and its exact gradient, at a cost of 2."""
        outputs = self._evaluate(x, gradient=True)
        return float(outputs[0]), outputs[2:]

    @property
    def bounds(self) -> Any:
        """The bounds as SciPy's object, or None if all are infinite."""
        has_bounds = np.isfinite([self.lower, self.upper]).any()
        return scipy.optimize.Bounds(self.lower, self.upper) if has_bounds else None

    @property
    def constraints(self) -> list[Any]:
        """The constraints as SciPy's objects, with exact Jacobians except for black boxes. They are free."""

        def convert(index: int, part: Any) -> Any:
            if isinstance(part, ConvexSet):
                raise TypeError(f"constraints[{index}] is a ConvexSet, which SciPy has no object for.")
            if isinstance(part, LinearConstraint):
                matrix = part.A.csr.copy() if isinstance(part.A, SparseMatrix) else np.array(part.A)
                return scipy.optimize.LinearConstraint(matrix, part.lower, part.upper)
            rows = trace_constraints((part,), self._prepared.layout)
            assert rows is not None
            values = lambda x: rows.at(x, None)
            jacobian = lambda x: self._call(("jacobian", index), jax.jacobian(values), x)
            return scipy.optimize.NonlinearConstraint(
                lambda x: self._call(("values", index), values, x),
                np.asarray(part.lower),
                np.asarray(part.upper),
                jac=jacobian if rows.values.is_differentiable else "2-point",
            )

        return [convert(index, part) for index, part in enumerate(self._prepared.constraints)]

    def _evaluate(self, x: ArrayLike, *, gradient: bool) -> np.ndarray:
        prepared = self._prepared

        def outputs(x: jax.Array, counts: jax.Array, args: tuple[Any, ...]) -> jax.Array:
            key = jax.random.fold_in(jax.random.key(counts[0]), counts[1])
            if not gradient:
                return jnp.stack([prepared.value(x, key, args), prepared.violation(x)])
            value, slope = jax.value_and_grad(prepared.value)(x, key, args)
            return jnp.hstack([value, prepared.violation(x), slope])

        cost = self._nfev + self._njev + 1 + gradient
        if self.max_evals is not None and cost > self.max_evals:
            raise _Stop("MAX_EVALS", "The study ended the run at max_evals.")
        stream = np.array([self.seed, self._nfev], np.uint32)
        result = self._call(gradient, outputs, x, stream, prepared.args)
        self._nfev, self._njev = self._nfev + 1, self._njev + gradient
        value, violation = result[:2]
        feasible = violation <= prepared.accuracy.feasibility
        rank = (0.0 if feasible else violation, value)
        if np.isfinite(value) and rank < self._best_rank:
            self._best_x, self._best_rank = np.array(x, float), rank
            self._curve.append((cost, value, violation))
        if feasible and prepared.target is not None and value <= prepared.target and not self.problem.has_key:
            raise _Stop("TARGET", "The study ended the run at the target.")
        return result
