"""Black boxes with no solver named. Few shapes, so that few programs are compiled."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import jaxopt_nsg as jn
from experiments.benchmarks import simulations
from tests.functions import Logged

pytestmark = [
    pytest.mark.slow,
    pytest.mark.xdist_group("models"),
]

N = 8
START = np.zeros(N)


def excess(x):
    return np.sum(np.cosh(x - 1)) - N


def solve(fun, x0=START, calls=1000, bounds=(-np.inf, np.inf), **options):
    box = jn.black_box(fun) if isinstance(fun, Logged | type(excess)) else fun
    return jn.minimize(
        box, x0, bounds=(np.full(N, bounds[0]), np.full(N, bounds[1])), max_evals=calls, **options
    )


def test_it_takes_fewer_calls_than_ten_gradients_and_repeats_only_the_start():
    fun = Logged(excess)
    result = solve(fun)
    assert result.success and result.nfev == len(fun.points) < 10 * 2 * N
    np.testing.assert_allclose(result.x, 1, atol=1e-5)
    assert len(np.unique(fun.points, axis=0)) == result.nfev - 1


@pytest.mark.parametrize("seed", range(4))
def test_units_and_origins_do_not_matter(seed):
    rng = np.random.default_rng(seed)
    units, size = 10 ** rng.uniform(-6, 6, N), 10 ** rng.uniform(-9, 9)
    origin = units * rng.normal(size=N)
    box = (origin - 2 * units, origin + 3 * units)
    result = solve(lambda x: size * (excess((x - origin) / units) + 5), origin, bounds=box)
    assert result.success and result.nfev < 300
    np.testing.assert_allclose((result.x - origin) / units, 1, atol=1e-4)


def test_bounds_hold_and_a_fixed_variable_stays():
    fun, lower, upper = Logged(excess), np.r_[0, np.full(N - 1, -1)], np.r_[0, 0.5, np.full(N - 2, 9)]
    result = solve(fun, bounds=(lower, upper))
    assert result.success and np.all((lower <= fun.points) & (fun.points <= upper))
    np.testing.assert_allclose(result.x, np.minimum(upper, 1), atol=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_calls_that_fail_at_random_are_no_obstacle(seed):
    rng = np.random.default_rng(seed)
    fun = Logged(lambda x: np.nan if rng.random() < 0.05 or len(fun.points) == seed else excess(x))
    result = solve(fun)
    # A model of the curvature takes N² + 4N calls, and a run may need three.
    assert result.success and result.nfev < 100 + 3 * (N**2 + 4 * N)
    np.testing.assert_allclose(result.x, 1, atol=1e-4)


def test_it_backs_away_from_where_the_function_is_undefined():
    result = solve(lambda x: np.nan if x.max() > 1.1 or x[0] > x[1] + 0.05 else excess(x))
    assert result.success
    np.testing.assert_allclose(result.x, 1, atol=1e-4)


def test_repeatable_noise_is_seen_through():
    ripples = lambda x: 1e-4 * np.sin(1e6 * np.arange(1, N + 1) @ x)
    assert excess(solve(lambda x: excess(x) + ripples(x), calls=300).x) < 2e-4


def test_random_noise_is_averaged_and_proves_nothing():
    rng = np.random.default_rng(0)
    result = solve(lambda x: excess(x) + 0.01 * rng.normal(), calls=300)
    assert excess(result.x) < 0.02 and result.status == jn.Status.MAX_EVALS


def test_a_stopped_run_continues_exactly():
    whole = solve(excess)
    for calls in (5, 40, int(whole.nfev) - 5):
        first = solve(excess, calls=calls)
        assert first.nfev <= calls and not first.success
        rest = solve(excess, state=first.state)
        np.testing.assert_array_equal(rest.x, whole.x)
        assert rest.nfev == whole.nfev


def test_what_the_models_cannot_settle_is_handed_on():
    assert solve(lambda x: float(x[0]), calls=20_000).status == jn.Status.UNBOUNDED
    ripples = lambda x: 1e-4 * np.sin(1e12 * np.arange(1, N + 1) @ x)
    rough = solve(lambda x: excess(x) + ripples(x), calls=20_000)
    assert rough.status == jn.Status.STALLED and rough.nfev < 3000 and excess(rough.x) < 2e-4


def test_float32():
    result = solve(excess, START.astype("float32"))
    assert result.success and result.x.dtype == "float32"
    np.testing.assert_allclose(result.x, 1, atol=1e-2)


def test_workers_get_whole_batches_and_a_stated_noise_is_not_tested():
    batches = []

    class Pool(ThreadPoolExecutor):
        def map(self, work, points):
            batches.append(len(points))
            return super().map(work, points)

    with Pool(2) as pool:
        result = solve(jn.black_box(excess, executor=pool, noisy=False))
    assert result.success and batches[:2] == [1, N] and sum(batches) == result.nfev
    # Only steps, and the probes that measure the rounding, go one at a time.
    assert batches.count(1) <= result.nfev / 5


def test_the_cantilever_takes_one_call_a_point_and_under_a_hundred_to_arrive():
    problem, rows, _ = simulations.compiled("cantilever")
    fun, seen = Logged(lambda x: (float(rows(x)[0]), np.array(rows(x)[1:]))), []
    result = jn.minimize(
        jn.black_box(fun, returns=(0.0, np.zeros(11))),
        problem.x0,
        bounds=problem.bounds,
        constraints=simulations.LIMITS,
        has_aux=True,
        callback=lambda so_far: seen.append(len(fun.points)),
    )
    assert result.success and result.fun == pytest.approx(problem.f_star, rel=1e-6)
    assert len(np.unique(fun.points, axis=0)) == result.nfev - 1 == len(fun.points) - 1
    assert np.diff([0, *seen]).max() <= 2 * 4 * 10 + 11
    for failing in (simulations.OURS, simulations.FAILING):
        assert simulations.race(["cantilever"], [failing], range(2)).calls.max() < 100
