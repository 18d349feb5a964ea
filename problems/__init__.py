"""The test and engineering problems, with their true optima."""

from problems.noise import noisy
from problems.registry import get, names
from problems.transforms import rotated, shifted

__all__ = ["get", "names", "noisy", "rotated", "shifted"]
