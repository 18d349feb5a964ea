"""Opening the calls, branches and loops of a jaxpr, and building them again around other bodies."""

from collections.abc import Callable
from typing import Any

import jax

Body = Callable[..., list[Any]]

CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "eval_jaxpr": "call_jaxpr",
    "remat2": "jaxpr",
    "checkpoint": "jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
}


def bodies_of(equation: Any) -> list[Any]:
    """The jaxprs that `rebuild` takes functions for. Any other equation has none."""
    name, params = equation.primitive.name, equation.params
    if name in CALLS:
        return [params[CALLS[name]]]
    if name == "cond":
        return list(params["branches"])
    if name == "while":
        return [params["cond_jaxpr"], params["body_jaxpr"]]
    if name == "custom_linear_solve":
        return [params["jaxprs"].solve]
    return [params["jaxpr"]] if name == "scan" else []


def rebuild(equation: Any, bodies: list[Body], operands: list[Any]) -> list[Any]:
    """The equation's results. A call loses whatever it tells JAX about derivatives."""
    name, params, body = equation.primitive.name, equation.params, bodies[-1]
    if name in CALLS:
        return body(*operands)
    if name == "cond":
        return jax.lax.switch(operands[0], bodies, *operands[1:])
    if name == "while":
        a, b = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        goes_on = lambda carry: bodies[0](*operands[:a], *carry)[0]
        return jax.lax.while_loop(goes_on, lambda carry: body(*operands[a:b], *carry), operands[b:])
    if name == "custom_linear_solve":
        counts = params["const_lengths"]
        a = counts.matvec + counts.vecmat
        return body(*operands[a : a + counts.solve], *operands[sum(counts) :])
    return _scan(params, body, operands)


def _scan(params: dict[str, Any], body: Body, operands: list[Any]) -> list[Any]:
    # JAX 0.12 groups the operands, where 0.10 counts them.
    if "ft_in" in params:
        fixed, carried, _ = map(len, params["ft_in"].unpack())
    else:
        fixed, carried = params["num_consts"], params["num_carry"]

    def step(carry: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
        results = body(*operands[:fixed], *carry, *row)
        return results[:carried], results[carried:]

    settings = {name: params[name] for name in ("length", "reverse", "unroll")}
    last, rows = jax.lax.scan(
        step, operands[fixed : fixed + carried], operands[fixed + carried :], **settings
    )
    return last + rows
