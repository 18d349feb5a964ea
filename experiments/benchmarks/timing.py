"""Timing as every benchmark does it: wait for the results, and keep compilation apart."""

import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax

WARMING_SECONDS = 0.3


class Timing(NamedTuple):
    call: Callable[[], Any]
    output: Any
    seconds: float
    compile_seconds: float = 0.0
    peak_bytes: int = 0
    """What XLA sets aside for the inputs, the outputs and the work between."""


def time_call(call: Callable[[], Any], *, repeats: int = 5, patience: float = 3.0) -> Timing:
    """The best of `repeats` calls, or of as many as start within `patience` seconds."""
    times: list[float] = []
    while not times or (len(times) < repeats and sum(times) < patience):
        start = time.perf_counter()
        output = jax.block_until_ready(call())
        times.append(time.perf_counter() - start)
    return Timing(call, output, min(times))


def time_in_turn(timings: Sequence[Timing], *, repeats: int = 100, patience: float = 4.0) -> list[Timing]:
    """Time rivals again, one call of each in turn, so that a drift in the machine's speed meets them all."""
    start = time.perf_counter()
    rounds: list[list[float]] = []
    while len(rounds) < 2 or (len(rounds) < repeats and time.perf_counter() - start < patience):
        rounds.append([time_call(timing.call, repeats=1).seconds for timing in timings])
    return [timing._replace(seconds=min(times[i] for times in rounds)) for i, timing in enumerate(timings)]


def time_jitted(
    function: Callable[..., Any], *inputs: Any, repeats: int = 5, patience: float = 3.0
) -> Timing:
    """Compile `function`, tracing included, and then time it."""
    # Otherwise whoever runs later would find part of its tracing done.
    jax.clear_caches()
    start = time.perf_counter()
    compiled = jax.jit(function).lower(*inputs).compile()
    compile_seconds = time.perf_counter() - start
    # Our kernels are optimised once they have done some work. Every rival gets that time too.
    warm = time.perf_counter() + WARMING_SECONDS
    while time.perf_counter() < warm:
        jax.block_until_ready(compiled(*inputs))
    timing = time_call(lambda: compiled(*inputs), repeats=repeats, patience=patience)
    memory: Any = compiled.memory_analysis()
    peak = memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes
    return timing._replace(compile_seconds=compile_seconds, peak_bytes=peak)
