"""The papers' methods as printed: settings of the same parts as the recommended ones.

They stop where their paper stops, but their status is as truthful as any other solver's.
"""

from jaxopt_nsg.published.reduced import rgb, sprgb
from jaxopt_nsg.published.spectral import nsg, nsgsp
from jaxopt_nsg.published.swarm import pso_nsg

__all__ = ["nsg", "nsgsp", "pso_nsg", "rgb", "sprgb"]
