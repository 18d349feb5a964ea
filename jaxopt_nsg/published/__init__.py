"""The papers' methods as printed, over the library's oracles and searches.

They stop where their paper stops, but their status is as truthful as any other solver's.
"""

from jaxopt_nsg.published.nsg import nsg
from jaxopt_nsg.published.nsgsp import nsgsp
from jaxopt_nsg.published.pso_nsg import pso_nsg
from jaxopt_nsg.published.rgb import rgb
from jaxopt_nsg.published.sprgb import sprgb

__all__ = ["nsg", "nsgsp", "pso_nsg", "rgb", "sprgb"]
