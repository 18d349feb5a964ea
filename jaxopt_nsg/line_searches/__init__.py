"""How far to go along a direction. Any search works with any direction."""

from jaxopt_nsg.line_searches.nonmonotone import nonmonotone, zhang_hager
from jaxopt_nsg.line_searches.wolfe import strong_wolfe

__all__ = ["nonmonotone", "strong_wolfe", "zhang_hager"]
