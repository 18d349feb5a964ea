"""How far to go along a direction. Any search works with any direction."""

from jaxopt_nsg.line_searches.bisection import bisection
from jaxopt_nsg.line_searches.classical import (
    armijo,
    backtracking,
    golden_section,
    goldstein,
    strong_wolfe,
    weak_wolfe,
)
from jaxopt_nsg.line_searches.nonmonotone import nonmonotone, zhang_hager

__all__ = [
    "armijo",
    "backtracking",
    "bisection",
    "golden_section",
    "goldstein",
    "nonmonotone",
    "strong_wolfe",
    "weak_wolfe",
    "zhang_hager",
]
