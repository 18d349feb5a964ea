"""Compiling a solve into one CPU kernel, or into a few. The experimental interfaces for that are here.

XLA runs a loop body as many small kernels, and on a small problem starting them is most of the time. It can
emit a call as a single kernel instead, but compiling fails unless every operation fits. So that is done only
on a JAX version on which it was tested. Anything else takes the ordinary path, which costs only speed.
"""

import functools
import importlib
import itertools
import math
import re
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core, source_info_util

from jaxopt_nsg.backend.evaluation import Block, bodies_of, evaluate, with_bodies
from jaxopt_nsg.backend.expansions import MOST_ENTRIES, expansion_of
from jaxopt_nsg.backend.host_callback import is_key, without_keys
from jaxopt_nsg.backend.tracing import (
    HOST_CALLS,
    Traced,
    at_any_depth,
    bind,
    is_literal,
    operations_of,
    total,
)

TESTED_VERSIONS = {
    (0, 10): "jax.experimental.scheduling_groups",
    (0, 12): "jax.experimental.xla_metadata",
}
FEWEST_EQUATIONS = 24
"""A shorter stretch between two obstacles is left to XLA."""
MOST_LONG_EXPANSIONS = 20
"""Enough for an objective's sums over its data. A solver with long vectors has many more."""
MOST_OPERATIONS_PER_EQUATION = 64

ELEMENTWISE = """
    abs acos acosh add add_any and asin asinh atan atan2 atanh cbrt ceil clamp clz convert_element_type copy
    cos cosh div eq erf erf_inv erfc exp exp2 expm1 floor ge gt integer_pow is_finite le le_to log log1p
    logistic lt lt_to max min mul ne neg nextafter not or population_count pow rem round rsqrt select_n
    shift_left shift_right_arithmetic shift_right_logical sign sin sinh sqrt square stop_gradient sub tan tanh
    xor bitcast_convert_type
"""
STRUCTURAL = """
    broadcast_in_dim concatenate dynamic_slice dynamic_update_slice empty gather iota pad reshape rev slice
    split squeeze stack tile transpose unstack platform_index optimization_barrier pvary
"""
RANDOM = "random_bits random_fold_in random_seed random_split random_unwrap random_wrap threefry2x32"
SPECIAL = "bessel_i0e bessel_i1e polygamma complex conj digamma imag lgamma real"
FUSIBLE = frozenset(" ".join([ELEMENTWISE, SPECIAL, STRUCTURAL, RANDOM]).split())
REDUCTIONS = re.compile("argm(ax|in)|cum(max|min|prod|sum)|reduce_(and|max|min|or|prod|sum)")
PLAIN_HLO = """
    abs add and atan2 bitcast_convert broadcast_in_dim call ceil clamp compare concatenate constant convert
    cosine divide dynamic_slice exponential exponential_minus_one floor fma is_finite log log2 log_plus_one
    maximum minimum multiply negate not or power remainder reshape rsqrt select sign sine slice sqrt subtract
    tan tanh while xor
"""
"""An operation that is not listed above may still lower to these alone, as most special functions do."""

# XLA hands larger reductions and matrix-matrix products to a library, which cannot be part of a kernel.
LARGEST_REDUCTION = 4095
LARGEST_SIDE = 7
LARGEST_MATRIX = 2**20

_unfit: weakref.WeakKeyDictionary[Any, list[Any]] = weakref.WeakKeyDictionary()


def unfit_equations(jaxpr: Any) -> list[Any]:
    """Those at any depth that cannot be in a kernel as they stand."""
    if jaxpr not in _unfit:
        _unfit[jaxpr] = [unfit for equation in Block.of(jaxpr).eqns for unfit in unfit_in(equation)]
    return _unfit[jaxpr]


def unfit_in(equation: Any) -> list[Any]:
    if bodies := bodies_of(equation):
        return [unfit for body in bodies for unfit in unfit_equations(body)]
    return [] if _fits(equation) else [equation]


def obstacles(unfit: list[Any]) -> list[Any]:
    """The unfit equations that have no expansion either."""
    return [equation for equation in unfit if expansion_of(equation) is None]


def largest_operand(equation: Any) -> int:
    return max((math.prod(getattr(atom.aval, "shape", ())) for atom in equation.invars), default=0)


def _fits(equation: Any) -> bool:
    name = equation.primitive.name
    if name in FUSIBLE:
        return True
    if REDUCTIONS.fullmatch(name):
        return largest_operand(equation) <= LARGEST_REDUCTION
    if name == "dot_general":
        return _product_fits(equation)
    if equation.effects or name in HOST_CALLS or any(core.jaxprs_in_params(equation.params)):
        return False
    kinds = tuple((atom.aval.shape, atom.aval.dtype) for atom in equation.invars)
    params = equation.params.items()
    return expansion_of(equation) is None and _lowers_plainly(equation.primitive, kinds, *params)


def _product_fits(equation: Any) -> bool:
    (contracted, _), (batched, _) = equation.params["dimension_numbers"]
    left, right = (operand.aval.shape for operand in equation.invars)
    inner, batch = (math.prod(left[axis] for axis in axes) for axes in (contracted, batched))
    rows, columns = (math.prod(shape) // max(inner * batch, 1) for shape in (left, right))
    if min(rows, columns) > 1 and max(rows, inner, columns) > LARGEST_SIDE:
        return False
    is_matrix_times_vector = batch == 1 and min(rows, columns) == 1 and max(rows, columns) > 1
    return largest_operand(equation) <= (LARGEST_MATRIX if is_matrix_times_vector else LARGEST_REDUCTION)


@functools.lru_cache(maxsize=256)
def _lowers_plainly(primitive: Any, kinds: tuple[Any, ...], *params: tuple[str, Any]) -> bool:
    alone = jax.jit(functools.partial(primitive.bind, **dict(params)))
    try:
        traced = alone.trace(*(jax.ShapeDtypeStruct(*kind) for kind in kinds))
        text = traced.lower(lowering_platforms=("cpu",)).as_text()
    except Exception:  # It needs its context, as a collective does.
        return False
    return set(re.findall(r'%\S+ = "?\w+\.(\w+)', text)) <= set(PLAIN_HLO.split())


def is_tested_version() -> bool:
    return jax.__version_info__[:2] in TESTED_VERSIONS


def kernels_pay(jaxpr: Any) -> bool:
    # Around a call to Python, kernels would save little time, and would take longer to compile.
    if not is_tested_version() or Traced(jaxpr, [], None).has_callbacks:
        return False
    if is_fusible(jaxpr):
        # Expansions of long arrays are slow to compile, and save little.
        long = [e for e in unfit_equations(jaxpr) if largest_operand(e) > LARGEST_REDUCTION]
        return len(long) <= MOST_LONG_EXPANSIONS
    # Each kernel between two obstacles copies its inputs.
    return total(operations_of, jaxpr) <= MOST_OPERATIONS_PER_EQUATION * total(lambda _: 1, jaxpr)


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
    if not traced.has_callbacks and not kernels_pay(traced.jaxpr):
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

    def apply(step: Any, operands: list[Any]) -> list[Any]:
        if isinstance(step, Block):
            run, kinds = functools.partial(step.run, _expanded), [var.aval for var in step.outvars]
            return run_as_one_kernel(run, list(map(jnp.asarray, operands)), kinds) if kinds else []
        if bodies_of(step) and obstacles(unfit_in(step)):
            return with_bodies(run_around_obstacles, step, operands)
        return bind(step, operands)

    whole = Block.of(jaxpr)
    return whole._replace(eqns=list(_in_stretches(whole))).run(apply, *getattr(jaxpr, "consts", ()), *inputs)


def _in_stretches(whole: Block) -> Iterator[Any]:
    """Its equations, with a block in the place of each stretch that is worth a kernel."""
    reads = [*(equation.invars for equation in whole.eqns), whole.outvars]
    last_reads = {atom: i for i, atoms in enumerate(reads) for atom in atoms if not is_literal(atom)}
    end = 0
    for fuses, group in itertools.groupby(whole.eqns, _joins_kernel):
        stretch = list(group)
        end += len(stretch)
        if not fuses or len(list(at_any_depth(stretch))) < FEWEST_EQUATIONS:
            yield from stretch
            continue
        made = {var: last_reads.get(var, -1) for equation in stretch for var in equation.outvars}
        read = dict.fromkeys(atom for equation in stretch for atom in equation.invars if not is_literal(atom))
        yield Block([var for var in read if var not in made], stretch, [v for v in made if made[v] >= end])


def _joins_kernel(equation: Any) -> bool:
    """In a kernel, long arrays would be copied more often, and would lose XLA's threads."""
    sizes = [largest_operand(equation), *(getattr(var.aval, "size", 0) for var in equation.outvars)]
    return not equation.effects and not obstacles(unfit_in(equation)) and max(sizes) <= MOST_ENTRIES


def run_expanded(jaxpr: Any, *inputs: Any) -> list[Any]:
    """Evaluate a jaxpr that has no obstacle, by operations that fit in a kernel."""
    return evaluate(_expanded, jaxpr, *inputs)


def _expanded(equation: Any, operands: list[Any]) -> list[Any]:
    if not unfit_in(equation):
        return bind(equation, operands)
    if bodies_of(equation):
        return with_bodies(run_expanded, equation, operands)
    expansion: Any = expansion_of(equation)
    # An expansion may use operations that need expanding in turn.
    return run_expanded(jax.make_jaxpr(expansion)(*operands), *operands)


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
    for plain in without_keys(inputs):
        if plain.ndim:
            plain = jax.lax.slice(plain, (0,) * plain.ndim, (1,) * plain.ndim).reshape(())
        parity = jax.lax.bitwise_xor(parity, jax.lax.ne(plain, np.zeros((), plain.dtype)))
    # Few distinct arrays are few equations.
    blank = functools.cache(lambda shape, dtype: jax.lax.full(shape, parity, dtype))
    return [jnp.zeros(o.shape, o.dtype) if is_key(o) else blank(o.shape, o.dtype) for o in outputs]
