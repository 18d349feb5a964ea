"""The table of the primitives that rearrange, reduce or index arrays. No index can leave its buffer."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.lax import GatherScatterMode

from jaxopt_nsg.backend.native import complex_numbers, scalars
from jaxopt_nsg.backend.native.ir import INDEX, UNROLLED, WORD, Scalar
from jaxopt_nsg.backend.native.products import times_vector
from jaxopt_nsg.backend.native.storage import Array, Index, Storage, place_of, scaled_sum, uniform

LANES = 16
"""A long reduction keeps this many partial results. So it vectorises, and its order is the same if not."""
WORTH_A_BRANCH = 32
"""In entries. A choice between two longer arrays computes only the one that it takes."""
WORTH_VECTORS = 32
"""In entries of a matrix."""
HALF_WORD = np.dtype("uint32")
COMBINERS: dict[str, Callable[[Scalar, Scalar], Scalar]] = {
    "sum": scalars.add,
    "add": scalars.add,
    "sub": operator.sub,
    "prod": operator.mul,
    "mul": operator.mul,
    "max": scalars.maximum,
    "min": scalars.minimum,
    "and": operator.and_,
    "or": operator.or_,
    "xor": operator.xor,
}


class Operation(NamedTuple):
    """One equation, whose first result has this `shape` and `dtype`, and is not empty."""

    storage: Storage
    params: dict[str, Any]
    shape: tuple[int, ...]
    dtype: np.dtype
    last_reads: list[Array]
    """The operands that nothing reads afterwards."""

    def view(self, array: Array, index: Callable[[Index], Sequence[Any]], is_flat: bool = False) -> Array:
        if array.scalar is not None:
            return uniform(self.shape, array.scalar)
        at = lambda i: array.at(tuple(index(i)))
        return Array(self.shape, self.dtype, at, [array], is_flat, array.is_cheap)

    def new(self) -> Array:
        return self.storage.new(self.shape, self.dtype)

    def may_overwrite(self, array: Array) -> bool:
        buffer = array.buffer
        return buffer is not None and buffer.readers == sum(buffer in each.reads for each in self.last_reads)

    def writable(self, array: Array, *others: Array) -> tuple[Array, ...]:
        """`array` or a copy, and then the `others` in a form that writing to it cannot change."""
        target = array if self.may_overwrite(array) else self.storage.copied(array)
        return target, *(self.storage.copied(a) if target.buffer in a.reads else a for a in others)


def entrywise(function: Callable[..., Scalar], op: Operation, *operands: Array) -> Array:
    size = math.prod(op.shape)
    if size == 1 or all(array.scalar is not None for array in operands):
        return uniform(op.shape, function(*(array.at(array.flat(0)) for array in operands)))
    spread = {array: _spread(op, array) for array in dict.fromkeys(operands)}

    def at(index: Index) -> Scalar:
        entries = {array: whole.at(index) for array, whole in spread.items()}
        return function(*(entries[array] for array in operands))

    return Array(op.shape, op.dtype, at, list(spread.values()), all(a.is_flat for a in spread.values()))


def _spread(op: Operation, array: Array, axes: Sequence[int] | None = None) -> Array:
    """Broadcast to the result's shape. `axes` are those of the result that its own become."""
    if array.shape == op.shape and axes is None:
        return array
    if array.size == 1:
        return uniform(op.shape, array.at(array.flat(0)))
    if array.size == math.prod(op.shape) and list(axes or ()) == sorted(axes or ()):
        return _reshape(op._replace(params={}, dtype=array.dtype), array)
    pairs = list(zip(range(len(op.shape)) if axes is None else axes, array.shape, strict=True))
    index = lambda i: (0 if length == 1 else i[axis] for axis, length in pairs)
    return op._replace(dtype=array.dtype).view(op.storage.cheap(array), index)  # type: ignore[arg-type]


def _select(op: Operation, which: Array, *cases: Array) -> Array:
    is_one_choice = which.scalar is not None or which.size == 1
    kept = [case for case in cases if op.may_overwrite(case)]
    if not (is_one_choice and kept and len(cases) == 2 and cases[0].size >= WORTH_A_BRANCH):
        return entrywise(scalars.ENTRYWISE["select_n"], op, which, *cases)
    target, code = min(kept, key=lambda case: case.buffer.offset), op.storage.code  # type: ignore[union-attr]
    for region, case in zip(code.branch(which.at(which.flat(0)), 2), cases, strict=True):
        with code.inside(region):
            op.storage.assign([target], [case])
    return target


def _reshape(op: Operation, array: Array) -> Array:
    if order := op.params.get("dimensions") if "new_sizes" in op.params else None:
        turned = op._replace(params={"permutation": order}, shape=tuple(array.shape[axis] for axis in order))
        array = _transpose(turned, array)
    if array.buffer is not None:
        return op.storage.filling(array.buffer, op.shape)
    if array.is_flat:
        return op.view(array, lambda i: array.flat(place_of(i, op.shape)), is_flat=True)
    if [n for n in array.shape if n != 1] != [n for n in op.shape if n != 1]:
        return _reshape(op._replace(params={}), op.storage.copied(array))
    long_axes = [axis for axis, length in enumerate(op.shape) if length != 1]
    sources = dict(zip((axis for axis, n in enumerate(array.shape) if n != 1), long_axes, strict=True))
    return op.view(array, lambda i: [i[sources[a]] if a in sources else 0 for a in range(len(array.shape))])


def _transpose(op: Operation, array: Array) -> Array:
    inverse = np.argsort(op.params["permutation"]).tolist()
    turned = op.view(array, lambda i: [i[axis] for axis in inverse])
    turned.transposed = array if inverse == [1, 0] else None
    return turned


def _slice(op: Operation, array: Array) -> Array:
    starts = op.params["start_indices"]
    steps = list(zip(map(int, op.params["strides"] or [1] * len(starts)), map(int, starts), strict=True))
    return op.view(array, lambda i: [scaled_sum(j, *step) for j, step in zip(i, steps, strict=True)])


def _reverse(op: Operation, array: Array) -> Array:
    axes = op.params["dimensions"]
    return op.view(array, lambda i: [op.shape[a] - 1 - j if a in axes else j for a, j in enumerate(i)])


def _tile(op: Operation, array: Array) -> Array:
    index = lambda i: [j % length for j, length in zip(i, array.shape, strict=True)]
    return op.view(op.storage.cheap(array), index)


def _iota(op: Operation) -> Array:
    code, axis = op.storage.code, op.params["dimension"]
    at = lambda i: scalars.convert(code.literal(0, INDEX).like(i[axis]), op.dtype)
    return Array(op.shape, op.dtype, at, is_cheap=True)


def _write(op: Operation, target: Array, source: Array, index: Callable[[Index], Sequence[Any]]) -> None:
    if source.size:
        with op.storage.loops(source.shape) as i:
            op.storage.put(target, tuple(index(i)), source.at(i))


def _concatenate(op: Operation, *arrays: Array) -> Array:
    target, axis, start = op.new(), op.params["dimension"], 0
    for array in arrays:
        _write(op, target, array, lambda i, s=start: (*i[:axis], scaled_sum(i[axis], 1, s), *i[axis + 1 :]))  # type: ignore[misc]
        start += array.shape[axis]
    return target


def _stack(op: Operation, *arrays: Array) -> Array:
    target, axis = op.new(), op.params["axis"]
    for k, array in enumerate(arrays):
        _write(op, target, array, lambda i, k=k: (*i[:axis], k, *i[axis:]))  # type: ignore[misc]
    return target


def _pad(op: Operation, array: Array, filler: Array) -> Array:
    """Negative padding first drops the entries that would fall outside."""
    target, firsts, counts, steps = op.new(), [], [], []
    for (low, _, gap), length, padded in zip(op.params["padding_config"], array.shape, op.shape, strict=True):
        low, stride = int(low), int(gap) + 1
        firsts.append(first := max(-(low // stride), 0))
        counts.append(max(min(length, -((low - padded) // stride)) - first, 0))
        steps.append((stride, low + first * stride))
    kept = _slice(op._replace(params={"start_indices": firsts, "strides": None}, shape=tuple(counts)), array)
    op.storage.copy(target, uniform(op.shape, filler.at(())))
    _write(op, target, kept, lambda i: [scaled_sum(j, *step) for j, step in zip(i, steps, strict=True)])
    return target


def _clamped(start: Scalar, last: int) -> tuple[Scalar, Scalar]:
    """A start within 0 and `last`, and whether it was."""
    start = scalars.convert(start, WORD if start.dtype == WORD else INDEX)
    clamped = scalars.minimum(scalars.maximum(start, start.like(0)), start.like(last))
    return clamped.bits("i"), clamped == start


def _corner(array: Array, window: Sequence[int], starts: Sequence[Array]) -> Callable[[Index], Index]:
    corner = [
        _clamped(s.at(()), n - m)[0] if n > m else 0
        for s, n, m in zip(starts, array.shape, window, strict=True)
    ]
    return lambda i: tuple(scaled_sum(j, 1, start) for j, start in zip(i, corner, strict=True))


def _update_slice(op: Operation, array: Array, update: Array, *starts: Array) -> Array:
    index = _corner(array, update.shape, starts)
    target, update = op.writable(array, update)
    _write(op, target, update, index)
    return target


class _Windows(NamedTuple):
    """How a gather's result, or a scatter's updates, lie in the operand."""

    window_axes: Sequence[int]
    collapsed: Sequence[int]
    started: Sequence[int]
    operand_batch: Sequence[int]
    indices_batch: Sequence[int]

    def locate(
        self, i: Index, shape: Sequence[int], array: Array, indices: Array
    ) -> tuple[Index, Scalar | None]:
        """The place in `array` of entry `i` of a `shape`, and whether its whole window lay inside."""
        batch = [j for axis, j in enumerate(i) if axis not in self.window_axes]
        spanned = [a for a in range(len(array.shape)) if a not in (*self.collapsed, *self.operand_batch)]
        windows = dict(zip(spanned, self.window_axes, strict=True))
        place = [i[windows[axis]] if axis in windows else 0 for axis in range(len(array.shape))]
        for axis, of_indices in zip(self.operand_batch, self.indices_batch, strict=True):
            place[axis] = batch[of_indices]
        is_inside = None
        for k, axis in enumerate(self.started):
            last = array.shape[axis] - (shape[windows[axis]] if axis in windows else 1)
            start, fits = _clamped(indices.at((*batch, k)), last)
            place[axis] = scaled_sum(place[axis], 1, start)
            is_inside = fits if is_inside is None else is_inside & fits
        return tuple(place), is_inside


def _gather(op: Operation, array: Array, indices: Array) -> Array:
    windows, (array, indices) = (
        _Windows(*op.params["dimension_numbers"]),
        map(op.storage.cheap, (array, indices)),
    )

    def at(i: Index) -> Scalar:
        place, is_inside = windows.locate(i, op.shape, array, indices)
        if is_inside is None or op.params["mode"] != GatherScatterMode.FILL_OR_DROP:
            return array.at(place)
        return is_inside.choose(array.at(place), op.params["fill_value"])

    return Array(op.shape, op.dtype, at, [array, indices])


def _scatter(combine: Any, op: Operation, array: Array, indices: Array, updates: Array) -> Array:
    target, indices, updates = op.writable(array, indices, updates)
    if updates.size:
        with op.storage.loops(updates.shape) as i:
            windows = _Windows(*op.params["dimension_numbers"])
            place, is_inside = windows.locate(i, updates.shape, target, indices)
            new = combine(old := target.at(place), updates.at(i))
            drops = is_inside is not None and op.params["mode"] != GatherScatterMode.CLIP
            op.storage.put(target, place, is_inside.choose(new, old) if drops else new)  # type: ignore[union-attr]
    return target


def _identity(name: str, dtype: np.dtype) -> Any:
    if name in ("max", "min") and dtype.kind != "b":
        lowest, highest = (
            (-np.inf, np.inf) if dtype.kind == "f" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
        )
        return lowest if name == "max" else highest
    return {"prod": 1, "and": -1, "min": 1}.get(name, 0)


def _fold(op: Operation, name: str, lengths: Sequence[int], term: Any, is_innermost: bool) -> Array:
    """Combine `term(i, r)` over each r of `lengths`. Unless r `is_innermost`, the last of i is."""
    storage, combine, target = op.storage, COMBINERS[name], op.new()
    start = storage.code.literal(_identity(name, op.dtype), op.dtype)
    gain = lambda total, place, value: storage.put(total, place, combine(total.at(place), value))
    if not math.prod(lengths):
        return uniform(op.shape, start)
    if not lengths or not (is_innermost or target.size == 1):
        storage.copy(target, uniform(op.shape, start))
        with (
            storage.loops(op.shape[:-1]) as i,
            storage.loops(lengths) as r,
            storage.loops(op.shape[-1:]) as j,
        ):
            gain(target, i + j, term(i + j, r))
        return target
    lanes = LANES if op.dtype.kind == "f" and lengths[-1] >= 2 * LANES else 1
    totals, (rounds, rest) = storage.new((lanes,), op.dtype), divmod(lengths[-1], lanes)
    with storage.loops(op.shape) as i:
        storage.copy(totals, uniform((lanes,), start))
        with storage.loops(lengths[:-1]) as r:
            with storage.loops((rounds, lanes)) as (k, lane):
                gain(totals, (lane,), term(i, (*r, scaled_sum(k, lanes, lane))))
            if rest:
                with storage.code.loop(rest) as lane:
                    gain(totals, (lane,), term(i, (*r, scaled_sum(lane, 1, rounds * lanes))))
        while lanes := lanes // 2:
            with storage.code.loop(lanes) as lane:
                gain(totals, (lane,), totals.at((scaled_sum(lane, 1, lanes),)))
        storage.put(target, i, totals.at((0,)))
    return target


def _merged(rank: int, *groups: tuple[Sequence[int], Index]) -> Index:
    """An index from groups of axes with their entries. The last group fills the axes that are left."""
    entries = {axis: entry for axes, index in groups[:-1] for axis, entry in zip(axes, index, strict=False)}
    rest = iter(groups[-1][1])
    return tuple(entries[axis] if axis in entries else next(rest) for axis in range(rank))


def _reduce(name: str, op: Operation, array: Array) -> Array:
    axes, rank = sorted(op.params["axes"]), len(array.shape)
    if len(axes) == rank and array.is_flat:
        return _fold(op, name, [array.size], lambda _, r: array.at(array.flat(*r)), True)
    term = lambda i, r: array.at(_merged(rank, (axes, r), ((), i)))
    return _fold(op, name, [array.shape[axis] for axis in axes], term, rank - 1 in axes)


def _product(op: Operation, *pair: Array) -> Array:
    summed, batched = op.params["dimension_numbers"]
    lengths, batch = [pair[0].shape[axis] for axis in summed[0]], len(batched[0])
    reads = math.prod(lengths) * math.prod(op.shape)
    if not batch and len(lengths) == 1 and _suits_vectors(op, pair, lengths[0]):
        return _matrix_product(op, *zip(pair, (summed[0][0], summed[1][0]), strict=True))
    left, right = (array if array.size == reads else op.storage.cheap(array) for array in pair)
    middle = len(left.shape) - len(lengths)

    def term(i: Index, r: Index) -> Scalar:
        a = left.at(_merged(len(left.shape), (summed[0], r), (batched[0], i), ((), i[batch:middle])))
        b = right.at(_merged(len(right.shape), (summed[1], r), (batched[1], i), ((), i[middle:])))
        return complex_numbers.multiply(*(complex_numbers.convert(x, op.dtype) for x in (a, b)))

    side = int(middle < len(op.shape))
    return _fold(op, "sum", lengths, term, len(pair[side].shape) - 1 in summed[side])


def _suits_vectors(op: Operation, pair: Sequence[Array], length: int) -> bool:
    are_matrices = all(len(array.shape) <= 2 and array.dtype == op.dtype for array in pair)
    if not (are_matrices and op.shape and op.dtype.kind == "f"):
        return False
    return length * op.shape[-1] >= WORTH_VECTORS and max(length, op.shape[-1]) > UNROLLED


def _matrix_product(op: Operation, left: tuple[Array, int], right: tuple[Array, int]) -> Array:
    """Each row of the result is a matrix times a vector. An operand comes with the axis that is summed."""
    (rows, axis), (matrix, summed) = (left, right) if len(right[0].shape) == 2 else (right, left)
    if axis < len(rows.shape) - 1:
        rows = rows.transposed or _transpose(
            op._replace(params={"permutation": (1, 0)}, shape=rows.shape[::-1]), rows
        )
    if matrix.transposed is not None:
        matrix, summed = matrix.transposed, 1 - summed
    storage, target = op.storage, op.new()
    rows, matrix = (array if array.buffer else storage.copied(array) for array in (rows, matrix))
    with storage.code.loop(target.size // op.shape[-1], may_unroll=False) as i:
        starts = (target, i * op.shape[-1]), (matrix, 0), (rows, i * rows.shape[-1])
        pointers = [storage.address(array.buffer, place) for array, place in starts]  # type: ignore[arg-type]
        times_vector(storage.code, pointers, matrix.shape, op.dtype, summed)
    return target


def _extreme(is_better: Any, op: Operation, array: Array) -> Array:
    """The first place of the best entry, or of a NaN."""
    storage, (axis,), target = op.storage, op.params["axes"], op.new()
    best = storage.new((), array.dtype)
    with storage.loops(op.shape) as i:
        storage.put(target, i, storage.code.literal(0, op.dtype))
        worst = _identity("max" if is_better is operator.gt else "min", array.dtype)
        storage.put(best, (), storage.code.literal(worst, array.dtype))
        with storage.code.loop(array.shape[axis]) as k:
            new, old = array.at((*i[:axis], k, *i[axis:])), best.at(())
            wins = is_better(new, old) | ((new != new) & (old == old))
            place = scalars.convert(storage.code.literal(0, INDEX).like(k), op.dtype)
            storage.put(best, (), wins.choose(new, old))
            storage.put(target, i, wins.choose(place, target.at(i)))
    return target


def _cumulative(name: str, op: Operation, array: Array) -> Array:
    storage, axis, target, total = op.storage, op.params["axis"], op.new(), op.storage.new((), op.dtype)
    with storage.loops(op.shape[:axis] + op.shape[axis + 1 :]) as i:
        storage.put(total, (), storage.code.literal(_identity(name, op.dtype), op.dtype))
        with storage.code.loop(op.shape[axis]) as k:
            index = (*i[:axis], op.shape[axis] - 1 - k if op.params["reverse"] else k, *i[axis:])
            storage.put(total, (), value := COMBINERS[name](total.at(()), array.at(index)))
            storage.put(target, index, value)
    return target


def _bitcast(op: Operation, array: Array) -> Array:
    """A wide entry stands for a row of narrow ones, the lowest first. A random key is one of 64 bits."""
    wide = np.dtype(f"u{max(array.dtype.itemsize, op.dtype.itemsize)}")
    width = 8 * min(array.dtype.itemsize, op.dtype.itemsize)
    if array.dtype.itemsize == op.dtype.itemsize:
        return entrywise(lambda x: x.bits(op.dtype.kind), op, array)
    array, zero = op.storage.cheap(array), op.storage.code.literal(0, wide)

    def part(i: Index) -> Scalar:
        shift = scalars.convert(op.storage.code.literal(0, INDEX).like(i[-1]), wide) * width
        return (
            (array.at(i[:-1]).bits("u") >> shift)
            .cast("trunc", np.dtype(f"u{width // 8}"))
            .bits(op.dtype.kind)
        )

    def whole(i: Index) -> Scalar:
        parts = (array.at((*i, k)).bits("u").cast("zext", wide) << k * width for k in range(array.shape[-1]))
        return sum(parts, zero).bits(op.dtype.kind)

    return Array(op.shape, op.dtype, part if array.dtype.itemsize > op.dtype.itemsize else whole, [array])


def _threefry(op: Operation, *operands: Array) -> list[Array]:
    def both(*words: Scalar) -> Scalar:
        low, high = (word.cast("zext", WORD) for word in scalars.threefry(*words))
        return low | (high << 32)

    joined = op.storage.cheap(entrywise(both, op._replace(dtype=WORD), *operands))
    return [entrywise(lambda x, by=by: (x >> by).cast("trunc", HALF_WORD), op, joined) for by in (0, 32)]


ARRAYS: dict[str, Callable[..., Any]] = {
    **{name: functools.partial(entrywise, function) for name, function in scalars.ENTRYWISE.items()},
    **{
        name: lambda op, x, function=function: entrywise(functools.partial(function, op.params), op, x)
        for name, function in scalars.WITH_PARAMETERS.items()
    },
    **{
        f"reduce_{n}": functools.partial(_reduce, n)
        for n in ("sum", "prod", "max", "min", "and", "or", "xor")
    },
    **{f"cum{name}": functools.partial(_cumulative, name) for name in ("sum", "prod", "max", "min")},
    **{
        f"scatter-{n}": functools.partial(_scatter, COMBINERS[n]) for n in ("add", "sub", "mul", "max", "min")
    },
    "argmax": functools.partial(_extreme, operator.gt),
    "argmin": functools.partial(_extreme, operator.lt),
    "bitcast_convert_type": _bitcast,
    "broadcast_in_dim": lambda op, array: _spread(op, array, op.params["broadcast_dimensions"]),
    "concatenate": _concatenate,
    "convert_element_type": lambda op, x: entrywise(lambda z: complex_numbers.convert(z, op.dtype), op, x),
    "dot_general": _product,
    "dynamic_slice": lambda op, array, *starts: op.view(array, _corner(array, op.shape, starts)),
    "dynamic_update_slice": _update_slice,
    **dict.fromkeys(["empty", "empty2"], lambda op: uniform(op.shape, op.storage.code.literal(0, op.dtype))),
    "gather": _gather,
    "iota": _iota,
    "pad": _pad,
    "random_unwrap": _bitcast,
    "random_wrap": _bitcast,
    "reshape": _reshape,
    "rev": _reverse,
    "scatter": functools.partial(_scatter, lambda old, new: new),
    "select_n": _select,
    "slice": _slice,
    "squeeze": _reshape,
    "stack": _stack,
    "threefry2x32": _threefry,
    "tile": _tile,
    "transpose": _transpose,
}
WITHOUT_ARITHMETIC = """
    broadcast_in_dim concatenate dynamic_slice dynamic_update_slice empty empty2 gather pad reshape rev
    scatter select_n slice squeeze stack tile transpose
"""
WITH_SUMS = "convert_element_type cumsum dot_general reduce_sum scatter-add scatter-sub"
COMPLEX_ARRAYS: dict[str, Callable[..., Any]] = {
    **{name: ARRAYS[name] for name in f"{WITHOUT_ARITHMETIC} {WITH_SUMS}".split()},
    **{name: functools.partial(entrywise, function) for name, function in complex_numbers.COMPLEX.items()},
}
