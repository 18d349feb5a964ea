"""The host's side of a black box: making the calls of a batch, through its log and its executor."""

import functools
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxopt_nsg.backend.host_callback import HostBatch
from jaxopt_nsg.backend.tracing import Static, Traced
from jaxopt_nsg.inputs.call_log import CallLog, Inputs, Request, digest
from jaxopt_nsg.inputs.handles import look_up


@dataclass(frozen=True)
class Held:
    index: int


@dataclass(frozen=True)
class CallSite:
    """One place in a program that calls a black box. On the host, it makes the calls of a batch."""

    box: Any
    has_number: bool
    """Whether the last input is the number of the box to call, of which `box` is only a likeness."""
    tree: Any
    roles: tuple[str | Static, ...]
    """Each leaf of the arguments comes from JAX as "x", "key" or "data", or else is held here."""
    outputs: Any
    x64: bool

    def __repr__(self) -> str:
        return getattr(self.box.fun.value, "__name__", "black_box")

    def __call__(self, batch: HostBatch) -> list[Any]:
        box = self.box
        if self.has_number:
            box = look_up(batch.inputs[-1].flat[0])
            batch = HostBatch(batch.count, batch.inputs[:-1], batch.is_batched[:-1])
        # XLA's threads do not see `with jax.enable_x64()`, and the function may itself use JAX.
        with jax.enable_x64(self.x64):
            if box.log is not None:
                return self._logged(box, box.log, batch)
            if box.vectorized:
                return self._vectorized(box, batch)[1:]
            return self.outputs.stacked([item for _, item in self._each(box, batch)])

    def _logged(self, box: Any, log: CallLog, batch: HostBatch) -> list[np.ndarray]:
        first, requests = len(log.asked), [self._request(box, log, arrays) for arrays in batch.rows()]
        new = log.to_call(requests)

        def answer(i: int, item: Any) -> None:
            error = repr(item) if isinstance(item, Exception) else None
            log.add(requests[i], [rows[0] for rows in self.outputs.stacked([item])], error)

        if new and box.fun.value is None:
            points = [self._arguments(box, arrays)[0] for arrays in batch.rows()]
            raise Unanswered({first + i: (points[i], functools.partial(answer, i)) for i in new})
        if new and box.vectorized:
            for i, error, *leaves in zip(new, *self._vectorized(box, batch.take(new)), strict=True):
                log.add(requests[i], leaves, error)
        elif new:
            for j, item in self._each(box, batch.take(new)):
                answer(new[j], item)
        rows = [log.outputs[request] for request in requests]
        return [np.array([row[i] for row in rows]).astype(t) for i, t in enumerate(self.outputs.dtypes)]

    def _request(self, box: Any, log: CallLog, arrays: Sequence[Any]) -> Request:
        leaves = list(zip(self.roles, self._leaves(box, arrays), strict=True))
        x = np.concatenate([np.ravel(leaf) for role, leaf in leaves if role == "x"])
        x = x.view(x.real.dtype)
        keys = [np.ravel(leaf) for role, leaf in leaves if role == "key"]
        key = tuple(np.hstack(keys).tolist()) if keys else None
        others = [leaf for role, leaf in leaves if role not in ("x", "key")]
        # Plain arguments have no names to tell apart, so their digest is the same in every format.
        args = self._arguments(box, arrays)[1:]
        paths = [path for path, _ in jax.tree.leaves_with_path(args, is_leaf=lambda node: node is None)]
        is_plain = len(args) == len(others) + len(keys) and all(len(path) == 1 for path in paths)
        names = [] if is_plain else [str(list(map(jax.tree_util.keystr, paths)))]
        masks = [np.ma.getmaskarray(leaf) for leaf in others if isinstance(leaf, np.ma.MaskedArray)]
        plain = [np.asarray(leaf) if isinstance(leaf, np.ma.MaskedArray) else leaf for leaf in others]
        inputs = Inputs(tuple(x.tolist()), digest([*plain, *masks, *names]), key, log.run)
        in_format_1 = Inputs(inputs.x, digest(list(map(_narrowed, plain))), key)
        kinds = zip(self.outputs.dtypes, self.outputs.shapes, strict=True)
        shapes = ", ".join(f"{dtype}{list(shape)}" for dtype, shape in kinds)
        return log.request(inputs, in_format_1, f"{x.dtype}[{x.size}] -> {shapes}")

    def _each(self, box: Any, batch: HostBatch) -> Iterator[tuple[int, Any]]:
        """Each point's place and output: in order, or for a log as they return."""
        fun, executor, skips = box.function, box.executor.value, box.on_error == "skip"
        calls, errors = [self._arguments(box, arrays) for arrays in batch.rows()], []
        returned: Iterator[tuple[int, Any]] = enumerate(_attempt(fun, each, skips) for each in calls)
        if executor is not None and calls:
            work = functools.partial(_in_worker, fun, self.x64)
            returned = _shared_out(executor, work, calls, in_order=box.log is None)
        for i, item in returned:
            if isinstance(item, Exception) and not skips:
                # The others are under way, and the log should have them.
                errors.append(item)
            else:
                box.show(item)
                yield i, item
        if errors:
            raise errors[0]

    def _vectorized(self, box: Any, batch: HostBatch) -> list[np.ndarray]:
        """The skipped exception of each point as text or None, and then the outputs."""
        per_point = [role != "data" for role in self.roles if not isinstance(role, Static)]
        kinds = list(zip(batch.is_batched, per_point, strict=True))
        if (True, False) in kinds:
            # Only x and the key have a batch axis, so points with different args go one by one.
            unbatched = (False,) * len(kinds)
            singles = [self._vectorized(box, HostBatch(1, row, unbatched)) for row in batch.rows()]
            return [np.concatenate(column) for column in zip(*singles, strict=True)]
        arrays = [
            np.repeat(array[None], batch.count, axis=0) if own and not flag else array[()]
            for array, (flag, own) in zip(batch.inputs, kinds, strict=True)
        ]
        returned = _attempt(box.fun.value, self._arguments(box, arrays), box.on_error == "skip")
        box.show(returned)
        errors = np.full(batch.count, repr(returned) if isinstance(returned, Exception) else None, object)
        return [errors, *self.outputs.of_batch(returned, batch.count)]

    def _leaves(self, box: Any, arrays: Sequence[Any]) -> list[Any]:
        given = iter(arrays)
        leaves = (role.value if isinstance(role, Static) else next(given) for role in self.roles)
        return [box.held[leaf.index].value.copy()[()] if isinstance(leaf, Held) else leaf for leaf in leaves]

    def _arguments(self, box: Any, arrays: Sequence[Any]) -> tuple[Any, ...]:
        return self.tree.unflatten(self._leaves(box, arrays))


class Unanswered(Exception):
    """A box with no function of its own needs outputs. Each id has its x, and a function that logs one."""

    def __init__(self, pending: dict[int, tuple[Any, Callable[[Any], None]]]) -> None:
        super().__init__("The solve is waiting for values.")
        self.pending = pending


def _attempt(fun: Callable[..., Any], arguments: tuple[Any, ...], skips: bool) -> Any:
    """A copy of the output, since a simulator may fill the same array again, or the skipped exception."""
    try:
        output = fun(*arguments)
    except Exception as error:
        if not skips:
            raise
        return error
    if isinstance(output, float):
        return output
    return jax.tree.map(lambda leaf: np.array(unmasked(leaf)) if hasattr(leaf, "__array__") else leaf, output)


def unmasked(output: Any) -> Any:
    """A masked number is a failure. Under the mask of an array lie numbers that must not be used."""
    if np.ma.is_masked(output) and np.size(output) > 1:
        raise TypeError(
            "The black box returned an array with masked entries. Leave them out with .compressed(), or give "
            "them a value with .filled(), such as NaN for a failure."
        )
    return np.full(np.shape(output), np.nan) if np.ma.is_masked(output) else output


def stays_on_host(leaf: Any) -> bool:
    """Whether JAX would round or unmask this argument."""
    return isinstance(leaf, np.ma.MaskedArray) or _narrowed(leaf) is not leaf


def _narrowed(leaf: Any) -> Any:
    """What JAX would make of a plain number or a NumPy array, or the same object if that is no change."""
    if not isinstance(leaf, np.ndarray | np.generic | int | float | complex):
        return leaf
    array = np.asarray(leaf)
    dtype = jax.dtypes.canonicalize_dtype(array.dtype) if array.dtype.kind in "iufc" else array.dtype
    with np.errstate(over="ignore"):
        return leaf if dtype == array.dtype else array.astype(dtype)[()]


def _in_worker(fun: Callable[..., Any], x64: bool, *arguments: Any) -> Any:
    """Another process or thread has its own setting of JAX's precision."""
    with jax.enable_x64(x64):
        return _attempt(fun, arguments, skips=True)


def _shared_out(
    executor: Any, work: Callable[..., Any], calls: list[tuple[Any, ...]], in_order: bool
) -> Iterator[tuple[int, Any]]:
    dask = sys.modules.get("distributed")
    if dask is not None and isinstance(executor, dask.Client):
        # Dask would otherwise take equal calls for one.
        executor = executor.get_executor(pure=False)
    if in_order or not isinstance(executor, futures.Executor):
        returned = executor.map(work, *zip(*calls, strict=True))
        return enumerate(
            item.result() if callable(getattr(item, "result", None)) else item for item in returned
        )
    places = {executor.submit(work, *arguments): i for i, arguments in enumerate(calls)}
    return ((places[future], future.result()) for future in futures.as_completed(places))


def call_sites(function: Traced) -> list[CallSite]:
    return [rows for rows in function.host_functions if isinstance(rows, CallSite)]
