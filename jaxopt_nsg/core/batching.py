"""What `jax.vmap` does to a solve.

A vectorised loop runs every seed until the slowest has finished. On a CPU it is faster to run the seeds one
after another, unless they share a large matrix, which a vectorised product reads once for all of them.

A solve is a JAX primitive rather than a `custom_vmap` function, so that the outputs a program does not use,
above all the solver's state, are dropped before the solve is compiled.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend import core
from jax.interpreters import batching, mlir, partial_eval

from jaxopt_nsg.core import kernel
from jaxopt_nsg.core.tracing import Traced, trace

MODES = ("auto", "sequential", "vectorized")

SHARED_MATRIX = 50_000
"""From this many entries on, seeds that share a matrix are vectorised."""
SMALLEST_VECTORIZED_BATCH = 8

solve_p = core.Primitive("jaxopt_nsg_solve")
solve_p.multiple_results = True


def run_batchable(solve: Callable[[], Any], model: Traced, mode: str) -> Any:
    """`solve()`, on the fast path. Whatever it closes over may be batched, and is not differentiated."""
    products = [equation for equation in model.equations() if equation.primitive.name == "dot_general"]
    matrices = [math.prod(v.aval.shape) for product in products for v in product.invars if v.aval.ndim > 1]
    return _bind(solve, mode=mode, matrix=max(matrices, default=0))


def _bind(solve: Callable[[], Any], **policy: Any) -> Any:
    traced = trace(solve)
    inputs = [jax.lax.stop_gradient(constant) for constant in traced.constants]
    jaxpr = trace(lambda *constants: traced.apply(list(constants)), *inputs).jaxpr
    return jax.tree.unflatten(
        jax.tree.structure(traced.outputs), solve_p.bind(*inputs, jaxpr=jaxpr, **policy)
    )


def _run(*inputs: Any, jaxpr: Any, **policy: Any) -> list[Any]:
    return jax.core.eval_jaxpr(jaxpr, [], *inputs)


def _run_on_cpu(*inputs: Any, jaxpr: Any, **policy: Any) -> list[Any]:
    run = lambda *inputs: _run(*inputs, jaxpr=jaxpr)
    return (
        kernel.run_as_one_kernel(run, inputs, _outputs(jaxpr)) if kernel.is_fusible(jaxpr) else run(*inputs)
    )


def _outputs(jaxpr: Any) -> list[Any]:
    return [output.aval for output in jaxpr.outvars]


def _batch(
    inputs: Sequence[Any], axes: Sequence[int | None], *, jaxpr: Any, **policy: Any
) -> tuple[Any, Any]:
    rows = [
        None if axis is None else jax.numpy.moveaxis(a, axis, 0) for a, axis in zip(inputs, axes, strict=True)
    ]

    def one(row: list[Any]) -> list[Any]:
        return _run(
            *(whole if own is None else own for whole, own in zip(inputs, row, strict=True)), jaxpr=jaxpr
        )

    if _vectorizes([array for array in rows if array is not None], jaxpr, **policy):
        outputs = jax.vmap(one)(rows)
    else:
        outputs = _bind(lambda: jax.lax.map(one, rows), **policy)
    return outputs, [0] * len(outputs)


def _vectorizes(batched: list[Any], jaxpr: Any, *, mode: str, matrix: int) -> bool:
    if mode != "auto" or Traced(jaxpr, [], None).has_callbacks:
        return mode == "vectorized"
    is_shared = all(math.prod(array.shape[1:]) < matrix for array in batched)
    pays = is_shared and matrix >= SHARED_MATRIX and len(batched[0]) >= SMALLEST_VECTORIZED_BATCH
    return pays or jax.default_backend() != "cpu"


def _drop_unused(used_outputs: list[bool], *context: Any) -> tuple[list[bool], Any]:
    # JAX versions differ in what they pass beside the equation.
    (equation,) = (item for item in context if isinstance(item, core.JaxprEqn))
    if not any(used_outputs) and not equation.effects:
        return [False] * len(equation.invars), None
    jaxpr, used_inputs = partial_eval.dce_jaxpr(equation.params["jaxpr"], used_outputs)
    return used_inputs, equation.replace(
        invars=[v for v, used in zip(equation.invars, used_inputs, strict=True) if used],
        outvars=[v for v, used in zip(equation.outvars, used_outputs, strict=True) if used],
        params={**equation.params, "jaxpr": jaxpr},
    )


solve_p.def_impl(_run)
solve_p.def_effectful_abstract_eval(lambda *inputs, jaxpr, **policy: (_outputs(jaxpr), jaxpr.effects))
mlir.register_lowering(solve_p, mlir.lower_fun(_run, multiple_results=True))
mlir.register_lowering(solve_p, mlir.lower_fun(_run_on_cpu, multiple_results=True), platform="cpu")
batching.primitive_batchers[solve_p] = _batch
if hasattr(partial_eval, "dce_rules"):
    partial_eval.dce_rules[solve_p] = _drop_unused
