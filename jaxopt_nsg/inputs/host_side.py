"""The host's side of a black box: it rebuilds the arguments, makes the calls, and checks what comes back."""

import functools
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxopt_nsg.backend.host_callback import HostBatch
from jaxopt_nsg.backend.tracing import Static
from jaxopt_nsg.inputs.call_log import CallLog, Inputs, Request, digest
from jaxopt_nsg.inputs.handles import look_up

NUMBER = jax.tree.structure(0.0)
Role = str | Static
"""A leaf of the arguments comes from JAX as "x", "key" or "data", or else is held as a `Static`."""


@dataclass(frozen=True)
class Failure:
    """Stands for the output of a call that raised."""

    error: Exception


@dataclass(frozen=True)
class Returns:
    """What each call must return."""

    tree: Any
    types: tuple[jax.ShapeDtypeStruct, ...]

    def stacked(self, returned: list[Any]) -> list[np.ndarray]:
        """The leaves of one output for each point."""
        if self.tree == NUMBER and not self.types[0].shape:
            values = [np.nan if isinstance(item, Failure) else item for item in returned]
            return [_checked(values, self.types[0], len(values), values)]
        rows = [self._blank(()) if _has_failed(item) else self._leaves(item) for item in returned]
        columns = [[row[i] for row in rows] for i in range(len(self.types))]
        return [_checked(c, kind, len(rows), c) for c, kind in zip(columns, self.types, strict=True)]

    def one(self, returned: Any) -> list[np.ndarray]:
        return [a.reshape(kind.shape) for a, kind in zip(self.stacked([returned]), self.types, strict=True)]

    def many(self, returned: Any, count: int) -> list[np.ndarray]:
        """The leaves of a vectorized output."""
        leaves = self._blank((count,)) if isinstance(returned, Failure) else self._leaves(returned)
        pairs = zip(leaves, self.types, strict=True)
        return [_checked(leaf, kind, count).reshape(count, *kind.shape) for leaf, kind in pairs]

    def _blank(self, batch: tuple[int, ...]) -> list[np.ndarray]:
        return [np.full(batch + t.shape, 0 if t.dtype.kind in "biu" else np.nan, t.dtype) for t in self.types]

    def _leaves(self, returned: Any) -> list[Any]:
        try:
            return self.tree.flatten_up_to(returned)
        except ValueError:
            raise TypeError(
                f"The black box returned {jax.tree.structure(returned)}, but returns= is {self.tree}."
            ) from None


def _has_failed(returned: Any) -> bool:
    """A lone NaN or infinity stands for a whole output."""
    return isinstance(returned, Failure) or (isinstance(returned, float) and not np.isfinite(returned))


def _checked(values: Any, kind: jax.ShapeDtypeStruct, count: int, each: Any = None) -> np.ndarray:
    try:
        array = np.asarray(values)
    except ValueError:  # The values are ragged.
        array = np.asarray(None)
    is_numeric = array.dtype.kind in ("biufc" if kind.dtype.kind == "c" else "biuf")
    if not is_numeric or array.size != count * kind.size:
        what = f"real numbers of shape {kind.shape}" if kind.shape else "one real number"
        got = f"{values!r:.200} for {count} points" if each is None else f"{each[0]!r:.200}"
        raise TypeError(
            f"The black box must return {what} for each point, got {got}. Describe any other output "
            "by an example, as in jn.black_box(fun, returns=np.zeros(3))."
        )
    if array.dtype == kind.dtype:
        return array
    with np.errstate(over="ignore"):
        return array.astype(kind.dtype)


@dataclass(frozen=True)
class CallSite:
    """One place in a program that calls a black box. It is the `Rows` of `call_host`."""

    box: Any
    has_number: bool
    """Whether the last input is the number of the box to call, of which `box` is only a likeness."""
    tree: Any
    roles: tuple[Role, ...]
    returns: Returns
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
                return self._vectorized(box, batch)
            return self.returns.stacked([item for _, item in self._each(box, batch)])

    def _logged(self, box: Any, log: CallLog, batch: HostBatch) -> list[np.ndarray]:
        requests = [self._request(log, arrays) for arrays in batch.rows()]
        new = [i for i, request in enumerate(requests) if log.replay(request) is None]
        if new and box.fun.value is None:
            points = [self._arguments(arrays)[0] for arrays in batch.take(new).rows()]
            raise Unanswered({requests[i]: x for i, x in zip(new, points, strict=True)}, self.returns)
        if new and box.vectorized:
            for i, *leaves in zip(new, *self._vectorized(box, batch.take(new)), strict=True):
                log.add(requests[i], leaves)
        elif new:
            for j, item in self._each(box, batch.take(new)):
                error = repr(item.error) if isinstance(item, Failure) else None
                log.add(requests[new[j]], self.returns.one(item), error)
        rows: list[Any] = [log.replay(request) for request in requests]
        return [np.array([row[i] for row in rows]).astype(t.dtype) for i, t in enumerate(self.returns.types)]

    def _request(self, log: CallLog, arrays: Sequence[Any]) -> Request:
        leaves = list(zip(self.roles, self._leaves(arrays), strict=True))
        x = np.concatenate([np.ravel(leaf) for role, leaf in leaves if role == "x"])
        x = x.view(x.real.dtype)
        keys = [np.ravel(leaf) for role, leaf in leaves if role == "key"]
        others = [leaf for role, leaf in leaves if role not in ("x", "key")]
        shapes = [f"{t.dtype}{list(t.shape)}" for t in self.returns.types]
        inputs = Inputs(tuple(x.tolist()), digest(others), tuple(np.hstack(keys).tolist()) if keys else None)
        return log.request(inputs, f"{x.dtype}[{x.size}] -> {', '.join(shapes)}")

    def _each(self, box: Any, batch: HostBatch) -> Iterator[tuple[int, Any]]:
        """Each point's place and output: in order, or for a log as they return."""
        fun, executor = box.function, box.executor.value
        calls = list(map(self._arguments, batch.rows()))
        if executor is None or not calls:
            yield from ((i, _kept(_attempt(box, fun, arguments))) for i, arguments in enumerate(calls))
            return
        errors = []
        work = functools.partial(_in_worker, fun, self.x64)
        for i, item in _shared_out(executor, work, calls, in_order=box.log is None):
            if isinstance(item, Failure) and box.on_error == "raise":
                # The others are under way, and the log should have them.
                errors.append(item.error)
            else:
                yield i, item
        if errors:
            raise errors[0]

    def _vectorized(self, box: Any, batch: HostBatch) -> list[np.ndarray]:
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
        return self.returns.many(_attempt(box, box.function, self._arguments(arrays)), batch.count)

    def _leaves(self, arrays: Sequence[Any]) -> list[Any]:
        given = iter(arrays)
        return [role.value if isinstance(role, Static) else next(given) for role in self.roles]

    def _arguments(self, arrays: Sequence[Any]) -> tuple[Any, ...]:
        return self.tree.unflatten(self._leaves(arrays))


class Unanswered(Exception):
    """A box with no function of its own needs the outputs at these points."""

    def __init__(self, points: dict[Request, Any], returns: Returns) -> None:
        super().__init__("The solve is waiting for values.")
        self.points, self.returns = points, returns


def _attempt(box: Any, fun: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    try:
        return fun(*arguments)
    except Exception as error:
        if box.on_error == "raise":
            raise
        return Failure(error)


def _in_worker(fun: Callable[..., Any], x64: bool, *arguments: Any) -> Any:
    """Another process or thread has its own setting of JAX's precision."""
    with jax.enable_x64(x64):
        try:
            return jax.tree.map(lambda a: np.array(a) if hasattr(a, "__array__") else a, fun(*arguments))
        except Exception as error:
            return Failure(error)


def _shared_out(
    executor: Any, work: Callable[..., Any], calls: list[tuple[Any, ...]], in_order: bool
) -> Iterator[tuple[int, Any]]:
    dask = sys.modules.get("distributed")
    if dask is not None and isinstance(executor, dask.Client):
        # Dask would otherwise take equal calls for one.
        executor = executor.get_executor(pure=False)
    if in_order or not isinstance(executor, futures.Executor):
        returned = executor.map(work, *zip(*calls, strict=True))
        return enumerate(item.result() if hasattr(item, "result") else item for item in returned)
    places = {executor.submit(work, *arguments): i for i, arguments in enumerate(calls)}
    return ((places[future], future.result()) for future in futures.as_completed(places))


def _kept(returned: Any) -> Any:
    """A copy, since a simulator may fill the same array again at its next call."""
    if isinstance(returned, float):
        return returned
    return jax.tree.map(lambda leaf: leaf.copy() if isinstance(leaf, np.ndarray) else leaf, returned)
