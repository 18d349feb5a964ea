import gc
import os
import signal
from pathlib import Path

import jax
import pytest
from hypothesis import settings

from jaxopt_nsg.backend.native import control

jax.config.update("jax_enable_x64", True)

# The older emitters compile a solve on the ordinary path three times as fast. With a worker on each core,
# compiling in parallel only adds work, and so do source locations and the hints for an optimiser.
if jax.__version_info__[:2] == (0, 10):
    flags = " --xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    flags += " --xla_llvm_enable_alias_scope_metadata=false --xla_llvm_enable_noalias_metadata=false"
    os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + flags
jax.config.update("jax_traceback_in_locations_limit", 0)

# Most solves in the tests are short, so on the ordinary path optimising them would be most of the time.
jax.config.update("jax_disable_most_optimizations", True)

# Many tests compile the same solve, and so does the next run.
jax.config.update("jax_compilation_cache_dir", str(Path(__file__).parents[1] / ".jax_cache"))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.3)

# Tracing makes millions of long-lived objects, which the collector would otherwise scan again and again.
gc.set_threshold(200_000, 50, 1000)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

# A background job starts with Ctrl-C ignored, and the tests that press it would then run to their budgets.
signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_runtest_teardown(item, nextitem):
    """The programs of the slow tests would otherwise add up to many gigabytes in each worker."""
    if item.get_closest_marker("slow") and nextitem is not None and nextitem.path != item.path:
        jax.clear_caches()
        gc.collect()


def pytest_addoption(parser):
    parser.addoption("--ordinary", action="store_true", help="compile every solve with XLA, as on a GPU")


def pytest_configure(config):
    if config.getoption("--ordinary"):
        control.MOST_ENTRIES = 0


@pytest.fixture(scope="module")
def optimised():
    """For tests that need the machine code that users get from XLA."""
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)
