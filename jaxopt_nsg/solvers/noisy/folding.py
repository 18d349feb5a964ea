"""A smooth map of all space onto the box, so that probes stay symmetric at a bound.

It is the identity in the interior, a parabola within a margin of each bound, and a mirror beyond, as in
Hansen's `cma` package. A minimum on a bound becomes an ordinary one.
"""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base.numerics import nonzero
from jaxopt_nsg.inputs.bounds import Box
from jaxopt_nsg.sets.box import reflect

MARGIN = 0.05
"""As a share of each variable's scale."""


@dataclass(frozen=True)
class Folding:
    box: Box | None
    scale: Array

    def __call__(self, z: Array) -> Array:
        if self.box is None:
            return z
        (lower, upper), margin = self.box, self._margin
        low, high = lower - margin, upper + margin
        z = reflect(Box(low, high), z)
        parabola = lambda distance: distance * (distance / nonzero(4 * margin))
        x = jnp.where(z < lower + margin, lower + parabola(z - low), z)
        return jnp.clip(jnp.where(z > upper - margin, upper - parabola(high - z), x), lower, upper)

    def inverse(self, x: Array) -> Array:
        if self.box is None:
            return x
        (lower, upper), margin = self.box, self._margin
        inward = lambda room: 2 * jnp.sqrt(margin) * jnp.sqrt(room) - margin
        z = jnp.where(x < lower + margin, lower + inward(x - lower), x)
        return jnp.where(x > upper - margin, upper - inward(upper - x), z)

    @property
    def _margin(self) -> Array:
        assert self.box is not None
        return MARGIN * jnp.minimum(self.scale, self.box.upper - self.box.lower)
