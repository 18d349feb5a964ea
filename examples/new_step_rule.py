"""Compare a new step rule with three of the library's. Raise SEEDS, and only the new seeds are run."""

import jax
import jax.numpy as jnp

import jaxopt_nsg as jn
import problems
from jaxopt_nsg import extend, study

jax.config.update("jax_enable_x64", True)
SEEDS = 20
NAMES = "rosenbrock beale booth matyas colville zakharov brown quartic powell_singular coupled_quadratic"


@extend.pytree
class GeometricMean(extend.Direction):
    """The step |s| / |y|, which is the geometric mean of the two Barzilai-Borwein steps."""

    def init(self, objective, x):
        return None

    def turn(self, state, move):
        step = jnp.linalg.norm(move.s) / jnp.linalg.norm(move.y)
        step = jnp.where(move.fresh | ~jnp.isfinite(step), move.first_scale(), step)
        return move.project(-step * move.gradient), 1.0, state


new = study.math(r"\|s\| / \|y\|")
solvers = {new: extend.descent(GeometricMean(), line_search=jn.line_searches.nonmonotone())}
solvers |= {"BB1": jn.nsg(step="bb1"), "BB2": jn.nsg(step="bb2"), "ABBmin": jn.nsg(step="abbmin")}
suite = [problems.get(name) for name in NAMES.split()]
table = study.run(suite, solvers, seeds=SEEDS, max_evals=5000, atol=1e-6, folder="step_rule/runs")

costs = study.comparison(table, "cost_to_target", statistic="median", baseline=new)
caption = "Values and gradients needed to come within " + study.math("10^{-6}") + " of the minimum."
study.to_latex(costs, "step_rule/costs.tex", digits=3, caption=caption, label="tab:costs")
study.plot_performance_profile(table).savefig("step_rule/profile.pdf")
study.plot_critical_difference(table, "cost_to_target").savefig("step_rule/ranks.pdf")
print(study.to_markdown(study.wilcoxon(table, "cost_to_target", baseline=new), "step_rule/test.md", digits=3))
