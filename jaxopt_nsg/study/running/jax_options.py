"""The options of JAX that change a run's numbers. Other threads and processes do not inherit them."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax

Options = tuple[tuple[str, Any], ...]
_NAMES = ("enable_x64", "threefry_partitionable", "default_prng_impl", "default_matmul_precision")


def current() -> Options:
    return tuple((name, getattr(jax, name).value) for name in _NAMES)


@contextlib.contextmanager
def in_this_thread(options: Options) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for name, value in options:
            stack.enter_context(getattr(jax, name)(value))
        yield


def set_for_process(options: Options) -> None:
    for name, value in options:
        jax.config.update(f"jax_{name}", value)
