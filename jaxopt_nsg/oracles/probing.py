"""What oracles that probe the objective share: how wide to probe, and in what batches."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.numerics import nonzero
from jaxopt_nsg.base.pytree import pytree
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.oracles.base import Oracle, Site

FIRST_SHARE = 0.1
LARGEST_SHARE = 0.25
"""The first and the widest probes, as shares of each variable's length."""
SIGNAL_TO_NOISE = 30.0
"""Under noise, the width is steered so that a second difference starts at this many σ per variable."""
LEAST_SIGNAL_TO_NOISE = 10.0
"""Noise alone makes a second difference of about 2σ, so aiming near that shrinks the probes to nothing."""
BLIND = 3.0
"""Probes whose differences are below this many σ have seen only noise."""
BATCH_ENTRIES = 4095
"""The most numbers in one batch of probes, which keeps the batch in cache."""


@pytree
class ProbeState:
    share: Array
    """The probe width, as a share of each variable's length."""
    estimates: Array
    noisy: Array


class ProbingOracle(Oracle[ProbeState]):
    """An oracle whose probe width adapts, unless its `width` setting fixes it."""

    width: Any

    def init(self, objective: Objective, x: Array) -> ProbeState:
        first_step = objective.first_step
        share = FIRST_SHARE if first_step is None else jnp.minimum(first_step, FIRST_SHARE)
        return ProbeState(jnp.asarray(share, x.dtype), jnp.int32(0), jnp.asarray(False))

    def adapt(
        self, objective: Objective, state: ProbeState, site: Site, bend: Array, change: Array
    ) -> ProbeState:
        """The state after an estimate whose mean second difference was `bend`, and first one `change`."""
        x = site.point.x
        width = jnp.add(*objective.room(x))
        fills_box = jnp.any((width > 0) & (state.share * objective.lengths(x) >= LARGEST_SHARE * width / 2))
        noisy = jnp.asarray(site.noise > 0)
        # Averaging k estimates shrinks their noise but not their bias; the balance narrows them as k**(-1/6).
        wanted = SIGNAL_TO_NOISE * objective.size * (state.estimates + 1).astype(bend.dtype) ** (-1 / 3)
        wanted = jnp.maximum(wanted, LEAST_SIGNAL_TO_NOISE)
        factor = jnp.clip(jnp.sqrt(wanted * site.noise / nonzero(bend)), 0.5, 2)
        factor = jnp.where(jnp.isfinite(bend), jnp.where(noisy, jnp.where(bend == 0, 2, factor), 1), 0.1)
        # Probes that see nothing but noise show that the lengths are too short.
        is_blind = noisy & (jnp.maximum(bend, change) < BLIND * site.noise) & ~fills_box
        largest = jnp.where(is_blind, jnp.inf, jnp.maximum(state.share, LARGEST_SHARE))
        share = jnp.clip(state.share * factor, objective.model.resolution, largest)
        return ProbeState(share, state.estimates + 1, noisy)


def finest_width(objective: Objective, x: Array, power: float = 1 / 3, lengths: Any = None) -> Array:
    """The width below which rounding costs more accuracy than curvature does."""
    lengths = objective.lengths(x) if lengths is None else lengths
    eps = objective.model.resolution
    return jnp.maximum(eps**power * lengths, eps**0.75 * jnp.abs(x))


def value_error(objective: Objective, site: Site) -> Array:
    """How wrong one value near this site may be."""
    value = site.point.value
    return 0.5 * objective.model.resolution * jnp.where(jnp.isfinite(value), jnp.abs(value), 0) + site.noise


def batch_size(groups: int, entries_per_group: int) -> int:
    """How many groups of probes to evaluate at once. It divides `groups`, so that no probe is padding."""
    most = max(1, min(groups, BATCH_ENTRIES // entries_per_group))
    return next(size for size in range(most, 0, -1) if groups % size == 0)
