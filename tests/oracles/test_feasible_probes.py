import numpy as np
import pytest
from scipy import optimize

import jaxopt_nsg as jn
from tests.functions import Logged

pytestmark = pytest.mark.slow


@pytest.mark.filterwarnings("ignore::scipy.optimize.OptimizeWarning")
@pytest.mark.parametrize("oracle", [None, jn.spsa("full")], ids=["differences", "spsa"])
def test_no_call_leaves_equalities_inequalities_or_thin_slabs(oracle):
    rng = np.random.default_rng(0)
    for _ in range(12):
        matrix, centre, inside = rng.normal(size=(5, 5)), rng.normal(size=5), rng.choice([0, 0.3, 0.8], 5)
        lower, upper = (matrix @ inside + sign * rng.choice([0, 1e-4, 1, 9], 5) for sign in (-1, 1))
        rows, value = (
            optimize.LinearConstraint(matrix, lower, upper),
            lambda x, c=centre: np.sum(np.cosh(x - c)),
        )
        fun, solver = Logged(value), jn.reduced_gradient(oracle=oracle)
        result = jn.minimize(jn.black_box(fun), rng.uniform(0, 1, 5), solver, bounds=(0, 3), constraints=rows)
        expected = optimize.minimize(
            value, inside, method="SLSQP", bounds=[(0, 3)] * 5, constraints=rows, tol=1e-13
        )
        assert result.success and result.fun == pytest.approx(expected.fun, rel=1e-8)
        levels = fun.points @ matrix.T
        assert np.all((levels >= lower - 1e-12) & (levels <= upper + 1e-12))
        np.testing.assert_array_equal(np.isnan(result.multipliers), lower == upper)
