"""From a jaxpr to one function: its equations in turn, its calls inlined, its branches and loops in place."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxopt_nsg.backend.evaluation import CALLS, Block, scan_counts
from jaxopt_nsg.backend.host_callback import is_key
from jaxopt_nsg.backend.native.arrays import ARRAYS, COMPLEX_ARRAYS, Operation
from jaxopt_nsg.backend.native.expansions import expansion_of
from jaxopt_nsg.backend.native.ir import INDEX, TYPES, WORD, Code
from jaxopt_nsg.backend.native.outside import Call, function_of
from jaxopt_nsg.backend.native.storage import DEEPEST, Array, Buffer, Storage, uniform
from jaxopt_nsg.backend.tracing import is_literal, operations_of

PARAMETERS = "ptr %inputs, ptr %outputs, i64 %seed"
"""The first two are arrays of XLA's buffers."""
DATA_FIELD = 24
"""Where `XLA_FFI_Buffer` keeps the address of its data."""
IDENTITIES = {"copy", "name", "pvary", "optimization_barrier", "random_clone", "stop_gradient"}
MOST_ENTRIES, MOST_MULTIPLICATIONS = 2**20, 2**20
"""Beyond the first a whole solve is left to XLA's threads, and beyond the second a product is."""


class Unfit(Exception):
    """An equation that a kernel cannot hold."""

    def __init__(self, equation: Any, reason: str) -> None:
        super().__init__(reason)
        self.equation = equation


def _dtype(kind: Any) -> np.dtype:
    return WORD if is_key(kind) else kind.dtype


class Emitter:
    """It writes the function for one seed, which reads that row of each `mapped` input."""

    def __init__(self, jaxpr: Any, mapped: Sequence[bool]) -> None:
        self.code = code = Code()
        self.storage = storage = Storage(code)
        self.calls: list[Call] = []
        self._uses: dict[Any, tuple[Counter[Any], dict[Any, int]]] = {}
        given = zip(jaxpr.invars, mapped, strict=True)
        inputs = [self._outer("%inputs", i, var.aval, flag) for i, (var, flag) in enumerate(given)]
        for i, (var, result) in enumerate(zip(jaxpr.outvars, self.run(jaxpr, inputs), strict=True)):
            storage.copy(self._outer("%outputs", i, var.aval, any(mapped)), result)
        code.root.lines[:0] = storage.pointers

    def _outer(self, table: str, i: int, kind: Any, is_mapped: bool) -> Array:
        code, dtype = self.code, self._checked(None, kind)
        buffer = code.pointer(f"load ptr, ptr {code.pointer(f'getelementptr ptr, ptr {table}, i64 {i}')}")
        data = code.pointer(
            f"load ptr, ptr {code.pointer(f'getelementptr i8, ptr {buffer}, i64 {DATA_FIELD}')}"
        )
        if is_mapped:
            offset = code.value(INDEX, f"mul i64 %seed, {kind.size * dtype.itemsize}")
            data = code.pointer(f"getelementptr i8, ptr {data}, {offset}")
        return self.storage.filling(Buffer(data, dtype, kind.size, readers=1), kind.shape)

    def _checked(self, equation: Any, kind: Any) -> np.dtype:
        dtype = getattr(kind, "dtype", None)
        if dtype not in TYPES and str(dtype) != "key<fry>":
            raise Unfit(equation, f"has values of the type {dtype or kind}")
        if math.prod(kind.shape) > MOST_ENTRIES:
            raise Unfit(equation, f"has an array of shape {kind.shape}, which XLA handles faster")
        return _dtype(kind)

    def _constant(self, value: Any, kind: Any) -> Array:
        dtype = self._checked(None, kind)
        if is_key(kind):
            return self.storage.constant(np.array(jax.random.key_data(value)).view(WORD)[..., 0])
        if not kind.shape:
            return uniform((), self.code.literal(np.asarray(value, dtype), dtype))
        return self.storage.constant(np.asarray(value, dtype))

    def run(self, jaxpr: Any, inputs: Sequence[Array]) -> list[Array]:
        """Its results, which nothing holds yet. It may overwrite the inputs that nothing else holds."""
        block, storage = Block.of(jaxpr), self.storage
        uses, last_use = self._uses.get(jaxpr) or self._uses.setdefault(jaxpr, _uses_in(block))
        live: dict[Any, Array] = {}
        read = lambda atom: self._constant(atom.val, atom.aval) if is_literal(atom) else live[atom]

        def keep(variables: Sequence[Any], arrays: Sequence[Array], finished: Sequence[Array] = ()) -> None:
            used = [(var, array) for var, array in zip(variables, arrays, strict=True) if var in uses]
            storage.hold(array for _, array in used)
            storage.release(finished)
            for var, array in used:
                live[var] = array
                if array.size == 1 and array.buffer is None and array.scalar is None:
                    live[var] = uniform(array.shape, array.at((0,) * len(array.shape)))
                elif not array.is_cheap and (uses[var] > 1 or array.depth >= DEEPEST):
                    live[var] = storage.copied(array)
                if live[var] is not array:
                    storage.hold([live[var]])
                    storage.release([array])

        constants = zip(getattr(jaxpr, "consts", ()), block.invars, strict=False)
        keep(block.invars, [*(self._constant(value, var.aval) for value, var in constants), *inputs])
        for i, equation in enumerate(block.eqns):
            operands = list(map(read, equation.invars))
            ends = [
                live.pop(a) for a in equation.invars if not is_literal(a) and last_use[a] == i and a in live
            ]
            keep(equation.outvars, *self._apply(equation, operands, ends))
        results = list(map(read, block.outvars))
        storage.release(live.values())
        return results

    def _apply(
        self, equation: Any, operands: list[Array], ends: list[Array]
    ) -> tuple[list[Array], list[Array]]:
        """Its results, and those of `ends`, the operands that are read no more, that it still holds."""
        name, params, kinds = equation.primitive.name, equation.params, [v.aval for v in equation.outvars]
        dtypes = [self._checked(equation, kind) for kind in kinds]
        if equation.effects and not any(core.jaxprs_in_params(params)):
            raise Unfit(equation, "has side effects")
        if name in IDENTITIES:
            return operands, ends
        is_complex = any(dtype.kind == "c" for dtype in (*dtypes, *(array.dtype for array in operands)))
        if name in (table := COMPLEX_ARRAYS if is_complex else ARRAYS) and _is_plain(equation):
            if not math.prod(kinds[0].shape):
                return [
                    uniform(k.shape, self.code.literal(0, t)) for k, t in zip(kinds, dtypes, strict=True)
                ], ends
            results = table[name](Operation(self.storage, params, kinds[0].shape, dtypes[0], ends), *operands)
            return results if isinstance(results, list) else [results], ends
        self.storage.release(ends)
        if name in CALLS:
            return self.run(params[CALLS[name]], operands), []
        if name == "cond":
            return self._branch(params["branches"], *operands), []
        if name == "while" and not params["cond_jaxpr"].out_avals[0].shape:
            return self._while(params, operands), []
        if name == "scan":
            return self._scan(params, operands, kinds), []
        if (expansion := expansion_of(equation)) is None:
            return self._call_outside(equation, operands), []
        return self.run(jax.make_jaxpr(expansion)(*(atom.aval for atom in equation.invars)), operands), []

    def _branch(self, branches: Sequence[Any], index: Array, *operands: Array) -> list[Array]:
        """Each result goes to a buffer in which some branch has it already, if possible the oldest."""
        code, storage, which = self.code, self.storage, index.at(())
        if which.text.isdigit():
            return self.run(branches[min(int(which.text), len(branches) - 1)], operands)
        regions, results = code.branch(which != 0 if len(branches) == 2 else which, len(branches)), []
        for region, branch in zip(regions, branches, strict=True):
            with code.inside(region):
                results.append(self.run(branch, operands))
        rows = list(zip(*results, strict=True))
        kept = {i: row[0] for i, row in enumerate(rows) if all(array is row[0] for array in row)}
        storage.hold(kept.values())
        given = {array.buffer for array in operands}
        changed = [i for i in range(len(rows)) if i not in kept]
        targets = self._targets([sorted(rows[i], key=lambda a: a.buffer not in given) for i in changed])
        for region, found in zip(regions, results, strict=True):
            with code.inside(region):
                storage.assign(targets, [found[i] for i in changed])
        storage.release(kept.values())
        kept |= zip(changed, targets, strict=True)
        return [kept[i] for i in range(len(rows))]

    def _targets(self, candidates: Sequence[Sequence[Array]]) -> list[Array]:
        """For each result, the first of its candidates that fills a free buffer, or else a new one."""
        taken: set[Any] = {None}
        targets = []
        for row in candidates:
            free = (a for a in row if a.buffer not in taken and not a.buffer.readers)  # type: ignore[union-attr]
            targets.append(next(free, None) or self.storage.new(row[0].shape, row[0].dtype, is_own=True))
            taken.add(targets[-1].buffer)
        return targets

    def _enter_loop(self, fixed: Sequence[Array], first: Sequence[Array]) -> tuple[list[Array], list[Array]]:
        """The arrays that every pass reads, which the caller must release, and the loop's state."""
        storage = self.storage
        storage.hold([*fixed, *first])
        stored = [storage.cheap(array) for array in fixed]
        storage.hold(stored)
        storage.release([*fixed, *first])
        state = self._targets([[array] for array in first])
        for array in state:
            storage.reserve(array.buffer)  # type: ignore[arg-type]
        storage.assign(state, first)
        return stored, state

    def _while(self, params: dict[str, Any], operands: list[Array]) -> list[Array]:
        code, storage, split = self.code, self.storage, params["cond_nconsts"]
        count = split + params["body_nconsts"]
        fixed, state = self._enter_loop(operands[:count], operands[count:])
        exit, place = code.label(), len(code.region.lines)
        loop = code.new_region(exit)
        code.region.lines.insert(place, f"br label %{loop.entry}")
        loop.is_loop = True
        with code.inside(loop):
            code.add(f"br label %{(test := code.label())}")
            code.begin(test)
            storage.hold(state)
            (goes_on,) = self.run(params["cond_jaxpr"], [*fixed[:split], *state])
            code.add(f"br {goes_on.at(())}, label %{(body := code.label())}, label %{exit}")
            storage.release(state)
            code.begin(body)
            storage.assign(state, self.run(params["body_jaxpr"], [*fixed[split:], *state]))
        code.begin(exit)
        storage.release(fixed)
        return state

    def _scan(self, params: dict[str, Any], operands: list[Array], kinds: list[Any]) -> list[Array]:
        storage, length, (count, carried) = self.storage, params["length"], scan_counts(params)
        read = [*operands[:count], *operands[count + carried :]]
        fixed, state = self._enter_loop(read, operands[count : count + carried])
        stacked = [storage.new(kind.shape, _dtype(kind), is_own=True) for kind in kinds[carried:]]
        if length:
            with self.code.loop(length, may_unroll=False) as step:
                t = length - 1 - step if params["reverse"] else step
                rows = [_row(array, t) for array in fixed[count:]]
                results = self.run(params["jaxpr"], [*fixed[:count], *state, *rows])
                for target, row in zip(stacked, results[carried:], strict=True):
                    if row.size:
                        with storage.loops(row.shape) as i:
                            storage.put(target, (t, *i), row.at(i))
                storage.assign(state, results[:carried])
        storage.release(fixed)
        return state + stacked

    def _call_outside(self, equation: Any, operands: list[Array]) -> list[Array]:
        """The host finds the arrays in the workspace, and returns 1 once it has filled the results."""
        storage, kinds, function = self.storage, [var.aval for var in equation.outvars], function_of(equation)
        if function is None or any(is_key(atom.aval) for atom in (*equation.invars, *equation.outvars)):
            raise Unfit(equation, "cannot be called from a kernel")
        inputs = [storage.copy(storage.in_workspace(a.shape, a.dtype), a) for a in operands]
        outputs = [storage.in_workspace(kind.shape, kind.dtype) for kind in kinds]
        places = lambda arrays: [(array.buffer.offset, array.shape, array.dtype) for array in arrays]
        text = f"call i64 %host(i64 {len(self.calls)}, ptr %work)"
        self.calls.append(Call(equation, function, places(inputs), places(outputs)))
        self.code.stop_if(self.code.value(INDEX, text, is_pure=False) != 1)
        return outputs


def _row(array: Array, t: Any) -> Array:
    return Array(array.shape[1:], array.dtype, lambda i: array.at((t, *i)), [array], is_cheap=True)


def _uses_in(block: Block) -> tuple[Counter[Any], dict[Any, int]]:
    """How many equations read each variable, and the last that does. The results count as one more each."""
    readers = [*(equation.invars for equation in block.eqns), *([atom] for atom in block.outvars)]
    reads = [(var, i) for i, atoms in enumerate(readers) for var in {a for a in atoms if not is_literal(a)}]
    return Counter(var for var, _ in reads), dict(reads)


def _is_plain(equation: Any) -> bool:
    """Whether the table's entry covers this use of its primitive."""
    name, kinds = equation.primitive.name, [atom.aval for atom in equation.invars]
    if name == "dot_general":
        return operations_of(equation) <= MOST_MULTIPLICATIONS
    if name in ("pow", "integer_pow") and kinds[0].dtype.kind != "f":
        return name == "integer_pow" and equation.params["y"] >= 0
    if name == "gather":
        return bool(kinds[0].size)
    if name in ("mul", "conj"):
        return kinds[0].dtype == equation.outvars[0].aval.dtype
    return name != "scatter" or equation.params["update_jaxpr"] is None
