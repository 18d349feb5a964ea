"""Where arrays live. An array is a rule from an index to a scalar, and is stored only if that saves work.

Each buffer knows how many live arrays read it, so an operation can tell when it may write in place.
"""

import contextlib
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from jaxopt_nsg.backend.native.ir import BOOL, TYPES, Code, Scalar

Index = tuple[Any, ...]
"""Each entry is an integer or a `Scalar`."""
ON_STACK = 16
"""Up to this many entries, an array may end in registers. Longer ones are in the workspace."""
REUSED = 128
"""From this many entries, a dead buffer is used again, so that the workspace stays in the caches."""
DEEPEST = 24
"""A longer chain of rules is stored, since Python follows it by recursion."""
BYTE = np.dtype("uint8")


class Buffer:
    def __init__(self, pointer: str, dtype: np.dtype, size: int, readers: int = 0) -> None:
        self.pointer, self.dtype, self.size, self.readers = pointer, dtype, size, readers
        self.kept = BYTE if dtype == BOOL else dtype
        """The dtype of an entry in memory."""
        self.offset = -1
        """In the workspace, if it is there."""
        self.is_reusable = False


class Array:
    buffer: Buffer | None = None
    """The one that it fills, in order."""
    scalar: Scalar | None = None
    """If all its entries are this one."""
    transposed: "Array | None" = None
    """If this is the transpose of a matrix."""

    def __init__(
        self,
        shape: Sequence[int],
        dtype: np.dtype,
        at: Callable[[Index], Scalar],
        sources: Sequence["Array"] = (),
        is_flat: bool = False,
        is_cheap: bool = False,
    ) -> None:
        self.shape, self.size, self.dtype, self.at = tuple(shape), math.prod(shape), dtype, at
        self.reads: frozenset[Buffer] = frozenset().union(*(source.reads for source in sources))
        self.depth: int = 1 + max((source.depth for source in sources), default=0)
        self.is_flat = is_flat
        """Each entry reads only the same place of each buffer, so the last index may run through them all."""
        self.is_cheap = is_cheap and self.depth < DEEPEST
        """Reading it again costs no more than reading a copy."""

    def flat(self, place: Any) -> Index:
        return (0,) * (len(self.shape) - 1) + (place,) if self.shape else ()


def uniform(shape: Sequence[int], scalar: Scalar) -> Array:
    array = Array(shape, scalar.dtype, lambda _: scalar, is_flat=True, is_cheap=True)
    array.scalar = scalar
    return array


def scaled_sum(a: Any, factor: int, b: Any) -> Any:
    """a × factor + b for entries of an index, with no instruction that is not needed."""
    a = a if factor == 1 else a * factor
    return b if isinstance(a, int) and a == 0 else a if isinstance(b, int) and b == 0 else a + b


def place_of(index: Index, shape: Sequence[int]) -> Any:
    place: Any = 0
    for entry, length in zip(index, shape, strict=True):
        place = scaled_sum(place, length, entry)
    return place


class Storage:
    def __init__(self, code: Code) -> None:
        self.code, self.work_bytes, self.constants = code, 0, bytearray()
        self.pointers: list[str] = []
        """The lines that define the buffers outside the stack."""
        self._dead: dict[Any, dict[Buffer, None]] = defaultdict(dict)

    def new(self, shape: Sequence[int], dtype: np.dtype, *, is_own: bool = False) -> Array:
        """A buffer that `is_own` has had no other use, and will have none."""
        size = math.prod(shape)
        if not is_own and (dead := self._dead[size, dtype]):
            return self.filling(dead.popitem()[0], shape)
        if size > ON_STACK:
            array = self.in_workspace(shape, dtype)
            array.buffer.is_reusable = size >= REUSED and not is_own  # type: ignore[union-attr]
            return array
        pointer = self.code.name("ptr")
        self.code.slots[pointer] = max(size, 1) * dtype.itemsize
        return self.filling(Buffer(pointer, dtype, size), shape)

    def in_workspace(self, shape: Sequence[int], dtype: np.dtype) -> Array:
        buffer = Buffer(self._pointer("%work", self.work_bytes), dtype, math.prod(shape))
        buffer.offset = self.work_bytes
        self.work_bytes += -(-buffer.size * dtype.itemsize // 64) * 64
        return self.filling(buffer, shape)

    def constant(self, values: np.ndarray) -> Array:
        first = values.ravel()[:1].tobytes()
        if values.tobytes() == first * values.size:
            return uniform(values.shape, self.code.literal(values.flat[0] if first else 0, values.dtype))
        pointer = self._pointer("%constants", len(self.constants))
        self.constants += values.tobytes() + bytes(-values.nbytes % 8)
        return self.filling(Buffer(pointer, values.dtype, values.size, readers=1), values.shape)

    def _pointer(self, base: str, offset: int) -> str:
        name = self.code.name("ptr")
        self.pointers.append(f"{name} = getelementptr inbounds i8, ptr {base}, i64 {offset}")
        return name

    def filling(self, buffer: Buffer, shape: Sequence[int]) -> Array:
        def load(index: Index) -> Scalar:
            kept = buffer.kept
            text = f"load {TYPES[kept]}, ptr {self.address(buffer, place_of(index, shape))}"
            text += ", align 4" * (kept.kind == "c")
            return self.code.value(kept, text, is_pure=False).cast("trunc", buffer.dtype)

        array = Array(shape, buffer.dtype, load, is_flat=True, is_cheap=True)
        array.buffer, array.reads = buffer, frozenset([buffer])
        return array

    def address(self, buffer: Buffer, place: Any) -> str:
        if isinstance(place, int) and place == 0:
            return buffer.pointer
        kept, place = buffer.kept, getattr(place, "text", place)
        return self.code.pointer(f"getelementptr inbounds {TYPES[kept]}, ptr {buffer.pointer}, i64 {place}")

    def put(self, array: Array, index: Index, value: Scalar) -> None:
        assert array.buffer is not None
        value = value.cast("zext", BYTE) if value.dtype == BOOL else value
        address = self.address(array.buffer, place_of(index, array.shape))
        self.code.add(f"store {value}, ptr {address}" + ", align 4" * (value.dtype.kind == "c"))

    @contextlib.contextmanager
    def loops(self, shape: Sequence[int]) -> Iterator[Index]:
        """It gives each index of a shape that is not empty."""
        with contextlib.ExitStack() as stack:
            yield tuple(stack.enter_context(self.code.loop(length)) for length in shape)

    def copy(self, target: Array, source: Array) -> Array:
        if source.buffer is target.buffer or not source.size:
            return target
        if source.is_flat:
            with self.code.loop(source.size) as place:
                self.put(target, target.flat(place), source.at(source.flat(place)))
        else:
            with self.loops(source.shape) as index:
                self.put(target, index, source.at(index))
        return target

    def copied(self, array: Array, *, is_own: bool = False) -> Array:
        return self.copy(self.new(array.shape, array.dtype, is_own=is_own), array)

    def cheap(self, array: Array) -> Array:
        return array if array.is_cheap else self.copied(array)

    def assign(self, targets: Sequence[Array], sources: Sequence[Array]) -> None:
        """Copy each source to its target, as if all at once."""
        waiting = {t: s for t, s in zip(targets, sources, strict=True) if s.buffer is not t.buffer}
        readers: dict[Any, set[Array]] = defaultdict(set)
        for target, source in waiting.items():
            for buffer in source.reads:
                readers[buffer].update([] if buffer is target.buffer and source.is_flat else [target])

        def has_read(target: Array) -> None:
            for buffer in waiting[target].reads:
                readers[buffer].discard(target)

        while waiting:
            ready = [target for target in waiting if not readers[target.buffer]]
            for target in ready:
                self.copy(target, waiting[target])
                has_read(target)
                del waiting[target]
            if not ready:
                # In a cycle, the smallest array is set aside.
                blocking = (t for t in waiting if any(t in readers[other.buffer] for other in waiting))
                target = min(blocking, key=lambda target: target.size)
                has_read(target)
                waiting[target] = self.copied(waiting[target], is_own=True)

    def hold(self, arrays: Iterable[Array]) -> None:
        for array in arrays:
            for buffer in array.reads:
                buffer.readers += 1
                if buffer.is_reusable:
                    self._dead[buffer.size, buffer.dtype].pop(buffer, None)

    def release(self, arrays: Iterable[Array]) -> None:
        for array in arrays:
            for buffer in sorted(array.reads, key=lambda buffer: buffer.offset):
                buffer.readers -= 1
                if buffer.is_reusable and not buffer.readers:
                    self._dead[buffer.size, buffer.dtype][buffer] = None

    def reserve(self, buffer: Buffer) -> None:
        """Keep a buffer for one value, such as a loop's, so that this need not be copied back."""
        self._dead[buffer.size, buffer.dtype].pop(buffer, None)
        buffer.is_reusable = False
