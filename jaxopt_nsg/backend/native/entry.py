"""Entering a kernel from a compiled JAX program, through XLA's stable C interface, `xla/ffi/api/c_api.h`."""

import collections
import contextlib
import contextvars
import ctypes
import functools
import weakref
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxopt_nsg.backend.host_callback import quoted
from jaxopt_nsg.backend.native.kernel import Kernel, compiled

TARGET = "jaxopt_nsg_kernel"
# The places of fields, in words of 8 bytes.
EXTENSION, API, INPUTS, OUTPUTS, ATTRIBUTES = 1, 2, 9, 14, 20
CREATE_ERROR = 6
METADATA_KIND, API_VERSION, UNKNOWN_ERROR = 1, (0, 3), 2

HANDLER = """
define ptr @handle(ptr %frame) {{
begin:
  %outcome = alloca [3 x i64]
  store [3 x i64] zeroinitializer, ptr %outcome
  %finished = getelementptr i64, ptr %outcome, i64 1
  %interrupted = getelementptr i64, ptr %outcome, i64 2
  br label %try
try:
  call void inttoptr (i64 {handle} to ptr)(ptr %frame, ptr %outcome)
  %has_finished = load i1, ptr %finished
  br i1 %has_finished, label %after, label %again
again:
  store i64 1, ptr %interrupted
  br label %try
after:
  %was_interrupted = load i1, ptr %interrupted
  br i1 %was_interrupted, label %press, label %end
press:
  call void inttoptr (i64 {interrupt} to ptr)()
  br label %end
end:
  %error = load ptr, ptr %outcome
  ret ptr %error
}}
"""
"""Ctrl-C could end a handler in Python at any line, and XLA would then go on with empty outputs. So this one
calls it until it has finished, and then presses Ctrl-C again."""

_kernels: weakref.WeakValueDictionary[int, Kernel] = weakref.WeakValueDictionary()
_recent: collections.deque[Kernel] = collections.deque(maxlen=16)
"""A new program around the same solve then finds it compiled. These call no host, and so hold no function."""
_is_timed = contextvars.ContextVar("is_timed", default=False)


@contextlib.contextmanager
def for_timing() -> Iterator[None]:
    """The kernels that are lowered inside are optimised at once, so that each run has the same speed."""
    token = _is_timed.set(True)
    try:
        yield
    finally:
        _is_timed.reset(token)


def lower(context: Any, operands: Any, kernel: Kernel, seeds: int, may_share: bool) -> Any:
    _register()
    kernel = _kernels.setdefault(kernel.name, kernel)
    kernel.load(optimised=_is_timed.get())
    if kernel.calls:
        # JAX keeps a callback until the program's last run has ended, and does not store such a program.
        context.module_context.add_host_callback(kernel.run)
    else:
        context.module_context.add_keepalive(kernel)
        _recent.extend([] if kernel in _recent else [kernel])
    # XLA hands attributes over in the order of their names.
    attributes = {"kernel": kernel.name, "seeds": seeds, "shares": may_share}
    rule = jax.ffi.ffi_lowering(TARGET, has_side_effect=not kernel.is_pure)
    return rule(context, *operands, **{name: np.int64(value) for name, value in attributes.items()})


def _words(address: int, count: int) -> Any:
    return (ctypes.c_uint64 * count).from_address(address)


@ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p)
def _handle(frame_address: int, outcome_address: int) -> None:
    frame, outcome = _words(frame_address, ATTRIBUTES + 1), _words(outcome_address, 3)
    if frame[EXTENSION] and ctypes.c_int.from_address(frame[EXTENSION] + 8).value == METADATA_KIND:
        metadata = _words(frame[EXTENSION], 4)[3]
        (ctypes.c_int * 3).from_address(metadata + 24)[:] = [*API_VERSION, 0]
    else:
        name, seeds, shares = (_words(_words(scalar, 2)[1], 1)[0] for scalar in _words(frame[ATTRIBUTES], 3))
        try:
            outcome[2] |= _run(_kernels.get(name), frame, np.zeros(seeds, bool), bool(shares))
        except BaseException as error:
            outcome[0] = _as_xla_error(frame, quoted(error))
    outcome[1] = 1


def _run(kernel: Kernel | None, frame: Any, done: np.ndarray, may_share: bool) -> bool:
    """Tell whether Ctrl-C was pressed. Unless it can reach a black box, it waits, as with any JAX program."""
    if kernel is None:
        raise RuntimeError("This program's kernel is in another process. Use jax.export to move a solve.")
    is_interrupted = False
    while True:
        try:
            kernel.run(frame[INPUTS], frame[OUTPUTS], done, may_share)
            return is_interrupted
        except KeyboardInterrupt:
            if not kernel.is_pure:
                raise
            is_interrupted = True


def _as_xla_error(frame: Any, message: str) -> int:
    text = ctypes.create_string_buffer(message.encode(errors="backslashreplace"))
    arguments = (ctypes.c_uint64 * 4)(28, 0, ctypes.addressof(text), UNKNOWN_ERROR)
    create = ctypes.CFUNCTYPE(ctypes.c_uint64, ctypes.c_void_p)(_words(frame[API], CREATE_ERROR + 1)[-1])
    return create(arguments)


@functools.cache
def _register() -> Any:
    address_of = lambda function: ctypes.cast(function, ctypes.c_void_p).value
    text = HANDLER.format(
        handle=address_of(_handle), interrupt=address_of(ctypes.pythonapi.PyErr_SetInterrupt)
    )
    address, engine = compiled(text, "handle")
    jax.ffi.register_ffi_target(TARGET, jax.ffi.pycapsule(ctypes.c_void_p(address)), platform="cpu")
    return engine
