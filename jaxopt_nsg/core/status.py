"""Why a solve ended."""

import enum

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike


class Status(enum.IntEnum):
    """Why a solve ended.

    `CONVERGED` and `TARGET` are the successes. The others are `MAX_STEPS`, `MAX_EVALS`, `STALLED`,
    `NON_FINITE`, `INFEASIBLE`, `UNBOUNDED`, `STOPPED` and `OTHER_PROBLEM`.
    """

    CONVERGED = 0
    TARGET = 1
    MAX_STEPS = 2
    MAX_EVALS = 3
    STALLED = 4
    NON_FINITE = 5
    INFEASIBLE = 6
    UNBOUNDED = 7
    STOPPED = 8
    OTHER_PROBLEM = 9


RUNNING = -1
"""The status of a solver that could go on. A result never has it."""

MESSAGES = {
    Status.CONVERGED: "The point is feasible, and no step nearby promises a gain.",
    Status.TARGET: "A feasible point reached the target.",
    Status.MAX_STEPS: "The step budget ran out. Raise max_steps, or continue from result.state.",
    Status.MAX_EVALS: "The evaluation budget ran out. Raise max_evals, or continue from result.state.",
    Status.STALLED: "No further progress was possible, and the point is not known to be stationary.",
    Status.NON_FINITE: "The start, or the objective or its gradient there, is NaN or infinite.",
    Status.INFEASIBLE: (
        "The point violates the constraints. It is the least violation found or, with a fixed penalty "
        "weight, the penalised minimum."
    ),
    Status.UNBOUNDED: "The objective appears to decrease without bound.",
    Status.STOPPED: (
        "The run was stopped by a callback, or by an exception that the function or the user raised. "
        "Continue from result.state."
    ),
    Status.OTHER_PROBLEM: (
        "The state belongs to a problem with another function, or other data, bounds or constraints. Leave "
        "state unset, and start from the earlier result.x."
    ),
}


def describe(status: int, dtype: DTypeLike, has_gradients: bool, has_tol: bool) -> str:
    """The status in words, with only the advice that this run can follow."""
    sentences = [MESSAGES[Status(status)]]
    if status == Status.STALLED:
        gradient = ", and that its gradient is right" if has_gradients else " and free of noise"
        sentences.append(f"Check that the function is smooth there{gradient}.")
        if has_tol:
            sentences.append("Loosen tol or leave it unset, since rounding may keep the gradient above it.")
        if jnp.finfo(dtype).bits < 64:
            sentences.append("If rounding is the cause, use float64.")
    return " ".join(sentences)


def first_status(*cases: tuple[ArrayLike, ArrayLike], otherwise: ArrayLike = RUNNING) -> Array:
    """The status of the first `(condition, status)` pair whose condition holds."""
    chosen = jnp.asarray(otherwise, jnp.int32)
    for condition, status in reversed(cases):
        chosen = jnp.where(condition, jnp.asarray(status, jnp.int32), chosen)
    return chosen
