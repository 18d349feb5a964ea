"""The table of the primitives that work entry by entry, with XLA's meaning at the edges."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxopt_nsg.backend.native import elementary
from jaxopt_nsg.backend.native.ir import Scalar

OWN = "exp expm1 cosh sinh tanh logistic log log1p"
C_LIBRARY = "acos acosh asin asinh atan atan2 atanh cbrt cos erf erfc exp2 lgamma nextafter sin tan"
PLAIN = "eq ge gt le lt ne neg sub xor"


def _suffix(x: Scalar) -> str:
    return f"{'f' if x.dtype.kind == 'f' else 'i'}{8 * x.dtype.itemsize}"


def _intrinsic(name: str, x: Scalar, *others: Scalar) -> Scalar:
    return x.code.call(f"llvm.{name}.{_suffix(x)}", x.dtype, x, *others)


def from_c(name: str, x: Scalar, *others: Scalar) -> Scalar:
    return x.code.call(name + "f" * (x.dtype.itemsize == 4), x.dtype, x, *others)


def convert(x: Scalar, dtype: np.dtype) -> Scalar:
    old, new, is_wider = x.dtype.kind, dtype.kind, dtype.itemsize >= x.dtype.itemsize
    if new == "b":
        return x if old == "b" else x != 0
    if old == "f" and new == "f":
        return x.cast("fpext" if is_wider else "fptrunc", dtype)
    if old == "f":
        name = f"llvm.fpto{'s' if new == 'i' else 'u'}i.sat.i{8 * dtype.itemsize}.{_suffix(x)}"
        return x.code.call(name, dtype, x)
    if new == "f":
        return x.cast("sitofp" if old == "i" else "uitofp", dtype)
    return x.cast(("sext" if old == "i" else "zext") if is_wider else "trunc", dtype)


def add(a: Scalar, b: Scalar) -> Scalar:
    return a | b if a.dtype.kind == "b" else a + b


def maximum(a: Scalar, b: Scalar) -> Scalar:
    larger = (a > b).choose(a, b)
    return (a != a).choose(a, larger) if a.dtype.kind == "f" else larger


def minimum(a: Scalar, b: Scalar) -> Scalar:
    smaller = (a < b).choose(a, b)
    return (a != a).choose(a, smaller) if a.dtype.kind == "f" else smaller


def _divisor(a: Scalar, b: Scalar) -> Scalar:
    """1 where the processor would trap."""
    overflows = (a == np.iinfo(a.dtype).min) & (b == -1) if a.dtype.kind == "i" else False
    return ((b == 0) | overflows).choose(1, b)


def _divide(a: Scalar, b: Scalar) -> Scalar:
    return a / b if a.dtype.kind == "f" else (b == 0).choose(-1, a / _divisor(a, b))


def _remainder(a: Scalar, b: Scalar) -> Scalar:
    return from_c("fmod", a, b) if a.dtype.kind == "f" else (b == 0).choose(a, a % _divisor(a, b))


def _absolute(x: Scalar) -> Scalar:
    return _intrinsic("fabs", x) if x.dtype.kind == "f" else (x < 0).choose(-x, x)


def _integer_power(x: Scalar, y: int) -> Scalar:
    if y <= 1:
        return x if y == 1 else x.like(1) if y == 0 else 1 / _integer_power(x, -y)
    even = _integer_power(x * x, y // 2)
    return even * x if y % 2 else even


def _power(x: Scalar, y: Scalar) -> Scalar:
    """Staging leaves the common exponents as literals, for this."""
    for whole in (-1, 1, 2, 3):
        if y.text == y.like(whole).text:
            return _integer_power(x, whole)
    if y.dtype == x.dtype and y.text in (y.like(0.5).text, y.like(-0.5).text):
        root = (x == -math.inf).choose(math.inf, _absolute(_intrinsic("sqrt", x)))
        return root if y.text == y.like(0.5).text else 1 / root
    return from_c("pow", x, convert(y, x.dtype))


def _shift(kind: str, direction: Any, x: Scalar, by: Scalar) -> Scalar:
    """A shift by the whole width or more leaves only the sign."""
    word, width = x.bits(kind), 8 * x.dtype.itemsize
    beyond = word >> (width - 1) if kind == "i" else 0
    return (by.bits("u") < width).choose(direction(word, by.bits(kind)), beyond).bits(x.dtype.kind)


def _select(which: Scalar, first: Scalar, *others: Scalar) -> Scalar:
    for k, case in enumerate(others, 1):
        first = (which if which.dtype.kind == "b" else which >= k).choose(case, first)
    return first


def _in_total_order(compare: Any, *pair: Scalar) -> Scalar:
    if pair[0].dtype.kind != "f":
        return compare(*pair)
    words = [x.bits("i") for x in pair]
    return compare(*((word < 0).choose(word ^ np.iinfo(word.dtype).max, word) for word in words))


ENTRYWISE: dict[str, Callable[..., Scalar]] = {
    **{name: getattr(operator, name) for name in PLAIN.split()},
    **{name: functools.partial(elementary.called, getattr(elementary, name)) for name in OWN.split()},
    **{name: functools.partial(from_c, name) for name in C_LIBRARY.split()},
    **{name: functools.partial(_intrinsic, name) for name in ("ceil", "floor", "sqrt")},
    **{f"{n}_to": functools.partial(_in_total_order, getattr(operator, n)) for n in ("eq", "le", "lt")},
    "abs": _absolute,
    "add": add,
    "add_any": add,
    "and": operator.and_,
    "clamp": lambda low, x, high: minimum(maximum(x, low), high),
    "div": _divide,
    "is_finite": lambda x: _absolute(x) < math.inf,
    "max": maximum,
    "min": minimum,
    "mul": operator.mul,
    "not": operator.invert,
    "or": operator.or_,
    "population_count": functools.partial(_intrinsic, "ctpop"),
    "pow": _power,
    "rem": _remainder,
    "rsqrt": lambda x: 1 / _intrinsic("sqrt", x),
    "select_n": _select,
    "shift_left": functools.partial(_shift, "u", operator.lshift),
    "shift_right_arithmetic": functools.partial(_shift, "i", operator.rshift),
    "shift_right_logical": functools.partial(_shift, "u", operator.rshift),
    "sign": lambda x: (x > 0).choose(1, (x < 0).choose(-1, x)),
    "square": lambda x: x * x,
}
WITH_PARAMETERS: dict[str, Callable[..., Scalar]] = {
    "integer_pow": lambda params, x: _integer_power(x, params["y"]),
    "round": lambda params, x: _intrinsic("rint" if params["rounding_method"] else "round", x),
}


def threefry(key: Scalar, other_key: Scalar, *counters: Scalar) -> tuple[Scalar, Scalar]:
    """Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw), from which JAX draws its bits."""
    keys = key, other_key, key ^ other_key ^ 0x1BD11BDA
    a, b = counters[0] + keys[0], counters[1] + keys[1]
    for i in range(1, 6):
        for turn in (13, 15, 26, 6) if i % 2 else (17, 29, 16, 24):
            a += b
            b = ((b << turn) | (b >> (32 - turn))) ^ a
        a, b = a + keys[i % 3], b + keys[(i + 1) % 3] + i
    return a, b
