"""The residuals of a fit, and how weights and a loss turn them into the value that is minimised."""

import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxopt_nsg.base import checks
from jaxopt_nsg.base.numerics import dot
from jaxopt_nsg.base.pytree import pytree, static
from jaxopt_nsg.inputs.bounds import flat_side
from jaxopt_nsg.inputs.variables import Layout, as_vector

LOSSES: dict[str, Callable[[Array], Array]] = {
    "linear": lambda z: z,
    "soft_l1": lambda z: 2 * z / (1 + jnp.sqrt(1 + z)),
    "huber": lambda z: jnp.where(z <= 1, z, 2 * jnp.sqrt(jnp.maximum(z, 1)) - 1),
    "cauchy": jnp.log1p,
    "arctan": jnp.arctan,
}
"""ρ(z) for a squared residual z, under SciPy's names."""
DENSE_VARIABLES, DENSE_ENTRIES = 200, 2**25
"""Up to this size a fit forms its Jacobian unless it is told otherwise."""
MOST_VARIABLES, MOST_ENTRIES = 2000, 2**27
"""Beyond this it refuses to."""


@pytree
class FitOutputs:
    """The second output of a fit's model."""

    residuals: Array
    """Flat, and not yet weighted."""
    aux: Any


@pytree
class Fit:
    """The arguments that `least_squares` adds to those of `minimize`."""

    sigma: Any
    loss_scale: Any
    loss: str = static()
    absolute_sigma: bool = static()
    covariance: bool | None = static()
    is_front: bool = static(default=False)
    """The vector holds the objectives of `pareto`, which are carried as residuals are."""

    @property
    def name(self) -> str:
        return "fun" if self.is_front else "residuals"

    def bind(self, layout: Layout) -> "Residuals":
        sigma, m = self.sigma, layout.size
        if sigma is None:
            return Residuals(self, layout, None)
        if m > 1 and getattr(sigma, "shape", None) == (m, m):
            factor = jnp.linalg.cholesky(jnp.asarray(sigma, layout.dtype))
            whitener = solve_triangular(factor, jnp.eye(m, dtype=layout.dtype), lower=True)
            return Residuals(self, layout, whitener)
        flat = jnp.asarray(flat_side("sigma", sigma, 1.0, layout, "the residuals"), layout.dtype)
        # A traced sigma cannot be refused, so an unusable one fails the run.
        return Residuals(self, layout, jnp.where(flat > 0, 1 / flat, jnp.nan))


@dataclass(frozen=True)
class Residuals:
    """A `Fit` for residuals of known shapes. Its methods take the flat vector r."""

    fit: Fit
    layout: Layout
    weights: Array | None
    """1 / sigma, or the inverse of the covariance matrix's Cholesky factor."""

    @property
    def count(self) -> Any:
        """Of the residuals that have any weight."""
        return self.size if self.weights is None or self.weights.ndim == 2 else jnp.sum(self.weights != 0)

    @property
    def size(self) -> int:
        return self.layout.size

    def is_small(self, n: int) -> bool:
        return n <= DENSE_VARIABLES and n * self.size <= DENSE_ENTRIES

    def can_be_dense(self, n: int) -> bool:
        return n <= MOST_VARIABLES and n * self.size <= MOST_ENTRIES

    def require_dense(self, n: int, asker: str, advice: str) -> None:
        if not self.can_be_dense(n):
            raise ValueError(
                f"{asker} needs the whole Jacobian, {self.size:,} by {n:,}. The limits are "
                f"{MOST_VARIABLES:,} variables and {MOST_ENTRIES:,} entries. {advice}"
            )

    def flatten(self, returned: Any) -> Array:
        """A residual of no weight becomes 0, so that missing data may be NaN."""
        r = jnp.asarray(self.layout.flatten(returned))
        return r if self.weights is None or self.weights.ndim == 2 else jnp.where(self.weights == 0, 0, r)

    def whiten(self, r: Array) -> Array:
        if self.weights is None:
            return r
        return self.weights * r if self.weights.ndim == 1 else self.weights @ r

    def summed_loss(self, whitened: Array) -> Array:
        if self.fit.loss == "linear":
            return dot(whitened, whitened) / 2
        return self._scale**2 / 2 * jnp.sum(LOSSES[self.fit.loss]((whitened / self._scale) ** 2))

    def cost(self, r: Array) -> Array:
        return self.summed_loss(self.whiten(r))

    def effective(self, r: Array) -> Array:
        """The vector whose plain sum of squares is twice the cost. Through it a solver need know no loss."""
        whitened = self.whiten(r)
        if self.fit.loss == "linear":
            return whitened
        z = jnp.maximum((whitened / self._scale) ** 2, jnp.finfo(r.dtype).eps)
        return whitened * jnp.sqrt(LOSSES[self.fit.loss](z) / z)

    @property
    def _scale(self) -> Array:
        scale = jnp.asarray(self.fit.loss_scale, self.layout.dtype)
        return jnp.where(scale > 0, scale, jnp.nan)


def read_residuals(name: str, returned: Any) -> Any:
    """What the function returned, as a pytree of arrays."""
    leaves, tree = jax.tree.flatten(as_vector(returned))
    for leaf in leaves:
        if not isinstance(leaf, Array | np.ndarray | numbers.Number) or jnp.result_type(leaf) == jnp.bool_:
            raise TypeError(f"{name} must return numbers, got {leaf!r:.80}.")
    if not sum(map(np.size, leaves)):
        raise ValueError(f"{name} returned no numbers, so there is nothing to fit.")
    return jax.tree.unflatten(tree, map(jnp.asarray, leaves))


def read_sigma(sigma: Any) -> Any:
    """Whether a square matrix is a covariance shows only later, so it passes if it could be either."""

    def read(leaf: Any) -> Any:
        leaf = checks.real_array("sigma", leaf)
        if checks.is_traced(leaf) or np.all(leaf > 0):
            return leaf
        is_square = leaf.ndim == 2 and leaf.shape[0] == leaf.shape[1] and np.all(np.isfinite(leaf))
        if is_square and np.allclose(leaf, leaf.T, atol=0) and np.linalg.eigvalsh(leaf)[0] > 0:
            return leaf
        raise ValueError(
            "sigma must hold positive standard deviations, or be a positive definite covariance matrix, "
            f"but it holds {leaf[~(leaf > 0)].flat[0]:g}. To leave a point out, give it a sigma of infinity."
        )

    return jax.tree.map(read, sigma, is_leaf=checks.is_listed_array)
