"""Orthogonal arrays, the analysis of the NSGSP paper's own experiment, and the sweep."""

import itertools

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxopt_nsg as jn
from jaxopt_nsg import study

pytestmark = pytest.mark.slow

SIZES = [([2] * 3, 4), ([2] * 7, 8), ([2] * 8, 16), ([3] * 4, 9), ([3] * 7, 18), ([3, 2] + [3] * 6, 18)]
SIZES += [([3] * 13, 27), ([4] * 5, 16), ([5] * 6, 25), ([7] * 8, 49), ([2, 5], 10), ([3], 3)]


@pytest.mark.parametrize(("levels", "rows"), SIZES)
def test_every_pair_of_levels_is_equally_frequent(levels, rows):
    array = study.orthogonal_array(levels)
    assert array.shape == (rows, len(levels))
    for i, j in itertools.combinations(range(len(levels)), 2):
        pairs = levels[i] * levels[j]
        assert list(np.bincount(array[:, i] * levels[j] + array[:, j])) == [rows // pairs] * pairs


def test_the_papers_responses_give_its_analysis():
    array = study.orthogonal_array([3, 3, 3])
    assert list(array[:, 2] + 1) == [1, 2, 3, 2, 3, 1, 3, 1, 2]
    small = np.array([1e-4, 0.01, 1])
    design = pd.DataFrame(
        {"M": np.array([5, 10, 20])[array[:, 0]], "c": small[array[:, 1]], "gamma": small[array[:, 2]]}
    )
    responses = [0.3979, 0.3979, 0.6016, 0.3979, 0.4386, 0.4679, 0.3979, 0.3979, 0.4031]
    tuning = study.taguchi_analysis(design, responses)
    ratios = [6.808, 7.253, 7.967, 8.005, 7.723, 6.301, 7.535, 7.967, 6.526]
    np.testing.assert_allclose(tuning.effects.sn, ratios, atol=1e-3)
    np.testing.assert_allclose(tuning.anova.ss, [0.006576, 0.015131, 0.010203, 0.004817, 0.036728], atol=1e-6)
    np.testing.assert_allclose(
        tuning.anova[["F", "p"]][:3].T, [[1.365, 3.141, 2.118], [0.423, 0.241, 0.321]], atol=1e-3
    )
    assert tuning.best == {"M": 20, "c": 1e-4, "gamma": 0.01}
    assert isinstance(tuning.best["M"], int)
    np.testing.assert_allclose(
        study.plot_main_effects(tuning).axes[1].lines[1].get_ydata(), ratios[3:6], atol=1e-3
    )
    with pytest.raises(ValueError, match="not orthogonal"):
        study.taguchi_analysis(design[:8], responses[:8])


def test_signal_to_noise():
    assert study.signal_to_noise([2, 14]) == pytest.approx(-20)
    assert study.signal_to_noise([0.5, 1 / 14], "larger") == pytest.approx(-20)
    assert study.signal_to_noise([9, 10, 11], "nominal") == pytest.approx(20)
    with pytest.raises(ValueError, match="negative"):
        study.signal_to_noise([-1.0])


def test_unusable_factors_are_refused():
    with pytest.raises(ValueError, match="two or more levels"):
        study.orthogonal_array([3, 1])
    with pytest.raises(ValueError, match="more than 256 rows"):
        study.orthogonal_array([6] * 30)


def test_the_sweep_compiles_once_per_shape_and_equals_separate_solves():
    traces = []

    def quartic(x):
        traces.append(x)
        return jnp.sum(jnp.array([1.0, 30.0]) * (x - 1) ** 4)

    problem = jn.Problem(quartic, [-1.0, 0.3], f_star=0)
    factors = {"memory": [1, 5], "decrease": [1e-4, 0.4, 0.9]}
    tuning = study.taguchi(problem, jn.published.nsg, factors, seeds=2, max_evals=20)
    assert len(traces) == 2 + 1  # One for each memory, and one to judge the answers.
    levels = tuning.rows[list(factors)].to_dict("records")
    errors = [jn.minimize(quartic, problem.x0, jn.published.nsg(**row), max_evals=20).fun for row in levels]
    assert len(set(map(float, errors))) > 2
    np.testing.assert_allclose(tuning.rows["mean"], errors, rtol=1e-8)
    np.testing.assert_allclose(tuning.rows.sn, -20 * np.log10(errors), rtol=1e-8)
