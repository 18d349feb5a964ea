"""Spall's adaptive SPSA (2000), and its quantum natural form (Gacon, Zoufal, Carleo and Woerner, 2021).

Both step along P⁻¹g, where P is a running mean of matrices of rank two. Matrices are in units of the widths.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nsg.base import checks
from jaxopt_nsg.base.numerics import max_abs, nonzero, norm, reciprocal
from jaxopt_nsg.base.pytree import pytree, select, static, user_function
from jaxopt_nsg.base.recipe import maker
from jaxopt_nsg.core.ledger import Ledger
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.solver import Solver
from jaxopt_nsg.oracles.base import Oracle, Site, read_oracle
from jaxopt_nsg.oracles.spsa import spsa
from jaxopt_nsg.oracles.verification import Verified
from jaxopt_nsg.solvers.local.spall import FIRST_GAIN, Gains, Spall, SpallRule, takes_width
from jaxopt_nsg.solvers.local.stochastic_approximation import ApproximationState, Pass
from jaxopt_nsg.supervisor.supervised import Supervised

LARGEST = 500
"""Each step takes the eigenvalues of an n × n matrix."""
HORIZON = 10_000
LATENESS = 2.0
"""Sample k enters the mean with the weight LATENESS / (k + LATENESS), as the curvature changes on the way."""
WARM_UP = 10
"""Until there are this many samples, the steps are of first order."""
LONGEST = 2.0
"""A step moves no variable by more than this many widths."""


@pytree
class Adaptive(Gains):
    matrix: Array
    """P."""
    chance: Array
    """The norm that P would have if its samples were only noise."""
    samples: Array
    mean_gradient: Array

    def with_sample(self, left: Array, right: Array) -> "Adaptive":
        sample = (left[:, None] * right[None, :] + right[:, None] * left[None, :]) / 2
        weight = LATENESS / (self.samples + LATENESS).astype(sample.dtype)
        matrix = self.matrix + weight * (sample - self.matrix)
        chance = jnp.hypot((1 - weight) * self.chance, weight * norm(left) * norm(right))
        following = replace(self, matrix=matrix, chance=chance, samples=self.samples + 1)
        return select(jnp.isfinite(chance), following, self)


@pytree
class AdaptiveRule(SpallRule):
    is_partial: bool = static()
    fidelity: Callable[[Any, Any], Any] | None = user_function("x", "x")

    def init(self, objective: Objective, x: Array) -> Adaptive:
        if objective.size > LARGEST:
            raise ValueError(
                f"x0 has {objective.size:,} variables, and second_order_spsa takes up to {LARGEST}. "
                "Use jn.nsgsp() or jn.spall()."
            )
        zeros, gains = jnp.zeros_like(x), vars(super().init(objective, x))
        unknown = {"matrix": jnp.diag(zeros), "chance": zeros[0], "samples": jnp.int32(0)}
        return Adaptive(**gains, **unknown, mean_gradient=zeros)

    def cost(self, gradients: Verified, oracle_state: Any) -> Any:
        one = gradients.cost(oracle_state)
        return 2 * one + gradients.oracle.needs_value(gradients.objective) if self.fidelity is None else one

    def estimate(self, gradients: Verified, site: Site, state: ApproximationState, ledger: Ledger) -> Pass:
        """It also adds a sample to P."""
        objective, oracle, x, gains = gradients.objective, gradients.oracle, state.x, state.rule_state
        key, ledger = ledger.draw()
        signs = jax.random.rademacher(key, (2, x.size), x.dtype)
        moves = signs * self.widths(gains)
        if self.fidelity is not None:
            gains = gains.with_sample(self._metric(objective, x, moves) * signs[0], signs[1])
            return super().estimate(gradients, site, replace(state, rule_state=gains), ledger)

        # Retries of a black box must leave enough for the estimate at x.
        budget = objective.limits.max_evals - gradients.cost(state.oracle_state)
        sparing = replace(objective, limits=replace(objective.limits, max_evals=budget))
        y = objective.stepped_inward(x, moves[0])
        beside, spent = Site(objective.blank(y)), ledger
        if oracle.needs_value(objective):
            beside, spent = oracle.visit(objective, y, spent)
        shifted, _, spent = oracle.estimate(sparing, beside, state.oracle_state.inner, spent)
        # With the key as it was, the estimate at x takes the same directions.
        gradient, state, spent = super().estimate(gradients, site, state, replace(spent, key=ledger.key))
        gains = gains.with_sample(gains.c * (shifted.gradient - gradient), gains.c * reciprocal(y - x))
        return gradient, replace(state, rule_state=gains), spent

    def update(self, objective: Objective, state: Any, site: Site, gradient: Array) -> tuple[Array, Any]:
        x, c = site.point.x, state.c
        gain = FIRST_GAIN * self.decay(state)
        first, state = super().update(objective, state, site, gradient)
        drift = (gradient - state.mean_gradient) / (4 * x.size)
        state = replace(state, mean_gradient=state.mean_gradient + drift)

        # A variable that a bound holds must not bend the step of the others.
        room = objective.room_downhill(x, state.mean_gradient)
        is_free = c > 0 if room is None else room > c
        is_kept = (is_free[:, None] & is_free[None, :]) | jnp.eye(x.size, dtype=bool)
        sizes, vectors = jnp.linalg.eigh(jnp.where(is_kept, state.matrix, 0) / nonzero(state.chance))
        # Eigenvalues that the noise in P could explain are raised to its level.
        sizes = jnp.hypot(sizes, (2 / x.size) ** 0.5)
        solve = lambda v: vectors @ (v @ vectors / sizes)
        if self.fidelity is not None:
            step = solve(first / nonzero(c)) / jnp.mean(1 / sizes)
        else:
            # One pair leaks the steep directions into the flat ones, so its Newton step must be shorter.
            mean_size = jnp.hypot(jnp.trace(state.matrix) / nonzero(state.chance), 2 / x.size**0.5) / x.size
            leak = mean_size * jnp.sum(1 / sizes) if self.is_partial else 1
            step = -gain / leak * solve(c * gradient / nonzero(state.chance))
        step = c * step / jnp.maximum(max_abs(step) / LONGEST, 1)
        is_learnt = (state.samples >= WARM_UP) & (state.chance > 0)
        return jnp.where(is_learnt, step, first), state

    def _metric(self, objective: Objective, x: Array, moves: Array) -> Array:
        """The Fubini-Study metric of two moves: minus half the fidelity's mixed second difference."""
        assert self.fidelity is not None
        unflatten, fidelity = objective.model.layout.unflatten, self.fidelity
        others = x[None, :] + jnp.stack([moves[0] + moves[1], moves[0], moves[1] - moves[0], -moves[0]])
        values = jax.lax.map(lambda y: fidelity(unflatten(x), unflatten(objective.clip(y))), others)
        if not isinstance(values, Array) or values.shape != (4,) or jnp.iscomplexobj(values):
            raise ValueError("fidelity must return one real number, the squared overlap of the two states.")
        return -(values[0] - values[1] - values[2] + values[3]).astype(x.dtype) / 4


@maker()
def second_order_spsa(
    fidelity: Callable[[Any, Any], Any] | None = None, *, oracle: Oracle | None = None, blocking: bool = False
) -> Solver:
    """Spall's adaptive SPSA: two more values a step estimate the Hessian. It calibrates as `spall` does.

    Args:
        fidelity: `fidelity(x, y)`, the squared overlap of the states that two points prepare. With it the
            metric of the states takes the place of the Hessian, which is quantum natural SPSA. Its four calls
            a step do not count in `nfev`.
        oracle: `jn.spsa()` unless given.
        blocking: evaluate each iterate, and undo a step that raised the value by more than twice the noise.

    Returns:
        A solver for `jn.minimize`.

    Example:
        >>> fidelity = lambda x, y: jnp.prod(jnp.cos((x - y) / 2) ** 2)
        >>> natural = jn.second_order_spsa(fidelity)
        >>> print(jn.second_order_spsa(blocking=True))
        jn.second_order_spsa(blocking=True)
    """
    oracle = spsa() if oracle is None else read_oracle(oracle)
    is_partial = isinstance(getattr(oracle, "pairs", None), int)
    fidelity = None if fidelity is None else checks.function("fidelity", fidelity)
    rule = AdaptiveRule(None, None, 0.05 * HORIZON, 0.602, 0.101, takes_width(oracle), is_partial, fidelity)
    return Supervised(Spall(rule, oracle, checks.flag("blocking", blocking), False, HORIZON))
