"""The ellipsoid on which the probes lie. It is stretched until every direction has the same curvature.

The update is that of Glasmachers and Krause's Hessian estimation evolution strategy, one direction at a time.
"""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_nsg.base.numerics import dot, max_abs, nonzero, norm
from jaxopt_nsg.base.pytree import pytree
from jaxopt_nsg.core.random import words
from jaxopt_nsg.core.scaling import WRONG
from jaxopt_nsg.solvers.noisy.differences import Levels, Pair

DENSE = 100
"""Beyond this many variables, the n² pairs that it takes to learn a shape are out of reach."""
RIDGE = 1e-4
"""A direction with no curvature is stretched by at most the root of its reciprocal."""
SLOPE_SHARE = 0.3
"""Second differences below this share of the slopes are lost among the higher terms."""
WRONG_UNIT, UNIT_TRIES = 2.5, 6
"""A variable's own width is corrected if it is off by this factor, at most this many times in a row."""


def direction(key: Array, count: Array, like: Array) -> Array:
    """Each n in a row are orthonormal: a cosine basis (DCT-IV), with random signs and shifts."""
    n, count = like.size, count.astype(jnp.uint32)
    j = jnp.arange(n + 2, dtype=jnp.uint32)
    bits = words(key, j + count // n * (n + 2))
    row, columns = (count + bits[n] % n) % n, (j[:n] + bits[n + 1] % n) % n
    phases = ((2 * row + 1) * (2 * columns + 1) % (8 * n)).astype(like.dtype) * (np.pi / (4 * n))
    return (2 / n) ** 0.5 * jnp.where(bits[:n] & 1, jnp.cos(phases), -jnp.cos(phases))


@pytree
class Shape:
    """The probe along a unit vector u is `widths * (matrix @ u)`."""

    widths: Array
    matrix: Any
    """Its determinant is 1. None stands for the identity."""
    inverse: Any
    axis: Array
    """The next variable whose width is to be checked alone."""
    tries: Array

    @classmethod
    def open(cls, widths: Array) -> "Shape":
        """With probes that move each variable by about its width."""
        n = widths.size
        matrix = jnp.eye(n, dtype=widths.dtype) if 1 < n <= DENSE else None
        return cls(n**0.5 * widths, matrix, matrix, jnp.int32(n if matrix is None else 0), jnp.int32(0))

    def probe(self, u: Array) -> Array:
        return self.widths * (u if self.matrix is None else self.matrix @ u)

    @property
    def reach(self) -> Array:
        """How far the probes move each variable, as a root mean square."""
        rows = 1 if self.matrix is None else jnp.sqrt(jnp.sum(self.matrix**2, axis=1))
        return self.widths * rows / self.widths.size**0.5

    def slopes(self, along_probes: Array) -> tuple[Array, Array]:
        """A gradient in the variables, and how much each entry magnifies an error."""
        per_width = jnp.where(self.widths > 0, 1 / nonzero(self.widths), 0)
        if self.matrix is None:
            return along_probes * per_width, per_width
        return along_probes @ self.inverse * per_width, jnp.sqrt(jnp.sum(self.inverse**2, axis=0)) * per_width

    def widened(self, factor: Any) -> "Shape":
        return replace(self, widths=factor * self.widths)

    @property
    def checks_axis(self) -> Array:
        return self.axis < self.widths.size

    @property
    def along_axis(self) -> Array:
        """The unit vector whose probe moves that variable alone."""
        u = (jnp.arange(self.widths.size) == self.axis).astype(self.widths.dtype)
        return u if self.matrix is None else self.inverse @ u / nonzero(norm(self.inverse @ u))

    def checking_axes(self, again: Array) -> "Shape":
        if self.matrix is None:
            return self
        return replace(self, axis=jnp.where(again & ~self.checks_axis, 0, self.axis))

    def after_axis(self, pair: Pair, levels: Levels, widest: Array) -> "Shape":
        """Correct the width of a badly scaled variable. Random directions would take n² pairs to find it."""
        own, usual, error = pair.curvature, levels.curvature, 2 * levels.sigma
        ratio = jnp.where(own < usual, usual / nonzero(own + error), (usual + error) / nonzero(own))
        factor = jnp.clip(jnp.sqrt(jnp.where(jnp.isfinite(own), ratio, 1)), 0.1, 10)
        is_checked = jnp.arange(self.widths.size) == self.axis
        reach, most = (jnp.max(jnp.where(is_checked, each, 0)) for each in (self.reach, widest))
        # Noise may hide a small curvature. If this width is by far the narrowest, a wider probe tests it.
        is_suspect = (own < 2 * error) & (WRONG * reach < max_abs(self.reach))
        factor = jnp.minimum(jnp.where(is_suspect, 10, factor), jnp.maximum(most / nonzero(reach), 1))
        is_narrow = (is_suspect | (own < usual)) & (factor > WRONG_UNIT)
        widens = is_narrow & (self.tries < UNIT_TRIES) & (reach > 0)
        is_wrong = widens | ((own > usual) & (factor < 1 / WRONG_UNIT) & (self.tries <= UNIT_TRIES))
        widths = self.widths * jnp.where(is_wrong & is_checked, factor, 1)
        tries = jnp.where(is_wrong, self.tries + 1, 0)
        return replace(self, widths=widths, axis=self.axis + ~is_wrong, tries=tries)

    def after_pair(self, u: Array, pair: Pair, levels: Levels, widest: Array) -> tuple["Shape", Array]:
        """Also the factor by which keeping the volume has widened the other directions."""
        if self.matrix is None:
            return self, jnp.ones_like(pair.odd)
        along, floor = self.matrix @ u, SLOPE_SHARE * jnp.sqrt(levels.odd_square)
        ratio = (jnp.abs(2 * pair.even) + floor) / nonzero(levels.bend + floor)
        # A probe that nears the size of the box counts as curved.
        ratio += RIDGE * dot(along, along) + max_abs(self.widths * along / (2 * widest)) ** 4
        ratio = jnp.where(jnp.isfinite(pair.even), jnp.clip(ratio, 1 / 16, 16), 1)
        stretch = (1 + levels.trust(u.size) * (ratio - 1)) ** -0.5
        rest = stretch ** (-1 / u.size)
        matrix = (self.matrix + (stretch - 1) * along[:, None] * u[None, :]) * rest
        inverse = (self.inverse + (1 / stretch - 1) * u[:, None] * (u @ self.inverse)[None, :]) / rest
        return replace(self, matrix=matrix, inverse=inverse), rest
