"""A solve as one operation: what `jax.vmap` does to it, and how it is compiled.

A vectorised loop runs every seed until the slowest has finished. On a CPU it is faster to run the seeds one
after another, and to give each core its share of them.

A solve is a JAX primitive rather than a `custom_vmap` function, so that the outputs a program does not use,
above all the solver's state, are dropped before the solve is compiled.
"""

import contextlib
import functools
from collections.abc import Callable, Sequence
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core
from jax.interpreters import batching, mlir, partial_eval

from jaxopt_nsg.backend import all_cores
from jaxopt_nsg.backend.devices import is_partitioned, named_axes, resharded
from jaxopt_nsg.backend.evaluation import bodies_of, evaluate, with_bodies
from jaxopt_nsg.backend.native import entry
from jaxopt_nsg.backend.native.control import Unfit
from jaxopt_nsg.backend.native.kernel import Kernel
from jaxopt_nsg.backend.tracing import Traced, at_any_depth, bind, standard_promotion, trace
from jaxopt_nsg.base.pytree import when_in_place

MODES = ("auto", "sequential", "vectorized")

LARGE_CONSTANT = 4096
WORTH_SHARING = 1024
"""In entries. A branch that reads less stays as it is, since an accelerator waits for each test of a loop."""

solve_p = core.Primitive("jaxopt_nsg_solve")
"""It evaluates `jaxpr`. If any input is `mapped`, it does so for each row of those."""
solve_p.multiple_results = True
# JAX expands operations such as `searchsorted` late. Those inside a solve wait until it is lowered.
solve_p.is_high = lambda *inputs, **params: False  # type: ignore[method-assign]


def run_batchable(solve: Callable[[], Any], mode: str) -> Any:
    """`solve()`, on the fast path. Whatever it closes over may be batched, and is not differentiated."""
    traced = trace(solve)
    inputs = [jax.lax.stop_gradient(constant) for constant in traced.constants]
    # XLA folds operations on constants with a slow interpreter, so large data must not look constant.
    inputs = [jax.lax.optimization_barrier(a) if jnp.size(a) > LARGE_CONSTANT else a for a in inputs]
    jaxpr = traced.jaxpr.replace(constvars=[], invars=list(traced.jaxpr.constvars))
    outputs = solve_p.bind(*inputs, jaxpr=jaxpr, mode=mode, mapped=(False,) * len(inputs))
    return jax.tree.unflatten(jax.tree.structure(traced.outputs), outputs)


def _run(*inputs: Any, jaxpr: Any, mode: str, mapped: tuple[bool, ...]) -> list[Any]:
    return _in_turn(lambda *row: jax.core.eval_jaxpr(jaxpr, [], *row), inputs, mapped)


def _in_turn(one: Callable[..., list[Any]], inputs: Sequence[Any], mapped: Sequence[bool]) -> list[Any]:
    if not any(mapped):
        return one(*inputs)
    rows = [array if flag else None for array, flag in zip(inputs, mapped, strict=True)]
    of_row = lambda row: one(*(a if r is None else r for a, r in zip(inputs, row, strict=True)))
    return jax.lax.map(of_row, rows)


def _lower_for_cpu(context: Any, *operands: Any, jaxpr: Any, mode: str, mapped: tuple[bool, ...]) -> Any:
    module, seeds = context.module_context, _seeds(context.avals_in, mapped) if any(mapped) else 1
    stays_here = not module.lowering_parameters.for_export
    may_share = stays_here and mode == "auto" and getattr(module.axis_context, "num_devices", None) == 1
    if stays_here and not is_partitioned(module.axis_context):
        with contextlib.suppress(Unfit):
            return entry.lower(context, operands, Kernel(jaxpr, mapped), seeds, may_share)
    in_turn = functools.partial(_run, jaxpr=jaxpr, mode=mode, mapped=mapped)

    @standard_promotion()
    def run(*inputs: Any) -> list[Any]:
        solve = Traced(jaxpr, [], None)
        # A callback may not be safe to share between threads.
        is_shareable = seeds > 1 and may_share and not solve.has_callbacks
        if is_shareable and (size := all_cores.chunk_size(seeds, solve.operations)) < seeds:
            return all_cores.share_out(in_turn, inputs, mapped, size)
        return in_turn(*inputs)

    return mlir.lower_fun(run, multiple_results=True)(context, *operands)


def _seeds(inputs: Sequence[Any], mapped: Sequence[bool]) -> int:
    return next(array.shape[0] for array, flag in zip(inputs, mapped, strict=True) if flag)


def _outputs(*inputs: Any, jaxpr: Any, mode: str, mapped: tuple[bool, ...]) -> tuple[list[Any], Any]:
    kinds = [output.aval for output in jaxpr.outvars]
    if any(mapped):
        kinds = [core.unmapped_aval(_seeds(inputs, mapped), 0, kind) for kind in kinds]
    return kinds, jaxpr.effects


@standard_promotion()
def _batch(axis: Any, inputs: Sequence[Any], axes: Sequence[int | None], **params: Any) -> tuple[Any, Any]:
    jaxpr, mode = params["jaxpr"], params["mode"]
    if axis.name in named_axes(jaxpr):
        raise ValueError(
            f"fun: a collective over the vmap axis {axis.name!r} would couple solves that take different "
            "steps. To minimise a mean over the batch, put the vmap inside fun."
        )
    mapped = tuple(at is not None for at in axes)
    if not any(mapped):
        return solve_p.bind(*inputs, **params), [None] * len(jaxpr.outvars)
    inputs = [a if at is None else jnp.moveaxis(a, at, 0) for a, at in zip(inputs, axes, strict=True)]
    suits_vectors = jax.default_backend() != "cpu" and not Traced(jaxpr, [], None).has_callbacks
    if mode == "vectorized" or (mode == "auto" and suits_vectors):
        in_step = jax.vmap(functools.partial(_run_without_copies, jaxpr), [0 if m else None for m in mapped])
        return in_step(*inputs), [0] * len(jaxpr.outvars)
    if split := axis.explicit_mesh_axis:
        # A loop cannot run over an axis that is split between devices, so each device gets all the seeds.
        mesh = jax.typeof(inputs[mapped.index(True)]).sharding.mesh
        inputs = [resharded(a, mesh, None) if flag else a for a, flag in zip(inputs, mapped, strict=True)]
    if any(params["mapped"]):
        row = lambda array, flag: core.mapped_aval(axis.size, 0, jax.typeof(array)) if flag else array
        jaxpr = trace(functools.partial(_run, **params), *map(row, inputs, mapped)).jaxpr
    outputs = solve_p.bind(*inputs, jaxpr=jaxpr, mode=mode, mapped=mapped)
    return [resharded(output, mesh, split) for output in outputs] if split else outputs, [0] * len(outputs)


def _run_without_copies(jaxpr: Any, *inputs: Any) -> list[Any]:
    """Evaluate it with each branch that reads a large array as a loop of one pass or none.

    Under `vmap` a conditional runs all of its branches, and gives each seed its own copy of whatever they
    read, such as the objective's data. A loop shares that data, and is skipped if no seed enters it.
    """

    def apply(equation: Any, operands: list[Any]) -> list[Any]:
        if _copies(equation):
            results = [jnp.zeros(var.aval.shape, var.aval.dtype) for var in equation.outvars]
            for number, branch in enumerate(bodies_of(equation)):
                take = lambda _, branch=branch: _run_without_copies(branch, *operands[1:])
                results = when_in_place(jnp.equal(operands[0], number), take, results)
            return results
        if bodies_of(equation) and any(map(_copies, at_any_depth([equation]))):
            return with_bodies(_run_without_copies, equation, operands)
        return bind(equation, operands)

    return evaluate(apply, jaxpr, *inputs)


def _copies(equation: Any) -> bool:
    is_plain = equation.primitive.name == "cond" and not equation.params.get("branches_platforms")
    return is_plain and not equation.effects and any(a.aval.size > WORTH_SHARING for a in equation.invars)


def _drop_unused(used_outputs: list[bool], *context: Any) -> tuple[list[bool], Any]:
    # JAX versions differ in what they pass beside the equation.
    (equation,) = (item for item in context if isinstance(item, core.JaxprEqn))
    if not any(used_outputs) and not equation.effects:
        return [False] * len(equation.invars), None
    mapped = equation.params["mapped"]
    # The mapped inputs tell the number of seeds.
    counter = [flag and not any(mapped[:i]) for i, flag in enumerate(mapped)]
    jaxpr, used_inputs = partial_eval.dce_jaxpr(equation.params["jaxpr"], used_outputs, instantiate=counter)
    return used_inputs, equation.replace(
        invars=list(compress(equation.invars, used_inputs)),
        outvars=list(compress(equation.outvars, used_outputs)),
        params={**equation.params, "jaxpr": jaxpr, "mapped": tuple(compress(mapped, used_inputs))},
    )


solve_p.def_impl(_run)
solve_p.def_effectful_abstract_eval(_outputs)
mlir.register_lowering(solve_p, mlir.lower_fun(_run, multiple_results=True))
mlir.register_lowering(solve_p, _lower_for_cpu, platform="cpu")
batching.fancy_primitive_batchers[solve_p] = _batch
if hasattr(partial_eval, "dce_rules"):
    partial_eval.dce_rules[solve_p] = _drop_unused
