import subprocess
import sys

import numpy as np
import pytest

import problems


@pytest.mark.parametrize(
    ("name", "n", "error", "message"),
    [
        ("rosenbrok", None, ValueError, "Did you mean 'rosenbrock'"),
        ("s3a4", None, ValueError, "Did you mean 'S3A4'"),
        (3, None, TypeError, "must be a string"),
        ("branin", 3, ValueError, "n must be 2"),
        ("sphere", 0, ValueError, "n must be between 1"),
        ("sphere", 10**12, ValueError, "n must be between 1"),
        ("sphere", 2.5, TypeError, "n must be an integer"),
        ("rosenbrock", 1, ValueError, "n must be at least 2"),
        ("powell_singular", 6, ValueError, "multiple of 4"),
        ("servomotor", 10, ValueError, "multiple of 3"),
        ("sensor_network", 50, ValueError, r"100 \(S50A5\)"),
    ],
)
def test_bad_requests_are_explained(name, n, error, message):
    with pytest.raises(error, match=message):
        problems.get(name, n=n)


def test_unknown_suite_lists_the_known_ones():
    with pytest.raises(ValueError, match=r"Did you mean 'pso_nsg'.*line_search_study"):
        problems.suite("pso-nsg")


def test_a_batch_is_not_silently_summed():
    with pytest.raises(ValueError, match="flat vector"):
        problems.get("sphere").fun(np.ones((4, 30)))


@pytest.mark.parametrize(
    ("paper", "count"),
    [
        ("nsgsp", 36),
        ("nsgsp_functions", 21),
        ("pso_nsg", 19),
        ("pso_nsg_boxes", 4),
        ("sprgb", 14),
        ("line_search_study", 13),
        ("global", 20),
    ],
)
def test_suites_are_complete_with_distinct_names(paper, count):
    suite = problems.suite(paper)
    assert len(suite) == len({problem.name for problem in suite}) == count


def test_suites_use_their_papers_box_and_start():
    rosenbrock = problems.suite("line_search_study")[2]
    assert (rosenbrock.bounds, rosenbrock.x0.tolist()) == (None, [-1.8, -1.8])
    griewank = next(problem for problem in problems.suite("pso_nsg") if problem.name == "griewank")
    assert griewank.bounds[1].tolist() == [1] * 6
    assert np.abs(griewank.x0).max() < 1
    assert problems.suite("nsgsp_functions")[18].bounds[1].tolist() == [3, 2]


def test_editing_a_problems_arrays_changes_no_later_problem():
    first = problems.get("branin", shift=1)
    optimum = first.x_star.copy()
    first.x_star[:] = first.bounds[0][:] = 0
    again = problems.get("branin", shift=1)
    assert again.bounds[0].tolist() == [-5, 0]
    assert float(again.fun(optimum)) == pytest.approx(again.f_star)


def test_import_is_light_and_float32_sessions_get_the_same_problems():
    script = """
import sys, jax, problems
assert not jax.live_arrays()
assert not {"scipy.sparse", "scipy.spatial", "matplotlib", "pandas"} & set(sys.modules)
problem = problems.get("schwefel", n=2, shift=jax.random.key(3), rotate=4)
value = jax.jit(problem.fun)(problem.x_star)
assert value.dtype == "float32" and abs(float(value)) < 1e-3
print(problem.x_star.tolist())
"""
    run = subprocess.run(
        [sys.executable, "-W", "error::UserWarning", "-c", script], capture_output=True, text=True
    )
    assert run.stdout.strip() == str(problems.get("schwefel", n=2, shift=3).x_star.tolist()), run.stderr
