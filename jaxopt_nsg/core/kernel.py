"""Compiling a whole solve into one CPU kernel. Every experimental JAX interface we use is in this file.

XLA runs a loop body as many small kernels, and on a small problem starting them is most of the time. It
can emit a call as a single kernel instead, but only for some operations: with others compilation fails.
So a solve is fused only if each of its operations is listed here, and only on a JAX version that the list
was tested on. Anything else takes the ordinary path, which costs speed and never correctness.
"""

import importlib
import math
from collections.abc import Callable
from typing import Any

import jax

from jaxopt_nsg.core.tracing import Traced

TESTED_VERSIONS = {
    (0, 10): "jax.experimental.scheduling_groups",
    (0, 12): "jax.experimental.xla_metadata",
}

ELEMENTWISE = """
    abs acos acosh add add_any and asin asinh atan atan2 atanh cbrt ceil clamp clz convert_element_type copy
    cos cosh div eq erf erf_inv erfc exp exp2 expm1 floor ge gt integer_pow is_finite le le_to log log1p
    logistic lt lt_to max min mul ne neg nextafter not or population_count pow rem round rsqrt select_n
    shift_left shift_right_arithmetic shift_right_logical sign sin sinh sqrt square stop_gradient sub tan tanh
    xor bitcast_convert_type
"""
STRUCTURAL = """
    broadcast_in_dim concatenate dynamic_slice dynamic_update_slice empty gather iota pad reshape rev slice
    split squeeze stack tile transpose unstack
"""
CONTROL = "closed_call cond custom_jvp_call custom_vjp_call jit scan while"
RANDOM = "random_bits random_fold_in random_seed random_split random_unwrap random_wrap threefry2x32"
REDUCTIONS = """
    argmax argmin cummax cummin cumprod cumsum dot_general reduce_and reduce_max reduce_min reduce_or
    reduce_prod reduce_sum
"""
FUSIBLE = frozenset(" ".join([ELEMENTWISE, STRUCTURAL, CONTROL, RANDOM, REDUCTIONS]).split())

LARGEST_OPERAND = 4095
"""XLA hands a larger product or reduction to a library routine, which cannot be part of a kernel."""


def is_fusible(traced: Traced) -> bool:
    if jax.default_backend() != "cpu" or traced.has_callbacks or _metadata_call() is None:
        return False
    return all(map(_is_fusible_equation, traced.equations()))


def _is_fusible_equation(equation: Any) -> bool:
    name = equation.primitive.name
    if name in REDUCTIONS.split():
        return all(math.prod(v.aval.shape) <= LARGEST_OPERAND for v in (*equation.invars, *equation.outvars))
    return name in FUSIBLE


def as_one_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    return _metadata_call()(function, xla_cpu_small_call="true", inlineable="false")


def _metadata_call() -> Any:
    module = TESTED_VERSIONS.get(jax.__version_info__[:2])
    return None if module is None else importlib.import_module(module).xla_metadata_call
