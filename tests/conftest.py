import gc
import signal

import jax
import pytest
from hypothesis import settings

jax.config.update("jax_enable_x64", True)

# Tracing makes millions of long-lived objects, which the collector would otherwise scan again and again.
gc.set_threshold(200_000, 50, 1000)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

# A background job starts with Ctrl-C ignored, and the tests that press it would then run to their budgets.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="module")
def quick_compilation():
    """For tests of many short solves, where optimising the machine code would be most of the time."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)
