"""Every solver, as the contract suite runs it."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.flatten_util import ravel_pytree
from scipy import sparse

import jaxopt_nsg as jn
from jaxopt_nsg.contract import BUDGET, CENTRE, START, WEIGHTS, Contract, bowl, flat


@dataclass(frozen=True)
class FitContract(Contract):
    """The bowl as a sum of squares."""

    pullbacks: int = 4

    def fun(self, x, centre=CENTRE, noise=0):
        residuals = jnp.asarray(np.sqrt(2 * WEIGHTS), x.dtype) * (x - jnp.asarray(centre, x.dtype))
        return residuals * jnp.sqrt(jnp.maximum(1 + noise / bowl(x, centre), 1e-9))

    def minimize(self, fun, x0, **options):
        return jn.least_squares(fun, x0, self.solver, bounds=(-3, 3), **options)


class ProximalContract(Contract):
    """The bowl as a smooth part and a regularizer."""

    def fun(self, x, centre=CENTRE, noise=0):
        return bowl(x, centre) + noise - jnp.sum(x)

    def minimize(self, fun, x0, **options):
        return super().minimize(fun, x0, regularizer=SUM, **options)


class GridContract(Contract):
    """Three variables are discrete, and the minimisers lie on their grids."""

    def minimize(self, fun, x0, **options):
        return super().minimize(fun, x0, grid=[0.5, [-3, -2, -1, 1, 2], 0, 1], **options)


class OnePairContract(Contract):
    """The printed NSGSP stops wherever its one pair is orthogonal to the gradient.

    No single run can be asked for more than to stay in the box, so its accuracy is checked over many seeds.
    """

    def solves_a_pytree_problem_with_an_active_bound(self):
        results = [self.solve(seed=seed) for seed in range(60)]
        for result in results:
            assert jax.tree.map(jnp.shape, result.x) == {"a": (), "b": (1, 3)}
            assert result.fun <= bowl(START)
            self.is_consistent(result)
        errors = [np.max(np.abs(flat(result.x) - self.minimiser(CENTRE))) for result in results]
        # A run that no such pair stops early comes as near as the width of its probes.
        assert np.quantile(errors, 0.25) < 0.01


def followed_by(change, fun, has_aux):
    def changed(*inputs):
        output = fun(*inputs)
        return (change(output[0]), output[1]) if has_aux else change(output)

    return changed


class BlackBoxContract(Contract):
    """Each value passes through Python, so JAX has no gradient and the rule for black boxes chooses."""

    def minimize(self, fun, x0, **options):
        return super().minimize(followed_by(ON_HOST, fun, options.get("has_aux")), x0, **options)


class ParetoContract(Contract):
    """Two objectives that rise together. Their front is the minimiser, which the first row must hold."""

    def front(self, fun, x0, **options):
        both = followed_by(lambda value: jnp.stack([value, 2 * value + 1]), fun, options.get("has_aux"))
        return jn.pareto(both, x0, self.solver, bounds=(-3, 3), points=4, **options)

    def minimize(self, fun, x0, target=None, **options):
        front = self.front(fun, x0, **options)
        rows = {name: getattr(front, name) for name in ("x", "aux", "maxcv", "optimality")}
        first = jax.tree.map(lambda leaf: leaf[0], rows)
        return replace(front, **first, fun=front.fun[0, 0], valid=None, stationary=None)

    def stops_at_the_target(self):
        """A front has no single value, so a target is refused."""
        with pytest.raises(TypeError, match="target has no meaning"):
            self.front(self.fun, START, target=1.0)

    def keeps_float32_and_a_history_under_vmap(self):
        """A front has no single value, so a history is refused."""
        with pytest.raises(TypeError, match="history has no meaning"):
            self.front(self.fun, START, history=True)
        start, centres = START.astype(np.float32), np.stack([CENTRE, CENTRE / 2]).astype(np.float32)
        results = jax.vmap(lambda c: self.minimize(lambda x: self.fun(x, c), start, max_evals=BUDGET))(
            centres
        )
        reals = [leaf for leaf in jax.tree.leaves(results) if jnp.issubdtype(leaf.dtype, jnp.floating)]
        assert {leaf.dtype for leaf in reals} == {np.dtype("float32")}
        np.testing.assert_allclose(results.x, [*map(self.minimiser, centres)], atol=2e-2)

    def is_not_fooled_by_noise(self):
        """A front's values are single draws, so its best are lucky ones. It must then claim nothing."""

        def run(key):
            noisy = lambda x, key: self.fun(x, CENTRE, 0.3 * jax.random.normal(key))
            front = self.front(noisy, START, has_key=True, key=key, max_evals=1500)
            return bowl(front.x[0]), front.success | front.stationary.any(), front.nfev + front.njev

        truth, claims, cost = jax.jit(jax.vmap(run))(jax.random.split(jax.random.key(0), 24))
        assert not claims.any() and (cost <= 1500).all()
        # Within three standard deviations of the noise, single draws cannot order the points.
        assert np.median(truth) < bowl(self.minimiser(CENTRE)) + 0.9


ON_HOST = jn.black_box(lambda value: value)
SUM = jn.regularizers.custom(
    lambda x: jnp.sum(ravel_pytree(x)[0]), lambda x, step: jax.tree.map(lambda leaf: leaf - step, x)
)


@dataclass(frozen=True)
class Entry:
    """A solver on the contract suite's roster."""

    solver: Any
    accuracy: float = 1e-4
    """How near it must come to the minimiser of a small quadratic in a box, in float64."""
    constraints: Any = ()
    """For solvers that need some: two rows, of which the first is `x[0] <= MOST`."""
    call_sites: int = 3
    """The most copies of the objective in the traced solve."""
    contract: type = Contract
    multiplier_budget: int = BUDGET
    """The cost at which its multipliers must be right."""
    is_quick: bool = False
    """Whether `make test` runs it."""
    on_newest: bool = False
    """Whether CI also runs it on the newest JAX."""


DECAYING = optax.exponential_decay(0.2, 200, 0.5)
MOST = 0.75
"""The first row holds the first variable here, short of its minimum. The second row is never active."""
CURVED = jn.NonlinearConstraint(
    lambda x: jnp.stack([ravel_pytree(x)[0][0], jnp.sum(ravel_pytree(x)[0] ** 2)]), upper=[MOST, 50]
)
ROWS = np.array([[1.0, 0.0, 0.0, 0.0], [1.0, -1.0, 0.0, 2.0]])
DENSE = jn.LinearConstraint(ROWS, -13, [MOST, 13])
SPARSE = jn.LinearConstraint(sparse.csr_array(ROWS), -13, [MOST, 13])

ROSTER = {
    "default-constrained": Entry(None, constraints=CURVED, call_sites=7),
    "default-black-box": Entry(None, call_sites=30, contract=BlackBoxContract),
    "default-pareto": Entry(None, call_sites=4, contract=ParetoContract),
    "nsg": Entry(jn.nsg(), call_sites=2, is_quick=True),
    "nsg-forward": Entry(jn.nsg(oracle=jn.finite_difference(1)), call_sites=5),
    "nsg-one-pair": Entry(jn.nsg(oracle=jn.spsa()), call_sites=6),
    "nsgsp": Entry(jn.nsgsp(), call_sites=5),
    "bfgs": Entry(jn.bfgs(), call_sites=2, is_quick=True, on_newest=True),
    "lbfgs-central": Entry(jn.lbfgs(oracle=jn.finite_difference()), call_sites=5),
    "proximal": Entry(None, call_sites=2, contract=ProximalContract),
    "levenberg-marquardt": Entry(jn.levenberg_marquardt(), call_sites=3, contract=FitContract),
    "grid": Entry(jn.hopping(), call_sites=3, contract=GridContract),
    "spall": Entry(jn.spall(horizon=1000), accuracy=0.1, call_sites=8),
    "second-order-spsa": Entry(jn.second_order_spsa(), accuracy=0.1, call_sites=9),
    "published-nsg": Entry(jn.published.nsg(), call_sites=2, is_quick=True),
    "published-nsgsp": Entry(jn.published.nsgsp(), 6, call_sites=6, contract=OnePairContract),
    "published-nsgsp-full": Entry(jn.published.nsgsp(oracle=jn.spsa("full", width=0.01)), 1e-3, call_sites=6),
    "steepest-descent": Entry(jn.steepest_descent(), call_sites=2),
    "conjugate-gradient": Entry(jn.conjugate_gradient(), call_sites=2),
    "optax-adam": Entry(jn.from_optax(optax.adam(0.1)), call_sites=4),
    "optax-adam-spsa": Entry(
        jn.from_optax(optax.adam(DECAYING), oracle=jn.spsa()), accuracy=0.2, call_sites=8
    ),
    "pso": Entry(jn.pso(), call_sites=2, is_quick=True, on_newest=True),
    "cma_es": Entry(jn.cma_es(), call_sites=2, is_quick=True),
    "pso_nsg": Entry(jn.pso_nsg(), call_sites=4),
    "pso_nsg-cma": Entry(jn.pso_nsg(cma_share=0.6), call_sites=5),
    "hopping": Entry(jn.hopping(), call_sites=2),
    "multistart": Entry(jn.multistart(jn.nsg()), call_sites=2),
    "published-pso_nsg": Entry(jn.published.pso_nsg(), call_sites=4),
    "augmented-lagrangian": Entry(jn.augmented_lagrangian(), constraints=CURVED, call_sites=5),
    "sqp": Entry(jn.sqp(), constraints=CURVED, call_sites=2),
    "sqp-spsa": Entry(jn.sqp(oracle=jn.spsa()), constraints=CURVED, call_sites=7),
    "penalty-nsgsp": Entry(jn.penalty(jn.nsgsp()), constraints=CURVED, call_sites=8),
    "penalty-fixed": Entry(jn.penalty(jn.nsg(), weight=1e8), constraints=CURVED, call_sites=2),
    "reduced-gradient": Entry(jn.reduced_gradient(), constraints=DENSE, call_sites=2),
    "reduced-gradient-sparse": Entry(jn.reduced_gradient(), constraints=SPARSE, call_sites=2),
    "sprgb": Entry(jn.sprgb(), constraints=DENSE, call_sites=3),
    # The minimiser is no vertex, so it zigzags, and its error falls only like 1 / k.
    "frank-wolfe": Entry(jn.frank_wolfe(), 0.3, DENSE, call_sites=2, multiplier_budget=200_000),
    "published-rgb": Entry(jn.published.rgb(), accuracy=1e-3, constraints=DENSE, call_sites=2),
    "published-sprgb": Entry(
        jn.published.sprgb(candidates=5), accuracy=1e-3, constraints=DENSE, call_sites=2
    ),
}

ALIKE = (
    *("nsg-forward", "steepest-descent", "optax-adam", "pso_nsg", "multistart", "sqp-spsa", "penalty-nsgsp"),
    *("reduced-gradient", "frank-wolfe", "published-nsg", "published-rgb"),
    *("default-constrained", "published-nsgsp-full"),
)
"""Their states are made of parts that other entries have too."""
KINDS_OF_STATE = {name: entry for name, entry in ROSTER.items() if name not in ALIKE}

MOST_EQUATIONS = {
    "default-constrained": 13_000,
    "default-black-box": 17_200,
    "default-pareto": 5400,
    "nsg": 3100,
    "nsg-forward": 3850,
    "nsg-one-pair": 4200,
    "nsgsp": 3900,
    "bfgs": 3300,
    "lbfgs-central": 4100,
    "proximal": 4750,
    "levenberg-marquardt": 4300,
    "grid": 5400,
    "spall": 4300,
    "second-order-spsa": 4800,
    "published-nsg": 2500,
    "published-nsgsp": 3500,
    "published-nsgsp-full": 3200,
    "steepest-descent": 3150,
    "conjugate-gradient": 3300,
    "optax-adam": 3200,
    "optax-adam-spsa": 4200,
    "pso": 900,
    "cma_es": 1100,
    "pso_nsg": 4900,
    "pso_nsg-cma": 5800,
    "hopping": 4100,
    "multistart": 3600,
    "published-pso_nsg": 3500,
    "augmented-lagrangian": 7600,
    "sqp": 5500,
    "sqp-spsa": 7900,
    "penalty-nsgsp": 8800,
    "penalty-fixed": 3700,
    "reduced-gradient": 6000,
    "reduced-gradient-sparse": 5000,
    "sprgb": 7500,
    "frank-wolfe": 6000,
    "published-rgb": 4900,
    "published-sprgb": 2200,
}
"""Caps on each traced solve. Raise one only for a gain that is worth the longer wait."""
