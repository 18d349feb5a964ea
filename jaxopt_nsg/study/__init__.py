"""Studies: problems × solvers × seeds under one budget, with statistics, plots and reports on the table."""

from jaxopt_nsg.study.contour import plot_path
from jaxopt_nsg.study.effects import Tuning, plot_main_effects, signal_to_noise, taguchi_analysis
from jaxopt_nsg.study.export import to_csv, to_latex, to_markdown
from jaxopt_nsg.study.orthogonal import orthogonal_array
from jaxopt_nsg.study.peers import Task
from jaxopt_nsg.study.plots import plot_convergence, plot_data_profile, plot_performance_profile
from jaxopt_nsg.study.profiles import data_profile, performance_profile, successive_exclusion
from jaxopt_nsg.study.reports import Report, report
from jaxopt_nsg.study.runner import Interrupted, run
from jaxopt_nsg.study.statistics import bootstrap, cohens_d, friedman, holm, summary, wilcoxon
from jaxopt_nsg.study.store import load
from jaxopt_nsg.study.table import judge
from jaxopt_nsg.study.tuning import taguchi

__all__ = [
    "Interrupted",
    "Report",
    "Task",
    "Tuning",
    "bootstrap",
    "cohens_d",
    "data_profile",
    "friedman",
    "holm",
    "judge",
    "load",
    "orthogonal_array",
    "performance_profile",
    "plot_convergence",
    "plot_data_profile",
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
