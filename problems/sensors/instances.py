"""The fixed sensor networks in the registry: by name, and as "sensor_network" by size."""

from dataclasses import replace

from jaxopt_nsg import Problem
from problems.entry import PSO_NSG, Entry
from problems.sensors.layouts import SENSOR_COUNTS
from problems.sensors.network import SensorNetwork

_NAMES = {2 * sensors: name for name, sensors in SENSOR_COUNTS.items()}


def _build(n: int) -> Problem:
    if n not in _NAMES:
        sizes = ", ".join(f"{size} ({name})" for size, name in _NAMES.items())
        raise ValueError(f"n must be one of {sizes}; got {n}. SensorNetwork.random makes other sizes.")
    return replace(
        SensorNetwork.named(_NAMES[n]).problem(), source=f"stand-in for a network of the {PSO_NSG}"
    )


ENTRIES = {"sensor_network": Entry(_build, 6, step=1)} | {
    name: Entry(_build, n) for n, name in _NAMES.items()
}
