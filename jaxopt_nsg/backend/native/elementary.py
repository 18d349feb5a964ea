"""The exponential, the logarithm and their kin, without branches or tables, so that their loops vectorise.

They work in float64, and are within a few roundings of the true value.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import llvmlite.binding as llvm

from jaxopt_nsg.backend.native.ir import DOUBLE, Code, Scalar

LN2_HIGH = float.fromhex("0x1.62e42feep-1")
LN2_LOW = float.fromhex("0x1.a39ef35793c76p-33")
"""Their sum is ln 2, and the first has an exact product with any exponent (Cody and Waite)."""
ROUNDER = 1.5 * 2.0**52
"""Adding it rounds to an integer, which the sum's lowest bits then hold."""
ROOT_HALF_BITS = 0x3FE6A09E667F3BCD


@functools.cache
def has_fma() -> bool:
    return bool(
        llvm.get_host_cpu_features().get("fma", llvm.get_process_triple().startswith(("aarch", "arm")))
    )


def _fma(a: Scalar, b: Any, c: Any) -> Scalar:
    return a.code.call("llvm.fma.f64", DOUBLE, a, a.like(b), a.like(c)) if has_fma() else a * b + c


def _polynomial(x: Scalar, coefficients: list[Any]) -> Scalar:
    """From the constant term up, by Estrin's scheme, whose steps can overlap."""
    while len(coefficients) > 1:
        pairs = zip(coefficients[::2], coefficients[1::2], strict=False)
        rest = coefficients[-1:] * (len(coefficients) % 2)
        coefficients = [_fma(x, high, low) for low, high in pairs] + rest
        x = x * x if len(coefficients) > 1 else x
    return coefficients[0]


def _magnitude(x: Scalar) -> Scalar:
    return x.code.call("llvm.fabs.f64", DOUBLE, x)


def _signed_like(y: Scalar, x: Scalar) -> Scalar:
    return x.code.call("llvm.copysign.f64", DOUBLE, y, x)


def _reduced(x: Scalar) -> tuple[Scalar, Scalar, Scalar]:
    """p and two powers of 2, whose product with 1 + p is exp x. One power alone could overflow too soon."""
    x = (x > 711).choose(711, x)
    x = (x < -746).choose(-746, x)
    rounded = _fma(x, 1 / math.log(2), ROUNDER)
    k, exponent = rounded - ROUNDER, (rounded.bits("i") << 32) >> 32
    r = _fma(k, -LN2_LOW, _fma(k, -LN2_HIGH, x))
    p = _fma(r * r, _polynomial(r, [1 / math.factorial(j) for j in range(2, 14)]), r)
    power = lambda exponent: ((exponent + 1023) << 52).bits("f")
    return p, power(exponent >> 1), power(exponent - (exponent >> 1))


def exp(x: Scalar) -> Scalar:
    p, first, second = _reduced(x)
    return (p + 1) * first * second


def expm1(x: Scalar) -> Scalar:
    p, first, second = _reduced(x)
    power = first * second
    return (x > 40).choose((p + 1) * first * second, (x == 0).choose(x, _fma(power, p, power - 1)))


def cosh(x: Scalar) -> Scalar:
    p, first, second = _reduced(_magnitude(x))
    half = (p + 1) * first * (second * 0.5)
    return half + 0.25 / half


def sinh(x: Scalar) -> Scalar:
    p, first, second = _reduced(size := _magnitude(x))
    e = _fma(first * second, p, first * second - 1)
    return _signed_like((size > 40).choose((p + 1) * first * (second * 0.5), (e + e / (e + 1)) * 0.5), x)


def tanh(x: Scalar) -> Scalar:
    size = _magnitude(x)
    p, first, second = _reduced((size > 20).choose(40, size * 2))
    e = _fma(first * second, p, first * second - 1)
    return _signed_like(e / (e + 2), x)


def logistic(x: Scalar) -> Scalar:
    return 1 / (1 + exp(-x))


def log(x: Scalar) -> Scalar:
    """With x = 2ᵏ (1 + f) and s = f / (2 + f), ln(1 + f) is 2 artanh s."""
    shifted = x.bits("i") - ROOT_HALF_BITS
    k = ((shifted >> 52) + x.like(ROUNDER).bits("i")).bits("f") - ROUNDER
    f = ((shifted & (2**52 - 1)) + ROOT_HALF_BITS).bits("f") - 1
    s, half_square = f / (2 + f), f * f * 0.5
    series = s * s * _polynomial(s * s, [2 / (2 * j + 1) for j in range(1, 11)])
    value = _fma(k, LN2_HIGH, _fma(s, half_square + series, k * LN2_LOW) - half_square + f)
    return (x > 0).choose((x < math.inf).choose(value, x), (x == 0).choose(x.like(-math.inf), math.nan))


def log1p(x: Scalar) -> Scalar:
    """The second term makes up for the rounding of the sum."""
    u = x + 1
    correction = ((u > 0) & (u < 2.0**53)).choose((x - (u - 1)) / u, 0)
    return (x == 0).choose(x, log(u) + correction)


def called(function: Callable[[Scalar], Scalar], x: Scalar) -> Scalar:
    """`function(x)`. It is written once, and only the optimiser copies it into a loop."""
    code, name = x.code, f"own_{function.__name__}"
    if name not in code.globals:
        body = Code()
        result = function(Scalar(body, DOUBLE, "%x"))
        lines = "\n".join(map(str, body.root.lines))
        code.globals |= body.globals
        code.globals[name] = (
            f"define internal double @{name}(double %x) alwaysinline {{\n{lines}\nret {result}\n}}"
        )
    code.region.cost += 40 * code.region.passes
    wide = code.value(DOUBLE, f"call double @{name}({x.cast('fpext', DOUBLE)})")
    return wide.cast("fptrunc", x.dtype)
