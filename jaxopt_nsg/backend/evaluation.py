"""Evaluating a jaxpr one equation at a time, inside its calls, branches and loops, to replace some."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax

from jaxopt_nsg.backend.tracing import bind, is_literal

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
    first, stacked = operands[fixed : fixed + carried], operands[fixed + carried :]
    last, rows = jax.lax.scan(step, first, stacked, **settings)
    return last + rows


class Values(dict[Any, Any]):
    """The value of each variable so far."""

    @classmethod
    def at_start(cls, jaxpr: Any, inputs: Sequence[Any]) -> "Values":
        opened, constants = opened_jaxpr(jaxpr), getattr(jaxpr, "consts", ())
        return cls(zip([*opened.constvars, *opened.invars], [*constants, *inputs], strict=True))

    def read(self, atoms: Iterable[Any], equation: Any = None) -> list[Any]:
        return [self.literal(atom, equation) if is_literal(atom) else self[atom] for atom in atoms]

    def literal(self, atom: Any, equation: Any) -> Any:
        return atom.val

    def step(self, equation: Any, instead: Body | None = None) -> None:
        operands = self.read(equation.invars, equation)
        results = bind(equation, operands) if instead is None else instead(*operands)
        self.update(zip(equation.outvars, results, strict=True))


def evaluate(replacement_of: Callable[[Any], Body | None], jaxpr: Any, *inputs: Any) -> list[Any]:
    """The jaxpr's outputs. An equation whose replacement is None is applied as it stands."""
    values, opened = Values.at_start(jaxpr, inputs), opened_jaxpr(jaxpr)
    for equation in opened.eqns:
        values.step(equation, replacement_of(equation))
    return values.read(opened.outvars)


def with_bodies(run: Body, equation: Any) -> Body:
    """The call, branch or loop, with each of its bodies evaluated by `run(body, *inputs)`."""
    bodies: list[Body] = [functools.partial(run, body) for body in bodies_of(equation)]
    return lambda *operands: rebuild(equation, bodies, list(operands))


def opened_jaxpr(jaxpr: Any) -> Any:
    return getattr(jaxpr, "jaxpr", jaxpr)
