"""Linear and convex quadratic programmes, against SciPy and the KKT conditions."""

import functools

import jax
import numpy as np
import pytest
from scipy import sparse

import jaxopt_nsg as jn
from tests.solvers.linear.programmes import KINDS, Programme, draw, scipy_answer, value

pytestmark = [pytest.mark.xdist_group("programmes")]

INF = np.inf
FORMS = ("basis", "projection")


@functools.cache
def compiled(form, make=jn.reduced_gradient):
    """One constant sparse row, which limits nothing, sends the traced dense ones down the sparse path."""
    extra = [jn.LinearConstraint(sparse.csr_array((1, 8)))] if form == "projection" else []

    def solve(p):
        rows = [jn.LinearConstraint(p.matrix, p.lower, p.upper), *extra]
        options = {"args": (p.factor, p.cost), "bounds": jn.Bounds(p.low, p.high), "constraints": rows}
        return jn.minimize(value, p.start, make(), max_steps=500, **options)

    return jax.jit(solve)


def padded(cost, matrix, lower, upper, low, high, start, curvature=0.0):
    """A small programme in the shared shape. The added variables are fixed at 0."""
    m, n = np.shape(matrix)
    wide = lambda entries: np.pad(np.broadcast_to(np.asarray(entries, float), n), (0, 8 - n))
    tall = lambda side, far: np.pad(
        np.broadcast_to(np.asarray(side, float), m), (0, 7 - m), constant_values=far
    )
    matrix = np.pad(np.asarray(matrix, float), ((0, 7 - m), (0, 8 - n)))
    sides = tall(lower, -INF), tall(upper, INF), wide(low), wide(high)
    return Programme(curvature**0.5 * np.eye(8), wide(cost), matrix, *sides, wide(start))


def assert_kkt(p, result):
    x, multipliers = np.asarray(result.x), np.asarray(result.multipliers)[:7]
    slopes = p.cost + p.factor.T @ (p.factor @ x) + p.matrix.T @ multipliers
    np.testing.assert_allclose(np.clip(x - slopes, p.low, p.high), x, atol=1e-5)
    rows = p.matrix @ x
    np.testing.assert_allclose(np.clip(rows + multipliers, p.lower, p.upper), rows, atol=1e-5)


@pytest.mark.parametrize("quadratic", [False, True])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("form", "count"), [("basis", 16), ("projection", 4)])
def test_answers_and_verdicts_are_scipys(form, count, kind, quadratic):
    for seed in range(count):
        programme, tame = draw(seed, kind, quadratic)
        result, expected = compiled(form)(programme), scipy_answer(tame)
        if isinstance(expected, str):
            assert result.status == jn.Status[expected.upper()], seed
            continue
        assert result.status == jn.Status.CONVERGED, seed
        assert result.fun == pytest.approx(expected, rel=1e-6, abs=1e-6), seed
        assert result.maxcv < 1e-9
        if kind != "badly_scaled":
            assert_kkt(programme, result)


def test_rows_that_differ_only_by_rounding_do_not_meet_far_away():
    programme, _ = draw(11, "rank_deficient", quadratic=False)
    assert scipy_answer(programme) == "infeasible"
    assert [compiled(form)(programme).status for form in FORMS] == [jn.Status.INFEASIBLE] * 2


def test_the_sample_holds_every_verdict():
    answers = [scipy_answer(draw(seed, kind, False)[1]) for kind in KINDS for seed in range(4)]
    assert {answer if isinstance(answer, str) else 0 for answer in answers} == {"infeasible", "unbounded", 0}


@pytest.mark.parametrize("form", FORMS)
def test_frank_wolfe_solves_linear_programmes(form):
    for kind, seed in [(kind, seed) for kind in ("plain", "degenerate", "free") for seed in range(3)]:
        programme, _ = draw(seed, kind, quadratic=False)
        result, expected = compiled(form, jn.frank_wolfe)(programme), scipy_answer(programme)
        if isinstance(expected, str):
            assert result.status == jn.Status[expected.upper()]
        else:
            assert result.success
            assert result.fun == pytest.approx(expected, abs=1e-6)
            assert_kkt(programme, result)


@pytest.mark.parametrize("form", FORMS)
def test_beales_example_does_not_cycle(form):
    rows = [[0.25, -60, -0.04, 9], [0.5, -90, -0.02, 3], [0, 0, 1, 0]]
    result = compiled(form)(padded([-0.75, 150, -0.02, 6], rows, -INF, [0, 0, 1], 0, INF, 0))
    assert result.success
    np.testing.assert_allclose(result.x[:4], [0.04, 0, 1, 0], atol=1e-12)


@pytest.mark.parametrize("form", FORMS)
def test_dependent_rows_are_dropped_or_found_inconsistent(form):
    solve = lambda b: compiled(form)(padded(0, [[1, 1], [2, 2]], b, b, -INF, INF, [3, -7], curvature=2))
    assert solve([1, 2]).success
    np.testing.assert_allclose(solve([1, 2]).x[:2], 0.5, atol=1e-6)
    assert solve([1, 3]).status == jn.Status.INFEASIBLE


@pytest.mark.parametrize("form", FORMS)
def test_an_empty_set_reports_its_violation(form):
    result = compiled(form)(padded([-1, 4], [[-1, 1], [1, -1]], [1, 0], INF, -5, 5, [1, 5]))
    assert result.status == jn.Status.INFEASIBLE
    assert 0.5 <= result.maxcv < INF


@pytest.mark.parametrize("form", FORMS)
def test_traced_flaws_end_with_a_failing_status(form):
    good = padded([1, 1], [[1, 2]], 1, 2, 0, 5, [4, 4])
    assert compiled(form)(good).fun == pytest.approx(0.5)
    assert compiled(form)(good._replace(matrix=good.matrix * np.nan)).status == jn.Status.NON_FINITE
    assert compiled(form)(good._replace(lower=good.lower + 5)).status == jn.Status.INFEASIBLE


def test_matrices_and_infeasible_starts_can_be_batched():
    programmes = [draw(seed, "plain", quadratic=True)[0] for seed in range(4)]
    results = jax.vmap(compiled("basis"))(jax.tree.map(lambda *leaves: np.stack(leaves), *programmes))
    np.testing.assert_allclose(results.x, [compiled("basis")(p).x for p in programmes], atol=1e-8)
