"""Evaluating a jaxpr one equation at a time, inside its calls, branches and loops, to replace some."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from jaxopt_nsg.backend.tracing import is_literal

Body = Callable[..., list[Any]]
Apply = Callable[[Any, list[Any]], list[Any]]
"""It gives an equation's results from its operands, as `bind` does."""

CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "eval_jaxpr": "call_jaxpr",
    "remat2": "jaxpr",
    "checkpoint": "jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
}


class Block(NamedTuple):
    """Equations in a row. Since it has `invars` and `outvars`, it can be an equation of a longer one."""

    invars: list[Any]
    eqns: list[Any]
    outvars: list[Any]

    @classmethod
    def of(cls, jaxpr: Any) -> "Block":
        """Its first inputs are the jaxpr's constants."""
        opened = getattr(jaxpr, "jaxpr", jaxpr)
        return cls([*opened.constvars, *opened.invars], opened.eqns, opened.outvars)

    def run(self, apply: Apply, *inputs: Any) -> list[Any]:
        values = dict(zip(self.invars, inputs, strict=True))
        read = lambda atoms: [atom.val if is_literal(atom) else values[atom] for atom in atoms]
        for equation in self.eqns:
            values.update(zip(equation.outvars, apply(equation, read(equation.invars)), strict=True))
        return read(self.outvars)


def evaluate(apply: Apply, jaxpr: Any, *inputs: Any) -> list[Any]:
    return Block.of(jaxpr).run(apply, *getattr(jaxpr, "consts", ()), *inputs)


def with_bodies(run: Body, equation: Any, operands: list[Any]) -> list[Any]:
    """The results of a call, branch or loop, each of whose bodies is evaluated by `run(body, *inputs)`."""
    return rebuild(equation, [functools.partial(run, body) for body in bodies_of(equation)], operands)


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
        advance = lambda carry: body(*operands[a:b], *carry)
        loop = _batched_while if params["cond_jaxpr"].out_avals[0].shape else jax.lax.while_loop
        return loop(goes_on, advance, operands[b:])
    if name == "custom_linear_solve":
        counts = params["const_lengths"]
        a = counts.matvec + counts.vecmat
        return body(*operands[a : a + counts.solve], *operands[sum(counts) :])
    return _scan(params, body, operands)


def _batched_while(goes_on: Callable[..., Any], advance: Body, first: list[Any]) -> list[Any]:
    """`jax.vmap` leaves a loop with one condition for each row, and a row that has ended stays as it is."""

    def step(carry: list[Any]) -> list[Any]:
        rows = goes_on(carry)
        spread = lambda like: jax.lax.broadcast_in_dim(rows, like.shape, range(rows.ndim))
        return [jax.lax.select(spread(old), new, old) for new, old in zip(advance(carry), carry, strict=True)]

    return jax.lax.while_loop(lambda carry: goes_on(carry).any(), step, first)


def scan_counts(params: dict[str, Any]) -> tuple[int, int]:
    """How many of a scan's operands are fixed, and how many are carried."""
    # JAX 0.12 groups the operands, where 0.10 counts them.
    if "ft_in" in params:
        fixed, carried, _ = map(len, params["ft_in"].unpack())
        return fixed, carried
    return params["num_consts"], params["num_carry"]


def _scan(params: dict[str, Any], body: Body, operands: list[Any]) -> list[Any]:
    fixed, carried = scan_counts(params)

    def step(carry: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
        results = body(*operands[:fixed], *carry, *row)
        return results[:carried], results[carried:]

    settings = {name: params[name] for name in ("length", "reverse", "unroll")}
    first, stacked = operands[fixed : fixed + carried], operands[fixed + carried :]
    last, rows = jax.lax.scan(step, first, stacked, **settings)
    return last + rows
