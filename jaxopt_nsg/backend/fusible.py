"""Which operations XLA can compile into one CPU kernel. With any other, compiling that kernel fails."""

import functools
import math
import re
import weakref
from typing import Any

import jax
from jax.extend import core

from jaxopt_nsg.backend.evaluation import bodies_of, opened_jaxpr
from jaxopt_nsg.backend.expansions import expansion_of
from jaxopt_nsg.backend.tracing import HOST_CALLS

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
        _unfit[jaxpr] = [unfit for equation in opened_jaxpr(jaxpr).eqns for unfit in unfit_in(equation)]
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
    return expansion_of(equation) is None and _lowers_plainly(
        equation.primitive, kinds, *equation.params.items()
    )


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
