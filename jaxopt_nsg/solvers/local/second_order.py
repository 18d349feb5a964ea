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
from jaxopt_nsg.base.numerics import max_abs, nonzero, norm
from jaxopt_nsg.base.pytree import pytree, select, static, user_function, when
from jaxopt_nsg.base.recipe import maker
from jaxopt_nsg.core.ledger import Ledger
from jaxopt_nsg.core.objective import Objective
from jaxopt_nsg.core.solver import Solver
from jaxopt_nsg.oracles.base import Oracle, Site, read_oracle
from jaxopt_nsg.oracles.spsa import spsa
from jaxopt_nsg.oracles.verification import Verified
from jaxopt_nsg.solvers.local.spall import FIRST_GAIN, Gains, SpallRule, takes_width
from jaxopt_nsg.solvers.local.stochastic_approximation import Approximation, UpdateRule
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
class Adaptive:
    gains: Gains
    matrix: Array
    """P."""
    chance: Array
    """The norm that P would have if its samples were only noise."""
    samples: Array
    shift: Array
    shifted_gradient: Array
    """The estimate at x + shift. The shift is 0 if none was made."""
    mean_gradient: Array

    def with_sample(self, left: Array, right: Array) -> "Adaptive":
        sample = (left[:, None] * right[None, :] + right[:, None] * left[None, :]) / 2
        weight = LATENESS / (self.samples + LATENESS).astype(sample.dtype)
        matrix = self.matrix + weight * (sample - self.matrix)
        chance = jnp.hypot((1 - weight) * self.chance, weight * norm(left) * norm(right))
        following = replace(self, matrix=matrix, chance=chance, samples=self.samples + 1)
        return select(jnp.isfinite(chance) & jnp.any(right != 0), following, self)


@pytree
class AdaptiveRule(UpdateRule):
    first_order: SpallRule
    is_partial: bool = static()
    fidelity: Callable[[Any, Any], Any] | None = user_function("x", "x")

    def check(self, objective: Objective) -> None:
        if objective.size > LARGEST:
            raise ValueError(
                f"x0 has {objective.size:,} variables, and second_order_spsa takes up to {LARGEST}. "
                "Use jn.nsgsp() or jn.spall()."
            )

    def init(self, objective: Objective, x: Array) -> Adaptive:
        zeros, gains = jnp.zeros_like(x), self.first_order.init(objective, x)
        return Adaptive(gains, jnp.diag(zeros), zeros[0], jnp.int32(0), zeros, zeros, zeros)

    def tune(self, oracle: Oracle, objective: Objective, state: Adaptive) -> Oracle:
        return self.first_order.tune(oracle, objective, state.gains)

    def cost(self, gradients: Verified, state: Adaptive, oracle_state: Any, ledger: Ledger) -> Any:
        calibrating = self.first_order.cost(gradients, state.gains, oracle_state, ledger)
        if self.fidelity is not None:
            return calibrating
        second = gradients.oracle.needs_value(gradients.objective) + gradients.cost(oracle_state)
        return calibrating + jnp.where(_samples_hessian(gradients, state, oracle_state), second, 0)

    def prepare(
        self, gradients: Verified, state: Adaptive, oracle_state: Any, x: Array, ledger: Ledger
    ) -> tuple[Adaptive, Ledger]:
        objective, samples = gradients.objective, _samples_hessian(gradients, state, oracle_state)
        gains, ledger = self.first_order.prepare(gradients, state.gains, oracle_state, x, ledger)
        key, ledger = ledger.draw()
        signs, state = jax.random.rademacher(key, (2, x.size), x.dtype), replace(state, gains=gains)
        widths = self.first_order.widths(gains)
        if self.fidelity is not None:
            metric = lambda: self._metric(objective, x, signs * widths)
            sample = lambda state: state.with_sample(metric() * signs[0], signs[1])
            return when(gains.k >= 0, sample, state), ledger

        def estimate_beside(carry: tuple[Adaptive, Ledger]) -> tuple[Adaptive, Ledger]:
            beside, oracle = objective.stepped_inward(x, signs[0] * widths), gradients.oracle
            site, spent = Site(objective.blank(beside)), ledger
            if oracle.needs_value(objective):
                site, spent = oracle.visit(objective, beside, spent)
            estimate, _, spent = oracle.estimate(objective, site, oracle_state.inner, spent)
            # With the key as it was, the estimate at x takes the same directions.
            shifted = replace(state, shift=beside - x, shifted_gradient=estimate.gradient)
            return shifted, replace(spent, key=ledger.key)

        return when(samples, estimate_beside, (replace(state, shift=0 * x), ledger))

    def update(
        self, objective: Objective, state: Adaptive, site: Site, gradient: Array
    ) -> tuple[Array, Array, Adaptive]:
        x, c = site.point.x, state.gains.c
        per_shift = jnp.where(state.shift == 0, 0, c / nonzero(state.shift))
        state = state.with_sample(c * (state.shifted_gradient - gradient), per_shift)
        drift = (gradient - state.mean_gradient) / (4 * x.size)
        state = replace(state, mean_gradient=state.mean_gradient + drift)
        first, counts, gains = self.first_order.update(objective, state.gains, site, gradient)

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
            gain = FIRST_GAIN * self.first_order.decay(state.gains) / leak
            step = -gain * solve(c * gradient / nonzero(state.chance))
        step = c * step / jnp.maximum(max_abs(step) / LONGEST, 1)
        is_learnt = (state.samples >= WARM_UP) & (state.chance > 0)
        return (jnp.where(is_learnt, step, first), counts, replace(state, gains=gains))

    def _metric(self, objective: Objective, x: Array, moves: Array) -> Array:
        """The Fubini-Study metric of two moves: minus half the fidelity's mixed second difference."""
        assert self.fidelity is not None
        unflatten, fidelity = objective.model.layout.unflatten, self.fidelity
        others = x[None, :] + jnp.stack([moves[0] + moves[1], moves[0], moves[1] - moves[0], -moves[0]])
        values = jax.lax.map(lambda y: fidelity(unflatten(x), unflatten(objective.clip(y))), others)
        if not isinstance(values, Array) or values.shape != (4,) or jnp.iscomplexobj(values):
            raise ValueError("fidelity must return one real number, the squared overlap of the two states.")
        return -(values[0] - values[1] - values[2] + values[3]).astype(x.dtype) / 4


def _samples_hessian(gradients: Verified, state: Adaptive, oracle_state: Any) -> Array:
    """Not while calibrating, nor while differences check the estimate."""
    return (state.gains.k >= 0) & (oracle_state.reference is None or ~oracle_state.reference.is_due)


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
    rule = AdaptiveRule(
        SpallRule(None, None, 0.05 * HORIZON, 0.602, 0.101, takes_width(oracle)),
        isinstance(getattr(oracle, "pairs", None), int),
        None if fidelity is None else checks.function("fidelity", fidelity),
    )
    return Supervised(Approximation(rule, oracle, checks.flag("blocking", blocking), False, HORIZON))
