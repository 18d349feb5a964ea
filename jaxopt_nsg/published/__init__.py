"""The papers' methods as printed: settings of the same parts as the recommended ones.

They stop where their paper stops, but their status is as truthful as any other solver's.
"""

from jaxopt_nsg.published.reduced import *  # noqa: F403
from jaxopt_nsg.published.spectral import *  # noqa: F403
from jaxopt_nsg.published.swarm import *  # noqa: F403
