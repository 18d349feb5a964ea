"""The short forms of the paper's experiment and of the benchmark."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import jaxopt_nsg as jn
import problems
from experiments.benchmarks import constrained as benchmark
from experiments.nsgsp import penalty, published, servomotor
from experiments.nsgsp.__main__ import main

pytestmark = pytest.mark.slow


def test_the_experiment_sets_its_runs_beside_the_paper(tmp_path):
    main(["--quick", "--seeds", "2", "--out", str(tmp_path)])

    designs = pd.read_csv(tmp_path / "designs.csv", index_col="solver")
    claim = designs.loc["NSGSP (Table 17)"]
    assert claim.note == "BELOW f*"
    assert claim.maxcv == pytest.approx(0.00323, abs=1e-5)
    assert {"as printed", "Tsai (quoted in Table 17)"} <= set(designs.index)
    penalised = pd.read_csv(tmp_path / "designs_penalised.csv").iloc[0]
    assert penalised["penalised minimum"] == pytest.approx(penalised.published, abs=1e-4)
    assert pd.read_csv(tmp_path / "discrete.csv").solved.item() == 1
    rows = pd.read_csv(tmp_path / "tuning_rows.csv")
    np.testing.assert_allclose(rows["sn (published y, analysed here)"], rows["sn (published)"], atol=1e-5)
    page = (tmp_path / "report.html").read_text()
    assert page.count("<img") == len(list(tmp_path.glob("*.png"))) == 6
    opening = page[: page.index("<table")]
    assert "below the true optimum for three_bar_truss" in opening
    assert all(fact in opening for fact in ("a quick run", "2 seeds", "100,000 evaluations"))
    assert "maxcv" not in page


@pytest.mark.parametrize("name", penalty.INFERRED_WEIGHTS)
def test_the_printed_method_gets_a_weight_that_gives_the_papers_value(name):
    problem, weight = problems.get(name), penalty.INFERRED_WEIGHTS[name]
    assert repr(penalty.as_printed(problem)) == repr(jn.published.nsgsp(weight=weight))

    def penalised(z):
        x = z * problem.x_star
        excess = [
            jnp.maximum(rows.lower - rows.fun(x), rows.fun(x) - rows.upper) for rows in problem.constraints
        ]
        return (problem.fun(x) + weight * jnp.sum(jnp.hstack(excess).clip(0) ** 2)) / abs(problem.f_star)

    found = optimize.minimize(
        jax.jit(jax.value_and_grad(penalised)),
        np.ones_like(problem.x_star),
        jac=True,
        method="SLSQP",
        bounds=optimize.Bounds(*(bound / problem.x_star for bound in problem.bounds)),
        options={"ftol": 1e-15, "maxiter": 1000},
    )
    printed = published.figures([problem]).query("method == 'NSGSP'").best.iloc[0]
    assert f"{found.fun * abs(problem.f_star):.5g}" == f"{printed:.5g}"


def test_published_values_are_marked_only_below_the_true_optimum():
    rows = published.figures(problems.suite("nsgsp")).query("method == 'NSGSP'")
    assert set(rows.problem) == set(published.read("nsgsp").problem)
    assert set(rows.problem[rows.note == "BELOW f*"]) == {
        *("pen_holder", "hartmann3", "bracken_mccormick", "himmelblau_constrained", "servomotor_lqr"),
        *("pressure_vessel_nsgsp_discrete", "spring", "speed_reducer", "three_bar_truss"),
    }
    assert set(rows.note[rows.problem == "g04"]) == {"below f* by rounding"}


def test_the_plotted_response_has_the_problems_cost():
    problem = problems.get("servomotor_lqr")
    position, _, control = servomotor.response(problem.x_star).T
    cost = np.trapezoid(position**2 + 0.5 * control**2, servomotor.TIMES)
    assert cost == pytest.approx(problem.f_star, rel=2e-3)


def test_the_benchmark_races_all_three(tmp_path):
    benchmark.main(["--quick", "--out", str(tmp_path)])
    table = pd.read_csv(tmp_path / "constrained.csv", index_col="solver")
    assert list(table.index) == ["default", "SLSQP", "trust-constr"]
    assert table.solved["default"] == 1
