"""Compiling a solve into one CPU kernel, or into a few. The experimental interfaces for that are here.

XLA runs a loop body as many small kernels, and on a small problem starting them is most of the time. It can
emit a call as a single kernel instead, if all of its operations are `fusible`. That is done only on a JAX
version on which it was tested. Anything else takes the ordinary path, which costs speed, not correctness.
"""

import functools
import importlib
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import source_info_util

from jaxopt_nsg.backend.evaluation import Body, Values, bodies_of, evaluate, opened_jaxpr, with_bodies
from jaxopt_nsg.backend.expansions import MOST_ENTRIES, expansion_of
from jaxopt_nsg.backend.fusible import (
    LARGEST_REDUCTION,
    largest_operand,
    obstacles,
    unfit_equations,
    unfit_in,
)
from jaxopt_nsg.backend.host_callback import is_key
from jaxopt_nsg.backend.tracing import HOST_CALLS, Traced, inner_equations, is_literal

TESTED_VERSIONS = {
    (0, 10): "jax.experimental.scheduling_groups",
    (0, 12): "jax.experimental.xla_metadata",
}
FEWEST_EQUATIONS = 24
"""A shorter stretch between two obstacles is left to XLA."""
MOST_LONG_EXPANSIONS = 20
"""Enough for an objective's sums over its data. A solver with long vectors has many more."""
MOST_OPERATIONS_PER_EQUATION = 64


def is_tested_version() -> bool:
    return jax.__version_info__[:2] in TESTED_VERSIONS


def has_kernels(jaxpr: Any) -> bool:
    """Around a call to Python, kernels would save little time, and would take longer to compile."""
    return is_tested_version() and not Traced(jaxpr, [], None).has_callbacks


def kernels_pay(jaxpr: Any) -> bool:
    if not has_kernels(jaxpr):
        return False
    if is_fusible(jaxpr):
        # Expansions of long arrays are slow to compile, and save little.
        long = [e for e in unfit_equations(jaxpr) if largest_operand(e) > LARGEST_REDUCTION]
        return len(long) <= MOST_LONG_EXPANSIONS
    # Each kernel between two obstacles copies its inputs.
    return Traced(jaxpr, [], None).operations_per_equation <= MOST_OPERATIONS_PER_EQUATION


def is_fusible(jaxpr: Any) -> bool:
    return is_tested_version() and not jaxpr.effects and not obstacles(unfit_equations(jaxpr))


def fuses_only_unbatched(traced: Traced) -> bool:
    """Whether vectorising a function would turn its products with a vector into ones too large to fuse."""
    sizes = [largest_operand(e) for e in traced.equations() if e.primitive.name == "dot_general"]
    small = bool(sizes) and max(sizes) <= LARGEST_REDUCTION
    return small and jax.default_backend() == "cpu" and is_fusible(traced.jaxpr)


def path_of(traced: Traced, batching: str) -> tuple[str, str, str | None]:
    """The path that a solve takes, in words: its name, the reason, and the operation that decides."""
    if jax.default_backend() != "cpu":
        return "ordinary", "only a CPU has the fast path", None
    if not is_tested_version():
        return "ordinary", f"the fast path has not been tested on JAX {jax.__version__}", None
    if batching == "vectorized":
        return "ordinary", "batching is 'vectorized'", None
    if has_kernels(traced.jaxpr) and not kernels_pay(traced.jaxpr):
        return "ordinary", "the arrays are too large for kernels to save time", None
    found = obstacles(unfit_equations(traced.jaxpr))
    if not found:
        return "fused", "every operation fits in one kernel", None
    calls = [equation for equation in found if equation.effects or equation.primitive.name in HOST_CALLS]
    equation = (calls or found)[0]
    name, shapes = equation.primitive.name, ", ".join(str(atom.aval.shape) for atom in equation.invars[:2])
    if calls:
        what = "a black box or a step in NumPy" if name == "host_rows" else name
        return "ordinary", f"{what} calls back to Python", name
    place = source_info_util.summarize(equation.source_info)
    reason = f"{name} on arrays of shape {shapes} fits in no kernel" + f", at {place}" * bool(place)
    return ("partly fused", reason, name)


def run_around_obstacles(jaxpr: Any, *inputs: Any) -> list[Any]:
    """Evaluate a jaxpr, with each stretch between two obstacles as one kernel."""
    opened, values = opened_jaxpr(jaxpr), Values.at_start(jaxpr, inputs)
    last_reads = {atom: i for i, e in enumerate(opened.eqns) for atom in _variables(e.invars)}
    last_reads |= dict.fromkeys(_variables(opened.outvars), len(opened.eqns))
    end = 0
    for fuses, group in itertools.groupby(opened.eqns, _joins_kernel):
        stretch = list(group)
        end += len(stretch)
        if fuses and sum(1 + len(list(inner_equations(e))) for e in stretch) >= FEWEST_EQUATIONS:
            kept = [var for e in stretch for var in e.outvars if last_reads.get(var, -1) >= end]
            values.update(zip(kept, _kernel(stretch, values, kept), strict=True))
            continue
        for equation in stretch:
            is_opened = not fuses and bodies_of(equation) and obstacles(unfit_in(equation))
            values.step(equation, with_bodies(run_around_obstacles, equation) if is_opened else None)
    return values.read(opened.outvars)


def _joins_kernel(equation: Any) -> bool:
    """In a kernel, long arrays would be copied more often, and would lose XLA's threads."""
    sizes = [largest_operand(equation), *(getattr(var.aval, "size", 0) for var in equation.outvars)]
    return not equation.effects and not obstacles(unfit_in(equation)) and max(sizes) <= MOST_ENTRIES


def _kernel(stretch: list[Any], values: Values, kept: list[Any]) -> list[Any]:
    read = list({var: None for e in stretch for var in _variables(e.invars) if var in values})

    def run(*inputs: Any) -> list[Any]:
        inner = Values(zip(read, inputs, strict=True))
        for equation in stretch:
            inner.step(equation, _expanded(equation))
        return inner.read(kept)

    inputs = [jnp.asarray(values[var]) for var in read]
    return run_as_one_kernel(run, inputs, [var.aval for var in kept]) if kept else []


def run_expanded(jaxpr: Any, *inputs: Any) -> list[Any]:
    """Evaluate a jaxpr that has no obstacle, by operations that fit in a kernel."""
    return evaluate(_expanded, jaxpr, *inputs)


def _expanded(equation: Any) -> Body | None:
    if not unfit_in(equation):
        return None
    if bodies_of(equation):
        return with_bodies(run_expanded, equation)
    expansion = expansion_of(equation)
    assert expansion is not None
    # An expansion may use operations that need expanding in turn.
    return lambda *operands: run_expanded(jax.make_jaxpr(expansion)(*operands), *operands)


def _variables(atoms: Sequence[Any]) -> list[Any]:
    return [atom for atom in atoms if not is_literal(atom)]


def run_as_one_kernel(function: Callable[..., Any], inputs: Sequence[Any], outputs: Sequence[Any]) -> Any:
    """`function(*inputs)`, whose results have the shapes and dtypes of `outputs`."""

    filled = [array for array in inputs if array.size]

    # XLA splits heavy operations over threads, which fails inside a kernel, but it does not look into a
    # conditional. The barrier keeps it from seeing that this one is always taken.
    def guarded(always: Any, *filled: Any) -> Any:
        given = iter(filled)
        whole = [next(given) if array.size else jnp.zeros_like(array) for array in inputs]
        return jax.lax.cond(always, lambda: function(*whole), lambda: _reading_all(filled, outputs))

    module = importlib.import_module(TESTED_VERSIONS[jax.__version_info__[:2]])
    call = module.xla_metadata_call(guarded, xla_cpu_small_call="true", inlineable="false")
    # XLA would copy a constant into the kernel, and so leave the input that carries it unused.
    return call(*jax.lax.optimization_barrier([jnp.asarray(True), *filled]))


def _reading_all(inputs: Sequence[Any], outputs: Sequence[Any]) -> list[Any]:
    """Meaningless outputs that depend on every input, since XLA aborts on a kernel with an unused one."""
    parity: Any = np.asarray(False)
    for array in inputs:
        plain = jax.random.key_data(array) if is_key(array) else array
        if plain.ndim:
            plain = jax.lax.slice(plain, (0,) * plain.ndim, (1,) * plain.ndim).reshape(())
        parity = jax.lax.bitwise_xor(parity, jax.lax.ne(plain, np.zeros((), plain.dtype)))
    # Few distinct arrays are few equations.
    blank = functools.cache(lambda shape, dtype: jax.lax.full(shape, parity, dtype))
    return [jnp.zeros(o.shape, o.dtype) if is_key(o) else blank(o.shape, o.dtype) for o in outputs]
