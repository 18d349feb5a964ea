"""Which solver a call gets, and how it is compiled."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from jaxopt_nsg.backend.paths import path_of
from jaxopt_nsg.backend.tracing import standard_promotion, trace
from jaxopt_nsg.inputs.problem import Problem
from jaxopt_nsg.minimize import read_call, read_options
from jaxopt_nsg.runtime.call import Call
from jaxopt_nsg.solvers.defaults import choose


@dataclass(frozen=True)
class Explanation:
    """What `explain` returns. It prints as two sentences."""

    solver: str
    solver_reason: str
    path: str
    """"fused" for one kernel, "partly fused" for one that calls out for an `operation`, or "ordinary"."""
    path_reason: str
    operation: str | None
    equations: int

    @property
    def fused(self) -> bool:
        return self.path == "fused"

    def __str__(self) -> str:
        return (
            f"The solver is {self.solver}, because {self.solver_reason}.\n"
            f"The path is {self.path}, because {self.path_reason}."
        )


def explain(
    fun: Callable[..., Any] | Problem, x0: Any = None, solver: Any = None, **options: Any
) -> Explanation:
    """Tell which solver and which path `minimize` would use, and why. It traces the solve, and runs nothing.

    Args:
        fun: as in `minimize`.
        x0: as in `minimize`.
        solver: as in `minimize`.
        **options: those of `minimize`.

    Returns:
        An object with the texts `solver`, `solver_reason`, `path` and `path_reason`, the flag `fused`, the
            name of the `operation` that prevents fusing or None, and the program's number of `equations`.

    Example:
        >>> print(jn.explain(lambda x: jnp.sum(jnp.cosh(x)), jnp.ones(3)))
        The solver is jn.bfgs(), because the problem has 3 variables and no constraints other than bounds.
        The path is fused, because every operation fits in one kernel.
    """
    call = read_call(fun, x0, solver, boxes=[], **read_options("explain", options))
    choices = []

    def solve(call: Call) -> Any:
        run = call.prepare()
        choices.append(choose(run.objective, call.solver))
        return run.close(run.advance(run.open(call.x0, call.key)))

    with standard_promotion():
        traced = trace(solve, call)
    # After a `Problem`, the solver may stand in the place of x0.
    name = choices[0].name or repr(x0 if solver is None else solver)
    equations = len(list(traced.equations()))
    return Explanation(name, choices[0].reason, *path_of(traced, call.batching), equations)
