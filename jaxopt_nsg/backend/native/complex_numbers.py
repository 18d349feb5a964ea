"""The arithmetic of complex entries. LLVM adds, negates and selects them as vectors of two parts."""

from collections.abc import Callable

import numpy as np

from jaxopt_nsg.backend.native import scalars
from jaxopt_nsg.backend.native.ir import TYPES, Scalar

REAL = scalars.ENTRYWISE


def parts(z: Scalar) -> tuple[Scalar, Scalar]:
    if z.dtype.kind != "c":
        return z, z.like(0)
    real, imaginary = (z.code.value(np.finfo(z.dtype).dtype, f"extractelement {z}, i32 {k}") for k in (0, 1))
    return real, imaginary


def joined(real: Scalar, imaginary: Scalar) -> Scalar:
    dtype = np.dtype(f"c{2 * real.dtype.itemsize}")
    half = real.code.value(dtype, f"insertelement {TYPES[dtype]} zeroinitializer, {real}, i32 0")
    return real.code.value(dtype, f"insertelement {half}, {imaginary}, i32 1")


def convert(z: Scalar, dtype: np.dtype) -> Scalar:
    if dtype.kind == "c":
        return joined(*(scalars.convert(part, np.finfo(dtype).dtype) for part in parts(z)))
    return (
        ~_equal(z, z.like(0))
        if dtype.kind == "b" and z.dtype.kind == "c"
        else scalars.convert(parts(z)[0], dtype)
    )


def multiply(z: Scalar, w: Scalar) -> Scalar:
    if z.dtype.kind != "c":
        return z * w
    (a, b), (c, d) = parts(z), parts(w)
    return joined(a * c - b * d, a * d + b * c)


def _divide(z: Scalar, w: Scalar) -> Scalar:
    """The divisor is scaled first, so that its square cannot overflow."""
    (a, b), (c, d) = parts(z), parts(w)
    size = scalars.maximum(REAL["abs"](c), REAL["abs"](d))
    c, d = c / size, d / size
    square = (c * c + d * d) * size
    return joined((a * c + b * d) / square, (b * c - a * d) / square)


def _exp(z: Scalar) -> Scalar:
    a, b = parts(z)
    size = REAL["exp"](a)
    return joined(size * REAL["cos"](b), (b == 0).choose(b, size * REAL["sin"](b)))


def _equal(z: Scalar, w: Scalar) -> Scalar:
    (a, b), (c, d) = parts(z), parts(w)
    return (a == c) & (b == d)


COMPLEX: dict[str, Callable[..., Scalar]] = {
    **{name: REAL[name] for name in ("add", "add_any", "neg", "sub")},
    "abs": lambda z: scalars.from_c("hypot", *parts(z)),
    "complex": joined,
    "conj": lambda z: joined(parts(z)[0], -parts(z)[1]),
    "div": _divide,
    "eq": _equal,
    "exp": _exp,
    "imag": lambda z: parts(z)[1],
    "mul": multiply,
    "ne": lambda z, w: ~_equal(z, w),
    "real": lambda z: parts(z)[0],
    "square": lambda z: multiply(z, z),
}
