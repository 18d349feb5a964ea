"""Products of a matrix and a vector, which solvers spend most of their time in, in explicit vectors.

So their order of summing is fixed, whatever the optimiser does. Each shape gets one function.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxopt_nsg.backend.native.elementary import has_fma
from jaxopt_nsg.backend.native.ir import TYPES, Code
from jaxopt_nsg.backend.native.storage import scaled_sum

VECTOR_BYTES = 64
BLOCK = 4
"""This many sums advance together, since each must wait for its last addition."""


def times_vector(code: Code, pointers: list[str], shape: tuple[int, ...], dtype: np.dtype, axis: int) -> None:
    """Write the product to the first of the `pointers`. The others are the matrix and the vector."""
    name = f"product_{shape[0]}_{shape[1]}_{axis}_{dtype}"
    if name not in code.globals:
        body = Code()
        (_by_rows if axis else _by_columns)(_Vectors(body, dtype), *shape)
        code.globals |= body.globals
        stack = [f"{slot} = alloca [{size} x i8], align {size}" for slot, size in body.slots.items()]
        lines = "\n".join(map(str, ["begin:", *stack, *body.root.lines, "ret void"]))
        parameters = "ptr noalias %out, ptr noalias %matrix, ptr noalias %vector"
        code.globals[name] = f"define internal void @{name}({parameters}) nounwind {{\n{lines}\n}}"
    code.add(f"call void @{name}({', '.join(f'ptr {pointer}' for pointer in pointers)})")
    code.region.cost += 2 * shape[0] * shape[1] * code.region.passes


class _Vectors:
    """Instructions on vectors of `width` entries. One that is loaded in part is filled up with zeros."""

    def __init__(self, code: Code, dtype: np.dtype) -> None:
        self.code, self.entry, self.width = code, TYPES[dtype], VECTOR_BYTES // dtype.itemsize
        self.type, self._bytes = self._type(self.width), dtype.itemsize

    def _type(self, count: int) -> str:
        return f"<{count} x {self.entry}>"

    def _value(self, text: str) -> str:
        return self.code.pointer(text)

    def _address(self, base: str, place: Any) -> str:
        return self._value(f"getelementptr {self.entry}, ptr {base}, i64 {getattr(place, 'text', place)}")

    def _shuffled(self, vector: str, count: int, places: Any) -> str:
        order = ", ".join(f"i32 {place}" for place in places)
        both = f"{self._type(count)} {vector}, {self._type(count)} zeroinitializer"
        return self._value(f"shufflevector {both}, <{len(places)} x i32> <{order}>")

    def load(self, base: str, place: Any, count: int) -> str:
        vector = self._value(
            f"load {self._type(count)}, ptr {self._address(base, place)}, align {self._bytes}"
        )
        return self._shuffled(vector, count, [min(k, count) for k in range(self.width)])

    def repeated(self, base: str, place: Any) -> str:
        entry = self._value(f"load {self._type(1)}, ptr {self._address(base, place)}, align {self._bytes}")
        return self._shuffled(entry, 1, [0] * self.width)

    def new_sum(self) -> str:
        self.code.slots[slot := self.code.name("ptr")] = VECTOR_BYTES
        self.code.add(f"store {self.type} zeroinitializer, ptr {slot}")
        return slot

    def add_product(self, slot: str, a: str, b: str) -> None:
        kind, total = self.type, self._value(f"load {self.type}, ptr {slot}")
        if has_fma():
            name = f"llvm.fma.v{self.width}f{8 * self._bytes}"
            self.code.globals[name] = f"declare {kind} @{name}({kind}, {kind}, {kind})"
            total = self._value(f"call {kind} @{name}({kind} {a}, {kind} {b}, {kind} {total})")
        else:
            total = self._value(f"fadd {kind} {total}, {self._value(f'fmul {kind} {a}, {b}')}")
        self.code.add(f"store {kind} {total}, ptr {slot}")

    def store(self, slot: str, place: Any, count: int, folds: bool = False) -> None:
        """The first `count` entries of a sum go to the result. If it `folds`, the others are added in."""
        total, width = self._value(f"load {self.type}, ptr {slot}"), self.width
        while folds and width > count:
            low, high = (self._shuffled(total, width, range(k, k + width // 2)) for k in (0, width // 2))
            width //= 2
            total = self._value(f"fadd {self._type(width)} {low}, {high}")
        part, address = self._shuffled(total, width, range(count)), self._address("%out", place)
        self.code.add(f"store {self._type(count)} {part}, ptr {address}, align {self._bytes}")


def _in_blocks(code: Code, length: int, size: int, write: Callable[[Any, int], None]) -> None:
    """`write(start, count)` for each whole block in a loop, and then for the rest."""
    if length >= size:
        with code.loop(length // size, may_unroll=False) as block:
            write(scaled_sum(block, size, 0), size)
    if length % size:
        write(length - length % size, length % size)


def _by_rows(vectors: _Vectors, rows: int, columns: int) -> None:
    def sum_rows(first: Any, count: int) -> None:
        sums = [vectors.new_sum() for _ in range(count)]

        def add_columns(j: Any, width: int) -> None:
            factors = vectors.load("%vector", j, width)
            for i, slot in enumerate(sums):
                vectors.add_product(slot, vectors.load("%matrix", (first + i) * columns + j, width), factors)

        _in_blocks(vectors.code, columns, vectors.width, add_columns)
        for i, slot in enumerate(sums):
            vectors.store(slot, first + i, 1, folds=True)

    _in_blocks(vectors.code, rows, BLOCK, sum_rows)


def _by_columns(vectors: _Vectors, rows: int, columns: int) -> None:
    def sum_columns(first: Any, count: int) -> None:
        parts = [
            (vectors.new_sum(), first + j, min(count - j, vectors.width))
            for j in range(0, count, vectors.width)
        ]
        with vectors.code.loop(rows, may_unroll=False) as i:
            factor = vectors.repeated("%vector", i)
            for slot, j, width in parts:
                vectors.add_product(slot, vectors.load("%matrix", i * columns + j, width), factor)
        for slot, j, width in parts:
            vectors.store(slot, j, width)

    _in_blocks(vectors.code, columns, 2 * BLOCK * vectors.width, sum_columns)
