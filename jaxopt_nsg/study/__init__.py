"""Studies: problems × solvers × seeds under one budget, with statistics, plots and reports on the table."""

from jaxopt_nsg.study.analysis.comparison import comparison
from jaxopt_nsg.study.analysis.profiles import data_profile, performance_profile, successive_exclusion
from jaxopt_nsg.study.analysis.statistics import bootstrap, cohens_d, friedman, holm, summary, wilcoxon
from jaxopt_nsg.study.fronts import hypervolume, igd_plus, plot_front
from jaxopt_nsg.study.output.export import to_csv, to_latex, to_markdown
from jaxopt_nsg.study.output.formulas import math
from jaxopt_nsg.study.output.path_plot import plot_path
from jaxopt_nsg.study.output.plots import (
    plot_convergence,
    plot_critical_difference,
    plot_data_profile,
    plot_performance_profile,
)
from jaxopt_nsg.study.output.report import Report, report
from jaxopt_nsg.study.running.external_solvers import Task
from jaxopt_nsg.study.running.runner import Interrupted, run
from jaxopt_nsg.study.storage.folder import load
from jaxopt_nsg.study.table import judge
from jaxopt_nsg.study.tuning import (
    Tuning,
    orthogonal_array,
    plot_main_effects,
    signal_to_noise,
    taguchi,
    taguchi_analysis,
)

__all__ = [
    "Interrupted",
    "Report",
    "Task",
    "Tuning",
    "bootstrap",
    "cohens_d",
    "comparison",
    "data_profile",
    "friedman",
    "holm",
    "hypervolume",
    "igd_plus",
    "judge",
    "load",
    "math",
    "orthogonal_array",
    "performance_profile",
    "plot_convergence",
    "plot_critical_difference",
    "plot_data_profile",
    "plot_front",
    "plot_main_effects",
    "plot_path",
    "plot_performance_profile",
    "report",
    "run",
    "signal_to_noise",
    "successive_exclusion",
    "summary",
    "taguchi",
    "taguchi_analysis",
    "to_csv",
    "to_latex",
    "to_markdown",
    "wilcoxon",
]
