from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Entry:
    """A solver on the contract suite's roster."""

    solver: Any
    accuracy: float = 1e-4
    """How near it must come to the minimiser of a small quadratic in a box, in float64."""
    constraints: Any = ()
    """For solvers that need some: constraints on four variables that every point of [-3, 3] keeps."""
    call_sites: int = 3
    """The most copies of the objective in the traced solve."""
