"""What `jax.vmap` does to a solve.

A vectorised loop runs every seed until the slowest has finished. On a CPU it is faster to run the seeds one
after another, unless they share a large matrix, which a vectorised product reads once for all of them.
"""

import math
from collections.abc import Callable
from typing import Any

import jax

from jaxopt_nsg.core import kernel
from jaxopt_nsg.core.tracing import Traced, trace

MODES = ("auto", "sequential", "vectorized")

SHARED_MATRIX = 50_000
"""From this many entries on, seeds that share a matrix are vectorised."""
SMALLEST_VECTORIZED_BATCH = 8


def run_batchable(solve: Callable[[], Any], model: Traced, mode: str) -> Any:
    """`solve()`, on the fast path. Whatever it closes over may be batched, and is not differentiated."""
    traced = trace(solve)
    fuse = kernel.is_fusible(traced)
    matrix = _largest_matrix(model)

    def vectorizes(size: int, batched: list[Any]) -> bool:
        if mode != "auto" or traced.has_callbacks:
            return mode == "vectorized"
        shared = all(math.prod(array.shape[1:]) < matrix for array in batched)
        pays = matrix >= SHARED_MATRIX and shared and size >= SMALLEST_VECTORIZED_BATCH
        return pays or jax.default_backend() != "cpu"

    def batchable(function: Callable[..., Any]) -> Callable[..., Any]:
        wrapped = jax.custom_batching.custom_vmap(kernel.as_one_kernel(function) if fuse else function)

        @wrapped.def_vmap
        def rule(size: int, is_batched: list[bool], *inputs: Any) -> tuple[Any, Any]:
            if vectorizes(size, [array for array, flag in zip(inputs, is_batched, strict=True) if flag]):
                outputs = jax.vmap(function, [0 if flag else None for flag in is_batched])(*inputs)
            else:
                outputs = batchable(_in_turn(function, is_batched))(*inputs)
            return outputs, jax.tree.map(lambda _: True, outputs)

        return wrapped

    inputs = [jax.lax.stop_gradient(constant) for constant in traced.constants]
    return batchable(lambda *constants: traced.apply(list(constants)))(*inputs)


def _in_turn(function: Callable[..., Any], is_batched: list[bool]) -> Callable[..., Any]:
    def mapped(*inputs: Any) -> Any:
        def one(rows: list[Any]) -> Any:
            return function(*(whole if row is None else row for whole, row in zip(inputs, rows, strict=True)))

        return jax.lax.map(
            one, [array if flag else None for array, flag in zip(inputs, is_batched, strict=True)]
        )

    return mapped


def _largest_matrix(model: Traced) -> int:
    products = [equation for equation in model.equations() if equation.primitive.name == "dot_general"]
    return max((math.prod(v.aval.shape) for p in products for v in p.invars if v.aval.ndim > 1), default=0)
