"""Speeding up a solve that cannot be one kernel, by packing its scalars into vectors.

XLA computes each scalar that enters or leaves a loop or a branch in a kernel of its own, and then copies it.
A solver's state has dozens, and starting so many kernels can cost more than the objective. So the solve is
traced again, with one vector for each type of scalar at those boundaries. That takes time to compile, and
is done only where it pays: in the innermost solver's loop, if its arrays are small.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.extend import core

from jaxopt_nsg.core.tracing import inner_equations

CARRIERS = {"bool": "int32", "int32": "int32", "float32": "float32", "float64": "float64"}
"""The type of vector that each type of scalar travels in."""
FEWEST_SCALARS = 16
LARGEST_ARRAY = 2**14


def run_packed(jaxpr: Any, *inputs: Any, constants: Sequence[Any] = (), is_hot: bool = False) -> list[Any]:
    """What `jax.core.eval_jaxpr` gives. `is_hot` says that this is inside a packed loop."""
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))
    read = lambda variable: variable.val if isinstance(variable, core.Literal) else values[variable]
    for equation in jaxpr.eqns:
        with equation.ctx.manager:
            outputs = _run_equation(equation, [read(variable) for variable in equation.invars], is_hot)
        values.update(zip(equation.outvars, outputs, strict=True))
    return [read(variable) for variable in jaxpr.outvars]


def _run_equation(equation: Any, inputs: list[Any], is_hot: bool) -> list[Any]:
    primitive, params = equation.primitive, equation.params
    if _is_branch(equation) and is_hot and _is_crowded(equation):
        return _run_branches(equation, inputs, is_hot)
    if _holds_crowded_loop(equation):
        if _is_loop(equation):
            return _run_loop(equation, inputs, is_hot=False)
        if _is_branch(equation):
            return _run_branches(equation, inputs, is_hot=False)
        if primitive.name == "scan":
            body = params["jaxpr"]
            params = params | {"jaxpr": jax.make_jaxpr(partial(_call, body, False))(*body.in_avals)}
    elif _is_loop(equation) and _is_crowded(equation):
        return _run_loop(equation, inputs, all(v.aval.size <= LARGEST_ARRAY for v in equation.outvars))
    outputs = primitive.bind(*inputs, **primitive.get_bind_params(params))
    return outputs if primitive.multiple_results else [outputs]


def _is_loop(equation: Any) -> bool:
    """Not a vectorised one, which has a test for each row."""
    return equation.primitive.name == "while" and equation.params["cond_jaxpr"].out_avals[0].shape == ()


def _is_branch(equation: Any) -> bool:
    """Not one that the platform chooses."""
    return equation.primitive.name == "cond" and equation.params.get("branches_platforms") is None


def _is_crowded(equation: Any) -> bool:
    return sum(_carrier(variable) is not None for variable in equation.outvars) >= FEWEST_SCALARS


def _holds_crowded_loop(equation: Any) -> bool:
    return any(_is_loop(inner) and _is_crowded(inner) for inner in inner_equations(equation))


def _run_loop(equation: Any, inputs: list[Any], is_hot: bool) -> list[Any]:
    params, carry, carried = equation.params, _Boundary(equation.outvars, is_hot), len(equation.outvars)
    for_test, for_body = inputs[: params["cond_nconsts"]], inputs[params["cond_nconsts"] : -carried]
    test = lambda packed: _call(params["cond_jaxpr"], is_hot, *for_test, *carry.unpack(packed))[0]
    body = lambda packed: carry.pack(_call(params["body_jaxpr"], is_hot, *for_body, *carry.unpack(packed)))
    return carry.unpack(lax.while_loop(test, body, carry.pack(inputs[-carried:])))


def _run_branches(equation: Any, inputs: list[Any], is_hot: bool) -> list[Any]:
    given, made = _Boundary(equation.invars[1:], is_hot), _Boundary(equation.outvars, is_hot)
    take = lambda branch, packed: made.pack(_call(branch, is_hot, *given.unpack(packed)))
    branches = [partial(take, branch) for branch in equation.params["branches"]]
    return made.unpack(lax.switch(inputs[0], branches, given.pack(inputs[1:])))


def _call(closed: Any, is_hot: bool, *inputs: Any) -> list[Any]:
    return run_packed(closed.jaxpr, *inputs, constants=closed.consts, is_hot=is_hot)


def _carrier(variable: Any) -> str | None:
    return CARRIERS.get(str(variable.aval.dtype)) if variable.aval.shape == () else None


class _Boundary:
    """How the values that enter or leave a loop or a branch travel."""

    def __init__(self, variables: Sequence[Any], packs: bool) -> None:
        self.dtypes = [variable.aval.dtype for variable in variables]
        self.carriers = [_carrier(variable) if packs else None for variable in variables]

    def pack(self, values: Sequence[Any]) -> tuple[dict[str, Array], list[Any]]:
        groups: dict[Any, list[Any]] = {}
        for value, carrier in zip(values, self.carriers, strict=True):
            groups.setdefault(carrier, []).append(value)
        others = groups.pop(None, [])
        return {carrier: _join(scalars, carrier) for carrier, scalars in groups.items()}, others

    def unpack(self, packed: tuple[dict[str, Array], list[Any]]) -> list[Any]:
        vectors, others = packed[0], iter(packed[1])
        entries = {carrier: iter(vector) for carrier, vector in vectors.items()}
        return [
            next(others) if carrier is None else lax.convert_element_type(next(entries[carrier]), dtype)
            for carrier, dtype in zip(self.carriers, self.dtypes, strict=True)
        ]


def _join(scalars: list[Any], dtype: str) -> Array:
    """`jnp.stack` as a tree of selections, which XLA fuses with whatever computes the scalars."""
    index = np.arange(len(scalars))
    level = [lax.broadcast(lax.convert_element_type(scalar, dtype), index.shape) for scalar in scalars]
    while len(level) > 1:
        is_odd = index % 2 == 1
        merged = [lax.select(is_odd, odd, even) for even, odd in zip(level[::2], level[1::2], strict=False)]
        level, index = merged + level[2 * len(merged) :], index // 2
    return level[0]
