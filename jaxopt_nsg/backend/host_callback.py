"""Calling Python from compiled code.

`jax.experimental.io_callback` copies each argument to a device, which costs far more than a cheap function
does, and under `vmap` it calls back once per row. This primitive does neither.
"""

import contextlib
import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.interpreters import ad, batching, mlir


@dataclass(frozen=True)
class HostBatch:
    """The inputs of `count` calls. Those that are not batched are shared by all."""

    count: int
    inputs: Sequence[np.ndarray]
    is_batched: tuple[bool, ...]

    def rows(self) -> Iterator[tuple[Any, ...]]:
        pairs = zip(self.inputs, self.is_batched, strict=True)
        return zip(*(array if flag else [array[()]] * self.count for array, flag in pairs), strict=True)

    def take(self, chosen: list[int]) -> "HostBatch":
        pairs = zip(self.inputs, self.is_batched, strict=True)
        return HostBatch(len(chosen), [a[chosen] if flag else a for a, flag in pairs], self.is_batched)


Rows = Callable[[HostBatch], Sequence[np.ndarray]]
"""It gives each output with a row for each call."""

WORD = np.dtype("uint32")

_failures: deque[tuple[str, BaseException]] = deque(maxlen=16)
_primitive = core.Primitive("host_rows")
_primitive.multiple_results = True


def call_host(rows: Rows, inputs: Sequence[Any], outputs: Sequence[jax.ShapeDtypeStruct]) -> list[Any]:
    """One row of `rows`. Under `jax.vmap` the whole batch goes to the host in one call."""
    # XLA's threads do not see `with jax.enable_x64()`, and would round 64-bit results. So those go as words.
    types = tuple(((*o.shape, *_words(o.dtype)), WORD if _words(o.dtype) else o.dtype) for o in outputs)
    results = _primitive.bind(*inputs, rows=rows, types=types, batch=(), is_batched=(False,) * len(inputs))
    return [_from_words(result, output.dtype) for result, output in zip(results, outputs, strict=True)]


def _words(dtype: np.dtype) -> tuple[int, ...]:
    """The shape of the words of one number, or () if it goes as it is."""
    return (2, 2) if dtype == np.complex128 else (2,) * (dtype.itemsize == 8 and dtype.kind != "c")


def _from_words(result: Any, dtype: np.dtype) -> Any:
    if dtype == np.complex128:
        parts = jax.lax.bitcast_convert_type(result, np.float64)
        return jax.lax.complex(parts[..., 0], parts[..., 1])
    return jax.lax.bitcast_convert_type(result, dtype) if _words(dtype) else result


def in_numpy(function: Callable[..., Any], arguments: tuple[Any, ...], like: Any) -> Any:
    """`function(*arguments)` on the host, in float64 whatever their dtype. Its result is `like` this."""
    inputs, tree = jax.tree.flatten(arguments)
    types = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(like)]

    def rows(batch: HostBatch) -> list[np.ndarray]:
        lanes = ([np.asarray(array, float) for array in row] for row in batch.rows())
        with np.errstate(all="ignore"):
            results = [jax.tree.leaves(function(*jax.tree.unflatten(tree, lane))) for lane in lanes]
            return [np.array(column, kind.dtype) for *column, kind in zip(*results, types, strict=True)]

    return jax.tree.unflatten(jax.tree.structure(like), call_host(rows, inputs, types))


def is_key(array: Any) -> bool:
    return jnp.issubdtype(array.dtype, jax.dtypes.prng_key)


def without_keys(tree: Any) -> Any:
    """With each JAX key as its raw words, which NumPy can hold."""
    return jax.tree.map(lambda leaf: jax.random.key_data(leaf) if is_key(leaf) else leaf, tree)


def with_keys(tree: Any, like: Any) -> Any:
    """Undo `without_keys`, given the shapes and dtypes that the tree had."""

    def restore(leaf: Any, kind: Any) -> Any:
        if not is_key(kind):
            return leaf
        return jax.random.wrap_key_data(leaf, impl=jax.random.key_impl(jnp.zeros((), kind.dtype)))

    return jax.tree.map(restore, tree, like)


def quoted(error: BaseException) -> str:
    """The message for XLA, by which `original_errors` finds the error again."""
    label = f"[host call {id(error):x}]"
    _failures.append((label, error))
    return f"{type(error).__name__}: {error} {label}"


@contextlib.contextmanager
def original_errors() -> Iterator[None]:
    """Raise what a host function raised, where JAX would raise an error that only quotes it."""
    try:
        yield
    except Exception as error:
        for failure in list(_failures):
            if failure[0] in str(error):
                _failures.remove(failure)
                raise failure[1] from failure[1].__cause__
        raise


def run_rows(
    *inputs: Any, rows: Rows, types: Any, batch: tuple[int, ...], is_batched: tuple[bool, ...]
) -> Any:
    count = math.prod(batch)
    # The buffers belong to XLA, and the user may keep or change what we hand over.
    copies = [
        np.array(array).reshape(count, *array.shape[len(batch) :]) if flag else np.array(array)
        for array, flag in zip(inputs, is_batched, strict=True)
    ]
    outputs = rows(HostBatch(count, copies, is_batched))
    return [
        output.ravel().view(dtype).reshape(batch + shape)
        for output, (shape, dtype) in zip(outputs, types, strict=True)
    ]


def _lower(context: Any, *operands: Any, **params: Any) -> Any:
    def callback(*inputs: Any) -> Any:
        try:
            return run_rows(*inputs, **params)
        except BaseException as error:
            raise RuntimeError(quoted(error)) from error

    # The side effect keeps XLA from merging, repeating or dropping calls.
    return mlir.emit_python_callback(
        context,
        callback,
        None,
        list(operands),
        context.avals_in,
        context.avals_out,
        has_side_effect=True,
        returns_token=False,
    )[0]


def _batch(inputs: Any, axes: Any, *, batch: tuple[int, ...], is_batched: Any, **params: Any) -> Any:
    size = next(array.shape[axis] for array, axis in zip(inputs, axes, strict=True) if axis is not None)

    def spread(array: Any, axis: int | None, was_batched: bool) -> Any:
        if axis is None and not was_batched:
            return array
        rows = array[None] if axis is None else jnp.moveaxis(array, axis, 0)
        rows = rows if was_batched else jnp.expand_dims(rows, range(1, 1 + len(batch)))
        return jnp.broadcast_to(rows, (size, *batch, *rows.shape[1 + len(batch) :]))

    outputs = _primitive.bind(
        *map(spread, inputs, axes, is_batched),
        batch=(size, *batch),
        is_batched=tuple(flag or axis is not None for flag, axis in zip(is_batched, axes, strict=True)),
        **params,
    )
    return outputs, [0] * len(outputs)


def _refuse_derivative(*_: Any, **__: Any) -> Any:
    raise TypeError(
        "A black box cannot be differentiated by autodiff. Leave oracle unset, or use "
        "jn.finite_difference(), jn.spsa() or jn.user_gradient(grad)."
    )


_primitive.def_impl(lambda *inputs, **params: [jnp.asarray(array) for array in run_rows(*inputs, **params)])
_primitive.def_abstract_eval(
    lambda *_, types, batch, **__: [jax.core.ShapedArray(batch + shape, dtype) for shape, dtype in types]
)
mlir.register_lowering(_primitive, _lower, cacheable=False)
batching.primitive_batchers[_primitive] = _batch
ad.primitive_jvps[_primitive] = _refuse_derivative
