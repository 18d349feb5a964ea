"""Exact derivatives where a datum of 0 or infinity makes an entry constant, as t = 0 does in (t / k) ** h.

There the chain rule multiplies 0 by infinity. So each entry is marked that cannot change with the variables,
and no derivative passes through it. An entry that only happens to be 0 keeps its infinite slope.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxopt_nsg.backend.evaluation import Block
from jaxopt_nsg.backend.tracing import Traced, bind, standard_promotion, trace

PRODUCTS, SUMS = {"mul", "div", "pow"}, {"add", "sub"}
SINGULAR = {"pow", "sqrt", "cbrt", "rsqrt", "log"}
"""Their slope may be infinite."""
SATURATING = {"div", "exp", "exp2", "expm1", "logistic", "tanh", "erf", "erfc", "atan"}
"""They may turn an infinite entry into a finite one."""
ENTRYWISE = PRODUCTS | SUMS | SINGULAR | SATURATING
ENTRYWISE |= {"neg", "abs", "square", "integer_pow", "log1p", "sin", "sinh", "convert_element_type"}
REARRANGING = {"broadcast_in_dim", "reshape", "squeeze", "transpose", "slice"}


class Marked(NamedTuple):
    """An array that depends on the variables."""

    value: Any
    is_constant: Any = None
    """For each entry, or None if none is known to be."""


def with_constant_entries(traced: Traced, *examples: Any) -> Traced:
    """The same function of the `examples`, with the same values."""
    if not any(equation.primitive.name in SINGULAR | SATURATING for equation in traced.equations()):
        return traced
    at_risk: list[bool] = []

    @standard_promotion()
    def marked(*inputs: Any) -> Any:
        apply = functools.partial(_apply, at_risk)
        outputs = Block.of(traced.jaxpr).run(apply, *traced.constants, *map(Marked, jax.tree.leaves(inputs)))
        return jax.tree.unflatten(jax.tree.structure(traced.outputs), map(_value, outputs))

    guarded = trace(marked, *examples)
    return guarded if any(at_risk) else traced


def _value(operand: Any) -> Any:
    return operand.value if isinstance(operand, Marked) else operand


def _apply(at_risk: list[bool], equation: Any, operands: list[Any]) -> list[Any]:
    name, values = equation.primitive.name, list(map(_value, operands))
    if not any(isinstance(operand, Marked) for operand in operands):
        return bind(equation, values)
    if name == "jit":
        body = equation.params["jaxpr"]
        return Block.of(body).run(functools.partial(_apply, at_risk), *body.consts, *operands)
    if name in REARRANGING and operands[0].is_constant is not None:
        return [Marked(bind(equation, values)[0], bind(equation, [operands[0].is_constant])[0])]
    mark = _constant_entries(name, operands) if name in ENTRYWISE else None
    if mark is None:
        return list(map(Marked, bind(equation, values)))
    mark = jnp.broadcast_to(mark, equation.outvars[0].aval.shape)
    at_risk.append(name in SINGULAR | SATURATING)
    if name not in PRODUCTS | SINGULAR:
        return [Marked(bind(equation, values)[0], mark)]
    # Forward mode needs the guard after the operation, and reverse mode those before it.
    guard = lambda array: jnp.where(mark, jax.lax.stop_gradient(array), array)
    (result,) = bind(equation, [guard(a.value) if isinstance(a, Marked) else a for a in operands])
    return [Marked(guard(result), mark)]


def _constant_entries(name: str, operands: list[Any]) -> Any:
    """Those whose operands are all constant, or of which one is a constant that absorbs the other."""
    marks = [operand.is_constant if isinstance(operand, Marked) else True for operand in operands]
    found = [] if any(mark is None for mark in marks) else [functools.reduce(jnp.logical_and, marks)]
    for value, mark in zip(map(_value, operands), marks, strict=True):
        if name in PRODUCTS | SUMS and mark is not None and jnp.size(value) > 1:
            found.append(mark & (jnp.isinf(value) | (name in PRODUCTS and value == 0)))
    return functools.reduce(jnp.logical_or, found) if found else None
