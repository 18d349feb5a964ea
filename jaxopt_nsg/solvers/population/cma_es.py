"""CMA-ES with negative weights, restarted with a doubling population (IPOP).

Symbols and learning rates are those of Hansen, "The CMA Evolution Strategy: A Tutorial". The distribution
ignores the box: its samples are mirrored in the walls.
"""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base import checks
from jaxopt_nsg.base.numerics import nonzero
from jaxopt_nsg.base.pytree import pytree, select, static, when
from jaxopt_nsg.base.recipe import maker
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.random import as_normal, uniform
from jaxopt_nsg.core.solver import Solver
from jaxopt_nsg.inputs.bounds import Box
from jaxopt_nsg.sets.box import mirrored, place, reflect
from jaxopt_nsg.solvers.population.base import Population

FIRST_SIGMA = 0.2
"""As a share of each variable's span."""
DOUBLINGS = 5
"""After this many, the population is small again."""
LEAST_SPREAD = 1e-4
"""A run is given up when its values spread over less than this share of their gap to the record."""
WIDEST = 2.0
"""So is one whose deviation spans this many sides of a finite box, since reflection then hides the slope."""
LEAST_DEVIATION = 0.2
"""Of a discrete variable, as a share of the gap between its values, so that it never settles for good."""
LARGEST_SIZE, LARGEST_POPULATION = 1000, 2**14
MOST_STEPS = 50_000


@pytree
class Distribution:
    """The Gaussian N(mean, σ² C), in units of each variable's span."""

    mean: Array
    """In the user's units."""
    sigma: Array
    covariance: Array
    cholesky: Array
    p_c: Array
    p_sigma: Array

    @classmethod
    def around(cls, mean: Array, sigma: Any) -> "Distribution":
        zeros, identity = jnp.zeros_like(mean), jnp.eye(mean.size, dtype=mean.dtype)
        return cls(mean, jnp.asarray(sigma, mean.dtype), identity, identity, zeros, zeros)

    @property
    def deviations(self) -> Array:
        return self.sigma * jnp.sqrt(jnp.diag(self.covariance))

    def at_least(self, deviations: Array) -> "Distribution":
        """Stretched along each axis whose deviation is smaller."""
        stretch = jnp.maximum(deviations / self.deviations, 1)
        covariance = stretch[:, None] * self.covariance * stretch[None, :]
        return replace(self, covariance=covariance, cholesky=stretch[:, None] * self.cholesky)

    def updated(self, z: Array, w: Array, w_negative: Array, span: Array) -> "Distribution":
        """Learn from standard normal draws `z`, sorted by value. Each set of weights sums to 1."""
        n, mu_eff = len(span), 1 / jnp.sum(w**2)
        c_c = (4 + mu_eff / n) / (n + 4 + 2 * mu_eff / n)
        c_sigma = (mu_eff + 2) / (n + mu_eff + 5)
        d_sigma = 1 + c_sigma + 2 * jnp.maximum(0, jnp.sqrt((mu_eff - 1) / (n + 1)) - 1)
        c_1 = 2 / ((n + 1.3) ** 2 + mu_eff)
        c_mu = jnp.minimum(1 - c_1, 2 * (mu_eff - 1.75 + 1 / mu_eff) / ((n + 2) ** 2 + mu_eff))
        alpha = jnp.minimum(1 + c_1 / c_mu, (1 - c_1 - c_mu) / (n * c_mu))
        chi_n = math.sqrt(n) * (1 - 1 / (4 * n) + 1 / (21 * n**2))

        y = z @ self.cholesky.T
        cumulate = lambda path, c, step: (1 - c) * path + jnp.sqrt(c * (2 - c) * mu_eff) * step
        p_sigma = cumulate(self.p_sigma, c_sigma, w @ z)
        length = jnp.linalg.norm(p_sigma) / chi_n
        h_sigma = length < 1.4 + 2 / (n + 1)
        p_c = cumulate(self.p_c, c_c, jnp.where(h_sigma, w @ y, 0))
        weights = w - alpha * w_negative * n / jnp.maximum(jnp.sum(z**2, axis=1), 1e-6)
        covariance = (
            (1 - c_1 - c_mu * (1 - alpha)) * self.covariance
            + c_1 * jnp.outer(p_c, p_c)
            + c_mu * (y * weights[:, None]).T @ y
        )
        mean = self.mean + self.sigma * span * (w @ y)
        sigma = self.sigma * jnp.exp(jnp.minimum(c_sigma / d_sigma * (length - 1), 1))
        return Distribution(mean, sigma, covariance, jnp.linalg.cholesky(covariance), p_c, p_sigma)


@pytree
class CMAESState:
    box: Box
    home: Array
    span: Array
    distribution: Distribution
    restarts: Array
    has_ended: Array
    """The next `ask` restarts."""
    z: Array
    values: Array
    filled: Array
    """How many of this generation's draws have been evaluated."""
    lowest: Array
    """The lowest value since the last restart."""
    record: Array
    """The lowest of all."""
    level: Array
    """The lowest weighted mean of a generation's values since the last restart."""
    idle: Array
    """Generations since that fell."""
    start_value: Array
    """NaN once σ is no longer to be corrected."""
    answer: tuple[Array, Array]
    """The mean of the run whose level is lowest, and that level."""
    gaps: Any = None
    """Between the values of each discrete variable, in spans."""


@pytree
class CMAES(Population[CMAESState]):
    """`ask` always gives the smallest population, so a doubled generation takes several."""

    sigma: Any = None
    """In the user's units."""
    population: int | None = static(default=None)

    def batch_size(self, n: int) -> int:
        return self.population or 4 + int(3 * math.log(n))

    def init(self, objective: Objective, x: Array, key: Array) -> CMAESState:
        rows, count, inf = self.batch_size(x.size) << DOUBLINGS, jnp.int32(0), jnp.asarray(jnp.inf, x.dtype)
        span = objective.span(x)
        span = span if self.sigma is None else jnp.where(span > 0, self.sigma / FIRST_SIGMA, 0 * x)
        return CMAESState(
            box=objective.bounds,
            home=x,
            span=span,
            distribution=Distribution.around(x, FIRST_SIGMA),
            restarts=count,
            has_ended=jnp.asarray(False),
            z=jnp.zeros((rows, x.size), x.dtype),
            values=jnp.full(rows, inf),
            filled=count,
            lowest=inf,
            record=inf,
            level=inf,
            idle=count,
            start_value=inf * jnp.nan,
            answer=(x, inf),
            gaps=None if objective.grid is None else objective.grid.gaps() / nonzero(span),
        )

    def tell_start(self, state: CMAESState, value: Array, noisy: Array) -> CMAESState:
        is_guess = jnp.isfinite(value) & ~noisy & (self.sigma is None)
        return replace(state, start_value=jnp.where(is_guess, value, jnp.nan))

    def ask(self, state: CMAESState, key: Array) -> tuple[Array, CMAESState]:
        n, dtype = state.home.size, state.home.dtype
        centre, fractions = uniform(key, dtype, (n,), (self.batch_size(n), n))
        state = when(state.has_ended, lambda state: _restart(state, centre), state)
        z, gaussian = as_normal(fractions), state.distribution
        rows = gaussian.mean[None] + gaussian.sigma * state.span[None] * (z @ gaussian.cholesky.T)
        state = replace(state, z=jax.lax.dynamic_update_slice_in_dim(state.z, z, state.filled, 0))
        return jax.vmap(partial(mirrored, state.box))(rows), state

    def tell(self, state: CMAESState, rows: Array, values: Array) -> CMAESState:
        state = replace(
            state,
            values=jax.lax.dynamic_update_slice_in_dim(state.values, values, state.filled, 0),
            filled=state.filled + len(values),
            lowest=jnp.minimum(state.lowest, jnp.min(values)),
            record=jnp.minimum(state.record, jnp.min(values)),
        )
        return when(state.filled == len(values) << (state.restarts % (DOUBLINGS + 1)), _adapt, state)

    def recommend(self, state: CMAESState) -> tuple[Array, Array]:
        return reflect(state.box, state.answer[0]), state.answer[1]

    def observe(self, objective: Objective, state: CMAESState) -> dict[str, Array]:
        gaussian = state.distribution
        return {"mean": reflect(state.box, gaussian.mean), "sigma": gaussian.deviations * state.span}

    def default_steps(self, objective: Objective) -> int:
        return min(1000 + 30 * objective.size**2, MOST_STEPS)

    def check(self, objective: Objective) -> None:
        if objective.size > LARGEST_SIZE:
            raise ValueError(
                f"x0 has {objective.size:,} variables, and CMA-ES keeps a dense matrix for at most "
                f"{LARGEST_SIZE:,}."
            )


def _adapt(state: CMAESState) -> CMAESState:
    """End a generation: update the distribution, and decide whether its run is over."""
    n, dtype = state.home.size, state.home.dtype
    population, eps = state.filled.astype(dtype), jnp.finfo(dtype).eps
    # Unused rows are infinite and the sort is stable, so they come last.
    order = jnp.argsort(state.values, stable=True)
    values, rank = state.values[order], jnp.arange(1, len(order) + 1, dtype=dtype)
    raw = jnp.where(rank <= population, jnp.log((population + 1) / (2 * rank)), 0)
    w, w_negative = (half / jnp.sum(half) for half in (jnp.maximum(raw, 0), jnp.maximum(-raw, 0)))
    gaussian = state.distribution.updated(state.z[order], w, w_negative, state.span)
    if state.gaps is not None:
        gaussian = gaussian.at_least(state.gaps * LEAST_DEVIATION)

    level = jnp.sum(w * jnp.where(w > 0, values, 0))
    idle = jnp.where(level < state.level, 0, state.idle + 1)
    spread, deviations = values[state.filled * 3 // 4] - values[0], gaussian.deviations * state.span
    is_flat = ~(spread > 64 * eps * jnp.abs(values[0]))
    ends = is_flat | (spread <= LEAST_SPREAD * (state.lowest - state.record))
    ends |= jnp.all(deviations <= 4 * eps * jnp.abs(gaussian.mean)) | (idle >= 40 + 30 * n / population)
    ends |= jnp.any(deviations > WIDEST * (state.box.upper - state.box.lower))
    ends |= ~jnp.all(jnp.isfinite(gaussian.cholesky * deviations[None]))
    # Within one run the latest mean is the best informed, though an earlier one may have looked lower.
    leads = (level < state.answer[1]) | (state.level == state.answer[1])
    level = jnp.minimum(level, state.level)
    adapted = replace(
        state,
        distribution=gaussian,
        has_ended=ends,
        level=level,
        idle=idle,
        answer=select(leads & ~ends, (gaussian.mean, level), state.answer),
        start_value=jnp.full_like(level, jnp.nan),
    )
    # The first σ is a guess in unknown units. It is corrected until values differ and one beats the start.
    sigma, above = state.distribution.sigma, values[0] - state.start_value
    is_level = jnp.maximum(spread, above) <= eps**0.5 * jnp.abs(values[0])
    widens = is_level & (sigma >= FIRST_SIGMA) & (sigma < eps**-2)
    widens &= jnp.all(deviations <= state.box.upper - state.box.lower)
    narrows = (above > 64 * eps * jnp.abs(state.start_value)) & (sigma <= FIRST_SIGMA) & (sigma > eps**2)
    rescaled = Distribution.around(state.home, sigma * jnp.where(widens, 10, 0.3))
    corrected = replace(state, distribution=rescaled)
    state = select(widens | narrows, corrected, adapted)
    return replace(state, values=jnp.full_like(values, jnp.inf), filled=jnp.int32(0))


def _restart(state: CMAESState, fractions: Array) -> CMAESState:
    width, inf = state.box.upper - state.box.lower, jnp.full_like(state.level, jnp.inf)
    mean = place(state.box, fractions, state.home, jnp.where(jnp.isfinite(width), width, state.span))
    return replace(
        state,
        distribution=Distribution.around(mean, FIRST_SIGMA),
        restarts=state.restarts + 1,
        has_ended=jnp.asarray(False),
        lowest=inf,
        level=inf,
        idle=jnp.int32(0),
    )


@maker()
def cma_es(*, sigma: float | None = None, population: int | None = None) -> Solver:
    """The covariance matrix adaptation evolution strategy, with or without a box, for up to 1,000 variables.

    A run that has converged or stagnated restarts elsewhere with twice the population, until the budget is
    spent. It uses values only, so it never reports `CONVERGED`.

    Args:
        sigma: the first standard deviation of every variable, in your units. Left unset, it is a fifth of
            each side of the box, or where that is infinite of the variable's `scale` or size, and it shrinks
            until a sample is below the start.
        population: λ of the first run, and the cost of one step; 4 + ⌊3 ln n⌋ unless given.

    Returns:
        A solver for `jn.minimize`.

    Example:
        >>> f = lambda x: jnp.sum((x - 1) ** 2)
        >>> result = jn.minimize(f, jnp.zeros(2), jn.cma_es(sigma=0.5), target=1e-10)
        >>> print(result.x.round(3))
        [1. 1.]
    """
    return CMAES(
        None if sigma is None else checks.positive("sigma", sigma),
        None if population is None else checks.size("population", population, 4, LARGEST_POPULATION),
    ).as_solver()
