"""The one rule that chooses a descent method: alone, as a polish, or inside a constrained solver."""

from dataclasses import replace
from typing import Any

from jaxopt_nsg.base.pytree import pytree, static
from jaxopt_nsg.core.chooser import Chooser
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.solver import Solver
from jaxopt_nsg.directions.spectral import CorrectedSpectral
from jaxopt_nsg.line_searches import nonmonotone
from jaxopt_nsg.line_searches.base import LineSearch
from jaxopt_nsg.oracles.base import Oracle
from jaxopt_nsg.oracles.finite_difference import finite_difference
from jaxopt_nsg.solvers.least_squares.solver import LevenbergMarquardt, levenberg_marquardt
from jaxopt_nsg.solvers.local.descent import Descent
from jaxopt_nsg.solvers.local.methods import bfgs, lbfgs, nsg, nsgsp
from jaxopt_nsg.supervisor.supervised import Help, Supervised

SMALL = 50
"""BFGS takes fewer steps than L-BFGS, at n² work each. Up to this size that always pays."""
LARGE = 1000
"""Up to this size BFGS still pays, if `fun` costs as much as one of its steps."""
HUGE = 100_000
"""From here L-BFGS spends its time reading its memory, so it keeps half as much."""


@pytree
class DefaultDescent(Chooser):
    oracle: Oracle | None = None
    line_search: LineSearch | None = None
    order: int = static(default=2)
    """Of the differences for a black box."""
    is_bare: bool = static(default=False)

    @property
    def bare(self) -> Solver:
        return replace(self, is_bare=True)

    @property
    def oracles(self) -> list[Any]:
        return [self.oracle]

    @property
    def is_proximal(self) -> bool:
        return True

    def choose(self, objective: Objective) -> Solver:
        solver = self._supervised(objective)
        return solver.bare if self.is_bare else solver

    def _supervised(self, objective: Objective) -> Solver:
        """Quasi-Newton steps, unless `fun` takes a key: noise spoils their model, and spectral steps cope."""
        if self.line_search is None and LevenbergMarquardt(self.oracle).suits(objective):
            return levenberg_marquardt(oracle=self.oracle)
        estimates, n = self.oracle is None and not objective.is_differentiable, objective.size
        parts: dict[str, Any] = {"oracle": self.oracle, "line_search": self.line_search}
        if objective.model.has_key:
            return nsgsp(**parts) if estimates else nsg(**parts)
        if estimates:
            parts["oracle"] = finite_difference(self.order)
        if objective.proximal is not None:
            method = Descent(CorrectedSpectral("bb2"), self.line_search or nonmonotone(), parts["oracle"])
            # Spectral steps alone would take for ever on correlated variables.
            return Supervised(method, Help.ACCELERATE)
        is_dear = lambda: (
            not objective.is_differentiable or sum(f.operations for f in objective.functions) >= n**2
        )
        if n <= SMALL or (n <= LARGE and is_dear()):
            return bfgs(**parts)
        return lbfgs(**parts, memory=10 if n < HUGE else 5)
