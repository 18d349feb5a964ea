"""A picture of true and found sensor positions."""

from typing import Any

import numpy as np


def positions(
    anchors: np.ndarray, truth: np.ndarray | None, found: np.ndarray | None, title: str, ax: Any
) -> Any:
    """Draw the first two coordinates, with a line from each true position to the one found."""
    import matplotlib.pyplot as plt
    from matplotlib.collections import LineCollection

    if ax is None:
        _, ax = plt.subplots(figsize=(5.5, 5.5), layout="constrained")
    if truth is not None and found is not None:
        errors = list(np.stack([truth[:, :2], found[:, :2]], axis=1))
        ax.add_collection(LineCollection(errors, colors="0.6", linewidths=0.7, zorder=0))
    if truth is not None:
        ax.scatter(*truth.T[:2], s=36, facecolors="none", edgecolors="C0", label="true")
    if found is not None:
        ax.scatter(*found.T[:2], s=8, color="C3", label="found")
    ax.scatter(*anchors.T[:2], s=40, marker="^", color="black", label="anchors")
    ax.set_aspect("equal")
    ax.set_title(title, parse_math=False)
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.06), ncols=3, frameon=False)
    return ax
