"""Quadratic models of the objective and the constraints, from values at scattered points.

Powell's models interpolate with the Hessian of least Frobenius norm. That is the mean of a Gaussian process
with the kernel (s·t)² and a free linear part. Here the kernel also has cubic and quartic terms, so that far
points count for less, and noise. The data choose the size of both, by restricted maximum likelihood.

Steps are in the region's frame, and values are changes from those at its centre.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

FIFTH_ORDER = 0.01
"""The variance of all further terms, over what the cubic and quartic ones suggest."""
NOISE_PRIOR = 0.25
"""Where the data leave it open, this weight on the logarithm of the noise makes it small."""
JITTER = 1e-13
UNSEEN = 1e-7
"""Steps that leave the others' span by less than this share say nothing of the slope there."""


class Kernel(NamedTuple):
    """Two variances, each relative to that of the quadratic terms at the radius."""

    cubic: float
    noise: float

    def __call__(self, products: np.ndarray) -> np.ndarray:
        """The covariances of the values at steps with these inner products."""
        return products**2 * (1 + self.cubic * products * (1 + self.cubic * products))

    def scaled(self, cubic: float, noise: float) -> "Kernel":
        return Kernel(np.clip(self.cubic * cubic, 1e-14, 1), np.clip(self.noise * noise, 1e-14, 1e4))


class Quadratics(NamedTuple):
    """`gradients @ s + ½ sᵀ hessians s`, with one row for each function."""

    gradients: np.ndarray
    hessians: np.ndarray

    def __call__(self, step: np.ndarray) -> np.ndarray:
        return (self.gradients + self.hessians @ step / 2) @ step

    def slopes(self, step: np.ndarray) -> np.ndarray:
        return self.gradients + self.hessians @ step

    @property
    def sizes(self) -> np.ndarray:
        """About how much each function changes across the region, or 1 if it is flat."""
        sizes = np.linalg.norm(self.gradients, axis=1) + np.linalg.norm(self.hessians, axis=(1, 2)) / 2
        return np.where(sizes > 0, sizes, 1)

    @property
    def of_size_1(self) -> "Quadratics":
        return Quadratics(self.gradients / self.sizes[:, None], self.hessians / self.sizes[:, None, None])


class Fit:
    """The process, conditioned on `changes`, which has a row for each step and a column for each function."""

    def __init__(self, steps: np.ndarray, changes: np.ndarray, kernel: Kernel) -> None:
        n, products = steps.shape[1], steps @ steps.T
        self.steps, self.kernel, self._freedom = steps, kernel, max(len(steps) - n, 0)
        own = FIFTH_ORDER * kernel.cubic**3 * np.diag(products) ** 5 + kernel.noise
        # Every change holds the centre's noise too.
        covariance = kernel(products) + np.diag(own) + kernel.noise
        self._roots = np.sqrt(np.diag(covariance))
        correlations = covariance / np.outer(self._roots, self._roots)
        self._factor = np.linalg.cholesky(correlations + JITTER * np.eye(len(steps)))

        # Generalised least squares for the linear part.
        design, changes = np.hsplit(self._whiten(np.hstack([steps, changes])), [n])
        ridge = UNSEEN * np.min(np.linalg.norm(steps, axis=1) / self._roots) * np.eye(n)
        q, self._r = np.linalg.qr(np.vstack([design, ridge]))
        self._q, self._explained = q[:-n], q[:-n].T @ changes
        self._residuals = changes - self._q @ self._explained

    def _whiten(self, columns: np.ndarray) -> np.ndarray:
        from scipy.linalg import solve_triangular

        return solve_triangular(self._factor, columns / self._roots[:, None], lower=True, check_finite=False)

    @cached_property
    def quadratics(self) -> Quadratics:
        from scipy.linalg import solve_triangular

        weights = solve_triangular(self._factor.T, self._residuals, check_finite=False) / self._roots[:, None]
        hessians = 2 * (weights.T[:, None, :] * self.steps.T) @ self.steps
        return Quadratics(np.linalg.solve(self._r, self._explained).T, hessians)

    def amplitude(self, weights: np.ndarray) -> np.ndarray:
        """The standard deviation of the quadratic terms of the functions `changes @ weights`."""
        return np.linalg.norm(self._residuals @ weights, axis=0) / np.sqrt(max(self._freedom, 1))

    def misfit(self, weights: np.ndarray) -> float:
        """Minus the logarithm of the kernel's posterior density, given one such function."""
        pivots = np.append(self._roots * np.diag(self._factor), np.abs(np.diag(self._r)))
        prior = NOISE_PRIOR * np.log(self.kernel.noise)
        return self._freedom * np.log(self.amplitude(weights)) + np.sum(np.log(pivots)) + prior

    def covariance(self, steps: np.ndarray) -> np.ndarray:
        """Of the changes at these steps, for a function of amplitude 1."""
        known = self._whiten(self.kernel(self.steps @ steps.T))
        linear = np.linalg.solve(self._r.T, steps.T) - self._q.T @ known
        return self.kernel(steps @ steps.T) - known.T @ known + linear.T @ linear


def most_likely(
    steps: np.ndarray, changes: np.ndarray, weights: np.ndarray, kernel: Kernel, rng: np.random.Generator
) -> Fit:
    """The best fit among the last `kernel`, its neighbours, and one with a random level of noise."""
    if len(steps) <= steps.shape[1] + 1:
        return Fit(steps, changes, kernel)
    kernels = [kernel.scaled(*factors) for factors in ((1, 1), (5, 1), (0.2, 1), (1, 10), (1, 0.1))]
    kernels.append(Kernel(kernel.cubic, 10 ** rng.uniform(-14, 4)))
    fits = (Fit(steps, changes, each) for each in dict.fromkeys(kernels))
    return min(fits, key=lambda f: f.misfit(weights))
