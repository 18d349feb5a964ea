import gc
import os
import signal
from pathlib import Path

import jax
import pytest
from hypothesis import settings

jax.config.update("jax_enable_x64", True)

# The older emitters compile a solve that is not one kernel three times as fast. With a worker on each core,
# compiling in parallel only adds work, and so do source locations.
if jax.__version_info__[:2] == (0, 10):
    flags = " --xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + flags
jax.config.update("jax_traceback_in_locations_limit", 0)

# Many tests compile the same solve, and so does the next run.
jax.config.update("jax_compilation_cache_dir", str(Path(__file__).parents[1] / ".jax_cache"))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.3)

# Tracing makes millions of long-lived objects, which the collector would otherwise scan again and again.
gc.set_threshold(200_000, 50, 1000)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

# A background job starts with Ctrl-C ignored, and the tests that press it would then run to their budgets.
signal.signal(signal.SIGINT, signal.default_int_handler)

SLOW = """
    backend/ experiments/ oracles/ core/test_units core/test_verdicts inputs/test_black_box interop/test_scipy
    formats/test_formats.py::test_a_saved_run runtime/test_derivatives runtime/test_long_runs
    runtime/test_storage.py::test_every_solver solvers/constrained/test_designs solvers/constrained/test_inner
    solvers/constrained/test_outer solvers/constrained/test_sqp solvers/derivative_free/test_default
    solvers/global_search/ solvers/linear/test_solvers solvers/local/
    solvers/least_squares/test_hard solvers/noisy/test_solver core/test_noisy_ends
    solvers/population/test_cma_es study/test_executors study/test_folder.py::test_a_study_ended
    study/test_identity.py::test_a_step_rule study/test_taguchi test_docs.py::test_the_examples_run
"""
"""The beginnings of the tests that `make test` leaves out. Their time goes to compiling many solves."""
EXHAUSTIVE = """
    [nsg-forward- [nsg-one-pair- [optax-adam-spsa- [pso_nsg-cma- [sqp-spsa- [penalty-nsgsp-
    [nsg-forward] [nsg-one-pair] [optax-adam-spsa] [pso_nsg-cma] [sqp-spsa] [penalty-nsgsp]
    test_the_races_ experiments/test_cores test_benchmarks_share_one test_the_benchmark_ test_the_swarm_race
    test_the_bbob_race test_every_local_racer test_the_first_answer_and test_a_sample_of_random_units
    test_nsgsp_beats_spall test_the_standard_error_covers test_nsgsp_solves_shifted test_a_long_noisy_run
    test_a_circuit_is_solved test_a_noisy_constraint_is_met test_spsa_inside_solves test_the_spring_is_solved
    test_all_paths_agree[nsgsp] test_under_noise_the_answer_is_feasible test_a_trap_in_odd_units
"""
"""Parts of the names of slow tests that CI has no time for: the contract on further settings of solvers that
it already covers, the short forms of benchmarks, and long statistical runs. `make test-all` runs them."""
NEWEST = """
    test_staging test_a_common_function test_the_common_functions -float64] test_explain_
    can_be[elementwise] can_be[transform] test_many_seeds_on_all_cores test_inputs_that_the_solve
    [bfgs- [pso- [bfgs] [pso]
"""
"""Parts of the names of the tests that CI also runs on the newest JAX. `make test-newest` runs more."""


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.nodeid.removeprefix("tests/").startswith(tuple(SLOW.split())) and "[README]" not in item.name:
            item.add_marker(pytest.mark.slow)
        if any(part in item.nodeid for part in EXHAUSTIVE.split()):
            item.add_marker(pytest.mark.exhaustive)
        if any(part in item.nodeid for part in NEWEST.split()):
            item.add_marker(pytest.mark.newest)


@pytest.fixture(scope="module")
def quick_compilation():
    """For tests of many short solves, where optimising the machine code would be most of the time."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)
