"""Compiling and running a solve, at two levels that give the same bits.

A kernel begins unoptimised, and counts its instructions. Once they show that optimising is likely to pay,
its hot regions are optimised, and the seeds that were under way begin again.
"""

import contextlib
import ctypes
import functools
import hashlib
import secrets
import threading
import time
from collections.abc import Sequence
from typing import Any

import llvmlite.binding as llvm
import numpy as np

from jaxopt_nsg.backend.native.assembly import SHARED, assemble
from jaxopt_nsg.backend.native.control import PARAMETERS, Emitter
from jaxopt_nsg.backend.native.ir import Region
from jaxopt_nsg.backend.native.outside import Call
from jaxopt_nsg.base.threads import cores

PAYS = 100_000
"""For each line, this many instructions take a tenth of the time to optimise it. More work is then likely."""
HOT = 1 / 500
"""A region is optimised if it has had this share of the work."""
SAMPLE = 1 / 16
"""Of the work that would pay. A batch spends this much to foresee its whole cost."""
ENDLESS = 2**62
WORTH_A_THREAD = 3e-4
"""In seconds. Starting one takes a third of this."""

EACH_SEED = f"""
define void @each_seed({SHARED}, ptr %inputs, ptr %outputs, i64 %seeds, ptr %next, ptr %done) {{
  br label %take
take:
  %seed = atomicrmw add ptr %next, i64 1 monotonic
  %is_left = icmp slt i64 %seed, %seeds
  br i1 %is_left, label %look, label %end
look:
  %flag = getelementptr i8, ptr %done, i64 %seed
  %is_done = load i8, ptr %flag
  %skips = trunc i8 %is_done to i1
  br i1 %skips, label %take, label %run
run:
  %stops = call i1 @solve({SHARED}, {PARAMETERS})
  br i1 %stops, label %end, label %mark
mark:
  store i8 1, ptr %flag
  br label %take
end:
  ret void
}}
"""
"""Each thread takes the next seed that is not done, until none is left or one stops."""
_EachSeed = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 9)
_Host = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64, ctypes.c_void_p)


def compiled(text: str, name: str, optimises: bool = False) -> tuple[int, Any]:
    """The address of a function of this module, and the object that keeps its code."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    processor = llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    machine = llvm.Target.from_default_triple().create_target_machine(*processor, opt=2 * optimises, jit=True)
    module = llvm.parse_assembly(text)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    if optimises:
        options = llvm.create_pipeline_tuning_options(2)
        # With the vectoriser of straight-line code, LLVM 22 gave one solve other values.
        options.loop_vectorization, options.slp_vectorization = True, False
        builder = llvm.create_pass_builder(machine, options)
        builder.getModulePassManager().run(module, builder)
    engine = llvm.create_mcjit_compiler(module, machine)
    engine.finalize_object()
    engine.remove_module(module)
    return engine.get_function_address(name), engine


class Kernel:
    def __init__(self, jaxpr: Any, mapped: Sequence[bool]) -> None:
        """It raises `Unfit` if it cannot hold the jaxpr. Nothing is compiled until `load`."""
        emitter = Emitter(jaxpr, mapped)
        self._code, self.calls = emitter.code, emitter.calls
        self._work_bytes, self._constants = emitter.storage.work_bytes, bytes(emitter.storage.constants)
        self.is_pure = all(call.is_pure for call in self.calls)
        """Only then may a seed begin again, or run in another thread."""
        self.hot: set[Region] = set()
        self._spent = np.zeros(len(self._code.regions), np.int64)
        """By each cold region, since the last compilation."""
        self._seconds = np.inf
        """For one seed, in the last call."""
        self._text, self._entry, self._lock = self._assembled(), None, threading.Lock()
        digest = hashlib.sha256(self._text.encode() + self._constants).digest()
        self.name = int.from_bytes(secrets.token_bytes(7) if self.calls else digest[:7])
        """Equal kernels have one name in every process, so a program from JAX's cache finds its own."""

    def _assembled(self) -> str:
        return assemble(self._code, PARAMETERS, self.hot) + EACH_SEED

    def load(self, optimised: bool) -> None:
        """Compile it, if that is still to do. A black box takes the time, so its solve is left as it is."""
        with self._lock:
            if optimised and self.is_pure and len(self.hot) < len(self._code.regions):
                self.hot = set(self._code.regions)
                self._compile(self._assembled())
            elif self._entry is None:
                self._compile(self._text)

    def optimise(self) -> None:
        spent = dict(zip(self._code.regions, self._spent.tolist(), strict=True))
        for region in reversed(self._code.regions):
            spent[region] += sum(spent[child] for child in region.children)
        self.hot |= {region for region, work in spent.items() if work >= HOT * spent[self._code.root]}
        self._spent, self._seconds = np.zeros_like(self._spent), np.inf
        self._compile(self._assembled())

    def _compile(self, text: str) -> None:
        address, engine = compiled(text, "each_seed", optimises=bool(self.hot))
        entry: Any = _EachSeed(address)
        entry.engine = engine
        self._entry, self._text = entry, ""

    def run(self, inputs: int, outputs: int, done: np.ndarray, may_share: bool) -> None:
        """Solve the seeds that are not `done`. The first two arguments are addresses of XLA's buffers."""
        price = PAYS * self._code.root.size
        share, foreseen = SAMPLE if done.size > 1 else 1, 0.0
        while left := int(np.sum(~done)):
            with self._lock:
                if self._spent.sum() + foreseen >= price:
                    self.optimise()
            fuel = int(share * price) if self.is_pure else ENDLESS
            threads = min(cores(), left, left * self._seconds / WORTH_A_THREAD) if may_share else 1
            spent = self._share_out((inputs, outputs), done, fuel, max(int(threads * self.is_pure), 1))
            finished = left - int(np.sum(~done))
            share, foreseen = 1, spent * (left - finished) / max(finished, 1)

    def _share_out(self, buffers: tuple[int, int], done: np.ndarray, fuel: int, threads: int) -> int:
        """Run seeds until the fuel is gone, and tell how much of it they took."""
        entry: Any = self._entry
        # The extra words keep two threads' counters out of one line of the cache.
        counters, following = np.zeros((threads, 1 + self._spent.size + 8), np.int64), ctypes.c_int64()
        counters[:, 0], began = fuel // threads, time.perf_counter()
        errors: list[BaseException] = []

        def work(own: np.ndarray) -> None:
            space = np.empty(self._work_bytes + 64, np.uint8)
            space = space[-space.ctypes.data % 64 :]
            host = _Host(functools.partial(_answer, self.calls, space, errors)) if self.calls else None
            shared = space.ctypes.data, own.ctypes.data, self._constants, host
            entry(*shared, *buffers, done.size, ctypes.addressof(following), done.ctypes.data)

        # A new thread inherits this one's treatment of subnormal numbers, which one from a pool would not.
        helpers = [threading.Thread(target=work, args=(own,)) for own in counters[1:]]
        try:
            # Once Python has begun to shut down, it may refuse.
            with contextlib.suppress(RuntimeError):
                for helper in helpers:
                    helper.start()
            work(counters[0])
        finally:
            _join(helpers)
        spent = counters[:, 1 : 1 + self._spent.size].sum(axis=0)
        self._spent += spent
        self._seconds = (time.perf_counter() - began) * threads / done.size
        if errors or not (self.is_pure or done.all()):
            # Only Ctrl-C can end `_answer` before it has begun.
            raise errors.pop() if errors else KeyboardInterrupt
        return int(spent.sum())


def _join(helpers: list[threading.Thread]) -> None:
    """They write to XLA's buffers, so not even Ctrl-C may leave them running."""
    try:
        for helper in filter(threading.Thread.is_alive, helpers):
            helper.join()
    except KeyboardInterrupt:
        _join(helpers)
        raise


def _answer(calls: list[Call], space: np.ndarray, errors: list[BaseException], number: int, _: int) -> int:
    try:
        calls[number].make(space)
    except BaseException as error:
        errors.append(error)
        return 0
    return 1
