"""Writing LLVM IR as text: scalars, loops, and regions that need not be optimised."""

import contextlib
import functools
import itertools
import struct
from collections.abc import Iterator
from typing import Any

import numpy as np

BOOL, INDEX, WORD, DOUBLE = map(np.dtype, ("bool", "int64", "uint64", "float64"))
TYPES = {BOOL: "i1", np.dtype("float32"): "float", DOUBLE: "double"}
TYPES |= {np.dtype(f"{sign}int{bits}"): f"i{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)}
TYPES |= {np.dtype("complex64"): "<2 x float>", np.dtype("complex128"): "<2 x double>"}
UNROLLED = 8
"""Up to this many passes. Longer loops are left whole, for the vectoriser."""


def _operator(real: str | None, signed: str, unsigned: str | None = None, swaps: bool = False) -> Any:
    instructions = {"f": real, "c": real, "i": signed, "u": unsigned or signed, "b": unsigned or signed}
    compares = "cmp" in signed

    def apply(self: "Scalar", other: Any) -> "Scalar":
        a, b = (self.like(other), self) if swaps else (self, self.like(other))
        text = f"{instructions[a.dtype.kind]} {a.type} {a.text}, {b.text}"
        return a.code.value(BOOL if compares else a.dtype, text)

    return apply


class Scalar:
    """A register or a literal. Its operators write one instruction each, in which no rounding is skipped."""

    __slots__ = ("code", "dtype", "text", "type")

    def __init__(self, code: "Code", dtype: np.dtype, text: str) -> None:
        self.code, self.dtype, self.type, self.text = code, dtype, TYPES[dtype], text

    def __str__(self) -> str:
        return f"{self.type} {self.text}"

    __add__ = __radd__ = _operator("fadd", "add")
    __mul__ = __rmul__ = _operator("fmul", "mul")
    __sub__, __rsub__ = _operator("fsub", "sub"), _operator("fsub", "sub", swaps=True)
    __truediv__, __rtruediv__ = _operator("fdiv", "sdiv", "udiv"), _operator("fdiv", "sdiv", "udiv", True)
    __mod__ = _operator("frem", "srem", "urem")
    __and__, __or__, __xor__ = _operator(None, "and"), _operator(None, "or"), _operator(None, "xor")
    __lshift__, __rshift__ = _operator(None, "shl"), _operator(None, "ashr", "lshr")
    __lt__, __le__ = (
        _operator("fcmp olt", "icmp slt", "icmp ult"),
        _operator("fcmp ole", "icmp sle", "icmp ule"),
    )
    __gt__, __ge__ = (
        _operator("fcmp ogt", "icmp sgt", "icmp ugt"),
        _operator("fcmp oge", "icmp sge", "icmp uge"),
    )
    __eq__, __ne__ = _operator("fcmp oeq", "icmp eq"), _operator("fcmp une", "icmp ne")

    def __neg__(self) -> "Scalar":
        return self.code.value(self.dtype, f"fneg {self}") if self.dtype.kind in "fc" else 0 - self

    def __invert__(self) -> "Scalar":
        return self ^ -1

    def like(self, other: Any) -> "Scalar":
        return other if isinstance(other, Scalar) else self.code.literal(other, self.dtype)

    def choose(self, if_true: Any, if_false: Any) -> "Scalar":
        a = if_true if isinstance(if_true, Scalar) else if_false.like(if_true)
        return self.code.value(a.dtype, f"select {self}, {a}, {a.like(if_false)}")

    def cast(self, instruction: str, dtype: np.dtype) -> "Scalar":
        if TYPES[dtype] == self.type:
            return Scalar(self.code, dtype, self.text)
        return self.code.value(dtype, f"{instruction} {self} to {TYPES[dtype]}")

    def bits(self, kind: str) -> "Scalar":
        """The same bits, as a dtype of this kind."""
        return self.cast("bitcast", np.dtype(f"{kind}{self.dtype.itemsize}"))


class Region:
    """A branch or a loop. It is entered at `entry`, left for `exit`, and hands on no register."""

    def __init__(self, entry: str, exit: str) -> None:
        self.entry, self.exit, self.block = entry, exit, entry
        self.lines: list[str | Region] = []
        self.known: dict[str, Scalar] = {}
        self.passes = 1
        """Of the loops of fixed length that are open."""
        self.cost = 0
        """The instructions that one pass runs, apart from those of inner regions."""
        self.is_loop = False
        """It begins each pass at `head`."""
        self.head = f"{entry}.head"

    @functools.cached_property
    def children(self) -> list["Region"]:
        return [line for line in self.lines if isinstance(line, Region)]

    @functools.cached_property
    def size(self) -> int:
        return len(self.lines) + sum(child.size for child in self.children)


class Code:
    """One function under way. It returns true if it had to stop early."""

    def __init__(self) -> None:
        self._numbers = itertools.count()
        self.root = self.region = Region("begin", "end")
        self.regions = [self.root]
        self.types: dict[str, str] = {}
        self.slots: dict[str, int] = {}
        """The bytes of each array on the stack."""
        self.globals: dict[str, str] = {}

    def name(self, type: str) -> str:
        name = f"%v{next(self._numbers)}"
        self.types[name] = type
        return name

    def label(self) -> str:
        return f"b{next(self._numbers)}"

    def add(self, line: str) -> None:
        region = self.region
        region.lines.append(line)
        region.cost += region.passes

    def begin(self, label: str) -> None:
        self.region.lines.append(f"{label}:")
        self.region.block = label

    def value(self, dtype: np.dtype, text: str, is_pure: bool = True) -> Scalar:
        known = self.region.known
        if (scalar := known.get(text)) is None:
            scalar = Scalar(self, dtype, self.name(TYPES[dtype]))
            self.add(f"{scalar.text} = {text}")
            if is_pure:
                known[text] = scalar
        return scalar if scalar.dtype is dtype else Scalar(self, dtype, scalar.text)

    def pointer(self, text: str) -> str:
        name = self.name("ptr")
        self.add(f"{name} = {text}")
        return name

    def literal(self, number: Any, dtype: np.dtype) -> Scalar:
        if dtype.kind == "c":
            parts = (self.literal(part(number), np.finfo(dtype).dtype) for part in (np.real, np.imag))
            return Scalar(self, dtype, "<{}, {}>".format(*parts))
        if dtype.kind == "f":
            return Scalar(self, dtype, "0x" + struct.pack(">d", dtype.type(number)).hex())
        return Scalar(self, dtype, ("true" if number else "false") if dtype.kind == "b" else str(int(number)))

    def call(self, function: str, dtype: np.dtype, *arguments: Scalar) -> Scalar:
        """Of a pure function. LLVM must not know one of the C library, since it would rewrite the call."""
        if function not in self.globals:
            promises = "" if function.startswith("llvm.") else " nobuiltin nounwind willreturn memory(none)"
            kinds = ", ".join(argument.type for argument in arguments)
            self.globals[function] = f"declare {TYPES[dtype]} @{function}({kinds}){promises}"
        return self.value(dtype, f"call {TYPES[dtype]} @{function}({', '.join(map(str, arguments))})")

    @contextlib.contextmanager
    def loop(self, count: int, may_unroll: bool = True) -> Iterator[Any]:
        """It gives the index of each of `count` passes, which must be at least 1."""
        if count == 1:
            yield 0
            return
        region, head, after = self.region, self.label(), self.label()
        before, known, index = region.block, region.known, Scalar(self, INDEX, self.name("i64"))
        following, place = self.name("i64"), len(region.lines) + 2
        self.add(f"br label %{head}")
        self.begin(head)
        region.known, region.passes = {}, region.passes * count
        self.add("")
        yield index
        region.lines[place] = f"{index.text} = phi i64 [0, %{before}], [{following}, %{region.block}]"
        self.add(f"{following} = add nuw nsw {index}, 1")
        goes_on = self.value(BOOL, f"icmp ne i64 {following}, {count}")
        self.add(
            f"br {goes_on}, label %{head}, label %{after}"
            + ", !llvm.loop !0" * (count > UNROLLED or not may_unroll)
        )
        region.known, region.passes = known, region.passes // count
        self.begin(after)

    def new_region(self, exit: str) -> Region:
        region = Region(self.label(), exit)
        self.regions.append(region)
        self.region.lines.append(region)
        return region

    @contextlib.contextmanager
    def inside(self, region: Region) -> Iterator[None]:
        outer, self.region = self.region, region
        yield
        self.region = outer

    def branch(self, index: Scalar, count: int) -> list[Region]:
        """The regions to which each value of `index` leads. The last takes any other value too."""
        exit, lines = self.label(), self.region.lines
        place = len(lines)
        self.add("")
        regions = [self.new_region(exit) for _ in range(count)]
        if index.dtype == BOOL:
            lines[place] = f"br {index}, label %{regions[1].entry}, label %{regions[0].entry}"
        else:
            cases = " ".join(f"{index.like(k)}, label %{r.entry}" for k, r in enumerate(regions[:-1]))
            lines[place] = f"switch {index}, label %{regions[-1].entry} [{cases}]"
        self.begin(exit)
        return regions

    def stop_if(self, condition: Scalar) -> None:
        self.add(f"br {condition}, label %stop, label %{(label := self.label())}")
        self.begin(label)
