"""The test and engineering problems, with their true optima."""

from problems.fronts import front
from problems.noise import noisy
from problems.registry import get, names
from problems.sensors.network import SensorNetwork
from problems.suites import suite
from problems.transforms import rotated, shifted

__all__ = ["SensorNetwork", "front", "get", "names", "noisy", "rotated", "shifted", "suite"]
