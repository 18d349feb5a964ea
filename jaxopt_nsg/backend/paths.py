"""Which way a solve is compiled, in words."""

from typing import Any

import jax
from jax.extend import source_info_util

from jaxopt_nsg.backend.native.control import Emitter, Unfit
from jaxopt_nsg.backend.tracing import Traced


def path_of(traced: Traced, batching: str) -> tuple[str, str, str | None]:
    """The name of the path, the reason, and the operation that decides."""
    if jax.default_backend() != "cpu":
        return "ordinary", "only a CPU has the fast path", None
    if batching == "vectorized":
        return "ordinary", "batching is 'vectorized'", None
    jaxpr = traced.jaxpr.replace(constvars=[], invars=[*traced.jaxpr.constvars, *traced.jaxpr.invars])
    try:
        calls = Emitter(jaxpr, [False] * len(jaxpr.invars)).calls
    except Unfit as unfit:
        if unfit.equation is None:
            return "ordinary", f"the solve {unfit}", None
        return "ordinary", f"{_described(unfit.equation)} {unfit}", unfit.equation.primitive.name
    if not calls:
        return "fused", "every operation fits in one kernel", None
    call = min(calls, key=lambda call: call.is_pure)
    what = _described(call.equation) if call.is_pure else "a black box or a step in NumPy"
    return "partly fused", f"{what} is called from the kernel", call.equation.primitive.name


def _described(equation: Any) -> str:
    shapes = ", ".join(str(atom.aval.shape) for atom in equation.invars[:2])
    place = source_info_util.summarize(equation.source_info)
    return f"{equation.primitive.name} on arrays of shape {shapes}" + f", at {place}," * bool(place)
