"""A solve in a form that `jax.vmap` vectorises well.

Under `vmap` a conditional runs all of its branches, and gives each seed its own copy of whatever they read,
such as the objective's data. A loop shares that data, and is skipped if no seed enters it. So a branch
that reads a large array becomes a loop of one pass or none.
"""

import functools
from typing import Any

import jax.numpy as jnp

from jaxopt_nsg.backend.evaluation import Body, bodies_of, evaluate, with_bodies
from jaxopt_nsg.backend.tracing import inner_equations
from jaxopt_nsg.base.pytree import when_in_place

LARGE = 1024
"""In entries. A branch that reads less stays as it is, since an accelerator waits for each test of a loop."""


def run_without_copies(jaxpr: Any, *inputs: Any) -> list[Any]:
    return evaluate(_replacement, jaxpr, *inputs)


def _replacement(equation: Any) -> Body | None:
    if _copies(equation):
        return functools.partial(_as_loops, equation)
    if bodies_of(equation) and any(map(_copies, inner_equations(equation))):
        return with_bodies(run_without_copies, equation)
    return None


def _copies(equation: Any) -> bool:
    is_plain = equation.primitive.name == "cond" and not equation.params.get("branches_platforms")
    return is_plain and not equation.effects and any(atom.aval.size > LARGE for atom in equation.invars)


def _as_loops(equation: Any, index: Any, *operands: Any) -> list[Any]:
    results = [jnp.zeros(var.aval.shape, var.aval.dtype) for var in equation.outvars]
    for number, branch in enumerate(bodies_of(equation)):
        take = lambda _, branch=branch: run_without_copies(branch, *operands)
        results = when_in_place(jnp.equal(index, number), take, results)
    return results
